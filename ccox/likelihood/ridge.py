"""The partial likelihood with a quadratic penalty, which keeps nuisance coefficients finite."""

from collections.abc import Callable, Sequence

from ccox.core.arrays import Array
from ccox.likelihood.cox import CoxLikelihood
from ccox.likelihood.partial import Evaluation, Moments
from ccox.likelihood.risksets import RiskSets


class Penalised(CoxLikelihood):
    """Takes θ′ `precision` θ / 2 off the log-likelihood."""

    def __init__(
        self,
        sets: RiskSets,
        moments: Callable[[Array], Moments],
        names: Sequence[str],
        precision: Array,
    ) -> None:
        super().__init__(sets, moments, names)
        self.precision = precision

    def _evaluate(self, params: Array) -> Evaluation:
        at, slope = super()._evaluate(params), self.precision @ params
        return at._replace(
            loglik=at.loglik - float(params @ slope) / 2,
            score=at.score - slope,
            information=at.information + self.precision,
            fisher=at.fisher + self.precision,
        )
