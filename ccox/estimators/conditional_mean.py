"""Atem's estimator: replace a censored value by its mean under the covariate's curve."""

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Design, Predictors
from ccox.core.options import Options
from ccox.covariate.expectation import Expectation
from ccox.covariate.parametric import Parametric
from ccox.covariate.tails import tail_of
from ccox.estimators.base import Estimator, Problem
from ccox.estimators.curves import covariate_curve, parametric
from ccox.estimators.partial_problem import Substituted
from ccox.estimators.substitution import SINGLE_IMPUTATION
from ccox.estimators.weighted import beyond_curve


class _UnderParametric(Substituted):
    def __init__(self, design: Design, options: Options, distribution: Parametric) -> None:
        self.distribution = distribution
        super().__init__(design, options, self._mean, exclusion=beyond_curve(design))

    def _mean(self, censored: Predictors, new: bool) -> Array:
        assert censored.bounds is not None
        return censored.bounds.sign * self.distribution.means(censored)

    def unplaced(self, params: Array) -> float:
        return self.distribution.unplaced(self.distribution.start)


def _prepare(design: Design, options: Options) -> Problem:
    if smooth := parametric(design, options, exact=True):
        return _UnderParametric(design, options, smooth)
    curve = covariate_curve(design, options)
    origin = curve.values.mean()

    def fill(censored: Predictors, new: bool) -> Array:
        assert censored.bounds is not None and options.tail is not None
        reach = curve.reach(censored.bounds, censored.given, options.tail, new=new)
        usable = np.flatnonzero(reach.usable)
        average = Expectation(
            curve, reach.take(usable), curve.values[None] - origin, [], np.ones(1)
        )
        means = np.full(len(censored), np.nan)
        means[usable] = origin + average.tilt(np.zeros((1, len(usable)))).mean[0]
        if not tail_of(options.tail).extends:  # rounding must not carry it off a spline's range
            ends = reach.low[usable], reach.high[usable] - 1
            means[usable] = means[usable].clip(curve.values[ends[0]], curve.values[ends[1]])
        return means

    return Substituted(design, options, fill, curve, beyond_curve(design))


CONDITIONAL_MEAN = Estimator(
    "conditional-mean imputation",
    "Each censored value was replaced by its mean, under the covariate's curve, over the values "
    f"it could have had. {SINGLE_IMPUTATION}",
    _prepare,
    tails=("largest", "drop", "exponential", "curve"),
)
