"""The checked choices that define a model, and those that steer resampling."""

from dataclasses import dataclass, replace

import numpy as np

from ccox.errors import CcoxError, check_count


@dataclass(frozen=True)
class Options:
    """How a model treats its covariate and its ties, with every default filled in.

    `curve` and `tail` are None when the estimator uses no curve. `auto` says that the others
    were chosen by estimator="auto". Make one with `ccox.estimators.setup.read_model`.
    """

    estimator: str = "weighted"
    ties: str = "breslow"
    curve: str | None = None
    given: str | None = None
    tail: str | None = None
    max_support: int | None = None
    auto: bool = False

    @property
    def typed(self) -> str:
        """The estimator as the user named it."""
        return "auto" if self.auto else self.estimator


@dataclass(frozen=True)
class Resampling:
    """How many replicates to run, from which seed, and where."""

    reps: int
    seed: int | None = None
    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_count("reps", self.reps, 2)
        if self.seed is not None:
            check_count("seed", self.seed, 0)
        if self.n_jobs is not None and self.n_jobs != -1:
            check_count("n_jobs (unless -1, for every processor)", self.n_jobs, 1)
        check_progress(self.progress)

    def seeded(self) -> "Resampling":
        """With a fresh seed if none was given, so that reports can say how to repeat them."""
        if self.seed is not None:
            return self
        return replace(self, seed=int(np.random.default_rng().integers(10**9)))


def check_progress(progress: object) -> None:
    if progress not in (None, True, False):
        raise CcoxError(f"progress must be True, False or None (automatic); got {progress!r}.")
