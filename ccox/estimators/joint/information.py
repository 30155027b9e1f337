"""The observed information of the joint likelihood, by Louis's formula.

A row's likelihood involves the baseline only through Λ(y) and its own jump. With the values of
Λ as parameters, not its jumps, their block of the information is therefore tridiagonal, and
they can be profiled out exactly in time linear in the number of events.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, cho_solve_banded, cholesky_banded
from scipy.sparse import csr_matrix

from ccox.core.arrays import Array, blocks, gram, sum_by
from ccox.estimators.joint.likelihood import JointLikelihood, Posterior
from ccox.likelihood.newton import solve_positive


class Information:
    """The information at a point where the baseline and the masses are at their maximum.

    The parameters other than Λ are ordered: coefficients, one set for each of `clocks` (the
    log hazard is Σ clock(t) θ'x, with a clock of ones for the model itself); the log jumps of
    the `active` cells; and the coefficients of the covariate's own model.

    Attributes
    ----------
    reduced : their information, with Λ profiled out
    baseline_shift : (k, parameters) minus the slope of the profiled Λ in each
    contrast : (parameters, coefficients) the least favourable direction for each coefficient
    efficient : the information for the coefficients, with everything else profiled out
    """

    def __init__(
        self, likelihood: JointLikelihood, posterior: Posterior, clocks: list[Array]
    ) -> None:
        self.likelihood, self.posterior, self.clocks = likelihood, posterior, clocks
        sets, point = likelihood.sets, posterior.point
        self._weights = likelihood.placement_weights(posterior.weights)
        self._row_weights = likelihood.case_weights[likelihood.risk.averaged]
        counts = sum_by(likelihood.placements.cell, self._weights, len(point.masses.jump))
        # A mass estimated as zero is on the boundary, where it is held fixed.
        self.active = point.masses.free & (counts > 1e-6 * likelihood.case_weights.mean())
        self.width = len(point.params) * len(clocks)
        self._linked = np.diff(sets.stratum_index[sets.slot_ends], append=-1) == 0
        exposure = sets.exposure
        self._slot = np.where(exposure.high > exposure.low, exposure.low, -1)

        complete, cross = self._complete()
        missing, missing_cross, missing_baseline = self._missing()
        cross += missing_cross
        precision = sets.deaths / point.increments**2
        self._bands = np.array(
            [np.roll(-precision * self._linked, 1), precision - missing_baseline]
        )
        self._bands[1, 1:] += (precision * self._linked)[:-1]
        try:
            self._factor = cholesky_banded(self._bands)
        except (np.linalg.LinAlgError, ValueError):
            self._factor = np.full(self._bands.shape, np.nan)
        self.baseline_shift = self.solve_baseline(cross)
        self.reduced = complete - missing - cross.T @ self.baseline_shift
        width = self.width
        shift = solve_positive(self.reduced[width:, width:], self.reduced[width:, :width])
        shift = np.full(self.reduced[width:, :width].shape, np.nan) if shift is None else shift
        self.contrast = np.vstack([np.eye(width), -shift])
        self.efficient = self.reduced[:width] @ self.contrast

    def solve_baseline(self, right: Array) -> Array:
        if not right.size:
            return right
        return cho_solve_banded((self._factor, False), right, check_finite=False)

    @cached_property
    def baseline_variance(self) -> Array:
        """(k,) the variance of each value of Λ, were the other parameters known."""
        flipped = np.array([np.roll(self._bands[0, ::-1], 1), self._bands[1, ::-1]])
        backward = cholesky_banded(flipped)[1, ::-1]
        return 1 / (self._factor[1] ** 2 + backward**2 - self._bands[1])

    def _exposure(self, clock: Array) -> tuple[Array, Array]:
        """For each row: the clock at its event, if any; and the clock summed over its hazard."""
        sets = self.likelihood.sets
        exposure = sets.sum_follow_up(clock * self.posterior.point.increments)
        return sets.event * clock[self._slot], exposure

    def _to_values(self, by_jump: Array) -> Array:
        """Turn derivatives (k, ...) in the jumps of Λ into derivatives in its values."""
        result = by_jump.copy()
        result[1:] -= by_jump[:-1] * self._linked[:-1, None]
        return result

    def _complete(self) -> tuple[Array, Array]:
        """The expected information had the covariate been observed, and its block with Λ."""
        likelihood, point = self.likelihood, self.posterior.point
        hazard, moments = likelihood.state(point.params, self.posterior.weights)
        risk = likelihood.case_weights * np.exp(moments.log_risk)

        def outcome(clock: Array) -> Array:
            expected = risk * self._exposure(clock)[1]
            curvature = 0 if moments.curvature is None else moments.curvature(expected)
            return gram(moments.gradient, expected) + curvature

        _, _, diagonal, mixed, corner = point.masses.derivatives(
            likelihood.placements, self._weights
        )
        mixed = mixed[:, self.active]
        complete = block_diag(
            np.block([[outcome(a * b) for a in self.clocks] for b in self.clocks]),
            np.block([[np.diag(diagonal[self.active]), mixed.T], [mixed, corner]]),
        )
        sums = hazard.means(moments.gradient) * (hazard.total * np.exp(hazard.shift))
        cross = np.zeros((len(point.increments), len(complete)))
        cross[:, : self.width] = self._to_values(np.vstack([sums * c for c in self.clocks]).T)
        return complete, cross

    def _features(self) -> list[tuple[Array, Array, Array]]:
        """The complete-data scores, other than for the jumps, as a sum of products.

        Each is a feature (m,) of the entries, the parameters it belongs to, and their
        loadings (parameters, c) on the rows.
        """
        likelihood, posterior = self.likelihood, self.posterior
        entries, risk = likelihood.entries, likelihood.risk
        design, p = risk.design()[:, risk.averaged], len(risk.centre)
        features = []
        for number, clock in enumerate(self.clocks):
            event, exposure = (entries.repeat(x[risk.averaged]) for x in self._exposure(clock))
            residual = event - exposure * posterior.risk
            features.append((residual, number * p + np.arange(p), design))
            for b in np.unique(risk.source):
                own = risk.source == b
                features.append(
                    (
                        residual * entries.basis[b],
                        number * p + risk.varying[own],
                        risk.loadings[own],
                    )
                )
        regressors = likelihood.placements.regressors[:, risk.averaged]
        if len(regressors):
            common = posterior.point.masses.slopes(likelihood.placements)[2][: len(entries.cell)]
            places = self.width + self.active.sum() + np.arange(len(regressors))
            features.append((common, places, regressors))
        return features

    def _missing(self) -> tuple[Array, Array, Array]:
        """The scores' posterior covariance: among the others; of −Λ with them; and of Λ."""
        likelihood, posterior = self.likelihood, self.posterior
        entries, weights, masses = likelihood.entries, posterior.weights, posterior.point.masses
        slots, rows = len(posterior.point.increments), len(entries.starts)
        jumps = self.width + np.arange(self.active.sum())
        size = self.width + len(jumps) + len(masses.coef)
        among, cross = np.zeros((size, size)), np.zeros((slots, size))
        risk, own, _ = (x[: len(weights)] for x in masses.slopes(likelihood.placements))
        load = risk * masses.finite_jump[entries.cell]
        pointers = np.append(entries.starts, len(weights))

        def table(by_entry: Array) -> csr_matrix:
            return csr_matrix((by_entry, entries.cell, pointers), (rows, len(masses.jump)))

        def centred(feature: Array) -> Array:
            return weights * (feature - entries.repeat(entries.sum(weights * feature)))

        def with_jumps(deviation: Array) -> csr_matrix:
            # A row's deviations sum to zero, so one running total serves every row.
            running = deviation.cumsum()
            running -= entries.repeat(running[entries.starts] - deviation[entries.starts])
            return table(own * deviation + load * running)[:, self.active]

        slot = self._slot[likelihood.risk.averaged]
        by_slot = csr_matrix(
            (self._row_weights * (slot >= 0), (slot % slots, np.arange(rows))), (slots, rows)
        )
        risk_deviation = centred(posterior.risk)
        cross[:, jumps] = (by_slot @ with_jumps(risk_deviation)).toarray()
        features = self._features()
        for feature, places, loadings in features:
            deviation, weighted = centred(feature), loadings * self._row_weights
            for other, other_places, other_loadings in features:
                covariance = entries.sum(deviation * other)
                among[np.ix_(places, other_places)] += (weighted * covariance) @ other_loadings.T
            block = with_jumps(deviation).T @ weighted.T
            among[np.ix_(jumps, places)] += block
            among[np.ix_(places, jumps)] += block.T
            cross[:, places] += by_slot @ (loadings * entries.sum(risk_deviation * feature)).T

        # The score for jump h is −load if the value is in a later cell, and `own` if in h.
        reached = (weights.cumsum() - entries.repeat(np.arange(rows))).clip(0, 1)
        mean = own * weights - load * (1 - reached)
        earlier = table((-load - mean) * entries.repeat(self._row_weights))[:, self.active]
        means = table(mean)[:, self.active]
        block = np.zeros((len(jumps), len(jumps)))
        for part in blocks(rows, len(jumps), 1_000_000):
            block += earlier[part].toarray().T @ means[part].toarray()
        variance = own**2 * weights + load**2 * (1 - reached) - mean**2
        diagonal = table(variance).T @ self._row_weights
        block = np.triu(block, 1)
        among[np.ix_(jumps, jumps)] = block + block.T + np.diag(diagonal[self.active])
        return among, cross, by_slot @ entries.sum(risk_deviation * posterior.risk)

    def raw_scores(self) -> Array:
        """(coefficients, n) each row's derivative in the coefficients alone."""
        likelihood, posterior = self.likelihood, self.posterior
        mean = likelihood.mean_design(posterior.weights).copy()
        moments = likelihood.state(posterior.point.params, posterior.weights)[1]
        tilted = moments.gradient * np.exp(moments.log_risk)
        exposures = map(self._exposure, self.clocks)
        return np.vstack([event * mean - exposure * tilted for event, exposure in exposures])

    def efficient_scores(self) -> Array:
        """(coefficients, n) each row's derivative along the least favourable directions."""
        likelihood, posterior = self.likelihood, self.posterior
        sets, point, at = likelihood.sets, posterior.point, likelihood.placements
        risk = np.exp(likelihood.state(point.params, posterior.weights)[1].log_risk)
        share = self._weights / likelihood.case_weights[at.row]
        scores = self.raw_scores()
        for score, direction in zip(scores, self.contrast.T, strict=True):
            log_jump = np.zeros(len(self.active))
            log_jump[self.active], coef = np.split(direction[self.width :], [self.active.sum()])
            score += sum_by(at.row, share * point.masses.directional(at, log_jump, coef), len(sets))
            values = np.append(-self.baseline_shift @ direction, 0)
            jumps = values[:-1] - values[1:] * self._linked
            score += sets.event * (jumps / point.increments)[self._slot] - risk * values[self._slot]
        return scores
