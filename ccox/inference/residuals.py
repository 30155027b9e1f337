"""Residuals, defined as in R's survival package, on the user's index."""

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import check_choice
from ccox.inference.fitted import Fitted
from ccox.likelihood.newton import invert

KINDS = ("martingale", "deviance", "score", "schoenfeld", "scaled-schoenfeld", "dfbeta")


def residuals(fit: Fitted, kind: str) -> pd.Series | pd.DataFrame:
    check_choice("kind", kind, KINDS)
    problem, sets, names = fit.problem, fit.problem.sets, list(fit.dataset.design.columns.names)
    if kind in ("martingale", "deviance"):
        expected = problem.expected_events(fit.params)
        values = sets.event - expected
        if kind == "deviance":
            log_expected = np.log(expected, out=np.zeros(len(values)), where=sets.event)
            values = np.sign(values) * np.sqrt(np.maximum(-2 * (values + log_expected), 0))
        return pd.Series(values[fit.data_order], fit.labels(fit.used), name=kind)
    if kind in ("score", "dfbeta"):
        values = problem.score_residuals(fit.params)
        if kind == "dfbeta":
            values = invert(fit.solution.information) @ values
            values *= 1 if sets.weights is None else sets.weights
        return pd.DataFrame(values.T[fit.data_order], fit.labels(fit.used), names)
    values = (
        problem.schoenfeld_residuals(fit.params) if kind == "schoenfeld" else scaled_schoenfeld(fit)
    )
    rows = problem.rows[sets.events]
    order = np.argsort(rows)
    return pd.DataFrame(values.T[order], fit.labels(rows[order]), names)


def scaled_schoenfeld(fit: Fitted, *, by_weight: bool = False) -> Array:
    """(p, e) each event's estimate of the coefficients at its own time.

    R scales by the number of events. With case weights only their total weight keeps the
    result on the coefficients' scale, which is what `by_weight` gives.
    """
    sets = fit.problem.sets
    events = sets.deaths.sum() if by_weight else len(sets.events)
    raw = fit.problem.schoenfeld_residuals(fit.params)
    return fit.params[:, None] + events * invert(fit.solution.information) @ raw
