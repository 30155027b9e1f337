"""Look up an expression's names among the columns and the caller's variables, and evaluate it."""

import builtins
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial, reduce
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, suggest
from ccox.formula.checking.conversions import check_not_dates_as_text, check_not_numbers_as_text
from ccox.formula.evaluating.columns import Column, Table, in_days
from ccox.formula.evaluating.functions import FUNCTIONS, INSTEAD, OPERATORS, guarded, is_in
from ccox.formula.evaluating.values import Value, as_value
from ccox.formula.reading.expression import Expression, Reference


@dataclass
class Memory:
    """What a fit keeps so that new data can be evaluated as its own data were.

    Attributes
    ----------
    columns : the names that were columns
    constants : the caller's variables and functions that were used
    states : spline knots and the like, by expression and then by call
    pooled : labels of expressions in which a row's value depends on other rows
    """

    columns: list[str] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[int, Any]] = field(default_factory=dict)
    pooled: list[str] = field(default_factory=list)

    def columns_of(self, expression: Expression) -> list[str]:
        if expression.bare and expression.label in self.columns:
            return [expression.label]
        found = (_find_column(reference, self.columns) for reference in expression.references)
        return list(dict.fromkeys(name for name, _ in found if name is not None))


def _find_column(
    reference: Reference, names: Collection[str]
) -> tuple[str | None, tuple[str, ...]]:
    """The longest dotted start of `reference` that names a column, and the attributes after it."""
    parts = reference.parts
    for end in range(len(parts) - reference.called, 0, -1):
        name = ".".join(parts[:end])
        if name in names and (end == len(parts) or hasattr(pd.Series, parts[end])):
            return name, parts[end:]
    return None, parts


def _find_other(
    reference: Reference, variables: Mapping[str, Any]
) -> tuple[Any, Mapping[str, Any] | None]:
    """What a reference that is no column means, and where it was found."""
    (head, *rest), whole = reference.parts, ".".join(reference.parts)
    for layer in (variables, FUNCTIONS, vars(builtins)):
        try:
            value = layer[whole] if whole in layer else reduce(getattr, rest, layer[head])
        except (KeyError, AttributeError):
            continue
        if callable(value) or not reference.called:
            return value, layer
    return None, None


