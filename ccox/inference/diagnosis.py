"""How much of a fit rests on the covariate's curve."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ccox.core.arrays import Array, Ranges
from ccox.core.bounds import Bounds
from ccox.core.design import Design, take
from ccox.core.options import Options
from ccox.covariate.curve import Curve
from ccox.covariate.expectation import Expectation
from ccox.covariate.table import TAILS
from ccox.errors import CcoxError
from ccox.estimators.base import covariate_curve
from ccox.estimators.table import ESTIMATORS, check_options, prepare, solve_or_raise
from ccox.inference.fitted import Fitted
from ccox.inference.variance import choose_covariance, covariance


@dataclass(frozen=True)
class Diagnosis:
    """The numbers behind `diagnose()`.

    Attributes
    ----------
    values : each subject's `value`, and whether it is `censored` beyond any bound
    curves : `level`, `value` and the mass `beyond` it, in the direction of the censoring
    unplaced : the curve's leftover mass
    effective : for each censored subject, the `value` and the effective `count` of observed ones
    tails : by tail and term, `coef`, `se`, `rows` and any `error`
    """

    covariate: str
    kind: str
    estimator: str
    values: pd.DataFrame
    curves: pd.DataFrame
    unplaced: float
    effective: pd.DataFrame
    tails: pd.DataFrame


def diagnose(fit: Fitted) -> Diagnosis:
    design, options = fit.dataset.design, fit.problem.options
    if design.predictors.bounds is None:
        raise CcoxError(
            "diagnose() is about a cens() term, and this model has none. Try test_ph()."
        )
    if len(ESTIMATORS[options.estimator].tails) < len(TAILS):
        # This estimator has no choice of tail, so the default one shows what is at stake.
        options = check_options(
            design.bounds.kind, ties=options.ties, curve=options.curve, given=options.given
        )
    curve, people = covariate_curve(design, options), design.one_row_per_subject()
    bounds, given = people.bounds, people.predictors.given
    values = pd.DataFrame(
        {"value": bounds.sign * bounds.recorded, "censored": np.isinf(bounds.upper)}
    )
    censored = np.flatnonzero(~bounds.exact)
    effective = pd.DataFrame(
        {
            "value": values["value"].to_numpy()[censored],
            "count": _effective(curve, people, censored),
        },
        fit.dataset.index[people.positions[censored]],
    )
    return Diagnosis(
        design.columns.covariate,
        bounds.kind,
        options.estimator,
        values,
        _curves(curve, design),
        float(np.average(curve.unplaced(given, len(people)), weights=people.weights)),
        effective,
        pd.concat(
            {tail: _under(design, replace(options, tail=tail)) for tail in TAILS},
            names=["tail", "term"],
        ),
    )


def _effective(curve: Curve, people: Design, censored: Array) -> Array:
    bounds, given = people.bounds, people.predictors.given
    seen = np.flatnonzero(np.isfinite(bounds.upper))
    lower = np.where(bounds.exact, np.nextafter(bounds.lower, -np.inf), bounds.lower)
    own = curve.reach(
        Bounds(lower[seen], bounds.upper[seen], bounds.kind), take(given, seen), "drop"
    )
    # A subject known only to an interval is shared among the curve's values inside it.
    counts = Ranges(own.low, own.high, len(curve.values)).spread(1 / (own.high - own.low).clip(1))
    reach = curve.reach(bounds.take(censored), take(given, censored), "drop")
    usable, result = np.flatnonzero(reach.usable), np.zeros(len(censored))
    expectation = Expectation(
        curve, reach.take(usable), np.empty((0, len(counts))), [], np.empty(0)
    )
    result[usable] = expectation.effective_count(counts.clip(1e-9))
    return result


def _curves(curve: Curve, design: Design) -> pd.DataFrame:
    """Each level's curve; under a regression, that of the average subject."""
    mass, parts = np.exp(curve.log_mass(slice(None))), []
    for k, level in enumerate(design.columns.levels or ("",)):
        points = slice(curve.edges[k], curve.edges[k + 1])
        beyond = np.append(1, 1 - mass[points][:-1].cumsum()).clip(0)
        values = design.bounds.sign * np.append(curve.smallest[k], curve.values[points])
        parts.append(
            pd.DataFrame({"level": level, "value": values, "beyond": np.append(beyond, beyond[-1])})
        )
    return pd.concat(parts, ignore_index=True)


def _under(design: Design, options: Options) -> pd.DataFrame:
    table = pd.DataFrame(
        {"coef": np.nan, "se": np.nan, "rows": np.nan, "error": ""}, list(design.columns.names)
    )
    try:
        problem = prepare(design, options)
        solution = solve_or_raise(problem)
        cov = covariance(problem, solution, *choose_covariance(design, None, False))
    except CcoxError as error:
        table["error"] = str(error)
    else:
        table = table.assign(
            coef=solution.params, se=np.sqrt(cov.matrix.diagonal()), rows=len(problem.rows)
        )
    return table[design.columns.source >= 0]
