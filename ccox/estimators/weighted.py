"""The estimator of Lin, Halabi and Choi: average a censored row's relative risk over a curve."""

import warnings
from dataclasses import replace

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design, Predictors, take
from ccox.core.options import Options
from ccox.covariate.curve import Curve, Reach
from ccox.covariate.expectation import Expectation
from ccox.errors import CcoxError, CcoxWarning, count
from ccox.estimators.base import Estimator, covariate_curve
from ccox.estimators.partial_problem import PartialProblem
from ccox.estimators.risk import RelativeRisk
from ccox.likelihood.newton import Solution
from ccox.likelihood.partial import Evaluation, Moments

#: Above this `bias_index` the summary points to the joint estimator. docs/validation.md has
#: the simulations that set it.
BIAS_THRESHOLD = 0.08
#: log E(risk) − E(log risk) for a log risk with a standard deviation of about 0.7.
_WIDE_SPREAD = 0.25


class Weighted(PartialProblem):
    """r*_i = Σ_j π_ij exp(θ' x_i(w_j)), over the curve's values that row i could have."""

    curve: Curve

    def __init__(self, design: Design, options: Options, curve: Curve | None = None) -> None:
        self.design, self.options = design, options
        self.curve = covariate_curve(design, options) if curve is None else curve
        self.exclusion = beyond_curve(design)
        usable, averaged, reach = self._locate(design.predictors, new=False)
        super().__init__(design, options, usable)
        basis = design.columns.basis(design.bounds.sign * self.curve.values)
        self._reference = basis.mean(axis=1)
        self._basis = basis - self._reference[:, None]
        self._growth = self._tail_growth() if options.tail == "exponential" else 0 * self._reference
        self.risk, self.expectation = self._average(design.predictors, self.rows, averaged, reach)
        self.tilt, self._basis = self.expectation.tilt, self.expectation.basis

    def _locate(self, predictors: Predictors, *, new: bool) -> tuple[Array, Array, Reach]:
        """Which rows can be used; the censored ones among them; and where those lie."""
        bounds = predictors.bounds
        assert bounds is not None and self.options.tail is not None
        censored = bounds.order[~bounds.exact.take(bounds.order)]
        given = take(predictors.given, censored)
        reach = self.curve.reach(bounds.take(censored), given, self.options.tail, new=new)
        usable, placed = np.ones(len(predictors), dtype=bool), reach.usable
        usable[censored[~placed]] = False
        return usable, censored[placed], reach.take(placed)

    def _average(
        self,
        predictors: Predictors,
        rows: Array,
        averaged: Array,
        reach: Reach,
        like: RelativeRisk | None = None,
    ) -> tuple[RelativeRisk, Expectation]:
        assert predictors.bounds is not None
        values = predictors.bounds.lower.copy()
        values[averaged] = np.nan
        columns = self.design.columns
        risk = RelativeRisk(columns, predictors, rows, values, averaged, self._reference, like)
        return risk, Expectation(self.curve, reach, self._basis, list(risk.loadings), self._growth)

    def _new_moments(self, params: Array, new: Predictors) -> tuple[Array, Moments]:
        usable, averaged, reach = self._locate(new, new=True)
        rows = np.flatnonzero(usable)
        risk, expectation = self._average(new, rows, averaged, reach, self.risk)
        return rows, risk.moments(params, expectation.tilt)

    def _pilot(self, subsample: Design) -> "Weighted":
        return Weighted(subsample, self.options)

    def _tail_growth(self) -> Array:
        """The slope of each basis function beyond the curve, where all must be straight."""
        first, last = self.curve.smallest.min(), self.curve.values.max()
        ends = self.curve.values[self.curve.edges[1:] - 1]
        points = np.append(ends, last + (last - first) * np.array([0.5, 3, 100]))
        try:
            with warnings.catch_warnings(action="ignore", category=CcoxWarning):  # of extrapolating
                basis = self.design.columns.basis(self.design.bounds.sign * points)
        except CcoxError:
            basis = np.full((len(self._basis), len(points)), np.nan)
        with np.errstate(invalid="ignore"):
            growth = (basis[:, -1] - basis[:, 0]) / (points[-1] - points[0])
        line = basis[:, :1] + growth[:, None] * (points - points[0])
        if not (np.abs(basis - line) <= 1e-9 * np.abs(basis).max(axis=1, keepdims=True)).all():
            raise CcoxError(
                f'tail="exponential" needs every term to be linear in '
                f"{self.design.columns.covariate} beyond its last value: the expected relative "
                'risk of a curved term may not exist. Use tail="largest" or "drop".'
            )
        return growth

    def _check_tail(self, params: Array) -> None:
        if self.options.tail != "exponential":
            return
        excess = self.expectation.tail_excess(self.risk.slopes(params))
        if excess >= 1:
            raise CcoxError(
                f'With tail="exponential" the expected relative risk is infinite: the effect of '
                f"{self.design.columns.covariate} grows {excess:.3g} times as fast as the tail "
                'dies away. Use tail="largest", or estimator="joint".'
            )

    def evaluate(self, params: Array) -> Evaluation:
        self._check_tail(params)
        return super().evaluate(params)

    def solve(
        self, start: Array | None = None, maxiter: int | None = None, progress: bool | None = False
    ) -> Solution:
        if self.options.tail == "exponential":
            # The likelihood always peaks short of the tail's rate, however large the effect.
            # Only a fit without that barrier shows whether the data ask for more.
            bounded = Weighted(self.design, replace(self.options, tail="largest"), self.curve)
            self._check_tail(bounded.solve().params)
        return super().solve(start, maxiter)

    def solve_near(self, guess: Array) -> Solution:
        return self.solve() if self.options.tail == "exponential" else super().solve_near(guess)

    def bias_index(self, params: Array) -> float:
        """The spread of the censored rows' log relative risk, weighed by the hazard they met.

        The estimator ignores that those still alive are the low-risk part of a row's
        distribution. To first order that misstates the row's log hazard by the variance of its
        log risk times its cumulative hazard. The index averages this over expected events,
        with the hazard capped at 1, beyond which the first order overstates it.
        """
        hazard, moments = self.state(params)
        if moments.curvature is None:
            return 0.0
        met = hazard.expected()
        expected = met * (1 if self.sets.weights is None else self.sets.weights)
        return float(
            params @ moments.curvature(expected * met.clip(0, 1)) @ params / expected.sum()
        )

    def forecast_doubt(self, params: Array, new: Predictors) -> str:
        """exp(−Λ r*) treats a mixture of low and high risks as one middling risk for ever."""
        usable, averaged, reach = self._locate(new, new=True)
        if not len(averaged):
            return ""
        risk, expectation = self._average(new, np.flatnonzero(usable), averaged, reach, self.risk)
        slopes = risk.slopes(params)
        mean_log_risk = (slopes * expectation.tilt(0 * slopes).mean).sum(axis=0)
        doubtful = expectation.tilt(slopes).log_mean - mean_log_risk > _WIDE_SPREAD
        if self.options.tail == "drop" and new.bounds is not None:
            ignored = self.curve.log_mass(reach.tail, reach.risk) > expectation.log_total
            doubtful |= ignored & (new.bounds.upper[averaged] == np.inf)
        if not doubtful.any():
            return ""
        return (
            f"Survival for {count(int(doubtful.sum()), 'patient')} with a censored covariate may "
            "be far off: the weighted estimator gives one average risk to possible values that "
            'differ widely, or lie mostly beyond the curve. Predict with estimator="joint".'
        )

    def notes(self, params: Array) -> list[str]:
        index = self.bias_index(params)
        if not index > BIAS_THRESHOLD:
            return []
        return [
            "The effect is strong enough that the weighted estimator may be biased, and its "
            "intervals may miss: the censored rows' relative risks are widely spread (index "
            f'{index:.2f}, above {BIAS_THRESHOLD}). Compare with estimator="joint".'
        ]


def beyond_curve(design: Design) -> str:
    side = "below" if design.bounds.kind == "left" else "above"
    return f"covariate censored with no observed value {side} it"


WEIGHTED = Estimator(
    "weighted (Lin, Halabi and Choi)",
    "",
    Weighted,
    tails=("drop", "largest", "exponential"),
)
