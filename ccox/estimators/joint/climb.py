"""Newton's method on every parameter of the joint likelihood, along which it never falls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccox.core.arrays import Array
from ccox.covariate.latent import TRUST
from ccox.estimators.joint.information import Derivatives, Information
from ccox.estimators.joint.likelihood import Point, Posterior
from ccox.likelihood import newton

MAX_ITERATIONS = 300
#: No step moves a log jump of the baseline by more than this.
_LONGEST = 4.0


@dataclass(frozen=True)
class Iterate:
    """A point on the way up. The last has `trouble`, unless it is the maximum."""

    information: Information
    trouble: str = ""

    @property
    def posterior(self) -> Posterior:
        return self.information.posterior


def climb(
    current: Posterior,
    reference: Array,
    names: Sequence[str],
    tolerance: float,
    *,
    hold: bool = False,
    maxiter: int | None = None,
) -> Iterator[Iterate]:
    """Yield each point, until a step would move all the parameters by `tolerance` standard errors.

    Where the likelihood is not concave, less of the missing information is allowed for, which
    bends the step toward EM's. With `hold` the formula's coefficients stay as they are.
    `reference` is their Fisher information near zero.
    """
    likelihood, p = current.likelihood, len(names)
    limit, length = MAX_ITERATIONS if maxiter is None else maxiter, 0.0
    promised = np.inf
    for iteration in range(limit + 1):
        at = Derivatives(current)
        information = Information(at, p)
        found, trusts = information.step(hold), iter(TRUST[1:])
        while found is None and (trust := next(trusts, None)) is not None:
            found = Information(at, p, trust).step(hold)
        step, better = at.score[:p] / reference.diagonal(), None
        infinite = iteration > 10
        if found is not None:
            step, gain = found[0][:p], found[2]
            previous, length = length, step @ reference @ step
            events = likelihood.sets.deaths.sum()
            # On the way to infinity the steps stay long, and gain next to nothing.
            infinite = 4 * length > previous and gain < 1e-8 * length and length > 1e-6 * events
            promised, before = gain / likelihood.case.mean(), promised
            at_rounding = before / 2 < promised < 1e-9
            if not infinite and (promised <= tolerance**2 or at_rounding):
                better = _revive(at) if iteration < limit else None
                if better is None:
                    yield Iterate(information)
                    return
            elif iteration < limit and not infinite:
                better = _line_search(current, *found[:2])
                infinite = better is None and iteration > 10 and gain < 1e-3 * length
        if better is None:
            trouble = newton.describe_failure(step, reference, names, iteration, infinite)
            yield Iterate(information, trouble)
            return
        yield Iterate(information)
        current = better


def _revive(at: Derivatives) -> Posterior | None:
    current, likelihood = at.posterior, at.posterior.likelihood
    for own in likelihood.distribution.revivals(current.point.own, at.score[at.width :]):
        trial = Posterior(likelihood, replace(current.point, own=own))
        if trial.loglik > current.loglik + 1e-12 * abs(current.loglik):
            return trial
    return None


def _line_search(current: Posterior, step: Array, log_jumps: Array) -> Posterior | None:
    """Halve the step until the likelihood does not fall by more than its rounding error."""
    likelihood, point = current.likelihood, current.point
    coef, own = np.split(step, [len(point.coef)])
    for size in 0.5 ** np.arange(30) / max(1, np.abs(log_jumps).max() / _LONGEST):
        moved = Point(
            point.coef + size * coef,
            point.increments * np.exp(size * log_jumps),
            likelihood.distribution.move(point.own, size * own),
        )
        trial = Posterior(likelihood, moved)
        if current.loglik - 1e-13 * abs(current.loglik) <= trial.loglik < np.inf:
            return trial
    return None
