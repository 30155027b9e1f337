"""A Cox model of the covariate on other columns."""

from dataclasses import replace

import numpy as np

from ccox.core.arrays import Array
from ccox.core.bounds import Bounds
from ccox.covariate.curve import Curve
from ccox.errors import CcoxError
from ccox.likelihood.cox import CoxLikelihood
from ccox.likelihood.partial import Hazard, Moments
from ccox.likelihood.risksets import RiskSets


def cox_curve(bounds: Bounds, weights: Array | None, regressors: Array | None) -> Curve:
    """Curves exp(−ρ Λ) with Breslow's Λ, whatever the outcome's method for ties."""
    assert regressors is not None
    # Ranks serve as times: the covariate may be negative, and its ties are already settled.
    values, ranks = np.unique(bounds.lower, return_inverse=True)
    sets = RiskSets(ranks.astype(float), bounds.exact, weights=weights, height=len(regressors))
    centre = regressors.mean(axis=1)
    matrix = regressors[:, sets.order] - centre[:, None]
    names = [f"column {k + 1} of given" for k in range(len(matrix))]
    solution = CoxLikelihood(sets, lambda coef: Moments(coef @ matrix, matrix), names).maximise()
    if solution.trouble:
        raise CcoxError(f"The Cox model of the covariate has no estimate. {solution.trouble}")
    hazard = Hazard(sets, solution.params @ matrix)
    jumps = hazard.increments[::-1] * np.exp(-hazard.shift)
    curve = Curve.from_jumps(values[sets.slot_times[::-1].astype(np.intp)], jumps, bounds)
    return replace(curve, coef=solution.params, centre=centre)
