"""From a formula's text to its outcome, terms and special terms. No data is involved."""

import ast
import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from ccox.errors import CcoxError, check_choice, listing
from ccox.formula.reading import limits
from ccox.formula.reading.expression import Expression, Masked, called_name, compile_expression

EXAMPLE = '"Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"'
Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Outcome:
    label: str
    start: Expression | None
    stop: Expression
    event: Expression

    @property
    def expressions(self) -> list[Expression]:
        return [part for part in (self.start, self.stop, self.event) if part is not None]


@dataclass(frozen=True)
class Censored:
    """A cens() call. Its arguments are a value and a flag, or the two ends of an interval."""

    label: str
    kind: str
    first: Expression
    second: Expression


@dataclass(frozen=True)
class RightSide:
    """The terms in formulaic's order, with the special ones set apart."""

    terms: tuple[Term, ...]
    censored: Censored | None
    strata: tuple[Expression, ...]
    offsets: tuple[Expression, ...]
    cluster: Expression | None

    @cached_property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def expressions(self) -> list[Expression]:
        """Everything that a new patient must supply."""
        arguments = [] if self.censored is None else [self.censored.first, self.censored.second]
        return [*arguments, *self.factors, *self.strata, *self.offsets]


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Outcome
    right: RightSide

    @property
    def censoring(self) -> str | None:
        return None if self.right.censored is None else self.right.censored.kind


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def term_text(term: Term) -> str:
    """A spelling of `term` that can go into another formula."""
    return ":".join(f.text if f.bare or _is_call(f.text) else f"{{{f.text}}}" for f in term)


def _is_call(text: str) -> bool:
    return len(list(tokenize(Masked(text).text))) == 1


def parse_formula(text: Any) -> Formula:
    if not isinstance(text, str):
        raise CcoxError(f"The formula must be text, as in {EXAMPLE}; got {type(text).__name__}.")
    return _parse_formula(text)


@lru_cache(maxsize=256)
def _parse_formula(text: str) -> Formula:
    parsed, trees = _parse(text)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if left is None or right is None:
        raise CcoxError(f"The formula needs an outcome, a ~ and covariates, as in {EXAMPLE}.")
    outcome = [tree for term in _terms(left, trees) for tree in term]
    if len(outcome) != 1 or called_name(outcome[0]) != "Surv":
        raise CcoxError(f"The left of the formula must be one call of Surv(), as in {EXAMPLE}.")
    return Formula(
        " ".join(text.split("\n")), _outcome(outcome[0]), _right_side(_terms(right, trees))
    )


@lru_cache(maxsize=256)
def parse_given(text: str) -> RightSide:
    """The `given` option: a right-hand side of ordinary terms."""
    parsed, trees = _parse(text.strip().removeprefix("~"))
    right = _right_side(_terms(parsed, trees))
    if right.censored or right.strata or right.offsets or right.cluster or not right.terms:
        raise CcoxError(f'given="{text}" must name ordinary covariates, as in given="trt + age".')
    return right


def _parse(text: str) -> tuple[Any, dict[str, ast.expr]]:
    """Let formulaic parse the formula, with a plain name standing in for each factor.

    formulaic respells Python code as it reads it, and would turn (a + b)^2 into a + b ^ 2.
    """
    masked, words = Masked(text), []
    trees: dict[str, ast.expr] = {}
    names: dict[str, str] = {}
    try:
        for token in tokenize(masked.text):
            word, kind = token.token, token.kind.value if token.kind else ""
            if word == ".":
                raise CcoxError("`.` for all other columns is not supported. Name the covariates.")
            if kind in ("name", "python"):
                tree = masked.tree(word)
                word = names.setdefault(ast.dump(tree), f"f{len(names)}")
                trees[word] = tree
            words.append(f"%{word}%" if kind == "operator" and word.isalpha() else word)
        plain = " ".join(words)
        limits.check_expansion(DefaultFormulaParser().get_ast(plain))
        return formulaic.Formula(plain), trees
    except CcoxError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        LookupError,
        RecursionError,
    ) as error:
        reason = str(error).partition("\n")[0]
        for name, tree in reversed(trees.items()):
            reason = reason.replace(f"`{name}`", f"`{ast.unparse(tree)}`")
        raise CcoxError(
            f"The formula cannot be read: {masked.reveal(reason)} Check its brackets and quotes, "
            "put names with spaces in backticks and comparisons in I(), and compare with "
            f"{EXAMPLE}."
        ) from None


