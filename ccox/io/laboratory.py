"""Laboratory results stay text, so the file's decimal mark has to be settled in the text itself.

By the time cens() reads ``1.200`` beside ``<50``, nothing shows that the file wrote 1200 so.
"""

import re
from collections.abc import Mapping, Sequence

_MAY_BE_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}[.,]\d{3}(?![\d.,])")
_RESULT = re.compile(r"[<>≤≥=]* ?([-+−]?[\d.,]+) ?[-+]?")
_CENSORED = re.compile(
    r"[<>≤≥]|\d ?\+$|detect|^(t?n\.?d|[ab][dq]l|[ab]?[lu]l?o?[dq])\.?$",
    re.IGNORECASE | re.MULTILINE,
)


def doubtful_results(texts: Sequence[str]) -> list[str]:
    """In a column of laboratory results, those such as 1.200 that can be read in two ways."""
    joined = "\n".join(texts)
    if not re.search(r"[.,]\d{3}(?!\d)", joined) or not _CENSORED.search(joined):
        return []
    found = list(filter(_MAY_BE_THOUSANDS.search, texts))
    return found if all(map(_RESULT.fullmatch, found)) else []


def marks_of_results(texts: Sequence[str], numbers: Mapping[str, re.Pattern[str]]) -> list[str]:
    """The decimal marks under which all the numerals are `numbers`."""
    numerals = [match[1] for text in texts if (match := _RESULT.fullmatch(text))]
    return [mark for mark, number in numbers.items() if all(map(number.fullmatch, numerals))]


def settled(text: str, mark: str, is_shown: bool) -> str:
    """The same result with only one reading. `is_shown` if its column shows the decimal `mark`."""

    def rewrite(number: re.Match[str]) -> str:
        if mark not in number[0]:
            return re.sub("[.,]", "", number[0])
        return number[0] + "0" * (mark == "," and not is_shown)

    return _MAY_BE_THOUSANDS.sub(rewrite, text)
