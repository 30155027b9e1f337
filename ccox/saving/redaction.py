"""Take the data's own cells out of the notes of a fit that is to be shared without its rows.

Messages show cells in four ways: rows by label, as in "7.5 in row 'P12'"; text in quotes; groups,
as in "site=Leeds"; and a column's extremes. What the formula or a coefficient's name spells out
is not hidden.
"""

import re
from collections.abc import Iterable

WITHHELD = "[withheld]"
_QUOTED = r"""(?<![\w)\]`])(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")(?!\w)"""
_NUMBER = r"(?:[-+]?(?:\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?|inf)|nan|True|False|None|NaT|<NA>)"
#: A date or the like, as Python shows it.
_OBJECT = rf"[\w.]+\((?:{_QUOTED}|[^()'\"]|\([^()]*\))*\)"
_ONE = rf"(?:{_QUOTED}|{_OBJECT}|{_NUMBER})"
_CELL = rf"(?:{_ONE}|\({_ONE}(?:, {_ONE})+\))"
_ROW = rf"(?:{_CELL} in )?\brows? {_CELL}(?:(?:, | and )(?![\d,]+ more){_CELL}(?! in |[\d.]))*"
_ROWS = re.compile(rf"{_ROW}(?:(?:, | and ){_ROW})*(?:,? and [\d,]+ more)?")
_EXTREMES = re.compile(
    rf"(?<=lie from ){_NUMBER} to {_NUMBER}|(?:(?<=above )|(?<=below )){_NUMBER}(?=:)"
)


def redact(note: str, public: str, groups: Iterable[str]) -> str:
    """`public` is the text that stays in the file anyway, and `groups` label strata and curves."""

    def hide_quoted(match: re.Match[str]) -> str:
        text = match.group()
        is_option = text[0] == '"' and note[match.start() - 1] == "=" and "'" not in text
        known = re.search(rf"""(['"]|\[(T\.)?){re.escape(text[1:-1])}['"\]]""", public)
        return text if is_option or known else WITHHELD

    note = _ROWS.sub(WITHHELD, note)
    note = _EXTREMES.sub(WITHHELD, note)
    note = re.sub(_QUOTED, hide_quoted, note)
    for group in sorted((group for group in groups if group in note), key=len, reverse=True):
        note = re.sub(rf"{re.escape(group)}(?!\w)", WITHHELD, note)
    return note
