"""One group's Kaplan–Meier curve, with its limits and median as R's survfit gives them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ccox.core.arrays import Array, run_starts, suffix_sums
from ccox.core.design import Design
from ccox.errors import CcoxError
from ccox.likelihood.risksets import TIME_TOLERANCE, sort_times

CONF_TYPES = ("log", "log-log", "plain")


@dataclass(frozen=True)
class FollowUp:
    """Rows on a grid of distinct `times`. A row is at risk at places `first` to `last`.

    `units` are codes of the independent units, given only where the variance is to be robust.
    """

    times: Array
    first: Array
    last: Array
    event: Array
    weights: Array
    units: Array | None

    @classmethod
    def of(cls, design: Design, robust: bool) -> "FollowUp":
        n = len(design)
        ends = design.stop if design.start is None else np.append(design.stop, design.start)
        order, ordered = sort_times(ends)
        starts, places = run_starts(ordered), np.empty(len(ends), np.intp)
        places[order] = starts.cumsum() - 1
        if design.start is not None and (places[:n] == places[n:]).any():
            raise CcoxError(
                "Some rows start and stop at times that differ only by rounding. Correct those "
                "rows, or leave them out with `subset`."
            )
        return cls(
            ordered[starts],
            np.zeros(n, np.intp) if design.start is None else places[n:] + 1,
            places[:n],
            design.event.astype(bool),
            np.ones(n) if design.weights is None else design.weights.astype(float),
            None if not robust else np.arange(n) if design.units is None else design.units,
        )

    def take(self, rows: Array) -> "FollowUp":
        """Some rows, on a grid of their own times of entry and exit."""
        first, last = self.first[rows], self.last[rows]
        kept = np.unique(np.append(last, first[first > 0] - 1))
        return FollowUp(
            self.times[kept],
            np.searchsorted(kept, first),
            np.searchsorted(kept, last),
            self.event[rows],
            self.weights[rows],
            None if self.units is None else self.units[rows],
        )

    def end_to_end(self, strata: Array) -> "FollowUp":
        """With each stratum's times laid after the last one's, so that no risk set has two."""
        shift = strata.astype(np.int64) * (len(self.times) + 1)
        kept, last = np.unique(self.last + shift, return_inverse=True)
        times = self.times[kept % (len(self.times) + 1)]
        return replace(self, times=times, first=kept.searchsorted(self.first + shift), last=last)

    def at_risk(self, weights: Array) -> Array:
        """The total of `weights` at risk at each time."""
        size = len(self.times) + 1
        left = suffix_sums(np.bincount(self.last, weights, size))[: size - 1]
        return left - suffix_sums(np.bincount(self.first, weights, size))[1:size]

    def ending(self, weights: Array) -> Array:
        """The total of `weights` that leaves at each time."""
        return np.bincount(self.last, weights, len(self.times))


@dataclass(frozen=True)
class Curve:
    """`survival` and `variance`, which is of its logarithm, hold from each time to the next.

    Follow-up begins at `origin`. `entered` is the weight at risk just after it.
    """

    origin: float
    entered: float
    times: Array
    at_risk: Array
    events: Array
    censored: Array
    survival: Array
    variance: Array
    alpha: float
    conf_type: str

    @classmethod
    def of(cls, rows: FollowUp, final: Array, alpha: float, conf_type: str) -> "Curve":
        """`final` marks the rows after which a patient has no other."""
        weights, ones = rows.weights, np.ones(len(rows.last))
        events, heads = rows.ending(weights * rows.event), rows.at_risk(ones)
        at_risk = np.where(heads > 0, rows.at_risk(weights), 0)
        # Sums of fractional weights must not leave a sliver alive when everyone has died.
        alive = np.where(heads > rows.ending(ones * rows.event), at_risk - events, 0)
        hazard = np.divide(events, at_risk, out=np.zeros(len(events)), where=events > 0)
        survival = np.cumprod(np.where((alive == 0) & (events > 0), 0, 1 - hazard))
        scale = np.divide(1, alive, out=np.zeros(len(alive)), where=alive > 0)
        variance = (
            np.cumsum(hazard * scale) if rows.units is None else _jackknife(rows, hazard, scale)
        )
        late = int(rows.first.min() > 0)
        return cls(
            rows.times[0] if late else 0.0,
            at_risk[late],
            rows.times,
            at_risk,
            events,
            rows.ending(weights * (final & ~rows.event)),
            survival,
            np.where(survival > 0, variance, np.nan),
            alpha,
            conf_type,
        )

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """NaN where the curve is zero."""
        survival, margin = self.survival, -ndtri(self.alpha / 2) * np.sqrt(self.variance)
        signs = np.array([[-1], [1]])
        with np.errstate(all="ignore"):
            if self.conf_type == "log":
                ends = survival * np.exp(signs * margin)
            elif self.conf_type == "plain":
                ends = survival * (1 + signs * margin)
            else:
                ends = survival ** np.exp(signs * margin / np.log(survival))
        lower, upper = np.where(survival == 0, np.nan, np.clip(ends, 0, 1))
        return lower, upper

    def median(self) -> list[float]:
        """The median and its limits: where the curve and the edges of its band reach a half."""
        return [_half_way(self.times, values) for values in (self.survival, *self.limits)]

    def is_past(self, times: Array) -> Array:
        """Where survival is unknown: after the last follow-up, unless nobody was left."""
        return (times > self.times[-1] * (1 + TIME_TOLERANCE)) & (self.survival[-1] > 0)

    def at(self, times: Array) -> dict[str, Array]:
        # A time that differs from one of the curve's only by rounding is that time.
        slack = TIME_TOLERANCE * times
        done = np.searchsorted(self.times, times + slack, "right")
        at_risk = np.append(self.at_risk, 0)[np.searchsorted(self.times, times - slack)]
        lower, upper = self.limits
        return {
            "at_risk": np.where(np.abs(times - self.origin) <= slack, self.entered, at_risk),
            "events": np.append(0, self.events.cumsum())[done],
            "survival": np.append(1, self.survival)[done],
            "std_err": np.append(0, self.survival * np.sqrt(self.variance))[done],
            "lower": np.append(1, lower)[done],
            "upper": np.append(1, upper)[done],
        }


def _half_way(times: Array, values: Array) -> float:
    """A stretch that is flat at exactly a half gives its middle, if the curve then falls."""
    reached = np.flatnonzero(values < 0.5 + TIME_TOLERANCE)
    if not len(reached):
        return np.nan
    first = reached[0]
    below = reached[values[reached] < values[first]]
    if values[first] > 0.5 - TIME_TOLERANCE and len(below):
        return float(times[first] + times[below[0]]) / 2
    return float(times[first])


def _jackknife(rows: FollowUp, hazard: Array, scale: Array) -> Array:
    """The infinitesimal jackknife's variance of log survival at each time, in one pass.

    A unit's influence is a + b × drift(t), where a and b change only as its rows enter and leave.
    So the sum of squares needs only the running totals of a², ab and b² over the units.
    """
    assert rows.units is not None
    drift, weights = np.append(0, np.cumsum(hazard * scale)), rows.weights
    places, units = np.append(rows.first, rows.last), np.tile(rows.units, 2)
    leaving = drift[rows.last + 1] - rows.event * scale[rows.last]
    order = np.lexsort((places, units))
    steps = np.array(
        [np.append(-weights * drift[rows.first], weights * leaving), np.append(weights, -weights)]
    )[:, order]
    before, starts = steps.cumsum(axis=1) - steps, run_starts(units[order])
    a, b = before - before[:, starts][:, starts.cumsum() - 1]
    da, db = steps
    changes = (da * (2 * a + da), a * db + da * (b + db), db * (2 * b + db))
    aa, ab, bb = (np.bincount(places[order], x, len(drift))[:-1].cumsum() for x in changes)
    return np.maximum(aa + drift[1:] * (2 * ab + drift[1:] * bb), 0)
