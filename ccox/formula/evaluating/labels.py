"""R's functions that make factors, and that turn them back into numbers."""

import json
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from ccox.core.arrays import Array
from ccox.errors import CcoxError, listing
from ccox.formula.evaluating.columns import as_column
from ccox.formula.evaluating.operators import kind, number
from ccox.formula.evaluating.values import AsFactor, Level, UnusableError, Value, plain


def _value(x: Any) -> Value:
    column = as_column(x.data if isinstance(x, AsFactor) else x)
    return Value("", column.with_blanks(), column.missing)


def as_text(level: Level) -> str:
    """A level as R prints it, the same whether a number is held as an integer or a float."""
    return level if isinstance(level, str) else f"{level:.15g}"


def spelt(level: Level) -> str:
    """A level as a formula must spell it."""
    return json.dumps(level, ensure_ascii=False) if isinstance(level, str) else as_text(level)


def _listed(data: Any, levels: Any) -> Any:
    """R lets the levels of numbers be listed as text."""
    if levels is None or kind(data) not in tuple("iuf"):
        return levels
    with suppress(TypeError, ValueError):
        if all(isinstance(level, str) for level in levels):
            return pd.to_numeric(list(levels)).tolist()
    return levels


def contrasted(data: Any, contrasts: Any = None, levels: Any = None) -> AsFactor:
    """C()."""
    if isinstance(data, AsFactor) and levels is None:
        return replace(data, contrasts=contrasts)
    data = data.data if isinstance(data, AsFactor) else data
    return AsFactor(data, contrasts, _listed(data, levels))


def factor(x: Any, levels: Any = None, labels: Any = None) -> AsFactor:
    if labels is None:
        return contrasted(x, levels=levels)
    if levels is None or len(levels) != len(labels):
        found = _value(x).factorized[1][:12]
        raise UnusableError(
            "labels= needs levels=, to say which value gets which label, as in "
            f"levels=c({', '.join(map(spelt, found))})"
        )
    values = pd.Series(x.data if isinstance(x, AsFactor) else x)
    levels, values = _listed(values, levels), values.astype(object)
    if unlisted := [level for level in values.dropna().unique() if level not in levels]:
        raise UnusableError(f"{plain(unlisted[0])!r} is not among the levels. Add it to them")
    return AsFactor(values.map(dict(zip(levels, labels, strict=True))), levels=labels)


def relevel(x: Any, ref: Any) -> AsFactor:
    """The reference is settled by `Coding`, which knows the levels."""
    if isinstance(x, AsFactor):
        return AsFactor(x.data, ref=ref, order=x.levels)
    return AsFactor(x, ref=ref)


def by_position(declared: AsFactor, levels: list[Level]) -> Level | None:
    """The level that R would take for a numeric `ref`."""
    order = levels if declared.order is None else list(map(plain, declared.order))
    is_number = not isinstance(declared.ref, str | bool)
    if is_number and declared.ref in range(1, len(order) + 1):
        return order[int(declared.ref) - 1]
    return None


def reference_level(label: str, declared: AsFactor, levels: list[Level]) -> Level:
    """The level equal to `ref`, or spelt like it; failing those, the one at that position."""
    ref = plain(declared.ref)
    matches = [level for level in levels if level == ref]
    matches += [level for level in levels if as_text(level) == ref]
    matches += [level for level in levels if level == by_position(declared, levels)]
    if not matches:
        raise CcoxError(
            f"`{label}`: no row used has the level {ref!r}. Choose from "
            f"{listing(map(repr, levels), 12)}."
        )
    return matches[0]


def _in_order(x: Any, found: list[Level]) -> list[Level]:
    """A factor's levels as R orders them: as listed, with any reference first."""
    if not isinstance(x, AsFactor):
        return found
    listed = x.order if x.levels is None else x.levels
    levels = found if listed is None else list(map(plain, listed))
    if x.ref is None:
        return levels
    first = reference_level("relevel()", x, levels)
    if by_position(x, levels) not in (None, first):
        raise UnusableError(f"ref={x.ref} could be a level or a position. Put the level in quotes")
    return sorted(levels, key=lambda level: level != first)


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
                _state["own_numbers"] = True
            return pd.Series(np.append(numbers, np.nan)[used])
        _state["levels"] = list(map(plain, dtype.categories))
    codes, found = _value(x).factorized
    if "levels" not in _state:
        _state["levels"] = _in_order(x, found)
        is_listed = x.levels is not None or x.order is not None
        if not is_listed and not isinstance(_value(x).data, pd.Categorical):
            _state["alphabetical"] = [level for level in found if isinstance(level, str)]
    if unseen := [level for level in found if level not in _state["levels"]]:
        raise UnusableError(
            f"{unseen[0]!r} is not among its levels, {listing(map(repr, _state['levels']), 12)}"
        )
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
        raise UnusableError("cut() needs numbers, not labels or dates")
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
        raise UnusableError(
            f"there are {len(breaks) - 1} intervals and {len(labels)} labels. Give one for each"
        )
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


def _arranged(x: Any) -> tuple[Array, list[Level]]:
    """`Value.factorized`, in the order that factor() or relevel() asked for."""
    codes, found = _value(x).factorized
    if isinstance(x, AsFactor) and x.ref is not None:
        if not isinstance(x.ref, str):
            raise UnusableError("inside strata(), put relevel()'s level in quotes")
        if x.ref not in map(as_text, found):  # as in a few rows of new data
            x = replace(x, ref=None)
    levels = list(dict.fromkeys([*_in_order(x, found), *found]))
    place = {level: k for k, level in enumerate(levels)}
    return np.array([*map(place.get, found), -1])[codes], levels


def strata(*variables: Any) -> AsFactor:
    """strata() inside an interaction: a factor of the combinations that occur."""
    codes, levels = zip(*map(_arranged, variables), strict=True)
    found, groups = np.unique(np.array(codes), axis=1, return_inverse=True)
    complete = (found >= 0).all(axis=0)
    names = [
        ", ".join(as_text(own[k]) for own, k in zip(levels, places, strict=True))
        for places in found[:, complete].T
    ]
    places = np.where(complete, complete.cumsum() - 1, -1)[groups.ravel()]
    return AsFactor(pd.Series(pd.Categorical.from_codes(places, names)), role="strata")
