"""Harrell's concordance, in O(n log n)."""

import numpy as np

from ccox.core.arrays import Array
from ccox.likelihood.risksets import RiskSets


def concordance(sets: RiskSets, log_risk: Array) -> float:
    """The share of comparable pairs in which the one to fail first has the higher risk.

    Pairs tied in risk count a half. Two events at one time are not comparable, and a row
    censored at an event's time outlives it. `log_risk` follows the order of `sets`.
    """
    order = np.argsort(log_risk)
    rank = np.empty(len(order), dtype=np.intp)
    # Equal design rows can differ by rounding after a matrix product.
    rank[order] = (
        np.diff(log_risk[order], prepend=log_risk.min()) > 1e-13 * np.abs(log_risk).max()
    ).cumsum()
    weights = np.ones(len(rank)) if sets.weights is None else sets.weights
    events, slots = sets.events, len(sets.slot_ends)

    # A row is compared with the events in slots [first, beyond): its own slot is left out if
    # it ends in an event there. Count, for each event, rows with first ≤ slot, less beyond ≤ slot.
    counts = _count_below(
        sets.exposure.low + sets.event, rank, weights, sets.event_slot, rank[events]
    )
    if sets.exposure.high.min() < slots:
        counts -= _count_below(sets.exposure.high, rank, weights, sets.event_slot, rank[events])
    lower, equal, total = counts @ weights[events]
    return float((lower + equal / 2) / total) if total > 1e-9 * weights.min() ** 2 else np.nan


def _count_below(key: Array, rank: Array, weights: Array, limit: Array, target: Array) -> Array:
    """(3, q) among rows with key ≤ limit: the weight with rank below target, equal, and in all.

    A wavelet matrix: rows are stably split on each bit of rank in turn, and each query follows
    its own target's side.
    """
    order = np.argsort(key, kind="stable")
    rank, weights = rank[order], weights[order]
    low, high = np.zeros(len(limit), dtype=np.intp), key[order].searchsorted(limit, "right")
    total, below = _totals(weights)[high], np.zeros(len(limit))
    for bit in reversed(range(int(rank.max()).bit_length())):
        is_zero, goes_right = rank & (1 << bit) == 0, target & (1 << bit) != 0
        zeros, zero_weight = _totals(is_zero), _totals(weights * is_zero)
        below += goes_right * (zero_weight[high] - zero_weight[low])
        low, high = (np.where(goes_right, zeros[-1] + x - zeros[x], zeros[x]) for x in (low, high))
        split = np.append(np.flatnonzero(is_zero), np.flatnonzero(~is_zero))
        rank, weights = rank[split], weights[split]
    running = _totals(weights)
    return np.array([below, running[high] - running[low], total])


def _totals(values: Array) -> Array:
    totals = np.zeros(len(values) + 1, dtype=np.result_type(values, np.intp))
    np.cumsum(values, out=totals[1:])
    return totals
