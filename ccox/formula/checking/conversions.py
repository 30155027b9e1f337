"""Turn evaluated expressions into numbers, times and indicators, or say why not."""

import re

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, listing
from ccox.formula.checking.assays import marks_censoring
from ccox.formula.evaluating.values import Examples, Level, Value
from ccox.formula.reading.expression import quote

_WORDS = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}
_LIKELY_EVENTS = ("dead", "died", "death", "deceased", "event", "pd", "progress", "relapse")
_STRAY = re.compile(r"\s*([<>≤≥]=?\s*[-+]?[\d.,]+|n/?a|nan|null|none|missing|[-.?]+)\s*", re.I)
_DATE = re.compile(
    r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\s*\d{1,2}[- ]?[a-z]{3}[- ]?\d{2,4}\s*", re.I
)


def check_not_numbers_as_text(value: Value, examples: Examples, few: int = 10) -> None:
    """Refuse text that is really a measurement. Up to `few` numerals may be a factor's labels."""
    if not value.is_text:
        return
    codes, levels = value.factorized
    texts = pd.Series(levels, dtype=object).astype(str)
    numeric = (
        pd.to_numeric(texts.str.strip().str.replace(",", "."), errors="coerce").notna().to_numpy()
    )
    strays = not numeric.all() and all(_STRAY.fullmatch(text) for text in texts[~numeric])
    chosen = isinstance(value.data, pd.Categorical) and few > 0
    mostly = not (chosen and numeric.all()) and numeric.sum() > few and numeric[codes].mean() > 0.25
    marked = np.array([marks_censoring(level) for level in levels])
    # Grades such as 0, 1+ and 2+ are labels; 2.1 beside 5+ and 12.3+ is a measurement.
    results = (numeric | marked).all() and (
        not few or (marked.sum() > 1 and texts[numeric].str.contains("[.,]").sum() > 1)
    )
    strays = strays or (results and marked.any())
    if not (mostly or (strays and numeric.sum() > 1 and not chosen)):
        return
    name = value.label if "(" in value.label else quote(value.label)
    if marked.any():
        raise CcoxError(
            f"`{value.label}` looks like numbers, but is text because of "
            f"{examples(marked[codes], value.data)}. For results censored at a limit, write "
            f"cens({name}) in its place; if these are labels, write C({name})."
        )
    if numeric.all():
        raise CcoxError(
            f"`{value.label}` holds numbers stored as text "
            f"({examples(numeric[codes], value.data)}). Convert it with pd.to_numeric, or write "
            f"C({name}) if they are labels."
        )
    raise CcoxError(
        f"`{value.label}` looks like numbers, but is text because of "
        f"{examples(~numeric[codes], value.data)}. Correct those cells or set them missing; if "
        f"these are labels, write C({name})."
    )


def check_not_dates_as_text(value: Value, examples: Examples) -> None:
    if value.is_text and len(value.data) and _DATE.fullmatch(str(value.data[0])):
        raise CcoxError(
            f"`{value.label}` holds dates as text ({examples(_every(value), value.data)}). Convert "
            "them with pd.to_datetime, naming their format; a time is then one date minus another."
        )


def _every(value: Value) -> Array:
    return np.ones(len(value.data), dtype=bool)


def numbers(value: Value, examples: Examples, *, infinite: bool = False) -> Array:
    """The value as floats, which may share memory with the user's column."""
    data, name = value.data, value.label
    if data.dtype.kind in "biu" and value.declared is None:
        return data.astype(float)
    if isinstance(data, pd.Categorical) and data.categories.dtype.kind in "iuf":
        data = np.asarray(data)
    check_not_dates_as_text(value, examples)
    if data.dtype.kind == "M":
        raise CcoxError(
            f"`{name}` holds dates ({examples(_every(value), np.asarray(data, str))}), "
            f"where a number is needed. For a time, subtract the date of entry: {name} - "
            "start_date."
        )
    if data.dtype.kind not in "biuf" or value.declared is not None:
        check_not_numbers_as_text(value, examples, few=0)
        raise CcoxError(
            f"`{name}` must be numbers, but holds labels "
            f"({examples(_every(value), data)}). Check that it is the column you meant."
        )
    data = data.astype(float, copy=False)
    if not infinite and np.count_nonzero(np.isinf(data)):
        raise CcoxError(
            f"`{name}` is infinite ({examples(np.isinf(np.atleast_2d(data)).any(axis=0))}). "
            "Correct those rows, or leave them out with `subset`."
        )
    return data


