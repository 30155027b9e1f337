"""Notice a covariate that cannot exceed the outcome time, as PFS cannot exceed survival."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design

_TOLERANCE = 1e-7
_DAYS = (1, 7, 365.25 / 12, 365.25)
_UNITS = (1.0, *(a / b for a, b in permutations(_DAYS, 2)), 30.0, 1 / 30, 365.0, 1 / 365)


@dataclass(frozen=True)
class LookAhead:
    """How the covariate is bounded.

    Attributes
    ----------
    unit : the covariate's units to one of the outcome's
    slack : how far apart, in the outcome's unit, two records of the same moment may be
    events, deaths : the covariate's events, and how many of them are deaths
    """

    unit: float
    slack: float
    events: int
    deaths: int

    def note(self, term: str, intervals: bool) -> str:
        share = self.deaths / self.events
        deaths = "are deaths, or share an interval with one" if intervals else "are deaths"
        return (
            f"Look-ahead: {term} is bounded by the outcome time, and {share:.1%} "
            f"of its events ({self.deaths:,} of {self.events:,}) {deaths}. It is not known at "
            "baseline, and can predict survival by construction, even when progression and death "
            "are unrelated. Check with the time-dependent and landmark models of prentice()."
        )


def look_ahead(design: Design) -> LookAhead | None:
    bounds = design.predictors.bounds
    if bounds is None or bounds.kind == "left":
        return None
    happened = np.isfinite(bounds.upper)
    value, time, died = np.where(happened, bounds.upper, bounds.lower), design.stop, design.event
    rows = np.arange(len(design))
    if design.subject is not None:
        order = np.lexsort((-time, design.subject))
        rows = order[np.unique(design.subject[order], return_index=True)[1]]
    sample = rows[:: 1 + len(rows) // 20_000]
    if bounds.kind == "interval":
        bound = _interval_bound(bounds.lower[sample], value[sample], time[sample])
    else:
        bound = _bound(value[sample], time[sample])
    if bound is None or not happened.any():
        return None
    unit, slack = bound
    deaths = happened & died & (value / unit >= time * (1 - _TOLERANCE) - slack)
    return LookAhead(unit, slack, int(happened[rows].sum()), int(deaths[rows].sum()))


def _interval_bound(lower: Array, upper: Array, time: Array) -> tuple[float, float] | None:
    """As `_bound`. The gap between scans must not be mistaken for rounding."""
    lower = np.where(np.isfinite(lower), lower, 0)
    widths = (upper - lower)[upper > lower]
    gap = float(np.median(widths)) if len(widths) else np.inf
    # An interval can end after a death that cut it short; its start cannot.
    return _bound(upper, time, gap / 2) or _bound(lower, time, 0) or _bound(lower, time)


def _bound(value: Array, time: Array, most_slack: float = np.inf) -> tuple[float, float] | None:
    """The unit and slack with which value ≤ time by design, if there are any.

    Values that merely happen to be small beside the times, as an assay's may be, do not count:
    rows must sit on the bound at several times, or independence must make violations likely.
    `most_slack` is in the value's unit.
    """
    if value.min() < 0 or not (value * time).any():
        return None
    steps, typical = (_step(value), _step(time)), float(np.median(time))

    def touching(unit: float, slack: float) -> float:
        """The share of rows on the bound; 0 if more than a data error's worth break it."""
        gap = value / unit - time
        on = np.abs(gap) <= slack + _TOLERANCE * time
        holds = np.mean(~on & (gap > 0)) <= 0.01 * (on.mean() > 0.05)
        return float(on.mean()) if holds and len(np.unique(time[on])) >= 3 else 0.0

    # On a grid of visits the largest ratio falls just short of the true unit, and a few rows may
    # share it by chance.
    largest = float((value[time > 0] / time[time > 0]).max())
    usual = next((unit for unit in _UNITS if largest <= unit < 1.01 * largest), None)
    for unit in (*_UNITS, largest if touching(largest, 0) > 0.05 else usual or largest):
        # Separate rounding, or counting from day 0 and day 1, puts equal times a step apart.
        slack = 1.001 * max(steps[0] / unit, steps[1])
        slight = slack < min(typical / 20, most_slack / unit)
        exact, rounded = touching(unit, 0), touching(unit, slack) * slight
        if rounded > max(0.05, 2 * exact):
            return unit, slack
        if exact:
            return unit, 0.0
    unit = usual or 1.0
    bounded = (value / unit <= time).all() and np.sort(time).searchsorted(value / unit).mean() >= 5
    return (unit, 0.0) if bounded else None


def _step(values: Array) -> float:
    """The precision that the values were rounded to: whole numbers, decimals, or days."""
    for step in (1, 0.1, 1 / _DAYS[2], 0.01, 1 / _DAYS[3], 1e-3, 1e-4, 1e-5):
        if np.abs(values / step - np.round(values / step)).max() < 1e-6:
            return step
    return 0.0
