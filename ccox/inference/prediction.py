"""Risks, survival curves and medians for new patients, and the baseline hazard."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ccox.core.arrays import Array, blocks, split_by
from ccox.core.design import Predictors
from ccox.errors import CcoxError, check_share, count, listing, warn
from ccox.inference.fitted import Fitted
from ccox.likelihood.risksets import TIME_TOLERANCE


@dataclass(frozen=True)
class Patients:
    """Rows to predict for. `predictors` and `log_risk` cover those at `positions` in `index`."""

    index: pd.Index
    positions: Array
    predictors: Predictors | None
    log_risk: Array

    def scatter(self, values: Array) -> Array:
        """Values for the usable rows, with NaN in the place of the others."""
        result = np.full((len(self.index), *values.shape[1:]), np.nan)
        result[self.positions] = values
        return result


def patients(fit: Fitted, frame: pd.DataFrame | None, *, curves: bool = False) -> Patients:
    """New data (by default the fit's own rows), with a warning for any that cannot be used."""
    predictors: Predictors | None
    if frame is None:
        predictors, index = fit.dataset.design.predictors.take(fit.used), fit.labels(fit.used)
        positions, lost = np.arange(len(index)), {}
    else:
        predictors, sieve = fit.dataset.encoder.encode_new(frame)
        index, positions, lost = frame.index, sieve.scope.positions, sieve.dropped
    log_risk = np.empty(0)
    if predictors is not None:
        log_risk = fit.problem.log_risk(fit.params, predictors)
        usable = np.isfinite(log_risk)
        reason = "covariate censored beyond the fitted curve, or between its values"
        lost[fit.problem.exclusion if fit.problem.curve is None else reason] = positions[~usable]
        if curves and predictors.strata is not None and fit.problem.sets.strata is not None:
            absent = usable & ~np.isin(predictors.strata, fit.problem.sets.strata)
            lost["every fitted row of its stratum was left out"] = positions[absent]
            usable &= ~absent
        predictors = predictors.take(np.flatnonzero(usable)) if usable.any() else None
        positions, log_risk = positions[usable], log_risk[usable]
    if (
        curves
        and predictors is not None
        and (doubt := fit.problem.forecast_doubt(fit.params, predictors))
    ):
        warn(doubt)
    if len(positions) < len(index):
        why = [
            f"{reason} (index {listing(index[rows].tolist(), 3)})"
            for reason, rows in lost.items()
            if len(rows)
        ]
        warn(
            f"The prediction is NaN for {count(len(index) - len(positions), 'row')}: "
            f"{'; '.join(why)}."
        )
    return Patients(index, positions, predictors, log_risk)


@dataclass(frozen=True)
class _Stratum:
    """Some patients, and their stratum's event `times` (rising), slots and last follow-up."""

    rows: Array
    times: Array
    slots: Array
    last: float

    def slots_at(self, times: Array) -> Array:
        found = self.times.searchsorted(times * (1 + TIME_TOLERANCE), "right")
        return np.append(-1, self.slots)[found]


def _strata(fit: Fitted, predictors: Predictors) -> Iterator[_Stratum]:
    sets = fit.problem.sets
    codes = np.zeros(len(predictors), np.intp) if predictors.strata is None else predictors.strata
    firsts = np.append(0, sets.stratum_ends[:-1])
    place = (
        {0: 0} if sets.strata is None else {code: k for k, code in enumerate(sets.strata[firsts])}
    )
    for rows in split_by(codes):
        k = place[codes[rows[0]]]
        slots = np.arange(*sets.slot_ends.searchsorted([firsts[k], sets.stratum_ends[k]]))[::-1]
        yield _Stratum(rows, sets.stop[sets.slot_ends[slots]], slots, sets.stop[firsts[k]])


def _band(hazard: Array, variance: Array, alpha: float) -> Array:
    """Survival, its standard error, and limits that are symmetric in log survival."""
    survival, error = np.exp(-hazard), np.sqrt(variance.clip(0))
    margin = stats.norm.isf(alpha / 2) * error
    return np.array(
        [
            survival,
            survival * error,
            np.exp(-hazard - margin),
            np.exp(np.minimum(margin - hazard, 0)),
        ]
    )


def _check_times(times: Any, name: str) -> Array:
    try:
        values = np.atleast_1d(np.asarray(times))
        values = values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values
        if (
            values.ndim == 1
            and values.dtype.kind in "iuf"
            and (np.isfinite(values) & (values >= 0)).all()
        ):
            return values.astype(float)
    except ValueError:
        pass
    raise CcoxError(f"{name} must be finite, non-negative numbers in the outcome's unit of time.")


def _check_alive_at(alive_at: Any) -> Array:
    """The time of conditioning; −1, before any event, if there is none."""
    if alive_at is not None and not isinstance(alive_at, Real):
        raise CcoxError(f"alive_at must be one time; got {alive_at!r}.")
    return np.array([-1.0]) if alive_at is None else _check_times(alive_at, "alive_at")


def survival(
    fit: Fitted, new: Patients, times: Any, alpha: float, alive_at: float | None
) -> pd.DataFrame:
    """A long table of survival at `times`: by default zero and every event time."""
    check_share("alpha", alpha)
    since = _check_alive_at(alive_at)
    default = times is None
    times = (
        np.unique(np.append(0, fit.problem.sets.slot_times))
        if default
        else _check_times(times, "times")
    )
    result = np.empty((len(new.positions), len(times), 4))
    if new.predictors is not None:
        forecast, shortest = fit.problem.forecast(fit.params, fit.cov, new.predictors), np.inf
        for stratum in _strata(fit, new.predictors):
            slots, shortest = (
                stratum.slots_at(np.maximum(times, since)),
                min(shortest, stratum.last),
            )
            for part in blocks(len(stratum.rows), len(times) * len(fit.params), 500_000):
                rows = stratum.rows[part]
                grid = np.broadcast_to(slots, (len(rows), len(slots)))
                start = np.broadcast_to(stratum.slots_at(since), (len(rows), 1))
                result[rows] = _band(*forecast(rows, grid, start), alpha).transpose(1, 2, 0)
        if not default and times.max(initial=0) > shortest * (1 + TIME_TOLERANCE):
            warn(
                f"Follow-up ends at {shortest:g}, and the curve is carried on flat to "
                f"{times.max():g}. The data say nothing about that stretch."
            )
    table = pd.DataFrame(
        new.scatter(result).reshape(-1, 4), columns=["survival", "std_err", "lower", "upper"]
    )
    table.insert(0, "time", np.tile(times, len(new.index)))
    table.insert(0, "row", new.index.to_flat_index().repeat(len(times)))
    return table


def median(fit: Fitted, new: Patients, alpha: float, alive_at: float | None) -> pd.DataFrame:
    """The times at which each curve and its two limits first reach one half."""
    check_share("alpha", alpha)
    since = _check_alive_at(alive_at)
    result = np.full((len(new.positions), 3), np.nan)
    if new.predictors is not None:
        forecast = fit.problem.forecast(fit.params, fit.cov, new.predictors)
        for stratum in _strata(fit, new.predictors):
            slots = stratum.slots_at(np.maximum(stratum.times, since))
            for part in blocks(len(stratum.rows), len(slots) * len(fit.params), 500_000):
                rows = stratum.rows[part]
                grid = np.broadcast_to(slots, (len(rows), len(slots)))
                start = np.broadcast_to(stratum.slots_at(since), (len(rows), 1))
                reached = _band(*forecast(rows, grid, start), alpha)[[0, 2, 3]] <= 0.5
                first = np.append(reached, np.ones((3, len(rows), 1), bool), axis=2).argmax(axis=2)
                result[rows] = np.append(stratum.times, np.nan)[first].T
    return pd.DataFrame(new.scatter(result), new.index, ["median", "lower", "upper"])


def baseline_hazard(fit: Fitted) -> pd.DataFrame:
    """The hazard of a design row of zeros, at each event time of each stratum."""
    sets, strata = fit.problem.sets, fit.dataset.encoder.strata
    log_jumps = fit.problem.log_baseline(fit.params)
    if np.abs(log_jumps).max() > 700:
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
