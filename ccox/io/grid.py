"""Find the table in a grid of cells: its header, its rows, and each column's type."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError, count, warn

Line = tuple[int, Sequence[Any]]

_MISSING = re.compile(r"NA|NaN|nan|#N/A|\.|\.[A-Z_]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’\xa0\u202f]\d{{3}})+)"
    return re.compile(
        rf"[-+−]?(({whole}([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?|[iI]nf)", re.ASCII
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def frame_from_grid(grid: Sequence[Line], decimal: str | None, usual: str | None) -> pd.DataFrame:
    """Build a table from numbered lines of cells.

    `decimal` is the mark that the user named, and `usual` the one to expect of such a file.
    """
    lines: list[Line] = [(number, [_clean(cell) for cell in row]) for number, row in grid]
    lines = [(number, row) for number, row in lines if _filled(row)]
    if not lines:
        raise CcoxError("There is no table in it.")
    first = _find_header(lines)
    header, body = list(lines[first][1]), _without_footnotes(lines[first + 1 :])
    body = [(number, row) for number, row in body if row != header]
    _check_widths(header, body)
    columns = [[row[k] if k < len(row) else None for _, row in body] for k in range(len(header))]
    named = [
        (f"column_{k + 1}" if name is None else " ".join(str(name).split()), cells)
        for k, (name, cells) in enumerate(zip(header, columns, strict=True))
        if name is not None or _filled(cells)
    ]
    texts = [
        {cell for cell in cells if isinstance(cell, str) and not _MISSING.fullmatch(cell)}
        for _, cells in named
    ]
    marks = [
        [mark for mark in decimal or ".," if all(map(_NUMBER[mark].fullmatch, t))] for t in texts
    ]
    shown = {mark[0] for mark in marks if len(mark) == 1}
    series = []
    for (name, cells), text, mark in zip(named, texts, marks, strict=True):
        if len(mark) > 1:
            mark = [_settle_mark(name, text, shown, usual)]
        series.append(_typed(cells, text, mark[0] if mark else None).rename(name))
    return pd.concat(series, axis=1)


def _clean(cell: Any) -> Any:
    return (cell.strip(" \t\n\xa0\u200b\u3000") or None) if isinstance(cell, str) else cell


def _filled(row: Sequence[Any]) -> int:
    return len(row) - row.count(None)


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
    return isinstance(cell, int | float)


def _find_header(lines: list[Line]) -> int:
    """The first line about as wide as the table, unless a fuller line of words follows it."""
    rows = [row for _, row in lines[:100]]
    width = max(map(_filled, rows))
    first = next(k for k, row in enumerate(rows) if 2 * _filled(row) > width)
    for k in range(first + 1, len(rows) - 1):
        if any(map(_is_number, rows[k])) and 2 * _filled(rows[k]) > width:
            break
        if _filled(rows[k]) > _filled(rows[first]) and any(map(_is_number, rows[k + 1])):
            first = k
    if 2 * sum(map(_is_number, rows[first])) > _filled(rows[first]):
        raise CcoxError(
            f"Line {lines[first][0]} holds numbers where the column names should be. Add a header."
        )
    return first


def _without_footnotes(body: list[Line]) -> list[Line]:
    """Remove closing lines of totals, or with nothing but a run of words in the first cell."""

    def is_note(row: Sequence[Any]) -> bool:
        words = str(row[0]).casefold().rstrip(":")
        return words in ("total", "totals", "sum") or (_filled(row) == 1 and " " in words)

    end = len(body)
    while end and is_note(body[end - 1][1]):
        end -= 1
    if end == len(body) or not end:
        return body
    line, row = body[end]
    warn(
        f"{count(len(body) - end, 'line')} at the end, from line {line} ({row[0]!r}), read as a "
        "footnote and left out."
    )
    return body[:end]


def _check_widths(header: list[Any], body: list[Line]) -> None:
    for line, row in body:
        if _filled(row[len(header) :]):
            raise CcoxError(
                f"Line {line} has {len(row)} cells, but the header has {len(header)}. Name every "
                "column, and quote any cell that holds the separator, as a decimal comma does."
            )
    named = max(k for k, name in enumerate(header, 1) if name is not None)
    if short := [line for line, row in body if len(row) < named]:
        warn(
            f"{count(len(short), 'line')} with fewer cells than the header, the first being line "
            f"{short[0]}: the last columns were taken as missing. Check that no cell has shifted."
        )


def _settle_mark(name: str, texts: set[str], shown: set[str], usual: str | None) -> str:
    """Choose for a column that reads both ways, by what the file's other columns show."""
    doubtful = sorted(text for text in texts if "." in text or "," in text)
    if not doubtful:
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    if usual is not None and not shown and all(usual in text for text in doubtful):
        return usual
    raise CcoxError(
        f"In `{name}`, {doubtful[0]!r} could be a decimal or a number of thousands. Say which "
        'mark is the decimal one: decimal="." or decimal=",".'
    )


def _parse(text: str) -> int | float:
    whole = re.fullmatch(r"([-+]?\d{1,30})(\.0*)?", text)
    return int(whole[1]) if whole else float(text)


def _are_codes(numbers: dict[str, int | float]) -> bool:
    """Identifiers that would merge as numbers: 01 and 001, or more digits than a float holds."""
    codes = [number for text, number in numbers.items() if text.isdigit()]
    return len(set(codes)) < len(codes) or max(codes, default=0) > 2**53


def _typed(cells: list[Any], texts: set[str], mark: str | None) -> pd.Series:
    """Numbers, booleans or ISO dates if every cell is one; otherwise text."""
    meanings: dict[str, Any] = {text: text for text in texts}
    if mark is not None:
        table = str.maketrans({**dict.fromkeys(".,'’ \xa0\u202f"), mark: ".", "−": "-"})
        plain = {text: text.translate(table) for text in texts}
        numbers = {text: _parse(x) for text, x in plain.items()}
        meanings = meanings if _are_codes(numbers) else numbers
    elif {text.casefold() for text in texts} <= {"true", "false"}:
        meanings = {text: text.casefold() == "true" for text in texts}
    values = [meanings.get(cell) if isinstance(cell, str) else cell for cell in cells]
    series = pd.Series(
        [np.nan if value is None else value for value in values], dtype=None if values else float
    )
    if mark is None and all(map(_ISO_DATE.fullmatch, texts)):
        dates = pd.to_datetime(series, format="ISO8601", errors="coerce")
        return dates if dates.count() == series.count() else series
    return series
