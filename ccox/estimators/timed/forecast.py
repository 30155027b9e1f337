"""Cumulative hazards, with Tsiatis's variance, for patients whose risk changes with time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array, blocks
from ccox.estimators.base import Forecast
from ccox.estimators.timed.pieces import PIECE_SIZE
from ccox.likelihood.risksets import RiskSets


class Jumps(NamedTuple):
    """The baseline hazard at each slot.

    Attributes
    ----------
    periods : (k,) the slot's period
    logs : (k,) the log of the jump, for a design row of zeros
    noise : (k,) its variance for known coefficients, over its square
    means : (p, k) minus the gradient of `logs`: the risk set's mean
    """

    sets: RiskSets
    periods: Array
    logs: Array
    noise: Array
    means: Array


def _variance(noise: Array, slope: Array, cov: Array) -> Array:
    return noise + (np.tensordot(cov, slope, 1) * slope).sum(axis=0)


def forecast_by_period(jumps: Jumps, logs: Array, gradients: Array, cov: Array) -> Forecast:
    """For log risks (j, m) and their gradients (j, p, m), constant within each period."""
    totals = []
    for period in np.unique(jumps.periods):
        own = jumps.periods == period
        shift = jumps.logs[own].max()
        size = np.exp(np.where(own, jumps.logs - shift, -np.inf))
        running = jumps.sets.accumulate(
            np.vstack([size, size**2 * jumps.noise, size * jumps.means])
        )
        totals.append((running, np.exp(logs[period] + shift), gradients[period]))

    def forecast(rows: Array, slots: Array, since: Array) -> tuple[Array, Array]:
        hazard, noise = np.zeros((2, *slots.shape))
        slope = np.zeros((len(cov), *slots.shape))
        for running, risks, gradient in totals:
            between, risk = running[:, slots] - running[:, since], risks[rows, None]
            hazard += risk * between[0]
            noise += risk**2 * between[1]
            slope += risk * (gradient[:, rows, None] * between[0] - between[2:])
        return hazard, _variance(noise, slope, cov)

    return forecast


def forecast_by_time(
    jumps: Jumps, at: Callable[[Array], tuple[Array, Array]], cov: Array
) -> Forecast:
    """`at` gives some rows' log risks (r, k) and their gradients (p, r, k), at every slot."""

    def forecast(rows: Array, slots: Array, since: Array) -> tuple[Array, Array]:
        hazard, variance = np.empty((2, *slots.shape))
        for part in blocks(len(rows), len(jumps.logs) * (len(cov) + 2), PIECE_SIZE):
            log_risk, gradient = at(rows[part])
            size = np.exp(log_risk + jumps.logs)
            terms = np.array(
                [size, size**2 * jumps.noise, *(size * (gradient - jumps.means[:, None]))]
            )
            running = jumps.sets.accumulate(terms.reshape(-1, len(jumps.logs)))
            running, each = (
                running.reshape(len(terms), len(size), -1),
                np.arange(len(size))[:, None],
            )
            between = running[:, each, slots[part]] - running[:, each, since[part]]
            hazard[part], variance[part] = between[0], _variance(between[1], between[2:], cov)
        return hazard, variance

    return forecast
