"""Prediction under the joint model: survival is a mixture over the covariate's values."""

import numpy as np

from ccox.core.arrays import Array, blocks, split_by
from ccox.covariate.distribution import normalise
from ccox.estimators.joint.information import Information
from ccox.estimators.joint.rows import Block, Rows


class MixtureForecast:
    """−log of the mixture's survival, with a delta-method variance over every parameter.

    Surviving to the starting time favours a row's low-risk values. After delayed entry the
    covariate's distribution is that of patients as they enter, so the starting time is taken as
    the patient's entry, and favours none.
    """

    def __init__(self, information: Information, cov: Array, new: Rows) -> None:
        self.information, self.new = information, new
        self.likelihood, self.point = information.posterior.likelihood, information.posterior.point
        self.baseline = self.likelihood.sets.accumulate(self.point.increments)
        self.cov = information.covariance(cov)
        self.shift = np.pad(information.baseline_shift, ((0, 1), (0, 0)))
        self.linear = new.linear(self.point.coef)
        self.block_of, self.column_of = np.full((2, len(self.linear)), len(new.blocks))
        for number, block in enumerate(new.blocks):
            self.block_of[block.nodes.rows] = number
            self.column_of[block.nodes.rows] = np.arange(len(block.nodes.rows))

    @np.errstate(all="ignore")
    def __call__(self, rows: Array, slots: Array, since: Array) -> tuple[Array, Array]:
        hazard, variance = np.empty((2, slots.size))
        row_of, now = rows.repeat(slots.shape[1]), slots.ravel()
        start = np.broadcast_to(since, slots.shape).ravel()
        for group in split_by(self.block_of[row_of]):
            for part in blocks(len(group), len(self.cov), 60_000):
                own = group[part]
                hazard[own], variance[own] = self._pairs(row_of[own], now[own], start[own])
        return hazard.reshape(slots.shape), variance.reshape(slots.shape)

    def _pairs(self, rows: Array, now: Array, start: Array) -> tuple[Array, Array]:
        """For rows of one block, each with one time."""
        number, entered = self.block_of[rows[0]], self.likelihood.sets.start is not None
        block = None
        if number < len(self.new.blocks):
            block = self.new.blocks[number].take(self.column_of[rows])
        if block is None or entered or (start < 0).all():
            between = self.baseline[now] - self.baseline[start]
            hazard, risk, gradient = self._mixture(rows, block, between)
            earlier = risk
        else:
            hazard, risk, gradient = self._mixture(rows, block, self.baseline[now])
            before, earlier, slope = self._mixture(rows, block, self.baseline[start])
            hazard, gradient = hazard - before, gradient - slope
        covariance = self.information.baseline.covariance
        variance = risk**2 * covariance(now, now)
        gradient -= risk * self.shift[now].T
        if (start >= 0).any():
            variance += earlier * (
                earlier * covariance(start, start) - 2 * risk * covariance(now, start)
            )
            gradient += earlier * self.shift[start].T
        variance *= self.likelihood.unit
        variance += np.einsum("dr,dr->r", self.cov @ gradient, gradient)
        return hazard, variance.clip(0)

    def _mixture(
        self, rows: Array, block: Block | None, exposure: Array
    ) -> tuple[Array, Array, Array]:
        """The cumulative hazard, its slope in Λ, and its gradient (D, r) in the rest."""
        new, point = self.new, self.point
        gradient = np.zeros((len(self.cov), len(rows)))
        if block is None:
            risk = np.exp(self.linear[rows].clip(max=200))
            hazard = exposure * risk
        else:
            masses = self.likelihood.distribution.masses(point.own, block.nodes)
            log_mass, risks = (
                masses.log_mass(),
                np.exp(new.log_risks(point.coef, self.linear, block)),
            )
            (prior, total), (alive, left) = (
                normalise(log_mass),
                normalise(log_mass - exposure * risks),
            )
            hazard, tilted = total - left, alive * risks
            risk = tilted.sum(axis=0)
            gradient[new.varying] = exposure * new.departure(block, tilted)
            gradient[len(point.coef) + masses.places] = masses.scores((prior - alive)[None])[0]
        gradient[: len(point.coef)] += exposure * risk * new.base[:, rows]
        return hazard, risk, gradient
