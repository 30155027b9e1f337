"""The blocks of a fit's summary."""

from collections.abc import Mapping, Sequence

import pandas as pd
from scipy.special import chdtrc

from ccox.core.arrays import Array
from ccox.report.document import (
    Cell,
    Number,
    Prose,
    Table,
    coefficient,
    fixed,
    hazard_ratio,
    p_value,
    percent,
)

_COLUMNS = ("coef", "se", "z", "pvalue", "hr", "lower", "upper")


def interval_header(alpha: float) -> list[str]:
    return ["HR", f"{percent(1 - alpha)} lower", "upper"]


def ratio_cells(row: pd.Series, se: float) -> list[Number]:
    """A hazard ratio and its limits."""
    return [hazard_ratio(row[name], se) for name in ("hr", "lower", "upper")]


def coefficient_table(columns: Mapping[str, Array], alpha: float, labels: Sequence[str]) -> Table:
    values = zip(*(columns[name].tolist() for name in _COLUMNS), strict=True)
    rows: list[list[Cell]] = [
        [
            label,
            coefficient(coef),
            coefficient(se),
            *(hazard_ratio(value, se) for value in ratios),
            fixed(z),
            p_value(p),
        ]
        for label, (coef, se, z, p, *ratios) in zip(labels, values, strict=True)
    ]
    return Table(rows, ["", "coef", "se", *interval_header(alpha), "z", "p"])


def tests_table(tests: dict[str, float], df: int) -> Table:
    rows: list[list[Cell]] = [
        [name, fixed(value), fixed(df, 0), p_value(chdtrc(df, value))]
        if value >= 0
        else [name, "undefined", fixed(df, 0), ""]
        for name, value in tests.items()
    ]
    return Table(rows, ["Test of the model", "chi2", "df", "p"])


def notes_block(notes: Sequence[str]) -> Prose:
    return Prose("Notes", notes, listed=True)
