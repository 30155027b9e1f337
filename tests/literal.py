"""The methods written out slowly, with loops and no code shared with the package.

A covariate is a list of (lower, upper) pairs; equal ends mean an observed value.
"""

from functools import cache

import numpy as np
from scipy import optimize, stats
from statsmodels.duration.hazard_regression import PHReg

INF = np.inf


def pairs(data, kind):
    if kind == "interval":
        return list(zip(data.lo, data.hi.fillna(INF), strict=True))
    sign = -1 if kind == "left" else 1
    return [
        (sign * z, sign * z if seen else INF) for z, seen in zip(data.z, data.seen, strict=True)
    ]


def inside(cell, pair):
    if pair[0] == pair[1]:
        return cell == pair
    return cell[0] >= pair[0] and pair[0] < cell[1] <= pair[1]


@cache
def cells_of(covariate):
    """Observed values, and the smallest overlaps of the intervals."""
    overlaps = {(a[0], b[1]) for a in covariate for b in covariate if a[0] < b[1] and a[0] != a[1]}
    candidates = overlaps | {pair for pair in covariate if pair[0] == pair[1]}
    return sorted(
        (c for c in candidates if not any(other != c and inside(other, c) for other in candidates)),
        key=lambda cell: cell[::-1],
    )


def masses(name, covariate, weights, regressors=None, sign=1):
    """The finite values of a curve, and a function giving a row's mass at each."""
    every_cell = cells_of(tuple(covariate))
    cells = [cell for cell in every_cell if cell[1] < INF]
    values = np.array([(a + b) / 2 for a, b in cells])
    lower, upper = np.array(covariate).T
    if name == "turnbull":
        member = np.array([[inside(c, pair) for c in every_cell] for pair in covariate], float)
        mass = np.full(member.shape[1], 1 / member.shape[1])
        for _ in range(20_000):
            mass, old = mass * ((weights / (member @ mass)) @ member) / weights.sum(), mass
            if np.abs(mass - old).max() < 1e-15:
                break
        keep = mass[: len(cells)] > 1e-9
        return values[keep], lambda i: mass[: len(cells)][keep]
    if name == "weibull":
        beyond = weibull(lower, upper, weights, regressors, sign)
        return values, lambda i: -np.diff([1, *(beyond(i, b) for _, b in cells)])
    risk = np.ones(len(lower))
    if name == "cox":
        rows = np.repeat(np.arange(len(lower)), weights.astype(int))
        model = PHReg(stats.rankdata(lower)[rows], regressors[rows], (lower == upper)[rows])
        risk = np.exp(regressors @ model.fit().params)
    hazard = np.array(
        [
            weights[(lower == v) & (upper == v)].sum() / (weights * risk)[lower >= v].sum()
            for v in values
        ]
    )
    if name == "kaplan-meier":
        return values, lambda i: -np.diff([1, *np.cumprod(1 - hazard)])
    return values, lambda i: -np.diff([1, *np.exp(-risk[i] * np.cumsum(hazard))])


def weibull(lower, upper, weights, regressors, sign):
    """A function of a row and a held value: the chance of a held value above it."""
    design = np.column_stack([np.ones(len(lower)), *([] if regressors is None else regressors.T)])
    low, high = (lower, upper) if sign == 1 else (np.maximum(-upper, 0), -lower)

    def loglik(params):
        shape, scale = np.exp(params[0]), np.exp(design @ params[1:])
        exact = low == high
        chance = np.exp(-((low / scale) ** shape)) - np.exp(-((high / scale) ** shape))
        density = shape / scale * (scaled := np.where(exact, low, 1) / scale) ** (shape - 1)
        density = density * np.exp(-(scaled**shape))
        return weights @ np.log(np.where(exact, density, chance))

    params = maximise(loglik, np.zeros(design.shape[1] + 1))

    def beyond(i, value):
        survival = np.exp(-((sign * value / np.exp(design[i] @ params[1:])) ** np.exp(params[0])))
        return survival if sign == 1 else 1 - survival

    return beyond


