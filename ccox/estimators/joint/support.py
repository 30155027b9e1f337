"""The values that the covariate may take, and which of them each censored row could have."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ccox.core.arrays import Array, Ranges, run_starts
from ccox.covariate.curve import Curve, Reach
from ccox.covariate.expectation import Tilted
from ccox.errors import CcoxError

#: The support is kept whole up to this many points, and this many (row, point) pairs.
_EXACT_POINTS, _EXACT_ENTRIES = 1500, 100_000
#: Beyond that, the cells for each curve; down to 40 when there are more than four curves.
_CELLS = 100
_MOST_ENTRIES = 60_000_000


@dataclass(frozen=True)
class Entries:
    """One entry for each cell that each censored row could be in, a row's entries adjacent.

    Attributes
    ----------
    starts, counts : (c,) each row's first entry, and how many it has
    cell : (m,)
    log_share : (m,) the part of the cell's mass that lies within the row's bounds
    basis : (b, m) the mean of the basis functions over that part
    """

    starts: Array
    counts: Array
    cell: Array
    log_share: Array
    basis: Array

    def repeat(self, by_row: Array) -> Array:
        return by_row.repeat(self.counts, axis=-1)

    def sum(self, by_entry: Array) -> Array:
        return np.add.reduceat(by_entry, self.starts, axis=-1)

    def normalise(self, log_weights: Array) -> tuple[Array, Array]:
        """Weights that sum to one within each row, and the log of each row's total."""
        peak = np.maximum.reduceat(log_weights, self.starts)
        weights = np.exp(log_weights - self.repeat(peak))
        total = self.sum(weights)
        weights /= self.repeat(total)
        return weights, peak + np.log(total)

    def effect(self, slopes: Array) -> Array:
        """(m,) each entry's log relative risk above its row's reference."""
        result = np.zeros(len(self.cell))
        for slope, basis in zip(slopes, self.basis, strict=True):
            result += self.repeat(slope) * basis
        return result

    def tilt(self, weights: Array, slopes: Array) -> Tilted:
        """The tilted moments of each row's distribution `weights`."""
        effect, shift = self.effect(slopes), np.zeros(len(self.starts))
        if np.abs(effect).max() > 300:
            shift = np.maximum.reduceat(np.where(weights > 0, effect, -np.inf), self.starts)
            effect = np.minimum(effect - self.repeat(shift), 0)
        weights = weights * np.exp(effect)
        total, first = self.sum(weights), weights * self.basis
        products = [self.sum(first[i] * self.basis[i:]) for i in range(len(first))]
        return Tilted(
            np.log(total) + shift, self.sum(first) / total, np.concatenate(products) / total
        )


class Support:
    """A curve's points, gathered into cells whose masses the likelihood estimates.

    With small data each point is a cell. With large data neighbours share one, keeping their
    starting proportions within it. The cuts take equal steps in the mean of the distribution
    function and the rescaled value, so no cell is either heavy or wide. They do not depend on
    the formula's terms, which keeps nested models comparable.

    Attributes
    ----------
    cell_of : (points,) each point's cell; a point without mass joins the cell before it
    levels : slices of the cells, one for each curve
    jump : (cells,) the starting jumps of the cumulative hazard; infinite in a level's last cell
    """

    def __init__(self, curve: Curve, reach: Reach, basis: Array, limit: int | None) -> None:
        self.curve = curve = _without_unused_tails(curve, reach)
        mass = np.exp(curve.log_mass(slice(None)))
        self.points = int(np.count_nonzero(mass))
        entries = int((reach.high - reach.low).sum())
        if limit is None and (self.points > _EXACT_POINTS or entries > _EXACT_ENTRIES):
            limit = max(40, min(_CELLS, 4 * _CELLS // len(curve.smallest)))
        new_cell = np.concatenate(
            [
                _cut(curve.values[first:end], mass[first:end], limit)
                for first, end in pairwise(curve.edges)
            ]
        )
        self.cell_of = new_cell.cumsum() - 1
        self._edges = np.append(np.flatnonzero(new_cell), len(mass))
        self.jump = np.add.reduceat(curve.jump, self._edges[:-1])
        self._cell_mass = np.add.reduceat(mass, self._edges[:-1])
        self._moments = np.vstack([mass, mass * basis])
        firsts = [*self.cell_of[curve.edges[:-1]], len(self.jump)]
        self.levels = [slice(a, b) for a, b in pairwise(firsts)]
        self.jump[[level.stop - 1 for level in self.levels]] = np.inf

    def log_share(self, points: Array) -> Array:
        """The part of its cell's mass that each point holds."""
        return np.log(self._moments[0, points] / self._cell_mass[self.cell_of[points]])

    def entries(self, reach: Reach) -> Entries:
        first = self.cell_of[reach.low]
        counts = self.cell_of[reach.high - 1] - first + 1
        if counts.sum() > _MOST_ENTRIES:
            raise CcoxError(
                f"The joint likelihood would weigh {counts.sum():,} pairs of a censored row and "
                "a value, which is too many to hold. Set a smaller max_support, such as 30."
            )
        starts = counts.cumsum() - counts
        cell = np.arange(counts.sum()) + (first - starts).repeat(counts)
        low = np.maximum(self._edges[cell], reach.low.repeat(counts))
        high = np.minimum(self._edges[cell + 1], reach.high.repeat(counts))
        if len(self.jump) == self.points:
            sums = self._moments[:, low]
        else:
            sums = Ranges(low, high, len(self.cell_of)).sum(self._moments)
        return Entries(
            starts, counts, cell, np.log(sums[0] / self._cell_mass[cell]), sums[1:] / sums[0]
        )


def _without_unused_tails(curve: Curve, reach: Reach) -> Curve:
    """Take the mass off a tail that no row needs: its estimate is zero."""
    unused = np.setdiff1d(curve.edges[1:] - 1, reach.low)
    before, jump = curve.before.copy(), curve.jump.copy()
    before[unused], jump[unused - 1] = np.inf, np.inf
    return replace(curve, before=before, jump=jump)


def _cut(values: Array, mass: Array, limit: int | None) -> Array:
    """True where a cell begins. The last point with mass has a cell to itself."""
    last = np.flatnonzero(mass)[-1]
    if limit is None or last < limit:
        return mass > 0
    width = (values[last] - values[0]) or 1.0
    position = (mass.cumsum() - mass + (values - values[0]) / width) / 2
    new_cell = run_starts(np.floor(position * (limit - 1) * (1 - 1e-9)))
    new_cell[last], new_cell[last + 1 :] = True, False
    return new_cell
