"""Times that users pass as arguments, read one way everywhere."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError

_DURATIONS = (datetime.timedelta, np.timedelta64)


def is_duration(times: Any) -> bool:
    """Whether `times` is a duration, or holds some."""
    if isinstance(times, list | tuple):
        return any(isinstance(time, _DURATIONS) for time in times)
    values = np.asarray(times)
    return values.dtype.kind == "m" or (values.dtype.kind == "O" and is_duration(list(values.flat)))


def as_times(times: Any, name: str) -> Array:
    """One time or several as a vector of floats. Durations are taken in days, as in a formula."""
    values = _numbers(times)
    if values is None or values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise CcoxError(
            f"{name} must be finite, non-negative numbers in the outcome's unit of time, or else "
            "all durations."
        )
    return values


def as_time(time: Any, name: str) -> float:
    """One time, as `as_times` reads it."""
    if not isinstance(time, (Real, *_DURATIONS)):
        raise CcoxError(f"{name} must be one time; got {time!r}.")
    return float(as_times(time, name)[0])


def _numbers(times: Any) -> Array | None:
    try:
        if isinstance(times, list | tuple) and is_duration(times):
            values = np.fromiter(times, object)  # numpy would make 1 beside a duration a duration
        else:
            values = np.atleast_1d(np.asarray(times))
        if values.dtype.kind == "O" and all(isinstance(value, _DURATIONS) for value in values):
            values = pd.to_timedelta(values).to_numpy()
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "D")
    except (ValueError, TypeError):
        return None
    plain = values.dtype.kind in "iuf" or (
        values.dtype.kind == "O"
        and not is_duration(values)
        and all(isinstance(value, Real) for value in values)
    )
    return values.astype(float) if plain else None
