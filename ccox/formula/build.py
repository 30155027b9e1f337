"""From a formula and a table to a design."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.core.design import Design
from ccox.core.options import Options
from ccox.covariate.table import CURVES
from ccox.errors import CcoxError, check_choice
from ccox.formula.checking import cautions, conversions
from ccox.formula.checking.rows import Sieve
from ccox.formula.checking.rowwise import pools_rows, training_values
from ccox.formula.checking.subjects import identify_subjects
from ccox.formula.encoder import Encoder, read_bounds
from ccox.formula.evaluating.columns import Table
from ccox.formula.evaluating.factors import Grouping
from ccox.formula.evaluating.scope import Scope
from ccox.formula.evaluating.terms import Layout
from ccox.formula.reading.expression import Expression, parse_expression, quote
from ccox.formula.reading.syntax import Formula, RightSide, parse_given

_MOST_CURVES = 100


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
    check_choice("missing", rows.missing, ("drop", "raise"))
    table, right, outcome = Table(frame), formula.right, formula.outcome
    given = None if options.given is None else parse_given(options.given)
    extra, variables = _row_expressions(rows, table, variables)
    subset = extra.pop("subset", None)
    predictive = right.expressions + (given.factors if given else [])
    used = [*outcome.expressions, *predictive, *filter(None, [right.cluster]), *extra.values()]
    whole = Scope.gather([*used, *filter(None, [subset])], table, variables)

    sieve = Sieve(whole, rows.missing == "raise")
    if subset is not None:
        _keep_subset(sieve, subset)
    sieve.drop_missing(used, right.censored)
    if "weights" in extra and len(sieve.scope):
        weights = conversions.not_negative(
            sieve.scope.evaluate(extra["weights"]), sieve.scope.examples, "a weight"
        )
        sieve.drop({"weight is zero": weights == 0}, missing=False)
    whole.memory.states.clear()
    while sieve.drop_undefined(used, right.censored):
        whole.memory.states.clear()  # knots and centres come from the rows that stay
    sieve.check_any_left()
    scope = sieve.scope

    def one_two(flag: Expression) -> bool:
        # The whole column shows the coding even where the rows used are all censored.
        return conversions.uses_one_two((whole if flag.bare else scope).evaluate(flag))

    start, stop, event = _outcome(formula, scope, one_two(outcome.event))
    censored = right.censored
    flag_coding = censored is not None and censored.kind != "interval" and one_two(censored.second)
    bounds = None if censored is None else read_bounds(censored, scope, flag_coding)
    layout = Layout.learn(right, training_values(scope, bounds), scope)
    strata, codes = (
        Grouping.learn(list(map(scope.evaluate, right.strata))) if right.strata else (None, None)
    )
    encoder = Encoder(
        formula,
        given,
        scope.memory,
        layout,
        strata,
        _given_coding(given, options, scope),
        flag_coding,
    )
    scope.memory.pooled += [e.label for e in predictive if not e.censored and pools_rows(e, scope)]
    design = Design(
        encoder.columns(),
        encoder.predictors(scope, bounds, codes),
        stop,
        event,
        scope.positions,
        start,
        conversions.not_negative(scope.evaluate(extra["weights"]), scope.examples, "a weight")
        if "weights" in extra
        else None,
        *(
            None if e is None else scope.evaluate(e).factorized[0]
            for e in (right.cluster, extra.get("id"))
        ),
    )
    design, notes = identify_subjects(design, scope.examples)
    notes += cautions.readings(encoder, scope, one_two(outcome.event))
    return Dataset(
        design,
        encoder,
        frame.index,
        sieve.dropped,
        notes,
        cautions.doubts(encoder, scope) + cautions.lost_censoring(encoder, design, sieve.dropped),
    )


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
    sieve.drop_missing([subset], None)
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


def _given_coding(
    given: RightSide | None, options: Options, scope: Scope
) -> Layout | Grouping | None:
    if given is None or options.curve is None:
        return None
    if CURVES[options.curve].regresses:
        return Layout.learn(given, scope.evaluate, scope)
    grouping = Grouping.learn(list(map(scope.evaluate, given.factors)))[0]
    curves = grouping.combinations.shape[1]
    if curves > _MOST_CURVES or (curves > 10 and 5 * curves > len(scope)):
        raise CcoxError(
            f'given="{options.given}" would need {curves:,} separate curves from {len(scope):,} '
            'rows. For a continuous variable use curve="cox" or "weibull".'
        )
    return grouping
