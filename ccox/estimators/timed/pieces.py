"""Cut follow-up into pieces within which every row's design is constant.

The partial likelihood is a sum over event times, so it is also a sum over pieces. A period is
one piece. With tt(), each risk set needs its own copy of its rows: a piece then holds a few
risk sets as strata, and only one piece need exist at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ccox.core.arrays import Array, sum_by
from ccox.core.design import Design
from ccox.core.timing import Timing
from ccox.errors import CcoxError
from ccox.likelihood.risksets import RiskSets

#: The numbers in one piece of tt(), and the most that are kept from one iteration to the next.
PIECE_SIZE = 400_000
KEPT_SIZE = 4_000_000


@dataclass(frozen=True)
class Piece:
    """Some event times of one period. Places are those in the whole problem's risk sets.

    Attributes
    ----------
    rows, events, slots : the place of each of those of `sets`; a row may come several times
    values : (u, m) the tt() columns, less their mean in the risk set, `origins` (u, k)
    """

    period: int
    sets: RiskSets
    rows: Array
    events: Array
    slots: Array
    values: Array
    origins: Array


def timed_columns(design: Design, matrix: Array, timed: Array, times: Array) -> Array:
    """(u, m) the tt() columns, from their ordinary parts `matrix` and the arguments `timed`."""
    timing = design.columns.timing
    assert timing is not None
    columns = np.flatnonzero(timing.source >= 0)
    values = matrix * timing.functions(timed, times)[timing.source[columns]]
    if not np.isfinite(values).all():
        column, place = np.argwhere(~np.isfinite(values))[0]
        raise CcoxError(
            f"`{design.columns.names[columns[column]]}` is {values[column, place]} at time "
            f"{times[place]:g}, where the argument of tt() is "
            f"{', '.join(f'{x:g}' for x in timed[:, place])}. Use a function that is finite at "
            "every event time, such as x * np.log(t + 1)."
        )
    return values


class Pieces:
    """Iterates over the pieces in order of period. `rows` places those of `sets` in `design`."""

    def __init__(self, design: Design, timing: Timing, sets: RiskSets, rows: Array) -> None:
        self._design, self._sets, self._rows = design, sets, rows
        self._columns = np.flatnonzero(timing.source >= 0)
        self._period = timing.period_of(sets.slot_times)
        self._height = len(timing.source)
        pairs = (sets.exposure.high - sets.exposure.low).sum()
        is_small = not len(self._columns) or pairs * (4 + len(self._columns)) <= KEPT_SIZE
        self._kept = list(self._make()) if is_small else None

    def __iter__(self) -> Iterator[Piece]:
        return self._make() if self._kept is None else iter(self._kept)

    def _make(self) -> Iterator[Piece]:
        exposure = self._sets.exposure
        for period in np.unique(self._period).tolist():
            slots = np.flatnonzero(self._period == period)
            low, high = slots.searchsorted(exposure.low), slots.searchsorted(exposure.high)
            dies = self._sets.event.copy()
            dies[self._sets.events] = self._period[self._sets.event_slot] == period
            if not len(self._columns):
                yield self._whole_period(period, np.flatnonzero(low < high), dies)
                continue
            joins, leaves = (np.bincount(end, minlength=len(slots) + 1) for end in (low, high))
            pairs = (joins - leaves).cumsum()[:-1].cumsum()
            size = max(len(low), PIECE_SIZE // self._height)
            edges = np.flatnonzero(np.diff(pairs // size, prepend=-1, append=-1))
            for first, last in pairwise(edges):
                begin = low.clip(first, last)
                counts = high.clip(first, last) - begin
                rows = np.repeat(np.arange(len(low)), counts)
                slot = np.arange(len(rows)) - (counts.cumsum() - counts - begin)[rows]
                event = dies[rows] & (slot == low[rows])
                yield self._risk_sets(period, rows, slot - first, event, slots[first:last])

    def _places(self, sets: RiskSets, rows: Array) -> tuple[Array, Array, Array]:
        rows = rows[sets.order]
        events = self._sets.events.searchsorted(rows[sets.events])
        slots = np.empty(len(sets.slot_ends), dtype=np.intp)
        slots[sets.event_slot] = self._sets.event_slot[events]
        return rows, events, slots

    def _whole_period(self, period: int, rows: Array, dies: Array) -> Piece:
        whole = self._sets
        # Ranks keep exactly the ties that were settled for the whole.
        ends = [whole.stop[rows], *([] if whole.start is None else [whole.start[rows]])]
        ranks = np.unique(np.concatenate(ends), return_inverse=True)[1].reshape(len(ends), -1) + 1.0
        sets = RiskSets(
            ranks[0],
            dies[rows],
            start=None if whole.start is None else ranks[1],
            strata=None if whole.strata is None else whole.strata[rows],
            weights=None if whole.weights is None else whole.weights[rows],
            efron=whole.efron,
            height=self._height,
        )
        rows, events, slots = self._places(sets, rows)
        return Piece(
            period, sets, rows, events, slots, np.empty((0, len(rows))), np.empty((0, len(slots)))
        )

    def _risk_sets(self, period: int, rows: Array, slot: Array, event: Array, own: Array) -> Piece:
        """`slot` numbers each row's risk set among `own`, their places in the whole."""
        whole, predictors = self._sets, self._design.predictors
        assert predictors.timed is not None
        sets = RiskSets(
            np.ones(len(rows)),
            event,
            strata=slot,
            weights=None if whole.weights is None else whole.weights[rows],
            efron=whole.efron,
            height=self._height,
        )
        rows, events, slots = self._places(sets, rows)
        slot, source = slot[sets.order], self._rows[rows]
        values = timed_columns(
            self._design,
            predictors.matrix[self._columns].take(source, axis=1),
            predictors.timed.take(source, axis=1),
            whole.slot_times[own][slot],
        )
        origins = sum_by(slot, values, len(own)) / np.bincount(slot)
        values -= origins.take(slot, axis=1)
        return Piece(period, sets, rows, events, slots, values, origins[:, own.searchsorted(slots)])