def maximise(function, start):
    def gradient(point):
        return np.array(
            [(function(point + h) - function(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
        )

    with np.errstate(all="ignore"):
        rough = optimize.minimize(
            lambda p: -function(p), start, jac=lambda p: -gradient(p), method="BFGS"
        ).x
        return optimize.root(gradient, rough, tol=1e-10).x


def distributions(data, kind="right", curve="kaplan-meier", tail="drop", given=None, weights=None):
    """For each row, the values its covariate could have and their chances; None if it has none."""
    covariate, sign = pairs(data, kind), -1 if kind == "left" else 1
    weights = np.ones(len(data)) if weights is None else data[weights].to_numpy(float)
    regress = curve in ("cox", "weibull") and given is not None
    groups = data[given].to_numpy() if given and not regress else np.zeros(len(data))
    result = [None] * len(data)
    for group in set(groups):
        rows = np.flatnonzero(groups == group)
        own = [covariate[i] for i in rows]
        values, mass_of = masses(
            curve, own, weights[rows], data[[given]].to_numpy(float) if regress else None, sign
        )
        largest = max(values[-1], *(lo for lo, _ in own))
        smallest = min(lo if hi == INF else (lo + hi) / 2 for lo, hi in own)
        for j, (lo, hi) in enumerate(own):
            mass = mass_of(j)
            points = (
                [(lo, 1)]
                if lo == hi
                else [(v, m) for v, m in zip(values, mass, strict=True) if lo < v <= hi]
            )
            left_over = 1 - mass.sum()
            if hi == INF and left_over > 1e-9 and tail == "largest":
                points.append((largest, left_over))
            if hi == INF and left_over > 1e-9 and tail == "exponential":
                rate = -np.log(left_over) / (largest - smallest)
                nodes, shares = np.polynomial.laguerre.laggauss(80)
                points += zip(largest + nodes / rate, left_over * shares, strict=True)
            if points:
                w, chance = np.array(points).T
                result[rows[j]] = (sign * w, chance / chance.sum())
    return result


def partial_likelihood(data, row_of, spread, ties="breslow", strata=None, weights=None, start=None):
    """The log partial likelihood as a function. `row_of(w, patient)` lists the design's columns."""
    keep = np.array([item is not None for item in spread])
    data, spread = data[keep], [item for item in spread if item is not None]
    rows = [
        np.column_stack(np.broadcast_arrays(*row_of(w, p), w)[:-1])
        for (w, _), p in zip(spread, data.itertuples(), strict=True)
    ]
    y, d = data.y.to_numpy(), data.d.to_numpy() == 1
    entry = np.full(len(y), -1) if start is None else data[start].to_numpy()
    group = np.zeros(len(y)) if strata is None else data[strata].to_numpy()
    case = np.ones(len(y)) if weights is None else data[weights].to_numpy(float)
    slots = [
        (d & (y == t) & (group == s), (y >= t) & (entry < t) & (group == s))
        for s, t in set(zip(group[d], y[d], strict=True))
    ]

    def loglik(theta):
        risk = np.array(
            [chance @ np.exp(x @ theta) for x, (_, chance) in zip(rows, spread, strict=True)]
        )
        total = 0
        for dying, at_risk in slots:
            total += case[dying] @ np.log(risk[dying])
            shares = np.arange(dying.sum()) / dying.sum() * (ties == "efron")
            total -= (
                case[dying].mean()
                * np.log(case[at_risk] @ risk[at_risk] - shares * (case[dying] @ risk[dying])).sum()
            )
        return total

    return loglik


class Joint:
    """The full likelihood, over coefficients, log hazard jumps and the covariate's parameters."""

    def __init__(
        self, data, row_of, kind="right", given=None, cox=False, strata=None, weights=None
    ):
        self.data, self.row_of, self.sign = data, row_of, -1 if kind == "left" else 1
        self.covariate = pairs(data, kind)
        self.case = np.ones(len(data)) if weights is None else data[weights].to_numpy(float)
        self.level = data[given].to_numpy() if given and not cox else np.zeros(len(data), int)
        self.regressor = data[given].to_numpy(float) if cox else np.zeros(len(data))
        self.support = {}
        for level in sorted(set(self.level)):
            own = [pair for pair, k in zip(self.covariate, self.level, strict=True) if k == level]
            values = masses("turnbull", own, self.case[self.level == level])[0]
            largest = max(lo for lo, hi in own if hi == INF)
            self.support[level] = (
                np.append(values, largest + 1e-12) if largest >= values[-1] else values
            )
        group = np.zeros(len(data)) if strata is None else data[strata].to_numpy()
        self.slots = sorted({(s, t) for s, t, d in zip(group, data.y, data.d, strict=True) if d})
        self.passed = np.array(
            [[s == g and t <= y for s, t in self.slots] for g, y in zip(group, data.y, strict=True)]
        )
        self.own = np.array(
            [
                [(s, t, 1) == row for s, t in self.slots]
                for row in zip(group, data.y, data.d, strict=True)
            ]
        )
        # Rows × values, padded to the longest support.
        width = max(map(len, self.support.values()))
        grid = np.array([np.resize(self.support[k], width) for k in self.level])
        self.real = np.arange(width) < np.array([[len(self.support[k])] for k in self.level])
        lo, hi = np.array(self.covariate).T[:, :, None]
        self.possible = self.real & np.where(lo == hi, grid == lo, (grid > lo) & (grid <= hi))
        self.x = np.array(
            [
                np.column_stack(np.broadcast_arrays(*row_of(self.sign * w, p), w)[:-1])
                for w, p in zip(grid, data.itertuples(), strict=True)
            ]
        )
        self.p, self.cox = self.x.shape[2], cox
        sizes = [len(values) - 1 for values in self.support.values()]
        self.cuts = np.cumsum([self.p, len(self.slots), *sizes])
        self.start = np.concatenate(
            [np.zeros(self.p), np.full(self.cuts[-1] - self.p, -2.0), [0.0] * cox]
        )

    def chances(self, params):
        _, _, *jumps, coef = np.split(params, self.cuts)
        cumulative = np.full((len(jumps), self.real.shape[1] + 1), 1e3, dtype=params.dtype)
        for k, jump in enumerate(jumps):
            cumulative[k, : len(jump) + 1] = [0, *np.cumsum(np.exp(jump))]
        risk = np.exp(coef.sum() * self.regressor)[:, None]
        return (
            -np.diff(np.exp(-risk * cumulative[np.searchsorted(list(self.support), self.level)]))
            * self.possible
        )

    def by_row(self, params, trend=None):
        """Each row's log-likelihood; `trend` is (ψ, clock), for coefficients θ + ψ·clock[slot]."""
        theta, log_jumps = params[: self.p], params[self.p : self.cuts[1]]
        log_hazard = (self.x @ theta)[:, :, None] + log_jumps
        if trend is not None:
            log_hazard = log_hazard + (self.x @ trend[0])[:, :, None] * trend[1]
        outcome = (self.own[:, None] * log_hazard - self.passed[:, None] * np.exp(log_hazard)).sum(
            axis=2
        )
        return np.log((self.chances(params) * np.exp(outcome)).sum(axis=1))

    def loglik(self, params):
        return self.case @ self.by_row(params)

    def fit(self):
        best = optimize.minimize(
            lambda p: -self.loglik(p),
            self.start,
            jac=lambda p: -jacobian(self.loglik, p),
            method="BFGS",
            tol=1e-7,
        )
        return best.x

    def survival(self, params, row, time):
        chance = self.chances(params)[row]
        baseline = sum(
            np.exp(a) for a, (_, t) in zip(params[self.p :], self.slots, strict=False) if t <= time
        )
        return chance @ np.exp(-baseline * np.exp(self.x[row] @ params[: self.p])) / chance.sum()


def jacobian(function, point):
    """By complex steps, which lose no digits."""
    return np.array([function(point + 1e-30j * step).imag / 1e-30 for step in np.eye(len(point))])


def hessian(function, point):
    steps = 1e-5 * np.eye(len(point))
    return (
        np.array([jacobian(function, point + h) - jacobian(function, point - h) for h in steps])
        / 2e-5
    )
