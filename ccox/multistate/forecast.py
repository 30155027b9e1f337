"""From a table of new patients to their chances, using nothing after the time of prediction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccox.core.arrays import Array, blocks, combine_codes, split_by
from ccox.core.design import Columns
from ccox.likelihood.risksets import TIME_TOLERANCE
from ccox.multistate.baselines import Baseline, baselines
from ccox.multistate.occupancy import Course, Covariates, Stratum
from ccox.multistate.transitions import Transition

#: The quantities of a forecast, in order.
ALIVE, CLEAR, ILL = range(3)
_MOST_JUMPS = 1000
#: Patients in a block share the searches among the baselines' times.
_FEWEST_AT_ONCE = 4


class Status(NamedTuple):
    """What is known of each patient, on the outcome's clock.

    Attributes
    ----------
    progressed, time : whether and when they progressed; otherwise when they were last clear
    alive_at : the time of prediction, which is not before `time`
    """

    progressed: Array
    time: Array
    alive_at: Array

    @classmethod
    def at(cls, progressed: Array, time: Array, alive_at: Array | float) -> "Status":
        """Forget whatever came after `alive_at`."""
        alive_at = np.broadcast_to(alive_at, time.shape).astype(float)
        known = time <= alive_at * (1 + 1e-9)
        return cls(progressed & known, np.minimum(time, alive_at), alive_at)

    @classmethod
    def at_entry(cls, patients: int, scale: float) -> "Status":
        """Clear before time zero, so that events at time zero are still to come."""
        return cls(np.zeros(patients, bool), *np.full((2, patients), -scale))

    def take(self, rows: Array) -> "Status":
        return Status(*(part[rows] for part in self))


@dataclass(frozen=True)
class Forecaster:
    """Three fitted transitions.

    Attributes
    ----------
    unit : the surrogate's units to one of the outcome's
    when : the name of the third transition's column for the time of progression
    scale : a typical outcome time
    is_exact : if not, a baseline has at most 1,000 jumps, which moves a chance by about 0.001,
        and keeps the cost of a patient from growing with the data
    """

    transitions: tuple[Transition, ...]
    clock: str
    unit: float
    when: str
    scale: float
    is_exact: bool = True

    @cached_property
    def _baselines(self) -> list[dict[int, Baseline]]:
        exact = [baselines(transition) for transition in self.transitions]
        if self.is_exact:
            return exact
        return [{code: base.thinned(_MOST_JUMPS) for code, base in own.items()} for own in exact]

    def _stratum(self, code: int, patients: list[Covariates]) -> Stratum:
        one, two, three = (
            found.get(code) or Baseline.empty(len(own.params))
            for found, own in zip(self._baselines, patients, strict=True)
        )
        return Stratum(one, two, three, self.clock == "reset", TIME_TOLERANCE * self.scale)

    def _encode(self, transition: Transition, frame: pd.DataFrame) -> Covariates:
        if transition.fit is None or transition.encoder is None:
            return Covariates(np.empty((0, len(frame))), np.zeros(len(frame)), np.empty(0))
        columns, functions = transition.encoder.columns(), None
        if (columns.source >= 0).any():
            # Any time within the data's range will do: only the other factors are taken.
            typical = np.median(np.concatenate([b.times for b in self._baselines[0].values()]))
            frame = frame.assign(**{self.when: typical * self.unit})
            functions = partial(_functions, columns, self.unit)
        new = transition.encoder.encode_new(frame)[0]
        assert new is not None and len(new) == len(frame), "the rows are complete"
        offset = np.zeros(len(new)) if new.offset is None else new.offset
        return Covariates(new.matrix, offset, transition.fit._solution.params, functions)

    def chances(
        self,
        frame: pd.DataFrame,
        strata: Array | None,
        status: Status,
        times: Array,
        errors: bool = False,
    ) -> tuple[Array, Array]:
        """(3, n, t) the chances of being alive, clear, and alive after progression; and variances.

        `frame` holds complete rows. A time before `alive_at` gets the chances at `alive_at`.
        """
        patients = [self._encode(transition, frame) for transition in self.transitions]
        codes = np.zeros(len(frame), np.intp) if strata is None else strata
        keys = [codes, *status, *(x for own in patients for x in (*own.matrix, own.offset))]
        kinds = combine_codes(keys, len(frame))
        first = np.unique(kinds, return_index=True)[1]
        patients, status, codes = (
            [p.take(first) for p in patients],
            status.take(first),
            codes[first],
        )
        result = np.zeros((2, 3, len(first), len(times)))
        # Patients whose state is unknown at the time of prediction are grouped by that time.
        unknown = ~status.progressed & (status.time < status.alive_at)
        since = np.where(unknown, status.alive_at, -1)
        for rows in split_by(combine_codes([codes, status.progressed, since], len(first))):
            stratum = self._stratum(int(codes[rows[0]]), patients)
            jumps = sum(len(b.times) for b in (stratum.progression, stratum.death, stratum.after))
            task: Callable[..., Array] = partial(_from_clear, since=since[rows[0]], errors=errors)
            if status.progressed[rows[0]]:
                task, jumps = _from_progression, len(times) * (1 + len(patients[2].params))
            for part in blocks(len(rows), jumps, max(100_000, _FEWEST_AT_ONCE * jumps)):
                some = rows[part]
                own = [p.take(some) for p in patients]
                result[:, :, some] = task(stratum, own, status.take(some), times)
        return result[0][:, kinds].clip(0, 1), result[1][:, kinds]


def _functions(columns: Columns, unit: float, times: Array) -> Array:
    """(p, m) the factor of each column that depends on the time of progression."""
    return np.vstack([columns.basis(times * unit), np.ones(len(times))])[columns.source]


def _from_progression(
    stratum: Stratum, patients: list[Covariates], status: Status, times: Array
) -> Array:
    alive = np.array(stratum.after_progression(patients[2], status.time, status.alive_at, times))
    result = np.stack([alive, np.zeros_like(alive), alive], axis=1)
    yet_to = times + stratum.tolerance < status.time[:, None]
    result[0, CLEAR][yet_to], result[0, ILL][yet_to] = 1, 0
    return result


def _from_clear(
    stratum: Stratum,
    patients: list[Covariates],
    status: Status,
    times: Array,
    since: float,
    errors: bool,
) -> Array:
    """`since` is the time at which all are known to be alive, or negative if that adds nothing."""
    course, result = Course(stratum, patients, status.time, errors), []
    if since >= 0:
        clear, ill = course.at(since)
        survived = clear.plus(ill)
    for time in times:
        clear, ill = course.at(max(time, since))
        states = [clear.plus(ill), clear, ill]
        if since >= 0:
            states = [state.over(survived) for state in states]
        result.append([[state.value for state in states], [state.variance for state in states]])
    return np.moveaxis(np.array(result).reshape(len(times), 2, 3, len(status.time)), 0, -1)
