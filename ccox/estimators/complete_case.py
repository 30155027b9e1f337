"""Complete case: leave out every row whose covariate is censored."""

import numpy as np

from ccox.core.design import Design
from ccox.core.options import Options
from ccox.errors import CcoxError
from ccox.estimators.base import Estimator, Problem
from ccox.estimators.curves import check_each_observed
from ccox.estimators.partial_problem import Substituted


def _prepare(design: Design, options: Options) -> Problem:
    check_each_observed(design, exactly=True)
    if not design.bounds.exact.any():
        raise CcoxError(
            f"No row has all of {design.columns.covariate} observed, so there are no complete "
            'cases. Use estimator="auto".'
        )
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
    takes_several=True,
)
