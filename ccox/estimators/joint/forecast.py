"""Prediction under the joint model: survival is a mixture over the covariate's values."""

from dataclasses import dataclass

import numpy as np

from ccox.core.arrays import Array
from ccox.estimators.joint.information import Information
from ccox.estimators.joint.masses import Placements
from ccox.estimators.joint.support import Entries
from ccox.estimators.risk import RelativeRisk
from ccox.likelihood.newton import invert


@dataclass(frozen=True)
class NewRows:
    """New patients, with the fitted chance `weights` of each entry of the censored ones."""

    rows: Array
    risk: RelativeRisk
    entries: Entries
    placements: Placements
    weights: Array


class MixtureForecast:
    """−log of the mixture's survival, with a delta-method variance over every parameter."""

    def __init__(self, information: Information, cov: Array, new: NewRows) -> None:
        self.information, self.new = information, new
        self.point = point = information.posterior.point
        self.baseline = information.likelihood.sets.accumulate(point.increments)
        self.baseline_variance = np.append(information.baseline_variance, 0)
        # The nuisance parameters vary about their profile; `cov`, perhaps robust, moves along it.
        p, contrast = len(point.params), information.contrast
        full = contrast @ cov @ contrast.T
        full[p:, p:] += invert(information.reduced[p:, p:])
        scale = np.sqrt(full.diagonal())
        values, vectors = np.linalg.eigh(full / scale / scale[:, None])
        self.root = scale[:, None] * vectors * np.sqrt(values.clip(0))
        self.shift = np.vstack([information.baseline_shift @ self.root, np.zeros(len(full))])
        self.design = new.risk.design().copy()
        self.linear = new.risk.linear(point.params, self.design)
        self.censored = dict(zip(new.risk.averaged.tolist(), range(len(new.rows)), strict=False))
        self.slopes = point.masses.slopes(new.placements)

    def __call__(self, rows: Array, slots: Array, since: Array) -> tuple[Array, Array]:
        hazard, variance = np.empty(slots.shape), np.empty(slots.shape)
        for i, row in enumerate(rows):
            hazard[i], variance[i] = self._one_row(row, slots[i], int(since[i, 0]))
        return hazard, variance

    def _mixture(self, row: int) -> tuple[Array, Array, Array, Array]:
        """A row's weights and log risks, and the whitened gradients of those two logs."""
        new, params = self.new, self.point.params
        design, p = self.design[:, row, None], len(params)
        if row not in self.censored:
            return (
                np.ones(1),
                self.linear[[row]],
                np.zeros((1, len(self.root))),
                design.T @ self.root[:p],
            )
        c = self.censored[row]
        own = slice(new.entries.starts[c], new.entries.starts[c] + new.entries.counts[c])
        departure = np.zeros((p, new.entries.counts[c]))
        departure[new.risk.varying] = (
            new.risk.loadings[:, c, None] * new.entries.basis[new.risk.source, own]
        )
        risk, here, common = (x[own, None] for x in self.slopes)
        cells, active = new.entries.cell[own, None], np.flatnonzero(self.information.active)
        # Cells before the row's first are passed by all its entries alike, and cancel.
        passed = (active >= cells[0]) & (active < cells)
        by_jump = here * (active == cells) - risk * self.point.masses.finite_jump[active] * passed
        by_coef = common * new.placements.regressors[:, row]
        return (
            new.weights[own],
            self.linear[row] + params @ departure,
            np.hstack([by_jump, by_coef]) @ self.root[p:],
            (design + departure).T @ self.root[:p],
        )

    def _one_row(self, row: int, slots: Array, since: int) -> tuple[Array, Array]:
        weights, log_risk, weight_gradient, risk_gradient = self._mixture(row)
        slots = np.append(slots, since)
        risk, baseline = np.exp(log_risk), self.baseline[slots, None]
        alive = weights * np.exp(-baseline * (risk - risk.min()))
        total = alive.sum(axis=1)
        alive /= total[:, None]
        hazard, mean_risk = baseline[:, 0] * risk.min() - np.log(total), alive @ risk
        gradient = (alive * risk * baseline) @ risk_gradient - alive @ weight_gradient
        gradient -= mean_risk[:, None] * self.shift[slots]
        own = mean_risk**2 * self.baseline_variance[slots]
        variance = ((gradient - gradient[-1]) ** 2).sum(axis=1) + own + own[-1]
        if since >= 0:
            unit = np.zeros(len(self.point.increments))
            unit[since] = 1
            covariance = self.information.solve_baseline(unit)[slots]
            variance -= 2 * mean_risk * mean_risk[-1] * covariance
        return (hazard - hazard[-1])[:-1], variance[:-1].clip(0)
