"""Notice a covariate that cannot exceed the outcome time, as PFS cannot exceed survival."""

from dataclasses import dataclass

import numpy as np

from ccox.arrays import Array
from ccox.design import Design

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class LookAhead:
    """`unit` is the covariate's units to one of the outcome's; `deaths` of `events` are deaths."""

    unit: float
    events: int
    deaths: int

    def note(self, term: str) -> str:
        share = self.deaths / self.events
        return (
            f"Look-ahead: {term} is bounded by the outcome time, and {share:.1%} "
            f"of its events ({self.deaths:,} of {self.events:,}) are deaths. It is not known at "
            "baseline, and can predict survival by construction, even when progression and death "
            "are unrelated. Check with the time-dependent and landmark models of prentice()."
        )


def look_ahead(design: Design) -> LookAhead | None:
    bounds = design.predictors.bounds
    if bounds is None or bounds.kind == "left":
        return None
    happened = np.isfinite(bounds.upper)
    value, time, died = np.where(happened, bounds.upper, bounds.lower), design.stop, design.event
    if design.subject is not None:
        order = np.lexsort((-time, design.subject))
        last = order[np.unique(design.subject[order], return_index=True)[1]]
        happened, value, time, died = happened[last], value[last], time[last], died[last]
    unit = _bounding_unit(value, time)
    if unit is None or not happened.any():
        return None
    deaths = happened & died & (value >= unit * time * (1 - _TOLERANCE))
    return LookAhead(unit, int(happened.sum()), int(deaths.sum()))


def _bounding_unit(value: Array, time: Array) -> float | None:
    """The constant c for which value ≤ c · time by design, if there is one.

    Values that merely happen to be small beside the times, as an assay's may be, do not count:
    rows must sit on the bound at several times, or independence must make violations likely.
    """
    if value.min() < 0 or not time.any():
        return None
    ratio, time, value = value[time > 0] / time[time > 0], time[time > 0], value[time > 0]
    for unit in (1.0, float(ratio.max())):
        touching = np.abs(ratio - unit) <= _TOLERANCE * unit
        # One row in a hundred may break the bound: real data have errors.
        if unit > 0 and np.mean(ratio > unit * (1 + _TOLERANCE)) <= 0.01 * (touching.mean() > 0.05):
            if len(np.unique(time[touching])) >= 3:
                return unit
            if unit == 1 and np.sort(time).searchsorted(value).mean() >= 5:
                return unit
    return None
