"""From a formula and a table to a design."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.core.bounds import Bounds
from ccox.core.design import Design
from ccox.core.options import Options
from ccox.errors import CcoxError, check_choice
from ccox.formula.checking import cautions, conversions
from ccox.formula.checking.rows import Sieve
from ccox.formula.checking.rowwise import pools_rows, training_values
from ccox.formula.checking.subjects import are_subjects, identify_subjects
from ccox.formula.covariates import Reading, describe, read_covariate
from ccox.formula.encoder import Encoder
from ccox.formula.evaluating.columns import Table
from ccox.formula.evaluating.factors import Grouping
from ccox.formula.evaluating.scope import Scope
from ccox.formula.evaluating.terms import Layout
from ccox.formula.given import learn_given
from ccox.formula.reading.expression import Expression, parse_expression, quote
from ccox.formula.reading.syntax import Formula, RightSide, parse_given


@dataclass(frozen=True)
class RowOptions:
    """The options that say which rows count, and how much."""

    weights: Any = None
    subset: Any = None
    id: Any = None
    missing: str = "drop"


@dataclass(frozen=True)
class Dataset:
    """A design, with all that ties it back to the user's table.

    `dropped` maps reasons to positions in `index`. `doubts` are the notes that also warn.
    """

    design: Design
    encoder: Encoder
    index: pd.Index
    dropped: dict[str, Array]
    notes: list[str]
    doubts: list[str]


def build(
    formula: Formula,
    frame: pd.DataFrame,
    options: Options,
    rows: RowOptions,
    variables: Mapping[str, Any],
) -> Dataset:
    """Check and encode the rows that a model can use."""
    check_choice("missing", rows.missing, ("drop", "raise", "model"))
    table, right, outcome = Table(frame), formula.right, formula.outcome
    keeps_missing = rows.missing == "model"
    if keeps_missing and not right.covariates:
        raise CcoxError(
            'missing="model" keeps rows whose cens() value is missing, but the formula has no '
            "cens() term. Remove missing, or mark the covariate with cens()."
        )
    given = None if options.given is None else parse_given(options.given)
    extra, variables = _row_expressions(rows, table, variables)
    whole, sieve = _choose_rows(formula, given, extra, rows.missing, table, variables)
    scope = sieve.scope

    def one_two(flag: Expression | None) -> bool:
        # The whole column shows the coding even where the rows used are all censored.
        return flag is not None and conversions.uses_one_two(
            (whole if flag.bare else scope).evaluate(flag)
        )

    start, stop, event = _outcome(formula, scope, one_two(outcome.event))
    read = [
        read_covariate(c, scope, Reading(c.kind, one_two(c.flag)), keeps_missing)
        for c in right.covariates
    ]
    each = [bounds for bounds, _ in read]
    bounds = Bounds.together(each) if each else None
    layout = Layout.learn(right, training_values(scope, right, each), scope)
    strata, codes = (
        Grouping.learn(list(map(scope.evaluate, right.strata))) if right.strata else (None, None)
    )
    cluster, subject = (
        None if e is None else scope.evaluate(e).factorized[0]
        for e in (right.cluster, extra.get("id"))
    )
    by_cluster = given and bounds and subject is None and are_subjects(cluster, bounds)
    coding, given_notes = learn_given(given, options, scope, cluster if by_cluster else subject)
    readings = tuple(reading for _, reading in read)
    encoder = Encoder(formula, given, scope.memory, layout, strata, coding, readings, keeps_missing)
    scope.memory.pooled += dict.fromkeys(
        e.label for e in encoder.expressions if not e.censored and pools_rows(e, scope)
    )
    design = Design(
        encoder.columns(),
        encoder.predictors(scope, bounds, codes),
        stop,
        event,
        scope.positions,
        start,
        _weights(extra["weights"], scope) if "weights" in extra else None,
        cluster,
        subject,
    )
    design, notes = identify_subjects(design, scope.examples)
    notes += cautions.readings(encoder, scope, one_two(outcome.event)) + given_notes
    notes += [note for pair in zip(right.covariates, each, strict=True) for note in describe(*pair)]
    doubts = cautions.doubts(encoder, scope) + cautions.nothing_censored(encoder, scope, each)
    doubts += cautions.lost_censoring(encoder, design, each, sieve.dropped)
    return Dataset(design, encoder, frame.index, sieve.dropped, notes, doubts)


def _choose_rows(
    formula: Formula,
    given: RightSide | None,
    extra: Mapping[str, Expression],
    missing: str,
    table: Table,
    variables: Mapping[str, Any],
) -> tuple[Scope, Sieve]:
    """The whole table, and the sieve that holds the rows to use."""
    right = formula.right
    covariates = () if missing == "model" else right.covariates
    others = [*right.plain, *(given.factors if given else []), *filter(None, [right.cluster])]
    others += [expression for option, expression in extra.items() if option != "subset"]
    outcome = formula.outcome.expressions
    whole = Scope.gather([*outcome, *right.expressions, *others, *extra.values()], table, variables)
    sieve = Sieve(whole, missing == "raise")
    if "subset" in extra:
        _keep_subset(sieve, extra["subset"])
    sieve.drop_missing([*outcome, *(e for c in covariates for e in c.required), *others])
    if "weights" in extra and len(sieve.scope):
        sieve.drop({"weight is zero": _weights(extra["weights"], sieve.scope) == 0}, missing=False)
    whole.memory.states.clear()
    while sieve.drop_undefined([*outcome, *others], covariates):
        whole.memory.states.clear()  # knots and centres come from the rows that stay
    sieve.check_any_left()
    return whole, sieve


def _weights(expression: Expression, scope: Scope) -> Array:
    return conversions.not_negative(scope.evaluate(expression), scope.examples, "a weight")


def _row_expressions(
    rows: RowOptions, table: Table, variables: Mapping[str, Any]
) -> tuple[dict[str, Expression], Mapping[str, Any]]:
    """`weights`, `subset` and `id` as expressions, with a variable made for each array."""
    expressions, arrays = {}, {}
    for option in ("weights", "subset", "id"):
        value = getattr(rows, option)
        if value is None:
            continue
        if not isinstance(value, str):
            column = table.aligned(value, option).take(np.arange(table.rows))
            value = f"`{option}=`"
            arrays[f"{option}="] = column.values
        expressions[option] = parse_expression(quote(value) if value in table.names else value)
        if expressions[option].censored:
            raise CcoxError(f"{option} cannot use cens(), whose value is not known for every row.")
    return expressions, ChainMap(arrays, variables) if arrays else variables  # type: ignore[arg-type]


def _keep_subset(sieve: Sieve, subset: Expression) -> None:
    sieve.drop_missing([subset])
    if len(sieve.scope):
        value = sieve.scope.evaluate(subset)
        if value.fields or not np.isin(np.asarray(value.data), (0, 1)).all():
            raise CcoxError(
                'subset must be true or false for each row, as in subset="age > 60". To choose '
                "rows by label, pass data.loc[labels] as the data."
            )
        sieve.drop({"not in subset": np.asarray(value.data) == 0}, missing=False)


def _outcome(formula: Formula, scope: Scope, one_two: bool) -> tuple[Array | None, Array, Array]:
    outcome, examples = formula.outcome, scope.examples
    time = scope.evaluate(outcome.stop)
    event = conversions.indicator(
        scope.evaluate(outcome.event), time, outcome.label, examples, one_two
    )
    stop = conversions.not_negative(time, examples, "a time")
    if outcome.start is None:
        return None, stop, event
    start = conversions.not_negative(scope.evaluate(outcome.start), examples, "a time")
    if (start >= stop).any():
        raise CcoxError(
            f"{outcome.label}: `{outcome.start.label}` is not before `{time.label}` "
            f"({examples(start >= stop)}). Correct those rows, or leave them out with `subset`."
        )
    return start, stop, event
