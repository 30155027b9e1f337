"""Restate a model given as arrays as a formula and a table, so that there is one way in."""

from typing import Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError
from ccox.formula.evaluating.columns import Table
from ccox.formula.reading.expression import quote


def formula_for_arrays(
    endog: Any, exog: Any, status: Any, special: dict[str, Any]
) -> tuple[str, pd.DataFrame]:
    """`special` holds `observed`, `entry`, `strata`, `offset` and `cluster`, each perhaps None."""
    if np.ndim(endog) != 1:
        raise CcoxError(
            "endog must be one time for each row. Give the event indicator as `status`."
        )
    index = endog.index if isinstance(endog, pd.Series) else pd.RangeIndex(len(endog))
    if isinstance(exog, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(exog).rename(
            columns=lambda name: name if isinstance(name, str) else f"x{name}"
        )
    else:
        frame = pd.DataFrame(np.empty((len(index), 0)) if exog is None else exog)
        frame = frame.rename(columns=lambda k: f"x{k + 1}" if isinstance(k, int) else k)
        frame.index = index if len(frame) == len(index) else frame.index
    terms, table, names = [quote(name) for name in frame], Table(frame), {}
    arrays = {"time": endog, "status": np.ones(len(index)) if status is None else status, **special}
    for role, array in arrays.items():
        if array is not None:
            names[role] = unused_name(role, frame)
            frame[names[role]] = table.aligned(array, role).take(np.arange(len(frame))).values
    if "observed" in names:
        if not terms:
            raise CcoxError("`observed` describes the first column of exog, and there is none.")
        terms[0] = f"cens({terms[0]}, {names['observed']})"
    terms += [f"{role}({names[role]})" for role in ("strata", "offset", "cluster") if role in names]
    outcome = ", ".join(names[role] for role in ("entry", "time", "status") if role in names)
    return f"Surv({outcome}) ~ {' + '.join(terms) or 1}", frame


def unused_name(name: str, frame: pd.DataFrame) -> str:
    while name in frame.columns:
        name += "_"
    return name
