"""Read what a user says of new patients, and lay their forecasts out as tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ccox.core.arrays import Array
from ccox.core.clocks import Clocks
from ccox.core.times import as_times
from ccox.errors import CcoxError, count, listing, warn
from ccox.formula.evaluating.columns import Table
from ccox.inference.lookahead import name_rows
from ccox.io.tables import as_frame
from ccox.multistate.cohort import Cohort
from ccox.multistate.forecast import Forecaster, Status

_MOST_DEFAULT_TIMES = 500
_MOST_CELLS = 10_000_000


@dataclass(frozen=True)
class Forecast:
    """`chances` and `variances` are (3, rows, times), with NaN for a row that cannot be used."""

    index: pd.Index
    times: Array
    chances: Array
    variances: Array

    def table(self, columns: dict[str, Array]) -> pd.DataFrame:
        """A row for each patient and time."""
        row = self.index.to_flat_index().repeat(len(self.times))
        time = np.tile(self.times, len(self.index))
        return pd.DataFrame({"row": row, "time": time} | {k: v.ravel() for k, v in columns.items()})

    def limits(self, state: int, alpha: float) -> tuple[Array, Array]:
        """Symmetric in log(−log p), which keeps them within 0 and 1."""
        chance, error = self.chances[state], np.sqrt(self.variances[state].clip(0))
        inside = (chance > 0) & (chance < 1 - 1e-12)
        safe = np.where(inside, chance, 0.5)
        margin = np.minimum(special.ndtri(1 - alpha / 2) * error / (safe * -np.log(safe)), 700)
        lower, upper = (np.where(inside, safe ** np.exp(x), chance) for x in (margin, -margin))
        return lower, upper


def forecast(
    cohort: Cohort, model: Forecaster, newdata: Any, times: Any, alive_at: Any, errors: bool
) -> Forecast:
    frame = as_frame(newdata, "newdata")
    times, chosen = (
        (_default_times(cohort), False) if times is None else (as_times(times, "times"), True)
    )
    if len(frame) * len(times) > _MOST_CELLS:
        raise CcoxError(
            f"{len(frame):,} patients at {len(times):,} times would make a table of "
            f"{len(frame) * len(times):,} rows. Pass a few times, as in times=[1, 2, 5], or "
            "predict for fewer patients at once."
        )
    since = None if alive_at is None else _alive_at(alive_at, frame)
    complete, at_entry = _with_surrogate(cohort, frame, since is not None)
    new, sieve = cohort.dataset.encoder.encode_new(complete)
    rows, lost = sieve.scope.positions, dict(sieve.dropped)
    result = np.full((2, 3, len(frame), len(times)), np.nan)
    if new is not None:
        assert new.bounds is not None
        clocks = Clocks.of(new.bounds, np.zeros(len(rows)), np.zeros(len(rows), bool))
        if (clocks.value < 0).any():
            raise CcoxError(
                "The time of progression is negative in newdata "
                f"({name_rows(frame.index, rows[clocks.value < 0])}). Correct it."
            )
        time = clocks.value / model.unit
        status = Status.at(clocks.seen, time, time if since is None else since[rows])
        if at_entry:
            status = Status.at_entry(len(rows), model.scale)
        codes = np.zeros(len(rows), np.intp) if new.strata is None else new.strata
        result[:, :, rows] = model.chances(complete.iloc[rows], codes, status, times, errors)
        unlike = rows[status.progressed & ~np.isin(codes, model.transitions[2].strata)]
        result[:, :, unlike], lost["nobody in its stratum progressed"] = np.nan, unlike
        ill = status.progressed
        _warn_of_progressions(cohort, frame, rows[ill], status.time[ill])
        _warn_of_reach(cohort, codes, np.append(status.alive_at, times if chosen else []).max())
    if why := [f"{k} ({name_rows(frame.index, v)})" for k, v in lost.items() if len(v)]:
        number = sum(map(len, lost.values()))
        warn(f"The prediction is NaN for {count(number, 'row')}: {'; '.join(why)}.")
    return Forecast(frame.index, times, *result)


def _default_times(cohort: Cohort) -> Array:
    """Zero and the time of every progression and death; a selection, if those are many."""
    design, history = cohort.design, cohort.history
    times = np.unique([0, *design.stop[design.event], *history.onset[history.progressed]])
    places = np.linspace(0, len(times) - 1, min(len(times), _MOST_DEFAULT_TIMES))
    return times[places.round().astype(int)]


def _alive_at(alive_at: Any, frame: pd.DataFrame) -> Array:
    table = Table(frame)
    if isinstance(alive_at, str):
        if alive_at not in table.names:
            raise CcoxError(f"alive_at must be a time, or a column of newdata; got {alive_at!r}.")
        alive_at = table.column(alive_at).take(np.arange(table.rows)).values
    elif np.ndim(alive_at):
        alive_at = table.aligned(alive_at, "alive_at").take(np.arange(table.rows)).values
    return np.broadcast_to(as_times(alive_at, "alive_at"), table.rows)


def _with_surrogate(
    cohort: Cohort, frame: pd.DataFrame, conditional: bool
) -> tuple[pd.DataFrame, bool]:
    """The table, with stand-ins for the surrogate if it has none; and whether it had none."""
    right = cohort.formula.right
    assert right.censored is not None
    own = cohort.columns_of(tuple(right.censored.arguments)) - cohort.columns_of(tuple(right.plain))
    # A date of entry, which the outcome shares, says nothing of progression.
    telling = own - cohort.columns_of(tuple(cohort.formula.outcome.expressions))
    if not telling or telling & Table(frame).names.keys():
        return frame, False
    if conditional:
        raise CcoxError(
            f"With alive_at, newdata must say what is known of progression, in "
            f"{listing(f'`{name}`' for name in sorted(telling))}. If nothing is, give a time of 0 "
            "with no event."
        )
    stand_ins = cohort.table.iloc[np.zeros(len(frame), np.intp)]
    return frame.assign(**{name: stand_ins[name].array for name in own}), True


def _warn_of_progressions(cohort: Cohort, frame: pd.DataFrame, rows: Array, onset: Array) -> None:
    """Of events in `rows` that are really deaths, or that come later than any in the data."""
    outcome, history = cohort.formula.outcome, cohort.history
    names = [outcome.stop.label, outcome.event.label]
    if all(list(frame.columns).count(name) == 1 for name in names):
        time, died = (
            pd.to_numeric(frame[name].iloc[rows], errors="coerce").to_numpy(float, na_value=np.nan)
            for name in names
        )
        if (deaths := (died == 1) & np.isclose(time, onset, 1e-6, 0)).any():
            named = name_rows(frame.index, rows[deaths])
            warn(
                f"In newdata the event is at the time of death ({named}), but was read as a "
                "progression in a living patient. Leave out those rows, or pass an earlier "
                "alive_at."
            )
    last = history.onset[history.progressed].max(initial=0)
    if last and (later := onset > last * (1 + 1e-8)).any():
        warn(
            f"The last progression in the data is at {last:g}, so the prediction for a later one "
            f"({name_rows(frame.index, rows[later])}) is an extrapolation."
        )


def _warn_of_reach(cohort: Cohort, codes: Array, furthest: float) -> None:
    design = cohort.design
    ends = np.array([design.stop.max()])
    if design.predictors.strata is not None:
        ends = pd.Series(design.stop).groupby(design.predictors.strata).max().to_numpy()
    if furthest > (end := ends[codes].min()) * (1 + 1e-8):
        warn(
            f"Follow-up ends at {end:g}, and the data say nothing about the stretch from there to "
            f"{furthest:g}. The prediction adds no hazard beyond the last events."
        )
