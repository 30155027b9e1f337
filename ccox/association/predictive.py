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

from ccox.association.reml import Likelihood, Profiled
from ccox.core.arrays import Array

#: Powers of two: the points in each pass that looks for the weight, and in the last, which is kept.
_SCOUTS, _POINTS = 9, 13
_DEGREES = 4


@cache
def _student(power: int) -> tuple[Array, Array]:
    """(3, 2^power) evenly spread points of Student's t, and their log density less a constant.

    They are fixed, so that results repeat without a seed.
    """
    cube = stats.qmc.Sobol(3, scramble=False).random_base2(power).T + 0.5 ** (power + 1)
    points = special.stdtrit(_DEGREES, cube)
    return points, -(_DEGREES + 1) / 2 * np.log(_DEGREES + points**2).sum(axis=0)


@np.errstate(all="ignore")
def _weigh(
    likelihood: Likelihood, centre: Array, cov: Array, power: int
) -> tuple[Array, Array, Array, Profiled]:
    """Points (log σ₁, log σ₂, atanh ρ) about `centre`, their log weights, and D's factors."""
    standard, log_density = _student(power)
    points = centre[:, None] + np.linalg.cholesky(cov) @ standard
    l11, sd = np.exp(points[:2])
    l21, l22 = sd * np.tanh(points[2]), sd / np.cosh(points[2])
    profiled, noise = likelihood.profile(l11, l21, l22), likelihood.noise
    # The prior, with the Jacobian of these coordinates.
    prior = l11 * sd * l22 / np.sqrt((l11**2 + noise[0] ** 2) * (l22**2 + noise[1] ** 2))
    log_weights = profiled.loglik + np.log(prior) - log_density
    # Far out in the tails there is no weight, and the likelihood is lost in rounding.
    log_weights[~np.isfinite(log_weights) | (np.abs(points).max(axis=0) > 12)] = -np.inf
    return points, log_weights, np.array([l11, l21, l22]), profiled


def _locate(likelihood: Likelihood) -> tuple[Array, Array]:
    """Where the weight lies, by matching its moments until enough of the points count."""
    spread = np.cov(likelihood.values) + np.diag(likelihood.noise**2)
    sd = np.sqrt(spread.diagonal())
    centre, cov = np.append(np.log(sd), np.arctanh(spread[0, 1] / sd.prod())), np.eye(3) / 4
    settled = 0
    for _ in range(20):
        points, log_weights, *_ = _weigh(likelihood, centre, cov, _SCOUTS)
        for flattening in 0.4 ** np.arange(12):
            weights = special.softmax(flattening * log_weights)
            if weights @ weights < 1 / 30:
                break
        centre, cov = points @ weights, np.cov(points, aweights=weights)
        settled += flattening == 1
        if settled == 3:
            break
    return centre, cov


class Predictive:
    """A mixture of normal distributions, one for each of a weighted set of points D."""

    @np.errstate(all="ignore")
    def __init__(self, likelihood: Likelihood) -> None:
        self._centre, self._scale = likelihood.centre, likelihood.scale
        _, log_weights, (l11, l21, l22), profiled = _weigh(
            likelihood, *_locate(likelihood), _POINTS
        )
        kept = log_weights > log_weights.max() - 30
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
