"""A partial likelihood with a free tail, whose own coefficients are profiled out."""

from dataclasses import replace

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Predictors
from ccox.covariate.shift import EndRisk, Shift, unit_weight
from ccox.errors import CcoxError
from ccox.estimators.base import Forecast, Problem, added_variance, confounded
from ccox.estimators.partial_problem import PartialProblem
from ccox.likelihood import newton
from ccox.likelihood.partial import Evaluation


class Profiled(Problem):
    """`inner` takes the formula's coefficients and then the tail's; this takes the formula's."""

    def __init__(self, inner: PartialProblem, shift: Shift) -> None:
        self.inner, self._shift, self._p = inner, shift, len(inner.design.columns.names)
        self.design, self.options, self.curve = inner.design, inner.options, inner.curve
        self.sets, self.rows, self.exclusion = inner.sets, inner.rows, inner.exclusion
        self._last = np.full(self._p + len(shift), np.nan)

    def _whole(self, params: Array) -> Array:
        """`params`, and the tail's coefficients at their maximum for that value."""
        if np.array_equal(self._last[: self._p], params):
            return self._last
        p, size = self._p, len(self._shift)

        def evaluate(own: Array) -> Evaluation:
            at = self.inner.likelihood.evaluate(np.append(params, own))
            squares = at.information[p:, p:], at.fisher[p:, p:]
            return Evaluation(own, at.loglik, at.score[p:], *squares, at.gross[p:])

        first, events = evaluate(np.zeros(size)), self.sets.deaths.sum()
        solution = newton.maximise(evaluate, first, first.fisher, events, ["the free tail"] * size)
        if solution.trouble:
            raise CcoxError(f"The free tail cannot be profiled at {params}.")
        self._last = np.append(params, solution.params)
        return self._last

    def _contrast(self, information: Array) -> Array:
        """The least favourable direction for each parameter but the tail's, which come last."""
        k = len(information) - len(self._shift)
        shift = np.linalg.lstsq(information[k:, k:], information[k:, :k], rcond=None)[0]
        return np.vstack([np.eye(k), -shift])

    def _efficient(self, information: Array) -> Array:
        if not np.isfinite(information).all():
            return np.full((len(information) - len(self._shift),) * 2, np.nan)
        contrast = self._contrast(information)
        return contrast.T @ information @ contrast

    def _covariance(self, params: Array, cov: Array) -> Array:
        """Of all the coefficients: the tail's vary about their profile, along which `cov` moves."""
        information = self.inner.evaluate(self._whole(params)).information
        contrast, p = self._contrast(information), self._p
        whole = contrast @ cov @ contrast.T
        whole[p:, p:] += newton.invert(information[p:, p:]) * unit_weight(self.design.weights)
        return whole

    def _reduce(self, solution: newton.Solution) -> newton.Solution:
        self._last, (params, own) = solution.params, np.split(solution.params, [self._p])
        information = self._efficient(solution.information)
        return replace(solution, params=params, information=information, nuisance=own)

    def solve(
        self, start: Array | None = None, maxiter: int | None = None, progress: bool | None = False
    ) -> newton.Solution:
        start = None if start is None else np.append(start, np.zeros(len(self._shift)))
        return self._reduce(self.inner.solve(start, maxiter))

    def evaluate(self, params: Array) -> Evaluation:
        at = self.inner.evaluate(self._whole(params))
        squares = map(self._efficient, (at.information, at.fisher))
        return Evaluation(params, at.loglik, at.score[: self._p], *squares, at.gross[: self._p])  # type: ignore[call-arg]

    def notes(self, params: Array) -> list[str]:
        whole, names = self._whole(params), self.design.columns.names
        cov = newton.invert(self.inner.evaluate(whole).information)
        return confounded(names, cov) + self.inner.notes(whole)

    def forecast_doubt(self, params: Array, new: Predictors) -> str:
        return self.inner.forecast_doubt(self._whole(params), new)

    def unplaced(self, params: Array) -> float | None:
        return self.inner.unplaced(params)

    def end_risks(self, params: Array, cov: Array) -> list[EndRisk]:
        p = self._p
        return self._shift.risks(self._whole(params)[p:], self._covariance(params, cov)[p:, p:])

    def expected_events(self, params: Array) -> Array:
        return self.inner.expected_events(self._whole(params))

    def score_residuals(self, params: Array) -> Array:
        whole = self._whole(params)
        contrast = self._contrast(self.inner.evaluate(whole).information)
        return contrast.T @ self.inner.score_residuals(whole)

    def schoenfeld_residuals(self, params: Array) -> Array:
        return self.inner.schoenfeld_residuals(self._whole(params))[: self._p]

    def trend(self, params: Array, clock: Array) -> tuple[Array, Array]:
        score, information = self.inner.trend(self._whole(params), clock)
        p, size = self._p, len(score)
        order = np.r_[:p, size : size + p, p:size]  # the tail has no trend
        information = information[np.ix_(order, order)]
        information[2 * p :, 2 * p :] += np.diag(self._shift.precision)
        return score[:p], self._efficient(information)

    def log_baseline(self, params: Array) -> Array:
        return self.inner.log_baseline(self._whole(params))

    def log_risk(self, params: Array, new: Predictors) -> Array:
        return self.inner.log_risk(self._whole(params), new)

    def log_risk_gradient(self, params: Array, new: Predictors) -> Array:
        return self.inner.log_risk_gradient(self._whole(params), new)[: self._p]

    def tail_variance(self, params: Array, cov: Array, new: Predictors, gradient: Array) -> Array:
        more = self.inner.log_risk_gradient(self._whole(params), new)[self._p :]
        return added_variance(self._covariance(params, cov), gradient, more)

    def forecast(self, params: Array, cov: Array, new: Predictors) -> Forecast:
        return self.inner.forecast(self._whole(params), self._covariance(params, cov), new)
