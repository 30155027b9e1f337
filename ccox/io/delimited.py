"""Delimited text: find its encoding and separator, and split it into cells."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import pandas as pd

from ccox.errors import CcoxError, warn
from ccox.io.grid import frame_from_grid

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_delimited(file: Path, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    raw = file.read_bytes()
    text = _decode(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, encoding)
    text = re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if re.search("[\x00-\x08]", text):
        raise CcoxError(
            "This is not a text file. Give it the suffix of its format, or save it as .csv."
        )
    declared = re.match(r'"?sep=(.)"?.*', text)  # Excel's own way of naming the separator
    separator = declared[1] if declared else max("\t;|,", key=lambda mark: _regularity(text, mark))
    if not declared and _regularity(text, separator) == (0, 0):
        separator = " "
    reader = csv.reader(
        io.StringIO(text[declared.end() :] if declared else text),
        delimiter=separator,
        skipinitialspace=True,
    )
    rows = [(reader.line_num, row) for row in reader]
    for line, row in rows if '"' in text else ():
        if any(
            "\n" in cell and cell.count(separator) >= max(1, len(rows[0][1]) - 1) for cell in row
        ):
            raise CcoxError(
                f"A quotation mark opened before line {line} swallows the rows after it. Close it, "
                "or remove it."
            )
    return frame_from_grid(rows, decimal, None if separator == ";" else ".")


def _decode(raw: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise CcoxError(f'encoding={encoding!r} is not known. Try "utf-8" or "cp1252".') from None
    except UnicodeDecodeError as error:
        problem = f"line {raw[: error.start].count(10) + 1} is not valid {encoding or 'UTF-8'}"
    partly_utf8 = not raw.decode("utf-8", "ignore").isascii()
    if (
        encoding is None
        and not partly_utf8
        and not re.search(b"[\x00-\x08\x81\x8d\x8f\x90\x9d]", raw)
    ):
        text = raw.decode("cp1252")
        word = re.findall(r"\w*[^\x00-\x7f]+\w*", text)[0]
        warn(
            f"The file is not UTF-8, and was read as Western European (cp1252). If {word!r} is "
            'misspelt, name the right code page, as in encoding="cp1250".'
        )
        return text
    raise CcoxError(
        f'The encoding is unclear: {problem}. Name it, as in encoding="cp1250", or save as UTF-8.'
    )


def _regularity(text: str, separator: str) -> tuple[int, int]:
    """How many of the first lines `separator` splits, and how many of those it splits alike."""
    rows = csv.reader(io.StringIO(text[:100_000]), delimiter=separator, skipinitialspace=True)
    widths = Counter(len(row) for row in islice(rows, 200) if len(row) > 1)
    return widths.total(), max(widths.values(), default=0)
