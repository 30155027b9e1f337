"""Fit a parametric family to the covariates alone, on the standardised scale u."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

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
#: A covariate that is predicted to this many parts of its own spread has no distribution to fit.
_SHARPEST = 1e4
_ROUGH = Rule(nodes=16, points=16, seed=0)
_HALVINGS, _SIDES = 0.5 ** np.arange(30)[:, None], np.array([[-1], [1]])


@dataclass(frozen=True)
class Latent:
    """Bounds (q, n) on u, with regressors (1 + k, n), case weights, and ranks for the rule."""

    shape: Shape
    lower: Array
    upper: Array
    z: Array
    case: Array
    ranks: Array | None = None

    def bare_nodes(self, rows: Array, u: Array, log_volume: Array) -> Nodes:
        nothing = np.empty((0, *log_volume.shape))
        return Nodes(rows, log_volume, nothing, nothing, self.z[:, rows], u)

    @cached_property
    def observed(self) -> list[Nodes]:
        """The rows with nothing censored, each as one point."""
        rows = np.flatnonzero((self.lower == self.upper).all(axis=0))
        parts = (rows[part] for part in blocks(len(rows), self.shape.q, BLOCK_ENTRIES))
        return [self.bare_nodes(r, self.lower[:, None, r], np.zeros((1, len(r)))) for r in parts]

    def censored(self, params: Array) -> list[Nodes]:
        cuts = np.tile([-np.inf, np.inf], (self.shape.q, 1))
        rule = replace(_ROUGH, ranks=self.ranks)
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

    def allows(self, params: Array) -> bool:
        return bool(
            (params[self.shape.diagonal] > 0).all() and (abs(params[self.shape.skews]) < 1).all()
        )

    @np.errstate(all="ignore")
    def settle(self, params: Array) -> Array | None:
        """For several covariates, the maximum to about a standard error; None if there is none.

        That is near enough to place the points that the joint likelihood will reweight. Rough
        points are placed afresh at each step.
        """
        for _ in range(12):
            parts = [*self.observed, *self.censored(params)]
            at = self.derivatives(params, parts)
            step = _step(at)
            if step is None:
                return None
            trials = filter(self.allows, params + _HALVINGS * step)
            params = next((x for x in trials if self.loglik(x, parts) >= at.loglik), params)
            if step @ at.score < self.case.mean() * max(len(params), len(self.case) / 100):
                break
        return params if params[self.shape.diagonal].max() < _SHARPEST else None


class Margin(Latent):
    """One covariate, for which a censored row's chance has a closed form."""

    @cached_property
    def _censored(self) -> tuple[Array, Array, Array, Array]:
        """The rows; their ends (2, c), zero if open; which are open; and their regressors."""
        rows = np.flatnonzero(self.lower[0] != self.upper[0])
        ends = np.array([self.lower[0, rows], self.upper[0, rows]])
        return rows, np.where(np.isfinite(ends), ends, 0), np.isinf(ends), self.z[:, rows]

    def _chances(self, params: Array) -> tuple[Array, Array, Array]:
        """The errors at each end; the log chance between them; and its slope in each."""
        (_, u, is_open, z), law = self._censored, self.shape.family.errors
        root, slopes, skew = self.shape.split(params)
        errors = root[0, 0] * skewed(u, skew) - slopes[0] @ z
        low, high = np.where(is_open, _SIDES * np.inf, law.to_normal(errors))
        flip = low > -high
        low, high = special.log_ndtr(np.where(flip, [-high, -low], [low, high]))
        log_chance = high + np.log1p(-np.exp(low - high))
        pull = np.where(is_open, 0, _SIDES * np.exp(law.log_density(errors) - log_chance))
        return errors, log_chance, pull

    def evaluate(self, params: Array) -> Derivatives:
        loglik, score, complete, missing = self.derivatives(params, self.observed)
        (rows, u, _, z), (errors, log_chance, pull) = self._censored, self._chances(params)
        case, height, skews = self.case[rows], np.sqrt(1 + u * u), self.shape.skews
        gradients = np.empty((len(params), *u.shape))
        gradients[0], gradients[1 : 1 + len(z)] = u - params[skews].sum() * height, -z[:, None]
        gradients[skews] = -params[0] * height
        by_row = row_sums(gradients, pull)
        bend = case * pull * self.shape.family.errors.slope(errors)
        complete += gram(by_row, case) - gram(gradients.reshape(len(params), -1), bend.ravel())
        missing[0, skews] -= (case * pull * height).sum()
        missing[skews, 0] = missing[0, skews]
        return Derivatives(loglik + case @ log_chance, score + by_row @ case, complete, missing)

    @np.errstate(all="ignore")
    def fit(self, tolerance: float) -> tuple[Array, float] | None:
        """The maximum, to `tolerance` standard errors, and its height; None if there is none."""
        params = np.eye(self.shape.size)[0]
        at = self.evaluate(params)
        for _ in range(200):
            step = _step(at)
            if step is None or params[0] > _SHARPEST:
                return None
            if step @ at.score < tolerance**2 * self.case.mean():
                return params, at.loglik
            for trial in filter(self.allows, params + _HALVINGS * step):
                if (there := self.evaluate(trial)).loglik >= at.loglik - 1e-12 * abs(at.loglik):
                    break
            else:
                return None
            params, at = trial, there
        return None

    @np.errstate(all="ignore")
    def residuals(self, params: Array) -> Array:
        """(n,) each row's expected error, if the errors are normal."""
        root, slopes, skew = self.shape.split(params)
        result = root[0, 0] * skewed(self.lower[0], skew) - slopes[0] @ self.z
        result[self._censored[0]] = -self._chances(params)[2].sum(axis=0)
        return result


def _step(at: Derivatives) -> Array | None:
    steps = (solve_positive(at.complete - trust * at.missing, at.score) for trust in TRUST)
    return next((step for step in steps if step is not None), None)


def join_margins(shape: Shape, margins: list[tuple[Margin, Array]]) -> Array:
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
