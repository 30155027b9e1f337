"""Limits far above real use, checked before the time or memory is spent."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from numbers import Real
from typing import Any

from ccox.errors import CcoxError

MAX_LENGTH = 20_000
MAX_NESTING = 30
MAX_TERMS = 20_000
MAX_COLUMNS = 1_000
MAX_LEVELS = 500
MAX_COVARIATES = 20
MAX_DEGREE = 100
MAX_PERIODS = 100
#: The arguments, in order after the data, of the functions that make many columns or levels.
_SIZES = {
    **dict.fromkeys(("cr", "cs", "cc", "ns", "nsk"), ("df", "knots")),
    "bs": ("df", "knots", "degree"),
    "poly": ("degree",),
    "cut": ("breaks",),
}


def check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise CcoxError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Compute long expressions as columns first."
        )


def check_nesting(text: str) -> None:
    depth = max(accumulate((c in "([{") - (c in ")]}") for c in text), default=0)
    if depth > MAX_NESTING:
        raise CcoxError(
            f"The formula nests brackets {depth} deep, and the limit is {MAX_NESTING}. "
            "Compute long expressions as columns first."
        )


def check_expansion(tree: Any) -> None:
    """Refuse a parsed formula whose products would multiply out to too many terms."""
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", ())
    sizes: dict[int, int] = {}
    for node in reversed(nodes):
        parts = [sizes[id(part)] for part in getattr(node, "args", ())]
        symbol = node.operator.symbol if len(parts) == 2 else ""
        size = max(1, sum(parts))
        if symbol in ("*", ":"):
            size = parts[0] * parts[1] + (size if symbol == "*" else 0)
        elif symbol in ("**", "^"):
            power = str(getattr(node.args[1], "token", ""))
            size = max(parts[0], 2) ** min(int(power[:3]), 20) if power.isdecimal() else parts[0]
        if size > MAX_TERMS:
            raise CcoxError(
                f"The formula's interactions multiply out to more than {MAX_TERMS:,} terms. "
                "Write only those you need, as in a + b + c + a:b."
            )
        sizes[id(node)] = size


def check_levels(label: str, levels: int, rows: int) -> None:
    if levels > MAX_LEVELS or (levels > 50 and 2 * levels > rows):
        remedy = (
            "Each stratum would get its own effect. For one effect in all, write x + strata(s)."
            if label.startswith("strata(")
            else "If it identifies patients or centres, use cluster() or strata(); if it is a "
            "measurement, keep it as a number."
        )
        raise CcoxError(
            f"`{label}` has {levels:,} levels in {rows:,} rows, too many for a factor (the limit "
            f"is {MAX_LEVELS}, or half the rows). {remedy}"
        )


def check_columns(total: int, term: str) -> None:
    if total > MAX_COLUMNS:
        raise CcoxError(
            f"With `{term}` the design has {total:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Merge levels, drop interactions, or move a large factor into strata()."
        )


def check_covariates(number: int) -> None:
    if number > MAX_COVARIATES:
        raise CcoxError(
            f"The formula has {number} different cens() terms, and the limit is {MAX_COVARIATES}. "
            "Keep cens() for those that are most often censored."
        )


def check_spline(
    label: str, function: str, args: Sequence[Any], options: Mapping[str, Any]
) -> None:
    """Refuse a basis by what is asked of it, before any of it is computed."""
    names = _SIZES.get(function, ())
    for name, value in {**dict(zip(names, args, strict=False)), **options}.items():
        size = len(value) if hasattr(value, "__len__") and name != "df" else value
        if name == "knots" and size is value:  # one knot, not a number of them
            continue
        most = {"degree": MAX_DEGREE, "breaks": MAX_LEVELS}.get(name, MAX_COLUMNS)
        if name in names and isinstance(size, Real) and float(size) > most:
            raise CcoxError(
                f"`{label}` asks for {name} of {size:,}, and the limit is {most:,}. Ask for fewer: "
                "three to five are enough for most purposes."
            )


def check_periods(number: int) -> None:
    if number > MAX_PERIODS:
        raise CcoxError(
            f"period() makes {number:,} periods, and the limit is {MAX_PERIODS}. For an effect "
            "that changes smoothly use tt()."
        )
