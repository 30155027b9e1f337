"""CDISC ADaM time-to-event data, turned to one row a patient."""

import re
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from ccox.errors import CcoxError, listing, suggest
from ccox.io.tables import as_frame

#: Columns that describe a record, not a patient, even where they happen to be constant.
_RECORD_LEVEL = re.compile(
    r"PARAM(CD|N)?|PARCAT\d*N?|AVAL[CU]?|CNSR|ADT|ADY|ASEQ|EVNTDESC|CNSDTDSC|SRC.*"
)
_UNIT = re.compile(r"\b(hour|day|week|month|year)s?\b")


def from_adtte(adtte: Any, adsl: Any = None) -> pd.DataFrame:
    """Turn an ADTTE table, one row for each patient and endpoint, into one row a patient.

    Each ``PARAMCD`` gives two columns, named in lower case: ``OS`` gives `os`, from ``AVAL``,
    and `os_event`, which is 1 where ``CNSR`` is 0 and 0 where it is positive. Columns that are
    constant within every patient are kept.

    Parameters
    ----------
    adtte : table or path
        With ``USUBJID``, ``PARAMCD``, ``AVAL`` and ``CNSR``, in any case.
    adsl : table or path, optional
        Subject-level data to merge. A patient with no endpoints is kept, with missing times.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from ccox import from_adtte
    >>> from_adtte({"USUBJID": ["A", "A", "B", "B"], "PARAMCD": ["OS", "PFS", "OS", "PFS"],
    ...             "AVAL": [410, 120, 300, 300], "CNSR": [0, 0, 1, 2]})
      USUBJID   os  os_event  pfs  pfs_event
    0       A  410         1  120          1
    1       B  300         0  300          0
    """
    long = _standard(as_frame(adtte, "adtte"), "ADTTE", ["USUBJID", "PARAMCD"], ["AVAL", "CNSR"])
    long["PARAMCD"] = long["PARAMCD"].astype(str).str.lower()
    _check_unique(
        long,
        ["USUBJID", "PARAMCD"],
        "ADTTE",
        "Keep one analysis record each, as with ANL01FL == 'Y'.",
    )
    _check_units(long)
    for name in ("AVAL", "CNSR"):
        numbers = pd.to_numeric(long[name].astype(object), errors="coerce")
        bad = long[name].notna() & (numbers.isna() | (numbers < 0))
        if name == "CNSR":
            bad |= (numbers % 1 > 0) | (pd.api.types.infer_dtype(long[name]) == "boolean")
        if bad.any():
            wanted = (
                "a time" if name == "AVAL" else "0 for an event or a positive integer for censoring"
            )
            row = long[bad].iloc[0]
            raise CcoxError(
                f"ADTTE: {name} is {row[name]} for {row['USUBJID']}, and must be {wanted}."
            )
        long[name] = numbers

    patients = long.groupby("USUBJID", sort=False)
    others = [
        name
        for name in long
        if name != "USUBJID" and not _RECORD_LEVEL.fullmatch(str(name).upper())
    ]
    wide = patients[[name for name in others if patients[name].nunique().max() <= 1]].first()
    if adsl is not None:
        wide = _merge(wide, _standard(as_frame(adsl, "adsl"), "ADSL", ["USUBJID"], []))
    for code, records in long.set_index("USUBJID").groupby("PARAMCD", sort=False):
        for name in (code, f"{code}_event"):
            if name in wide:
                raise CcoxError(
                    f"PARAMCD {code.upper()} would overwrite the column `{name}`. Rename one."
                )
        wide[code] = records["AVAL"]
        wide[f"{code}_event"] = (records["CNSR"].dropna() == 0).astype(int)
    return wide.reset_index()


def _standard(frame: pd.DataFrame, source: str, keys: list[str], values: list[str]) -> pd.DataFrame:
    """A copy in which the standard names are upper case, and the keys are trimmed and present."""
    known = {*keys, *values, "AVALU", "PARAM"}
    frame = frame.rename(columns=lambda name: name.upper() if str(name).upper() in known else name)
    for name in (*keys, *values):
        if list(frame).count(name) != 1:
            raise CcoxError(f"{source} needs one column {name}. {suggest(name, frame)}")
    frame = frame.reset_index(drop=True)
    for name in keys:
        frame[name] = pd.Series(
            [x.strip() or None if isinstance(x, str) else x for x in frame[name]]
        )
        if frame.empty or frame[name].isna().any():
            where = (
                "it has no rows" if frame.empty else f"see record {frame[name].isna().idxmax() + 1}"
            )
            raise CcoxError(
                f"{source} lacks some values of {name}: {where}. Every record needs one."
            )
    return frame


def _check_unique(frame: pd.DataFrame, keys: list[str], source: str, remedy: str) -> None:
    repeated = frame.loc[frame.duplicated(keys), keys].drop_duplicates()
    if len(repeated):
        examples = (" ".join(map(str, row)) for row in repeated.to_numpy())
        raise CcoxError(f"{source} has duplicate records for {listing(examples, 3)}. {remedy}")


def _check_units(long: pd.DataFrame) -> None:
    """Units come from AVALU, or failing that from the words of PARAM."""
    units: set[str] = set()
    if "AVALU" in long:
        units = {str(unit).strip().lower().removesuffix("s") for unit in long["AVALU"].dropna()} - {
            ""
        }
    if not units and "PARAM" in long:
        brackets = (
            part
            for text in long["PARAM"].dropna().unique()
            for part in re.findall(r"\(.*?\)", str(text))
        )
        units = {unit for part in brackets for unit in _UNIT.findall(part.lower())}
    if len(units) > 1:
        raise CcoxError(
            f"ADTTE has mixed units, {listing(sorted(units))} (see AVALU or PARAM). Convert AVAL "
            "to one unit, or keep only the endpoints that share one."
        )


def _merge(wide: pd.DataFrame, adsl: pd.DataFrame) -> pd.DataFrame:
    _check_unique(adsl, ["USUBJID"], "ADSL", "It must have one record for each subject.")
    adsl = adsl.set_index("USUBJID")
    if is_numeric_dtype(wide.index) != is_numeric_dtype(adsl.index):
        wide, adsl = (table.set_axis(table.index.astype(str)) for table in (wide, adsl))
    if len(unknown := wide.index.difference(adsl.index, sort=False)):
        raise CcoxError(f"ADSL has no record of {listing(unknown, 3)}. Filter both tables alike.")
    for name in wide.columns.intersection(adsl.columns):
        ours, theirs = wide[name].astype(object), adsl.loc[wide.index, name].astype(object)
        both = ours.notna() & theirs.notna()
        differ = ours[both] != theirs[both]
        if differ.any():
            raise CcoxError(
                f"ADTTE and ADSL disagree on {name} for {differ.idxmax()}. Drop it from one."
            )
        if (ours.notna() & theirs.isna()).any():
            adsl[name] = adsl[name].astype(object).combine_first(ours).infer_objects()
    order = wide.index.append(adsl.index.difference(wide.index, sort=False))
    return adsl.join(wide[wide.columns.difference(adsl.columns, sort=False)]).loc[order]
