"""Data and comparisons that many tests share."""

import gzip
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
COLON = "Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"
RIGHT = "Surv(y, d) ~ cens(z, seen) + x"
INTERVAL = 'cens(lo, hi, type="interval")'


@cache
def r_values():
    return json.loads(gzip.decompress((FIXTURES / "r_values.json.gz").read_bytes()))


def trial(seed=0, n=60, step=0.2, gamma=0.6):
    """A small trial with heavy ties in both the outcome and the covariate."""
    rng = np.random.default_rng(seed)

    def coarse(values):
        return np.ceil(values / step) * step if step else values

    x, arm = rng.normal(size=n), rng.permutation(n) % 2
    w, limit = coarse(rng.uniform(0, 2, n) + 0.3 * arm), coarse(rng.uniform(0, 3.5, n))
    w[:2], limit[:2] = 9, (2.4, 2.6)  # so that the curve always has mass left over
    time = coarse(rng.exponential(2 * np.exp(-gamma * np.minimum(w, 2.5) - 0.4 * x)))
    end = coarse(rng.uniform(0, 4, n))
    z, seen, exact = np.minimum(w, limit), w <= limit, rng.random(n) < 0.3
    gap = rng.choice([0.5, 0.75], n)
    scan = np.ceil(z / gap - 1e-9) * gap
    return pd.DataFrame(
        {
            "y": np.minimum(time, end),
            "d": (time <= end).astype(int),
            "z": z,
            "seen": seen.astype(int),
            "x": x,
            "arm": arm,
            "site": rng.choice(["a", "b", "c"], n),
            "k": rng.integers(1, 4, n),
            "lo": np.where(seen & ~exact, scan - gap, z),
            "hi": np.where(seen, np.where(exact, z, scan), np.nan),
        }
    ).round(10)


def close(actual, expected, tolerance=1e-7):
    """Equal to `tolerance`, relative to each value or to a thousandth of the largest."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.size == expected.size > 0
    floor = 1e-3 * np.nanmax(np.abs(expected), initial=1e-6)
    np.testing.assert_allclose(
        actual.reshape(expected.shape), expected, tolerance, tolerance * floor
    )


def same_fit(first, second, tolerance=1e-7):
    close(first.params, second.params, tolerance)
    close(first.bse, second.bse, tolerance)
    close(first.llf, second.llf, tolerance)


def derivatives(function, point, step=1e-3):
    """The gradient and Hessian by central differences, with one Richardson extrapolation."""
    point = np.asarray(point, float)

    def at(h):
        moves = h * np.eye(len(point))
        gradient = [(function(point + a) - function(point - a)) / (2 * h) for a in moves]
        hessian = np.zeros((len(point), len(point)))
        for i, j in zip(*np.triu_indices(len(point)), strict=True):
            a, b = moves[i], moves[j]
            corners = [function(point + s * a + t * b) * s * t for s in (1, -1) for t in (1, -1)]
            hessian[i, j] = hessian[j, i] = sum(corners) / (4 * h * h)
        return np.array(gradient), hessian

    return [(4 * fine - coarse) / 3 for fine, coarse in zip(at(step), at(2 * step), strict=True)]
