"""Ask the outcomes about the unseen end of the covariate's range: a test, and a note."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ccox.core.arrays import Array
from ccox.core.design import Design
from ccox.core.options import Options
from ccox.covariate.ends import find_ends
from ccox.covariate.shift import unit_weight
from ccox.covariate.table import CURVES
from ccox.covariate.tails import LEVEL, tail_of
from ccox.errors import CcoxError, warn
from ccox.estimators import curves
from ccox.estimators.table import ESTIMATORS, check_options, prepare, solve_or_raise
from ccox.inference.fitted import Fitted
from ccox.inference.hypotheses import INDEPENDENCE
from ccox.inference.variance import assumes_too_much
from ccox.likelihood.newton import invert

#: With less than this share of the mass unseen, nothing more is fitted.
AT_STAKE = 0.05
#: A free tail that moves a coefficient by this many standard errors is reported. It is set low
#: because the move is itself uncertain by about one; docs/validation.md has the rates.
_MOVE = 0.6


def with_free_tail(design: Design, options: Options) -> Options:
    """The nearest options that have a free tail."""
    if "free" in ESTIMATORS[options.estimator].tails:
        return replace(options, tail="free")
    chosen = {"ties": options.ties, "curve": options.curve, "given": options.given}
    return check_options(design.bounds.kind, tail="free", **chosen)


def test_tail(fit: Fitted) -> pd.Series:
    design, options = fit.dataset.design, fit.problem.options
    if design.predictors.bounds is None:
        raise CcoxError("test_tail() is about a cens() term, and this model has none.")
    if design.columns.timing is not None:
        raise CcoxError("test_tail() needs constant effects. Refit without period() and tt().")
    if fit.solution.trouble:
        raise CcoxError(f"test_tail() needs a fit that converged. {fit.solution.trouble}")
    statistic, df = _likelihood_ratio(fit)
    statistic /= unit_weight(design.weights)
    if not df:
        warn(
            f"No patient in this fit is expected beyond the observed values of "
            f"{design.columns.covariate}, so test_tail() has nothing to test."
            + ' The rows that lie there were left out; try estimator="auto".'
            * (len(fit.problem.rows) < len(design) or options.estimator == "complete-case")
        )
    elif assumes_too_much(design):
        warn(INDEPENDENCE)
    pvalue = stats.chi2.sf(statistic, df) if df else np.nan
    return pd.Series({"chisq": statistic, "df": df, "pvalue": pvalue}, name="tail")


def _likelihood_ratio(fit: Fitted) -> tuple[float, int]:
    """Against a fit in which each unseen end has one more log relative risk."""
    design, options, null = fit.dataset.design, fit.problem.options, fit.solution.loglik
    if _lies_within_a_free_tail(options):
        problem = prepare(design, replace(options, tail=LEVEL))
        if tail_of(options.tail).shifted:
            unshifted = "curve" if problem.curve is None else "largest"
            null = solve_or_raise(prepare(design, replace(options, tail=unshifted))).loglik
        solution = solve_or_raise(problem)
        df = len(problem.end_risks(solution.params, invert(solution.information)))
    else:
        # The end has no point to shift, so each row's chance of lying there becomes a covariate.
        source = curves.source(design, with_free_tail(design, options))
        chances = source.spread(design.predictors, new=False).chances()
        chances = chances[chances[:, fit.problem.rows].sum(axis=1) >= 1]
        if not len(chances):
            return 0.0, 0
        solution, df = prepare(_with_columns(design, chances), options).solve(), len(chances)
    return max(0.0, 2 * (solution.loglik - null)) * (df > 0), df


def _lies_within_a_free_tail(options: Options) -> bool:
    if "free" not in ESTIMATORS[options.estimator].tails:
        return False
    method = CURVES[str(options.curve)]
    return method.is_parametric(options.tail) if method.family else tail_of(options.tail).on_last


def _with_columns(design: Design, extra: Array) -> Design:
    columns, rows, names = design.columns, design.predictors, ("the unseen end",) * len(extra)
    return replace(
        design,
        columns=replace(
            columns,
            names=columns.names + names,
            terms=columns.terms + names,
            source=np.append(columns.source, [-1] * len(extra)),
        ),
        predictors=replace(rows, matrix=np.vstack([rows.matrix, extra])),
    )


def tail_notes(fit: Fitted) -> list[str]:
    """What the fit's treatment of an unseen end has done to it."""
    design, options = fit.dataset.design, fit.problem.options
    is_free = options.tail is not None and tail_of(options.tail).shifted
    no_curve = options.tail is None and design.bounds.kind == "several"
    if is_free:
        return _free_tail_notes(fit)
    if no_curve or options.estimator == "complete-case":
        return []
    try:
        share = _share_unseen(fit)
    except CcoxError:  # an estimator that uses no curve may have data that give none
        return []
    if share < AT_STAKE:
        return []
    whose = (
        "A covariate has" if design.bounds.kind == "several" else f"{design.columns.covariate} has"
    )
    opening = f"{whose} {share:.0%} of its distribution beyond the observed values"
    try:
        verdict = _verdict(fit)
    except CcoxError:
        remedy = (
            'Compare tail="drop" with "largest".'
            if design.columns.timing
            else 'Try estimator="auto".'
        )
        verdict = f"and the estimates may depend on how that part is treated. {remedy}"
    return [*_become_crude(fit), f"{opening}, {verdict}"]


