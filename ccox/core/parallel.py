"""The one runner behind every bootstrap and study, and its progress bar."""

import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ccox.core.options import Resampling

T = TypeVar("T")


def progress_bar(label: str, progress: bool | None, total: int | None = None) -> Any:
    """A tqdm bar. Left to itself, it appears after two seconds in a terminal or notebook."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a text bar does as well
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(desc=label, total=total, disable=not shown, delay=0 if progress else 2, leave=False)


def replicate(
    task: Callable[[np.random.Generator], T], plan: Resampling, label: str, stream: int = 0
) -> list[T]:
    """Run `task` once for each replicate, in order of replicate.

    Each has a random stream of its own, fixed by the seed, `stream` and its number, and runs
    on one BLAS thread. So the results do not depend on how the work is shared out.
    """
    from joblib import Parallel, delayed

    size = min(50, max(1, plan.reps // 32))
    batches = (
        delayed(_run_batch)(task, plan.seed, stream, range(first, min(first + size, plan.reps)))
        for first in range(0, plan.reps, size)
    )
    results: list[T] = []
    with progress_bar(label, plan.progress, plan.reps) as bar:
        for batch in Parallel(n_jobs=plan.n_jobs, return_as="generator")(batches):
            results += batch
            bar.update(len(batch))
    return results


def _run_batch(
    task: Callable[[np.random.Generator], T], seed: int | None, stream: int, numbers: range
) -> list[T]:
    with _thread_pools().limit(limits=1, user_api="blas"):
        return [
            task(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, number))))
            for number in numbers
        ]


@cache
def _thread_pools() -> Any:
    """Finding the loaded BLAS libraries takes as long as several fits, so it is done once."""
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
