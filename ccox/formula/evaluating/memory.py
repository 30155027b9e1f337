"""What a fit remembers of a formula's names, and how a name is looked up."""

import builtins
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ccox.formula.evaluating.blanks import deals_with_blanks
from ccox.formula.evaluating.functions import FUNCTIONS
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
    timed : whether the constant `tt` is the option of that name, which tt() terms apply
    """

    columns: list[str] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[int, Any]] = field(default_factory=dict)
    pooled: list[str] = field(default_factory=list)
    timed: bool = False

    def columns_of(self, expression: Expression) -> list[str]:
        if expression.bare and expression.label in self.columns:
            return [expression.label]
        found = (find_column(reference, self.columns) for reference in expression.references)
        return list(dict.fromkeys(name for name, _ in found if name is not None))

    def find(
        self, reference: Reference, variables: Mapping[str, Any] | None = None
    ) -> tuple[Any, Mapping[str, Any] | None]:
        """What a reference that is no column means, and where it was found."""
        if self.timed and reference == (("tt",), True):
            return FUNCTIONS["tt"], FUNCTIONS
        (head, *rest), whole = reference.parts, ".".join(reference.parts)
        for layer in (
            self.constants if variables is None else variables,
            FUNCTIONS,
            vars(builtins),
        ):
            try:
                value = layer[whole] if whole in layer else reduce(getattr, rest, layer[head])
            except (KeyError, AttributeError):
                continue
            if callable(value) or not reference.called:
                return value, layer
        return None, None

    def calls(self, expression: Expression, names: Collection[str]) -> bool:
        """Whether it calls one of these, and not a function of the user's with the same name."""
        return not expression.bare and any(
            r.called and ".".join(r.parts) in names and self.find(r)[1] is FUNCTIONS
            for r in expression.references
        )

    def forgives_blanks(self, expression: Expression) -> bool:
        """Whether it may have a value in a row that lacks one of its columns."""
        if expression.bare or expression.forgiving:
            return not expression.bare
        found = map(self.find, expression.references)
        return any(layer is self.constants and deals_with_blanks(value) for value, layer in found)


def find_column(reference: Reference, names: Collection[str]) -> tuple[str | None, tuple[str, ...]]:
    """The longest dotted start of `reference` that names a column, and the attributes after it."""
    parts = reference.parts
    for end in range(len(parts) - reference.called, 0, -1):
        name = ".".join(parts[:end])
        if name in names and (end == len(parts) or hasattr(pd.Series, parts[end])):
            return name, parts[end:]
    return None, parts


def is_builtin(memory: Memory, expression: Expression) -> bool:
    """Whether it calls only functions known to treat each row, once trained, on its own."""
    for reference in expression.references:
        if reference.called:
            value, layer = memory.find(reference)
            known = layer is FUNCTIONS and reference.parts[0] not in ("np", "pd")
            if not known and not isinstance(value, np.ufunc):
                return False
    return not expression.opaque
