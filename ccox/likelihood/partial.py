"""The one partial likelihood.

A row enters through its log relative risk and that quantity's first two derivatives, so
nothing here knows whether a covariate was censored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array, gram
from ccox.likelihood.risksets import RiskSets


class Moments(NamedTuple):
    """The rows' log relative risks at one value of the coefficients, with derivatives.

    Attributes
    ----------
    log_risk : (n,)
    gradient : (p, n); the design matrix, in an ordinary Cox model
    curvature : maps weights c (n,) to Σ c_i ∇² log r_i (p, p); None where that is zero
    """

    log_risk: Array
    gradient: Array
    curvature: Callable[[Array], Array] | None = None


class Evaluation(NamedTuple):
    """A log-likelihood and its derivatives at `params`.

    `information` is minus the Hessian, and may be indefinite. `fisher` leaves out the rows'
    curvature and never is. `gross` is the diagonal of `fisher` before the risk-set means are
    taken off, against which a column's variation is judged.
    """

    params: Array
    loglik: float
    score: Array
    information: Array
    fisher: Array
    gross: Array


class Hazard:
    """The baseline hazard that goes with given relative risks, and sums that depend on it.

    Risks are held as exp(log_risk − shift), so `increments` is exp(shift) times the hazard.

    Efron's method splits a tie of d events into d terms, the l-th with a share f = l/d of
    the tied rows removed from the total S. With ρ the ratio of S to what is left, each sum
    needs only Σ f^a ρ^b within a slot: `_tie_sum(a, b)`. Breslow's method has f = 0.
    """

    def __init__(self, sets: RiskSets, log_risk: Array) -> None:
        self.sets = sets
        self.shift = float(log_risk.max())
        self.risk = log_risk - self.shift
        self.loglik = float(sets.event_weights @ self.risk)
        np.exp(self.risk, out=self.risk)
        self.weighted = self.risk if sets.weights is None else self.risk * sets.weights
        self.total = sets.sum_at_risk(self.weighted)
        self.loglik -= float(sets.deaths @ np.log(self.total))
        if sets.efron:
            share, weight = sets.efron_terms
            dying = sets.sum_events(self.weighted[sets.events]) / self.total
            self._ratio = 1 / (1 - share * dying[sets.event_slot])
            self.loglik += float(weight @ np.log(self._ratio))
        #: (k,) the jump of the cumulative hazard at each slot.
        self.increments = self._tie_sum(0, 1) / self.total

    def _tie_sum(self, share_power: int, ratio_power: int) -> Array:
        if not self.sets.efron:
            return self.sets.deaths
        share, weight = self.sets.efron_terms
        return self.sets.sum_events(weight * share**share_power * self._ratio**ratio_power)

    def relative_variance(self) -> Array:
        """(k,) the variance of each jump for known coefficients, over the jump squared."""
        return self._tie_sum(0, 2) / self._tie_sum(0, 1) ** 2

    def expected(self, multiplier: Array | None = None) -> Array:
        """(n,) each row's expected number of events, with slot k counted `multiplier[k]` times."""
        sets = self.sets
        result = sets.sum_follow_up(_times(self.increments, multiplier))
        if sets.efron:
            relief = _times(self._tie_sum(1, 1) / self.total, multiplier)
            result[sets.events] -= relief[sets.event_slot]
        return result * self.risk

    def means(self, gradient: Array) -> Array:
        """(p, k) the risk-weighted mean of `gradient` in each risk set."""
        parts = self.sets.sum_at_risk_in_blocks(gradient, self.weighted)
        return np.concatenate([sums for _, sums in parts], axis=1) / self.total

    def _dying(self, gradient: Array) -> Array:
        """(p, k) the part of `means` that comes from the slot's own events."""
        events = self.sets.events
        return self.sets.sum_events(gradient[:, events] * self.weighted[events]) / self.total

    def tie_means(self, gradient: Array, share_power: int, ratio_power: int) -> Array:
        """(p, k) Σ f^a ρ^(b−1) times the mean of `gradient` over the terms of each tie."""
        result = self._tie_sum(share_power, ratio_power) * self.means(gradient)
        if self.sets.efron:
            result -= self._tie_sum(share_power + 1, ratio_power) * self._dying(gradient)
        return result

    def squared_means(self, gradient: Array, multiplier: Array | None = None) -> Array:
        """(p, p) the sum over events of the outer product of the risk-set mean."""
        weights = _times(self._tie_sum(0, 2), multiplier)
        result = np.zeros((len(gradient), len(gradient)))
        if self.sets.efron:
            dying = self._dying(gradient)
            cross = dying * _times(self._tie_sum(1, 2), multiplier)
            result += gram(dying, _times(self._tie_sum(2, 2), multiplier))
        for slots, means in self.sets.sum_at_risk_in_blocks(gradient, self.weighted):
            means /= self.total[slots]
            result += np.dot(means * weights[slots], means.T)
            if self.sets.efron:
                mixed = cross[:, slots] @ means.T
                result -= mixed + mixed.T
        return result


def evaluate(
    hazard: Hazard, moments: Moments, params: Array, multiplier: Array | None = None
) -> Evaluation:
    """The log partial likelihood, score and information.

    With `multiplier`, slot k's share of the derivatives is scaled by `multiplier[k]`, which
    gives the derivatives for coefficients that change with time.
    """
    sets, gradient = hazard.sets, moments.gradient
    expected = _times(hazard.expected(multiplier), sets.weights)
    residual = sets.event_weights
    if multiplier is not None:
        residual = residual.copy()
        residual[sets.events] *= multiplier[sets.event_slot]
    residual = residual - expected
    gross = gram(gradient, expected)
    fisher = gross - hazard.squared_means(gradient, multiplier)
    information = fisher if moments.curvature is None else fisher - moments.curvature(residual)
    return Evaluation(
        params, hazard.loglik, gradient @ residual, information, fisher, gross.diagonal()
    )


def schoenfeld_residuals(hazard: Hazard, gradient: Array) -> Array:
    """(p, e) each event's gradient less the mean of its risk set."""
    sets = hazard.sets
    means = hazard.tie_means(gradient, 0, 1) / sets.deaths
    return gradient[:, sets.events] - means[:, sets.event_slot]


def score_residuals(hazard: Hazard, gradient: Array) -> Array:
    """(p, n) each row's share of the score, before its case weight."""
    sets = hazard.sets
    drift = hazard.tie_means(gradient, 0, 2) / hazard.total
    result = np.array([sets.sum_follow_up(row) for row in drift]).reshape(gradient.shape)
    if sets.efron:
        relief = hazard.tie_means(gradient, 1, 2) / hazard.total
        result[:, sets.events] -= relief[:, sets.event_slot]
    result *= hazard.risk
    result -= gradient * hazard.expected()
    result[:, sets.events] += schoenfeld_residuals(hazard, gradient)
    return result


def _times(values: Array, multiplier: Array | None) -> Array:
    return values if multiplier is None else values * multiplier
