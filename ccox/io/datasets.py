"""The two public data sets that come with the package."""

from pathlib import Path

import pandas as pd

_PACKAGE = Path(__file__).parent.parent


def load_colon() -> pd.DataFrame:
    """The adjuvant colon cancer trial of Laurie, Moertel and colleagues: 929 patients.

    `os`, `ttp` and `pfs` are in years, each with an ``_event`` column. `rx` is the arm, and
    `trt` is 1 for levamisole with fluorouracil. The data come from R's survival package.

    Examples
    --------
    >>> from ccox import load_colon
    >>> load_colon()["rx"].value_counts(sort=False).to_dict()
    {'Obs': 315, 'Lev': 310, 'Lev+5FU': 304}
    """
    return _load("colon", "rx", ["Obs", "Lev", "Lev+5FU"])


def load_rotterdam() -> pd.DataFrame:
    """The Rotterdam tumour bank's cohort of 2,982 patients with primary breast cancer.

    `os`, `ttp` and `pfs` are in years, each with an ``_event`` column. Treatment was not
    randomised. The data come from R's survival package.

    Examples
    --------
    >>> from ccox import load_rotterdam
    >>> int(load_rotterdam()["os_event"].sum())
    1272
    """
    return _load("rotterdam", "size", ["<=20", "20-50", ">50"])


def _load(name: str, factor: str, levels: list[str]) -> pd.DataFrame:
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    folder = (
        _PACKAGE / "data"
        if (_PACKAGE / "data" / f"{name}.csv").exists()
        else _PACKAGE.parent / "data"
    )
    types = {factor: pd.CategoricalDtype(levels)}
    return pd.read_csv(folder / f"{name}.csv", dtype=types)
