import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccox.core.arrays import Ranges, merge_runs, running_totals, sort_with_order, stable_order
from tests.support import close


@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([1, 6, 100]))
def test_ranges_keep_their_digits_however_uneven_the_values(seed, size, spread):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.integers(size + 1, size=(2, 25)), axis=0)
    ranges = Ranges(low, high, size)
    by_index, by_range = (
        np.exp(spread * rng.normal(size=size)),
        np.exp(spread * rng.normal(size=25)),
    )
    sums = [math.fsum(by_index[a:b]) for a, b in zip(low, high, strict=True)]
    spreads = [math.fsum(by_range[(low <= j) & (j < high)]) for j in range(size)]
    np.testing.assert_allclose(ranges.sum(by_index), sums, 1e-8)
    np.testing.assert_allclose(Ranges(low, high, size, precise=True).sum(by_index), sums, 1e-14)
    np.testing.assert_allclose(ranges.spread(by_range), spreads, 1e-8)


def test_packed_sort_separates_values_that_differ_in_the_last_bit():
    rng = np.random.default_rng(0)
    values = np.append(1 + rng.integers(500, size=9000) * 2.0**-52, [-3.5, -0.0, 0.0, 1e300])
    order, ordered = sort_with_order(values)
    assert np.array_equal(ordered, np.sort(values))
    assert np.array_equal(values[order], ordered)
    assert len(set(order)) == len(values)


def test_runs_take_their_first_value():
    values = np.arange(7.0)
    merge_runs(values, np.array([1, 1, 0, 0, 1, 0], bool))
    close(values, [0, 0, 0, 3, 4, 4, 6])


@pytest.mark.parametrize("shape", [(1, 5000), (3, 50), (2, 2400), (7, 2411)])
def test_running_totals_are_cumulative_sums(shape):
    rng = np.random.default_rng(0)
    values, weights, start = rng.random(shape), rng.random(shape[1]), rng.random(shape[0])
    at = rng.integers(shape[1], size=40)
    expected = (values * weights).cumsum(axis=1)[:, at]
    close(running_totals(values, weights, at), expected, 1e-13)
    close(running_totals(values, weights, at, start), start[:, None] + expected, 1e-13)


def test_stable_order_keeps_ties_in_place():
    codes = np.random.default_rng(0).integers(50, size=1024)
    assert np.array_equal(stable_order(codes), codes.argsort(kind="stable"))
