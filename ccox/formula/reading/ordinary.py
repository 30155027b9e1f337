"""A formula's fully observed covariates, as regressors for the censored ones."""

from ccox.formula.reading.syntax import Formula, term_text


def ordinary_terms(formula: Formula) -> list[str]:
    """Every ordinary factor, ordinary product and stratifying variable, as terms for `given`."""
    right = formula.right
    products = [tuple(factor for factor in term if not factor.censored) for term in right.terms]
    terms = [term_text((factor,)) for product in products for factor in product]
    terms += [f"C({expression.text})" for expression in right.strata]
    terms += [term_text(product) for product in products if len(product) > 1]
    return list(dict.fromkeys(terms))
