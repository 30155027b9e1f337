"""Predict a new trial from the random-effects model, averaging over what is not known of D.

With ten trials, REML's D is often singular, and an interval that takes it as true has no width.
So each D is weighed by its restricted likelihood, times a weak prior. The prior is flat in l₂₁,
and 1/√(l² + s²) in l₁₁ and l₂₂, where s is a typical trial's standard error. That is flat near
zero, and gives the ordinary line's exact t interval as the trials' errors vanish.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import optimize, special, stats

from ccox.association.reml import Likelihood
from ccox.core.arrays import Array

#: Points in the passes that find where the weight lies, and in the last, which is kept.
_PASSES = (9, 9, 9, 9, 12)


@cache
def _cube(power: int) -> Array:
    """(3, 2^power) evenly spread points. They are fixed, so that results repeat without a seed."""
    return stats.qmc.Sobol(3, scramble=False).random_base2(power).T + 0.5 ** (power + 1)


def _positive_logistic(shares: Array, centre: Array, width: Array) -> tuple[Array, Array]:
    """Quantiles of logistic distributions cut off at zero, and log densities less a constant."""
    below = special.expit(-centre / width)
    shares = below + (1 - below) * shares
    return centre + width * special.logit(shares), np.log(shares * (1 - shares))


class Predictive:
    """A mixture of normal distributions, one for each of a weighted set of points D."""

    @np.errstate(all="ignore")
    def __init__(self, likelihood: Likelihood) -> None:
        self._centre, self._scale = likelihood.centre, likelihood.scale
        noise, (x, y) = likelihood.noise[:, None], likelihood.values
        # The prior is flat in asinh(l/s). Points are placed there, and l₂₁ about a line in l₁₁.
        line = np.array([0, x @ y / (x @ x)])
        centre = np.arcsinh(np.array([[x.std()], [(y - line[1] * x).std()]]) / noise)
        width, reach = np.full((2, 1), 0.5), 1.0
        for power in _PASSES:
            cube = _cube(power)
            logs, log_density = _positive_logistic(cube[:2], centre, width)
            (l11, l22), unit = noise * np.sinh(logs), noise[1] * np.cosh(logs[1])
            student = (2 * cube[2] - 1) / np.sqrt(2 * cube[2] * (1 - cube[2]))  # t, 2 degrees
            l21 = line[0] + line[1] * l11 + reach * unit * student
            profiled = likelihood.profile(l11, l21, l22)
            log_weights = profiled.loglik - log_density.sum(axis=0)
            log_weights += np.log(unit) + 1.5 * np.log(2 + student**2)
            log_weights[~np.isfinite(log_weights)] = -np.inf
            weights = _tempered(log_weights)
            centre = logs @ weights[:, None]
            width = 0.8 * np.sqrt((logs - centre) ** 2 @ weights[:, None])
            terms, root = np.array([1 / unit, l11 / unit]), np.sqrt(weights)
            line = np.linalg.lstsq((terms * root).T, l21 / unit * root, rcond=None)[0]
            reach = 1.2 * math.sqrt(weights @ (l21 / unit - line @ terms) ** 2)
        kept = log_weights > -np.inf
        self._log_weights, self._mean = log_weights[kept], profiled.mean[:, kept]
        self._cov = (np.array([l11**2, l11 * l21, l21**2 + l22**2]) + profiled.spread)[:, kept]

    def _given(
        self, x: float, x_se: float, y_se: float, correlation: float
    ) -> tuple[Array, Array, Array]:
        """The weights, means and standard deviations of the mixture, once x has been seen."""
        s1, s2 = x_se / self._scale[0], y_se / self._scale[1]
        c11, c12, c22 = self._cov + np.array([[s1 * s1], [correlation * s1 * s2], [s2 * s2]])
        gap, slope = (x - self._centre[0]) / self._scale[0] - self._mean[0], c12 / c11
        return (
            special.softmax(self._log_weights - (np.log(c11) + gap * gap / c11) / 2),
            self._centre[1] + self._scale[1] * (self._mean[1] + slope * gap),
            self._scale[1] * np.sqrt(np.maximum(c22 - slope * c12, 1e-24)),
        )

    def chance_of_benefit(self, x: float) -> float:
        """That the true effect on the outcome is below zero, for a true effect x."""
        weights, means, sds = self._given(x, 0, 0, 0)
        return float(weights @ special.ndtr(-means / sds))

    def quantiles(
        self,
        shares: Sequence[float],
        x: float,
        x_se: float,
        y_se: float = 0,
        correlation: float = 0,
    ) -> list[float]:
        """Of the true effect on the outcome or, with `y_se`, of the trial's estimate of it."""
        weights, means, sds = self._given(x, x_se, y_se, correlation)
        middle = weights @ means
        spread = math.sqrt(weights @ ((means - middle) ** 2 + sds**2))

        def surplus(y: float, share: float) -> float:
            return weights @ special.ndtr((y - means) / sds) - share

        # Chebyshev's inequality brackets each quantile.
        reaches = [1.01 * spread / math.sqrt(min(share, 1 - share)) for share in shares]
        return [
            optimize.brentq(surplus, middle - reach, middle + reach, (share,), xtol=1e-8)
            for share, reach in zip(shares, reaches, strict=True)
        ]


def _tempered(log_weights: Array) -> Array:
    """Weights, flattened until enough points count to place the next pass."""
    for power in (1, 0.5, 0.2, 0.05, 0.01):
        weights = special.softmax(power * log_weights)
        if weights @ weights < 1 / 20:
            break
    return weights
