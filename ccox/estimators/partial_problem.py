"""What every estimator that maximises a partial likelihood has in common."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design, Predictors
from ccox.core.options import Options
from ccox.covariate.curve import Curve
from ccox.errors import CcoxError
from ccox.estimators.base import Forecast, Problem
from ccox.estimators.curves import check_each_observed
from ccox.estimators.risk import RelativeRisk, Tilt
from ccox.likelihood import partial
from ccox.likelihood.cox import CoxLikelihood
from ccox.likelihood.newton import REPLICATE_TOLERANCE, TOLERANCE, Solution
from ccox.likelihood.partial import Evaluation, Hazard, Moments

#: Gives a held value of the covariate to each censored row, or NaN to leave the row out; with
#: several covariates, (q, c) values. The flag says whether the rows are new to the model.
Fill = Callable[[Predictors, bool], Array]

#: From this size, fitting a subsample first saves more iterations than it costs.
_WARM_START_ROWS = 200_000


class PartialProblem(Problem):
    """A Cox partial likelihood. Subclasses say how censored rows get a relative risk."""

    risk: RelativeRisk
    tilt: Tilt | None = None

    @abstractmethod
    def _new_moments(self, params: Array, new: Predictors) -> tuple[Array, Moments]:
        """The usable rows of `new`, and their moments, centred as the fit's are."""

    @abstractmethod
    def _pilot(self, subsample: Design) -> Problem:
        """The same kind of problem for some of the rows."""

    @cached_property
    def likelihood(self) -> CoxLikelihood:
        risk, tilt = self.risk, self.tilt
        return CoxLikelihood(
            self.sets, lambda params: risk.moments(params, tilt), self.design.columns.names
        )

    def evaluate(self, params: Array) -> Evaluation:
        return self.likelihood.evaluate(params)

    def solve(
        self, start: Array | None = None, maxiter: int | None = None, progress: bool | None = False
    ) -> Solution:
        if start is None and maxiter is None and len(self.rows) >= _WARM_START_ROWS:
            with suppress(CcoxError):  # a subsample may lack a level; then start from zero
                pilot = self._pilot(self.design.take(self._subsample())).solve()
                refined = None if pilot.trouble else self.likelihood.refine(pilot.params, TOLERANCE)
                if refined is not None:
                    return refined
        return self.likelihood.maximise(start, maxiter)

    def solve_near(self, guess: Array) -> Solution:
        return self.likelihood.refine(guess, REPLICATE_TOLERANCE) or self.solve()

    def _subsample(self) -> Array:
        """One row in sixteen, evenly through time; or, where strata are small, one stratum."""
        sets = self.sets
        if len(sets) < 1000 * len(sets.stratum_ends):
            return self.rows[sets.stratum_index % 16 == 8]
        return self.rows[::16]

    def state(self, params: Array) -> tuple[Hazard, Moments]:
        return self.likelihood.state(params)

    def expected_events(self, params: Array) -> Array:
        return self.state(params)[0].expected()

    def score_residuals(self, params: Array) -> Array:
        hazard, moments = self.state(params)
        return partial.score_residuals(hazard, moments.gradient)

    def schoenfeld_residuals(self, params: Array) -> Array:
        hazard, moments = self.state(params)
        return partial.schoenfeld_residuals(hazard, moments.gradient)

    def trend(self, params: Array, clock: Array) -> tuple[Array, Array]:
        hazard, moments = self.state(params)
        flat, linear, square = (
            partial.evaluate(hazard, moments, params, clock**power) for power in range(3)
        )
        cross = linear.information
        return linear.score, np.block([[flat.information, cross], [cross, square.information]])

    def log_baseline(self, params: Array) -> Array:
        hazard = self.state(params)[0]
        return np.log(hazard.increments) - hazard.shift - self.risk.level(params)

    def log_risk(self, params: Array, new: Predictors) -> Array:
        rows, moments = self._new_moments(params, new)
        result = np.full(len(new), np.nan)
        result[rows] = moments.log_risk + self.risk.level(params)
        return result

    def log_risk_gradient(self, params: Array, new: Predictors) -> Array:
        return self._new_moments(params, new)[1].gradient + self.risk.centre[:, None]

    def forecast(self, params: Array, cov: Array, new: Predictors) -> Forecast:
        """Λ0(t) r*, with Tsiatis's variance: the baseline's own, plus the coefficients'."""
        hazard, fitted = self.state(params)
        accumulate = self.sets.accumulate
        baseline = accumulate(hazard.increments)
        noise = accumulate(hazard.increments**2 * hazard.relative_variance())
        drift = accumulate(hazard.tie_means(fitted.gradient, 0, 2) / hazard.total)
        moments = self._new_moments(params, new)[1]
        risks = np.exp(moments.log_risk - hazard.shift)

        def forecast(rows: Array, slots: Array, since: Array) -> tuple[Array, Array]:
            risk, between = risks[rows, None], baseline[slots] - baseline[since]
            slope = moments.gradient[:, rows, None] * between - (drift[:, slots] - drift[:, since])
            spread = (np.tensordot(cov, slope, 1) * slope).sum(axis=0)
            return risk * between, risk**2 * (noise[slots] - noise[since] + spread)

        return forecast


class Substituted(PartialProblem):
    """An ordinary Cox model, after `fill` has put one value in place of each censored one."""

    def __init__(
        self,
        design: Design,
        options: Options,
        fill: Fill | None = None,
        curve: Curve | None = None,
        exclusion: str = "",
    ) -> None:
        self._fill, self.curve, self.exclusion = fill, curve, exclusion
        if fill is not None:
            check_each_observed(design, exactly=False)
        values = self._values(design.predictors, new=False)
        super().__init__(design, options, None if values is None else _filled(values))
        self.risk = self._risk(design.predictors, self.rows, values)

    def _pilot(self, subsample: Design) -> Problem:
        return Substituted(subsample, self.options, self._fill)

    def _values(self, predictors: Predictors, *, new: bool) -> Array | None:
        if predictors.bounds is None or self._fill is None:
            return None
        bounds = predictors.bounds
        values, censored = bounds.lower.copy(), np.flatnonzero(~bounds.exact)
        if len(censored):
            values[..., censored] = self._fill(predictors.take(censored), new)
        return (
            values
            if values.ndim == 1
            else np.where(bounds.lower == bounds.upper, bounds.lower, values)
        )

    def _risk(
        self, new: Predictors, rows: Array, values: Array | None, like: RelativeRisk | None = None
    ) -> RelativeRisk:
        columns = self.design.columns
        if values is not None and values.ndim > 1:  # multiplied out, they are ordinary columns
            matrix, varying = new.matrix.copy(), np.flatnonzero(columns.source >= 0)
            matrix[np.ix_(varying, rows)] *= columns.basis(values[:, rows])[columns.source[varying]]
            columns, new = (
                replace(columns, source=0 * columns.source - 1),
                replace(new, matrix=matrix),
            )
        return RelativeRisk(columns, new, rows, values, like=like)

    def _new_moments(self, params: Array, new: Predictors) -> tuple[Array, Moments]:
        values = self._values(new, new=True)
        rows = np.arange(len(new)) if values is None else np.flatnonzero(_filled(values))
        return rows, self._risk(new, rows, values, self.risk).moments(params, None)


def _filled(values: Array) -> Array:
    return np.isfinite(np.atleast_2d(values)).all(axis=0)
