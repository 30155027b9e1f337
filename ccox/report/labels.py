"""A reader's words for the columns, expressions and levels of a formula."""

import ast
import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from ccox.errors import CcoxError, listing, warn
from ccox.formula.reading.expression import Masked

_EXAMPLE = 'labels={"age": "Age, years", "sex": ("Sex", {0: "Female", 1: "Male"})}'
#: Calls that a reader need not see: they say how to code their first argument.
_SILENT = {"C", "I", "as.factor", "as.numeric", "cens", "center", "cut", "factor", "pd.cut"}
_SILENT |= {"pd.qcut", "relevel", "strata"}
#: What one unit of a transform is.
_UNITS = {
    "log2": "per doubling",
    "log10": "per tenfold rise",
    "scale": "per SD",
    "standardize": "per SD",
}
_CURVES = dict.fromkeys(("bs", "cc", "cr", "cs", "ns", "nsk"), "spline") | {"poly": "polynomial"}


@dataclass(frozen=True)
class Labels:
    """The user's words, then those stored with the data, then the formula's own, tidied.

    Expressions are given as the formula spells them.
    """

    names: dict[str, str] = field(default_factory=dict)
    levels: dict[str, dict[str, str]] = field(default_factory=dict)
    stored: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Any, stored: Mapping[str, str] | None = None) -> "Labels":
        """Check the `labels` argument. `stored` maps columns to the labels that a file gave."""
        if labels is not None and not isinstance(labels, Mapping):
            raise CcoxError(f"labels must be a dict, as in {_EXAMPLE}; got {labels!r}.")
        made = cls(stored=stored or {})
        for key, value in (labels or {}).items():
            parts = list(value) if isinstance(value, tuple | list) else [value]
            shape = [Mapping if isinstance(part, Mapping) else type(part) for part in parts]
            shape = [str if issubclass(kind, str) else kind for kind in shape]
            if not isinstance(key, str) or shape not in ([str], [Mapping], [str, Mapping]):
                raise CcoxError(
                    f"labels cannot map {key!r} to {value!r}. Give a column's name, and for it "
                    f"text, a dict of its levels, or both, as in {_EXAMPLE}."
                )
            if shape[0] is str:
                made.names[_key(key)] = str(parts[0])
            if shape[-1] is Mapping:
                made.levels[_key(key)] = {_spelt(k): str(text) for k, text in parts[-1].items()}
        return made

    def renaming(self, names: Mapping[str, str]) -> "Labels":
        return replace(self, names=self.names | {_key(name): x for name, x in names.items()})

    def own(self, name: str) -> str | None:
        """The user's words for exactly this name, which may be a term or a coefficient."""
        return self.names.get(_key(name))

    def column(self, name: str) -> str:
        own, stored = self.own(name), str(self.stored.get(name) or "").strip()
        return (stored or name) if own is None else own

    def factor(self, text: str) -> str:
        """`factor(extent)` is "extent", and `log2(cens(crp))` is "crp, per doubling"."""
        own = self.own(text)
        return self._words(_tree(text), outermost=True) if own is None else own

    def coefficient(self, name: str) -> str:
        """From its name alone, where there is no model to ask: `factor(x)[T.2]` is "x: 2"."""
        words = []
        for part in _outside_brackets(name, ":"):
            text, *_ = _outside_brackets(part, "[")
            level = part[len(text) + 1 : -1].removeprefix("T.")
            words.append(self.factor(text) + f": {self.level(text, level)}" * bool(level))
        return self.own(name) or " × ".join(words)

    def time(self, text: str) -> str:
        """The title of a time axis."""
        words = self._words(_tree(text))
        if words != Labels()._words(_tree(text)):
            return words
        return "Time" if words.casefold() == "time" else f"Time ({words})"

    def level(self, text: str, level: Any) -> str:
        """The words for one level of the factor `text`."""
        own = self._own_level(text, level)
        if own is not None:
            return own
        if called(text) == "period" and (ends := re.fullmatch(r"\((.+), (.+)[\])]", str(level))):
            return span(*ends.groups())
        if isinstance(level, bool):
            return "Yes" if level else "No"
        return level if isinstance(level, str) else _spelt(level)

    def names_levels(self, text: str, levels: Iterable[Any]) -> bool:
        return any(self._own_level(text, level) is not None for level in levels)

    def _own_level(self, text: str, level: Any) -> str | None:
        for name in _names(text):
            found = self.levels.get(name, {}).get(_spelt(level))
            found = self.names.get(f"{name}={level}") if found is None else found
            if found is not None:
                return found
        is_word = isinstance(level, str) and level not in (*_names(text), *self.stored)
        return self.own(level) if is_word else None

    def check(self, factors: Mapping[str, Sequence[Any]], others: Iterable[str] = ()) -> None:
        """Warn of labels that miss their mark. `factors` gives each expression's levels, if any.

        One dict often serves several models, so a name that is simply absent is let pass.
        """
        known = {_key(name) for name in others} | {n for text in factors for n in _parts(text)}
        for text, levels in factors.items():
            spelt = list(map(_spelt, levels))
            known |= {_key(level) for level in spelt}
            known |= {f"{name}={level}" for name in _names(text) for level in levels}
            for name in self.levels.keys() & set(_names(text)):
                unused = [key for key in self.levels[name] if key not in spelt]
                if levels and unused and not self.levels[name].keys() >= set(spelt):
                    warn(
                        f"labels names {listing(unused)} as levels of `{name}`, but its levels "
                        f"here are {listing(spelt, 12)}."
                    )
        given = [*self.names, *self.levels]
        spare = {name.casefold(): name for name in known if name not in given}
        slips = [
            f"labels names `{key}`, which is not used here. Did you mean `{spare[near]}`?"
            for key in dict.fromkeys(given)
            if key not in known
            for near in difflib.get_close_matches(key.casefold(), spare, 1, 0.84)
        ]
        if given and not slips and known.isdisjoint(given):
            slips = [f"labels names {listing(f'`{key}`' for key in given)}: none is used here."]
        for slip in slips:
            warn(slip)

    def _words(self, node: ast.expr, outermost: bool = False) -> str:
        source = ast.unparse(node)
        if (own := self.own(source)) is not None:
            return own
        if _is_column(node):
            return self.column(source.replace("`", ""))
        name, first = _called(node)
        if name == "period":
            return "period of follow-up"
        if name == "tt":
            return f"{self._words(first)}, varying with time"
        if name == "cens" and "type='interval'" in source and not self.own(ast.unparse(first)):
            ends: Any = node
            return " to ".join(map(self._words, ends.args))
        if name in _SILENT:
            return self._words(first, outermost)
        if outermost and name in _CURVES:
            return f"{self._words(first)} ({_CURVES[name]})"
        if outermost and name in _UNITS and len(list(ast.iter_child_nodes(node))) == 2:
            return f"{self._words(first)}, {_UNITS[name]}"
        match node:
            case ast.BinOp(left, ast.Div(), ast.Constant(int(unit) | float(unit))) if outermost:
                return f"{self._words(left)}, per {unit:g}"
        words = ast.unparse(self._worded(node)).replace("np.", "").replace(" ** ", "^")
        return words.replace(" == ", " = ").replace(" >= ", " ≥ ").replace(" <= ", " ≤ ")

    def _worded(self, node: Any) -> Any:
        """A copy of `node` with the reader's words in place of its columns."""

        def inner(child: Any) -> Any:
            if isinstance(child, list):
                return list(map(inner, child))
            if not isinstance(child, ast.AST):
                return child
            name, first = _called(child)
            if _is_column(child) or (name in _SILENT and _is_column(first)):
                return ast.Name(self._words(child))  # type: ignore[arg-type]
            return inner(first) if name in _SILENT else self._worded(child)

        fields = ast.iter_fields(node)
        return type(node)(**{key: part if key == "func" else inner(part) for key, part in fields})


