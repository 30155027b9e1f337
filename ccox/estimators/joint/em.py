"""EM with Anderson's acceleration, along which the likelihood never falls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccox.core.arrays import Array
from ccox.estimators.joint.likelihood import JointLikelihood, Point, Posterior
from ccox.estimators.joint.masses import Masses
from ccox.likelihood import newton

MAX_ITERATIONS = 2000
#: Stop when a whole EM step moves all the parameters together by this many standard errors.
_TOLERANCE = 1e-7
_MEMORY = 25


@dataclass(frozen=True)
class Iterate:
    """A point on the way up. The last has `trouble`, unless it is the maximum."""

    posterior: Posterior
    trouble: str = ""


def pack(point: Point) -> Array:
    """The parameters as one vector.

    Square roots of the jumps let a mass that belongs at zero get there in finite time.
    """
    masses = point.masses
    parts = [point.params, np.log(point.increments), np.sqrt(masses.jump[masses.free]), masses.coef]
    return np.concatenate(parts)


def unpack(vector: Array, like: Point) -> Point:
    sizes = np.cumsum([len(like.params), len(like.increments), like.masses.free.sum()])
    params, log_increments, roots, coef = np.split(vector, sizes)
    jump = like.masses.jump.copy()
    jump[like.masses.free] = np.maximum(roots**2, 1e-24)
    return Point(params, np.exp(log_increments), Masses(like.masses.levels, jump, coef))


def climb(
    likelihood: JointLikelihood,
    start: Point,
    reference: Array,
    names: Sequence[str],
    *,
    hold: bool = False,
    maxiter: int | None = None,
) -> Iterator[Iterate]:
    """Yield `start` and each point after it, holding the coefficients fixed if asked.

    An extrapolated point is taken only if the likelihood is no lower there. Otherwise the
    plain EM step is taken, which cannot lower it.
    """
    limit = MAX_ITERATIONS if maxiter is None else maxiter
    scale = _precisions(likelihood, start, reference)
    current = likelihood.posterior(start)
    images: list[Array] = []
    moves: list[Array] = []
    for iteration in range(limit + 1):
        point, at = likelihood.em_step(current, hold=hold)
        image = pack(point)
        move = (image - pack(current.point)) * scale
        settled = bool(np.linalg.norm(move) < _TOLERANCE)
        step, infinite = point.params - current.point.params, False
        if at is not None:
            wanted = newton.direction(at, reference)[0]
            infinite = newton.has_collapsed(
                wanted, at.score, reference, likelihood.sets.deaths.sum()
            )
            # The M-step may fail to move only because the risks have left floating-point range.
            stuck = settled and wanted @ reference @ wanted > 1e-6 * likelihood.case_weights.mean()
            step, infinite = (wanted, True) if infinite or stuck else (step, False)
        if infinite or (not settled and (iteration == limit or not np.isfinite(move).all())):
            yield Iterate(
                current, newton.describe_failure(step, reference, names, iteration, infinite)
            )
            return
        yield Iterate(current)
        if settled:
            revived = _revive(likelihood, current, point)
            if revived is None or iteration == limit:
                return
            current, images, moves = revived, [], []
            continue
        images, moves = [*images[-_MEMORY:], image], [*moves[-_MEMORY:], move]
        if len(moves) > 1:
            trial = likelihood.posterior(unpack(_extrapolate(images, moves), point))
            if current.loglik - 1e-14 * abs(current.loglik) <= trial.loglik < np.inf:
                current = trial
                continue
            images, moves = images[-1:], moves[-1:]
        current = likelihood.posterior(point)


def _revive(likelihood: JointLikelihood, current: Posterior, following: Point) -> Posterior | None:
    """A better point, if EM only seems settled because a mass is too near zero to grow visibly."""
    masses = following.masses
    growing = masses.finite_jump > 1.001 * current.point.masses.finite_jump
    for size in 10.0 ** -np.arange(3, 8) if growing.any() else ():
        raised = Masses(masses.levels, masses.jump + size * growing, masses.coef)
        trial = likelihood.posterior(replace(following, masses=raised))
        if trial.loglik > current.loglik + 1e-12 * abs(current.loglik):
            return trial
    return None


def _extrapolate(images: list[Array], moves: list[Array]) -> Array:
    """The blend of recent EM steps whose own next step is predicted to be the shortest."""
    changes = np.diff(moves, axis=0)
    lengths = np.linalg.norm(changes, axis=1) + 1e-300
    changes /= lengths[:, None]
    normal = changes @ changes.T + 1e-12 * np.eye(len(changes))
    blend = np.linalg.solve(normal, changes @ moves[-1]) / lengths
    return images[-1] - blend @ np.diff(images, axis=0)


def _precisions(likelihood: JointLikelihood, start: Point, reference: Array) -> Array:
    """Rough reciprocal standard errors of the packed parameters, for unit case weights."""
    masses, regressors = start.masses, likelihood.placements.regressors
    weight, rows = likelihood.case_weights.mean(), len(likelihood.sets)
    variances = [
        reference.diagonal() / weight,
        likelihood.sets.deaths / weight,
        4 * rows / len(masses.levels) * np.exp(-masses.before[masses.free]),
        (regressors**2).sum(axis=1),
    ]
    return np.sqrt(np.concatenate(variances))
