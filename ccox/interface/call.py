"""How a model was asked for, kept so that it can be asked for again with changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError, count, listing, warn
from ccox.formula.evaluating.columns import Table
from ccox.formula.from_arrays import unused_name
from ccox.formula.reading.expression import quote
from ccox.io.tables import as_frame
from ccox.saving.plain import State, from_plain, to_plain


@dataclass(frozen=True)
class Call:
    """What the user passed, besides the formula.

    Attributes
    ----------
    keywords : the model's options as typed, with no default filled in; None if not known
    table, context : the user's own objects, which are neither copied nor saved
    vectors : what `strata=` and `cluster=` held, under the names that the formula now uses
    exog, special : for a model built from arrays, the names given to the columns of exog, and
        to any of `observed`, `strata` and `offset`
    """

    keywords: Mapping[str, Any] | None = None
    table: pd.DataFrame | None = None
    context: Mapping[str, Any] | None = None
    vectors: Mapping[str, Any] = field(default_factory=dict)
    exog: tuple[str, ...] | None = None
    special: Mapping[str, str] = field(default_factory=dict)

    def dump(self) -> State:
        parts = {
            "keywords": self.keywords,
            "vectors": self.vectors,
            "exog": self.exog,
            "special": self.special,
        }
        return {key: to_plain(part) for key, part in parts.items()}

    @classmethod
    def load(cls, state: State | None) -> "Call":
        return cls(**{key: from_plain(form) for key, form in (state or {}).items()})

    def new_table(self, data: Any, name: str) -> pd.DataFrame:
        """New data as a table. A model built from arrays takes an array like its exog."""
        if not _is_bare(data, self.exog):
            return as_frame(data, name)
        if self.exog is None:
            raise CcoxError(
                f"{name} is an array, whose columns have no names to match with the formula's. "
                "Pass a DataFrame or a dict of columns."
            )
        index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
        if np.ndim(data) < 2:
            data = np.reshape(np.asarray(data), (-1, 1) if len(self.exog) == 1 else (1, -1))
            index = index if len(self.exog) == 1 else None
        whole = [*self.exog, *self.special.values()]
        width = np.shape(data)[1] if np.ndim(data) == 2 else -1
        if width not in (len(self.exog), len(whole)):
            more = f", or those and then {listing(self.special)}" if self.special else ""
            raise CcoxError(
                f"{name} has shape {np.shape(data)}. Give a row for each patient, with the "
                f"{count(len(self.exog), 'column')} of exog{more}."
            )
        frame = pd.DataFrame(data, index).set_axis(whole[:width], axis=1).infer_objects()
        if width < len(whole):
            stack = f"np.column_stack([exog, {', '.join(self.special)}])"
            if "offset" in self.special:
                raise CcoxError(f"The model has an offset, and {name} has none. Pass {stack}.")
            if "observed" in self.special:
                warn(
                    f"Every value in the first column of {name} was taken as observed. To say "
                    f"which are censored, pass {stack}."
                )
                frame[self.special["observed"]] = True
        return frame


def _is_bare(data: Any, exog: tuple[str, ...] | None) -> bool:
    """Whether `data` is numbers without the names of columns."""
    if isinstance(data, pd.Series):
        return exog is not None and not set(exog) & set(data.index)
    if isinstance(data, pd.DataFrame):
        return False
    if isinstance(data, list | tuple):
        return not all(isinstance(row, Mapping) for row in data)
    return isinstance(data, np.ndarray) and data.dtype.names is None


def with_groups(
    formula: str, frame: pd.DataFrame, groups: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The formula with the keywords `strata` and `cluster` as terms, and any vectors they name."""
    vectors = {}
    for role, value in groups.items():
        if value is None:
            continue
        names = [value] if isinstance(value, str) else value
        is_text = isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
        if is_text and (
            isinstance(value, str) or len(names) != len(frame) or set(names) <= set(frame.columns)
        ):
            terms = [quote(name) if name in frame.columns else name for name in names]
        else:
            terms = [unused_name(role, frame)]
            vectors[terms[0]] = Table(frame).aligned(value, role).take(np.arange(len(frame))).values
        if role == "cluster" and len(terms) > 1:
            raise CcoxError("cluster must name one column. Keep the outermost grouping.")
        formula += f" + {role}({', '.join(terms)})" if terms else ""
    return formula, vectors
