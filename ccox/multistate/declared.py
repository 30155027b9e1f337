"""The option `progression=`: the user's word on which events are progressions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError
from ccox.formula.evaluating.columns import Table
from ccox.formula.evaluating.scope import Scope
from ccox.formula.reading.expression import parse_expression, quote


def read_progression(
    progression: Any, frame: pd.DataFrame, context: Mapping[str, Any], seen: Array, positions: Array
) -> Array:
    """Evaluate it for the rows at `positions` whose event was `seen`; elsewhere it may be blank."""
    table = Table(frame)
    if isinstance(progression, bool | np.bool_):
        return seen & progression
    if not isinstance(progression, str):
        column = table.aligned(progression, "progression").take(np.arange(table.rows))
        progression, context = "`progression=`", {"progression=": column.values}
    text = quote(progression) if progression in table.names else progression
    expression = parse_expression(text)
    if expression.censored:
        raise CcoxError("progression cannot use cens(). Write it with the columns themselves.")
    scope = Scope.gather([expression], table, context).take(positions[seen])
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
