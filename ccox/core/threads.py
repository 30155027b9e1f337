"""Keep BLAS to one thread where more would cost time."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

#: Up to this many numbers BLAS starts no threads of its own accord.
_SMALL = 8000
#: From this many columns a Gram matrix has enough arithmetic to share.
_WIDE = 64

_lock = threading.Lock()
_holders = 0
_before: list[int] = []


def blas_threads(rows: int, columns: int = 1) -> AbstractContextManager[None]:
    """One thread for a long, narrow design; for any other, the user's own setting.

    Each of its products is over in microseconds. Waking threads for them gains little on an idle
    machine, and makes a fit several times slower on a busy one.
    """
    return _one_thread() if rows * columns > _SMALL and columns < _WIDE else nullcontext()


@contextmanager
def _one_thread() -> Iterator[None]:
    """The setting belongs to the process, so the last of any overlapping fits restores it."""
    global _holders
    with _lock:
        if not _holders:
            _before[:] = [library.get_num_threads() for library in _libraries()]
            _set([1] * len(_before))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _set(_before)


def _set(counts: list[int]) -> None:
    for library, count, before in zip(_libraries(), counts, _before, strict=True):
        if before not in (None, 1):
            library.set_num_threads(count)


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
