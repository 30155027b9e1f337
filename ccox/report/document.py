"""The parts of a report, and how its numbers are written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Number(NamedTuple):
    """A number as people should read it, and as a spreadsheet should get it."""

    text: str
    value: float


Cell = str | Number


@dataclass(frozen=True)
class Table:
    """The first column labels the rows. Without a `header`, the rows are names and values."""

    rows: Sequence[Sequence[Cell]]
    header: Sequence[str] = ()
    caption: str = ""


@dataclass(frozen=True)
class Prose:
    """Paragraphs under a heading; a `listed` one numbers them."""

    heading: str
    paragraphs: Sequence[str]
    listed: bool = False


Block = Table | Prose


def text_of(cell: Cell) -> str:
    return cell.text if isinstance(cell, Number) else cell


def fixed(value: float, decimals: int = 2) -> Number:
    if not math.isfinite(value):
        return Number("" if math.isnan(value) else f"{value}", value)
    return Number(f"{value:.{decimals}f}" if abs(value) < 1e7 else f"{value:.2e}", value)


def coefficient(value: float) -> Number:
    """Four decimals, or three significant digits where those would show too little."""
    if value == 0 or not math.isfinite(value) or 0.01 <= abs(value) < 1000:
        return fixed(value, 4)
    return Number(f"{value:#.3g}" if abs(value) < 1 else f"{value:.3e}", value)


def hazard_ratio(value: float, se: float = 1.0) -> Number:
    """With enough decimals to show the standard error `se` of its logarithm."""
    if math.isfinite(value) and not 0.01 <= value < 1000:
        return Number(f"{value:.3g}", value)
    decimals = min(9, max(3, -math.floor(math.log10(se)))) if 0 < se < math.inf else 3
    return fixed(value, decimals - 2 * (value >= 10))


def p_value(value: float) -> Number:
    if value < 1e-300:
        return Number("<1e-300", value)
    return Number(f"{value:.1e}", value) if value < 0.001 else fixed(value, 3 + (value < 0.1))


def percent(share: float) -> str:
    """'95%', '97.5%'."""
    return f"{100 * share:.6g}%"
