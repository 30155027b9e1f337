"""A transition's baseline hazard, with all that its sampling error depends on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccox.core.arrays import Array, split_by, sum_by
from ccox.estimators.partial_problem import PartialProblem
from ccox.multistate.transitions import Transition


@dataclass(frozen=True)
class Baseline:
    """One transition's hazard in one stratum, at a log relative risk of `level`.

    Attributes
    ----------
    times, jumps, noise : (m,) rising event times; the jumps; and their relative standard errors
    means : (p, m) minus the gradient of each log jump in the coefficients
    root : (p, p) a square root of the coefficients' covariance
    """

    times: Array
    jumps: Array
    noise: Array
    means: Array
    root: Array
    level: float = 0.0

    @classmethod
    def empty(cls, coefficients: int = 0) -> "Baseline":
        none = np.empty(0)
        return cls(none, none, none, np.empty((coefficients, 0)), np.eye(coefficients))

    @cached_property
    def cumulative(self) -> Array:
        """The hazard up to and including the k-th jump, from k = 0."""
        return np.append(0, self.jumps.cumsum())

    def thinned(self, most: int) -> "Baseline":
        """With runs of jumps joined at their middle time, so that at most `most` are left."""
        if len(self.times) <= most:
            return self
        runs = np.arange(len(self.times)) * most // len(self.times)
        jumps = np.bincount(runs, self.jumps)
        share = self.jumps / jumps[runs]
        noise = np.sqrt(np.bincount(runs, (share * self.noise) ** 2))
        times, means = (sum_by(runs, share * x, most) for x in (self.times, self.means))
        return Baseline(times, jumps, noise, means, self.root, self.level)

    def error(self, slopes: Array, direct: Array) -> Array:
        """From an estimate's derivatives in the log jumps (r, m), and in the coefficients with
        the jumps held fixed (r, p)."""
        return np.hstack([slopes * self.noise, (direct - slopes @ self.means.T) @ self.root])


def baselines(transition: Transition) -> dict[int, Baseline]:
    """By the cohort's stratum code. A stratum with no events is absent."""
    if transition.fit is None:
        return {}
    fit = transition.fit._fit
    problem, sets = fit.problem, fit.problem.sets
    assert isinstance(problem, PartialProblem)
    hazard, logs = problem.state(fit.params)[0], problem.log_baseline(fit.params)
    matrix = problem.design.predictors.matrix[:, problem.rows]
    means = hazard.tie_means(matrix, 0, 2) / (hazard.total * hazard.increments)
    noise, level = np.sqrt(hazard.relative_variance()), -float(np.median(logs))
    values, vectors = np.linalg.eigh(fit.cov)
    root, jumps = vectors * np.sqrt(values.clip(0)), np.exp(logs + level)
    codes = transition.strata[problem.design.positions[problem.rows[sets.slot_ends]]]
    times, found = sets.slot_times, {}
    for slots in split_by(codes):
        k = slots[np.argsort(times[slots])]
        found[int(codes[k[0]])] = Baseline(times[k], jumps[k], noise[k], means[:, k], root, level)
    return found
