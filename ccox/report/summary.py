"""A statsmodels Summary that renders its blocks in every format."""

from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ccox.errors import NotApplicableError
from ccox.report import render
from ccox.report.document import Block, Prose, Table, text_of


class _SafeTable(SimpleTable):
    """statsmodels' own table does not escape its cells."""

    def __init__(self, table: Table) -> None:
        rows = [[text_of(cell) for cell in row] for row in table.rows]
        super().__init__([list(table.header)] * bool(table.header) + rows)
        self._blocks = [table]

    def as_text(self, **_: Any) -> str:
        return render.as_text("", self._blocks)

    def as_html(self, **_: Any) -> str:
        return render.as_html("", self._blocks)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return render.as_latex("", self._blocks)

    def as_csv(self, **_: Any) -> str:
        return render.as_csv("", self._blocks)


class Report(Summary):
    """Tables and notes, as text, HTML, LaTeX, Markdown or CSV."""

    def __init__(self, title: str, blocks: Sequence[Block]) -> None:
        self.extra_txt = None
        self._title = title
        self._parts = [b for b in blocks if (b.rows if isinstance(b, Table) else b.paragraphs)]

    @property
    def tables(self) -> list[SimpleTable]:
        return [_SafeTable(block) for block in self._parts if isinstance(block, Table)]

    @property
    def _blocks(self) -> list[Block]:
        return self._parts + ([Prose("", [self.extra_txt])] if self.extra_txt else [])

    def as_text(self) -> str:
        return render.as_text(self._title, self._blocks)

    def as_html(self) -> str:
        return render.as_html(self._title, self._blocks)

    def as_latex(self) -> str:
        return render.as_latex(self._title, self._blocks)

    def as_markdown(self) -> str:
        return render.as_markdown(self._title, self._blocks)

    def as_csv(self) -> str:
        return render.as_csv(self._title, self._blocks)

    def add_table_2cols(self, *args: Any, **kwargs: Any) -> None:
        raise NotApplicableError("Tables cannot be added to this summary. Use add_extra_txt().")

    add_table_params = add_table_2cols

    def __repr__(self) -> str:
        return self.as_text()


class Summarised:
    """Shows an object as its summary, in a terminal and in Jupyter."""

    def summary(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
