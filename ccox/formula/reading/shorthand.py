"""What R lets a formula leave out: the I() around a comparison, and the columns behind a dot.

Everything here works on masked text, which has no strings to mistake for operators.
"""

import re

from ccox.errors import CcoxError

#: Stands for `.` until there is a table to say what that means.
DOT = "_ccox_dot_"
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_VALUE = re.compile(r"[<>&|!]|==|%%|%/%|%in%\s*(c\s*\(|\[)")
_REMAINDER = re.compile(r"([\w.]+\s*%/?%\s*[\w.]+)")


def replace_dot(text: str, replacement: str) -> str:
    return _DOT.sub(lambda _: replacement, text)


def wrap_values(text: str) -> str:
    """Put I() around comparisons and remainders that stand as terms, such as (age > 60)."""
    if not _VALUE.search(text) or text.count("(") != text.count(")"):
        return text
    outside = "".join(" " * len(piece) if k % 2 else piece for k, piece in enumerate(_pieces(text)))
    start = outside.find("~") + 1
    return text[:start] + _wrap(text[start:], bracketed=False)


def _pieces(text: str) -> list[str]:
    """Alternately what is outside brackets, and one bracket with all that it holds."""
    pieces, depth = [""], 0
    for character in text:
        if character in "([{":
            pieces += [""] * (depth == 0)
            depth += 1
        pieces[-1] += character
        if character in ")]}" and depth:
            depth -= 1
            pieces += [""] * (depth == 0)
    return pieces


def _wrap(text: str, *, bracketed: bool) -> str:
    pieces = _pieces(text)
    outside = "".join(piece[:1] if k % 2 else piece for k, piece in enumerate(pieces))
    if bracketed and re.match(r"\s*[01]\s*(\+[^|]*)?\|(?!\|)", outside):
        raise CcoxError(
            "Frailties (random effects), such as (1 | centre), are not supported. Use "
            "cluster(centre) for robust standard errors, or strata(centre) for a baseline hazard "
            "in each."
        )
    has_terms = re.search(r"[\w)(\[{]\s*[-+*:/]", outside.replace("%/%", "%%"))
    if _VALUE.search(outside) and (bracketed or not (has_terms or "|" in outside)):
        compares = _VALUE.search(re.sub("%/?%", "", outside))
        if compares or not has_terms:
            return f"I({text})"
    for k, piece in enumerate(pieces):
        if not k % 2:
            pieces[k] = _REMAINDER.sub(r"I(\1)", piece)
        elif piece[0] + piece[-1] == "()" and not re.search(r"[\w.]\s*$", pieces[k - 1]):
            is_argument = k > 1 and not pieces[k - 1].strip()
            pieces[k] = piece if is_argument else f"({_wrap(piece[1:-1], bracketed=True)})"
    return "".join(pieces)
