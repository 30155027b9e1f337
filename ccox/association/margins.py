"""The likelihood of two Weibull proportional-hazards margins joined by a copula.

A margin's log cumulative hazard is z = a + k log t + x′β, with a and k for each stratum. The
parameters are a flat vector: (a₁, k₁, a₂, k₂) for each stratum, then β₁, β₂ and the copula's φ.
z is linear in them, so only a row's derivatives in (z₁, z₂, φ) depend on the copula.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ccox.association.copulas import LogTerm
from ccox.core.arrays import Array, sum_by
from ccox.core.design import Design
from ccox.errors import CcoxError, listing

#: For central differences. At τ = 0.95 both their rounding and their truncation are under 1e-5.
_STEP = 3e-5
_TOLERANCE = 1e-9
_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Information:
    """Minus the Hessian, in blocks, since strata meet only through the shared parameters."""

    own: Array
    cross: Array
    shared: Array

    def solve(self, right: Array, hold_phi: bool = False, damping: float = 0) -> Array | None:
        """information⁻¹ right, or None unless it is positive definite."""
        free = len(self.shared) - hold_phi
        own, shared = (
            block + damping * (1 + np.abs(block)) * np.eye(block.shape[-1])
            for block in (self.own, self.shared[:free, :free])
        )
        cross, split = self.cross[:, :, :free], 4 * len(own)
        try:
            np.linalg.cholesky(own)
            solved = np.linalg.solve(own, np.dstack([cross, right[:split].reshape(-1, 4)]))
            absorbed = np.tensordot(cross, solved, ([0, 1], [0, 1]))
            np.linalg.cholesky(shared - absorbed[:, :-1])
            last = np.linalg.solve(
                shared - absorbed[:, :-1], right[split : split + free] - absorbed[:, -1]
            )
        except np.linalg.LinAlgError:
            return None
        first = solved[:, :, -1] - solved[:, :, :-1] @ last
        result = np.concatenate([first.ravel(), last, np.zeros(int(hold_phi))])
        return result if np.isfinite(result).all() else None


@dataclass(frozen=True)
class Peak:
    params: Array
    loglik: float
    converged: bool


class Margins:
    """The rows, with log times and covariates centred so that their units do not matter."""

    def __init__(self, surrogate: Design, outcome: Design) -> None:
        n, predictors = len(outcome), outcome.predictors
        strata = np.zeros(n, int) if predictors.strata is None else predictors.strata
        self.strata = np.unique(strata, return_inverse=True)[1]
        self._sizes = np.bincount(self.strata)
        self.weights = np.ones(n) if outcome.weights is None else outcome.weights
        self.seen = np.array([surrogate.event, outcome.event])
        log_times = np.log([surrogate.stop, outcome.stop])
        self._jacobian = float((self.seen * log_times).sum(axis=0) @ self.weights)
        self._log_times = self._centred(log_times)
        self._offsets = np.zeros((2, n))
        if predictors.offset is not None:
            self._offsets[1] = self._centred(predictors.offset)
        self._x = self._standardised(predictors.matrix, outcome.columns.names)
        self._events = self._sum(self.seen * self.weights).T
        self._split = 4 * len(self._sizes)
        self.size = self._split + 2 * len(self._x) + 1

    def _sum(self, values: Array) -> Array:
        return sum_by(self.strata, values, len(self._sizes))

    def _centred(self, values: Array) -> Array:
        return values - (self._sum(values) / self._sizes)[..., self.strata]

    def _standardised(self, matrix: Array, names: tuple[str, ...]) -> Array:
        centred = self._centred(matrix)
        if spare := [f"`{names[k]}`" for k in redundant(centred, matrix)]:
            raise CcoxError(
                f"{listing(spare)}: constant within each stratum, or collinear with the terms "
                "before it, so no effect can be estimated. Remove it from the formula."
            )
        return centred / np.sqrt((centred**2).mean(axis=1, keepdims=True))

    def start(self) -> Array:
        """Margins of roughly the right level and spread, with no effects."""
        spread = np.sqrt(self._sum(self._log_times**2) / self._sizes)
        shapes = np.minimum(1 / spread, 5)
        z = shapes[:, self.strata] * self._log_times + self._offsets
        levels = np.log(self._events.T / self._sum(self.weights * np.exp(z)))
        own = np.stack([levels.T, shapes.T], axis=2)
        return np.append(own, np.zeros(self.size - self._split))

    def _shapes(self, params: Array) -> Array:
        return params[: self._split].reshape(-1, 2, 2)[:, :, 1]

    def _linear(self, params: Array) -> Array:
        """(2, n) z, without the offsets."""
        levels, shapes = params[: self._split].reshape(-1, 2, 2).T[:, :, self.strata]
        effects = params[self._split : -1].reshape(2, len(self._x))
        return levels + shapes * self._log_times + effects @ self._x

    @np.errstate(all="ignore")
    def loglik(self, term: LogTerm, params: Array) -> float:
        z = self._linear(params) + self._offsets
        rows = term(z[0], z[1], params[-1], *self.seen) + (self.seen * z).sum(axis=0)
        total = rows @ self.weights + (self._events * np.log(self._shapes(params))).sum()
        return float(total - self._jacobian) if np.isfinite(total) else -np.inf

    @np.errstate(all="ignore")
    def _row_derivatives(self, term: LogTerm, params: Array) -> tuple[Array, Array]:
        """Each row's weighted gradient (3, n) and curvature (3, 3, n) in z₁, z₂ and φ."""
        z, moves = self._linear(params) + self._offsets, _STEP * np.eye(3)

        def at(move: Array) -> Array:
            return term(z[0] + move[0], z[1] + move[1], params[-1] + move[2], *self.seen)

        centre = at(np.zeros(3))
        up, down = (np.array([at(sign * move) for move in moves]) for sign in (1, -1))
        gradient, bend = (up - down) / (2 * _STEP), up + down - 2 * centre
        gradient[:2] += self.seen
        curvature = np.empty((3, 3, len(centre)))
        curvature[range(3), range(3)] = bend
        for i, j in combinations(range(3), 2):
            along = at(moves[i] + moves[j]) + at(-moves[i] - moves[j]) - 2 * centre
            curvature[i, j] = curvature[j, i] = (along - bend[i] - bend[j]) / 2
        return gradient * self.weights, curvature * (-self.weights / _STEP**2)

    def derivatives(self, term: LogTerm, params: Array) -> tuple[Array, Information]:
        gradient, curvature = self._row_derivatives(term, params)
        ones, shapes = np.ones((1, len(self.strata))), self._shapes(params)
        own = [(0, ones[0]), (0, self._log_times[0]), (1, ones[0]), (1, self._log_times[1])]
        shared = list(enumerate([self._x, self._x, ones]))
        own_score = np.array([self._sum(gradient[i] * a) for i, a in own]).T
        own_score[:, 1::2] += self._events / shapes
        blocks = np.array([[self._sum(curvature[i, j] * a * b) for j, b in own] for i, a in own]).T
        blocks[:, [1, 3], [1, 3]] += self._events / shapes**2
        cross = [np.vstack([self._sum(curvature[i, j] * a * b) for j, b in shared]) for i, a in own]
        return (
            np.concatenate([own_score.ravel(), *(a @ gradient[i] for i, a in shared)]),
            Information(
                blocks,
                np.array(cross).transpose(2, 0, 1),
                np.block([[(a * curvature[i, j]) @ b.T for j, b in shared] for i, a in shared]),
            ),
        )

    def residuals(self, params: Array) -> Array:
        """(2, n) each margin's events, less those expected."""
        return self.seen - np.exp(self._linear(params) + self._offsets)

    def influence(self, term: LogTerm, params: Array, direction: Array) -> Array:
        """(n,) each row's weighted score, along `direction`."""
        gradient = self._row_derivatives(term, params)[0]
        stretch = (self._shapes(direction) / self._shapes(params)).T[:, self.strata]
        margins = gradient[:2] * self._linear(direction) + self.seen * self.weights * stretch
        return margins.sum(axis=0) + gradient[2] * direction[-1]

    def maximise(self, term: LogTerm, params: Array, limit: float | None = None) -> Peak:
        """Newton's method, damped where it must be. Without a `limit` on |φ|, φ is held."""
        loglik, scale = self.loglik(term, params), self.weights.mean()
        for _ in range(_MAX_ITERATIONS):
            score, information = self.derivatives(term, params)
            for damping in (0, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, 100, 1e4):
                if (step := information.solve(score, limit is None, damping)) is not None:
                    break
            else:
                break
            gain = step @ score / scale
            if gain < _TOLERANCE and damping < 1e-3:
                return Peak(params, loglik, True)
            step /= max(1, abs(step[-1]))
            for _ in range(30):
                if (better := self.loglik(term, params + step)) > loglik:
                    break
                step /= 2
            else:  # what is left to gain is lost in rounding, or there is no peak here
                return Peak(params, loglik, gain < 1e-5)
            params, loglik = params + step, better
            if limit is not None and abs(params[-1]) > limit:
                break
        return Peak(params, loglik, False)


def redundant(centred: Array, raw: Array) -> list[int]:
    """The rows of `centred` that are zero, or a combination of the rows before them."""
    basis, spare = np.empty((0, centred.shape[1])), []
    for k, column in enumerate(centred):
        rest = column - (basis @ column) @ basis
        size = np.linalg.norm(rest)
        if size <= 1e-6 * np.linalg.norm(column) + 1e-12 * np.linalg.norm(raw[k]):
            spare.append(k)
        else:
            basis = np.vstack([basis, rest / size])
    return spare