def _free_tail_notes(fit: Fitted) -> list[str]:
    if not fit.problem.end_risks(fit.params, fit.cov) or _share_unseen(fit) < AT_STAKE:
        return []
    has_others = (fit.dataset.design.columns.source < 0).any()
    return [
        "The coefficients describe the range in which values were observed. Patients beyond it "
        "have a risk of their own"
        + ", which may vary with the other covariates, so they add little to those coefficients"
        * bool(has_others)
        + "."
    ]


def _share_unseen(fit: Fitted) -> float:
    design, options, curve = fit.dataset.design, fit.problem.options, fit.problem.curve
    if options.tail is not None and curve is None:
        return fit.problem.unplaced(fit.params) or 0.0
    curve = curve or curves.covariate_curve(design, with_free_tail(design, options))
    return sum(end.mass for end in find_ends(curve, design.one_row_per_subject(), AT_STAKE / 2))


def _verdict(fit: Fitted) -> str:
    design, options = fit.dataset.design, fit.problem.options
    free = solve_or_raise(prepare(design, with_free_tail(design, options)))
    variance, move = fit.cov.diagonal(), np.abs(free.params - fit.params)
    # A free tail uses less of the data, so estimates drift by chance. That much is discounted for
    # the ordinary coefficients, and for a parametric curve, which is often right.
    growth = invert(free.information).diagonal() / invert(fit.solution.information).diagonal()
    by_chance = 2 * np.sqrt(variance * (growth - 1).clip(0))
    is_parametric = options.tail is not None and fit.problem.curve is None
    doubted = (design.columns.source >= 0) & (not is_parametric)
    moves = move / np.sqrt(variance)
    moved = (moves > _MOVE) & (doubted | (move > by_chance))
    if not moved.any():
        most = moves.max(initial=0.1)
        return (
            f"but letting the outcomes set its risk moves no coefficient by more than {most:.1f} "
            f"standard errors{', which chance could explain' if most > _MOVE else ''}."
        )
    own = moved & (design.columns.source >= 0)
    k = int((moves * (own if own.any() else moved)).argmax())
    name = design.columns.names[k]
    which = "its coefficient" if name == design.columns.covariate else f"the coefficient of {name}"
    value = f"{free.params[k]:.2f}" if abs(free.params[k]) >= 0.1 else f"{free.params[k]:.2g}"
    return (
        f"and that matters here. With a free tail {which} is {value}, {moves[k]:.1f} standard "
        'errors away; use estimator="auto".'
    )


def _become_crude(fit: Fitted) -> list[str]:
    """Under one limit, a step curve has nothing to offer."""
    design, options, curve = fit.dataset.design, fit.problem.options, fit.problem.curve
    if curve is None or tail_of(options.tail).extends:
        return []
    censored = design.predictors.take(np.flatnonzero(~design.bounds.exact))
    assert censored.bounds is not None
    reach, why = curve.reach(censored.bounds, censored.given, "drop"), "no value was observed"
    why += f" {'below' if design.bounds.kind == 'left' else 'above'} any censored one"
    if reach.usable.any():
        return []
    if not tail_of(options.tail).on_last:
        return [f"This is exactly the complete-case fit: {why}, so every censored row is left out."]
    if (censored.bounds.lower == curve.values[reach.tail]).all():
        return [f"This is exactly the naive fit: {why}, so each is taken to equal its limit."]
    return []
