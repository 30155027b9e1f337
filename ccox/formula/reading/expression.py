"""One Python expression from a formula, read as an R user would mean it."""

import ast
import copy
import keyword
import re
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

from ccox.errors import CcoxError
from ccox.formula.reading import limits
from ccox.formula.reading.forgiving import forgives_blanks
from ccox.formula.reading.rewriting import Reference, Rewrite, called_name, chain

__all__ = [
    "Expression",
    "Masked",
    "Reference",
    "called_name",
    "compile_expression",
    "parse_expression",
    "quote",
]
_QUOTED = "|".join(rf"{quotes}(?:\\.|[^\\])*?{quotes}" for quotes in ('"' * 3, "'" * 3, '"', "'"))
_LEXEME = re.compile(
    rf"`[^`]+`|(?P<string>(?:(?<![\w.])[rRuUfF]{{1,2}})?(?:{_QUOTED}))"
    r"|(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?P<keyword>(?=\s*=(?!=)))?",
    re.DOTALL,
)
_MASK = "_ccox_masked_{}_"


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
    forgiving : whether it may have a value in a row that lacks one of its columns
    integral : whether it is a factor of sums and products, as C(grade - 1) is
    """

    text: str
    label: str
    source: str
    references: tuple[Reference, ...]
    bare: bool
    covariates: tuple[str, ...]
    opaque: bool
    forgiving: bool
    integral: bool

    def __hash__(self) -> int:
        return hash(self.text)

    @cached_property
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
        self._typed: dict[str, str] = {}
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
        self._hidden[mask], self._typed[mask] = node, lexeme
        return mask

    def tree(self, code: str) -> ast.expr:
        """Parse part of the masked text, with R's ^, %%, %in%, &, | and ! and their precedence."""
        python = re.sub("!(?!=)", " not ", code.replace("^", "**").replace("%in%", " in "))
        python = re.sub(r"\|\|?", " or ", re.sub("&&?", " and ", python)).strip()
        python = python.replace("%%", "@").replace("%/%", "//")
        try:
            tree = ast.parse(f"({python})", mode="eval").body if "(" in code else _name(python)
            if "%%" in code or "%/%" in code:
                tree = _Remainders().visit(tree)
            return _Unmask(self._hidden).visit(tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise CcoxError(
                f"`{self.reveal(code)}` cannot be read as a Python expression. Put a column "
                "name that has spaces or symbols in backticks."
            ) from None

    def reveal(self, code: str) -> str:
        """Part of the masked text as it was typed."""
        return re.sub(_MASK.format(r"\d+"), lambda m: self._typed.get(m[0], m[0]), code)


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
    return compile_expression(masked.tree(masked.text), is_factor=True)


def compile_expression(tree: ast.expr, *, is_factor: bool = False) -> Expression:
    """A factor of a term may be a call of strata()."""
    try:
        rewriter = Rewrite()
        rewritten = (rewriter.term if is_factor else rewriter.visit)(copy.deepcopy(tree))
        source = ast.unparse(rewritten)
        label = ast.unparse(_Operators().visit(copy.deepcopy(tree)))
    except RecursionError:
        raise CcoxError("An expression is too long to read. Compute it as a column.") from None
    bare = chain(tree) is not None
    return Expression(
        ast.unparse(tree),
        label.replace("`", "") if bare else label,
        source,
        tuple(rewriter.references),
        bare,
        tuple(rewriter.covariates),
        rewriter.opaque,
        forgives_blanks(tree),
        _is_integral(tree),
    )


def _is_integral(tree: ast.expr) -> bool:
    if not isinstance(tree, ast.Call) or called_name(tree) not in ("C", "factor", "as.factor"):
        return False
    nodes = [node for argument in tree.args[:1] for node in ast.walk(argument)]
    return any(isinstance(node, ast.BinOp | ast.UnaryOp) for node in nodes) and not any(
        isinstance(node, ast.Div | ast.Call) or isinstance(getattr(node, "value", 0), float)
        for node in nodes
    )


class _Remainders(ast.NodeTransformer):
    """R's %% (here @) and %/% bind more tightly than * and /, and Python's do not."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left = node.left
        loose = (
            isinstance(left, ast.BinOp)
            and isinstance(left.op, ast.Mult | ast.Div)
            and (left.lineno, left.col_offset) == (node.lineno, node.col_offset)  # no brackets
        )
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult | ast.FloorDiv):
            return node
        node.op = ast.Mod() if isinstance(node.op, ast.MatMult) else node.op
        if loose and isinstance(node.left, ast.BinOp):
            return ast.BinOp(
                node.left.left, node.left.op, ast.BinOp(node.left.right, node.op, node.right)
            )
        return node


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
