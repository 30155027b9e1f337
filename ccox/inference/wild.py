"""Name the values that are so remote that they may decide a coefficient alone."""

from collections.abc import Iterator

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design
from ccox.errors import count, listing
from ccox.inference.fitted import Fitted
from ccox.likelihood.wild import wild_values

_MOST_NAMED = 3


def wild_notes(fit: Fitted) -> list[str]:
    """One note, which names the first such column of each term; or none."""
    design, found = fit.dataset.design, {}
    for k, rows, values in _columns(design):
        if design.columns.terms[k] in found or not len(wild := wild_values(values)):
            continue
        worst = wild[np.abs(values[wild]).argmax()]
        label, rest = fit.labels(rows[[worst]]).tolist()[0], np.delete(values, wild)
        more = f", with {count(len(wild) - 1, 'other row')} remote too" if len(wild) > 1 else ""
        found[design.columns.terms[k]] = (
            f"`{design.columns.names[k]}` is {values[worst]:.10g} in row {label!r}{more}, while "
            f"the rest lie from {rest.min():.3g} to {rest.max():.3g}. "
        )
    if not found:
        return []
    others = [f"`{term}`" for term in list(found)[_MOST_NAMED:]]
    return [
        "Wild value: "
        + "".join(list(found.values())[:_MOST_NAMED])
        + (f"There are more in {listing(others)}. " if others else "")
        + "Such a value can decide a coefficient by itself, or stop the fit. If it is a code for "
        "a missing value, make it missing; if it is real, try the column's logarithm or rank."
    ]


def _columns(design: Design) -> Iterator[tuple[int, Array, Array]]:
    """Each column's number, the rows in which it is known, and its values there."""
    columns, predictors = design.columns, design.predictors
    every = np.arange(len(design))
    for k in np.flatnonzero(columns.source < 0).tolist():
        yield k, every, np.ascontiguousarray(predictors.matrix[k])
    if predictors.bounds is not None and len(known := np.flatnonzero(predictors.bounds.exact)):
        basis = columns.basis(predictors.bounds.sign * predictors.bounds.lower.take(known, axis=-1))
        for k in np.flatnonzero(columns.source >= 0).tolist():
            yield k, known, predictors.matrix[k][known] * basis[columns.source[k]]
