"""The model for the covariate's own distribution, inside the joint likelihood."""

from dataclasses import dataclass

import numpy as np

from ccox.core.arrays import Array, gram, suffix_sums, sum_by
from ccox.covariate.curve import log_mass
from ccox.likelihood.newton import solve_positive


@dataclass(frozen=True)
class Placements:
    """Pairs of a row and a cell that it may be in. `regressors` is (k, rows), k perhaps 0."""

    row: Array
    cell: Array
    regressors: Array


class Masses:
    """Discrete proportional hazards on the cells, at one value of the parameters.

    A row of relative hazard ρ = exp(coef · regressors) passes cell g with chance
    exp(−ρ jump_g), and a level's last cell takes whoever is left. Without regressors the
    masses are free. Derivatives are with respect to log jump and coef.
    """

    def __init__(self, levels: list[slice], jump: Array, coef: Array) -> None:
        self.levels, self.jump, self.coef = levels, jump, coef
        self.free = np.isfinite(jump)
        self.finite_jump = np.where(self.free, jump, 0)
        self.before = self._sum_before(self.finite_jump)

    def _sum_before(self, values: Array) -> Array:
        result = np.zeros(len(values))
        for level in self.levels:
            result[level][1:] = values[level][:-1].cumsum()
        return result

    def _sum_after(self, values: Array) -> Array:
        result = np.zeros(values.shape)
        for level in self.levels:
            result[..., level][..., :-1] = suffix_sums(values[..., level][..., 1:])
        return result

    def risk(self, at: Placements) -> Array:
        return np.exp(self.coef @ at.regressors)[at.row]

    def log_mass(self, at: Placements) -> Array:
        if not len(self.coef):
            return log_mass(self.before, self.jump)[at.cell]
        risk = self.risk(at)
        return log_mass(risk * self.before[at.cell], risk * self.jump[at.cell])

    def slopes(self, at: Placements) -> tuple[Array, Array, Array]:
        """The parts of a log mass's derivatives: ρ; its own cell's term; and that of coef."""
        risk = self.risk(at)
        load = risk * self.finite_jump[at.cell]
        with np.errstate(over="ignore"):
            own = np.divide(load, np.expm1(load), out=np.zeros(len(load)), where=load > 0)
        return risk, own, own - risk * self.before[at.cell]

    def directional(self, at: Placements, log_jump: Array, coef: Array) -> Array:
        """The change in each log mass along one direction of the parameters."""
        risk, own, common = self.slopes(at)
        passed = self._sum_before(self.finite_jump * log_jump)
        return (
            own * log_jump[at.cell]
            - risk * passed[at.cell]
            + common * (coef @ at.regressors)[at.row]
        )

    def derivatives(
        self, at: Placements, weights: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Of Σ weights · log mass: the scores for log jump and coef, then the information.

        The information comes as its diagonal for log jump, the cross block (k, cells), and
        the block for coef.
        """
        cells, rows = len(self.jump), at.regressors.shape[1]
        risk, own, common = self.slopes(at)
        bend = weights * own * (own + risk * self.finite_jump[at.cell] - 1)
        passing = weights * risk

        def by_cell(factor: Array | float) -> tuple[Array, Array]:
            later = self._sum_after(sum_by(at.cell, passing * factor, cells))
            return sum_by(at.cell, bend * factor, cells), self.finite_jump * later

        here, later = by_cell(1.0)
        cross = np.array([sum(by_cell(z[at.row])) for z in at.regressors]).reshape(-1, cells)
        row_bend = sum_by(at.row, bend + passing * self.before[at.cell], rows)
        return (
            sum_by(at.cell, weights * own, cells) - later,
            at.regressors @ sum_by(at.row, weights * common, rows),
            here + later,
            cross,
            gram(at.regressors, row_bend),
        )

    def improved(self, at: Placements, weights: Array) -> "Masses":
        """The M-step: exact without regressors, and a safeguarded Newton step with them."""
        if not len(self.coef):
            counts = np.maximum(sum_by(at.cell, weights, len(self.jump)), 1e-30)
            with np.errstate(divide="ignore"):
                return Masses(self.levels, np.log1p(counts / self._sum_after(counts)), self.coef)
        jump_score, coef_score, diagonal, cross, corner = self.derivatives(at, weights)
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=self.free)
        coef_step = solve_positive(
            corner - (cross * inverse) @ cross.T, coef_score - cross @ (inverse * jump_score)
        )
        if coef_step is None:
            return self
        jump_step = inverse * (jump_score - coef_step @ cross)
        current = weights @ self.log_mass(at)
        for size in 0.5 ** np.arange(30):
            trial = Masses(
                self.levels, self.jump * np.exp(size * jump_step), self.coef + size * coef_step
            )
            if weights @ trial.log_mass(at) >= current - 1e-13 * abs(current):
                return trial
        return self
