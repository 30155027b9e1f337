"""What each coefficient compares, and among how many patients.

An outline is plain data that holds no patient's row, so a saved fit keeps it. Its keys are
therefore part of the saved format.
"""

import re
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design
from ccox.formula.evaluating.factors import Coding
from ccox.formula.reading.syntax import Formula
from ccox.inference.fitted import Fitted


class Piece(TypedDict):
    """One factor's part in a coefficient: a `level`, perhaps `versus` another; or a `field`."""

    factor: str
    level: Any
    versus: Any
    field: str


class Outline(TypedDict):
    """`total` is [patients, events], and `counts` gives [level, patients, events] by factor.

    `unit` is "Rows" where a patient may have several that cannot be told apart.
    """

    names: list[str]
    terms: list[str]
    pieces: list[list[Piece]]
    counts: dict[str, list[list[Any]]]
    total: list[int]
    unit: str
    stored: dict[str, str]


def count_patients(design: Design, rows: Array) -> int | None:
    """None where entry times or clusters suggest several rows for each, and no `id` says whose."""
    if design.subject is not None:
        return len(np.unique(design.subject[rows]))
    return len(rows) if design.start is None and design.cluster is None else None


def outline_of(fit: Fitted) -> Outline:
    design, layout, rows = fit.dataset.design, fit.dataset.encoder.layout, fit.used
    events = design.event[rows].astype(bool)

    def tally(where: Array) -> list[int]:
        patients = count_patients(design, rows[where])
        return [int(where.sum()) if patients is None else patients, int(events[where].sum())]

    counts = {}
    for places in design.columns.by_term().values():
        parts = layout.parts[places[0]]
        if len(parts) > 1 or design.columns.source[places[0]] >= 0:
            continue
        if (coding := layout.codings[parts[0][0]]).role:
            continue
        members = _members(coding, design.predictors.matrix[places][:, rows])
        if members:
            counts[coding.text] = [[level, *tally(where)] for level, where in members.items()]
    return Outline(
        names=list(design.columns.names),
        terms=list(design.columns.terms),
        pieces=[[_piece(layout.codings[k], j) for k, j in parts] for parts in layout.parts],
        counts=counts,
        total=tally(np.ones(len(rows), bool)),
        unit="Rows" if count_patients(design, rows[:1]) is None else "Patients",
        stored=dict(fit.dataset.labels),
    )


def _members(coding: Coding, columns: Array) -> dict[Any, Array]:
    """The rows at each level of a main effect, read back from its columns of the design."""
    if coding.levels is None or coding.matrix is None:
        ones, zeros = columns[0] == 1, columns[0] == 0
        return {0: zeros, 1: ones} if len(columns) == 1 and (ones | zeros).all() else {}
    if _reference(coding) is None or len(columns) != len(coding.reduced or ()):
        return {}
    number = np.arange(1, len(columns) + 1)
    codes = number @ columns
    marks = number @ coding.matrix[coding.reduced]
    return {level: codes == mark for level, mark in zip(coding.levels, marks, strict=True)}


def _indicated(coding: Coding, j: int) -> int | None:
    """The place of the level that column `j` indicates, if that is what it does."""
    if coding.matrix is None or np.count_nonzero(coding.matrix[j]) != 1:
        return None
    return int(coding.matrix[j].argmax()) if coding.matrix[j].max() == 1 else None


def _reference(coding: Coding) -> int | None:
    """The place of the level with which each other is compared, under treatment contrasts."""
    marked = {_indicated(coding, j) for j in coding.reduced or ()}
    rest = set(range(len(coding.levels or ()))) - marked
    return rest.pop() if None not in marked and len(rest) == 1 else None


def _piece(coding: Coding, j: int) -> Piece:
    place, versus = _indicated(coding, j), _reference(coding)
    is_full = j in coding.full
    if coding.levels is None or place is None or (versus is None and not is_full):
        found = re.search(r"\[([^\[]*)\]$", coding.names[j]) if len(coding.names) > 1 else None
        return Piece(factor=coding.text, level=None, versus=None, field=found[1] if found else "")
    against = None if is_full or versus is None else coding.levels[versus]
    return Piece(factor=coding.text, level=coding.levels[place], versus=against, field="")


def knows_references(outline: Outline) -> bool:
    """False for an outline made from names, which do not say what a level is compared with."""
    alone = (pieces[0] for pieces in outline["pieces"] if len(pieces) == 1)
    return not any(piece["level"] is not None and piece["versus"] is None for piece in alone)


def outline_from_names(
    formula: Formula, names: Sequence[str], terms: Sequence[str], total: Sequence[int]
) -> Outline:
    """What the coefficients' names alone can say, for a fit saved with no data and no outline."""
    by_label = {":".join(f.label for f in term): term for term in formula.right.terms}
    pieces = []
    for name, term in zip(names, terms, strict=True):
        factors = by_label.get(term, ())
        pattern = ":".join(rf"{re.escape(f.label)}(?:\[(T\.)?(.*)\])?" for f in factors)
        found = re.fullmatch(pattern, name)
        pieces.append(
            [
                Piece(
                    factor=f.text,
                    level=found[2 * k + 2] if found[2 * k + 1] else None,
                    versus=None,
                    field="" if found[2 * k + 1] else found[2 * k + 2] or "",
                )
                for k, f in enumerate(factors)
            ]
            if found
            else [Piece(factor=f"`{name}`", level=None, versus=None, field="")]
        )
    return Outline(
        names=list(names),
        terms=list(terms),
        pieces=pieces,
        counts={},
        total=list(total),
        unit="Patients" if formula.outcome.start is None and not formula.right.cluster else "Rows",
        stored={},
    )
