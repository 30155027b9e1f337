"""What Python's operators become in a formula: R's arithmetic, and its three-valued logic."""

import operator
from collections.abc import Callable
from datetime import timedelta
from functools import partial, reduce
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError, count
from ccox.formula.evaluating.blanks import blanked, blanks_of, is_vector, names_a_blank
from ccox.formula.evaluating.columns import is_blank
from ccox.formula.evaluating.values import NOT_A_NUMBER, AsFactor, UnusableError
from ccox.io.dates import is_date, spell


def kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def number(value: Any) -> Any:
    """Arithmetic is in floats: small integers would wrap round, and True + True would be True."""
    if isinstance(value, AsFactor):
        raise UnusableError(NOT_A_NUMBER)
    value = pd.Timedelta(value) if isinstance(value, timedelta) else value
    if kind(value) == "m" or isinstance(value, pd.Timedelta):
        return value / np.timedelta64(1, "D")
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.BooleanDtype):
        return pd.Series(value.to_numpy(float, na_value=np.nan))
    return value.astype(float) if kind(value) in tuple("biuf") else value


def guarded(function: Any) -> Any:
    """A numpy function would take an extra argument as the place for its output, and ignore it."""
    if not isinstance(function, np.ufunc):
        return function

    def call(*args: Any, **options: Any) -> Any:
        if len(args) > function.nin:
            raise UnusableError(f"{function.__name__} takes only {count(function.nin, 'argument')}")
        return function(*map(number, args), **options)

    return call


def _truth(value: Any) -> Any:
    if kind(value) not in ("", *"biuf"):
        raise UnusableError(
            '&, | and ! need conditions or numbers, not text. Compare it, as in x == "Y"'
        )
    return value if kind(value) == "b" else blanked(value != 0, blanks_of(value))


def _logical(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    return reduce(combine, map(_truth, values))


def _not(value: Any) -> Any:
    return ~_truth(value) if is_vector(value) else np.logical_not(_truth(value))


def _distinct(value: Any) -> Any:
    return pd.unique(pd.Series(value).dropna()) if pd.api.types.is_list_like(value) else [value]


def _sorts(value: Any) -> set[type]:
    """Whether `value` holds text, numbers, or both."""
    if kind(value) in tuple("biuf"):
        return set() if is_vector(value) and pd.isna(value).all() else {Number}
    return {sort for item in _distinct(value) for sort in (str, Number) if isinstance(item, sort)}


def _check_comparable(left: Any, right: Any) -> None:
    """Text never equals a number, so such a test would quietly be the same for every row."""
    if {frozenset(_sorts(left)), frozenset(_sorts(right))} == {
        frozenset([str]),
        frozenset([Number]),
    }:
        raise UnusableError(
            "it compares text with a number. Write numbers without quotes, and text in quotes"
        )


def _check_ordered(side: Any) -> None:
    """Dates as text sort like words, which is their own order only if the year comes first."""
    if is_vector(side) and kind(side) == "O" and not isinstance(side.dtype, pd.CategoricalDtype):
        dates = [cell for cell in _distinct(side)[:100] if is_date(cell)]
        if not all(date[:4].isdigit() and date[5:7].isdigit() for date in dates):
            raise UnusableError("dates as text have no order. Convert them with pd.to_datetime()")


def read_date(item: Any) -> Any:
    """A date written in a formula. pandas would quietly take 02/03/2020 as February."""
    if not isinstance(item, str) or item[:4].isdigit() or (spelt := spell([item])) is None:
        return item
    dates = sorted({pd.Timestamp(spelt.dates(order)[0]) for order in spelt.orders()})
    if len(dates) > 1:
        first, second = (f'"{date:%Y-%m-%d}"' for date in dates)
        raise CcoxError(
            f"The date {item!r} could have its day or its month first. Write it year first: "
            f"{first} or {second}."
        )
    return dates[0] if dates else item


def is_in(left: Any, right: Any) -> Any:
    right = list(right) if pd.api.types.is_list_like(right) else [right]
    if kind(left) == "M":
        right = [pd.Timestamp(read_date(x)) if is_date(x) else x for x in right]
    _check_comparable(left, [item for item in right if not names_a_blank(item)])
    found = pd.Series(left).isin(right)
    if (missing := blanks_of(left)) is not None and names_a_blank(right):
        return found | missing
    return blanked(found, missing)


def _compare(name: str, left: Any, right: Any) -> Any:
    left, right = (side.data if isinstance(side, AsFactor) else side for side in (left, right))
    if name in ("In", "NotIn"):
        return is_in(left, right) if name == "In" else ~is_in(left, right)
    right = right[0] if isinstance(right, list) and len(right) == 1 else right  # x == c("a")
    if name in ("Eq", "NotEq") and is_vector(left) and is_blank(right):
        return pd.Series(left).isna() == (name == "Eq")
    if "M" in (kind(left), kind(right)):
        left, right = read_date(left), read_date(right)
    _check_comparable(left, right)
    if name not in ("Eq", "NotEq"):
        _check_ordered(left)
        _check_ordered(right)
    names = {"NotEq": "ne", "LtE": "le", "GtE": "ge"}
    result = getattr(operator, names.get(name, name.lower()))(left, right)
    return blanked(result, blanks_of(left), blanks_of(right)) if is_vector(result) else result


#: What `Rewrite` turns Python's operators into.
OPERATORS: dict[str, Any] = {
    "_number": number,
    "_compare": _compare,
    "_all": partial(_logical, operator.and_),
    "_any": partial(_logical, operator.or_),
    "_not": _not,
}
