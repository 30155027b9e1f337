"""Where a patient's times fall among the event times of their stratum."""

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Predictors
from ccox.likelihood.risksets import TIME_TOLERANCE, RiskSets


class Timeline:
    """Each patient's stratum's event times, for all strata at once.

    A *step* counts event times from the stratum's first, so step 0 is the time before any.

    Attributes
    ----------
    steps : (m,) the number of event times in each patient's stratum
    last : (m,) the end of follow-up there
    """

    def __init__(self, sets: RiskSets, new: Predictors) -> None:
        firsts = np.append(0, sets.stratum_ends[:-1])
        self._stratum = np.zeros(len(new), np.intp)
        if sets.strata is not None and new.strata is not None:
            order = np.argsort(sets.strata[firsts])
            self._stratum = order[sets.strata[firsts].searchsorted(new.strata, sorter=order)]
        edges = sets.slot_ends.searchsorted(np.append(firsts, len(sets)))
        self._ends, self._times = edges[1:], np.append(sets.slot_times, np.nan)
        self.steps, self.last = np.diff(edges)[self._stratum], sets.stop[firsts][self._stratum]
        # Slots run by stratum and falling time, so these keys rise.
        self._falling, rank = np.unique(-sets.slot_times, return_inverse=True)
        self._width = len(self._falling) + 1
        self._keys = np.arange(len(firsts)).repeat(np.diff(edges)) * self._width + rank

    def _steps(self, strata: Array, times: Array) -> Array:
        later = self._falling.searchsorted(-times * (1 + TIME_TOLERANCE))
        return self._ends[strata] - self._keys.searchsorted(strata * self._width + later)

    def steps_at(self, times: Array) -> Array:
        """(m,) the step that each patient has reached at a time of their own."""
        return self._steps(self._stratum, times)

    def shared_steps(self, rows: Array, times: Array) -> Array:
        """(r, t) the steps that some patients have reached at each of `times`."""
        strata, inverse = np.unique(self._stratum[rows], return_inverse=True)
        return self._steps(strata[:, None], times)[inverse]

    def slots(self, rows: Array, steps: Array) -> Array:
        """(r, t) steps as a `Forecast` takes them."""
        return np.where(steps > 0, self._ends[self._stratum[rows], None] - steps, -1)

    def times(self, rows: Array, steps: Array) -> Array:
        """(r, t) the times of steps; NaN past the last."""
        return self._times[self.slots(rows, np.where(steps > self.steps[rows, None], 0, steps))]
