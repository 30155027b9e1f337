"""The estimator of Lin, Halabi and Choi: average a censored row's relative risk over a curve."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Columns, Design, Predictors
from ccox.core.options import Options
from ccox.covariate.averages import Smooth, Source, Spread, Steps
from ccox.covariate.shift import Shift
from ccox.covariate.tails import tail_of
from ccox.errors import CcoxError, count
from ccox.estimators import curves
from ccox.estimators.base import Estimator, Problem
from ccox.estimators.partial_problem import PartialProblem
from ccox.estimators.profiled import Profiled
from ccox.estimators.risk import RelativeRisk, Tilt
from ccox.likelihood.cox import CoxLikelihood
from ccox.likelihood.newton import Solution
from ccox.likelihood.partial import Evaluation, Moments
from ccox.likelihood.ridge import Penalised

#: Above this `bias_index` the summary points to the joint estimator. docs/validation.md has
#: the simulations that set it.
BIAS_THRESHOLD = 0.08
#: log E(risk) − E(log risk) for a log risk with a standard deviation of about 0.7.
_WIDE_SPREAD = 0.25


class Weighted(PartialProblem):
    """r*_i = Σ_j π_ij exp(θ' x_i(w_j)), over the curve's values that row i could have.

    Under a free tail its coefficients are followed by those of `shift`.
    """

    def __init__(self, design: Design, options: Options, source: Source | None = None) -> None:
        self.design, self.options, self._tail = design, options, tail_of(options.tail)
        self.source = source or curves.source(design, options)
        self.curve, self.exclusion = self.source.curve, beyond_curve(design)
        self._spread = spread = self.source.spread(design.predictors, new=False)
        super().__init__(design, options, spread.usable)
        self.shift = Shift()
        if self._tail.shifted:
            chances = spread.chances()
            if design.subject is not None:  # a subject's rows count once between them
                chances /= np.bincount(design.subject)[design.subject]
            regressors = spread.end_regressors() if self._tail.slopes else None
            self.shift = Shift(self.source.ends, chances, regressors, design.weights)
        self.risk, self.tilt = self._average(design.predictors, self.rows, spread)

    @cached_property
    def likelihood(self) -> CoxLikelihood:
        plain = super().likelihood
        if not len(self.shift):
            return plain
        precision = np.diag(np.append(np.zeros(len(plain.names)), self.shift.precision))
        names = [*plain.names, *["the free tail"] * len(self.shift)]
        return Penalised(self.sets, plain.moments, names, precision)

    def _average(
        self, predictors: Predictors, rows: Array, spread: Spread, like: RelativeRisk | None = None
    ) -> tuple[RelativeRisk, Tilt]:
        assert predictors.bounds is not None
        values = predictors.bounds.lower.copy()
        values[spread.averaged] = np.nan
        columns, reference = self.design.columns, self.source.reference
        varying, (ends, own) = (
            (columns.source >= 0).sum(),
            np.unique(self.shift.source, return_inverse=True),
        )
        if len(ends):
            columns = _with_indicators(columns, len(reference) + own, len(ends))
            reference = np.append(reference, np.zeros(len(ends)))
            loadings = self.shift.loadings(spread.end_regressors(), len(predictors))
            predictors = replace(predictors, matrix=np.vstack([predictors.matrix, loadings]))
        risk = RelativeRisk(columns, predictors, rows, values, spread.averaged, reference, like)
        return risk, spread.tilt(list(risk.loadings[:varying]), ends)

    def _new(self, new: Predictors) -> tuple[Spread, RelativeRisk, Tilt]:
        spread = self.source.spread(new, new=True)
        return spread, *self._average(new, np.flatnonzero(spread.usable), spread, self.risk)

    def _new_moments(self, params: Array, new: Predictors) -> tuple[Array, Moments]:
        spread, risk, tilt = self._new(new)
        return np.flatnonzero(spread.usable), risk.moments(params, tilt)

    def _pilot(self, subsample: Design) -> "Weighted":
        if self._tail.shifted:
            raise CcoxError("A subsample's free tail has other parameters.")
        return Weighted(subsample, self.options)

    def _check_tail(self, params: Array) -> None:
        unbounded = self._tail.extends or self.curve is None
        if unbounded and (refusal := self._spread.refusal(self.risk.slopes(params))):
            raise CcoxError(refusal)

    def evaluate(self, params: Array) -> Evaluation:
        self._check_tail(params)
        return super().evaluate(params)

    def solve(
        self, start: Array | None = None, maxiter: int | None = None, progress: bool | None = False
    ) -> Solution:
        if self._tail.extends and self.curve is not None:
            # The likelihood always peaks short of the tail's rate, however large the effect.
            # Only a fit without that barrier shows whether the data ask for more.
            bounded = Steps(self.design, self.curve, "largest")
            options = replace(self.options, tail="largest")
            self._check_tail(Weighted(self.design, options, bounded).solve().params)
        solution = super().solve(start, maxiter)
        if self.curve is None:
            self._check_tail(solution.params)
        return solution

    def solve_near(self, guess: Array) -> Solution:
        unbounded = self._tail.extends or self.curve is None
        return self.solve() if unbounded else super().solve_near(guess)

    def unplaced(self, params: Array) -> float | None:
        if isinstance(self.source, Smooth):
            return self.source.distribution.unplaced(self.source.distribution.start)
        return super().unplaced(params)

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
        spread, risk, tilt = self._new(new)
        if not len(spread.averaged):
            return ""
        slopes = risk.slopes(params)
        mean_log_risk = (slopes * tilt(0 * slopes).mean).sum(axis=0)
        doubtful = (tilt(slopes).log_mean - mean_log_risk > _WIDE_SPREAD) | spread.mostly_ignored()
        if not doubtful.any():
            return ""
        return (
            f"Survival for {count(int(doubtful.sum()), 'patient')} with a censored covariate may "
            "be far off: the weighted estimator gives one average risk to possible values that "
            'differ widely, or lie mostly beyond the curve. Predict with estimator="joint" '
            'or "auto"; or, if the covariate is a time to progression, with illness_death().'
        )

    def notes(self, params: Array) -> list[str]:
        index = self.bias_index(params)
        if not index > BIAS_THRESHOLD:
            return []
        return [
            "The effect is strong enough that the weighted estimator may be biased, and its "
            "intervals may miss: the censored rows' relative risks are widely spread (index "
            f'{index:.2f}, above {BIAS_THRESHOLD}). Compare with estimator="joint" or "auto".'
        ]


def _with_indicators(columns: Columns, source: Array, ends: int) -> Columns:
    """Add columns on the indicators of the ends, in which no observed row lies."""

    def basis(values: Array) -> Array:
        return np.vstack([columns.basis(values), np.zeros((ends, len(values)))])

    return replace(columns, source=np.append(columns.source, source), basis=basis)


def beyond_curve(design: Design) -> str:
    side = "below" if design.bounds.kind == "left" else "above"
    return f"covariate censored with no observed value {side} it"


def _prepare(design: Design, options: Options) -> Problem:
    problem = Weighted(design, options)
    return Profiled(problem, problem.shift) if len(problem.shift) else problem


WEIGHTED = Estimator(
    "weighted (Lin, Halabi and Choi)",
    "",
    _prepare,
    tails=("drop", "largest", "exponential", "free", "curve"),
)
