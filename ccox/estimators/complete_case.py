"""Complete case: leave out every row whose covariate is censored."""

import numpy as np

from ccox.core.design import Design
from ccox.core.options import Options
from ccox.estimators.base import Estimator, Problem, check_observed
from ccox.estimators.partial_problem import Substituted


def _prepare(design: Design, options: Options) -> Problem:
    check_observed(design, design.bounds.exact)
    return Substituted(
        design,
        options,
        lambda censored, new: np.full(len(censored), np.nan),
        exclusion="covariate is censored (complete-case analysis)",
    )


COMPLETE_CASE = Estimator(
    "complete case",
    "Rows with a censored covariate were left out. That is biased if being censored is related "
    "to the outcome, as when death cuts short the covariate's follow-up.",
    _prepare,
)
