"""Read a formula as two times to an event, which share their covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.design import Design
from ccox.errors import CcoxError, check_choice, count, listing, warn
from ccox.estimators.setup import read_model
from ccox.formula.build import Dataset, RowOptions
from ccox.formula.reading.syntax import EXAMPLE, parse_formula


@dataclass(frozen=True)
class Endpoints:
    """Two ordinary designs on the same rows: the surrogate's, and the outcome's.

    `left_out` says which of the table's rows are in neither, and why.
    """

    dataset: Dataset
    surrogate: Design
    outcome: Design
    left_out: list[str]
    notes: list[str]

    @classmethod
    def read(
        cls,
        caller: str,
        formula: str,
        frame: pd.DataFrame,
        rows: RowOptions,
        variables: Mapping[str, Any],
    ) -> "Endpoints":
        check_choice("missing", rows.missing, ("drop", "raise"))
        dataset = read_model(parse_formula(formula), frame, {}, rows, variables)[1]
        endpoints = cls.of(caller, dataset)
        for doubt in dataset.doubts:
            warn(doubt)
        return endpoints

    @classmethod
    def of(cls, caller: str, dataset: Dataset) -> "Endpoints":
        design = dataset.design
        _check_shape(caller, dataset)
        bounds, columns = design.bounds, design.columns
        plain = design.select(np.flatnonzero(columns.source < 0).tolist())
        outcome = replace(
            plain,
            columns=replace(plain.columns, covariate=""),
            predictors=replace(plain.predictors, bounds=None, given=None),
        )
        # An offset is a known effect on the outcome, and says nothing of the surrogate.
        surrogate = replace(
            outcome,
            stop=bounds.lower,
            event=bounds.exact,
            predictors=replace(outcome.predictors, offset=None),
        )
        left_out = [f"{reason} ({count(len(at), 'row')})" for reason, at in dataset.dropped.items()]
        terms = {columns.terms[k] for k in np.flatnonzero(columns.source >= 0)}
        notes = [
            f"The surrogate is an endpoint here, not a covariate, so only its time and event are "
            f"taken from {listing(f'`{term}`' for term in sorted(terms))}."
        ] * (terms != {columns.covariate})
        return cls(dataset, surrogate, outcome, left_out, notes + dataset.doubts)

    @property
    def formula(self) -> str:
        return self.dataset.encoder.formula.text

    @property
    def names(self) -> tuple[str, str]:
        """What the formula calls the two times."""
        formula = self.dataset.encoder.formula
        assert formula.right.censored is not None
        return formula.right.censored.first.label, formula.outcome.stop.label

    @property
    def words(self) -> dict[str, str]:
        """The labels that the data's file gave those two."""
        labels = self.dataset.labels
        return {name: labels[name] for name in self.names if name in labels}


def _check_shape(caller: str, dataset: Dataset) -> None:
    design = dataset.design
    bounds = design.predictors.bounds
    if bounds is None or bounds.kind != "right":
        visits = (
            " For intervals between visits, date each event at the visit that found it."
            if bounds is not None and bounds.kind == "interval"
            else ""
        )
        raise CcoxError(
            f"{caller} needs the surrogate as one right-censored time to an event, as in "
            f"{EXAMPLE}.{visits}"
        )
    if design.start is not None or len(design.one_row_per_subject()) < len(design):
        raise CcoxError(
            f"{caller} needs one row for each patient, followed from randomisation: "
            "Surv(time, event)."
        )
    if design.columns.timing is not None:
        raise CcoxError(
            f"{caller} takes every effect as constant over time. Remove period() or tt() from the "
            "formula; strata() can hold a covariate whose hazards are not proportional."
        )
    if not np.isfinite(bounds.lower).all():
        raise CcoxError(f'{caller} needs a time for every surrogate. Pass missing="drop".')
    if (negative := bounds.lower < 0).any():
        rows = listing(f"row {label!r}" for label in dataset.index[design.positions[negative]])
        raise CcoxError(
            f"{design.columns.covariate} is negative ({rows}), and {caller} takes it as a time "
            "since randomisation. Correct those rows, or leave them out with `subset`."
        )
