"""Fit one copula to the margins, and put an interval on its parameter."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ccox.association.copulas import Copula, independent
from ccox.association.margins import Margins, Peak
from ccox.core.arrays import Array

#: The least φ that is told apart from independence: τ = 1e-5.
_FAINTEST = -11.5


@dataclass(frozen=True)
class Dependence:
    """A copula's φ and its limits. All are NaN when `trouble` says why there is no maximum."""

    phi: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    loglik: float = math.nan
    trouble: str = ""


@dataclass(frozen=True)
class Fitter:
    """Fits copulas from `apart`, the margins' own maximum.

    With `units`, the codes of independent groups of rows, variances are the sandwich's.
    """

    margins: Margins
    apart: Peak
    units: Array | None
    alpha: float

    @classmethod
    def prepare(cls, margins: Margins, units: Array | None, alpha: float) -> "Fitter":
        return cls(margins, margins.maximise(independent, margins.start()), units, alpha)

    def fit(self, copula: Copula) -> Dependence:
        margins, term = self.margins, copula.log_term
        grid = np.arange(-6.0, 9, 2) if copula.signed else [_FAINTEST, -8, -5, *range(-3, 4)]
        starts = [np.append(self.apart.params[:-1], phi) for phi in grid]
        start = max(starts, key=lambda params: margins.loglik(term, params))
        if not copula.signed and margins.loglik(term, start) <= self.apart.loglik:
            return self._near_independence(copula, self.apart, -math.inf, self._inflation_at_zero())
        peak = margins.maximise(term, start, copula.limit)
        phi = float(peak.params[-1])
        if phi > copula.limit:
            return Dependence(trouble="its likelihood keeps rising as τ goes to 1")
        if not copula.signed and phi < -5:
            return self._near_independence(copula, peak, phi, self._inflation_at_zero())
        variances = self._variances(copula, peak.params) if peak.converged else None
        if variances is None:
            return Dependence(trouble="the search for its maximum did not converge")
        reach = -special.ndtri(self.alpha / 2) * math.sqrt(variances[1])
        # Wald limits on the logit of τ can never reach 0, and are poor when it is within sight.
        if not copula.signed and reach > 0.5 * (1 + math.exp(phi)):
            return self._near_independence(copula, peak, phi, variances[1] / variances[0])
        return Dependence(phi, phi - reach, phi + reach, peak.loglik)

    def _variances(self, copula: Copula, params: Array) -> tuple[float, float] | None:
        """φ's variance under the model, and the one to use."""
        last = np.append(np.zeros(len(params) - 1), 1)
        information = self.margins.derivatives(copula.log_term, params)[1]
        # A level with no events has an infinite coefficient and no information, but leaves φ sound.
        for damping in (0, 1e-8, 1e-6):
            if (direction := information.solve(last, damping=damping)) is not None:
                break
        else:
            return None
        if self.units is None:
            return direction[-1], direction[-1]
        shares = np.bincount(self.units, self.margins.influence(copula.log_term, params, direction))
        return direction[-1], float(shares @ shares)

    def _inflation_at_zero(self) -> float:
        """What weights and clusters do to the variance, where a boundary hides the information.

        The product of the two martingale residuals is Clayton's score at independence.
        """
        if self.units is None:
            return 1.0
        weights = self.margins.weights
        scores = self.margins.residuals(self.apart.params).prod(axis=0)
        scores -= np.average(scores, weights=weights)
        shares = np.bincount(self.units, weights * scores)
        return float(shares @ shares / (weights @ scores**2))

    def _near_independence(
        self, copula: Copula, peak: Peak, phi: float, inflation: float
    ) -> Dependence:
        """Profile-likelihood limits, with the cut-off scaled as the sandwich scales variance."""
        floor = peak.loglik - inflation * special.ndtri(self.alpha / 2) ** 2 / 2

        def height(tau: float) -> float:
            if tau == 0:
                return self.apart.loglik - floor
            start = np.append(peak.params[:-1], special.logit(tau))
            return self.margins.maximise(copula.log_term, start).loglik - floor

        tau = high = float(special.expit(phi))
        lower = 0.0 if height(0) >= 0 else optimize.brentq(height, 0, tau, xtol=1e-5)
        for share in (0.05, 0.2, 0.5, 0.9, 0.99):
            low, high = high, tau + share * (1 - tau)
            if height(high) < 0:
                high = optimize.brentq(height, low, high, xtol=1e-5)
                break
        return Dependence(phi, special.logit(lower), special.logit(high), peak.loglik)
