"""Discrete proportional hazards on cells: the nonparametric model inside the joint likelihood.

A row of relative hazard ρ = exp(coef · regressors) passes cell h with chance exp(−ρ jump_h), and
a level's last cell takes whoever is left. Without regressors the masses are free. The
parameters are the log jumps, infinite in a last cell, and then coef.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array, gram, suffix_sums, sum_by
from ccox.covariate.distribution import Derivatives, Masses, Nodes


def _loads(log_jump: Array, risk: Array | float) -> Array:
    """ρ × jump; zero in a last cell, where nothing depends on it."""
    return np.where(np.isfinite(log_jump), np.exp(log_jump), 0) * risk


def _log_stop(load: Array) -> Array:
    """The log chance of stopping in a cell once there."""
    return np.log(-np.expm1(-load), np.zeros(load.shape), where=load > 0)


def _stop_slope(load: Array) -> Array:
    """The derivative of `_log_stop` in the log jump."""
    return np.divide(load, np.expm1(np.minimum(load, 700)), np.zeros(load.shape), where=load > 0)


def _later(weights: Array) -> Array:
    """For each point of (..., K, r), the total weight of those after it."""
    result = np.zeros(weights.shape)
    if weights.size < 400 * weights.shape[-2]:
        np.cumsum(weights[..., :0:-1, :], axis=-2, out=result[..., -2::-1, :])
        return result
    for k in range(weights.shape[-2] - 1, 0, -1):  # numpy's own running total is not vectorised
        np.add(result[..., k, :], weights[..., k, :], out=result[..., k - 1, :])
    return result


class CellMasses(Masses):
    """A block's masses, given that its rows have passed every cell before the block's first."""

    def __init__(self, params: Array, cells: int, nodes: Nodes) -> None:
        assert isinstance(nodes.points, slice)
        self.nodes, coef = nodes, params[cells:]
        self.places = np.r_[nodes.points, cells : len(params)]
        self._risk = np.exp(coef @ nodes.regressors) if len(coef) else 1.0
        self._jump = _loads(params[nodes.points, None], 1.0)
        self._load = self._jump * self._risk

    def log_mass(self) -> Array:
        before = self._jump.cumsum(axis=0) - self._jump
        return self.nodes.log_share + (_log_stop(self._load) - before * self._risk)

    @cached_property
    def _own(self) -> Array:
        return _stop_slope(self._load)

    def scores(self, weights: Array) -> Array:
        """A jump's score is `_own` if the value is in its cell, and −load if in a later one."""
        by_jump = _later(weights)
        by_jump *= -self._load
        by_jump += self._own * weights
        if not len(self.nodes.regressors):
            return by_jump
        by_coef = by_jump.sum(axis=1, keepdims=True) * self.nodes.regressors
        return np.concatenate([by_jump, by_coef], axis=1)

    def information(self, weights: Array, case: Array) -> tuple[Array, Array]:
        own, load, z = self._own, self._load, self.nodes.regressors
        stopping, passing = own * weights, load * _later(weights)
        mean, bend = stopping - passing, stopping * (own + load - 1) + passing
        # A value in a later cell has passed the earlier one, so their product is −load × mean.
        pairs = np.triu(((-load - mean) * case) @ mean.T, 1)
        variance = own * stopping + load * passing - mean**2
        complete, missing = np.diag(bend @ case), pairs + pairs.T + np.diag(variance @ case)
        if not len(z):
            return complete, missing
        common = own - (self._jump.cumsum(axis=0) - self._jump) * self._risk
        deviation = weights * (common - mean.sum(axis=0))
        covariance = own * deviation - load * _later(deviation)
        return _border(complete, bend * case, z), _border(missing, covariance * case, z)


def _border(jumps: Array, by_row: Array, z: Array) -> Array:
    """Add coef to an information matrix. Its score is z times the sum of the jumps' scores."""
    cross = by_row @ z.T
    return np.block([[jumps, cross], [cross.T, gram(z, by_row.sum(axis=0))]])


@dataclass(frozen=True)
class Passages:
    """What is certain of each row: it passed the cells before `cell`, and perhaps `stops` there.

    `levels` are slices of the cells, one for each curve.
    """

    levels: list[slice]
    cell: Array
    stops: Array
    regressors: Array
    case: Array

    def _before(self, values: Array) -> Array:
        result = np.zeros(values.shape)
        for level in self.levels:
            result[..., level][..., 1:] = values[..., level][..., :-1].cumsum(axis=-1)
        return result

    def _after(self, values: Array) -> Array:
        result = np.zeros(values.shape)
        for level in self.levels:
            result[..., level][..., :-1] = suffix_sums(values[..., level][..., 1:])
        return result

    def _parts(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """The finite jumps; and for each row ρ, the hazard passed, and its own cell's load."""
        log_jump, coef = np.split(params, [self.levels[-1].stop])
        jump, risk = _loads(log_jump, 1.0), np.exp(coef @ self.regressors)
        return jump, risk, risk * self._before(jump)[self.cell], risk * jump[self.cell] * self.stops

    def log_chances(self, params: Array) -> Array:
        _, _, passed, load = self._parts(params)
        return _log_stop(load) - passed

    def derivatives(self, params: Array) -> Derivatives:
        jump, risk, passed, load = self._parts(params)
        own, z, case = _stop_slope(load), self.regressors, self.case
        bend = case * own * (own + load - 1)

        def by_cell(values: Array) -> Array:
            return sum_by(self.cell, values, len(jump))

        later = jump * self._after(by_cell(case * risk))
        cross = by_cell(z * bend) + jump * self._after(by_cell(z * (case * risk)))
        complete = np.block(
            [[np.diag(by_cell(bend) + later), cross.T], [cross, gram(z, bend + case * passed)]]
        )
        score = np.append(by_cell(case * own) - later, z @ (case * (own - passed)))
        return Derivatives(np.nan, score, complete, np.zeros(complete.shape))

    def scores(self, params: Array, directions: Array) -> Array:
        jump, risk, passed, load = self._parts(params)
        by_jump, by_coef = np.split(directions.T, [len(jump)], axis=1)
        own = _stop_slope(load)
        return (
            own * by_jump[:, self.cell]
            - risk * self._before(jump * by_jump)[:, self.cell]
            + (own - passed) * (by_coef @ self.regressors)
        )
