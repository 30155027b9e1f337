"""Discrete proportional hazards on cells: the nonparametric model inside the joint likelihood.

A row of relative hazard ρ = exp(coef · regressors) passes cell h with chance exp(−ρ jump_h), and
a level's last cell takes whoever is left. Without regressors the masses are free. The cells may
fall into a few *pieces*, each with a coef of its own. The parameters are the log jumps, infinite
in a last cell, and then each piece's coef.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array, gram, run_starts, suffix_sums
from ccox.covariate.distribution import Derivatives, Masses, Nodes, expand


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


def _earlier(weights: Array) -> Array:
    return _later(weights[..., ::-1, :])[..., ::-1, :]


class CellMasses(Masses):
    """A block's masses, given that its rows have passed every cell before the block's first.

    `piece` (cells,) is each cell's.
    """

    def __init__(self, params: Array, piece: Array, nodes: Nodes) -> None:
        assert isinstance(nodes.points, slice)
        self.nodes, own, k = nodes, piece[nodes.points], len(nodes.regressors)
        coefs = slice(len(piece) + k * own[0], len(piece) + k * (own[-1] + 1))
        self.places = np.r_[nodes.points, coefs]
        self._member = 1.0 * (own == np.arange(own[0], own[-1] + 1)[:, None])
        self._load = _loads(params[nodes.points, None], 1.0)
        if k:
            self._load = (
                self._load * np.exp(params[coefs].reshape(-1, k) @ nodes.regressors)[own - own[0]]
            )

    def log_mass(self) -> Array:
        return self.nodes.log_share + (_log_stop(self._load) - _earlier(self._load))

    @cached_property
    def _own(self) -> Array:
        return _stop_slope(self._load)

    def scores(self, weights: Array) -> Array:
        """A jump's score is `_own` if the value is in its cell, and −load if in a later one.

        That of a piece's coef is the regressors times the sum of its jumps' scores.
        """
        by_jump = _later(weights)
        by_jump *= -self._load
        by_jump += self._own * weights
        if not len(self.nodes.regressors):
            return by_jump
        by_coef = (self._member @ by_jump)[:, :, None] * self.nodes.regressors
        return np.concatenate([by_jump, by_coef.reshape(len(weights), -1, weights.shape[-1])], 1)

    def information(self, weights: Array, case: Array) -> tuple[Array, Array]:
        own, load, member = self._own, self._load, self._member[:, :, None]
        stopping, passing = own * weights, load * _later(weights)
        mean, bend = stopping - passing, (stopping * (own + load - 1) + passing) * case
        # A value in a later cell has passed the earlier one, so the covariance of their scores
        # is the earlier's `lead` times the later's mean.
        lead, variance = (-load - mean) * case, (own * stopping + load * passing - mean**2) * case
        pairs = np.triu(lead @ mean.T, 1)
        complete, missing = (
            np.diag(bend.sum(axis=1)),
            pairs + pairs.T + np.diag(variance.sum(axis=1)),
        )
        if not len(self.nodes.regressors):
            return complete, missing
        with_piece = (
            lead * _later(member * mean) + mean * _earlier(member * lead) + member * variance
        )
        return self._border(complete, member * bend), self._border(missing, with_piece)

    def _border(self, jumps: Array, with_piece: Array) -> Array:
        """Add the coefs, from each row's information (pieces, K, r) between a piece and a jump."""
        z, pieces = self.nodes.regressors, len(with_piece)
        cross = np.hstack(list(with_piece @ z.T))
        corner = expand(
            self._member @ with_piece, np.arange(pieces).repeat(len(z)), np.tile(z, (pieces, 1))
        )
        return np.block([[jumps, cross], [cross.T, corner]])


class _Piece(NamedTuple):
    """One piece's part in the sorted `rows` that reach it.

    Attributes
    ----------
    coefs : where its coef lies among the parameters
    jump : (cells,) zero outside the piece
    risk, passed, load : each row's ρ, the hazard that it passed, and the load where it stops
    """

    coefs: slice
    rows: slice
    jump: Array
    risk: Array
    passed: Array
    load: Array


