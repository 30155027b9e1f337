"""The table of curves, and the one way to fit them."""

from collections.abc import Callable
from dataclasses import dataclass

from ccox.core.arrays import Array, split_by
from ccox.core.bounds import Bounds
from ccox.covariate.cox import cox_curve
from ccox.covariate.curve import Curve
from ccox.covariate.product_limit import kaplan_meier, nelson_aalen
from ccox.covariate.turnbull import turnbull
from ccox.covariate.weibull import weibull_curve


@dataclass(frozen=True)
class CurveMethod:
    """How to estimate the covariate's distribution.

    `fit` takes bounds, case weights and regressors. A method that `regresses` reads `given`
    as regressors; any other is fitted once for each level of `given`.
    """

    label: str
    fit: Callable[[Bounds, Array | None, Array | None], Curve]
    takes_intervals: bool = False
    regresses: bool = False


CURVES = {
    "kaplan-meier": CurveMethod("Kaplan-Meier", kaplan_meier),
    "nelson-aalen": CurveMethod("Nelson-Aalen", nelson_aalen),
    "turnbull": CurveMethod("Turnbull", turnbull, takes_intervals=True),
    "cox": CurveMethod("Cox model", cox_curve, regresses=True),
    "weibull": CurveMethod("Weibull", weibull_curve, takes_intervals=True, regresses=True),
}
TAILS = ("drop", "largest", "exponential")


def fit_curve(name: str, bounds: Bounds, weights: Array | None, given: Array | None) -> Curve:
    """Fit the named curve. Every level of `given` must have a value with an upper bound."""
    method = CURVES[name]
    if given is None or method.regresses:
        return method.fit(bounds, weights, given)
    return Curve.join(
        [
            method.fit(bounds.take(rows), None if weights is None else weights[rows], None)
            for rows in split_by(given)
        ]
    )
