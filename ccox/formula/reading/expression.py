"""One Python expression from a formula, read as an R user would mean it."""

import ast
import copy
import keyword
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

from ccox.errors import CcoxError
from ccox.formula.reading import limits

SPECIALS = ("Surv", "strata", "cluster", "offset")
_QUOTED = "|".join(rf"{quotes}(?:\\.|[^\\])*?{quotes}" for quotes in ('"' * 3, "'" * 3, '"', "'"))
_LEXEME = re.compile(
    rf"`[^`]+`|(?P<string>(?:(?<![\w.])[rRuUfF]{{1,2}})?(?:{_QUOTED}))"
    r"|(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?P<keyword>(?=\s*=(?!=)))?",
    re.DOTALL,
)
_MASK = "_ccox_masked_{}_"


class Reference(NamedTuple):
    """A name in an expression, split at its dots. It may turn out to be a column."""

    parts: tuple[str, ...]
    called: bool


@dataclass(frozen=True)
class Expression:
    """An expression, ready for `Scope.evaluate`.

    Attributes
    ----------
    text : a canonical spelling, which reads back as the same expression
    label : the spelling shown to users
    source : Python in which the k-th of `references` is `_get(k)`, and the k-th of `covariates`
        is `_cens(k)`
    bare : whether it is nothing but a name
    covariates : the text of each cens() call that it holds
    opaque : whether it indexes something, or calls a method of a computed value
    """

    text: str
    label: str
    source: str
    references: tuple[Reference, ...]
    bare: bool
    covariates: tuple[str, ...]
    opaque: bool

    @property
    def censored(self) -> bool:
        return bool(self.covariates)

    @property
    def is_covariate(self) -> bool:
        """Whether it is a cens() call and nothing more."""
        return self.source == "_cens(0)"


