"""Helpers for tests that look at a design without fitting it."""

import pandas as pd

from ccox import CensoredCox
from ccox.core.options import Options
from ccox.formula.build import RowOptions, build
from ccox.formula.reading.syntax import parse_formula


def built(right, data, options=None, context=None, **rows):
    formula = parse_formula(f"Surv(y, d) ~ {right}")
    return build(formula, data, options or Options(), RowOptions(**rows), context or {})


def design(right, data, **options):
    model = CensoredCox.from_formula(f"Surv(y, d) ~ {right}", data, **options)
    return pd.DataFrame(model.exog, columns=model.exog_names)
