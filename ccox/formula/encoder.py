"""The recipe, learned from a fit's data, that turns any table into predictors."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.core.bounds import Bounds
from ccox.core.design import Columns, Predictors
from ccox.errors import CcoxError, listing
from ccox.formula.checking import conversions
from ccox.formula.checking.rows import Sieve
from ccox.formula.evaluating.columns import Table
from ccox.formula.evaluating.factors import Grouping
from ccox.formula.evaluating.scope import Memory, Scope
from ccox.formula.evaluating.terms import Layout
from ccox.formula.reading.expression import Expression
from ccox.formula.reading.syntax import Censored, Formula, RightSide


@dataclass(frozen=True)
class Encoder:
    """Levels, knots and codings as they were at the fit.

    `given_coding` is a `Layout` for a regression curve, and a `Grouping` for a curve per level.
    `one_two` says that the flag of cens() was coded 1 and 2, which one new row cannot show.
    """

    formula: Formula
    given: RightSide | None
    memory: Memory
    layout: Layout
    strata: Grouping | None
    given_coding: Layout | Grouping | None
    one_two: bool

    @property
    def expressions(self) -> list[Expression]:
        return self.formula.right.expressions + (self.given.factors if self.given else [])

    def columns(self) -> Columns:
        censored, given = self.formula.right.censored, self.given_coding
        return Columns(
            self.layout.names,
            tuple(self.layout.terms),
            self.layout.source,
            partial(self.layout.basis, self.memory),
            "" if censored is None else censored.label,
            given.names() if isinstance(given, Grouping) else (),
        )

    def predictors(
        self, scope: Scope, bounds: Bounds | None, strata: Array | None = None
    ) -> Predictors:
        """Encode complete rows. Pass `strata` if their codes are already known."""
        right, given, offset = self.formula.right, None, None
        if isinstance(self.given_coding, Layout):
            given = self.given_coding.matrix(scope)
        elif self.given_coding is not None and self.given is not None:
            given = self.given_coding.apply(
                list(map(scope.evaluate, self.given.factors)), scope.examples
            )
        if self.strata is not None and strata is None:
            strata = self.strata.apply(list(map(scope.evaluate, right.strata)), scope.examples)
        if right.offsets:
            offset = np.sum(
                [conversions.one_number(scope.evaluate(e), scope.examples) for e in right.offsets],
                axis=0,
            )
        return Predictors(self.layout.matrix(scope), bounds, given, offset, strata)

    def encode_new(self, frame: pd.DataFrame) -> tuple[Predictors | None, Sieve]:
        """The complete rows of new data, if any, and the sieve that they came through."""
        if self.memory.pooled:
            raise CcoxError(
                f"{listing(f'`{label}`' for label in self.memory.pooled)} depends on the whole "
                "column, so it would mean something else for new data. Refit with center(), "
                "scale() or fixed cut points, or compute it as a column."
            )
        censored = self.formula.right.censored
        sieve = Sieve(Scope.regather(self.expressions, Table(frame), self.memory))
        sieve.drop_missing(self.expressions, censored)
        sieve.drop_undefined(self.expressions, censored)
        scope = sieve.scope
        if not len(scope):
            return None, sieve
        if censored is not None and censored.kind != "interval":
            conversions.check_same_coding(scope.evaluate(censored.second), self.one_two)
        bounds = None if censored is None else read_bounds(censored, scope, self.one_two)
        return self.predictors(scope, bounds), sieve


def read_bounds(censored: Censored, scope: Scope, one_two: bool) -> Bounds:
    first, second, examples = (
        scope.evaluate(censored.first),
        scope.evaluate(censored.second),
        scope.examples,
    )
    if censored.kind != "interval":
        observed = conversions.indicator(second, first, censored.label, examples, one_two)
        return Bounds.from_flags(conversions.one_number(first, examples), observed, censored.kind)
    lower, upper = (conversions.one_number(end, examples, infinite=True) for end in (first, second))
    bounds = Bounds.from_intervals(
        np.where(np.isfinite(lower), lower, -np.inf), np.where(np.isfinite(upper), upper, np.inf)
    )
    if (bounds.lower > bounds.upper).any():
        raise CcoxError(
            f"{censored.label}: `{first.label}` is above `{second.label}` "
            f"({examples(bounds.lower > bounds.upper)}). Put the lower end first, and leave an "
            "open end missing."
        )
    return bounds
