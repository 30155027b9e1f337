"""Rewrite an expression's tree so that its names, calls and logic go through our own helpers."""

import ast
from typing import NamedTuple

from ccox.errors import CcoxError

SPECIALS = ("Surv", "strata", "cluster", "offset")


class Reference(NamedTuple):
    """A name in an expression, split at its dots. It may turn out to be a column."""

    parts: tuple[str, ...]
    called: bool


def called_name(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def chain(node: ast.AST) -> tuple[str, ...] | None:
    """The parts of a dotted name; None for anything else."""
    if isinstance(node, ast.Attribute):
        head = chain(node.value)
        return None if head is None else (*head, node.attr)
    return (node.id.strip("`"),) if isinstance(node, ast.Name) else None


def _call(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(args), [])


class Rewrite(ast.NodeTransformer):
    """Route names, calls and logic through the helpers that `Execution` provides."""

    def __init__(self) -> None:
        self.references: list[Reference] = []
        self.covariates: list[str] = []
        #: For each call, the text of its first argument.
        self.arguments: list[str] = []
        self.opaque = False
        self._local: set[str] = set()

    def _get(self, node: ast.expr, *, called: bool) -> ast.expr:
        parts = chain(node)
        if parts is None or parts[0] in self._local:
            self.generic_visit(node)
            self.opaque |= isinstance(node, ast.Attribute)
            return node
        self.references.append(Reference(parts, called))
        return _call("_get", ast.Constant(len(self.references) - 1))

    def visit_Name(self, node: ast.expr) -> ast.expr:
        return self._get(node, called=False)

    visit_Attribute = visit_Name

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.opaque = True
        return self.generic_visit(node)

    def _callee(self, node: ast.expr) -> tuple[str, ast.expr]:
        """What is being called, and its name. A method keeps hold of the value that it is of."""
        parts = chain(node)
        if parts is not None and parts[0] not in self._local:
            return parts[-1], self._get(node, called=True)
        path: list[str] = []
        while isinstance(node, ast.Attribute):
            path.insert(0, node.attr)
            node = node.value
        if not path:
            return "", self.visit(node)
        self.opaque = True
        return path[-1], _call("_method", self.visit(node), *map(ast.Constant, path))

    def term(self, node: ast.expr) -> ast.expr:
        """Rewrite a factor of a term, which alone may be a call of strata()."""
        if isinstance(node, ast.Call) and called_name(node) == "strata":
            return _call("_strata", *map(self.visit, node.args))
        return self.visit(node)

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
        number, given = len(self.arguments), [*node.args, *(k.value for k in node.keywords)]
        self.arguments.append(ast.unparse(given[0]) if given else "")
        name, function = self._callee(node.func)
        return ast.Call(
            _call("_call", ast.Constant(number), ast.Constant(name), function),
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
