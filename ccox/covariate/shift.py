"""A free tail: a log relative risk α + α′z for each unseen end of the range."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array, gram
from ccox.core.design import Predictors
from ccox.covariate.distribution import End
from ccox.likelihood.newton import invert


class Whitening(NamedTuple):
    """Turns columns into as many uncorrelated ones of unit variance as they have dimensions."""

    centre: Array
    matrix: Array

    @classmethod
    def learn(cls, columns: Array, weights: Array) -> "Whitening":
        shares = weights / weights.sum()
        centre = columns @ shares
        covariance = gram(columns - centre[:, None], shares)
        spread = np.sqrt(covariance.diagonal())
        scale = np.divide(1, spread, np.zeros(len(spread)), where=spread > 1e-11 * np.abs(centre))
        values, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
        kept = values > 1e-10
        return cls(centre, (vectors[:, kept] / np.sqrt(values[kept])).T * scale)

    def __call__(self, columns: Array) -> Array:
        return self.matrix @ (columns - self.centre[:, None])


class EndRisk(NamedTuple):
    """The log relative risk that a free tail gives an unseen end, over all of its patients."""

    end: End
    shift: float
    se: float


class Shift:
    """The extra design columns of a free tail, and the slight penalty that keeps them finite.

    The penalty is that of independent normal priors, which widen with the number N of patients
    expected in the end. α has a standard deviation of N/4, and at least 2. The slopes together
    have N/100 for each standard deviation of z. So a large tail is left to the data, even to
    the point where nobody in it dies, and a handful of rows cannot send the fit astray.

    Parameters
    ----------
    chances : (e, n) each row's chance of lying in each end
    regressors : for each end, z (k, n); None for α alone

    Attributes
    ----------
    ends : those with at least one patient expected
    source : (a,) the end of each column, as a place among all that were offered
    levels : where each end's α is among the columns
    precision : (a,)
    """

    def __init__(
        self,
        ends: Sequence[End] = (),
        chances: Array | None = None,
        regressors: Sequence[Array] | None = None,
        weights: Array | None = None,
    ) -> None:
        self.ends: list[End] = []
        self.levels: list[int] = []
        self._whitenings: dict[int, Whitening | None] = {}
        source, precision = list[int](), list[float]()
        unit = unit_weight(weights)
        for k, chance in enumerate(() if chances is None else chances):
            case = np.ones(len(chance)) if weights is None else weights
            size = float(chance @ case) / unit
            if size < 1 - 1e-9:
                continue
            whitening, slopes = None, 0
            if regressors is not None:
                whitening = Whitening.learn(regressors[k], case * (chance > 0))
                whitening = whitening._replace(centre=regressors[k] @ (chance * case) / size / unit)
                slopes = len(whitening.matrix)
            self.ends.append(ends[k])
            self.levels.append(len(source))
            self._whitenings[k] = whitening
            source += [k] * (1 + slopes)
            own = [max(2, size / 4) ** -2, *[slopes * (size / 100) ** -2] * slopes]
            precision += [unit * max(value, 1e-7 * size) for value in own]
        self.source, self.precision = np.array(source, dtype=np.intp), np.array(precision)

    def __len__(self) -> int:
        return len(self.source)

    @property
    def has_slopes(self) -> bool:
        return len(self.source) > len(self.levels)

    def risks(self, coef: Array, cov: Array) -> list[EndRisk]:
        """Each end's shift at the z where it is best known, which is near that of its events."""
        found = []
        for end, level in zip(self.ends, self.levels, strict=True):
            slopes = np.flatnonzero(self.source == self.source[level])[1:]
            lean = cov[level, slopes] @ invert(cov[np.ix_(slopes, slopes)])
            variance = cov[level, level] - lean @ cov[slopes, level]
            found.append(EndRisk(end, coef[level] - lean @ coef[slopes], np.sqrt(variance)))
        return found

    def loadings(self, regressors: Sequence[Array] | None, rows: int) -> Array:
        """(a, n) what multiplies, in each column, the indicator of its end."""
        parts = [np.empty((0, rows))]
        for k, whitening in self._whitenings.items():
            parts.append(np.ones((1, rows)))
            if whitening is not None and regressors is not None:
                parts.append(whitening(regressors[k]))
        return np.vstack(parts)


def unit_weight(weights: Array | None) -> float:
    """The case weight of one patient. Whole numbers count repeats; others have no scale."""
    return 1.0 if weights is None or not (weights % 1).any() else float(weights.mean())


def other_covariates(rows: Predictors, levels: int) -> Array:
    """(k, n) the formula's ordinary columns and `given`, which has `levels` if it is a grouping."""
    matrix = rows.whole_matrix
    if rows.given is None:
        return matrix
    given = rows.given if rows.given.ndim == 2 else rows.given == np.arange(1, levels)[:, None]
    return np.vstack([matrix, given])
