"""The joint estimator behind the common interface."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design, Predictors
from ccox.core.options import Options
from ccox.core.parallel import progress_bar
from ccox.core.threads import blas_threads
from ccox.covariate.cells import Cells
from ccox.covariate.distribution import Nodes, normalise
from ccox.covariate.parametric import Parametric
from ccox.covariate.shift import EndRisk, Shift, unit_weight
from ccox.covariate.table import CURVES
from ccox.covariate.tails import tail_of
from ccox.errors import CcoxError
from ccox.estimators.base import Forecast, Problem, added_variance, confounded
from ccox.estimators.curves import covariate_curve, parametric
from ccox.estimators.joint import cautions
from ccox.estimators.joint.climb import Iterate, climb
from ccox.estimators.joint.forecast import MixtureForecast
from ccox.estimators.joint.information import Derivatives, Information
from ccox.estimators.joint.likelihood import JointLikelihood, Point, Posterior
from ccox.estimators.joint.rows import Rows
from ccox.likelihood import newton
from ccox.likelihood.partial import Evaluation, Moments
from ccox.likelihood.ridge import Penalised

_MOST_CROSS_TERMS = 200_000_000
#: In standard errors. Past `_LARGE` rows, and in a replicate, the last costly step is spared.
_TOLERANCE, _LOOSE, _LARGE = 1e-7, 3e-4, 20_000


class Joint(Problem):
    """Maximises over the coefficients, the baseline hazard and the covariate's distribution.

    Where a method takes `params`, the other parameters are at their maximum for that value.
    """

    distribution: Cells | Parametric
    is_full_likelihood = True

    def __init__(self, design: Design, options: Options) -> None:
        cautions.refuse_design(design, options)
        super().__init__(design, options)
        self._sorted = ordered = design.take(self.rows)
        smooth, tail = parametric(ordered, options), tail_of(options.tail)
        if smooth is None:
            self.curve, pieces = (
                covariate_curve(design, options, ridge=True),
                CURVES[str(options.curve)].pieces,
            )
            self.distribution = Cells(
                ordered, self.curve, str(options.tail), options.max_support, pieces
            )
        else:
            self.distribution = smooth
        distribution = self.distribution
        if len(self.sets.deaths) * len(distribution.start) > _MOST_CROSS_TERMS:
            raise CcoxError(
                f"Standard errors for {len(self.sets.deaths):,} event times and "
                f"{len(distribution.start):,} parameters of the covariate's distribution need too "
                "much memory. Set a smaller max_support, or round the times."
            )
        self._shift, blocks = Shift(), distribution.blocks
        if tail.shifted:
            regressors = (
                distribution.end_regressors(ordered.predictors, blocks) if tail.slopes else None
            )
            chances = distribution.chances(blocks, len(ordered))
            self._shift = Shift(distribution.ends, chances, regressors, ordered.weights)
        self._p = len(design.columns.names)
        precision = np.append(np.zeros(self._p), self._shift.precision)
        rows = self._encode(ordered.predictors, blocks)
        unit = unit_weight(design.weights) if tail.parametric_fate else 1.0  # else as in R
        self.likelihood = JointLikelihood(self.sets, rows, distribution, precision, unit)
        self._tolerance = _TOLERANCE if len(design) < _LARGE else _LOOSE
        self._maximum: Information | None = None
        self._profiled: Information | None = None
        self._saved: newton.Solution | None = None

    def _encode(self, rows: Predictors, blocks: list[Nodes], like: Rows | None = None) -> Rows:
        return Rows(self.design.columns, rows, blocks, self.distribution, self._shift, like)

    @cached_property
    def _imputed(self) -> Penalised:
        """The Cox model with each censored row at its mean: a cheap first answer."""
        rows = self.likelihood.rows
        names = [*self.design.columns.names, *["the free tail"] * len(self._shift)]
        precision = np.diag(self.likelihood.precision)
        return Penalised(self.sets, lambda b: Moments(rows.linear(b), rows.base), names, precision)

    @cached_property
    def _first(self) -> tuple[Array, Array]:
        """Coefficients to start from, and the formula's Fisher information at zero."""
        imputed, p = self._imputed, self._p
        zero = imputed.evaluate(np.zeros(len(imputed.names)))
        try:
            newton.check_rank(zero, imputed.names)
        except CcoxError:
            if imputed.maximise().trouble:  # it gets past a wild value, or says the same
                raise
        events = self.sets.deaths.sum()
        rough = newton.maximise(imputed.evaluate, zero, zero.fisher, events, imputed.names, 8, 0.03)
        if rough.trouble:
            rough = imputed.maximise()
            if rough.trouble:
                return zero.params, zero.fisher[:p, :p]
            return rough.params, rough.information[:p, :p]
        return rough.params, zero.fisher[:p, :p]

    def _start(self, coef: Array) -> Posterior:
        """The point at `coef` with the distribution's start, and a baseline to suit them."""
        likelihood = self.likelihood
        increments = likelihood.breslow(np.exp(likelihood.rows.linear(coef).clip(-200, 200)))
        return Posterior(likelihood, Point(coef, increments, self.distribution.start))

    def climb(
        self, start: Posterior, *, hold: bool = False, maxiter: int | None = None
    ) -> Iterator[Iterate]:
        names, reference = self.design.columns.names, self._first[1]
        with blas_threads(len(self.rows), len(names)):
            yield from climb(start, reference, names, self._tolerance, hold=hold, maxiter=maxiter)

    def _held(self, params: Array) -> Iterate:
        """Maximise over the other parameters, with the coefficients held at `params`."""
        start = self._start(np.append(params, np.zeros(len(self._shift))))
        return deque(self.climb(start, hold=True), 1)[0]

    @np.errstate(all="ignore")
    def solve(
        self, start: Array | None = None, maxiter: int | None = None, progress: bool | None = False
    ) -> newton.Solution:
        coef = self._first[0]
        first = self._start(coef if maxiter != 0 else 0 * coef)
        if start is not None and first.loglik < (given := self._held(start).posterior).loglik:
            first = given
        iterations = -1
        with progress_bar("Joint likelihood", progress) as bar:
            for last in self.climb(first, maxiter=maxiter):  # noqa: B007  (the last is wanted)
                iterations += 1
                bar.update()
        self._maximum, self._saved = last.information, None
        point, information, trouble = last.posterior.point, last.information.efficient, last.trouble
        if not trouble and np.isnan(newton.invert(information)).any():
            trouble = (
                "The joint likelihood is flat or not at a peak where the fit stopped, so there are "
                "no standard errors. Too little of the covariate may be observed for this model."
            )
        params, loglik = point.coef[: self._p], last.posterior.loglik
        return newton.Solution(params, loglik, information, iterations, trouble, point.pack())

    def solve_near(self, guess: Array) -> newton.Solution:
        self._tolerance = _LOOSE
        return self.solve()

    def resume(self, solution: newton.Solution) -> None:
        if self._maximum is None or not self._is_at(self._maximum, solution.params):
            self._saved = solution

    def _is_at(self, information: Information, params: Array) -> bool:
        return np.array_equal(information.posterior.point.coef[: self._p], params)

    def _restore(self, saved: newton.Solution) -> Information | None:
        """A saved point is used only if it still gives the saved likelihood."""
        sizes = np.cumsum([len(self.likelihood.precision), len(self.sets.deaths)])
        if saved.nuisance is None or len(saved.nuisance) != sizes[1] + len(self.distribution.start):
            return None
        posterior = Posterior(self.likelihood, Point(*np.split(saved.nuisance, sizes)))
        same = abs(posterior.loglik - saved.loglik) <= 1e-11 * abs(saved.loglik)
        return Information(Derivatives(posterior), self._p) if same else None

    @np.errstate(all="ignore")
    def information(self, params: Array) -> Information:
        is_saved = self._saved is not None and np.array_equal(self._saved.params, params)
        if is_saved and self._saved is not None:
            self._maximum, self._saved = self._restore(self._saved), None
        for known in (self._maximum, self._profiled):
            if known is not None and self._is_at(known, params):
                return known
        last = self._held(params)
        if last.trouble:
            raise CcoxError(f"The joint likelihood cannot be profiled at {params}.")
        if is_saved:
            self._maximum = last.information
        self._profiled = last.information
        return last.information

    def evaluate(self, params: Array) -> Evaluation:
        at = self.information(params)
        score, loglik, efficient = at.at.score[: self._p], at.posterior.loglik, at.efficient
        return Evaluation(params, loglik, score, efficient, efficient, efficient.diagonal())

    def expected_events(self, params: Array) -> Array:
        posterior = self.information(params).posterior
        return posterior.exposure * posterior.risk

    def score_residuals(self, params: Array) -> Array:
        return self.information(params).efficient_scores()

    def schoenfeld_residuals(self, params: Array) -> Array:
        posterior = self.information(params).posterior
        means = (posterior.design_at_risk / posterior.at_risk)[:, self.sets.event_slot]
        return (posterior.mean_design[:, self.sets.events] - means)[: self._p]

    def trend(self, params: Array, clock: Array) -> tuple[Array, Array]:
        at = Information(Derivatives(self.information(params).posterior, clock), self._p)
        return at.at.score[at.interest[self._p :]], at.efficient

    def log_baseline(self, params: Array) -> Array:
        point = self.information(params).posterior.point
        return np.log(point.increments) - self.likelihood.rows.level(point.coef)

    def _new_rows(self, new: Predictors) -> Rows:
        return self._encode(new, self.distribution.nodes(new), self.likelihood.rows)

    def _average_risk(self, params: Array, new: Predictors) -> tuple[Rows, Array, list[Array]]:
        """The rows, their log risks, and each point's share of those.

        A parametric curve's expected risk may be infinite. So there a row gets the one risk that
        gives its chance of surviving the cumulative hazard met by the median death.
        """
        posterior, rows, shares = self.information(params).posterior, self._new_rows(new), []
        point, hazard = posterior.point, np.median(posterior.exposure[self.sets.events])
        linear = rows.linear(point.coef)
        result = np.where(rows.placed, linear, np.nan)
        for block in rows.blocks:
            log_mass = self.distribution.masses(point.own, block.nodes).log_mass()
            log_mass -= normalise(log_mass)[1]
            log_risk = rows.log_risks(point.coef, linear, block)
            load = 0 if self.curve is not None else hazard * np.exp(log_risk)
            share, value = normalise(log_mass + log_risk - load)
            if self.curve is None:
                dying = np.einsum("kr,kr->r", np.exp(log_mass), -np.expm1(-load)).clip(max=0.5)
                log_alive = np.where(dying < 0.5, np.log1p(-dying), normalise(log_mass - load)[1])
                value = np.log(-log_alive / hazard)
            result[block.nodes.rows] = value
            shares.append(share)
        return rows, result + rows.level(point.coef), shares

    def log_risk(self, params: Array, new: Predictors) -> Array:
        return self._average_risk(params, new)[1]

    def _gradient(self, params: Array, new: Predictors) -> Array:
        rows, _, shares = self._average_risk(params, new)
        return rows.design(shares) + rows.centre[:, None]

    def log_risk_gradient(self, params: Array, new: Predictors) -> Array:
        return self._gradient(params, new)[: self._p]

    def tail_variance(self, params: Array, cov: Array, new: Predictors, gradient: Array) -> Array:
        size = len(self.likelihood.precision)
        whole = self.information(params).covariance(cov)[:size, :size]
        return added_variance(whole, gradient, self._gradient(params, new)[self._p :])

    def forecast(self, params: Array, cov: Array, new: Predictors) -> Forecast:
        return MixtureForecast(self.information(params), cov, self._new_rows(new))

    def own_params(self, params: Array) -> Array:
        return self.information(params).posterior.point.own

    def unplaced(self, params: Array) -> float:
        """The mass that this fit, not the starting curve, puts beyond the observed values."""
        return self.distribution.unplaced(self.own_params(params))

    def end_risks(self, params: Array, cov: Array) -> list[EndRisk]:
        if not len(self._shift):
            return []
        at, own = self.information(params), slice(self._p, self._p + len(self._shift))
        return self._shift.risks(at.posterior.point.coef[own], at.covariance(cov)[own, own])

    @np.errstate(all="ignore")
    def integration_error(self, params: Array) -> float:
        """The most that twice the points, placed anew, move a coefficient, in standard errors."""
        if not isinstance(self.distribution, Parametric) or not self.distribution.blocks:
            return 0.0
        at, likelihood = self.information(params), self.likelihood
        rows = self._encode(self._sorted.predictors, self.distribution.finer(), likelihood.rows)
        finer = Posterior(replace(likelihood, rows=rows), at.posterior.point)
        found = Information(Derivatives(finer), self._p).step(hold=False)
        if found is None:
            return np.inf
        errors = np.sqrt(newton.invert(at.efficient).diagonal() * likelihood.unit)
        return float(np.abs(found[0][: self._p] / errors).max(initial=0))

    def notes(self, params: Array) -> list[str]:
        error = self.integration_error(params)
        found = cautions.notes(self.design, self.options, self.distribution, error)
        if not len(self._shift):
            return found
        cov = newton.invert(
            self._imputed.evaluate(self.information(params).posterior.point.coef).fisher
        )
        return confounded(self.design.columns.names, cov) + found
