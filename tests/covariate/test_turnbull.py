"""Turnbull's estimate is the maximum, and is found in a few rounds whatever the design."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccox.core.bounds import Bounds
from ccox.covariate import turnbull

DESIGNS = ["one visit", "scans", "narrow", "a few exact", "right-censored"]


def intervals(design, n, rng):
    w = rng.exponential(size=(n, 1))
    visits = {
        "one visit": rng.uniform(0, 3, (n, 1)),
        "narrow": w + rng.uniform(0, 0.05, (n, 2)) * (-1, 1),
        "right-censored": rng.uniform(0, 3, (n, 1)),
    }.get(design, rng.uniform(0.1, 0.5, (n, 10)).cumsum(axis=1))
    lower = np.where(visits < w, visits, 0).max(axis=1)
    upper = np.where(visits >= w, visits, np.inf).min(axis=1)
    exact = rng.random(n) < {"a few exact": 0.01, "right-censored": 1}.get(design, 0)
    exact &= np.isfinite(upper)
    exact[0] = True
    return Bounds.from_intervals(np.where(exact, w[:, 0], lower), np.where(exact, w[:, 0], upper))


def largest_gain(bounds, weights):
    """The rate at which moving mass to the best place would raise the likelihood; 1 at its peak."""
    curve = turnbull.turnbull(bounds, weights, None)
    mass, values = np.exp(curve.log_mass(slice(None))), np.append(curve.values[:-1], 1e9)
    lower, upper = bounds.lower[:, None], bounds.upper[:, None]

    def holds(points):
        return ((points > lower) | (points == upper)) & (points <= upper)

    places = np.unique(np.minimum(upper, 1e9))
    return ((weights / (holds(values) @ mass)) @ holds(places)).max() / weights.sum()


@given(st.integers(0, 10**6), st.sampled_from(DESIGNS), st.integers(1, 200), st.floats(0, 2))
def test_no_place_would_gain_from_more_mass(seed, design, n, spread):
    rng = np.random.default_rng(seed)
    assert largest_gain(intervals(design, n, rng), rng.lognormal(0, spread, n)) < 1 + 1e-8


@pytest.mark.parametrize("design", DESIGNS)
def test_large_tables_take_few_rounds(design, monkeypatch):
    monkeypatch.setattr(turnbull, "_MAX_ITERATIONS", 15)
    curve = turnbull.turnbull(intervals(design, 20_000, np.random.default_rng(0)), None, None)
    assert np.exp(-curve.before[curve.values.searchsorted(1)]) == pytest.approx(
        np.exp(-1), abs=0.04
    )
