"""A partial likelihood whose design changes with time, on the user's own rows."""

import re
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NoReturn

import numpy as np

from ccox.core.arrays import Array, sum_by
from ccox.core.design import Design, Predictors
from ccox.core.options import Options
from ccox.errors import CcoxError
from ccox.estimators.base import Forecast, Problem
from ccox.estimators.partial_problem import PartialProblem
from ccox.estimators.timed.forecast import Jumps, forecast_by_period, forecast_by_time
from ccox.estimators.timed.pieces import Piece, Pieces, timed_columns
from ccox.likelihood import newton, partial
from ccox.likelihood.newton import Solution
from ccox.likelihood.partial import Evaluation, Hazard, Moments
from ccox.likelihood.risksets import RiskSets


def over_time(
    design: Design, options: Options, steady: Callable[[Design, Options], Problem]
) -> Problem:
    """The problem for a design with period() or tt(). `steady` prepares one without them."""
    timing, bounds = design.columns.timing, design.predictors.bounds
    assert timing is not None
    if (both := (timing.source >= 0) & (design.columns.source >= 0)).any():
        raise CcoxError(
            f"`{design.columns.terms[both.argmax()]}` multiplies tt() by cens(), which is not "
            "supported. For an effect of the censored covariate that changes with time write "
            "cens(...):period(1, 3), with times of your own."
        )
    is_joint = bounds is not None and options.estimator == "joint"
    if not is_joint and options.tail not in (None, "drop", "largest"):
        curve = ", with the default curve" if "normal" in (options.curve or "") else ""
        raise CcoxError(
            f'period() and tt() cannot be used with tail="{options.tail}". Pass '
            f'tail="largest"{curve}.'
        )
    problem = None if is_joint else steady(design, options)
    if not isinstance(problem, PartialProblem):
        several = bounds is not None and bounds.kind == "several"
        name = "auto" if options.auto else options.estimator
        raise CcoxError(
            f'period() and tt() cannot be used with estimator="{name}", whose likelihood takes '
            "each patient's relative risk as constant over time. Pass "
            f'estimator="{"complete-case" if several else "weighted"}", with no curve or tail.'
        )
    return OverTime(problem)


