"""What an expression evaluates to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError
from ccox.formula.evaluating.columns import as_column, in_days

Level = str | int | float | bool
#: `Scope.examples`: names a few rows where a mask is true, perhaps with their values.
Examples = Callable[..., str]
NOT_A_NUMBER = "a factor is not a number. Remove factor(), or wrap it in as.numeric()"


class UnusableError(TypeError):
    """One of our functions cannot use its arguments. The caller adds which expression it was."""


@dataclass(frozen=True)
class AsFactor:
    """What C() and factor() return.

    relevel() gives a `ref`, and keeps in `order` any levels that were listed for its argument.
    """

    data: Any
    contrasts: Any = None
    levels: Any = None
    ref: Any = None
    order: Any = None
    role: str = ""


@dataclass(frozen=True, eq=False)
class OverTime:
    """What period() and tt() return: the cuts, or the covariate."""

    role: str
    data: Any

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("OverTime is not a value")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("OverTime is not a value")


@dataclass(frozen=True)
class Value:
    """An evaluated expression.

    Attributes
    ----------
    data : (n,) an array or Categorical; or (k, n) numbers, with their `fields`
    redundant : the field to omit when the k columns already span an intercept
    declared : the call, if the user asked for a factor
    role : "strata", "period" or "tt" for those factors; period() has `cuts`, and no data of use
    """

    label: str
    data: Any
    missing: Array | None = None
    fields: tuple[str, ...] = ()
    redundant: int | None = None
    declared: AsFactor | None = None
    role: str = ""
    cuts: Array | None = None

    @property
    def is_text(self) -> bool:
        """Whether it is made of labels and not of numbers."""
        return self.data.dtype.kind == "O"

    @cached_property
    def factorized(self) -> tuple[Array, list[Level]]:
        """Codes, and the levels that occur: in a Categorical's own order, or else sorted.

        A missing value has the code −1.
        """
        if self.fields:
            raise CcoxError(
                f"`{self.label}` has several columns, where one label a row is needed. Choose one."
            )
        if isinstance(self.data, pd.Categorical):
            codes, used = pd.factorize(self.data.codes, sort=True)
            if len(used) and used[0] < 0:
                codes, used = codes - 1, used[1:]
            return codes, [plain(level) for level in self.data.categories[used]]
        if self.data.dtype.kind == "i" and 0 <= self.data.min() <= self.data.max() < 100_000:
            present = np.bincount(self.data) > 0
            return (present.cumsum() - 1)[self.data], list(map(plain, present.nonzero()[0]))
        if not self.is_text:
            codes, found = pd.factorize(self.data, sort=True)
            return codes, found.tolist() if found.dtype.kind != "M" else list(map(str, found))
        codes, found = pd.factorize(self.data)
        levels = [plain(level) for level in found]
        ordered = sorted(set(levels), key=lambda level: (isinstance(level, str), level))
        place = {level: k for k, level in enumerate(ordered)}
        return np.array([*(place[level] for level in levels), -1], dtype=np.intp)[codes], ordered


def plain(level: Any) -> Level:
    """A level as a built-in value, which can be compared with new data's and saved."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, int | float) else str(level)


def as_value(result: Any, label: str, rows: int) -> Value:
    """Bring whatever an expression returned to one form."""
    if isinstance(result, OverTime):
        if result.role == "period":
            return Value(label, np.zeros(rows), role="period", cuts=result.data)
        return replace(as_value(result.data, label, rows), role="tt")
    declared = result if isinstance(result, AsFactor) else None
    result = result if declared is None else declared.data
    if isinstance(result, OverTime):
        raise TypeError("OverTime is not a value")
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = result if metadata is None else result.__wrapped__
    if isinstance(result, int | float | np.number | np.bool_):
        result = np.full(rows, result)
    elif isinstance(result, list):
        result = pd.Series(result)
    elif isinstance(result, pd.DataFrame):
        result = dict(result.items())
    elif isinstance(result, np.ndarray) and result.ndim == 2:
        names = getattr(metadata, "column_names", None) or range(result.shape[1])
        result = dict(zip(names, result.T, strict=True))
    parts = list(result.values()) if isinstance(result, dict) else [result]
    if not parts or any(getattr(part, "shape", None) != (rows,) for part in parts):
        raise CcoxError(f"`{label}` does not give one value for each row. Check what it refers to.")
    columns = [as_column(part) for part in parts]
    if not isinstance(result, dict):
        values, role = in_days(columns[0].with_blanks()), declared.role if declared else ""
        return Value(label, values, columns[0].missing, declared=declared, role=role)
    if declared is not None or any(column.values.dtype.kind not in "biuf" for column in columns):
        raise CcoxError(f"`{label}` gives several columns, so they must all be numbers.")
    data = np.array([column.with_blanks() for column in columns], dtype=float)
    missing = np.isnan(data).any(axis=0)
    redundant = None
    if metadata is not None and metadata.spans_intercept and metadata.drop_field in result:
        redundant = list(result).index(metadata.drop_field)
    return Value(
        label, data, missing if missing.any() else None, tuple(map(str, result)), redundant
    )
