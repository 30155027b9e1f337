"""The joint likelihood, and one step of EM on it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ccox.core.arrays import Array
from ccox.estimators.joint.masses import Masses, Placements
from ccox.estimators.joint.support import Entries
from ccox.estimators.risk import RelativeRisk
from ccox.likelihood.newton import solve_positive
from ccox.likelihood.partial import Evaluation, Hazard, Moments, evaluate
from ccox.likelihood.risksets import RiskSets


@dataclass(frozen=True)
class Point:
    """A value of every parameter. `increments` are the baseline's jumps for the centred design."""

    params: Array
    increments: Array
    masses: Masses


@dataclass(frozen=True)
class Posterior:
    """The E-step at `point`: each entry's weight and relative risk, and each row's baseline."""

    point: Point
    loglik: float
    weights: Array
    risk: Array
    baseline: Array


@dataclass(frozen=True)
class JointLikelihood:
    """L_i = Σ_j p_j(x_i) [dΛ(y_i) exp(η_ij)]^δ_i exp(−Λ(y_i) exp(η_ij)), over possible j.

    Attributes
    ----------
    placements : the `entries` of the censored rows, then one for each observed row
    observed_share : the observed rows' total log share of their cells, a constant
    """

    sets: RiskSets
    risk: RelativeRisk
    entries: Entries
    placements: Placements
    observed_share: float

    @property
    def case_weights(self) -> Array:
        return np.ones(len(self.sets)) if self.sets.weights is None else self.sets.weights

    def posterior(self, point: Point) -> Posterior:
        sets, entries, censored = self.sets, self.entries, self.risk.averaged
        linear = self.risk.linear(point.params, self.risk.design())
        baseline = sets.sum_follow_up(point.increments)
        log_mass, split = point.masses.log_mass(self.placements), len(entries.cell)
        by_row = sets.event * linear - baseline * np.exp(linear)
        by_row[self.placements.row[split:]] += log_mass[split:]

        log_risk = entries.effect(self.risk.slopes(point.params))
        log_risk += entries.repeat(linear[censored])
        risk = np.exp(log_risk)
        log_risk *= entries.repeat(sets.event[censored])
        log_joint = log_mass[:split] + entries.log_share + log_risk
        log_joint -= entries.repeat(baseline[censored]) * risk
        weights, by_row[censored] = entries.normalise(log_joint)
        loglik = self.case_weights @ by_row + sets.deaths @ np.log(point.increments)
        return Posterior(point, float(loglik + self.observed_share), weights, risk, baseline)

    def placement_weights(self, weights: Array) -> Array:
        """The posterior `weights`, ones for the observed rows, and all times the case weight."""
        result = np.ones(len(self.placements.row))
        result[: len(weights)] = weights
        return (
            result if self.sets.weights is None else result * self.sets.weights[self.placements.row]
        )

    def mean_design(self, weights: Array) -> Array:
        """(p, n) the posterior mean of the design, valid until the next use of `risk`."""
        return self.risk.design(self.entries.sum(weights * self.entries.basis))

    def state(self, params: Array, weights: Array) -> tuple[Hazard, Moments]:
        """The partial likelihood's view of rows whose covariate is distributed as `weights`."""
        moments = self.risk.moments(params, partial(self.entries.tilt, weights))
        return Hazard(self.sets, moments.log_risk), moments

    def m_step(
        self, params: Array, weights: Array, *, hold: bool
    ) -> tuple[Array, Array, Evaluation | None]:
        """Improve the coefficients (unless `hold`), and give Breslow's jumps to go with them.

        The expected Cox likelihood is the partial likelihood of the expected risks, except
        that an event contributes its expected log risk, not the log of its expected risk.
        """
        events = self.sets.event_weights
        event_total = self.mean_design(weights) @ events

        def objective(trial: Array) -> tuple[float, Hazard, Moments]:
            hazard, moments = self.state(trial, weights)
            return hazard.loglik + trial @ event_total - events @ moments.log_risk, hazard, moments

        value, hazard, moments = objective(params)
        at = None
        if not hold:
            at = evaluate(hazard, moments, params)
            curvature = 0 if moments.curvature is None else moments.curvature(events)
            score = at.score + event_total - moments.gradient @ events
            at = at._replace(score=score, information=at.information + curvature)
            step = solve_positive(at.information, score)
            for size in 0.5 ** np.arange(0 if step is None else 30):
                trial_value, trial_hazard, _ = objective(params + size * step)
                if value - 1e-13 * abs(value) <= trial_value < np.inf:
                    params, hazard = params + size * step, trial_hazard
                    break
        return params, hazard.increments * np.exp(-hazard.shift), at

    def em_step(self, posterior: Posterior, *, hold: bool) -> tuple[Point, Evaluation | None]:
        params, increments, at = self.m_step(posterior.point.params, posterior.weights, hold=hold)
        weights = self.placement_weights(posterior.weights)
        return Point(
            params, increments, posterior.point.masses.improved(self.placements, weights)
        ), at