class Passages:
    """What is certain of each row: it passed the cells before `cell`, and perhaps `stops` there.

    `levels` are slices of the cells, one for each curve, and `piece` is each cell's piece.
    """

    def __init__(
        self, levels: list[slice], piece: Array, cell: Array, stops: Array, z: Array, case: Array
    ) -> None:
        self._levels, self._piece = levels, piece
        self._order = order = np.argsort(cell.astype(np.min_scalar_type(len(piece))), kind="stable")
        self._cell, self._stops, self._z = cell[order], stops[order], z.take(order, axis=1)
        self._case = case[order]
        self._weighted = np.vstack([self._case, self._case * self._z])
        self._starts = np.flatnonzero(run_starts(self._cell))
        self._firsts = piece[self._cell].searchsorted(np.arange(piece[-1] + 1)).tolist()
        self._latest: tuple[Array | None, list[_Piece]] = None, []

    def _before(self, values: Array) -> Array:
        result = np.zeros(values.shape)
        for level in self._levels:
            result[..., level][..., 1:] = values[..., level][..., :-1].cumsum(axis=-1)
        return result

    def _after(self, values: Array) -> Array:
        result = np.zeros(values.shape)
        for level in self._levels:
            result[..., level][..., :-1] = suffix_sums(values[..., level][..., 1:])
        return result

    def _parts(self, params: Array) -> list[_Piece]:
        if self._latest[0] is not params:
            cells, k, parts = len(self._piece), len(self._z), []
            jumps = _loads(params[:cells], self._piece == np.arange(len(self._firsts))[:, None])
            for piece, (first, before) in enumerate(
                zip(self._firsts, self._before(jumps), strict=True)
            ):
                coefs, rows = slice(cells + k * piece, cells + k * (piece + 1)), slice(first, None)
                risk, cell = np.exp(params[coefs] @ self._z[:, rows]), self._cell[rows]
                load = risk * jumps[piece][cell] * self._stops[rows]
                parts.append(_Piece(coefs, rows, jumps[piece], risk, risk * before[cell], load))
            self._latest = params, parts
        return self._latest[1]

    def _log_chances(self, params: Array) -> Array:
        passed, load = np.zeros((2, len(self._cell)))
        for part in self._parts(params):
            passed[part.rows] += part.passed
            load[part.rows] += part.load
        return _log_stop(load) - passed

    def loglik(self, params: Array) -> float:
        return float(self._case @ self._log_chances(params))

    def mean_chance(self, params: Array, counted: Array) -> float:
        """The average over the rows of their chances, or zero for a row that is not `counted`."""
        chances = np.exp(self._log_chances(params)) * counted[self._order]
        return float(np.average(chances, weights=self._case))

    def _by_cell(self, values: Array, first: int) -> Array:
        """Sums within each cell of `values` (·, rows), which begin at row `first`."""
        result, starts = (
            np.zeros((len(values), len(self._piece))),
            self._starts[self._starts >= first],
        )
        if len(starts):
            result[:, self._cell[starts]] = np.add.reduceat(values, starts - first, axis=1)
        return result

    def derivatives(self, params: Array) -> Derivatives:
        score, complete = np.zeros(len(params)), np.zeros((len(params), len(params)))
        cells, diagonal = slice(len(self._piece)), np.zeros(len(self._piece))
        for coefs, rows, jump, risk, passed, load in self._parts(params):
            weighted, own = self._weighted[:, rows], _stop_slope(load)
            bend = own * (own + load - 1)
            later = jump * self._after(self._by_cell(weighted * risk, rows.start))
            score[cells] += self._by_cell(weighted[:1] * own, rows.start)[0] - later[0]
            score[coefs] = weighted[1:] @ (own - passed)
            later += self._by_cell(weighted * bend, rows.start)
            diagonal += later[0]
            complete[coefs, cells], complete[cells, coefs] = later[1:], later[1:].T
            complete[coefs, coefs] = gram(self._z[:, rows], weighted[0] * (bend + passed))
        np.fill_diagonal(complete[cells, cells], diagonal)
        return Derivatives(np.nan, score, complete, np.zeros(complete.shape))

    def scores(self, params: Array, directions: Array) -> Array:
        by_jump = directions[: len(self._piece)].T
        result = np.zeros((len(by_jump), len(self._cell)))
        for coefs, rows, jump, risk, passed, load in self._parts(params):
            own, cell = _stop_slope(load), self._cell[rows]
            result[:, rows] += own * by_jump[:, cell] - risk * self._before(jump * by_jump)[:, cell]
            result[:, rows] += (own - passed) * (directions[coefs].T @ self._z[:, rows])
        return result[:, np.argsort(self._order)]
