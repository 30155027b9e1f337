"""The joint estimator behind the common interface."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ccox.core.arrays import Array
from ccox.core.bounds import Bounds
from ccox.core.design import Design, Predictors
from ccox.core.options import Options
from ccox.core.parallel import progress_bar
from ccox.covariate.curve import Curve, Reach
from ccox.errors import CcoxError
from ccox.estimators.base import Estimator, Forecast, Problem, covariate_curve
from ccox.estimators.joint import em
from ccox.estimators.joint.forecast import MixtureForecast, NewRows
from ccox.estimators.joint.information import Information
from ccox.estimators.joint.likelihood import JointLikelihood, Point, Posterior
from ccox.estimators.joint.masses import Masses, Placements
from ccox.estimators.joint.support import Entries, Support
from ccox.estimators.risk import RelativeRisk
from ccox.likelihood import newton
from ccox.likelihood.partial import Evaluation

_MOST_CROSS_TERMS = 200_000_000


class Joint(Problem):
    """Maximises over the coefficients, the baseline hazard and the covariate's masses.

    The usual curve supplies the support and the starting masses. Where a method takes
    `params`, the other parameters are at their maximum for that value.
    """

    curve: Curve
    is_full_likelihood = True

    def __init__(self, design: Design, options: Options) -> None:
        _refuse_design(design)
        super().__init__(design, options)
        self.curve = curve = covariate_curve(design, options)
        predictors, bounds = design.predictors, design.bounds
        just_below = np.where(bounds.exact, np.nextafter(bounds.lower, -np.inf), bounds.lower)
        reach = curve.reach(
            Bounds(just_below, bounds.upper, bounds.kind), predictors.given, "largest"
        )
        observed = np.flatnonzero(bounds.exact[self.rows])
        censored = self.rows[~bounds.exact[self.rows]]
        basis = design.columns.basis(bounds.sign * curve.values)
        self._reference = basis.mean(axis=1)
        basis = basis - self._reference[:, None]
        self.support = support = Support(curve, reach.take(censored), basis, options.max_support)
        if len(self.sets.deaths) * len(support.jump) > _MOST_CROSS_TERMS:
            raise CcoxError(
                f"Standard errors for {len(self.sets.deaths):,} event times and "
                f"{len(support.jump):,} cells need too much memory. Set a smaller max_support, or "
                "round the times."
            )
        risk, entries, at = self._spread(predictors, self.rows, censored, reach.take(censored))
        points = reach.low[self.rows[observed]]
        at = Placements(
            np.append(at.row, observed), np.append(at.cell, support.cell_of[points]), at.regressors
        )
        weights = np.ones(len(points)) if self.sets.weights is None else self.sets.weights[observed]
        self.likelihood = JointLikelihood(
            self.sets, risk, entries, at, float(weights @ support.log_share(points))
        )
        self._maximum: Posterior | None = None
        self._profiled: tuple[Array, Information] | None = None

    def _spread(
        self,
        predictors: Predictors,
        rows: Array,
        censored: Array,
        reach: Reach,
        like: RelativeRisk | None = None,
    ) -> tuple[RelativeRisk, Entries, Placements]:
        """Spread each censored row over its cells."""
        assert predictors.bounds is not None
        values = np.where(predictors.bounds.exact, predictors.bounds.lower, np.nan)
        columns = self.design.columns
        risk = RelativeRisk(columns, predictors, rows, values, censored, self._reference, like)
        entries = self.support.entries(reach)
        regressors = np.empty((0, len(rows)))
        if self.curve.centre is not None and predictors.given is not None:
            regressors = predictors.given[:, rows] - self.curve.centre[:, None]
        return risk, entries, Placements(entries.repeat(risk.averaged), entries.cell, regressors)

    @cached_property
    def _origin(self) -> tuple[Point, Array]:
        """The point with no effects and the curve's masses, and the information there."""
        likelihood, names = self.likelihood, self.design.columns.names
        coef = np.empty(0) if self.curve.coef is None else self.curve.coef
        masses, zero = Masses(self.support.levels, self.support.jump, coef), np.zeros(len(names))
        weights = likelihood.posterior(
            Point(zero, np.full(len(self.sets.deaths), 1e-300), masses)
        ).weights
        at = likelihood.m_step(zero, weights, hold=False)[2]
        assert at is not None
        newton.check_rank(at, names)
        return Point(zero, likelihood.m_step(zero, weights, hold=True)[1], masses), at.fisher

    def climb(
        self, start: Point, *, hold: bool = False, maxiter: int | None = None
    ) -> Iterator[em.Iterate]:
        names = self.design.columns.names
        return em.climb(self.likelihood, start, self._origin[1], names, hold=hold, maxiter=maxiter)

    @np.errstate(all="ignore")
    def solve(
        self, start: Array | None = None, maxiter: int | None = None, progress: bool | None = False
    ) -> newton.Solution:
        point = self._origin[0]
        if start is not None:
            given = self._held(start).posterior
            if self._held(point.params).posterior.loglik < given.loglik < np.inf:
                point = given.point
        iterations = -1
        with progress_bar("Joint likelihood, EM", progress) as bar:
            for last in self.climb(point, maxiter=maxiter):  # noqa: B007  (the last is wanted)
                iterations += 1
                bar.update()
        self._maximum, self._profiled = last.posterior, None
        point = last.posterior.point
        information, trouble = self._information(point.params).efficient, last.trouble
        if not trouble and np.isnan(newton.invert(information)).any():
            trouble = (
                "The joint likelihood is flat or not at a peak where EM stopped, so there are no "
                "standard errors. Too little of the covariate may be observed for this model."
            )
        return newton.Solution(
            point.params, last.posterior.loglik, information, iterations, trouble, em.pack(point)
        )

    @np.errstate(all="ignore")
    def resume(self, solution: newton.Solution) -> None:
        origin = self._origin[0]
        if solution.nuisance is not None and len(solution.nuisance) == len(em.pack(origin)):
            self._maximum = self.likelihood.posterior(em.unpack(solution.nuisance, origin))

    def _held(self, params: Array) -> em.Iterate:
        """Maximise over the other parameters, with the coefficients held at `params`."""
        near = self.likelihood.posterior(self._origin[0])
        increments = self.likelihood.m_step(params, near.weights, hold=True)[1]
        return deque(self.climb(Point(params, increments, near.point.masses), hold=True), 1)[0]

    @np.errstate(all="ignore")
    def _information(self, params: Array) -> Information:
        if self._profiled is None or not np.array_equal(self._profiled[0], params):
            posterior = self._maximum
            if posterior is None or not np.array_equal(posterior.point.params, params):
                last = self._held(params)
                if last.trouble:
                    raise CcoxError(f"The joint likelihood cannot be profiled at {params}.")
                posterior = last.posterior
            ones = np.ones(len(self.sets.deaths))
            self._profiled = params.copy(), Information(self.likelihood, posterior, [ones])
        return self._profiled[1]

    def evaluate(self, params: Array) -> Evaluation:
        at = self._information(params)
        score = at.raw_scores() @ self.likelihood.case_weights
        return Evaluation(
            params, at.posterior.loglik, score, at.efficient, at.efficient, at.efficient.diagonal()
        )

    def expected_events(self, params: Array) -> Array:
        posterior = self._information(params).posterior
        return self.likelihood.state(params, posterior.weights)[0].expected()

    def score_residuals(self, params: Array) -> Array:
        return self._information(params).efficient_scores()

    def schoenfeld_residuals(self, params: Array) -> Array:
        weights = self._information(params).posterior.weights
        hazard, moments = self.likelihood.state(params, weights)
        means = hazard.means(moments.gradient)[:, self.sets.event_slot]
        return self.likelihood.mean_design(weights)[:, self.sets.events] - means

    def trend(self, params: Array, clock: Array) -> tuple[Array, Array]:
        at = Information(
            self.likelihood, self._information(params).posterior, [np.ones(len(clock)), clock]
        )
        return at.raw_scores()[len(params) :] @ self.likelihood.case_weights, at.efficient

    def log_baseline(self, params: Array) -> Array:
        increments = self._information(params).posterior.point.increments
        return np.log(increments) - self.likelihood.risk.level(params)

    def _new_rows(self, params: Array, new: Predictors) -> NewRows:
        assert new.bounds is not None
        reach = self.support.curve.reach(new.bounds, new.given, "largest", new=True)
        rows = np.flatnonzero(new.bounds.exact | reach.usable)
        censored = rows[~new.bounds.exact[rows]]
        risk, entries, at = self._spread(
            new, rows, censored, reach.take(censored), self.likelihood.risk
        )
        masses = self._information(params).posterior.point.masses
        return NewRows(
            rows, risk, entries, at, entries.normalise(masses.log_mass(at) + entries.log_share)[0]
        )

    def log_risk(self, params: Array, new: Predictors) -> Array:
        at, result = self._new_rows(params, new), np.full(len(new), np.nan)
        moments = at.risk.moments(params, partial(at.entries.tilt, at.weights))
        result[at.rows] = moments.log_risk + at.risk.level(params)
        return result

    def log_risk_gradient(self, params: Array, new: Predictors) -> Array:
        at = self._new_rows(params, new)
        moments = at.risk.moments(params, partial(at.entries.tilt, at.weights))
        return moments.gradient + at.risk.centre[:, None]

    def forecast(self, params: Array, cov: Array, new: Predictors) -> Forecast:
        return MixtureForecast(self._information(params), cov, self._new_rows(params, new))

    def unplaced(self, params: Array) -> float:
        """The mass that this fit, not the starting curve, puts beyond the observed values."""
        curve, at = self.support.curve, self.likelihood.placements
        levels = curve.levels(self.design.predictors.given, len(self.rows))[self.rows]
        tails = curve.edges[levels + 1] - 1
        everyone = Placements(np.arange(len(tails)), self.support.cell_of[tails], at.regressors)
        mass = np.exp(self._information(params).posterior.point.masses.log_mass(everyone))
        return float(np.average(mass * np.isfinite(curve.before[tails]), weights=self.sets.weights))

    def notes(self, params: Array) -> list[str]:
        term, given = self.design.columns.covariate, self.options.given
        notes = []
        if given is None and not self.design.bounds.exact.all():
            notes.append(
                f"{term} is assumed to have one distribution for everyone, whatever their other "
                "covariates and stratum. If it depends on some, such as treatment, name them in "
                "`given`: their coefficients are biased otherwise."
            )
        if len(self.support.jump) < self.support.points:
            notes.append(
                f"The covariate's {self.support.points:,} values were gathered into "
                f"{len(self.support.jump):,} cells. Raise max_support to check that it does not "
                "matter."
            )
        return notes


def _refuse_options(options: Options) -> None:
    if options.ties != "breslow":
        raise CcoxError(
            'estimator="joint" cannot use ties="efron": Efron\'s method corrects a partial '
            'likelihood, and the full likelihood reduces to Breslow\'s. Use ties="breslow".'
        )
    if options.curve in ("nelson-aalen", "weibull"):
        raise CcoxError(
            f'estimator="joint" cannot use curve="{options.curve}": it estimates the covariate\'s '
            'masses freely. Leave curve out, or use curve="cox" with given.'
        )


def _refuse_design(design: Design) -> None:
    if design.start is not None or len(design.one_row_per_subject()) < len(design):
        raise CcoxError(
            'estimator="joint" needs one row for each subject, followed from time zero: its '
            "likelihood weighs a censored value by the whole survival history. Use "
            'Surv(time, event) with one row each, or estimator="weighted".'
        )


JOINT = Estimator(
    "joint (full likelihood)",
    "The coefficients, the baseline hazard and the covariate's distribution were estimated "
    "together, and the standard errors allow for all three.",
    Joint,
    tails=("largest",),
    refuse=_refuse_options,
)
