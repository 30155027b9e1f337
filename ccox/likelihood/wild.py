"""Values so far from the rest that they strain floating point, as a code of 9999 does."""

from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array
from ccox.errors import listing

#: A value is wild if it is this many times as far from the median as any tamer one.
_REMOTE = 20
#: A log risk this far above another leaves it no share of a risk set, to the last digit.
GAP = 100.0


def wild_values(values: Array) -> Array:
    """The positions of a few values that a wide gap parts from all the rest.

    The rest must vary, and those off the median must outnumber the few by five to one. So
    neither a rare indicator nor a skewed variable with no gap in it counts.
    """
    none = np.arange(0)
    if len(values) < 10:
        return none
    sample = np.sort(values[:: 1 + len(values) // 64])
    middle, quarter = sample[len(sample) // 2], len(sample) // 4
    near = min(middle - sample[quarter], sample[-1 - quarter] - middle)
    if not max(values.max() - middle, middle - values.min()) > _REMOTE * near:
        return none
    distance = np.abs(values - middle)
    ordered = np.sort(distance[distance > 0])
    outer = ordered[len(ordered) - len(ordered) // 6 - 1 :]
    gaps = np.flatnonzero(outer[1:] > _REMOTE * outer[:-1])
    return np.flatnonzero(distance > outer[gaps[0]]) if len(gaps) else none


def describe_wild_failure(names: list[str]) -> str:
    return (
        f"The fit did not converge because of a wild value in {listing(f'`{n}`' for n in names)}, "
        "far from all the others. Do not use these estimates. If it is a code for a missing "
        "value, such as 9999, make it missing; if it is real, use the column's logarithm or rank."
    )


class Tiers(NamedTuple):
    """Rows in groups whose log risks lie more than `GAP` apart.

    Only the highest tier present in a risk set has any share of it. So the gaps can be narrowed
    to `GAP`, which brings the risks within range of each other and changes no share.

    Attributes
    ----------
    of_row : (n,) each row's tier, from the lowest
    drop : (t,) what is taken off each tier's log risks; the largest tier ends up at or below 0
    floor : (t,) a log risk, after that, between each tier and the one below
    member : (t,) a row of each tier
    main : the largest tier
    """

    of_row: Array
    drop: Array
    floor: Array
    member: Array
    main: int

    @classmethod
    def find(cls, log_risk: Array) -> "Tiers | None":
        """None if there is no such gap, or if narrowing them all would not be enough."""
        order = log_risk.argsort()
        ordered = log_risk[order]
        first = np.append(0, np.flatnonzero(np.diff(ordered) > GAP) + 1)
        sizes = np.diff(first, append=len(order))
        low, high, main = ordered[first], ordered[first + sizes - 1], int(sizes.argmax())
        tops = np.cumsum(high - low + GAP)
        tops -= tops[main]
        floor = tops - (high - low) - GAP / 2
        if len(first) == 1 or not max(tops[-1], -floor[0]) < 6.5 * GAP:
            return None
        of_row = np.empty(len(order), dtype=np.intp)
        of_row[order] = np.repeat(np.arange(len(first)), sizes)
        return cls(of_row, high - tops, floor, order[first], main)

    def of_total(self, total: Array) -> Array:
        """The highest tier in each risk set, known by the size of its total."""
        return np.maximum(self.floor.searchsorted(np.log(total)) - 1, 0)
