"""Kaplan–Meier and Nelson–Aalen curves of a right-censored covariate."""

import numpy as np

from ccox.core.arrays import Array, run_starts, suffix_sums
from ccox.core.bounds import Bounds
from ccox.covariate.curve import Curve


def kaplan_meier(bounds: Bounds, weights: Array | None, regressors: Array | None) -> Curve:
    values, hazard = _discrete_hazard(bounds, weights)
    with np.errstate(divide="ignore"):
        return Curve.from_jumps(values, -np.log1p(-hazard), bounds)


def nelson_aalen(bounds: Bounds, weights: Array | None, regressors: Array | None) -> Curve:
    return Curve.from_jumps(*_discrete_hazard(bounds, weights), bounds)


def _discrete_hazard(bounds: Bounds, weights: Array | None) -> tuple[Array, Array]:
    """Each distinct observed value, and the share of those at or above it who have it."""
    values, observed = bounds.lower.take(bounds.order), bounds.exact.take(bounds.order)
    starts = run_starts(values).nonzero()[0]
    if weights is None:
        at_risk, remaining = len(values) - starts, suffix_sums(observed).take(starts)
        events = remaining - np.concatenate([remaining[1:], [0]])
    else:
        weights = weights.take(bounds.order)
        at_risk = suffix_sums(np.add.reduceat(weights, starts))
        events = np.add.reduceat(weights * observed, starts)
    steps = events.nonzero()[0]
    return values[starts[steps]], events[steps] / at_risk[steps]
