"""Expectations over the part of a curve that each censored row could have."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array, Ranges, blocks, combine_codes, split_by
from ccox.covariate.curve import Curve, Reach

#: Log weights (rows, points) for some rows, or for one that stands for many.
LogWeights = Callable[[Array, slice], Array]

_UNDERFLOW = 1e-200


class Tilted(NamedTuple):
    """E exp(s · B) for each row's slopes s, and the moments of B under that tilt.

    Attributes
    ----------
    log_mean : (c,)
    mean : (b, c)
    products : (b (b + 1) / 2, c) second moments, in the order of `numpy.triu_indices`
    """

    log_mean: Array
    mean: Array
    products: Array


class _Group(NamedTuple):
    """Rows that weigh the support alike, so that running totals serve them all."""

    rows: Array
    points: slice
    ranges: Ranges


class Expectation:
    """Averages over a curve, for rows that each see their own range of it.

    Rows that share a distribution and slopes cost one pass over the support together. Where
    few do, each row is weighed separately, in blocks that keep memory bounded.

    Parameters
    ----------
    basis : (b, m) functions of the covariate at the curve's points
    keys : arrays (c,) that between them determine each row's slopes
    growth : (b,) the slope of each basis function in an exponential tail
    """

    def __init__(
        self, curve: Curve, reach: Reach, basis: Array, keys: list[Array], growth: Array
    ) -> None:
        self.curve, self.reach, self._growth = curve, reach, growth
        self.pairs = [(i, j) for i in range(len(basis)) for j in range(i, len(basis))]
        ones = np.ones(basis.shape[1])
        self._features = np.array([ones, *basis, *(basis[i] * basis[j] for i, j in self.pairs)])
        self.basis = self._features[1 : 1 + len(basis)]
        rows = (reach.high > reach.low).nonzero()[0]
        keys = [reach.tail, *keys] + ([] if reach.risk is None else [reach.risk])
        codes = combine_codes([key[rows] for key in keys], len(rows))
        patterns = int(codes.max(initial=0)) + 1
        self._groups, self._singles = [], rows[:0]
        if patterns == 1 and len(rows):
            self._groups = [self._group(rows)]
        elif patterns <= len(rows) // 8:
            self._groups = [self._group(rows[part]) for part in split_by(codes)]
        else:
            self._singles = rows[np.argsort(reach.low[rows], kind="stable")]
        self._tail_rows = reach.extended.nonzero()[0]

    @cached_property
    def log_total(self) -> Array:
        """(c,) the log of the mass within each row's reach."""
        total = self._sums(self.log_mass, self._features[:1])[0]
        if len(rows := self._tail_rows):
            total[rows] = np.logaddexp(total[rows], self._tail_log_mass)
        return total

    def log_mass(self, rows: Array, points: slice) -> Array:
        risk = self.reach.risk
        return self.curve.log_mass(points, None if risk is None else risk[rows, None])

    def tilt(self, slopes: Array) -> Tilted:
        """The moments for `slopes` (b, c); NaN for a row whose expectation is infinite."""

        def log_weights(rows: Array, points: slice) -> Array:
            weights = np.dot(slopes[:, rows].T, self.basis[:, points])
            weights += self.log_mass(rows, points)
            return weights

        sums = self._sums(log_weights, self._features)
        if len(self._tail_rows):
            self._add_tail(sums, slopes[:, self._tail_rows])
        sums[0] -= self.log_total
        return Tilted(sums[0], sums[1 : 1 + len(self.basis)], sums[1 + len(self.basis) :])

    def effective_count(self, counts: Array) -> Array:
        """(c,) Kish's effective number of patients, when point j is shared by `counts[j]`."""
        squares = self._sums(
            lambda rows, points: 2 * self.log_mass(rows, points) - np.log(counts[points]),
            self._features[:1],
        )[0]
        return np.exp(2 * self.log_total - squares)

    def tail_excess(self, slopes: Array) -> float:
        """The largest ratio of a row's slope to its tail's rate; infinite risk from 1 up."""
        ratios = self._growth @ slopes[:, self._tail_rows] / self._tail_rate
        return float(ratios.max(initial=-np.inf))

    @cached_property
    def _tail_log_mass(self) -> Array:
        rows, risk = self._tail_rows, self.reach.risk
        return self.curve.log_mass(self.reach.tail[rows], None if risk is None else risk[rows])

    @cached_property
    def _tail_rate(self) -> Array:
        """The curve's average hazard over the recorded range, carried on beyond it."""
        points = self.reach.tail[self._tail_rows]
        levels = self.curve.edges.searchsorted(points, "right") - 1
        with np.errstate(divide="ignore"):
            return -self._tail_log_mass / (self.curve.values[points] - self.curve.smallest[levels])

    def _add_tail(self, sums: Array, slopes: Array) -> None:
        """Mix in the exponential tail, which stays exponential when tilted."""
        rows, growth = self._tail_rows, self._growth[:, None]
        points = self.reach.tail[rows]
        beyond = np.maximum(self.reach.lower[rows] - self.curve.values[points], 0)
        origin = self.basis[:, points] + growth * beyond
        shortfall = 1 - self._growth @ slopes / self._tail_rate
        shortfall[shortfall <= 0] = np.nan
        scale = 1 / (self._tail_rate * shortfall)
        log_sum = self._tail_log_mass + (slopes * origin).sum(axis=0) - np.log(shortfall)
        mean, deviation = origin + growth * scale, growth * scale
        products = [mean[i] * mean[j] + deviation[i] * deviation[j] for i, j in self.pairs]
        total = np.logaddexp(sums[0, rows], log_sum)
        tail_moments = np.array([*mean, *products]).reshape(-1, len(rows))
        sums[1:, rows] += np.exp(log_sum - total) * (tail_moments - sums[1:, rows])
        sums[0, rows] = total

    def _group(self, rows: Array) -> _Group:
        low, high = self.reach.low[rows], self.reach.high[rows]
        first, last = int(low.min()), int(high.max())
        return _Group(rows, slice(first, last), Ranges(low - first, high - first, last - first))

    def _sums(self, log_weights: LogWeights, features: Array) -> Array:
        """Row 0: the log of each row's total weight. Below it: the mean of each other feature."""
        if len(self._groups) == 1 and len(self._groups[0].rows) == len(self.reach.low):
            return self._group_sums(self._groups[0], log_weights, features)
        result = np.zeros((len(features), len(self.reach.low)))
        result[0] = -np.inf
        for group in self._groups:
            result[:, group.rows] = self._group_sums(group, log_weights, features)
        for part in blocks(len(self._singles), features.shape[1], 200_000):
            rows = self._singles[part]
            low, high = self.reach.low[rows, None], self.reach.high[rows, None]
            points = slice(int(low.min()), int(high.max()))
            index = np.arange(points.start, points.stop)
            weights = np.where((index >= low) & (index < high), log_weights(rows, points), -np.inf)
            peaks = weights.max(axis=1)
            weights -= peaks[:, None]
            sums = features[:, points] @ np.exp(weights, out=weights).T
            result[:, rows] = _normalised(sums, peaks)
        return result

    def _group_sums(self, group: _Group, log_weights: LogWeights, features: Array) -> Array:
        def about_peak(part: _Group) -> tuple[Array, list[Array]]:
            """The sums, and the places on each side of the peak at which they underflowed."""
            weights = log_weights(part.rows[:1], part.points).ravel()
            peak = weights.argmax()
            sums = part.ranges.sum(features[:, part.points] * np.exp(weights - weights[peak]))
            lost, sides = sums[0] < _UNDERFLOW, []
            if np.count_nonzero(lost):
                sums[0, lost] = 1
                sides = [lost & (part.ranges.low > peak), lost & (part.ranges.high <= peak)]
            return _normalised(sums, weights[peak]), [np.flatnonzero(s) for s in sides if s.any()]

        result, pending = about_peak(group)
        while pending:
            places = pending.pop()
            result[:, places], sides = about_peak(self._group(group.rows[places]))
            pending += [places[side] for side in sides]
        return result


def _normalised(sums: Array, shift: Array | float) -> Array:
    sums[1:] /= sums[0]
    sums[0] = np.log(sums[0]) + shift
    return sums
