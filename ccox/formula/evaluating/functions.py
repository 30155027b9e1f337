"""The functions that formulas can use, with R's meaning where Python's differs."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from ccox.errors import CcoxError
from ccox.formula.evaluating import labels, splines
from ccox.formula.evaluating.blanks import fill, is_vector
from ccox.formula.evaluating.operators import number
from ccox.formula.evaluating.values import AsFactor, OverTime


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _combine(*items: Any) -> list[Any]:
    """c()."""
    return [x for item in items for x in (item if pd.api.types.is_list_like(item) else [item])]


def _summary(statistic: Callable[..., Any]) -> Any:
    """A statistic of the fit's data, which then stays the same for new data."""

    @stateful_transform
    def summary(x: Any, *args: Any, na_rm: bool = True, _state: Any = None, **options: Any) -> Any:
        if "value" not in _state:
            values = np.asarray(number(x), float)
            _state["value"] = np.asarray(statistic(values, *args, **options)).tolist()
        return _state["value"]

    return summary


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1)) -> Any:
    return np.quantile(x, probs)


def _parallel(keep: np.ufunc, skip: np.ufunc, *values: Any, na_rm: bool = False) -> Any:
    """pmin() and pmax()."""
    return reduce(skip if na_rm else keep, map(number, values))


def _is_na(x: Any) -> Any:
    return pd.isna(x.data if isinstance(x, AsFactor) else x)


def _coalesce(first: Any, *others: Any) -> Any:
    return reduce(fill, others, pd.Series(first))


def period(*cuts: Any) -> OverTime:
    times = _combine(*cuts)
    usable = all(isinstance(x, int | float | np.number | np.timedelta64 | timedelta) for x in times)
    values = np.array([number(x) for x in times] if usable else [], dtype=float)
    if (
        any(isinstance(cut, pd.Series) for cut in cuts)
        or not len(values)
        or not (np.isfinite(values).all() and (np.diff(values, prepend=0) > 0).all())
    ):
        raise CcoxError(
            "period() takes the times at which an effect may change, above zero and rising, in the "
            "outcome's unit: trt:period(1, 3)."
        )
    return OverTime("period", values)


def tt(x: Any) -> OverTime:
    x = x.data if isinstance(x, AsFactor) else x
    if not is_vector(x):
        raise CcoxError("tt() takes one covariate, as in tt(age).")
    return OverTime("tt", x)


#: `lag` and `hashed` are left out: one depends on row order, the other cannot name its levels.
FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed")},
    "C": labels.contrasted,
    "factor": labels.factor,
    "as.factor": labels.factor,
    "relevel": labels.relevel,
    "as.numeric": labels.as_numeric,
    "as.character": labels.as_character,
    "cut": labels.cut,
    "bs": splines.bs,
    "ns": splines.ns,
    "nsk": splines.nsk,
    "mean": _summary(lambda x: x.mean()),
    "median": _summary(lambda x: np.median(x)),
    "sd": _summary(lambda x: x.std(ddof=1)),
    "quantile": _summary(_quantile),
    "is.na": _is_na,
    "is.finite": np.isfinite,
    "coalesce": _coalesce,
    "c": _combine,
    "ifelse": np.where,
    "pmin": partial(_parallel, np.minimum, np.fmin),
    "pmax": partial(_parallel, np.maximum, np.fmax),
    "sqrt": np.sqrt,
    "log": log,
    "log1p": np.log1p,
    "floor": np.floor,
    "ceiling": np.ceil,
    "period": period,
    "tt": tt,
    "pd": pd,
    "TRUE": True,
    "FALSE": False,
    "Inf": np.inf,
    "NA": np.nan,
}

#: As in R, these learn from every row of the table, before any is dropped.
WHOLE_TABLE = ("ns", "nsk", "cut", "mean", "median", "sd", "quantile", "as.numeric")
