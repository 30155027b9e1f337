"""From a formula, a table and the user's options to what an estimator starts from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ccox.core.options import Options
from ccox.errors import CcoxError
from ccox.estimators.table import check_options
from ccox.formula.build import Dataset, RowOptions, build, expand_dot
from ccox.formula.evaluating.terms import Layout
from ccox.formula.reading.ordinary import ordinary_terms
from ccox.formula.reading.syntax import Formula, parse_given, term_text


def read_model(
    formula: Formula,
    frame: pd.DataFrame,
    chosen: Mapping[str, Any],
    rows: RowOptions,
    variables: Mapping[str, Any],
) -> tuple[Options, Dataset]:
    """The options with every default filled in, and the checked rows."""
    formula = expand_dot(formula, frame, rows)
    chosen = with_regressors(formula, chosen)
    dataset = build(formula, frame, check_options(formula.censoring, **chosen), rows, variables)
    return settle(chosen, dataset)


def with_regressors(formula: Formula, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Under "auto" the covariate depends on every other one, the time of entry, and `given`."""
    given = chosen.get("given")
    if (
        chosen.get("estimator") != "auto"
        or not formula.censoring
        or not isinstance(given, str | None)
    ):
        return dict(chosen)
    if formula.has_dot:
        raise CcoxError('In a study, estimator="auto" needs the covariates named, in place of `.`.')
    terms = ordinary_terms(formula)
    terms += [] if formula.outcome.start is None else [term_text((formula.outcome.start,))]
    terms += [term_text((offset,)) for offset in formula.right.offsets]
    terms += [] if given is None else map(term_text, parse_given(given).terms)
    return {**chosen, "given": " + ".join(dict.fromkeys(terms)) or None}


def settle(chosen: Mapping[str, Any], dataset: Dataset) -> tuple[Options, Dataset]:
    """Fill in what depends on the data: the kind of censoring, and the regressors kept."""
    bounds, encoder = dataset.design.predictors.bounds, dataset.encoder
    coding, chosen = encoder.given_coding, dict(chosen)
    if chosen.get("estimator") == "auto" and encoder.given is not None:
        kept = {part.text for part in coding.codings} if isinstance(coding, Layout) else set()
        terms = [term for term in encoder.given.terms if all(f.text in kept for f in term)]
        if isinstance(coding, Layout | None) and len(terms) < len(encoder.given.terms):
            chosen["given"] = " + ".join(map(term_text, terms)) or None
            given = parse_given(chosen["given"]) if terms else None
            dataset = replace(dataset, encoder=replace(encoder, given=given))
    return check_options(None if bounds is None else bounds.kind, **chosen), dataset
