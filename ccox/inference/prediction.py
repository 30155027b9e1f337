"""Survival curves and expected events for new patients, and the baseline hazard."""

import os
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ccox.core.arrays import Array, blocks
from ccox.errors import CcoxError, check_share, warn
from ccox.inference.fitted import Fitted
from ccox.inference.patients import MOST_ROWS, Patients, outcome_times, warn_of_gaps
from ccox.inference.timeline import Timeline
from ccox.likelihood.risksets import TIME_TOLERANCE

#: Numbers in the largest working array of a forecast.
WORKSPACE = 200_000
_BYTES_A_ROW = 64


class Curves:
    """Patients' cumulative hazards, counted from the step `since` at which each was alive."""

    def __init__(self, fit: Fitted, new: Patients, alive_at: Array) -> None:
        assert new.predictors is not None
        self.line = Timeline(fit.problem.sets, new.predictors)
        self.since = self.line.steps_at(alive_at)
        self._forecast = fit.problem.forecast(fit.params, fit.cov, new.predictors)
        self._height = max(1, len(fit.params))

    def blocks(self, rows: Array, width: int) -> list[Array]:
        """`rows` in groups whose curves, at `width` steps, fit the workspace."""
        return [rows[part] for part in blocks(len(rows), width * self._height, WORKSPACE)]

    def at(self, rows: Array, steps: Array) -> tuple[Array, Array]:
        """(r, t) the hazard, and its standard error."""
        since, slots = self.since[rows, None], self.line.slots
        hazard, variance = self._forecast(
            rows, slots(rows, np.maximum(steps, since)), slots(rows, since)
        )
        return hazard, np.sqrt(variance.clip(0))

    def each_at(self, rows: Array, steps: Array) -> tuple[Array, Array]:
        """(r,) the same, at one step for each row."""
        result = np.empty((2, len(rows), 1))
        for part in blocks(len(rows), self._height, WORKSPACE):
            result[:, part] = self.at(rows[part], steps[part, None])
        return result[0, :, 0], result[1, :, 0]


def critical_value(alpha: float) -> float:
    check_share("alpha", alpha)
    return float(-special.ndtri(alpha / 2))


def survival_times(fit: Fitted, rows: int, times: Any) -> Array:
    """The times of a table of survival for `rows` patients, unless it would be too long."""
    if times is not None:
        times, most = outcome_times(fit, times, "times"), _memory() // _BYTES_A_ROW
        which, remedy = "times", "Ask for fewer times"
    else:
        times, most = np.unique(np.append(0, fit.problem.sets.slot_times)), MOST_ROWS
        some = ", ".join(f"{time:.2g}" for time in np.quantile(times, [0.25, 0.5, 0.75]))
        which, remedy = "times (zero and every event time)", f"Name a few, as in times=[{some}]"
    if rows * len(times) > most:
        raise CcoxError(
            f"Survival for {rows:,} rows at {len(times):,} {which} would be a table of "
            f"{rows * len(times):,} rows, and need {rows * len(times) * _BYTES_A_ROW / 1e9:.1f} GB "
            f"of memory. {remedy}, or predict for fewer rows at once."
        )
    return times


def _memory() -> int:
    """The machine's memory in bytes, or a generous guess where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 64 << 30


def survival(fit: Fitted, new: Patients, times: Any, alpha: float, since: Array) -> pd.DataFrame:
    """A long table of survival, with limits that are symmetric in log survival."""
    z, grid = critical_value(alpha), survival_times(fit, len(new.index), times)
    result = np.full((5, len(new.index), len(grid)), np.nan)
    result[0] = grid
    if new.predictors is not None:
        curves = Curves(fit, new, since)
        for rows in curves.blocks(np.arange(len(since)), len(grid)):
            hazard, error = curves.at(rows, curves.line.shared_steps(rows, grid))
            alive, margin = np.exp(-hazard), z * error
            limits = np.exp(-hazard - margin), np.exp(np.minimum(margin - hazard, 0))
            result[1:, new.positions[rows]] = alive, alive * error, *limits
        if times is not None:
            _warn_past_follow_up(curves.line.last, np.full(len(since), grid.max(initial=0)))
    columns = ["time", "survival", "std_err", "lower", "upper"]
    table = pd.DataFrame(result.reshape(5, -1).T, columns=columns, copy=False)
    if new.strata is not None:
        table.insert(0, "stratum", new.strata.repeat(len(grid)))
    table.insert(0, "row", new.index.to_flat_index().repeat(len(grid)))
    return table


def _warn_past_follow_up(last: Array, asked: Array) -> None:
    if (past := asked > last * (1 + TIME_TOLERANCE)).any():
        warn(
            f"Follow-up ends at {last[past].min():g}, and the curve is carried on flat to "
            f"{asked[past].max():g}. The data say nothing about that stretch."
        )


def expected(fit: Fitted, new: Patients, start: Array | None, stop: Array) -> tuple[Array, Array]:
    """The cumulative hazard over each usable row's follow-up, and its standard error."""
    if new.predictors is None:
        return np.empty(0), np.empty(0)
    stop = stop[new.positions]
    start = np.full(len(stop), -1.0) if start is None else start[new.positions]
    unknown = np.isnan(start + stop)
    warn_of_gaps(new.index, {"missing its time of follow-up": new.positions[unknown]})
    start, stop = np.where(unknown, -1.0, start), np.where(unknown, -1.0, stop)
    curves = Curves(fit, new, start)
    _warn_past_follow_up(curves.line.last, stop)
    hazard, error = curves.each_at(np.arange(len(stop)), curves.line.steps_at(stop))
    return np.where(unknown, np.nan, hazard), np.where(unknown, np.nan, error)


def baseline_hazard(fit: Fitted) -> pd.DataFrame:
    """The hazard of a design row of zeros, at each event time of each stratum."""
    sets, strata = fit.problem.sets, fit.dataset.encoder.strata
    with np.errstate(divide="ignore"):  # the jump at a wild value's own event may be zero
        log_jumps = fit.problem.log_baseline(fit.params)
    if log_jumps.max() > 700 or np.median(log_jumps) < -700:
        raise CcoxError(
            "The hazard at covariates of zero is beyond floating-point range, because zero is so "
            "far from the data. Centre the covariates, or use predict_survival()."
        )
    jumps = np.exp(log_jumps)
    cumulative = sets.accumulate(jumps)[:-1]
    table = pd.DataFrame(
        {
            "time": sets.slot_times,
            "hazard": jumps,
            "cumulative_hazard": cumulative,
            "survival": np.exp(-cumulative),
        }
    )
    if strata is not None:
        table.insert(0, "stratum", np.array(strata.names(), dtype=object)[sets.slot_strata])
    return table.iloc[np.lexsort((sets.slot_times, sets.slot_strata))].reset_index(drop=True)
