"""Patients with a surrogate and an outcome, and Cox models derived from their one formula."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.core.clocks import Clocks
from ccox.errors import CcoxError, suggest
from ccox.formula.evaluating.columns import Table
from ccox.formula.evaluating.scope import Scope
from ccox.formula.reading.expression import (
    Masked,
    called_name,
    compile_expression,
    parse_expression,
    quote,
)
from ccox.formula.reading.syntax import Term, parse_formula, term_label, term_text
from ccox.inference.lookahead import name_rows
from ccox.interface import arguments
from ccox.model import CensoredCox, ccox
from ccox.multistate.history import History, read_history
from ccox.report.labels import Labels
from ccox.report.lines import labels_for
from ccox.results import CensoredCoxResults

#: Options that mean the same to a model without cens().
COMMON = ("ties", "maxiter", "cov_type", "progress", *arguments.RESAMPLING)
_EXAMPLE = "Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"


class Cohort:
    """The formula's usable rows. Arrays and `rows` below all follow the order of `design`.

    Attributes
    ----------
    model : the formula's own model, not yet fitted
    table : the columns that the formula uses, vectors from outside the data included
    known : whether each row's surrogate is known at all
    """

    def __init__(
        self,
        caller: str,
        formula: str,
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        options: Mapping[str, Any],
        progression: Any,
    ) -> None:
        _check_formula(caller, formula)
        chosen = arguments.pick(options, arguments.MODEL + arguments.ROWS)
        self.model = CensoredCox.from_formula(formula, frame, context=context, **chosen)
        self.dataset, self.options = self.model._dataset, arguments.pick(options, COMMON)
        self.design, self.formula = self.dataset.design, self.dataset.encoder.formula
        self.memory, design = self.dataset.encoder.memory, self.design
        if design.bounds.kind == "left":
            raise _not_a_time(caller)
        if design.start is not None or len(design.one_row_per_subject()) < len(design):
            raise CcoxError(
                f"{caller}() needs one row for each patient, followed from time zero: "
                "Surv(time, event). If a cluster() holds several patients, name them with `id`."
            )
        self.table = _used_columns(frame, context, self.memory.columns, design.positions)
        self.clocks = Clocks.of(design.bounds, design.stop, design.event)
        self.known = np.isfinite(design.bounds.lower) | np.isfinite(design.bounds.upper)
        self.declared = None if progression is None else self._declare(progression, frame, context)

    def _declare(self, progression: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> Array:
        """Evaluate `progression=` where the surrogate has an event. Elsewhere it may be blank."""
        table, seen = Table(frame), self.clocks.seen
        if isinstance(progression, bool | np.bool_):
            return seen & progression
        if not isinstance(progression, str):
            column = table.aligned(progression, "progression").take(np.arange(table.rows))
            progression, context = "`progression=`", {"progression=": column.values}
        text = quote(progression) if progression in table.names else progression
        expression = parse_expression(text)
        if expression.censored:
            raise CcoxError("progression cannot use cens(). Write it with the columns themselves.")
        scope = Scope.gather([expression], table, context).take(self.design.positions[seen])
        declared = np.zeros(len(seen), bool)
        if not seen.any():
            return declared
        value = scope.evaluate(expression)
        if value.missing is not None:
            raise CcoxError(
                f"progression= has no value for some of the surrogate's events "
                f"({scope.examples(value.missing)}). Say for each whether it is a progression."
            )
        if value.fields or not np.isin(np.asarray(value.data), (0, 1)).all():
            raise CcoxError(
                f"progression= must be true or false for each event, and `{value.label}` is not. "
                f"Compare it with the value that means progression: `{text} == ...`."
            )
        declared[seen] = np.asarray(value.data) == 1
        return declared

    @cached_property
    def history(self) -> History:
        """Raises `UnclearHistoryError` unless the data, or the user, settle it."""
        rows, censored = np.flatnonzero(self.known), self.formula.right.censored
        assert censored is not None
        positions = self.design.positions[rows]
        read = read_history(
            self.clocks.take(rows),
            None if self.declared is None else self.declared[rows],
            censored.first,
            self.formula.outcome.stop,
            lambda where: name_rows(self.dataset.index, positions[where]),
        )
        onset = np.full(len(self.design), np.inf)
        onset[rows] = read.onset
        return History(onset, read.unit, read.notes, read.doubts)

    @property
    def ordinary(self) -> list[Term]:
        """The terms without the surrogate."""
        return [term for term in self.formula.right.terms if not any(f.censored for f in term)]

    def columns_of(self, term: Term) -> set[str]:
        return {name for factor in term for name in self.memory.columns_of(factor)}

    def treatment_term(self, treatment: Any) -> Term:
        if not isinstance(treatment, str):
            raise CcoxError('treatment must be the name of a column, as in treatment="trt".')
        for term in self.ordinary:
            if treatment == term_label(term) or self.columns_of(term) == {treatment}:
                return term
        hint = suggest(treatment, map(term_label, self.ordinary)) if self.ordinary else ""
        raise CcoxError(
            f"The treatment `{treatment}` is not a term of the formula. Add it. {hint}".strip()
        )

    @property
    def dropped(self) -> dict[str, str]:
        """The line of a summary's header that says which rows were left out, if any were."""
        lines = [f"{len(rows):,}: {reason}" for reason, rows in self.dataset.dropped.items()]
        return {"Dropped": "\n".join(lines)} if lines else {}

    def words(self, labels: Any, fits: Iterable[CensoredCoxResults | None]) -> Labels:
        """The `labels` argument, checked against the user's formula and the derived fits."""
        if isinstance(labels, Labels):
            return labels
        outlines = [fit._outline for fit in fits if fit is not None]
        words = labels_for(labels, outlines, [self.formula])
        return replace(words, stored={**words.stored, **getattr(self.dataset, "labels", {})})

    def name(self, wanted: str) -> str:
        """A name for a new column that hides nothing the formula uses."""
        while wanted in self.table.columns or wanted in self.memory.constants:
            wanted += "_"
        return wanted

    def side(self, terms: Iterable[Term], *, death: bool = True, surrogate: str = "") -> str:
        """A right-hand side, with `surrogate` in place of cens(), and the special terms.

        An offset is a known effect on the outcome, so only a model of `death` has it.
        """
        right = self.formula.right
        parts = [recast(term, surrogate) for term in terms]
        parts += [f"strata({', '.join(e.text for e in right.strata)})"] * bool(right.strata)
        parts += [f"cluster({right.cluster.text})"] if right.cluster else []
        parts += [f"offset({e.text})" for e in right.offsets if death]
        return " + ".join(parts) or "1"

    def frame(self, rows: Array, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Some rows, perhaps repeated, with new columns under the names that `name` gives."""
        return self.table.iloc[rows].assign(**{self.name(k): v for k, v in columns.items()})

    def fit(
        self, rows: Array, right: str, columns: Mapping[str, Array], **options: Any
    ) -> CensoredCoxResults:
        """Fit `rows`, whose outcome is in `columns`: start and stop, or time; and event."""
        outcome = [self.name(k) for k in ("start", "stop", "time", "event") if k in columns]
        weights = self.design.weights
        return ccox(
            f"Surv({', '.join(outcome)}) ~ {right}",
            self.frame(rows, columns),
            weights=None if weights is None else weights[rows],
            context=self.memory.constants,
            **self.options | options,
        )


def recast(term: Term, surrogate: str) -> str:
    """The text of a term, with `surrogate` wherever it has cens()."""
    if not any(factor.censored for factor in term):
        return term_text(term)
    replacement = Masked(surrogate)

    class Swap(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if called_name(node) == "cens":
                return replacement.tree(replacement.text)
            return self.generic_visit(node)

    factors = []
    for factor in term:
        masked = Masked(factor.text)
        swapped = factor.censored and compile_expression(Swap().visit(masked.tree(masked.text)))
        factors.append(swapped or factor)
    return term_text(tuple(factors))


def _check_formula(caller: str, text: str) -> None:
    censoring = parse_formula(text).censoring
    if censoring == "several":
        raise CcoxError(
            f"{caller}() takes one cens() term, the surrogate, because it must know which event "
            "is progression. Run it for each surrogate in turn, with the other covariates as "
            "ordinary terms."
        )
    if censoring in (None, "left"):
        raise _not_a_time(caller)


def _not_a_time(caller: str) -> CcoxError:
    return CcoxError(
        f"{caller}() needs the surrogate as a time to an event, right- or interval-censored, as "
        f"in {_EXAMPLE}."
    )


def _used_columns(
    frame: pd.DataFrame, context: Mapping[str, Any], names: Iterable[str], positions: Array
) -> pd.DataFrame:
    table = Table(frame)
    own = [name for name in names if name in table.names]
    used = frame.iloc[positions, [table.names[name] for name in own]].set_axis(own, axis=1)
    outside = {
        name: table.aligned(context[name], name).take(positions).values
        for name in names
        if name not in table.names and name in context
    }
    return used.assign(**outside)
