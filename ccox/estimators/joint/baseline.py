"""The baseline hazard's block of the joint information.

A row's likelihood involves the baseline only through its own jump, and through Λ at its exit
less Λ at its entry. With the values of Λ as parameters, not its jumps, their block is therefore
tridiagonal, and they can be profiled out in time linear in the number of events. Delayed entry
adds a link from each censored row's entry to its exit, and conjugate gradients then solve it.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_matrix

from ccox.core.arrays import Array, blocks
from ccox.likelihood.newton import invert
from ccox.likelihood.risksets import RiskSets

#: Up to this many event times, predictions after delayed entry invert the block outright.
_DENSE = 3000


class Follow:
    """The slots at which each row leaves and enters; −1 is before the stratum's first event.

    Attributes
    ----------
    linked : (k,) whether the next slot is the previous event time of the same stratum
    scatter : for each block, the slots it touches, and the map from its rows to those
    """

    def __init__(self, sets: RiskSets, censored: list[Array], case: Array) -> None:
        self.linked = np.diff(sets.stratum_index[sets.slot_ends], append=-1) == 0
        low, high = sets.exposure.low, sets.exposure.high
        self.exit = np.where(high > low, low, -1)
        self.entry = np.where((high > low) & self.linked[high - 1], high, -1)
        self.scatter = []
        for rows in censored:
            slots, columns, signs = self._ends(rows)
            touched, place = np.unique(slots, return_inverse=True)
            parts = signs * case[rows][columns], (place, columns)
            self.scatter.append((touched, csr_matrix(parts, (len(touched), len(rows)))))
        self.rows = np.concatenate([np.arange(0), *censored])
        self.is_delayed = bool((self.entry[self.rows] >= 0).any())

    def _ends(self, rows: Array) -> tuple[Array, Array, Array]:
        slots = np.append(self.exit[rows], self.entry[rows])
        kept = np.flatnonzero(slots >= 0)
        return slots[kept], kept % max(1, len(rows)), np.where(kept < len(rows), 1.0, -1.0)

    def links(self, variances: Array) -> csr_matrix:
        """(k, k) Σ variance × e e′ over the censored rows, e being exit less entry."""
        slots, columns, signs = self._ends(self.rows)
        values = signs * np.sqrt(variances[self.rows].clip(0))[columns]
        root = csr_matrix((values, (slots, columns)), (len(self.linked), len(self.rows)))
        return root @ root.T

    def to_values(self, by_jump: Array) -> Array:
        """Turn derivatives (..., k) in the jumps of Λ into derivatives in its values."""
        result = by_jump.copy()
        result[..., 1:] -= by_jump[..., :-1] * self.linked[:-1]
        return result

    def to_jumps(self, values: Array) -> Array:
        """The jumps (..., k) that make up these values of Λ."""
        result = values.copy()
        result[..., :-1] -= values[..., 1:] * self.linked[:-1]
        return result


class Baseline:
    """The block, factorised. Its solutions are NaN unless it is positive definite.

    Parameters
    ----------
    precision : (k,) the complete information for each jump
    variances : (n,) each row's posterior variance of its risk, times its case weight
    """

    def __init__(self, follow: Follow, precision: Array, variances: Array) -> None:
        self._off = -(precision * follow.linked)[:-1]
        self._diagonal = precision - np.append(0, self._off)
        self._links = follow.links(variances) if follow.is_delayed else None
        if self._links is None:
            missing = np.bincount(follow.exit + 1, variances, len(precision) + 1)[1:]
            self._diagonal -= missing
        self._pivots, self._ratios = _factorise(self._diagonal, self._off)

    def _solve_bands(self, right: Array) -> Array:
        if len(self._pivots) == 1 or not right.size:
            return right / self._pivots[0]
        return lapack.dpttrs(self._pivots, self._ratios, right)[0]

    def _times(self, vectors: Array) -> Array:
        result = self._diagonal[:, None] * vectors - self._links @ vectors
        result[1:] += self._off[:, None] * vectors[:-1]
        result[:-1] += self._off[:, None] * vectors[1:]
        return result

    def solve(self, right: Array) -> Array:
        """The inverse times `right` (k, m)."""
        step = self._solve_bands(right)
        if self._links is None:
            return step
        result, residual = np.zeros(right.shape), right.copy()
        size = first = _dots(residual, step)
        for _ in range(200):
            if (size <= 1e-20 * first).all():
                return result
            image = self._times(step)
            bend = _dots(step, image)
            if not (bend >= 0).all():
                break
            length = size / np.maximum(bend, 1e-300)
            result += length * step
            residual -= length * image
            guess = self._solve_bands(residual)
            previous, size = size, _dots(residual, guess)
            step = guess + size / np.maximum(previous, 1e-300) * step
        return np.full(right.shape, np.nan)

    @cached_property
    def _inverse_bands(self) -> tuple[Array, Array]:
        """The inverse's diagonal, and running totals of the log ratios by which it falls away."""
        backward = _factorise(self._diagonal[::-1], self._off[::-1])[0][::-1]
        logs = np.log(-self._ratios, np.zeros(len(self._ratios)), where=self._ratios < 0)
        return 1 / (self._pivots + backward - self._diagonal), np.append(0, logs.cumsum())

    @cached_property
    def _inverse(self) -> Array:
        return invert(self._times(np.eye(len(self._pivots))))

    def covariance(self, first: Array, second: Array) -> Array:
        """The inverse at pairs of slots in one stratum; zero where either is −1."""
        first, second = np.broadcast_arrays(first, second)
        low, high, slots = np.minimum(first, second), np.maximum(first, second), len(self._pivots)
        if self._links is None:
            diagonal, falls = self._inverse_bands
            return np.where(
                low < 0, 0, diagonal[high] * np.exp(np.minimum(falls[high] - falls[low], 50))
            )
        if slots <= _DENSE:
            return np.where(low < 0, 0, self._inverse[low, high])
        result, needed = np.zeros(low.shape), np.unique(second[low >= 0])
        for part in blocks(len(needed), slots, 1_000_000):
            columns = self.solve((np.arange(slots)[:, None] == needed[part]).astype(float))
            own = (low >= 0) & np.isin(second, needed[part])
            result[own] = columns[first[own], needed[part].searchsorted(second[own])]
        return result


def _factorise(diagonal: Array, off: Array) -> tuple[Array, Array]:
    pivots, ratios, failed = (diagonal, off, diagonal[0] <= 0)
    if len(off):
        pivots, ratios, failed = lapack.dpttrf(diagonal, off)
    return pivots * (np.nan if failed else 1), ratios


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("km,km->m", left, right)
