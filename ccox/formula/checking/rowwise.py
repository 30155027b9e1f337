"""Check that an expression treats each row on its own.

Only then can it be evaluated for a new patient, or at other values of a censored covariate.
"""

from collections.abc import Callable

import numpy as np

from ccox.core.arrays import Array
from ccox.core.bounds import Bounds
from ccox.errors import CcoxError
from ccox.formula.evaluating.scope import Scope, evaluate_at, is_builtin
from ccox.formula.evaluating.values import Value
from ccox.formula.reading.expression import Expression


def training_values(scope: Scope, bounds: Bounds | None) -> Callable[[Expression], Value]:
    """Evaluates factors for learning. A function of cens() learns from the recorded values."""

    def value_of(factor: Expression) -> Value:
        if bounds is None or not factor.censored:
            return scope.evaluate(factor)
        if factor.source == "_cens":
            return Value(factor.label, bounds.lower)
        if others := scope.memory.columns_of(factor):
            raise CcoxError(
                f"`{factor.label}` mixes cens() with the column `{others[0]}` inside one "
                "expression, which is not supported. Multiply them with a colon, as in "
                f"cens(...):{others[0]}, or do the arithmetic inside cens()."
            )
        # Being censored at zero says nothing, and would spoil a logarithm.
        values = bounds.sign * bounds.recorded[bounds.informative | (bounds.recorded != 0)]
        value = evaluate_at(scope.memory, factor, values)
        if not is_builtin(scope.memory, factor) and not _row_by_row(
            value, values, lambda rows: evaluate_at(scope.memory, factor, values[rows])
        ):
            raise CcoxError(
                f"`{factor.label}` depends on the covariate's whole column, part of which is "
                "censored. Use fixed numbers, center() or scale() in its place."
            )
        return (
            value
            if value.missing is None
            else evaluate_at(scope.memory, factor, values[~value.missing])
        )

    return value_of


def pools_rows(expression: Expression, scope: Scope) -> bool:
    """Whether a row's value depends on the others, as in age - age.mean()."""
    if expression.bare or is_builtin(scope.memory, expression):
        return False
    columns = (scope.columns[name].values for name in scope.memory.columns_of(expression))
    guide = next((values for values in columns if values.dtype.kind in "iuf"), scope.positions)
    return not _row_by_row(
        scope.evaluate(expression), guide, lambda rows: scope.take(rows).evaluate(expression)
    )


def _row_by_row(whole: Value, guide: Array, evaluate: Callable[[Array], Value]) -> bool:
    """Whether the first row, and those where `guide` is extreme, come out the same alone."""
    for row in {0, int(guide.argmin()), int(guide.argmax())} if len(guide) else ():
        try:
            alone = np.asarray(evaluate(np.array([row])).data)[..., 0]
        except CcoxError:
            return False
        among = np.asarray(whole.data)[..., row]
        numeric = alone.dtype.kind == among.dtype.kind == "f" and alone.shape == among.shape
        if not (
            np.allclose(alone, among, 1e-10, 0, equal_nan=True)
            if numeric
            else np.array_equal(alone, among)
        ):
            return False
    return True
