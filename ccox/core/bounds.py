"""What is known of each row's covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array, merge_runs, sort_with_order


@dataclass(frozen=True)
class Bounds:
    """The covariate lies in (lower, upper]; equal ends mean that it was observed.

    A left-censored covariate is held negated, which makes it right-censored. `sign` times a
    held value is the user's value. A value that is missing has neither end.

    Several covariates are held as they are, in arrays (q, n), under the kind "several". A row
    is then `exact` if all of its values are.
    """

    lower: Array
    upper: Array
    kind: str

    @classmethod
    def from_flags(cls, values: Array, observed: Array, kind: str) -> "Bounds":
        """Right or left censoring, with values that differ only by rounding made equal.

        NaN stands for a missing value.
        """
        if (missing := np.isnan(values)).any():
            lower, upper = np.full(len(values), -np.inf), np.full(len(values), np.inf)
            known = cls.from_flags(values[~missing], observed[~missing], kind)
            lower[~missing], upper[~missing] = known.lower, known.upper
            return cls(lower, upper, kind)
        lower, order = _tie(-values if kind == "left" else values)
        bounds = cls(lower, np.where(observed, lower, np.inf), kind)
        vars(bounds)["order"] = order
        return bounds

    @classmethod
    def from_intervals(cls, lower: Array, upper: Array) -> "Bounds":
        """Interval censoring, with ends that differ only by rounding made equal."""
        ends = np.concatenate([lower, upper])
        finite = np.isfinite(ends)
        ends[finite] = _tie(ends[finite])[0]
        return cls(ends[: len(lower)], ends[len(lower) :], "interval")

    @classmethod
    def together(cls, parts: Sequence["Bounds"]) -> "Bounds":
        """The bounds of one covariate, or of several."""
        if len(parts) == 1:
            return parts[0]
        lower, upper = np.array([part.ends for part in parts]).transpose(1, 0, 2)
        return cls(lower.copy(), upper.copy(), "several")

    @property
    def ends(self) -> tuple[Array, Array]:
        """The lower and upper ends as the user knows them."""
        return (-self.upper, -self.lower) if self.kind == "left" else (self.lower, self.upper)

    @property
    def sign(self) -> float:
        return -1.0 if self.kind == "left" else 1.0

    @cached_property
    def exact(self) -> Array:
        same = self.lower == self.upper
        return same if same.ndim == 1 else same.all(axis=0)

    @cached_property
    def order(self) -> Array:
        return np.argsort(self.lower)

    @property
    def informative(self) -> Array:
        """Rows whose covariate is bounded on both sides."""
        if self.kind != "interval":
            return self.exact
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @property
    def recorded(self) -> Array:
        """One held value a row: the middle of an interval, or its only finite end."""
        if self.kind in ("right", "left"):
            return self.lower
        lower = np.where(np.isfinite(self.lower), self.lower, self.upper)
        return np.where(np.isfinite(self.upper), lower / 2 + self.upper / 2, lower)

    @property
    def missing(self) -> Array:
        """Values that have neither end."""
        return np.isinf(self.lower) & np.isinf(self.upper)

    def parts(self) -> list["Bounds"]:
        """Each covariate's own bounds, of the narrowest kind that holds them."""
        if self.kind != "several":
            return [self]
        parts = []
        for lower, upper in zip(self.lower, self.upper, strict=True):
            if ((lower == upper) | np.isinf(upper)).all():
                parts.append(Bounds(lower, upper, "right"))
            elif ((lower == upper) | np.isinf(lower)).all():
                parts.append(Bounds(-upper, -lower, "left"))
            else:
                parts.append(Bounds(lower, upper, "interval"))
        return parts

    def widened(self) -> "Bounds":
        """With each observed value as the smallest interval that holds it."""
        lower = np.where(self.exact, np.nextafter(self.lower, -np.inf), self.lower)
        return Bounds(lower, self.upper, self.kind)

    def take(self, rows: Array) -> "Bounds":
        return Bounds(self.lower[..., rows], self.upper[..., rows], self.kind)


def rounding_error(values: Array, spread: float) -> Array:
    """How far from each value another must be to count as different.

    Half the digits of the value, but never more than half the digits of `spread`: a distant
    origin must not merge values that differ.
    """
    size = np.abs(values)
    return np.maximum(1.5e-8 * np.minimum(size, spread), 1e-15 * np.maximum(size, spread))


def _tie(values: Array) -> tuple[Array, Array]:
    order, ordered = sort_with_order(values)
    values = values.copy()
    if len(values) > 1:
        gaps, spread = ordered[1:] - ordered[:-1], float(ordered[-1] - ordered[0])
        widest = 1.5e-8 * spread + 1e-15 * max(-ordered[0], ordered[-1])
        tied = gaps <= widest
        near = (tied & (gaps > 0)).nonzero()[0]
        if len(near):
            tied[near] = gaps[near] <= rounding_error(ordered[near], spread)
            merge_runs(ordered, tied)
            moved = np.flatnonzero(tied) + 1
            values[order[moved]] = ordered[moved]
    return values, order
