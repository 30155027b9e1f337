"""Likelihood-ratio, Wald and score tests, and the test of proportional hazards."""

import numpy as np
import pandas as pd
from scipy import special

from ccox.core.arrays import Array, suffix_sums
from ccox.errors import CcoxError, check_choice, warn
from ccox.estimators.table import prepare, solve_or_raise
from ccox.inference.fitted import Fitted
from ccox.inference.variance import assumes_too_much, unit_scores
from ccox.likelihood.newton import solve_positive
from ccox.likelihood.partial import Evaluation
from ccox.likelihood.risksets import RiskSets

INDEPENDENCE = (
    "Likelihood-ratio and score tests assume independent rows and no sampling weights, which "
    "does not hold here. Rely on the Wald tests with robust standard errors."
)


def quadratic_form(vector: Array, matrix: Array) -> float:
    """v' M⁻¹ v; NaN unless M is positive definite."""
    solved = solve_positive(matrix, vector)
    return np.nan if solved is None else float(vector @ solved)


def chi_square_table(rows: dict[str, tuple[float, int]]) -> pd.DataFrame:
    chisq, df = np.array(list(rows.values()), float).reshape(-1, 2).T
    columns = {"chisq": chisq, "df": df.astype(int), "pvalue": special.chdtrc(df, chisq.clip(0))}
    return pd.DataFrame(columns, list(rows))


def model_tests(fit: Fitted, null: Evaluation, robust: bool) -> dict[str, float]:
    """Chi-square statistics for the hypothesis that every coefficient is zero."""
    if not len(fit.params):
        return {}
    tests = {
        "Likelihood ratio": max(0.0, 2 * (fit.solution.loglik - null.loglik)),
        "Wald": quadratic_form(fit.params, fit.cov),
        "Score": quadratic_form(null.score, null.information),
    }
    if robust:
        scores = unit_scores(fit.problem, null.params)
        tests["Robust score"] = quadratic_form(null.score, scores @ scores.T)
    return tests


def anova(fit: Fitted, null_loglik: float) -> pd.DataFrame:
    """Add the terms one at a time. Every model keeps the covariate, and so the same rows."""
    design, rows, logliks, kept = fit.dataset.design, {}, [null_loglik], []
    if assumes_too_much(design):
        warn(INDEPENDENCE)
    for term, columns in design.columns.by_term().items():
        kept += columns
        solution = fit.solution
        if len(kept) < len(fit.params):
            solution = solve_or_raise(prepare(design.select(kept), fit.problem.options))
        rows[term] = (max(0.0, 2 * (solution.loglik - logliks[-1])), len(columns))
        logliks.append(solution.loglik)
    table = chi_square_table(rows)
    table.insert(0, "loglik", logliks[1:])
    return table


def drop_each(fit: Fitted, droppable: list[str]) -> pd.DataFrame:
    """Leave out each of some terms in turn. As in `anova`, every model has the same rows."""
    design, p, rows, logliks = fit.dataset.design, len(fit.params), {}, []
    if assumes_too_much(design):
        warn(INDEPENDENCE)
    for term in droppable:
        kept = [k for k, own in enumerate(design.columns.terms) if own != term]
        if kept:
            loglik = solve_or_raise(prepare(design.select(kept), fit.problem.options)).loglik
        else:
            loglik = fit.problem.evaluate(np.zeros(p)).loglik
        rows[term] = (max(0.0, 2 * (fit.solution.loglik - loglik)), p - len(kept))
        logliks.append(loglik)
    table = chi_square_table(rows)
    table.insert(0, "aic", 2 * (p - table["df"] - np.array(logliks)))
    table.insert(0, "loglik", logliks)
    return table


def time_scale(sets: RiskSets, transform: str) -> Array:
    """(k,) each slot's time, on the scale against which a coefficient's trend is judged."""
    check_choice("transform", transform, ("km", "rank", "identity", "log"))
    times, stops = sets.slot_times, np.sort(sets.stop)
    if transform == "identity":
        return times
    if transform == "log":
        if times.min() <= 0:
            raise CcoxError('transform="log" needs event times above zero. Use "km" or "rank".')
        return np.log(times)
    if transform == "rank":
        return (stops.searchsorted(times, "left") + stops.searchsorted(times, "right") + 1) / 2
    # One minus the pooled, unweighted Kaplan–Meier curve just before each time, as in R.
    distinct, deaths = np.unique(sets.stop[sets.events], return_counts=True)
    at_risk = len(stops) - stops.searchsorted(distinct)
    if sets.start is not None:
        entries = np.bincount(
            distinct.searchsorted(sets.start, "right"), minlength=len(distinct) + 1
        )
        at_risk -= suffix_sums(entries)[1:]
    survival = np.append(1, np.cumprod(1 - deaths / at_risk))
    return 1 - survival[distinct.searchsorted(times)]


def proportional_hazards(fit: Fitted, transform: str) -> pd.DataFrame:
    """Score tests for a coefficient that moves with time, by term and all together."""
    p, sets = len(fit.params), fit.problem.sets
    if not p:
        raise CcoxError("A model with no covariates has no proportional hazards to test.")
    clock = time_scale(sets, transform)
    score, information = fit.problem.trend(fit.params, clock - clock[sets.event_slot].mean())
    rows = {}
    for term, columns in {**fit.dataset.design.columns.by_term(), "GLOBAL": list(range(p))}.items():
        keep = np.append(np.arange(p), np.add(columns, p))
        vector = np.append(np.zeros(p), score[columns])
        rows[term] = (quadratic_form(vector, information[np.ix_(keep, keep)]), len(columns))
    table = chi_square_table(rows)
    if table["chisq"].isna().any():
        warn("Some terms have too few event times behind them to test, and are shown as NaN.")
    return table
