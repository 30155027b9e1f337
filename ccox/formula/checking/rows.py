"""Decide which rows are complete, and keep the reason for each that is not."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ccox.core.arrays import Array
from ccox.errors import CcoxError, count, listing
from ccox.formula.evaluating.scope import Scope
from ccox.formula.reading.expression import Expression
from ccox.formula.reading.syntax import Censored


@dataclass
class Sieve:
    """Removes rows from a scope. `dropped` maps each reason to positions in the user's table."""

    scope: Scope
    refuse_missing: bool = False
    dropped: dict[str, Array] = field(default_factory=dict)

    def drop(self, reasons: dict[str, Array | None], *, missing: bool = True) -> bool:
        """Drop each row for the first of `reasons` that holds of it. True if any went."""
        gone = None
        for reason, where in reasons.items():
            if where is None or not where.any():
                continue
            if missing and self.refuse_missing:
                raise CcoxError(
                    f"{reason[0].upper()}{reason[1:]} ({self.scope.examples(where)}). Fill in or "
                    'remove those rows, or pass missing="drop".'
                )
            fresh = where if gone is None else where & ~gone
            if fresh.any():
                earlier = self.dropped.get(reason, np.arange(0))
                self.dropped[reason] = np.append(earlier, self.scope.positions[fresh])
            gone = where if gone is None else gone | where
        if gone is not None:
            self.scope = self.scope.take(np.flatnonzero(~gone))
        return gone is not None

    def drop_missing(self, expressions: Sequence[Expression], censored: Censored | None) -> None:
        """Drop rows that lack a column. The ends of an interval may be missing: that is open."""
        needed = _required(expressions, censored)
        names = (name for e in needed for name in self.scope.memory.columns_of(e))
        self.drop({f"missing {name}": self.scope.columns[name].missing for name in names})

    def drop_undefined(self, expressions: Sequence[Expression], censored: Censored | None) -> bool:
        """Drop rows at which an expression has no value, as the log of a negative has none."""
        if not len(self.scope):
            return False
        values = (
            self.scope.evaluate(e) for e in _required(expressions, censored) if not e.censored
        )
        reasons = {f"{value.label} has no value": value.missing for value in values}
        if censored is not None and censored.kind == "interval":
            ends = (self.scope.evaluate(end) for end in (censored.first, censored.second))
            lower, upper = (
                ~np.isfinite(end.data)
                if end.data.dtype.kind == "f"
                else np.zeros(len(self.scope), bool)
                for end in ends
            )
            reasons[f"missing both ends of {censored.label}"] = lower & upper
        return self.drop(reasons)

    def check_any_left(self) -> None:
        if not len(self.scope):
            why = [f"{reason} ({count(len(rows), 'row')})" for reason, rows in self.dropped.items()]
            raise CcoxError(
                f"No rows are left to fit: {listing(why)}. Check those columns."
                if why
                else "The data has no rows."
            )


def _required(expressions: Sequence[Expression], censored: Censored | None) -> list[Expression]:
    required = list(expressions)
    if censored is not None and censored.kind == "interval":
        required.remove(censored.first)
        required.remove(censored.second)
    return required
