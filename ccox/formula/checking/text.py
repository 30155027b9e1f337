"""Notice text that is not what it seems: numbers, dates, and one label spelt two ways."""

import re

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, listing
from ccox.formula.checking.assays import marks_censoring
from ccox.formula.evaluating.values import Examples, Level, Value
from ccox.formula.reading.expression import quote
from ccox.io.dates import explain_text_dates, is_date

_NUMERAL = re.compile(r"\s*[-+]?[.,]?\d")
_STRAY = re.compile(r"\s*([<>≤≥]=?\s*[-+]?[\d.,]+|n/?a|nan|null|none|missing|[-.?]+)\s*", re.I)
_DATE = re.compile(
    r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\s*\d{1,2}[- ]?[a-z]{3}[- ]?\d{2,4}\s*", re.I
)


def check_not_numbers_as_text(value: Value, examples: Examples, few: int = 10) -> None:
    """Refuse text that is really a measurement. Up to `few` numerals may be a factor's labels."""
    if not value.is_text:
        return
    codes, levels = value.factorized
    if not any(not isinstance(level, str) or _NUMERAL.match(level) for level in levels):
        return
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
    strays = strays or bool(results and marked.any())
    if not (mostly or (strays and numeric.sum() > 1 and not chosen)):
        return
    name = value.label if "(" in value.label else quote(value.label)

    def show(chosen: Array) -> str:
        return examples(chosen[codes] & (codes >= 0), value.data)

    if marked.any():
        raise CcoxError(
            f"`{value.label}` looks like numbers, but is text because of {show(marked)}. For "
            f"results censored at a limit, write cens({name}) in its place, with any transform "
            f"outside cens(); if these are labels, write C({name})."
        )
    if numeric.all():
        remedy = f"pd.to_numeric({name})"
        if texts.str.contains(",").any():
            remedy = " or ".join(
                f'pd.to_numeric({name}.str.replace(",", "{mark}")) if a comma marks {what}'
                for mark, what in ((".", "decimals"), ("", "thousands"))
            )
        raise CcoxError(
            f"`{value.label}` holds numbers stored as text ({show(numeric)}). Write {remedy}; or "
            f"C({name}) if they are labels."
        )
    raise CcoxError(
        f"`{value.label}` looks like numbers, but is text because of {show(~numeric)}. Correct "
        f"those cells or set them missing; if these are labels, write C({name})."
    )


def check_not_marked(value: Value, examples: Examples, remedy: str) -> None:
    """Refuse text such as 12.3+ where a plain number goes with a flag. `remedy` has {} for it."""
    if value.is_text:
        codes, levels = value.factorized
        marked = np.array(list(map(marks_censoring, levels)), dtype=bool)[codes]
        if marked.any():
            name = value.label if "(" in value.label else quote(value.label)
            raise CcoxError(
                f"`{value.label}` must be plain numbers, but is text because of "
                f"{examples(marked, value.data)}. To let those marks say what is censored, write "
                f"{remedy.replace('{}', name)}."
            )


def check_not_dates_as_text(value: Value, examples: Examples) -> None:
    if not value.is_text:
        return
    cells = value.data if value.missing is None else value.data[~value.missing]
    if len(cells) and (is_date(cells[0]) or _DATE.fullmatch(str(cells[0]))):
        raise CcoxError(explain_text_dates(value.label, value.data, examples))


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