class Scope:
    """Some rows of the columns that a formula uses.

    `positions` places those rows in the user's table, whose `index` names them in messages.
    """

    def __init__(
        self, memory: Memory, columns: dict[str, Column], positions: Array, index: pd.Index
    ) -> None:
        self.memory, self.columns, self.positions, self.index = memory, columns, positions, index
        self._values: dict[str, Value] = {}

    @classmethod
    def gather(
        cls, expressions: Iterable[Expression], table: Table, variables: Mapping[str, Any]
    ) -> "Scope":
        """Resolve every name for a fit. A variable with a value for each row becomes a column."""
        scope = cls(Memory(), {}, np.arange(table.rows), table.frame.index)
        for expression in expressions:
            for reference in expression.references:
                name = _find_column(reference, table.names)[0]
                if name is None:
                    scope._adopt(reference, expression.bare, table, variables)
                elif name not in scope.columns:
                    scope.columns[name] = table.column(name)
        scope.memory.columns += scope.columns
        return scope

    def _adopt(
        self, reference: Reference, bare: bool, table: Table, variables: Mapping[str, Any]
    ) -> None:
        value, layer = _find_other(reference, variables)
        head, whole = reference.parts[0], ".".join(reference.parts)
        source: Any = variables.get(head) if layer is variables else None
        if layer is None and reference.called and len(reference.parts) == 1:
            known = [name for name, item in FUNCTIONS.items() if callable(item)]
            hint = INSTEAD.get(head) or suggest(
                head, ["cens", "strata", "cluster", "offset", *known]
            )
            raise CcoxError(f"There is no function `{head}`. {hint}")
        if isinstance(source, pd.DataFrame):
            raise CcoxError(
                f"`{head}` is a table. Name its columns directly, and pass it as `data`, so that "
                "rows are matched and dropped together."
            )
        is_vector = isinstance(source, pd.Series | pd.Categorical | np.ndarray | list)
        by_label = isinstance(source, pd.Series) and (bare or len(source) > table.rows)
        if by_label or (is_vector and len(source) == table.rows):
            self.columns[head] = table.aligned(source, head)
        elif layer is None or isinstance(value, ModuleType) or (bare and callable(value)):
            raise CcoxError(f"There is no column `{whole}`. {suggest(whole, table.names)}")
        elif layer is variables:
            name = whole if whole in variables else head
            self.memory.constants[name] = source.copy() if is_vector else variables[name]

    @classmethod
    def regather(cls, expressions: Iterable[Expression], table: Table, memory: Memory) -> "Scope":
        """Find a fit's columns in new data."""
        names = dict.fromkeys(name for e in expressions for name in memory.columns_of(e))
        for name in names:
            if name not in table.names:
                raise CcoxError(
                    f"The new data has no column `{name}`, which the model uses. Add it; the "
                    f"model needs {', '.join(names)}."
                )
        columns = {name: table.column(name) for name in names}
        return cls(memory, columns, np.arange(table.rows), table.frame.index)

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Array) -> "Scope":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Scope(self.memory, columns, self.positions[rows], self.index)

    def examples(self, where: Array, values: Any = None) -> str:
        """Name a few of the rows at which `where` is true, with their `values`."""
        rows = np.flatnonzero(where)
        shown = [f"row {label!r}" for label in self.index[self.positions[rows[:3]]].tolist()]
        if values is not None:
            held = pd.Series(values[rows[:3]]).tolist()
            shown = [f"{value!r} in {row}" for value, row in zip(held, shown, strict=True)]
        return ", ".join(shown) + (f", and {len(rows) - 3:,} more" if len(rows) > 3 else "")

    def evaluate(self, expression: Expression) -> Value:
        if expression.text not in self._values:
            column = self.columns.get(expression.label) if expression.bare else None
            self._values[expression.text] = (
                self._run(expression, len(self))
                if column is None
                else Value(expression.label, in_days(column.with_blanks()), column.missing)
            )
        return self._values[expression.text]

    def _run(
        self,
        expression: Expression,
        rows: int,
        covariates: Sequence[Array] = (),
        quiet: bool = False,
    ) -> Value:
        names = self.memory.columns_of(expression)
        try:
            try:
                result = self._execute(expression, covariates, quiet, in_days)
            except (TypeError, AttributeError):
                # Durations are days, unless the expression itself converts them.
                if not any(self.columns[name].values.dtype.kind == "m" for name in names):
                    raise
                result = self._execute(expression, covariates, quiet, lambda values: values)
            return as_value(result, expression.label, rows)
        except CcoxError:
            raise
        except Exception as error:  # the user's own code can raise anything
            for name in names:
                column = Value(name, self.columns[name].values)
                check_not_numbers_as_text(column, self.examples, few=0)
                check_not_dates_as_text(column, self.examples)
            raise CcoxError(
                f"`{expression.label}` cannot be evaluated ({type(error).__name__}: {error}). "
                "Check the types of its columns, or compute it as a column first."
            ) from error

    def _only_wraps(self, expression: Expression) -> bool:
        """Whether it is just C(column) or the like, which has no need of a Series."""
        first = expression.references[0]
        return (
            expression.source == "_remember(0, _get(0))(_get(1))"
            and first.parts in (("C",), ("factor",))
            and first.parts[0] not in self.memory.constants
        )

    def _execute(
        self,
        expression: Expression,
        covariates: Sequence[Array],
        quiet: bool,
        convert: Callable[[Any], Any],
    ) -> Any:
        def get(number: int) -> Any:
            reference = expression.references[number]
            name, attributes = _find_column(reference, self.memory.columns)
            if name is None:
                return _find_other(reference, self.memory.constants)[0]
            values = convert(self.columns[name].with_blanks())
            if not attributes and self._only_wraps(expression):
                return values
            series = pd.Series(values, name=name, dtype=values.dtype, copy=True)
            if attributes == ("isin",):
                return partial(is_in, series)
            return reduce(getattr, attributes, series)

        def remember(number: int, function: Any) -> Any:
            if not getattr(function, "__is_stateful_transform__", False):
                return guarded(function)
            state = self.memory.states.setdefault(expression.text, {}).setdefault(number, {})
            hush = {"quiet": True} if quiet and function is FUNCTIONS["bs"] else {}
            return partial(function, _state=state, **hush)

        helpers = {**OPERATORS, "_get": get, "_remember": remember}
        helpers["_cens"] = lambda k: pd.Series(covariates[k], copy=True)
        with np.errstate(all="ignore"):
            return eval(_compile(expression.source), helpers)


def evaluate_at(
    memory: Memory, expression: Expression, covariates: Sequence[Array], *, quiet: bool = False
) -> Value:
    """A function of cens() alone, at given values of each of its `covariates`.

    `quiet` is for the points of a fitted distribution, which may well lie beyond a spline's knots.
    """
    if expression.is_covariate:
        return Value(expression.label, covariates[0])
    no_rows = Scope(memory, {}, np.arange(0), pd.RangeIndex(0))
    return no_rows._run(expression, len(covariates[0]), covariates, quiet)


def is_builtin(memory: Memory, expression: Expression) -> bool:
    """Whether it calls only functions known to treat each row, once trained, on its own."""
    for reference in expression.references:
        if reference.called:
            value, layer = _find_other(reference, memory.constants)
            known = layer is FUNCTIONS and reference.parts[0] not in ("np", "pd")
            if not known and not isinstance(value, np.ufunc):
                return False
    return not expression.opaque


@lru_cache(maxsize=1024)
def _compile(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")
