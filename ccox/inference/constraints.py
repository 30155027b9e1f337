"""Linear hypotheses about the coefficients, written with the terms' own names.

The grammar is statsmodels': linear expressions, joined by = into equations or chains of them,
and by commas into lists. An expression alone is set to zero.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, pairwise, product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, suggest

#: How a coefficient's name spells something, and the ways in which the formula may have.
_ALIKE = {
    "**": r"(?:\*\*|\^)",
    "'": "['\"]",
    "%": "%%?",
    "//": "(?://|%/%)",
    "in": "(?:in|%in%)",
    "na_rm": "na[._]rm",
}


def parse_constraints(
    hypothesis: Any, names: Sequence[str], terms: Sequence[str]
) -> tuple[Array, Array]:
    """R and q of the hypothesis R θ = q, from text, a dict, a matrix or an (R, q) pair."""
    try:
        with np.errstate(all="ignore"):
            matrix, values = _read(hypothesis, _Reader(names, terms))
        if matrix.shape != (len(values), len(names)):
            raise ValueError("wrong shape")
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("not finite")
    except CcoxError:
        raise
    except (ValueError, TypeError, LookupError, SyntaxError, RecursionError) as error:
        raise CcoxError(
            f"The hypothesis {hypothesis!r} cannot be read. Write linear equations in the "
            f'coefficients\' names, as in "trt = 0, age = 0", or give a matrix with {len(names)} '
            "columns."
        ) from error
    if not matrix.size or not matrix.any(axis=1).all():
        raise CcoxError(f"The hypothesis {hypothesis!r} has a part that involves no coefficient.")
    return matrix, values


def check_consistent(matrix: Array, values: Array) -> None:
    """Refuse equations that cannot all hold. The columns should be on comparable scales."""
    nearest = matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0]
    if np.abs(nearest - values).max() > 1e-6 * np.abs(values).max():
        raise CcoxError(
            "The parts of this hypothesis contradict each other. Test them one at a time."
        )


def _read(spec: Any, reader: "_Reader") -> tuple[Array, Array]:
    if isinstance(spec, list | tuple | pd.Index | np.ndarray) and len(spec):
        spec = ", ".join(spec) if all(isinstance(part, str) for part in spec) else spec
    if isinstance(spec, str):
        return reader.equations(spec)
    if isinstance(spec, Mapping):
        parts = []
        for key, value in spec.items():
            matrix, values = (
                (np.eye(len(reader.names))[[int(key)]], np.zeros(1))
                if isinstance(key, Integral)
                else reader.equations(key)
            )
            parts.append((matrix, values + float(value)))
        return np.vstack([m for m, _ in parts]), np.concatenate([v for _, v in parts])
    if hasattr(spec, "coefs"):  # patsy's own
        spec = spec.coefs, spec.constants
    elif hasattr(spec, "constraint_matrix"):  # formulaic's and statsmodels'
        spec = spec.constraint_matrix, spec.constraint_values
    given, sides = spec if isinstance(spec, tuple) and len(spec) == 2 else (spec, 0)
    matrix = np.atleast_2d(np.asarray(_in_order(given, reader.names), float))
    return matrix, np.broadcast_to(np.ravel(np.asarray(sides, float)), len(matrix)).copy()


def _in_order(matrix: Any, names: Sequence[str]) -> Any:
    """A matrix whose columns are labelled with coefficients is matched by label."""
    table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if isinstance(table, pd.DataFrame) and set(table.columns) <= set(names):
        return table.reindex(columns=list(names), fill_value=0)
    return matrix


class _Reader:
    """Reads text. An expression is a vector: each coefficient's multiplier, then a constant.

    Names hold commas, brackets and operators, so each is swapped for a plain word before Python
    parses the text. Nothing is run.
    """

    def __init__(self, names: Sequence[str], terms: Sequence[str]) -> None:
        self.names = names
        units = np.eye(len(names), len(names) + 1)
        meanings = {term: units[[own == term for own in terms]] for term in terms}
        meanings |= {name: units[[k]] for k, name in enumerate(names)}
        longest_first = sorted(meanings, key=lambda name: -len(_tokens(name)))
        self._spelt = {f"_name{k}_": name for k, name in enumerate(longest_first)}
        self._rows = {word: meanings[name] for word, name in self._spelt.items()}

    def equations(self, text: str) -> tuple[Array, Array]:
        tree = ast.parse(f"({self._plain(text)})", mode="eval").body
        rows = np.array(list(self._equations(tree))).reshape(-1, len(self.names) + 1)
        return rows[:, :-1], 0.0 - rows[:, -1]

    def _plain(self, text: str) -> str:
        for word, name in self._spelt.items():
            text = text.replace(f"`{name}`", f" {word} ")
        # A name spelt exactly wins over another that differs from it only in spacing.
        for _, alike in groupby(self._spelt.items(), lambda item: len(_tokens(item[1]))):
            for loose, (word, name) in product((False, True), alike):
                pattern = _loosely(name) if loose else re.escape(name)
                if not name.replace(".", "", 1).isdigit():
                    text = re.sub(rf"(?<![\w.]){pattern}(?![\w.(\[])", f" {word} ", text)
        for part in re.findall(r"(?<![\w.])[^\W\d][\w.]*(?:\(.*?\)|\[.*?\])*", text):
            if any(word in part for word in self._spelt) and part not in self._spelt:
                raise ValueError("a function of a coefficient is not linear")
            if part not in self._spelt:
                raise CcoxError(f"There is no coefficient `{part}`. {suggest(part, self.names)}")
        if "#" in text:
            raise ValueError("Python would skip the rest")
        return re.sub("==?", "==", re.sub(r"(?<![\w.])0+(?=\d)", "", text))

    def _equations(self, node: ast.expr) -> Iterator[Array]:
        if isinstance(node, ast.Tuple):
            for part in node.elts:
                yield from self._equations(part)
            return
        sides = self._sides(node)
        sides += [ast.Constant(0)] * (len(sides) == 1)
        # A factor's or spline's own name, set to zero, means each of its coefficients.
        to_zero = any(isinstance(side, ast.Constant) and side.value == 0 for side in sides)
        if to_zero and any(map(self._is_whole_term, sides)):
            for side in sides:
                if isinstance(side, ast.Name):
                    yield from self._rows[side.id]
                elif (row := self._linear(side)).any():
                    yield row
        else:
            yield from (left - right for left, right in pairwise(map(self._linear, sides)))

    def _is_whole_term(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and self._spelt[node.id] not in self.names

    def _sides(self, node: ast.expr) -> list[ast.expr]:
        if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
            return [side for part in (node.left, *node.comparators) for side in self._sides(part)]
        return [node]

    def _linear(self, node: ast.expr) -> Array:
        match node:
            case ast.Name(word) if self._is_whole_term(node):
                term = self._spelt[word]
                raise CcoxError(
                    f"There is no coefficient `{term}`: it is a term, which can only be set to "
                    f"zero as a whole. {suggest(term, self.names)}"
                )
            case ast.Name(word):
                return self._rows[word][0]
            case ast.Constant(int() | float() as number):
                return np.append(np.zeros(len(self.names)), float(number))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(first, operator, second):
                left, right = self._linear(first), self._linear(second)
                if isinstance(operator, ast.Add | ast.Sub):
                    return left + right if isinstance(operator, ast.Add) else left - right
                if isinstance(operator, ast.Mult | ast.Div) and not right[:-1].any():
                    return left * right[-1] if isinstance(operator, ast.Mult) else left / right[-1]
                if isinstance(operator, ast.Mult) and not left[:-1].any():
                    return left[-1] * right
        raise ValueError("not linear")


def _tokens(name: str) -> list[str]:
    return re.findall(r"\*\*|//|[\w.]+|\S", name)


def _loosely(name: str) -> str:
    """A pattern for `name` with any spacing, either kind of quote, and R's operators."""
    return r"\s*".join(_ALIKE.get(token, re.escape(token)) for token in _tokens(name))