class Masked:
    """Text with its strings and awkward names swapped for plain identifiers.

    What remains can be split and rewritten with no fear of a bracket or operator in quotes.
    """

    def __init__(self, text: str) -> None:
        limits.check_length(text)
        self._hidden: dict[str, ast.expr] = {}
        self.text = _LEXEME.sub(self._hide, text)
        limits.check_nesting(self.text)

    def _hide(self, match: re.Match[str]) -> str:
        lexeme = match.group()
        if match["string"] is not None:
            node = _string(lexeme)
        elif match["keyword"] is not None:
            return lexeme.replace(".", "_")  # R's na.rm= and Boundary.knots=
        elif lexeme[0] == "`" or not all(map(_is_identifier, lexeme.split("."))):
            node = ast.Name(quote(lexeme[1:-1]) if lexeme[0] == "`" else lexeme)
        else:
            return lexeme
        mask = _MASK.format(len(self._hidden))
        self._hidden[mask] = node
        return mask

    def tree(self, code: str) -> ast.expr:
        """Parse part of the masked text, with R's ^, %in%, &, | and ! and their precedence."""
        python = re.sub("!(?!=)", " not ", code.replace("^", "**").replace("%in%", " in "))
        python = re.sub(r"\|\|?", " or ", re.sub("&&?", " and ", python)).strip()
        try:
            tree = ast.parse(f"({python})", mode="eval").body if "(" in code else _name(python)
            return _Unmask(self._hidden).visit(tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise CcoxError(
                f"`{self.reveal(code)}` cannot be read as a Python expression. Put a column "
                "name that has spaces or symbols in backticks."
            ) from None

    def reveal(self, code: str) -> str:
        for mask, node in self._hidden.items():
            code = code.replace(mask, ast.unparse(node))
        return code


def _string(lexeme: str) -> ast.expr:
    """A string as Python reads it. An unknown escape, as in a regular expression, is kept."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(lexeme.replace("\n", r"\n"), mode="eval").body
    except (SyntaxError, ValueError):
        raise CcoxError(
            f"The string {lexeme} cannot be read as Python reads strings. For a backslash, write "
            'two, or use a raw string, r"...".'
        ) from None


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if _is_identifier(name) else f"`{name}`"


def _is_identifier(word: str) -> bool:
    return word.isidentifier() and word.isascii() and not keyword.iskeyword(word)


def _name(code: str) -> ast.expr:
    """A word is a name even if Python reserves it, as it does `class`."""
    if code.isidentifier() and code not in ("True", "False", "None"):
        return ast.Name(quote(code))
    return ast.parse(code, mode="eval").body


@lru_cache(maxsize=1024)
def parse_expression(text: str) -> Expression:
    masked = Masked(text)
    return compile_expression(masked.tree(masked.text))


def compile_expression(tree: ast.expr) -> Expression:
    try:
        rewriter = _Rewrite()
        rewritten = rewriter.visit(copy.deepcopy(tree))
        source = ast.unparse(rewritten)
        label = ast.unparse(_Operators().visit(copy.deepcopy(tree)))
    except RecursionError:
        raise CcoxError("An expression is too long to read. Compute it as a column.") from None
    bare = _chain(tree) is not None
    return Expression(
        ast.unparse(tree),
        label.replace("`", "") if bare else label,
        source,
        tuple(rewriter.references),
        bare,
        tuple(rewriter.covariates),
        any(isinstance(node, ast.Attribute | ast.Subscript) for node in ast.walk(rewritten)),
    )


def called_name(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _chain(node: ast.AST) -> tuple[str, ...] | None:
    if isinstance(node, ast.Attribute):
        head = _chain(node.value)
        return None if head is None else (*head, node.attr)
    return (node.id.strip("`"),) if isinstance(node, ast.Name) else None


def _call(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(args), [])


class _Unmask(ast.NodeTransformer):
    def __init__(self, hidden: dict[str, ast.expr]) -> None:
        self.hidden = hidden

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.hidden.get(node.id, node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if called_name(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(quote(str(node.args[0].value)))
        return node


class _Operators(ast.NodeTransformer):
    """Spell and, or and not as the operators that were typed."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), map(self.visit, node.values))


class _Rewrite(ast.NodeTransformer):
    """Route names, calls and logic through the helpers that `Scope` provides."""

    def __init__(self) -> None:
        self.references: list[Reference] = []
        self.covariates: list[str] = []
        self._calls = 0
        self._local: set[str] = set()

    def _get(self, node: ast.expr, *, called: bool) -> ast.expr:
        parts = _chain(node)
        if parts is None or parts[0] in self._local:
            self.generic_visit(node)
            return node
        self.references.append(Reference(parts, called))
        return _call("_get", ast.Constant(len(self.references) - 1))

    def visit_Name(self, node: ast.expr) -> ast.expr:
        return self._get(node, called=False)

    visit_Attribute = visit_Name

    def visit_Lambda(self, node: ast.expr) -> ast.AST:
        for inner in ast.walk(node):
            if isinstance(inner, ast.arg):
                self._local.add(inner.arg)
            elif isinstance(inner, ast.comprehension):
                self._local |= {n.id for n in ast.walk(inner.target) if isinstance(n, ast.Name)}
        return self.generic_visit(node)

    visit_ListComp = visit_GeneratorExp = visit_DictComp = visit_Lambda

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = called_name(node)
        if name == "cens":
            self.covariates.append(ast.unparse(node))
            return _call("_cens", ast.Constant(len(self.covariates) - 1))
        if name in SPECIALS:
            raise CcoxError(
                f"{name}() cannot stand inside another expression: `{ast.unparse(node)}` must be "
                f"{'the whole left-hand side' if name == 'Surv' else 'a term of its own'}."
            )
        number, self._calls = self._calls, self._calls + 1
        function = self._get(node.func, called=True)
        return ast.Call(
            _call("_remember", ast.Constant(number), function),
            [self.visit(argument) for argument in node.args],
            [self.visit(argument) for argument in node.keywords],
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (_call("_number", self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return _call(
            "_all" if isinstance(node.op, ast.And) else "_any", *map(self.visit, node.values)
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, _call("_number", self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs = zip(sides, node.ops, sides[1:], strict=False)
        tests = (_call("_compare", ast.Constant(type(op).__name__), a, b) for a, op, b in pairs)
        return _call("_all", *tests)
