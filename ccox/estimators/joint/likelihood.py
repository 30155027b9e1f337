"""The joint likelihood, and each censored row's posterior distribution under it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array
from ccox.covariate.distribution import Distribution, normalise
from ccox.estimators.joint.baseline import Follow
from ccox.estimators.joint.rows import Rows
from ccox.likelihood.risksets import RiskSets


@dataclass(frozen=True)
class Point:
    """A value of every parameter.

    Attributes
    ----------
    coef : the formula's coefficients, and then a free tail's
    increments : the baseline's jumps, for the centred design
    own : the parameters of the covariate's distribution
    """

    coef: Array
    increments: Array
    own: Array

    def pack(self) -> Array:
        return np.concatenate([self.coef, self.increments, self.own])


@dataclass(frozen=True)
class JointLikelihood:
    """L_i = Σ_j p_ij [dΛ(y_i) exp(η_ij)]^δ_i exp(−H_i exp(η_ij)), over the points j open to row i.

    H_i is the baseline's cumulative hazard over the row's follow-up. Rows are in the order of
    `sets`, and `precision` (P,) is the ridge on each coefficient: zero on the formula's. `unit` is
    the case weight of one patient, which scales the nuisance parameters' variances.
    """

    sets: RiskSets
    rows: Rows
    distribution: Distribution
    precision: Array
    unit: float

    @cached_property
    def case(self) -> Array:
        return np.ones(len(self.sets)) if self.sets.weights is None else self.sets.weights

    @cached_property
    def follow(self) -> Follow:
        return Follow(self.sets, [block.nodes.rows for block in self.rows.blocks], self.case)

    def breslow(self, risk: Array) -> Array:
        return self.sets.deaths / self.sets.sum_at_risk(self.case * risk)


class Posterior:
    """The likelihood at one point.

    Attributes
    ----------
    weights, risks : for each block, (K, r) each point's posterior chance and relative risk
    risk : (n,) each row's expected relative risk
    exposure : (n,) H
    """

    def __init__(self, likelihood: JointLikelihood, point: Point) -> None:
        self.likelihood, self.point = likelihood, point
        sets, rows, distribution = likelihood.sets, likelihood.rows, likelihood.distribution
        linear = rows.linear(point.coef)
        self.exposure, self.risk = (
            sets.sum_follow_up(point.increments),
            np.exp(linear.clip(max=200)),
        )
        by_row = sets.event * linear - self.exposure * self.risk
        self.weights: list[Array] = []
        self.risks: list[Array] = []
        for block in rows.blocks:
            own, log_joint = block.nodes.rows, rows.log_risks(point.coef, linear, block)
            risk = np.exp(log_joint)
            log_joint *= sets.event_weights[own] > 0
            log_joint -= self.exposure[own] * risk
            log_joint += distribution.masses(point.own, block.nodes).log_mass()
            weights, by_row[own] = normalise(log_joint)
            self.risk[own] = np.einsum("kr,kr->r", weights, risk)
            self.weights.append(weights)
            self.risks.append(risk)
        self.loglik = float(
            likelihood.case @ by_row
            + sets.deaths @ np.log(point.increments)
            + distribution.known_loglik(point.own)
            - likelihood.precision @ point.coef**2 / 2
        )

    @cached_property
    def tilted(self) -> list[Array]:
        """The `weights` times the relative risks, normalised."""
        parts = zip(self.likelihood.rows.blocks, self.weights, self.risks, strict=True)
        return [weights * risk / self.risk[block.nodes.rows] for block, weights, risk in parts]

    @cached_property
    def mean_design(self) -> Array:
        """(P, n) the design's posterior mean, which is what an event contributes."""
        return self.likelihood.rows.design(self.weights)

    @cached_property
    def gradient(self) -> Array:
        """(P, n) its mean under `tilted`, which is what a row at risk contributes."""
        return self.likelihood.rows.design(self.tilted)

    @cached_property
    def at_risk(self) -> Array:
        """(k,) the total expected risk in each risk set."""
        return self.likelihood.sets.sum_at_risk(self.likelihood.case * self.risk)

    @cached_property
    def design_at_risk(self) -> Array:
        """(P, k) the total of risk times `gradient` in each risk set."""
        weights = self.likelihood.case * self.risk
        parts = self.likelihood.sets.sum_at_risk_in_blocks(self.gradient, weights)
        return np.concatenate([sums for _, sums in parts], axis=1)
