"""A formula's fully observed covariates, as regressors for the censored ones."""

import ast

from ccox.formula.reading.expression import Expression, Masked, called_name
from ccox.formula.reading.syntax import Formula, term_text


def ordinary_terms(formula: Formula) -> list[str]:
    """Every ordinary factor, ordinary product and stratifying variable, as terms for `given`."""
    right = formula.right
    assert not formula.has_dot, "expand the dot first"
    products = [[text for factor in term if (text := _ordinary(factor))] for term in right.terms]
    terms = [text for product in products for text in product if not text.startswith("(")]
    terms += [f"C({expression.text})" for expression in right.strata]
    terms += [":".join(product) for product in products if len(product) > 1]
    return list(dict.fromkeys(terms))


def _ordinary(factor: Expression) -> str:
    """A factor's spelling in `given`; empty if it has no place there."""
    masked = Masked(factor.text)
    tree = masked.tree(masked.text)
    if factor.censored or called_name(tree) in ("period", "tt"):
        return ""
    if isinstance(tree, ast.Call) and called_name(tree) == "strata":
        return f"({':'.join(f'C({ast.unparse(argument)})' for argument in tree.args)})"
    return term_text((factor,))