def _without_joint(advice: str) -> str:
    """Leave out any sentence that recommends an estimator which would refuse this model."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", advice)
    return " ".join(text for text in sentences if not re.search('"joint"|"auto"', text))


class OverTime(Problem):
    """Each piece of follow-up is `steady`'s model, with only that period's coefficients.

    So a censored row's relative risk is averaged afresh in each period, over the same curve.
    The tt() columns are ordinary, and are added to the log of that average.
    """

    def __init__(self, steady: PartialProblem) -> None:
        self._steady, self.design, self.options = steady, steady.design, steady.options
        self.sets, self.rows = steady.sets, steady.rows
        self.curve, self.exclusion = steady.curve, steady.exclusion
        timing = self.design.columns.timing
        assert timing is not None
        self._timing, self._timed = timing, np.flatnonzero(timing.source >= 0)
        #: (j, p) the columns that are constant within each period, and count in it.
        self._masks = timing.active.T * (timing.source < 0)
        self._pieces = Pieces(self.design, timing, self.sets, self.rows)

    def _states(self, params: Array) -> Iterator[tuple[Piece, Hazard, Moments]]:
        period = -1
        for piece in self._pieces:
            if piece.period != period:
                period = piece.period
                steady = self._steady.likelihood.moments(params * self._masks[period])
            moments = self._moments(params, piece, steady)
            yield piece, Hazard(piece.sets, moments.log_risk), moments

    def _moments(self, params: Array, piece: Piece, steady: Moments) -> Moments:
        mask, bend = self._masks[piece.period], steady.curvature
        log_risk, gradient = steady.log_risk.take(piece.rows), steady.gradient.take(piece.rows, 1)
        gradient[mask == 0] = 0
        if len(self._timed):
            values = piece.values * self._timing.active[self._timed, piece.period, None]
            gradient[self._timed] = values
            log_risk += params[self._timed] @ values
        if bend is None:
            return Moments(log_risk, gradient)
        return Moments(
            log_risk,
            gradient,
            lambda weights: bend(self._by_row(piece, weights)) * np.outer(mask, mask),
        )

    def _by_row(self, piece: Piece, values: Array) -> Array:
        return sum_by(piece.rows, values, len(self.rows))

    @np.errstate(all="ignore")
    def evaluate(self, params: Array) -> Evaluation:
        parts = [partial.evaluate(*state[1:], params)[1:] for state in self._states(params)]
        return Evaluation(params, *(reduce(np.add, each) for each in zip(*parts, strict=True)))

    def solve(
        self, start: Array | None = None, maxiter: int | None = None, progress: bool | None = False
    ) -> Solution:
        names = self.design.columns.names
        current = null = self.evaluate(np.zeros(len(names)))
        newton.check_rank(null, names)
        if start is not None and null.loglik < (given := self.evaluate(start)).loglik < np.inf:
            current = given
        events = float(self.sets.deaths.sum())
        return newton.maximise(self.evaluate, current, null.fisher, events, names, maxiter)

    def solve_near(self, guess: Array) -> Solution:
        return self.solve(guess)

    def _typical(self, params: Array) -> Array:
        """Constant coefficients to stand for these: each period's, weighted by its events."""
        periods = self._timing.period_of(self.sets.slot_times)
        return params * np.average(self._masks[periods], axis=0, weights=self.sets.deaths)

    def notes(self, params: Array) -> list[str]:
        return list(map(_without_joint, self._steady.notes(self._typical(params))))

    def forecast_doubt(self, params: Array, new: Predictors) -> str:
        doubts = (self._steady.forecast_doubt(params * mask, new) for mask in self._masks)
        return _without_joint(next(filter(None, doubts), ""))

    def expected_events(self, params: Array) -> Array:
        result = np.zeros(len(self.rows))
        for piece, hazard, _ in self._states(params):
            result += self._by_row(piece, hazard.expected())
        return result

    def score_residuals(self, params: Array) -> Array:
        result = np.zeros((len(params), len(self.rows)))
        for piece, hazard, moments in self._states(params):
            result += self._by_row(piece, partial.score_residuals(hazard, moments.gradient))
        return result

    def schoenfeld_residuals(self, params: Array) -> Array:
        result = np.empty((len(params), len(self.sets.events)))
        for piece, hazard, moments in self._states(params):
            result[:, piece.events] = partial.schoenfeld_residuals(hazard, moments.gradient)
        return result

    def trend(self, params: Array, clock: Array) -> tuple[Array, Array]:
        score, information = np.zeros(len(params)), np.zeros((3, len(params), len(params)))
        for piece, hazard, moments in self._states(params):
            for power in range(3):
                at = partial.evaluate(hazard, moments, params, clock[piece.slots] ** power)
                information[power] += at.information
                score += at.score * (power == 1)
        flat, cross, square = information
        return score, np.block([[flat, cross], [cross, square]])

    def risks(self, params: Array) -> Iterator[tuple[RiskSets, Array]]:
        """Risk sets that between them hold each event once, with their rows' log risks."""
        return ((piece.sets, moments.log_risk) for piece, _, moments in self._states(params))

    def _jumps(self, params: Array) -> Jumps:
        slots = len(self.sets.slot_ends)
        logs, noise, means = np.empty(slots), np.empty(slots), np.empty((len(params), slots))
        for piece, hazard, moments in self._states(params):
            origins = piece.origins * self._timing.active[self._timed, piece.period, None]
            mask, own = self._masks[piece.period], piece.slots
            level = self._steady.risk.level(params * mask) + params[self._timed] @ origins
            logs[own] = np.log(hazard.increments) - hazard.shift - level
            noise[own] = hazard.relative_variance()
            mean = hazard.tie_means(moments.gradient, 0, 2) / hazard.total / hazard.increments
            mean[self._timed] += origins
            means[:, own] = mean + (self._steady.risk.centre * mask)[:, None]
        return Jumps(self.sets, self._timing.period_of(self.sets.slot_times), logs, noise, means)

    def log_baseline(self, params: Array) -> Array:
        return self._jumps(params).logs

    def log_risk(self, params: Array, new: Predictors) -> NoReturn:
        raise CcoxError(
            "With period() or tt() a patient's relative risk changes with time, so there is no "
            "one value to predict. Use predict_survival() or predict_median()."
        )

    log_risk_gradient = log_risk

    def starting_risk(self, params: Array, new: Predictors) -> Array:
        """The first period's log risk, without tt(); NaN for the rows that have no curve."""
        return self._steady.log_risk(params * self._masks[0], new)

    def period_gradients(self, params: Array, new: Predictors) -> list[Array]:
        """For each period, the gradient (p, m) of the log risk, without tt()."""
        return [self._steady.log_risk_gradient(params * m, new) * m[:, None] for m in self._masks]

    def forecast(self, params: Array, cov: Array, new: Predictors) -> Forecast:
        jumps, gradients = self._jumps(params), np.array(self.period_gradients(params, new))
        logs = np.array([self._steady.log_risk(params * mask, new) for mask in self._masks])
        if not len(self._timed):
            return forecast_by_period(jumps, logs, gradients, cov)
        times, active = self.sets.slot_times, self._timing.active[self._timed][:, jumps.periods]

        def at(rows: Array) -> tuple[Array, Array]:
            assert new.timed is not None
            each = rows.repeat(len(times))
            matrix, timed = new.matrix[self._timed][:, each], new.timed[:, each]
            values = timed_columns(self.design, matrix, timed, np.tile(times, len(rows)))
            values = values.reshape(-1, len(rows), len(times)) * active[:, None]
            gradient = gradients[:, :, rows].transpose(1, 2, 0)[..., jumps.periods]
            gradient[self._timed] = values
            log_risk = logs[:, rows].T[:, jumps.periods]
            return log_risk + np.tensordot(params[self._timed], values, 1), gradient

        return forecast_by_time(jumps, at, cov)
