"""Crude substitutes for a censored value: the mean, the median, or the recorded value itself."""

from collections.abc import Callable

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design, Predictors
from ccox.core.options import Options
from ccox.estimators.base import Estimator, Problem, check_observed
from ccox.estimators.partial_problem import Substituted

SINGLE_IMPUTATION = "The standard errors ignore this imputation, and treat the values as observed."


def _constant(statistic: Callable[[Array, Array], float]) -> Callable[[Design, Options], Problem]:
    def prepare(design: Design, options: Options) -> Problem:
        people = design.one_row_per_subject()
        seen = people.bounds.exact
        check_observed(design, seen)
        weights = np.ones(len(people)) if people.weights is None else people.weights
        value = statistic(people.bounds.lower[seen], weights[seen])
        return Substituted(design, options, lambda censored, new: np.full(len(censored), value))

    return prepare


def _mean(values: Array, weights: Array) -> float:
    return float(np.average(values, weights=weights))


def _median(values: Array, weights: Array) -> float:
    """Equal to the ordinary median of the values repeated `weights` times."""
    order = np.argsort(values)
    shares = weights[order].cumsum() / weights.sum()
    return float(values[order][shares.searchsorted([0.5 - 1e-12, 0.5 + 1e-12])].mean())


def _recorded(censored: Predictors, new: bool) -> Array:
    assert censored.bounds is not None
    return censored.bounds.recorded


MEAN = Estimator(
    "mean substitution",
    f"Each censored value was replaced by the mean of the observed ones. {SINGLE_IMPUTATION}",
    _constant(_mean),
)
MEDIAN = Estimator(
    "median substitution",
    f"Each censored value was replaced by the median of the observed ones. {SINGLE_IMPUTATION}",
    _constant(_median),
)
NAIVE = Estimator(
    "naive (censoring ignored)",
    "Each censored value was replaced by the limit at which it was censored, or the middle of "
    f"its interval. {SINGLE_IMPUTATION}",
    lambda design, options: Substituted(design, options, _recorded),
)
