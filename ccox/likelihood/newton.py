"""Safeguarded Newton–Raphson, and the checks that say when it has no answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import lapack

from ccox.core.arrays import Array
from ccox.errors import CcoxError, listing
from ccox.likelihood.partial import Evaluation

MAX_ITERATIONS = 100
#: Stop when a step would move the linear predictor by less than this, in standard deviations.
TOLERANCE = 1e-9
#: The same for a replicate. The last step is still taken, so coefficients are good to about
#: its square, and standard errors to five digits: far finer than any Monte Carlo error.
REPLICATE_TOLERANCE = 1e-5
#: The share of a column's variation that must be its own for it to count as distinct.
_RANK_TOLERANCE = 1e-11
#: Information that has shrunk by this factor since the start marks a likelihood with no peak.
_COLLAPSE = 1e-8


@dataclass(frozen=True)
class Solution:
    """Where an optimiser stopped.

    `trouble` is empty at a maximum, and otherwise a message that names the terms at fault.
    `nuisance` holds any further parameters that were maximised along with `params`.
    """

    params: Array
    loglik: float
    information: Array
    iterations: int
    trouble: str = ""
    nuisance: Array | None = None


def solve_positive(matrix: Array, right: Array) -> Array | None:
    """matrix⁻¹ right, or None unless `matrix` is positive definite. Indifferent to units."""
    if not right.size:
        return right
    _, solution, failed = lapack.dposv(matrix, right)
    return solution if not failed and math.isfinite(solution.sum()) else None


def invert(information: Array) -> Array:
    """The inverse of a positive definite matrix; all NaN for any other."""
    inverse = solve_positive(information, np.eye(len(information)))
    return np.full(information.shape, np.nan) if inverse is None else (inverse + inverse.T) / 2


def _named(names: Sequence[str], chosen: Array) -> str:
    return listing(f"`{name}`" for name in compress(names, chosen))


def check_rank(at: Evaluation, names: Sequence[str]) -> None:
    """Refuse columns that are constant, or collinear, within the risk sets."""
    spread = at.fisher.diagonal()
    if not math.isfinite(spread.sum()):
        raise CcoxError(
            f"The likelihood overflows for {_named(names, ~np.isfinite(spread))}. Look for wild "
            "values in those columns and in any offset, or rescale them."
        )
    constant = spread <= _RANK_TOLERANCE * at.gross
    if np.count_nonzero(constant):
        raise CcoxError(
            f"{_named(names, constant)}: constant among the "
            "rows at risk together (in a stratum, at an event time), so no effect can be "
            "estimated. Remove it from the formula."
        )
    if len(spread) < 2:
        return
    deviation = np.sqrt(spread)
    correlation = at.fisher / deviation / deviation[:, None]
    factor, failed_at, *_ = lapack.dpotrf(correlation)
    pivots = factor.diagonal()[: failed_at - 1 if failed_at else None] ** 2
    small = (pivots < _RANK_TOLERANCE).nonzero()[0]
    if len(small) or failed_at:
        k = small[0] if len(small) else failed_at - 1
        weights = np.abs(np.linalg.solve(correlation[:k, :k], correlation[:k, k]))
        others = _named(names, weights > 1e-4 * weights.max())
        raise CcoxError(
            f"`{names[k]}` is collinear with {others}, so their effects cannot be told "
            "apart. Remove one of them from the formula."
        )


@np.errstate(all="ignore")
def maximise(
    evaluate: Callable[[Array], Evaluation],
    current: Evaluation,
    reference: Array,
    events: float,
    names: Sequence[str],
    maxiter: int | None = None,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Climb from `current` to the maximum.

    `reference` is the Fisher information near zero. Over `events` it is the covariance of the
    design within risk sets, which measures steps whatever the columns' units.
    """
    limit = MAX_ITERATIONS if maxiter is None else maxiter
    iteration, length, last = 0, 0.0, current
    while True:
        step, concave = direction(current, reference)
        previous, length = length, step.dot(reference).dot(step)
        # Steps shrink fast near a peak, and stay level on the way to infinity. That tells the
        # two apart even when an outlier has inflated `reference`.
        closing = 4 * length < previous
        gain = step.dot(current.score)
        size = min(100 * gain, length) if closing else length
        if concave and max(size, gain) <= tolerance**2 * events:
            return Solution(current.params + step, current.loglik, current.information, iteration)
        infinite = not closing and has_collapsed(step, current.score, reference, events)
        better = None
        if iteration < limit and not infinite:
            bend = _correction(last, current, step) if closing and concave else 0
            better = _line_search(evaluate, current, step - bend)
        if better is None:
            break
        last, current, iteration = current, better, iteration + 1
    # Risks too far apart for floating point stop the climb before the information is all gone.
    infinite = infinite or (iteration > 10 and step @ current.score < 1e-3 * length)
    trouble = describe_failure(step, reference, names, iteration, infinite)
    return Solution(current.params, current.loglik, current.information, iteration, trouble)


def has_collapsed(step: Array, score: Array, reference: Array, events: float) -> bool:
    """Whether Newton still takes long steps for next to no gain: a coefficient is infinite."""
    gain = step.dot(score)
    if gain >= _COLLAPSE * events:
        return False
    length = step.dot(reference).dot(step)
    return length > TOLERANCE * events and gain < _COLLAPSE * length


def describe_failure(
    step: Array, reference: Array, names: Sequence[str], iterations: int, infinite: bool
) -> str:
    """Say which coefficients were still moving by `step` when the optimiser gave up."""
    moves = np.abs(step) * np.sqrt(reference.diagonal())
    moving = _named(names, moves >= 1e-2 * moves.max(initial=0))
    if infinite:
        return (
            f"The coefficient of {moving} appears to be infinite: the likelihood keeps rising "
            "as it grows, as when a group has no events. Its estimate, standard error and Wald "
            "test mean nothing. Merge sparse levels or remove the term."
        )
    return (
        f"The fit did not converge in {iterations} iterations; {moving} had not settled. Do not "
        "use these estimates. Raise maxiter, or simplify the model."
    )


def direction(at: Evaluation, reference: Array) -> tuple[Array, bool]:
    """Newton's step where the likelihood is concave; otherwise one that still goes uphill."""
    if (step := solve_positive(at.information, at.score)) is not None:
        return step, True
    for matrix in (at.fisher, at.fisher + 1e-12 * reference, reference):
        if (step := solve_positive(matrix, at.score)) is not None:
            return step, False
    return np.zeros_like(at.score), False


def _correction(last: Evaluation, current: Evaluation, step: Array) -> Array | float:
    """The third-order term of Newton's step, which often saves a whole iteration.

    The change in the information over the last move gives the third derivatives along that
    move, and most of the next step lies along it too.
    """
    moved = current.params - last.params
    pull = current.information.dot(moved)
    share = step.dot(pull) / moved.dot(pull)
    third = (current.information - last.information).dot(step - share / 2 * moved)
    bend = solve_positive(current.information, share * third)
    # A term that is not small beside the step shows that the expansion cannot be trusted.
    if bend is None or not share * bend.dot(third) < step.dot(current.score) / 16:
        return 0.0
    return bend


def _line_search(
    evaluate: Callable[[Array], Evaluation], current: Evaluation, step: Array
) -> Evaluation | None:
    """Halve `step` until the likelihood does not fall by more than its rounding error."""
    floor = current.loglik - 1e-12 * abs(current.loglik)
    for _ in range(40):
        trial = evaluate(current.params + step)
        if floor <= trial.loglik < np.inf and math.isfinite(trial.information.sum()):
            return trial
        step = step / 2
    return None
