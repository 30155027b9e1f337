"""Linear hypotheses about the coefficients, written with the terms' own names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from ccox.core.arrays import Array
from ccox.errors import CcoxError, suggest


def parse_constraints(
    hypothesis: Any, names: Sequence[str], terms: Sequence[str]
) -> tuple[Array, Array]:
    """R and q of the hypothesis R θ = q, from text, a dict, a matrix or an (R, q) pair.

    Names hold commas, brackets and operators, so each is swapped for a plain word before
    formulaic reads the text.
    """
    words = [f"_coef{k}_" for k in range(len(names))]
    spec = hypothesis
    if isinstance(spec, list | tuple) and spec and all(isinstance(part, str) for part in spec):
        spec = ", ".join(spec)
    if isinstance(spec, str):
        spec = _replace_names(_expand_terms(spec, names, terms, words), names, words)
    elif isinstance(spec, dict):
        spec = {_replace_names(key, names, words): value for key, value in spec.items()}
    try:
        constraints = LinearConstraints.from_spec(spec, words)
        matrix = constraints.constraint_matrix.astype(float)
        values = constraints.constraint_values.astype(float).ravel()
    except (
        FormulaicError,
        ValueError,
        TypeError,
        LookupError,
        RuntimeError,
        SyntaxError,
        ArithmeticError,
    ) as error:
        raise CcoxError(
            f"The hypothesis {hypothesis!r} cannot be read. Write linear equations in the "
            f'coefficients\' names, as in "trt = 0, age = 0", or give a matrix with {len(names)} '
            "columns."
        ) from error
    if not matrix.size or not matrix.any(axis=1).all():
        raise CcoxError(f"The hypothesis {hypothesis!r} has a part that involves no coefficient.")
    return matrix, values


def _expand_terms(text: str, names: Sequence[str], terms: Sequence[str], words: list[str]) -> str:
    """A factor's or spline's own name, set to zero, means each of its coefficients."""
    for term in set(terms) - set(names):
        each = ", ".join(word for word, own in zip(words, terms, strict=True) if own == term)
        text = re.sub(rf"(^|,)\s*{_loosely(term)}\s*(==?\s*0\s*)?(?=,|$)", rf"\1 {each}", text)
    return text


def _replace_names(text: str, names: Sequence[str], words: list[str]) -> str:
    for k in sorted(range(len(names)), key=lambda k: -len(names[k])):
        text = text.replace(f"`{names[k]}`", f" {words[k]} ")
        for pattern in (re.escape(names[k]), _loosely(names[k])):
            if not _is_number(names[k]):
                text = re.sub(rf"(?<![\w.]){pattern}(?![\w.(\[])", f" {words[k]} ", text)
    text = re.sub(
        r"(?<![\w.])[\d.]+[eE][-+]?\d+", lambda m: np.format_float_positional(float(m[0])), text
    )
    for part in re.findall(r"[^\W\d][\w.]*(?:\(.*?\)|\[.*?\])*", text):
        if part not in words:
            raise CcoxError(f"There is no coefficient `{part}`. {suggest(part, names)}")
    # formulaic would read "= -1" and "* -1" as the operators "=-" and "*-".
    text = re.sub(r"([*/+-])\s*-\s*([\w.]+)", r"\1 (-\2)", text.replace("==", "="))
    return ",".join("=".join(f"({side})" for side in part.split("=")) for part in text.split(","))


def _loosely(name: str) -> str:
    """A pattern for `name` with any spacing, either kind of quote, and ^ for **."""
    alike = {"**": r"(?:\*\*|\^)", "'": "['\"]"}
    return r"\s*".join(
        alike.get(token, re.escape(token)) for token in re.findall(r"\*\*|[\w.]+|\S", name)
    )


def _is_number(name: str) -> bool:
    return name.replace(".", "", 1).isdigit()