#: What a `labels` argument may be. A report passes on those that it has checked.
Words = Mapping[str, Any] | Labels | None


def _spelt(level: Any) -> str:
    """One spelling for 1, 1.0, "1" and True."""
    level = level.item() if hasattr(level, "item") else level
    return str(int(level)) if isinstance(level, int | float) and level % 1 == 0 else str(level)


def _key(name: str) -> str:
    """A name, with the spacing and quotes of an expression made even."""
    name = name.replace("`", "")
    return re.sub(r"\s", "", name).replace('"', "'") if "(" in name else name


@lru_cache(maxsize=1024)
def _tree(text: str) -> ast.expr:
    try:
        masked = Masked(text)
        return masked.tree(masked.text)
    except CcoxError:  # a column's bare name, such as "tumour size"
        return ast.Name(text)


def _outside_brackets(name: str, mark: str) -> list[str]:
    """Split at each `mark` that no call or level encloses. A level may be "(0, 1]"."""
    parts, depth = [""], 0
    for character in name:
        if character == mark and not depth:
            parts.append("")
        else:
            parts[-1] += character
        depth += (character in "([") - (character in ")]")
    return parts


def _is_column(node: Any) -> bool:
    return isinstance(node, ast.Name) or (
        isinstance(node, ast.Attribute) and _is_column(node.value)
    )


def _called(node: Any) -> tuple[str, Any]:
    """The function that `node` calls, and its first argument."""
    if isinstance(node, ast.Call) and node.args:
        return ast.unparse(node.func).replace("`", "").removeprefix("np."), node.args[0]
    return "", None


def _names(text: str) -> list[str]:
    """The keys under which the levels of a factor may be given: itself, and what it wraps."""
    node, names = _tree(text), [_key(text)]
    while _called(node)[0] in _SILENT:
        node = _called(node)[1]
        names.append(_key(ast.unparse(node)))
    return names


def _parts(text: str) -> set[str]:
    nodes = (node for node in ast.walk(_tree(text)) if isinstance(node, ast.expr))
    return {_key(text), *(_key(ast.unparse(node)) for node in nodes)}


def called(text: str) -> str:
    """The function that a factor calls, if any."""
    return _called(_tree(text))[0]


def is_curve(text: str) -> bool:
    """Whether a factor is a spline or a polynomial, whose columns mean nothing one by one."""
    return called(text) in _CURVES


def span(start: str, end: str) -> str:
    """A period of follow-up, which includes its end."""
    return f"After {start}" if end == "inf" else f"{start} to {end}"
