"""The score and observed information of the joint likelihood, by Louis's formula.

The parameters other than Λ are ordered: the coefficients; perhaps a second set, multiplied by a
`clock`, for the test of proportional hazards; and those of the covariate's distribution.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ccox.core.arrays import Array, gram
from ccox.covariate.distribution import expand, row_products, row_sums
from ccox.estimators.joint.baseline import Baseline
from ccox.estimators.joint.likelihood import Posterior
from ccox.likelihood.newton import invert, solve_positive


class Derivatives:
    """The score, and the information as it would be with the covariate seen, less what is missing.

    Attributes
    ----------
    score : (D,)
    complete, missing : (D, D)
    cross_complete, cross_missing : (k, ·) the blocks of Λ's values with the others, to be added
    variances : (n,) each row's posterior variance of its risk, times its case weight
    """

    def __init__(self, posterior: Posterior, clock: Array | None = None) -> None:
        self.posterior, likelihood = posterior, posterior.likelihood
        sets, point, case = likelihood.sets, posterior.point, likelihood.case
        clocks = [np.ones(len(sets.deaths)), *([] if clock is None else [clock])]
        self.width = len(point.coef) * len(clocks)
        self._events = [sets.event * c[likelihood.follow.exit] for c in clocks]
        self._exposures = [posterior.exposure]
        if clock is not None:
            self._exposures += [sets.sum_follow_up(clock**k * point.increments) for k in (1, 2)]

        known, expected = likelihood.distribution.known(point.own), case * posterior.risk
        parts = [gram(posterior.gradient, expected * exposure) for exposure in self._exposures]
        scores = [
            posterior.mean_design @ (case * event) - posterior.gradient @ (expected * exposure)
            for event, exposure in zip(self._events, self._exposures, strict=False)
        ]
        self.score = np.concatenate([*scores, known.score])
        self.complete = block_diag(np.zeros((self.width, self.width)), known.complete)
        self.missing = block_diag(np.zeros((self.width, self.width)), known.missing)
        sums = np.vstack([posterior.design_at_risk * c for c in clocks])
        self.cross_complete = likelihood.follow.to_values(sums).T
        self.cross_missing = np.zeros((len(sets.deaths), len(self.score)))
        self.variances = np.zeros(len(sets))
        for number in range(len(likelihood.rows.blocks)):
            self._add_curvature(number, parts)
            self._add_missing(number)
        parts[0] += np.diag(likelihood.precision)
        self.score[: len(point.coef)] -= likelihood.precision * point.coef
        self.complete[: self.width, : self.width] = np.block(
            [parts[a : a + len(clocks)] for a in range(len(clocks))]
        )

    def _add_curvature(self, number: int, parts: list[Array]) -> None:
        """A censored row's design varies about its mean, which adds to its information."""
        posterior, rows = self.posterior, self.posterior.likelihood.rows
        block, tilted = rows.blocks[number], posterior.tilted[number]
        deviation = block.basis - row_sums(block.basis, tilted)[:, None]
        covariance, own = row_products(deviation * tilted, deviation), block.nodes.rows
        risk = posterior.likelihood.case[own] * posterior.risk[own]
        for part, exposure in zip(parts, self._exposures, strict=True):
            weighted = covariance * (risk * exposure[own])
            part[np.ix_(rows.varying, rows.varying)] += expand(
                weighted, rows.source, block.loadings
            )

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """The coefficients' scores as sums of terms: each term's feature, and its coefficient."""
        rows, clocks = self.posterior.likelihood.rows, len(self._events)
        size = len(rows.base)
        feature = np.append(np.zeros(size, dtype=np.intp), 1 + rows.source)
        gather = np.arange(size)[:, None] == np.append(np.arange(size), rows.varying)
        features = feature + (1 + len(rows.uses)) * np.arange(clocks)[:, None]
        return features.ravel(), np.kron(np.eye(clocks), gather)

    def _add_missing(self, number: int) -> None:
        """The posterior covariance of a block's scores, and its share of the distribution's."""
        posterior, likelihood = self.posterior, self.posterior.likelihood
        block, weights = likelihood.rows.blocks[number], posterior.weights[number]
        own, risk, width = block.nodes.rows, posterior.risks[number], self.width
        case, stride = likelihood.case[own], 1 + len(block.basis)
        # Each clock has the residual and its products with the basis; Λ's score is −risk.
        features = np.empty((stride * len(self._events) + 1, *weights.shape))
        for k, (event, exposure) in enumerate(zip(self._events, self._exposures, strict=False)):
            np.subtract(event[own], exposure[own] * risk, out=features[k * stride])
            np.multiply(
                features[k * stride], block.basis, out=features[k * stride + 1 :][: stride - 1]
            )
        features[-1] = risk
        features -= row_sums(features, weights)[:, None]
        stack = np.empty((len(features) + 1, *weights.shape))
        np.multiply(features, weights, out=stack[:-1])
        stack[-1] = weights
        covariance = row_products(stack[:-1], features)

        masses = likelihood.distribution.masses(posterior.point.own, block.nodes)
        places, with_own = width + masses.places, masses.scores(stack)
        complete, missing = masses.information(weights, case)
        square = np.ix_(places, places)
        self.complete[square] += complete
        self.missing[square] += missing
        self.score[places] += with_own[-1] @ case

        feature, gather = self._terms
        loadings = np.vstack([likelihood.rows.base[:, own], block.loadings] * len(self._events))
        self.missing[:width, :width] += (
            gather @ expand(covariance * case, feature, loadings) @ gather.T
        )
        mixed = np.empty((len(feature), len(places)))
        for f in np.unique(feature):
            mixed[feature == f] = (loadings[feature == f] * case) @ with_own[f].T
        self.missing[:width, places] += gather @ mixed
        self.missing[places, :width] = self.missing[:width, places].T

        slots, scatter = likelihood.follow.scatter[number]
        by_row = np.vstack([gather @ (loadings * covariance[-1, feature]), with_own[-2]])
        spread = np.zeros((len(slots), len(self.score)))
        spread[:, np.r_[:width, places]] = scatter @ by_row.T
        self.cross_missing[slots] += spread
        self.variances[own] = case * covariance[-1, -1]

    def row_scores(self) -> Array:
        """(width, n) each row's derivative in the coefficients alone."""
        posterior = self.posterior
        tilted = posterior.gradient * posterior.risk
        pairs = zip(self._events, self._exposures, strict=False)
        return np.vstack([e * posterior.mean_design - exposure * tilted for e, exposure in pairs])


