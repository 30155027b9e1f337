"""The variables behind a model's columns, and the design rows of patients made up from them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError
from ccox.formula.evaluating.columns import Table
from ccox.formula.evaluating.factors import Coding
from ccox.formula.evaluating.scope import Scope
from ccox.formula.reading.expression import Expression, parse_expression, quote
from ccox.inference.fitted import Fitted

#: Calls whose levels are the values of the column that they wrap.
_WRAPS = re.compile(r"(C|factor|as\.factor|relevel|strata|tt)\(")


@dataclass(frozen=True, eq=False)
class Variable:
    """A column, a cens() call, or a factor that cannot be taken apart.

    Attributes
    ----------
    text : its spelling in a formula
    columns : the data's columns behind it
    levels : its levels, the reference first, if it is categorical
    values : otherwise those seen in the fit's rows; None if the fit has not kept them
    """

    text: str
    columns: tuple[str, ...]
    levels: list[Any] | None = None
    values: Array | None = None

    @property
    def name(self) -> str:
        return self.text.replace("`", "")

    @cached_property
    def few(self) -> list[Any] | None:
        """Its levels, or its values if there are only two."""
        if self.values is None:
            return self.levels
        distinct = np.unique(self.values).tolist()
        return distinct if len(distinct) <= 2 else None

    def quantile(self, share: float) -> float:
        """A value that occurs."""
        if self.values is None or not len(self.values):
            raise CcoxError(
                f"The fit holds no observed values of `{self.name}` to plot from. If it was saved "
                "by an earlier release, refit it."
            )
        return float(np.quantile(self.values, share, method="nearest"))


class Variables:
    """`of_factor` gives the variables of each of the layout's factors; none for period()."""

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.encoder, self.design = fit, fit.dataset.encoder, fit.dataset.design
        self.codings, self.parts = self.encoder.layout.codings, self.encoder.layout.parts
        self._factors = [parse_expression(coding.text) for coding in self.codings]
        self._censored = [self._covariate(k) for k in range(len(self.encoder.readings))]
        self._numbers = {name: x[fit.used] for name, x in fit.dataset.sources.items()}
        for k, factor in enumerate(self._factors):
            if factor.bare and (values := self._from_design(k)) is not None:
                self._numbers[factor.label] = values
        self._made: dict[str, Variable] = {}
        self.of_factor = [self._variables(k) for k in range(len(self.codings))]
        self.all = list(dict.fromkeys(v for k in range(len(self.parts)) for v in self.of_column(k)))

    def of_column(self, k: int) -> list[Variable]:
        return [variable for place, _ in self.parts[k] for variable in self.of_factor[place]]

    def is_stratum(self, variable: Variable) -> bool:
        """Whether its values name the strata, between which the model has no hazard ratio."""
        strata, memory = self.encoder.formula.right.strata, self.encoder.memory
        names = {e.label for e in strata} | {
            x for e in strata for x in memory.columns_of(e) if _wraps(e, [x])
        }
        return variable.name in names or variable.text.startswith("strata(")

    def columns_of(self, variable: Variable) -> list[int]:
        return [k for k in range(len(self.parts)) if variable in self.of_column(k)]

    def _covariate(self, place: int) -> Variable:
        call = self.encoder.formula.right.covariates[place]
        ends = np.array(
            [np.atleast_2d(end)[place][self.fit.used] for end in self.design.bounds.ends]
        )
        values = ends[:, np.isfinite(ends).all(axis=0)].mean(axis=0)
        columns = tuple(self.encoder.memory.columns_of(call.first))
        return Variable(
            call.label, columns, values=values if len(values) else ends[np.isfinite(ends)]
        )

    def _is_steady(self, place: int) -> bool:
        return not self._factors[place].censored and self.codings[place].role not in (
            "period",
            "tt",
        )

    def _from_design(self, place: int) -> Array | None:
        """The values of a factor that is one number, if some column of the design is just that."""
        if self.codings[place].levels is None and len(self.codings[place].names) == 1:
            for k, parts in enumerate(self.parts):
                if [p for p, _ in parts if self._is_steady(p)] == [place]:
                    return self.design.predictors.matrix[k, self.fit.used]
        return None

    def _variables(self, place: int) -> list[Variable]:
        coding, factor = self.codings[place], self._factors[place]
        if factor.censored:
            return [self._censored[k] for k in self.encoder.formula.right.places(factor)]
        if coding.role == "period":
            return []
        columns, levels = self.encoder.memory.columns_of(factor), coding.labels or coding.levels
        if columns and all(name in self._numbers for name in columns):
            made = [Variable(quote(x), (x,), values=self._numbers[x]) for x in columns]
        elif levels is None:
            made = [Variable(factor.text, tuple(columns), values=self._from_design(place))]
        else:
            text = quote(columns[0]) if _wraps(factor, columns) else factor.text
            made = [Variable(text, tuple(columns), reference_first(coding, levels))]
        return [self._made.setdefault(variable.text, variable) for variable in made]

    def rows(self, focus: Variable, values: Mapping[Variable, Array], times: Array) -> Array:
        """(p, m) the design at `values` and `times`, but zero in columns that lack `focus`."""
        chosen, columns = self.columns_of(focus), self.design.columns
        needed = {place for k in chosen for place, _ in self.parts[k]}
        encoded = {p: self._encode(p, values) for p in needed if self._is_steady(p)}
        rows = np.zeros((len(self.parts), len(times)))
        for k in chosen:
            own = (encoded[place][j] for place, j in self.parts[k] if place in encoded)
            rows[k] = reduce(np.multiply, own, 1.0)
        if any(self._factors[place].censored for place in needed):
            points = [
                values[v] if v in values else np.full(len(times), v.quantile(0.5))
                for v in self._censored
            ]
            basis = columns.basis(
                np.array(points, float) if len(points) > 1 else points[0].astype(float)
            )
            rows[columns.source >= 0] *= basis[columns.source[columns.source >= 0]]
        if columns.timing is not None:
            rows *= columns.timing.at(self._timed(needed, values, len(times)), times)
        return rows

    def _timed(self, needed: set[int], values: Mapping[Variable, Array], size: int) -> Array | None:
        """The arguments of tt(). Those that do not matter are the first patient's."""
        if self.design.predictors.timed is None:
            return None
        timed = self.design.predictors.timed[:, :1].repeat(size, axis=1)
        places = [place for place, coding in enumerate(self.codings) if coding.role == "tt"]
        for row, place in zip(timed, places, strict=True):
            labels = self.codings[place].labels
            if place in needed and labels is None:
                row[:] = self._evaluate(place, values)[1].data
            elif place in needed and labels is not None:
                row[:] = [labels.index(level) for level in values[self.of_factor[place][0]]]
        return timed

    def _encode(self, place: int, values: Mapping[Variable, Array]) -> Array:
        """(columns, m) everything that a factor can supply."""
        coding, (first, *_) = self.codings[place], self.of_factor[place]
        if first.levels is not None and coding.levels is not None and coding.matrix is not None:
            if set(first.levels) != set(coding.levels):
                raise CcoxError(f"`{first.name}` is coded in two ways that cannot be matched.")
            return coding.matrix[:, [coding.levels.index(level) for level in values[first]]]
        if first.text == coding.text and len(coding.names) == 1:
            return values[first].astype(float)[None]
        scope, value = self._evaluate(place, values)
        encoded = coding.encode(value, scope.examples)
        return np.array([encoded.column(j) for j in range(len(coding.names))])

    def _evaluate(self, place: int, values: Mapping[Variable, Array]) -> tuple[Scope, Any]:
        factor, memory = self._factors[place], self.encoder.memory
        if factor.label in memory.pooled or any(
            v.name not in self._numbers for v in self.of_factor[place]
        ):
            raise CcoxError(
                f"`{factor.label}` cannot be worked out for new values, as it depends on the "
                "whole column or on text. Compute it as a column, and refit."
            )
        frame = pd.DataFrame({v.columns[0]: values[v].astype(float) for v in self.of_factor[place]})
        scope = Scope.regather([factor], Table(frame), memory)
        return scope, scope.evaluate(factor)


def _wraps(factor: Expression, columns: list[str]) -> bool:
    if len(columns) != 1:
        return False
    inner = re.escape(quote(columns[0]))
    return factor.bare or bool(re.match(rf"({_WRAPS.pattern})+{inner}[,)]", factor.text))


def reference_first(coding: Coding, levels: list[Any]) -> list[Any]:
    if coding.matrix is None or coding.reduced is None or coding.labels is not None:
        return list(levels)
    is_zero = ~coding.matrix[coding.reduced].any(axis=0)
    return [levels[k] for k in np.argsort(~is_zero, kind="stable")]
