"""Turnbull's nonparametric estimate for an interval-censored covariate."""

import numpy as np
from scipy.optimize import isotonic_regression

from ccox.core.arrays import Array, Ranges, suffix_sums
from ccox.core.bounds import Bounds
from ccox.covariate.curve import Curve
from ccox.errors import CcoxError

_TOLERANCE = 1e-10
_MAX_ITERATIONS = 20_000


def turnbull(bounds: Bounds, weights: Array | None, regressors: Array | None) -> Curve:
    """The curve, with each innermost interval's mass at that interval's `cell_values`."""
    left, right, low, high = innermost_intervals(bounds)
    ends, inverse = np.unique(low * (len(left) + 1) + high, return_inverse=True)
    shares = np.bincount(inverse, weights).astype(float)
    mass = _maximise(Ranges(*np.divmod(ends, len(left) + 1), len(left)), shares / shares.sum())
    placed = (mass > 0) & np.isfinite(right)
    hazard = mass[placed] / suffix_sums(mass)[placed]
    with np.errstate(divide="ignore"):
        return Curve.from_jumps(cell_values(left, right)[placed], -np.log1p(-hazard), bounds)


def cell_values(left: Array, right: Array) -> Array:
    """The middle of each interval, or its upper end if it has no lower one."""
    return np.where(np.isfinite(left), left / 2 + right / 2, right)


def innermost_intervals(bounds: Bounds) -> tuple[Array, Array, Array, Array]:
    """The intervals that can carry mass, and the run [low, high) of them inside each row's.

    Such an interval is a lower end followed at once by an upper end. Among equal values, an
    observed value's own lower end comes first and an open lower end comes last.
    """
    n = len(bounds.lower)
    ends = np.concatenate([bounds.lower, bounds.upper])
    order = np.lexsort((np.concatenate([np.where(bounds.exact, 0, 2), np.ones(n)]), ends))
    opens = np.append((order[:-1] < n) & (order[1:] >= n), False)
    passed = np.empty(2 * n, dtype=np.intp)
    passed[order] = opens.cumsum() - opens
    first = np.flatnonzero(opens)
    return ends[order[first]], ends[order[first + 1]], passed[:n], passed[n:]


def _maximise(rows: Ranges, shares: Array) -> Array:
    """Alternate EM and convex minorant steps until the optimality conditions hold.

    EM alone slows to a crawl as masses head for zero; the other step puts them there.
    """
    mass = rows.spread(shares / (rows.high - rows.low))
    for _ in range(_MAX_ITERATIONS):
        gradient = rows.spread(shares / rows.sum(mass))
        if gradient.max() < 1 + _TOLERANCE:
            # A mass that is still shrinking at the optimum is on its way to zero.
            mass = np.where((gradient < 1 - 1e-4) | (mass < 1e-13), 0, mass)
            return mass / mass.sum()
        mass = _convex_minorant_step(rows, shares, mass * gradient)
    raise CcoxError(
        "Turnbull's curve of the covariate did not converge. Round the ends of the intervals "
        'to the precision they were measured with, or use curve="weibull".'
    )


def _convex_minorant_step(rows: Ranges, shares: Array, mass: Array) -> Array:
    """A diagonal Newton step on the distribution function, kept monotone."""
    size, chance = rows.size + 1, rows.sum(mass)
    pull = shares / chance
    slope = (np.bincount(rows.high, pull, size) - np.bincount(rows.low, pull, size))[1:-1]
    pull = pull / chance
    bend = (np.bincount(rows.high, pull, size) + np.bincount(rows.low, pull, size))[1:-1]
    target = isotonic_regression(mass.cumsum()[:-1] + slope / bend, weights=bend).x
    step = np.diff(target.clip(0, 1), prepend=0, append=1) - mass
    for _ in range(12):
        change = rows.sum(step) / chance
        if change.min() > -1 + 1e-8 and shares @ np.log1p(change) > 0:
            return np.maximum(mass + step, 0)
        step /= 2
    return mass