def one_number(value: Value, examples: Examples, *, infinite: bool = False) -> Array:
    """As `numbers`, for a single column, and always a copy."""
    if value.fields:
        raise CcoxError(f"`{value.label}` has several columns, where one number a row is needed.")
    return numbers(value, examples, infinite=infinite).copy()


def not_negative(value: Value, examples: Examples, what: str) -> Array:
    data = one_number(value, examples)
    if data.min(initial=0) < 0:
        raise CcoxError(
            f"`{value.label}` is negative ({examples(data < 0, data)}), which {what} cannot be. "
            "Correct those rows, or leave them out with `subset`."
        )
    return data


def uses_one_two(value: Value) -> bool:
    """Whether an indicator follows R's other coding: 1 for censored and 2 for an event."""
    data = value.data if value.missing is None else value.data[~value.missing]
    if value.fields or not len(data):
        return False
    if value.is_text:
        return {str(x).strip() for x in pd.unique(data)} in ({"1", "2"}, {"2"})
    return bool(data.dtype.kind in "iuf" and data.max() == 2 and data.min() >= 1)


def check_same_coding(value: Value, one_two: bool) -> None:
    """New data cannot change between the codings 0/1 and 1/2, in which 1 means opposite things."""
    if value.data.dtype.kind in "iuf" and (value.data == (0 if one_two else 2)).any():
        raise CcoxError(
            f"`{value.label}` was {int(one_two)} for censored and {1 + one_two} for observed in "
            "the fit's data. Code the new data the same way."
        )


def indicator(value: Value, partner: Value, call: str, examples: Examples, one_two: bool) -> Array:
    """True where the event happened, or the covariate was observed.

    `partner` is the time or value that goes with it, and `call` the term that holds both.
    """
    data = value.data
    if data.dtype.kind == "b" and not value.fields:
        return data.copy()
    if data.dtype.kind in "iuf" and not value.fields:
        happened = data == 1 + one_two
        if (happened | (data == one_two)).all():
            return happened
    codes, levels = value.factorized
    meanings = [_meaning(level, one_two) for level in levels]
    if None not in meanings:
        return np.array(meanings, dtype=bool)[codes]
    name = value.label
    if len(levels) <= 12 and any(meaning is not None for meaning in meanings):
        check_not_numbers_as_text(value, examples)
    if len(levels) > 3 and len(partner.factorized[1]) <= 3:
        raise CcoxError(
            f"{call}: the arguments look swapped. `{partner.label}` holds only "
            f"{listing(map(repr, partner.factorized[1]))}, while `{name}` holds "
            f"{examples(_every(value), data)}. Put the time or value first."
        )
    if len(levels) > 12:
        raise CcoxError(
            f"{call}: `{name}` must say whether the event was seen (0/1, True/False, yes/no), but "
            f"holds {examples(np.array([m is None for m in meanings])[codes], data)}. For the "
            'two ends of an interval, write cens(lower, upper, type="interval").'
        )
    likely = [x for x in levels if str(x).casefold().startswith(_LIKELY_EVENTS)] or levels[-1:]
    choice = f'"{likely[0]}"' if isinstance(likely[0], str) else f"{likely[0]:g}"
    before, _, after = call.rpartition(name if name in call else f"`{name}`")
    raise CcoxError(
        f"{call}: `{name}` holds {listing(map(repr, levels), 12)}. Say which is the event, as in "
        f"{before}{name}{'`' * after.startswith('`')} == {choice}{after.removeprefix('`')}."
    )


def _meaning(level: Level, one_two: bool) -> bool | None:
    if isinstance(level, bool):
        return level
    word = level.strip().casefold() if isinstance(level, str) else f"{level:.17g}"
    return {**_WORDS, str(0 + one_two): False, str(1 + one_two): True}.get(word)


def near_duplicates(label: str, levels: list[Level]) -> list[str]:
    """A caution if some levels differ only by case or spaces."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault("".join(level.casefold().split()), []).append(level)
    return [
        f"`{label}` has levels that differ only by case or spaces: {listing(map(repr, alike))}. "
        "They were kept apart; if they are one group, make them the same."
        for alike in spellings.values()
        if len(alike) > 1
    ][:1]
