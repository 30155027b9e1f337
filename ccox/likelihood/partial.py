"""The one partial likelihood.

A row enters through its log relative risk and that quantity's first two derivatives, so
nothing here knows whether a covariate was censored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array, gram
from ccox.likelihood.risksets import RiskSets
from ccox.likelihood.wild import GAP, Tiers

_TINY = np.exp(-1.5 * GAP)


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
    Risks too far apart for that are brought together in `tiers`.

    Efron's method splits a tie of d events into d terms, the l-th with a share f = l/d of
    the tied rows removed from the total S. With ρ the ratio of S to what is left, each sum
    needs only Σ f^a ρ^b within a slot: `_tie_sum(a, b)`. Breslow's method has f = 0.
    """

    def __init__(self, sets: RiskSets, log_risk: Array) -> None:
        self.sets, self.tiers = sets, None
        self.shift = float(log_risk.max())
        self._weigh(log_risk - self.shift)
        if self._total.min() < _TINY and (tiers := Tiers.find(log_risk)):
            self.tiers, self.shift = tiers, float(tiers.drop[tiers.main])
            self._weigh(log_risk - tiers.drop[tiers.of_row])
            self.loglik += float(self.across_tiers(tiers.drop))
        self.loglik -= float(sets.deaths.dot(np.log(self._total)))
        if sets.efron:
            share, weight = sets.efron_terms
            dying = sets.sum_events(self.weighted[sets.events]) / self._total
            self._ratio = 1 / (1 - share * dying[sets.event_slot])
            self.loglik += float(weight @ np.log(self._ratio))
        self._increments = self._tie_sum(0, 1) / self._total
        #: (k,) each risk set's total, and the jump of the cumulative hazard there.
        self.total, self.increments = self._total, self._increments
        if self.tiers:
            with np.errstate(over="ignore"):
                lost = self.tiers.drop[self.tiers.of_total(self._total)] - self.shift
                self.total = self._total * np.exp(lost)
                self.increments = self._increments * np.exp(-lost)

    def _weigh(self, log_risk: Array) -> None:
        """Take up log risks that are safe to exponentiate, overwriting them."""
        sets = self.sets
        self.loglik = float(sets.event_weights.dot(log_risk))
        self.risk = np.exp(log_risk, out=log_risk)
        self.weighted = self.risk if sets.weights is None else self.risk * sets.weights
        self._total = sets.sum_at_risk(self.weighted)

    def across_tiers(self, values: Array, multiplier: Array | None = None) -> Array:
        """Sum over events: `values` (..., t) at its own tier, less that at its risk set's."""
        sets, tiers = self.sets, self.tiers
        assert tiers is not None
        own, top = tiers.of_row[sets.events], tiers.of_total(self._total)[sets.event_slot]
        weights = sets.event_weights[sets.events]
        if multiplier is not None:
            weights = weights * multiplier[sets.event_slot]
        return (values[..., own] - values[..., top]) @ weights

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
        result = sets.sum_follow_up(_times(self._increments, multiplier))
        if sets.efron:
            relief = _times(self._tie_sum(1, 1) / self._total, multiplier)
            result[sets.events] -= relief[sets.event_slot]
        result *= self.risk
        return result

    def means(self, gradient: Array) -> Array:
        """(p, k) the risk-weighted mean of `gradient` in each risk set."""
        parts = self.sets.sum_at_risk_in_blocks(gradient, self.weighted)
        return np.concatenate([sums for _, sums in parts], axis=1) / self._total

    def _dying(self, gradient: Array) -> Array:
        """(p, k) the part of `means` that comes from the slot's own events."""
        events = self.sets.events
        return self.sets.sum_events(gradient[:, events] * self.weighted[events]) / self._total

    def tie_means(self, gradient: Array, share_power: int, ratio_power: int) -> Array:
        """(p, k) Σ f^a ρ^(b−1) times the mean of `gradient` over the terms of each tie."""
        result = self._tie_sum(share_power, ratio_power) * self.means(gradient)
        if self.sets.efron:
            result -= self._tie_sum(share_power + 1, ratio_power) * self._dying(gradient)
        return result

    def squared_means(self, gradient: Array, multiplier: Array | None = None) -> Array:
        """(p, p) the sum over events of the outer product of the risk-set mean."""
        scale = np.sqrt(self._tie_sum(0, 2))
        result = np.zeros((len(gradient), len(gradient)))
        if self.sets.efron:
            dying = self._dying(gradient)
            cross = dying * _times(self._tie_sum(1, 2) / scale, multiplier)
            result += gram(dying, _times(self._tie_sum(2, 2), multiplier))
        scale /= self._total
        for slots, sums in self.sets.sum_at_risk_in_blocks(gradient, self.weighted):
            means = sums * scale[slots]
            result += (means if multiplier is None else means * multiplier[slots]).dot(means.T)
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
    if tiers := hazard.tiers:
        # The information is a variance within tiers, and a remote tier's squares would swamp it.
        centres = gradient[:, tiers.member]
        centres[:, tiers.main] = 0
        gradient = gradient - centres[:, tiers.of_row]
        score = gradient.dot(residual) + hazard.across_tiers(centres, multiplier)
    else:
        score = gradient.dot(residual)
    gross = gram(gradient, expected)
    fisher = gross - hazard.squared_means(gradient, multiplier)
    information = fisher if moments.curvature is None else fisher - moments.curvature(residual)
    return Evaluation(params, hazard.loglik, score, information, fisher, gross.diagonal())


def schoenfeld_residuals(hazard: Hazard, gradient: Array) -> Array:
    """(p, e) each event's gradient less the mean of its risk set."""
    sets = hazard.sets
    means = hazard.tie_means(gradient, 0, 1) / sets.deaths
    return gradient[:, sets.events] - means[:, sets.event_slot]


def score_residuals(hazard: Hazard, gradient: Array) -> Array:
    """(p, n) each row's share of the score, before its case weight."""
    sets = hazard.sets
    drift = hazard.tie_means(gradient, 0, 2) / hazard._total
    result = np.array([sets.sum_follow_up(row) for row in drift]).reshape(gradient.shape)
    if sets.efron:
        relief = hazard.tie_means(gradient, 1, 2) / hazard._total
        result[:, sets.events] -= relief[:, sets.event_slot]
    result *= hazard.risk
    result -= gradient * hazard.expected()
    result[:, sets.events] += schoenfeld_residuals(hazard, gradient)
    return result


def _times(values: Array, multiplier: Array | None) -> Array:
    return values if multiplier is None else values * multiplier
