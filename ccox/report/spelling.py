"""Take apart a formula's expressions and coefficient names, so that labels can be put to them."""

import ast
import re
from functools import lru_cache
from typing import Any

from ccox.errors import CcoxError
from ccox.formula.reading.expression import Masked

#: Calls that a reader need not see: they say how to code their first argument.
SILENT = {"C", "I", "as.factor", "as.numeric", "cens", "center", "cut", "factor", "pd.cut"}
SILENT |= {"pd.qcut", "relevel", "strata"}


def level_key(level: Any) -> str:
    """One spelling for 1, 1.0, "1" and True."""
    level = level.item() if hasattr(level, "item") else level
    return str(int(level)) if isinstance(level, int | float) and level % 1 == 0 else str(level)


def name_key(name: str) -> str:
    """A name, with the spacing and quotes of an expression made even."""
    name = re.sub(r" *([-+*/<>=]) *", r"\1", name.replace("`", ""))
    return re.sub(r"\s", "", name).replace('"', "'") if "(" in name else name


@lru_cache(maxsize=1024)
def tree_of(text: str) -> ast.expr:
    try:
        masked = Masked(text)
        return masked.tree(masked.text)
    except CcoxError:  # a column's bare name, such as "tumour size"
        return ast.Name(text)


def split_outside_brackets(name: str, mark: str) -> list[str]:
    """Split at each `mark` that no call or level encloses. A level may be "(0, 1]"."""
    parts, depth = [""], 0
    for character in name:
        if character == mark and not depth:
            parts.append("")
        else:
            parts[-1] += character
        depth += (character in "([") - (character in ")]")
    return parts


def is_column(node: Any) -> bool:
    return isinstance(node, ast.Name) or (isinstance(node, ast.Attribute) and is_column(node.value))


def alternatives(node: ast.expr) -> list[str]:
    """The columns of `death.fillna(last)`, or the text of anything else."""
    match node:
        case ast.Call(ast.Attribute(first, "fillna"), [other]) if is_column(other):
            return alternatives(first) + alternatives(other)
    return [ast.unparse(node).replace("`", "")]


def call_of(node: Any) -> tuple[str, Any]:
    """The function that `node` calls, and its first argument."""
    if isinstance(node, ast.Call) and node.args:
        return ast.unparse(node.func).replace("`", "").removeprefix("np."), node.args[0]
    return "", None


def wrapped_names(text: str) -> list[str]:
    """The keys under which the levels of a factor may be given: itself, and what it wraps."""
    node, names = tree_of(text), [name_key(text)]
    while call_of(node)[0] in SILENT:
        node = call_of(node)[1]
        names.append(name_key(ast.unparse(node)))
    return names


def parts_of(text: str) -> set[str]:
    nodes = (node for node in ast.walk(tree_of(text)) if isinstance(node, ast.expr))
    return {name.replace("`", "") for name in (text, *map(ast.unparse, nodes))}
