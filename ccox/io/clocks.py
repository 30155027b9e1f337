"""Check that ADTTE's endpoints are on one clock: the same unit, from the same day."""

import re
from typing import Any

import pandas as pd

from ccox.errors import CcoxError, count, listing, warn
from ccox.io.adsl import blank_as_missing

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_SHORT = {
    "h": "hour", "hr": "hour", "d": "day", "w": "week", "wk": "week", "mo": "month",
    "mon": "month", "mth": "month", "y": "year", "yr": "year",
}  # fmt: skip
_WORD = rf"({'|'.join([*_DAYS, 'hr', 'wk', 'mo', 'mth', 'yr'])})s?"
#: Ways in which PARAM gives a unit, the surest first. "12 weeks" and "week 12" give none.
_IN_TITLE = [
    re.compile(pattern)
    for pattern in (
        rf"[(\[] *(?:in )?{_WORD} *[)\]]",
        rf"\bin {_WORD}\b(?![ -]?\d)",
        rf"[-,:;_/(\[] *(?<!\d-){_WORD} *(?:$|[,;)\]])",
        rf"(?<!\d)(?<!\d[ -])\b({'|'.join(_DAYS)})s\b(?![ -]?\d)",
    )
]


def _unit(stated: Any, title: Any) -> str | None:
    """From AVALU, or failing that from the words of PARAM."""
    if pd.notna(stated):
        word = str(stated).strip().lower().removesuffix("(s)").removesuffix("s")
    else:
        found = (pattern.search(str(title).lower()) for pattern in _IN_TITLE)
        word = next((match[1] for match in found if match), "")
    return _SHORT.get(word, word) or None


def check_units(long: pd.DataFrame) -> None:
    described = long.reindex(columns=["PARAMCD", "AVALU", "PARAM"]).drop_duplicates()
    units: dict[str, list[str]] = {}
    for code, stated, title in blank_as_missing(described).itertuples(index=False):
        if unit := _unit(stated, title):
            units.setdefault(unit, []).append(code.upper())
    if len(units) > 1:
        raise CcoxError(
            f"ADTTE has mixed units, {listing(sorted(units))} (by AVALU or PARAM, "
            f"{_whose(units)}). Convert AVAL to one unit and say so in AVALU, or {_keep(units)}."
        )
    if len(units := _units_by_dates(long)) > 1:
        warn(
            f"ADTTE seems to have mixed units: to judge from ADT and STARTDT, {_whose(units)}. "
            f"Convert AVAL to one unit, or {_keep(units)}."
        )


def _whose(units: dict[str, list[str]]) -> str:
    return "; ".join(
        f"{unit}s for {listing(dict.fromkeys(codes))}" for unit, codes in units.items()
    )


def _keep(units: dict[str, list[str]]) -> str:
    commonest = max(units, key=lambda unit: len(units[unit]))
    codes = ", ".join(f'"{code}"' for code in dict.fromkeys(units[commonest]))
    return f"keep only the endpoints that share one, as with endpoints=[{codes}]"


def _column(long: pd.DataFrame, name: str) -> "pd.Series | None":
    found = [column for column in long if str(column).upper() == name]
    return blank_as_missing(long[found[:1]])[found[0]] if found else None


def _units_by_dates(long: pd.DataFrame) -> dict[str, list[str]]:
    """The unit that makes each endpoint's AVAL about the time from STARTDT to ADT."""
    ends = [_column(long, name) for name in ("STARTDT", "ADT")]
    kinds = {None if end is None else pd.api.types.infer_dtype(end) for end in ends}
    if not kinds <= {"date", "datetime", "datetime64"}:
        return {}
    start, stop = (pd.to_datetime(end, utc=True, errors="coerce") for end in ends)
    days = (stop - start).dt.days
    ratios = (days / long["AVAL"]).where(days >= 20).dropna().groupby(long["PARAMCD"], sort=False)
    units: dict[str, list[str]] = {}
    for code, ratio in ratios.median().items():
        for unit in (unit for unit, length in _DAYS.items() if abs(ratio / length - 1) < 0.1):
            units.setdefault(unit, []).append(code.upper())
    return units


def check_origins(long: pd.DataFrame) -> bool:
    """Warn if some patient's endpoints start on different dates, and say whether any do."""
    start = _column(long, "STARTDT")
    if start is None:
        return False
    patients = start.groupby(long["USUBJID"], sort=False)
    differs = patients.transform("nunique") > 1
    if not differs.any():
        return bool((patients.nunique(dropna=False) > 1).any())
    # The endpoint that starts first is the one to measure the others from.
    codes = long["PARAMCD"]
    order = pd.Series(pd.factorize(start, sort=True)[0])
    order = order.set_axis(long.index).where(start.notna())
    late = order > order.groupby(long["USUBJID"]).transform("min")
    moved, base = list(codes[late].unique()), late.groupby(codes, sort=False).mean().idxmin()
    moved = [code for code in moved if code != base]
    first, shared = moved[0], [f'"{c.upper()}"' for c in codes.unique() if c not in moved]
    rows = long[codes == first].reindex(columns=["AVALU", "PARAM"])
    unit = _unit(*blank_as_missing(rows.iloc[:1]).iloc[0])
    gap = _gap(start, f"{first}_startdt", f"{base}_startdt")
    if unit in _DAYS and unit != "day":
        gap += f" / {_DAYS[unit]:g}"
    warn(
        f"The endpoints have different origins: for "
        f"{count(long['USUBJID'][differs].nunique(), 'patient')}, STARTDT of "
        f"{listing(code.upper() for code in moved)} is not that of {base.upper()}, so their times "
        f"cannot be compared as they are. Leave {'them' if moved[1:] else 'it'} out with "
        f"endpoints=[{', '.join(shared)}]; or, for times in {unit if unit in _DAYS else 'day'}s, "
        f"write {first} + {gap} in place of {first}."
    )
    return True


def _gap(start: pd.Series, late: str, early: str) -> str:
    """An expression for the days between two columns of the same type as `start`."""
    if start.dtype.kind in "iuf":
        return f"({late} - {early})"
    if start.dtype.kind == "M":
        return f"({late} - {early}).dt.days"
    if not start.dropna().astype(str).str.match(r"\d{4}-").all():
        return f"(the days from {early} to {late}, once they are read as dates)"
    return f"(pd.to_datetime({late}) - pd.to_datetime({early})).dt.days"
