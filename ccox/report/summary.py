"""A statsmodels Summary that renders its blocks in every format."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ccox.errors import CcoxError, NotApplicableError, listing
from ccox.io.atomic import write_whole
from ccox.report import latex, render, web
from ccox.report.document import Block, Figure, Prose, Table, Text, text_of

#: The format that each suffix stands for.
FORMATS = {
    ".html": "html",
    ".htm": "html",
    ".docx": "word",
    ".tex": "latex",
    ".md": "markdown",
    ".csv": "csv",
    ".txt": "text",
}


class _SafeTable(SimpleTable):
    """statsmodels' own table does not escape its cells."""

    def __init__(self, table: Table) -> None:
        rows = [[text_of(cell) for cell in row] for row in table.rows]
        super().__init__([list(table.header)] * bool(table.header) + rows)
        self._blocks = [table]

    def as_text(self, **_: Any) -> str:
        return render.as_text("", self._blocks)

    def as_html(self, **_: Any) -> str:
        return web.as_html("", self._blocks)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return latex.as_latex("", self._blocks)

    def as_csv(self, **_: Any) -> str:
        return render.as_csv("", self._blocks)


class Report(Summary):
    """Tables and notes, as text, HTML, LaTeX, Markdown or CSV.

    Saved as HTML or Word it also has its figures, and a paragraph of `methods`, which may be
    given as a function so that a printed summary does not pay for it.
    """

    _methods: str | Callable[[], str] = ""

    def __init__(
        self, title: str, blocks: Sequence[Block], *, methods: str | Callable[[], str] = ""
    ) -> None:
        self.extra_txt = None
        self._title, self._methods = title, methods
        self._parts = [block for block in blocks if _has_content(block)]

    @property
    def tables(self) -> list[SimpleTable]:
        return [_SafeTable(block) for block in self._parts if isinstance(block, Table)]

    @property
    def _whole(self) -> list[Block]:
        return self._parts + ([Prose("", [self.extra_txt])] if self.extra_txt else [])

    @property
    def _blocks(self) -> list[Text]:
        return [block for block in self._whole if not isinstance(block, Figure)]

    def _methods_text(self) -> str:
        return self._methods if isinstance(self._methods, str) else self._methods()

    def as_text(self) -> str:
        return render.as_text(self._title, self._blocks)

    def as_html(self) -> str:
        return web.as_html(self._title, self._blocks)

    def as_latex(self) -> str:
        return latex.as_latex(self._title, self._blocks)

    def as_markdown(self) -> str:
        return render.as_markdown(self._title, self._blocks)

    def as_csv(self) -> str:
        return render.as_csv(self._title, self._blocks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report to one file, in the format that the suffix of `path` names.

        ``.html`` and ``.docx`` files also hold the figures, a paragraph of methods and the
        versions. ``.tex``, ``.md``, ``.csv`` and ``.txt`` files hold the tables and notes.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> ccox("Surv(os, os_event) ~ trt", data=load_colon()).summary().save("fit.md")
        """
        named = isinstance(path, str | os.PathLike)
        if not named or Path(path).suffix.lower() not in FORMATS:
            given = repr(os.fspath(path)) if named else f"a {type(path).__name__}"
            raise CcoxError(
                "A report takes its format from the suffix of a file's name, and cannot be saved "
                f"to {given}. The suffixes are {listing(FORMATS, 12)}."
            )
        write_whole(path, self._content(FORMATS[Path(path).suffix.lower()]))

    def _content(self, form: str) -> bytes:
        """A whole file in one of the `FORMATS`."""
        if form not in ("html", "word"):
            text = getattr(self, f"as_{form}")().rstrip("\n") + "\n"
            # Without the mark, Excel reads anything beyond ASCII in the system's own encoding.
            return text.encode("utf-8-sig" if form == "csv" and not text.isascii() else "utf-8")
        from ccox.report import pictures, word

        parts = pictures.complete(self._whole, self._methods_text())
        return (web.as_page if form == "html" else word.as_document)(self._title, parts)

    def __getstate__(self) -> dict[str, Any]:
        """Without the figures, whose recipes hold the patients' rows."""
        parts = [block for block in self._parts if not isinstance(block, Figure)]
        return vars(self) | {"_parts": parts, "_methods": self._methods_text()}

    def add_table_2cols(self, *args: Any, **kwargs: Any) -> None:
        raise NotApplicableError("Tables cannot be added to this summary. Use add_extra_txt().")

    add_table_params = add_table_2cols

    def __repr__(self) -> str:
        return self.as_text()


def _has_content(block: Block) -> bool:
    if isinstance(block, Figure):
        return True
    return bool(block.rows if isinstance(block, Table) else block.paragraphs)


class Summarised:
    """Shows an object as its summary, in a terminal and in Jupyter."""

    def summary(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
