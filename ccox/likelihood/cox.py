"""Fit the partial likelihood for any model of the rows' relative risks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ccox.core.arrays import Array
from ccox.errors import CcoxError
from ccox.likelihood import newton
from ccox.likelihood.partial import Evaluation, Hazard, Moments, evaluate
from ccox.likelihood.risksets import RiskSets


@dataclass(frozen=True)
class CoxLikelihood:
    """Risk sets, and a function from coefficients to the moments of their sorted rows."""

    sets: RiskSets
    moments: Callable[[Array], Moments]
    names: Sequence[str]

    @np.errstate(all="ignore")
    def evaluate(self, params: Array) -> Evaluation:
        """The likelihood and its derivatives; NaN where `params` is too wild to compute."""
        moments = self.moments(params)
        return evaluate(Hazard(self.sets, moments.log_risk), moments, params)

    def maximise(self, start: Array | None = None, maxiter: int | None = None) -> newton.Solution:
        """Maximise from zero, or from `start` if the likelihood is higher there."""
        current = self.evaluate(np.zeros(len(self.names)))
        newton.check_rank(current, self.names)
        reference = current.fisher
        if start is not None:
            given = self.evaluate(start)
            if current.loglik < given.loglik < np.inf:
                current = given
        return newton.maximise(self.evaluate, current, reference, self._events, self.names, maxiter)

    def refine(self, guess: Array, tolerance: float) -> newton.Solution | None:
        """Maximise from close to the answer; None if anything at all goes wrong."""
        try:
            at = self.evaluate(guess)
            newton.check_rank(at, self.names)
        except CcoxError:
            return None
        solution = newton.maximise(
            self.evaluate, at, at.fisher, self._events, self.names, 10, tolerance
        )
        return None if solution.trouble else solution

    @property
    def _events(self) -> float:
        return float(self.sets.deaths.sum())
