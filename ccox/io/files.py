"""Read a table from a file, choosing the reader by the file's name."""

import importlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ccox.errors import CcoxError, check_choice, listing, suggest
from ccox.io.delimited import read_delimited
from ccox.io.grid import frame_from_grid


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, SAS, Stata or Parquet file as people really save them.

    The encoding, separator and decimal mark of text are detected. Titles above the header,
    empty rows and padding are removed. Blank, ``NA`` and ``.`` are missing.

    Parameters
    ----------
    path : str or path
        A local file. Its suffix gives the format; any unknown one is read as text.
    encoding : str, optional
        For text or SAS files whose encoding is detected wrongly, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        For text in which 1,234 or 1.234 could be read either way.
    sheet : str, optional
        For a workbook with several sheets.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from pathlib import Path
    >>> from ccox import read_table
    >>> _ = Path("trial.csv").write_text("Trial 7\\n\\nos;dead\\n1,5;yes\\n2,25;no\\n")
    >>> read_table("trial.csv")
         os dead
    0  1.50  yes
    1  2.25   no
    """
    if not isinstance(path, str | os.PathLike):
        raise CcoxError(f"read_table() needs a file's path; got {type(path).__name__}.")
    file = Path(path).expanduser()
    if not os.path.exists(file) or file.is_dir():
        names = (
            [p.name for p in file.parent.iterdir() if p.is_file()]
            if os.path.isdir(file.parent)
            else []
        )
        hint = suggest(file.name, names)
        raise CcoxError(
            f"There is no file {str(path)!r}. "
            f"{hint if hint.startswith('Did') else 'Check the path.'}"
        )
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    reader, takes = _READERS.get(file.suffix.lower(), (read_delimited, ("encoding", "decimal")))
    given = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    if unused := [name for name, value in given.items() if value is not None and name not in takes]:
        raise CcoxError(f"{unused[0]} does not apply to a file like {file.name}. Remove it.")
    try:
        return reader(file, **{name: given[name] for name in takes})
    except CcoxError as error:
        raise CcoxError(f"{file.name}: {error}") from None
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise CcoxError(
            f"{file.name} cannot be read ({type(error).__name__}: {error}). Check that it is "
            "whole, and that its suffix matches its format."
        ) from error


def _require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise CcoxError(
            f'Reading this format needs {module}. Install the extra ccox[{extra}], or run "pip '
            f'install {module}".'
        ) from None


def _read_excel(file: Path, decimal: str | None, sheet: str | None) -> pd.DataFrame:
    with warnings.catch_warnings(), file.open("rb") as stream:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        book = _require("openpyxl", "excel").load_workbook(stream, data_only=True)
    sheets = {page.title: list(page.iter_rows(values_only=True)) for page in book.worksheets}
    filled = [
        name for name, rows in sheets.items() if any(x is not None for row in rows for x in row)
    ]
    # A cover sheet of notes holds no table.
    filled = [name for name in filled if _has_table(sheets[name])] or filled
    if sheet is None and len(filled) > 1:
        raise CcoxError(
            f'There are sheets {listing(map(repr, filled))}. Choose one, as in sheet="{filled[0]}".'
        )
    if sheet is not None:
        check_choice("sheet", sheet, sheets)
    rows = sheets[sheet or next(iter(filled or sheets))]
    return frame_from_grid(list(enumerate(rows, 1)), decimal, ".")


def _has_table(rows: list[tuple[Any, ...]]) -> bool:
    return sum(len(row) - row.count(None) > 1 for row in rows) > 1


def _read_sas(file: Path, encoding: str | None) -> pd.DataFrame:
    # pandas reads a zero in a transport file as 5e-79, and cannot read version 8 at all.
    library = _require("pyreadstat", "sas")
    read = library.read_xport if file.suffix.lower() == ".xpt" else library.read_sas7bdat
    return _tidy(read(str(file), encoding=encoding)[0])


def _read_parquet(file: Path) -> pd.DataFrame:
    _require("pyarrow", "parquet")
    return pd.read_parquet(file)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """SAS and Stata pad text, write missing text as blank, and may keep integers as floats."""
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) == "string":
            text = column.str.strip()
            frame[name] = text.mask(text == "")
        elif column.dtype.kind in "if" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
            frame[name] = column.astype("int64")
    return frame


def _refuse(file: Path) -> pd.DataFrame:
    raise CcoxError("This format is not supported. Save the table as .csv or .xlsx.")


def _read_stata(file: Path) -> pd.DataFrame:
    return _tidy(pd.read_stata(file))


_Reader = tuple[Callable[..., pd.DataFrame], tuple[str, ...]]
#: By suffix: the reader, and the options that it takes.
_READERS: dict[str, _Reader] = {
    ".xlsx": (_read_excel, ("decimal", "sheet")),
    ".xlsm": (_read_excel, ("decimal", "sheet")),
    ".xpt": (_read_sas, ("encoding",)),
    ".sas7bdat": (_read_sas, ("encoding",)),
    ".parquet": (_read_parquet, ()),
    ".dta": (_read_stata, ()),
}
_READERS |= dict.fromkeys(
    (".xls", ".ods", ".sav", ".rds", ".rda", ".rdata", ".json"), (_refuse, ())
)
