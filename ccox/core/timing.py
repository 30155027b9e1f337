"""How a design's columns change over follow-up: period() and tt()."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccox.core.arrays import Array

#: A time that passes a cut only by rounding still belongs to the period that the cut ends.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Timing:
    """At time t, column k is multiplied by active[k, period of t] × functions(x, t)[source[k]].

    Attributes
    ----------
    cuts : (j − 1,) rising; period i is (cuts[i − 1], cuts[i]]
    active : (p, j) 1 in the periods in which a column counts, and 0 in the others
    source : (p,) each column's function, or −1 if it has no tt()
    functions : maps the arguments of tt() (r, m) and times (m,) to (b, m)
    """

    cuts: Array
    active: Array
    source: Array
    functions: Callable[[Array, Array], Array]

    @property
    def varies(self) -> Array:
        """(p,) which columns change with time."""
        return (self.source >= 0) | ~self.active.all(axis=1)

    def period_of(self, times: Array) -> Array:
        return self.cuts.searchsorted(times * (1 - _ROUNDING))

    def at(self, timed: Array | None, times: Array) -> Array:
        """(p, m) the multipliers, for `Predictors.timed` (r, m); zero where tt() is undefined."""
        result, uses = self.active[:, self.period_of(times)], self.source >= 0
        if uses.any():
            assert timed is not None
            values = self.functions(timed, times)[self.source[uses]]
            result[uses] *= np.where(np.isfinite(values), values, 0)
        return result

    def select(self, keep: Sequence[int]) -> "Timing | None":
        """For some of the columns; None if none of them changes with time."""
        kept = replace(self, active=self.active[list(keep)], source=self.source[list(keep)])
        return kept if kept.varies.any() else None
