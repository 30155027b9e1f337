"""From coefficients to each row's log relative risk and its derivatives."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ccox.core.arrays import Array, take_columns
from ccox.core.design import Columns, Predictors
from ccox.covariate.expectation import Tilted
from ccox.likelihood.partial import Moments

#: Averages the basis functions for given slopes (b, c).
Tilt = Callable[[Array], Tilted]


class RelativeRisk:
    """A centred design in which some rows have a distribution of the covariate, not a value.

    Such a row's log risk is its design row at a reference value of the basis, plus the log
    of an expectation over the basis's departures from that reference.

    Parameters
    ----------
    rows : (n,) which of `predictors` to use, and in what order
    values : the covariate's held value for each of `predictors`; NaN in `averaged` rows
    averaged : (c,) those of `rows` that have a distribution
    reference : (b,) a typical value of each basis function
    like : another instance whose centring to share; new rows must use the fit's

    Attributes
    ----------
    averaged : (c,) places within `rows`
    loadings : (q, c) what multiplies the basis in each of the q `varying` columns
    """

    def __init__(
        self,
        columns: Columns,
        predictors: Predictors,
        rows: Array,
        values: Array | None = None,
        averaged: Array | None = None,
        reference: Array | None = None,
        like: "RelativeRisk | None" = None,
    ) -> None:
        self.varying = (columns.source >= 0).nonzero()[0]
        self.source = columns.source[self.varying]
        averaged = rows[:0] if averaged is None else averaged
        place = np.empty(len(predictors), dtype=np.intp)
        if len(averaged):
            place[rows] = np.arange(len(rows))
        self.averaged = place[averaged]

        self._gradient = take_columns(predictors.matrix, rows)
        self._varying_cells = (self.varying[:, None] * len(rows) + self.averaged).ravel()
        self.loadings = self._varying_part()
        if len(self.varying):
            assert values is not None and predictors.bounds is not None
            basis = _basis_at(columns, predictors.bounds.sign * values.take(rows), reference)
            for k, b in zip(self.varying, self.source, strict=True):
                self._gradient[k] *= basis[b]
        functions = self.source.max(initial=-1) + 1 if reference is None else len(reference)
        self._uses = np.arange(functions)[:, None] == self.source
        self._offset = None if predictors.offset is None else predictors.offset[rows]
        self.centre: Array = _typical(self._gradient) if like is None else like.centre
        self.mean_offset: float = 0.0
        self._gradient -= self.centre[:, None]
        if self._offset is not None:
            self.mean_offset = float(_typical(self._offset)) if like is None else like.mean_offset
            self._offset -= self.mean_offset
        self._base = self._varying_part()

    def _varying_part(self) -> Array:
        cells = self._gradient.take(self._varying_cells)
        return cells.reshape(len(self.varying), len(self.averaged))

    def level(self, params: Array) -> float:
        """What centring takes off every log risk."""
        return float(params @ self.centre + self.mean_offset)

    def slopes(self, params: Array) -> Array:
        """(b, c) each averaged row's coefficient on each basis function."""
        return (self._uses * params.take(self.varying)).dot(self.loadings)

    def design(self, mean: Array | None = None) -> Array:
        """(p, n) the centred design, with the basis at `mean` (b, c) above its reference.

        To spare a copy in each iteration, the array is overwritten by the next call.
        """
        part = (
            self._base if mean is None else self._base + self.loadings * mean.take(self.source, 0)
        )
        self._gradient.ravel()[self._varying_cells] = part.ravel()
        return self._gradient

    def linear(self, params: Array, design: Array) -> Array:
        result = params.dot(design)
        if self._offset is not None:
            result += self._offset
        return result

    def moments(self, params: Array, tilt: Tilt | None) -> Moments:
        """The rows' moments, valid until the next call."""
        if tilt is None or not len(self.averaged) or not len(self.varying):
            return Moments(self.linear(params, self._gradient), self._gradient)
        slopes = self.slopes(params)
        tilted = tilt(slopes)
        gradient = self.design(tilted.mean)
        log_risk = self.linear(params, gradient)
        excess = tilted.log_mean + log_risk.take(self.averaged)
        for slope, mean in zip(slopes, tilted.mean, strict=True):
            excess -= slope * mean
        log_risk[self.averaged] = excess
        return Moments(log_risk, gradient, lambda weights: self._curvature(tilted, weights))

    def _curvature(self, tilted: Tilted, weights: Array) -> Array:
        """Σ_i weights_i Cov_i(x), which is zero outside the varying columns."""
        result = np.zeros((len(self.centre), len(self.centre)))
        weights, mean = weights.take(self.averaged), tilted.mean
        for (a, b, left, right, cells, mirror), product in zip(
            self._pairs, tilted.products, strict=True
        ):
            block = (left * (weights * (product - mean[a] * mean[b]))).dot(right.T)
            result.put(mirror, block)
            result.put(cells, block)
        return result

    @cached_property
    def _pairs(self) -> list[tuple[int, int, Array, Array, Array, Array]]:
        """For each pair of basis functions: their columns' loadings, and cells in the curvature."""
        p, pairs = len(self.centre), []
        parts = [(self.varying[uses], self.loadings[uses]) for uses in self._uses]
        for (a, (rows, left)), (b, (columns, right)) in combinations_with_replacement(
            enumerate(parts), 2
        ):
            rows = rows[:, None]
            pairs.append((a, b, left, right, rows * p + columns, columns * p + rows))
        return pairs


def _typical(values: Array) -> Array:
    """The median of a few columns. A mean would follow a wild value, and cost the rest digits."""
    few = np.sort(values[..., :: 1 + values.shape[-1] // 32])
    return few[..., few.shape[-1] // 2]


def _basis_at(columns: Columns, values: Array, reference: Array | None) -> Array:
    """The basis at `values`, and `reference` where they are NaN."""
    known = ~np.isnan(values)
    if reference is None:
        return columns.basis(values)
    if not known.any():
        return np.repeat(reference[:, None], len(values), axis=1)
    basis = columns.basis(np.where(known, values, values[known.argmax()]))
    return np.where(known, basis, reference[:, None])
