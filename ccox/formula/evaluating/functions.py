"""The functions and operators that formulas can use, with R's meaning where Python's differs."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

from ccox.errors import warn
from ccox.formula.evaluating.values import AsFactor


def factor(x: Any, levels: Any = None) -> AsFactor:
    return AsFactor(x, levels=levels)


def relevel(x: Any, ref: Any) -> AsFactor:
    return AsFactor(x.data if isinstance(x, AsFactor) else x, TRANSFORMS["Treatment"](ref))


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


@stateful_transform
def bs(x: Any, *args: Any, _state: Any = None, quiet: bool = False, **options: Any) -> Any:
    """formulaic's spline, extended past its trained range with a warning, as R's is."""
    if "knots" in _state and "extrapolation" not in options:
        low, high = _state["lower_bound"], _state["upper_bound"]
        if not quiet and np.any((x < low) | (x > high)):
            warn(f"A spline is being extrapolated beyond the fitted range, {low:g} to {high:g}.")
        options["extrapolation"] = "extend"
    return basis_spline(x, *args, _state=_state, **options)


#: `lag` and `hashed` are left out: one depends on row order, the other cannot name its levels.
FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed")},
    "C": AsFactor,
    "factor": factor,
    "as.factor": factor,
    "relevel": relevel,
    "as.numeric": lambda x: pd.to_numeric(x) * 1.0,
    "c": lambda *items: list(items),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "sqrt": np.sqrt,
    "log": log,
    "bs": bs,
    "pd": pd,
    "TRUE": True,
    "FALSE": False,
}

#: What to write in place of R functions that are not here.
INSTEAD = {
    "ns": 'For a natural spline write cr(x, df=3, constraints="center").',
    "cut": "Write pd.cut(x, [0, 50, 70, 120]).",
    "mean": "Write x.mean(), or center(x).",
    "median": "Write x.median().",
    "pspline": "Penalised terms are not supported. Write bs(x, df=4).",
    "frailty": "Frailties are not supported. Use cluster() or strata().",
    "tt": "Split the follow-up, and use Surv(start, stop, event).",
}


def guarded(function: Any) -> Any:
    """A numpy function would take an extra argument as the place for its output, and ignore it."""
    if not isinstance(function, np.ufunc):
        return function

    def call(*args: Any, **options: Any) -> Any:
        if len(args) > function.nin:
            raise TypeError(f"{function.__name__} takes only {function.nin} here")
        return function(*map(_number, args), **options)

    return call


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _number(value: Any) -> Any:
    """Arithmetic is in floats: small integers would wrap round, and True + True would be True."""
    if _kind(value) == "m" or isinstance(value, pd.Timedelta):
        return value / np.timedelta64(1, "D")
    return value.astype(float) if _kind(value) in tuple("biuf") else value


def _truth(value: Any) -> Any:
    if _kind(value) not in ("", *"biuf"):
        raise TypeError("&, | and ! need conditions or numbers, not text")
    return value != 0


def _logical(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    return reduce(combine, map(_truth, values))


def _sorts(value: Any) -> set[type]:
    """Whether `value` holds text, numbers, or both."""
    if _kind(value) in tuple("biuf"):
        return {Number}
    items = pd.unique(pd.Series(value).dropna()) if pd.api.types.is_list_like(value) else [value]
    return {sort for item in items for sort in (str, Number) if isinstance(item, sort)}


def _check_comparable(left: Any, right: Any) -> None:
    """Text never equals a number, so such a test would quietly be the same for every row."""
    if {frozenset(_sorts(left)), frozenset(_sorts(right))} == {
        frozenset([str]),
        frozenset([Number]),
    }:
        raise TypeError("it compares text with a number")


def is_in(left: Any, right: Any) -> Any:
    right = list(right) if pd.api.types.is_list_like(right) else [right]
    _check_comparable(left, right)
    return pd.Series(left).isin(right)


def _compare(name: str, left: Any, right: Any) -> Any:
    if name in ("In", "NotIn"):
        return is_in(left, right) == (name == "In")
    _check_comparable(left, right)
    names = {"NotEq": "ne", "LtE": "le", "GtE": "ge"}
    return getattr(operator, names.get(name, name.lower()))(left, right)


#: What `expression` turns Python's operators into.
OPERATORS: dict[str, Any] = {
    "_number": _number,
    "_compare": _compare,
    "_all": partial(_logical, operator.and_),
    "_any": partial(_logical, operator.or_),
    "_not": lambda value: np.logical_not(_truth(value)),
}
