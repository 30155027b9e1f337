"""Read the flags of Surv() and cens(), and never guess which way round they are."""

import re

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, listing
from ccox.formula.checking.conversions import every
from ccox.formula.checking.text import check_not_numbers_as_text
from ccox.formula.evaluating.labels import spelt
from ccox.formula.evaluating.values import Examples, Level, Value
from ccox.formula.reading.expression import quote

_WORDS = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}
#: Levels that leave no doubt when a column holds one of the first kind and only the second besides.
_CERTAIN = {
    "Surv": ({"dead", "died", "death", "deceased", "event"}, {"alive", "living", "censored"}),
    "cens": ({"detected", "observed", "event"}, {"not detected", "undetected", "censored"}),
}


def meaning(level: Level, one_two: bool = False) -> bool | None:
    """Whether a level says yes or no; None if it says neither."""
    if isinstance(level, bool):
        return level
    word = level.strip().casefold() if isinstance(level, str) else f"{level:.17g}"
    return {**_WORDS, str(0 + one_two): False, str(1 + one_two): True}.get(word)


def uses_one_two(value: Value) -> bool:
    """Whether an indicator follows R's other coding: 1 for censored and 2 for an event."""
    data = value.data if value.missing is None else value.data[..., ~value.missing]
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
    meanings = [meaning(level, one_two) for level in levels]
    if None not in meanings:
        return np.array(meanings, dtype=bool)[codes]
    name = value.label
    if len(levels) <= 12 and any(said is not None for said in meanings):
        check_not_numbers_as_text(value, examples)
    if len(levels) > 3 and len(partner.factorized[1]) <= 3:
        raise CcoxError(
            f"{call}: the arguments look swapped. `{partner.label}` holds only "
            f"{listing(map(repr, partner.factorized[1]))}, while `{name}` holds "
            f"{examples(every(value), data)}. Put the time or value first."
        )
    if len(levels) > 12:
        remedy = (
            "For entry and exit times, add the event: Surv(start, stop, event)."
            if call.startswith("Surv")
            else 'For the two ends of an interval, write cens(lower, upper, type="interval").'
        )
        raise CcoxError(
            f"{call}: `{name}` must say whether the event was seen (0/1, True/False, yes/no), but "
            f"holds {examples(np.array([m is None for m in meanings])[codes], data)}. {remedy}"
        )
    raise CcoxError(
        f"{call}: `{name}` holds {listing(map(repr, levels), 12)}. {_advice(call, name, levels)}"
    )


def _advice(call: str, name: str, levels: list[Level]) -> str:
    what = "is the event" if call.startswith("Surv") else "means that the value was observed"
    certain = _certain(call[:4], name, levels)
    options = [_with_test(call, name, f"== {spelt(level)}") for level in certain or levels]
    several = f"; for several, {_with_test(call, name, '%in% c(...)')}"
    return f"Say which {what}: {' or '.join(options)}{several * (len(options) > 2)}."


def _certain(special: str, name: str, levels: list[Level]) -> list[Level]:
    """The level that marks an event, if there can be no doubt of it."""
    if "cnsr" in name.casefold() and re.fullmatch(r"[\w.]+", name):  # the column, not 1 - CNSR
        return [level for level in levels if level in (0, "0")]
    events, others = _CERTAIN[special]
    found = [level for level in levels if str(level).strip().casefold() not in others]
    return found if len(found) == 1 and str(found[0]).strip().casefold() in events else []


def _with_test(call: str, name: str, test: str) -> str:
    """A call of Surv() or cens() with `test` applied to its flag, `name`."""
    found = list(re.finditer(rf"(?<=[ =(])`?{re.escape(name)}`?(?=[,)])", call))
    if not found:
        return f"{quote(name)} {test}"
    start, end = found[-1].span()
    flag = call[start:end]
    is_one_piece = re.fullmatch(r"`.*`|[\w.]+(\([^()]*\))?", flag)
    return f"{call[:start]}{flag if is_one_piece else f'({flag})'} {test}{call[end:]}"
