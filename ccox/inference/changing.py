"""Concordance for a model whose relative risks change with time."""

from collections.abc import Iterable

import numpy as np

from ccox.core.arrays import Array
from ccox.inference.concordance import concordance
from ccox.likelihood.risksets import RiskSets


def concordance_over_time(risks: Iterable[tuple[RiskSets, Array]]) -> float:
    """Each pair is compared by its risks at the time of the earlier event."""
    concordant = total = 0.0
    for sets, log_risk in risks:
        weights = np.ones(len(sets)) if sets.weights is None else sets.weights
        pairs = float(sets.deaths @ (sets.sum_at_risk(weights) - sets.deaths))
        if np.isfinite(share := concordance(sets, log_risk)):
            concordant, total = concordant + share * pairs, total + pairs
    return concordant / total if total else np.nan
