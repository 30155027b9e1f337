"""R's functions that make factors, and that turn them back into numbers."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from ccox.formula.evaluating.columns import as_column
from ccox.formula.evaluating.operators import number
from ccox.formula.evaluating.values import AsFactor, Level, UnusableError, Value, plain


def _value(x: Any) -> Value:
    column = as_column(x.data if isinstance(x, AsFactor) else x)
    return Value("", column.with_blanks(), column.missing)


def as_text(level: Level) -> str:
    """A level as R prints it, the same whether a number is held as an integer or a float."""
    return level if isinstance(level, str) else f"{level:.15g}"


def contrasted(data: Any, contrasts: Any = None, levels: Any = None) -> AsFactor:
    """C()."""
    if isinstance(data, AsFactor):
        return AsFactor(data.data, contrasts, data.levels if levels is None else levels)
    return AsFactor(data, contrasts, levels)


def factor(x: Any, levels: Any = None, labels: Any = None) -> AsFactor:
    if labels is None:
        return contrasted(x, levels=levels)
    if levels is None or len(levels) != len(labels):
        raise UnusableError("labels= needs levels=, with one label for each")
    values = pd.Series(x.data if isinstance(x, AsFactor) else x).astype(object)
    if unlisted := [level for level in values.dropna().unique() if level not in levels]:
        raise UnusableError(f"{plain(unlisted[0])!r} is not among the levels")
    return AsFactor(values.map(dict(zip(levels, labels, strict=True))), levels=labels)


def relevel(x: Any, ref: Any) -> AsFactor:
    """The reference is settled by `Coding`, which knows the levels."""
    if isinstance(x, AsFactor):
        return AsFactor(x.data, ref=ref, order=x.levels)
    return AsFactor(x, ref=ref)


@stateful_transform
def as_numeric(x: Any, _state: Any = None) -> Any:
    """Numbers as they are, and text read as numbers; a factor's levels become 1, 2, 3."""
    if not isinstance(x, AsFactor) and "levels" not in _state:
        dtype = getattr(x, "dtype", None)
        if not isinstance(dtype, pd.CategoricalDtype):
            return pd.to_numeric(number(x)) * 1.0
        numbers = np.asarray(pd.to_numeric(dtype.categories, errors="coerce"), float)
        used = pd.Series(x).cat.codes.to_numpy()
        if not np.isnan(numbers[used[used >= 0]]).any():
            if not np.array_equal(numbers, np.arange(1, len(numbers) + 1)):
                _state["labels_of"] = str(getattr(x, "name", None) or "x")
            return pd.Series(np.append(numbers, np.nan)[used])
        _state["levels"] = list(map(plain, dtype.categories))
    codes, found = _value(x).factorized
    if "levels" not in _state:
        _state["levels"] = found if x.levels is None else list(map(plain, x.levels))
        is_sorted = x.levels is None and not isinstance(_value(x).data, pd.Categorical)
        _state["sorted"] = is_sorted
    if unseen := [level for level in found if level not in _state["levels"]]:
        raise UnusableError(f"{unseen[0]!r} is not among its levels")
    places = [_state["levels"].index(level) + 1.0 for level in found]
    return pd.Series(np.append(places, np.nan)[codes])


def as_character(x: Any) -> pd.Series:
    codes, levels = _value(x).factorized
    return pd.Series(np.array([*map(as_text, levels), None], dtype=object)[codes], dtype=object)


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    _state: Any = None,
) -> Any:
    """Intervals between `breaks`, or that many of equal width. A value in none is missing."""
    if np.asarray(x).dtype.kind not in "biuf":
        raise TypeError("cut() needs numbers")
    x = np.asarray(x, float)
    if not _state:
        _state["breaks"] = _breaks(x, breaks)
    breaks = _state["breaks"]
    codes = breaks.searchsorted(x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[codes > len(breaks) - 2] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        labels = _interval_names(breaks, include_lowest, right)
    if len(labels) != len(breaks) - 1:
        raise UnusableError(f"there are {len(breaks) - 1} intervals and {len(labels)} labels")
    distinct = list(dict.fromkeys(labels))
    places = np.array([*map(distinct.index, labels), -1])
    return pd.Series(pd.Categorical.from_codes(places[codes], distinct))


def _breaks(x: Any, breaks: Any) -> Any:
    if np.size(breaks) > 1:
        breaks = np.sort(np.asarray(breaks, float))
        if not (breaks[1:] > breaks[:-1]).all():
            raise UnusableError(f"the breaks {breaks.tolist()} must all differ")
        return breaks
    if not np.ravel(breaks)[0] >= 2:
        raise UnusableError("give a number of intervals, or their ends, as in c(0, 60, Inf)")
    breaks = np.linspace(x.min(), x.max(), int(np.ravel(breaks)[0]) + 1)
    breaks[[0, -1]] += np.array([-1, 1]) * (np.ptp(x) or 1) / 1000  # so that the extremes are in
    return breaks


def _interval_names(breaks: Any, include_lowest: bool, right: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{end:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if include_lowest:
        k = 0 if right else -1
        names[k] = f"[{names[k][1:-1]}]"
    return names


def strata(*variables: Any) -> AsFactor:
    """strata() inside an interaction: a factor of the combinations that occur."""
    values = list(map(_value, variables))
    codes, levels = zip(*(value.factorized for value in values), strict=True)
    found, groups = np.unique(np.array(codes), axis=1, return_inverse=True)
    complete = (found >= 0).all(axis=0)
    names = [
        ", ".join(as_text(own[k]) for own, k in zip(levels, places, strict=True))
        for places in found[:, complete].T
    ]
    places = np.where(complete, complete.cumsum() - 1, -1)[groups.ravel()]
    return AsFactor(pd.Series(pd.Categorical.from_codes(places, names)), role="strata")
