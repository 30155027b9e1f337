"""Decide which rows are complete, and keep the reason for each that is not."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ccox.core.arrays import Array
from ccox.errors import CcoxError, count, listing
from ccox.formula.evaluating.scope import Scope
from ccox.formula.reading.calls import Censored
from ccox.formula.reading.expression import Expression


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

    def drop_incomplete(
        self, expressions: Sequence[Expression], covariates: Sequence[Censored] = ()
    ) -> None:
        """Drop the rows that lack a value for one of `expressions`, or for one of `covariates`."""
        self.drop_missing([*expressions, *(e for c in covariates for e in c.required)])
        self.drop_undefined(expressions, covariates)

    def drop_missing(self, expressions: Sequence[Expression]) -> None:
        """Drop rows that lack a column."""
        names = (name for e in expressions for name in self.scope.memory.columns_of(e))
        self.drop({f"missing {name}": self.scope.columns[name].missing for name in names})

    def drop_undefined(
        self, expressions: Sequence[Expression], covariates: Sequence[Censored]
    ) -> bool:
        """Drop rows at which an expression has no value, as the log of a negative has none."""
        if not len(self.scope):
            return False
        needed = [*expressions, *(e for c in covariates for e in c.required)]
        values = (self.scope.evaluate(e) for e in needed if not e.censored)
        reasons = {f"{value.label} has no value": value.missing for value in values}
        for censored in covariates:
            if censored.kind == "interval":
                lower, upper = (
                    ~np.isfinite(end.data)
                    if end.data.dtype.kind == "f"
                    else np.zeros(len(self.scope), bool)
                    for end in map(self.scope.evaluate, censored.arguments)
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