class Information:
    """The information with Λ profiled out, counting a share `trust` of what is missing.

    Attributes
    ----------
    active : (D,) the parameters that are free: a mass estimated as zero is held there
    reduced : (D, D)
    baseline_shift : (k, D) minus the slope of the profiled Λ in each parameter
    """

    def __init__(self, at: Derivatives, p: int, trust: float = 1.0) -> None:
        self.at, self.posterior = at, at.posterior
        likelihood, point = at.posterior.likelihood, at.posterior.point
        # The formula's coefficients are of interest, with any clock's; a tail has no clock.
        self.interest = np.flatnonzero(np.arange(at.width) % max(1, len(point.coef)) < p)
        free, extra = likelihood.distribution.steer(point.own, at.score[at.width :])
        self.active = np.append(np.arange(at.width) < len(point.coef), free)
        self.active[self.interest] = True
        precision = at.posterior.at_risk / point.increments
        self.baseline = Baseline(likelihood.follow, precision, trust * at.variances)
        cross = np.multiply(at.cross_missing, trust, order="F")
        cross[:, : at.width] += at.cross_complete
        self.baseline_shift = self.baseline.solve(cross)
        self.reduced = at.complete - trust * at.missing - cross.T @ self.baseline_shift
        self.reduced[at.width :, at.width :] += np.diag(extra)

    @cached_property
    def nuisance(self) -> Array:
        return np.setdiff1d(np.flatnonzero(self.active), self.interest)

    @cached_property
    def contrast(self) -> Array:
        """(D, interest) the least favourable direction for each coefficient."""
        rest, result = self.nuisance, np.eye(len(self.active))[:, self.interest]
        shift = solve_positive(
            self.reduced[np.ix_(rest, rest)], self.reduced[np.ix_(rest, self.interest)]
        )
        result[rest] = np.nan if shift is None else -shift
        return result

    @cached_property
    def efficient(self) -> Array:
        """The information for the coefficients, with everything else profiled out."""
        return self.reduced[self.interest] @ self.contrast

    def covariance(self, cov: Array) -> Array:
        """(D, D) the nuisance parameters vary about their profile, along which `cov` moves."""
        result, rest = self.contrast @ cov @ self.contrast.T, np.ix_(self.nuisance, self.nuisance)
        result[rest] += invert(self.reduced[rest]) * self.posterior.likelihood.unit
        return result

    def step(self, hold: bool) -> tuple[Array, Array, float] | None:
        """Newton's step in the others and in the log jumps, and twice the gain that it promises."""
        likelihood, increments = self.posterior.likelihood, self.posterior.point.increments
        by_value = likelihood.follow.to_values(
            likelihood.sets.deaths / increments - self.posterior.at_risk
        )
        free = self.nuisance if hold else np.flatnonzero(self.active)
        score = self.at.score - by_value @ self.baseline_shift
        solved = solve_positive(self.reduced[np.ix_(free, free)], score[free])
        alone = self.baseline.solve(by_value[:, None])[:, 0]
        if solved is None or not np.isfinite(alone).all():
            return None
        step = np.zeros(len(score))
        step[free] = solved
        jumps = likelihood.follow.to_jumps(alone - self.baseline_shift @ step)
        return step, jumps / increments, float(solved @ score[free] + by_value @ alone)

    def efficient_scores(self) -> Array:
        """(interest, n) each row's derivative along the least favourable directions."""
        posterior, likelihood = self.posterior, self.posterior.likelihood
        distribution, follow, point = likelihood.distribution, likelihood.follow, posterior.point
        by_coef, by_own = np.split(self.contrast, [self.at.width])
        scores = by_coef.T @ self.at.row_scores() + distribution.known_scores(point.own, by_own)
        for block, weights in zip(likelihood.rows.blocks, posterior.weights, strict=True):
            masses = distribution.masses(point.own, block.nodes)
            scores[:, block.nodes.rows] += by_own[masses.places].T @ masses.scores(weights[None])[0]
        values = -(self.baseline_shift @ self.contrast).T
        scores += (
            likelihood.sets.event * (follow.to_jumps(values) / point.increments)[:, follow.exit]
        )
        values = np.pad(values, ((0, 0), (0, 1)))
        return scores - posterior.risk * (values[:, follow.exit] - values[:, follow.entry])