def _terms(side: Any, trees: dict[str, ast.expr]) -> list[list[ast.expr]]:
    """Each term's factors. Whatever was said about the intercept is dropped."""
    if not isinstance(side, formulaic.SimpleFormula):
        raise CcoxError("A formula has one ~ and no |. For strata write + strata(site).")
    terms = [[factor.expr for factor in term.factors] for term in side]
    terms = [term for term in terms if term != ["1"]]
    for name in (name for term in terms for name in term):
        if name not in trees or isinstance(trees[name], ast.Constant):
            shown = ast.unparse(trees[name]) if name in trees else name
            raise CcoxError(
                f"The constant {shown} cannot be a term. Write arithmetic inside I(), as in "
                "I(2 * age), and put column names in backticks, not quotes."
            )
    return [[trees[name] for name in term] for term in terms]


def _arguments(call: Any, names: tuple[str, ...], usage: str) -> list[Expression]:
    """The arguments of a special call, given by position or by `names`."""
    values = dict(zip(names, call.args, strict=False))
    values |= {keyword.arg: keyword.value for keyword in call.keywords}
    if set(values) != set(names) or len(call.args) + len(call.keywords) != len(names):
        raise CcoxError(f"`{ast.unparse(call)}` has the wrong arguments. Write {usage}.")
    return [_ordinary(values[name], call) for name in names]


def _ordinary(tree: ast.expr, within: ast.expr) -> Expression:
    expression = compile_expression(tree)
    if expression.censored:
        raise CcoxError(
            f"cens() cannot stand inside {called_name(within)}(), which needs a value for every "
            "row. Use it as a term of the formula."
        )
    return expression


def _outcome(call: Any) -> Outcome:
    usage = "Surv(time, event) or Surv(start, stop, event); the outcome must be right-censored"
    label, call = _call_label(call), copy.copy(call)
    implied = ("type='right'", "type='counting'")
    call.keywords = [keyword for keyword in call.keywords if ast.unparse(keyword) not in implied]
    named = {keyword.arg for keyword in call.keywords}
    names: tuple[str, ...] = ("time", "event")
    if len(call.args) + len(named) == 3:
        names = ("time", "time2", "event") if "time2" in named else ("start", "stop", "event")
    *start, stop, event = _arguments(call, names, usage)
    return Outcome(label, start[0] if start else None, stop, event)


def _call_label(call: Any) -> str:
    renamed = compile_expression(ast.Call(ast.Name("f"), call.args, call.keywords))
    return f"{call.func.id}{renamed.label[1:]}"


def _censored(call: Any) -> Censored:
    kinds = [keyword.value for keyword in call.keywords if keyword.arg == "type"]
    kind = getattr(kinds[0], "value", ast.unparse(kinds[0])) if kinds else "right"
    check_choice("cens(): type", kind, ("right", "left", "interval"))
    if kinds and not isinstance(kinds[0], ast.Constant):
        raise CcoxError(f'cens(): put the type in quotes, as in type="{kind}".')
    rest = ast.Call(call.func, call.args, [k for k in call.keywords if k.arg != "type"])
    names = ("lower", "upper") if kind == "interval" else ("value", "observed")
    usage = 'cens(value, observed), perhaps with type="left"; or cens(low, high, type="interval")'
    first, second = _arguments(rest, names, usage)
    return Censored(_call_label(call), kind, first, second)


def _right_side(terms: list[list[ast.expr]]) -> RightSide:
    special: dict[str, list[Expression]] = {"strata": [], "offset": [], "cluster": []}
    ordinary = []
    for term in terms:
        call: Any = next((tree for tree in term if called_name(tree) in special), None)
        if call is None:
            ordinary.append(term)
            continue
        name = call.func.id
        if len(term) > 1:
            remedy = " For an effect in each stratum write strata(s) + x:C(s)." * (name == "strata")
            raise CcoxError(f"`{ast.unparse(call)}` cannot be part of an interaction.{remedy}")
        width = max(1, len(call.args)) if name == "strata" else 1
        special[name] += _arguments(call, tuple(map(str, range(width))), f"{name}(column)")
    if len(special["cluster"]) > 1:
        raise CcoxError("A formula can have only one cluster(). Keep the outermost grouping.")

    trees = {id(tree): tree for term in ordinary for tree in term}
    calls = [n for tree in trees.values() for n in ast.walk(tree) if called_name(n) == "cens"]
    found = {(c.kind, c.first.text, c.second.text): c for c in map(_censored, reversed(calls))}
    if len(found) > 1:
        raise CcoxError(
            f"The formula has {len(found)} censored covariates, "
            f"{listing(sorted(c.label for c in found.values()))}, and only one is supported: "
            "their joint distribution would be needed. Fit them one at a time."
        )
    compiled = {key: compile_expression(tree) for key, tree in trees.items()}
    return RightSide(
        tuple(tuple(compiled[id(tree)] for tree in term) for term in ordinary),
        next(iter(found.values()), None),
        tuple(special["strata"]),
        tuple(special["offset"]),
        next(iter(special["cluster"]), None),
    )
