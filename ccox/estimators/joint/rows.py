"""The joint likelihood's design: a row for each patient, and each point's departure from it."""

from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Columns, Predictors
from ccox.covariate.distribution import Distribution, Nodes, row_sums
from ccox.covariate.shift import Shift

#: Log risks are kept within this, so that their squares are finite. No weight survives there.
_WIDEST = 200.0


class Block(NamedTuple):
    """Some censored rows.

    Attributes
    ----------
    basis : (B, K, r) the formula's functions and then the ends' indicators, less the row's mean
    loadings : (V, r) what multiplies the basis in each varying column
    """

    nodes: Nodes
    basis: Array
    loadings: Array

    def take(self, columns: Array) -> "Block":
        return Block(self.nodes.take(columns), self.basis[..., columns], self.loadings[:, columns])


class Rows:
    """The formula's columns, and then those of a free tail.

    Parameters
    ----------
    like : the fit's own rows, whose centring new rows must share

    Attributes
    ----------
    base : (P, n) centred; a censored row is at its mean under the distribution's start
    varying, source : (V,) the columns that depend on the covariate, and their basis functions
    placed : (n,) whether the row is observed or in a block
    """

    def __init__(
        self,
        columns: Columns,
        rows: Predictors,
        blocks: list[Nodes],
        distribution: Distribution,
        shift: Shift,
        like: "Rows | None" = None,
    ) -> None:
        assert rows.bounds is not None
        exact = rows.bounds.exact
        at_exact = columns.basis(rows.bounds.sign * rows.bounds.lower[..., exact])
        regressors = distribution.end_regressors(rows, blocks) if shift.has_slopes else None
        self.base = np.vstack([rows.matrix, shift.loadings(regressors, len(rows))])
        self.base = np.ascontiguousarray(self.base)
        ends, end_source = np.unique(shift.source, return_inverse=True)
        source = np.append(columns.source, len(at_exact) + end_source)
        self.varying = np.flatnonzero(source >= 0)
        self.source = source[self.varying]
        means = np.zeros((len(at_exact) + len(ends), len(rows)))
        means[: len(at_exact), exact] = at_exact
        self.uses = np.arange(len(means))[:, None] == self.source
        self.blocks, self.placed = [], exact.copy()
        # A heavy-tailed curve's mean can be so far out that departures from it lose every digit.
        usual = np.vstack(
            [distribution.usual, np.resize([0, 1], (len(ends), distribution.usual.shape[1]))]
        )
        low, high = usual.min(axis=1, keepdims=True), usual.max(axis=1, keepdims=True)
        room = np.where(high > low, 3 * (high - low), np.inf)
        for nodes in blocks:
            basis = np.concatenate([nodes.basis, nodes.in_end[ends]])
            mean = row_sums(basis, distribution.prior(distribution.start, nodes))
            means[:, nodes.rows] = mean.clip(low - room, high + room)
            basis -= means[:, None, nodes.rows]
            self.blocks.append(Block(nodes, basis, self.base[np.ix_(self.varying, nodes.rows)]))
            self.placed[nodes.rows] = True
        self.base[self.varying] *= means[self.source]
        self.offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        few = slice(None, None, 1 + len(rows) // 100)
        self.centre: Array = np.median(self.base[:, few], axis=1) if like is None else like.centre
        self.mean_offset: float = np.median(self.offset[few]) if like is None else like.mean_offset
        self.base -= self.centre[:, None]
        self.offset = self.offset - self.mean_offset

    def level(self, coef: Array) -> float:
        """What centring takes off every log risk."""
        return float(coef @ self.centre + self.mean_offset)

    def linear(self, coef: Array) -> Array:
        return coef @ self.base + self.offset

    def log_risks(self, coef: Array, linear: Array, block: Block) -> Array:
        """(K, r) at each of a block's points."""
        slopes = (self.uses * coef[self.varying]) @ block.loadings
        result = np.einsum("br,bkr->kr", slopes, block.basis)
        result += linear[block.nodes.rows]
        return result.clip(-_WIDEST, _WIDEST, out=result)

    def departure(self, block: Block, weights: Array) -> Array:
        """(V, r) the sum of `weights` (K, r) times the design's departure from `base`."""
        return block.loadings * row_sums(block.basis, weights)[self.source]

    def design(self, weights: list[Array]) -> Array:
        """(P, n) each row's mean under its block's `weights`."""
        result = self.base.copy()
        for block, own in zip(self.blocks, weights, strict=True):
            result[np.ix_(self.varying, block.nodes.rows)] += self.departure(block, own)
        return result
