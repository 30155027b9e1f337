"""Fit a parametric family to the covariates alone, on the standardised scale u."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array, blocks, gram
from ccox.covariate.distribution import BLOCK_ENTRIES, Derivatives, Nodes, normalise, row_sums
from ccox.covariate.families import Density, Shape, skewed
from ccox.covariate.quadrature import Rule, place
from ccox.covariate.shift import unit_weight
from ccox.likelihood.newton import solve_positive

#: The shares of the missing information that Newton's method tries to allow for. With none,
#: the step is EM's, which always goes uphill.
TRUST = (1.0, 0.97, 0.8, 0.0)
#: A slight ridge on B keeps it finite when a group of patients has no observed value.
_RIDGE = 1e-3
#: τ is kept within (−1, 1) by adding this many times log(1 − τ²) to the log-likelihood.
_BARRIER = 1.0
_ROUGH = Rule(nodes=16, points=16, seed=0)


@dataclass(frozen=True)
class Latent:
    """Bounds (q, n) on u, with regressors (1 + k, n) and case weights."""

    shape: Shape
    lower: Array
    upper: Array
    z: Array
    case: Array

    def bare_nodes(self, rows: Array, u: Array, log_volume: Array) -> Nodes:
        nothing = np.empty((0, *log_volume.shape))
        return Nodes(rows, log_volume, nothing, nothing, self.z[:, rows], u)

    @cached_property
    def observed(self) -> list[Nodes]:
        """The rows with nothing censored, each as one point."""
        rows = np.flatnonzero((self.lower == self.upper).all(axis=0))
        parts = (rows[part] for part in blocks(len(rows), self.shape.q, BLOCK_ENTRIES))
        return [self.bare_nodes(r, self.lower[:, None, r], np.zeros((1, len(r)))) for r in parts]

    def censored(self, params: Array, rule: Rule = _ROUGH) -> list[Nodes]:
        cuts = np.tile([-np.inf, np.inf], (self.shape.q, 1))
        found = place(self.shape, params, self.lower, self.upper, self.z, cuts, rule)
        return [self.bare_nodes(*block) for block in found]

    @cached_property
    def _unit(self) -> float:
        return unit_weight(self.case)

    def _penalty(self, params: Array) -> Derivatives:
        slopes, skews = self.shape.slopes[:, 1:], self.shape.skews
        score, bend, room = np.zeros(len(params)), np.zeros(len(params)), 1 - params[skews] ** 2
        value = _BARRIER * np.log(room).sum() - _RIDGE * (params[slopes] ** 2).sum() / 2
        score[slopes], bend[slopes] = -_RIDGE * params[slopes], _RIDGE
        score[skews] = -2 * _BARRIER * params[skews] / room
        bend[skews] = 2 * _BARRIER * (2 - room) / room**2
        unit = self._unit
        return Derivatives(unit * value, unit * score, np.diag(unit * bend), np.diag(0 * bend))

    def loglik(self, params: Array, parts: list[Nodes]) -> float:
        """The penalised log-likelihood of the rows in `parts`."""
        total = self._penalty(params).loglik
        for nodes in parts:
            log_mass = Density(self.shape, params, nodes).log_mass()
            total += self.case[nodes.rows] @ (
                log_mass[0] if len(log_mass) == 1 else normalise(log_mass)[1]
            )
        return float(total)

    def derivatives(self, params: Array, parts: list[Nodes]) -> Derivatives:
        loglik, score, complete, missing = self._penalty(params)
        for nodes in parts:
            density, case = Density(self.shape, params, nodes), self.case[nodes.rows]
            weights, by_row = normalise(density.log_mass())
            more = density.information(weights, case)
            loglik += float(case @ by_row)
            score += density.scores(weights[None])[0] @ case
            complete += more[0]
            missing += more[1]
        return Derivatives(loglik, score, complete, missing)

    @np.errstate(all="ignore")
    def climb(
        self, params: Array, fixed: list[Nodes] | None = None
    ) -> tuple[Array, Derivatives, bool]:
        """The maximum, the derivatives there, and whether it was reached.

        With `fixed` points it is found exactly. Otherwise rough ones are placed afresh at each
        step, and it is found to a fraction of a standard error.
        """
        tolerance = self.case.mean() * (1e-14 if fixed is not None else 0.05 * self.shape.q**2)
        parts = [*self.observed, *(self.censored(params) if fixed is None else fixed)]
        for _ in range(100):
            at = self.derivatives(params, parts)
            steps = (solve_positive(at.complete - t * at.missing, at.score) for t in TRUST)
            step = next((step for step in steps if step is not None), None)
            if step is None:
                break
            if step @ at.score < tolerance:
                return params, at, True
            for trial in params + 0.5 ** np.arange(25)[:, None] * step:
                if (trial[self.shape.diagonal] > 0).all() and (
                    abs(trial[self.shape.skews]) < 1
                ).all():
                    there = parts if fixed is not None else [*self.observed, *self.censored(trial)]
                    if self.loglik(trial, there) >= at.loglik - 1e-12 * abs(at.loglik):
                        break
            else:
                break
            if fixed is None and np.abs(trial - params).max() < 0.02 * np.abs(step).max():
                return trial, at, True  # the rough points' own error is all that is left
            params, parts = trial, there
        return params, at, False

    def plain_start(self) -> Array:
        """For one covariate: the standard distribution, whatever the regressors."""
        return self.shape.join(np.ones((1, 1)), np.zeros((1, len(self.z))), np.zeros(1))

    def residuals(self, params: Array) -> Array:
        """(n,) for one covariate, each row's expected error."""
        root, slopes, skew = self.shape.split(params)
        result = skewed(self.lower[0], skew)
        for nodes in self.censored(params):
            assert not isinstance(nodes.points, slice)
            weights = normalise(Density(self.shape, params, nodes).log_mass())[0]
            result[nodes.rows] = row_sums(skewed(nodes.points, skew), weights)[0]
        return root[0, 0] * result - slopes[0] @ self.z


def join_margins(shape: Shape, margins: list[tuple[Latent, Array]]) -> Array:
    """A start for several covariates, from the fit of each and their residuals' correlation."""
    roots, slopes, skews = zip(*(one.shape.split(params) for one, params in margins), strict=True)
    residuals, case = (
        np.array([one.residuals(params) for one, params in margins]),
        margins[0][0].case,
    )
    products = gram(residuals, case / case.sum())
    spread = np.sqrt(products.diagonal())
    correlation = 0.98 * products / spread / spread[:, None] + 0.02 * np.eye(shape.q)
    mixing = np.linalg.inv(np.linalg.cholesky(correlation))
    return shape.join(mixing * np.ravel(roots), mixing @ np.vstack(slopes), np.ravel(skews))
