"""The chance of being in each state, from the three baseline hazards, with delta-method errors.

With S0 the chance of staying clear, and Q(u, t) that of living to t after progression at u,

    P(progressed and alive at t) = Σ_u S0(u−) P(clear → progressed at u) Q(u, t).

The step at each event time is the matrix exponential of the hazards' jumps, as in R's
multi-state survfit, so no chance can leave 0 to 1.

An estimate's error is held as a vector of independent parts with unit variance: one for each
jump of each baseline hazard, and one for each coefficient. Its variance is the squared length,
and the error of any function of several estimates follows by the chain rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ccox.core.arrays import Array
from ccox.multistate.baselines import Baseline


class Covariates(NamedTuple):
    """Some patients in one transition.

    Column k of a patient who progresses at u is matrix[k] × functions(u)[k].
    """

    matrix: Array
    offset: Array
    params: Array
    functions: Callable[[Array], Array] | None = None

    def take(self, rows: Array) -> "Covariates":
        return self._replace(matrix=self.matrix[:, rows], offset=self.offset[rows])

    def at(self, times: Array) -> Array:
        if self.functions is None or not len(times):
            return np.ones((len(self.params), len(times)))
        return self.functions(times)

    def risk(self, base: Baseline, functions: Array | None = None) -> Array:
        """(r, 1) relative risks; or (r, m), for the `functions` at m times of progression."""
        shape = self.params[:, None] if functions is None else self.params[:, None] * functions
        return _exp(self.matrix.T @ shape + self.offset[:, None] - base.level)


class Estimate(NamedTuple):
    """Values (r,), and their errors (r, parts); no parts if errors were not asked for."""

    value: Array
    error: Array

    def plus(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.error + other.error)

    def over(self, other: "Estimate") -> "Estimate":
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.value / other.value
            error = (self.error - ratio[:, None] * other.error) / other.value[:, None]
        return Estimate(ratio, error)

    @property
    def variance(self) -> Array:
        return np.einsum("ij,ij->i", self.error, self.error)


@dataclass(frozen=True)
class Stratum:
    """The three baselines of a stratum. Times within `tolerance` are the same."""

    progression: Baseline
    death: Baseline
    after: Baseline
    resets: bool
    tolerance: float

    def upto(self, base: Baseline, time: Array | float) -> Array:
        """How many of the baseline's jumps come at or before `time`."""
        return base.times.searchsorted(time + self.tolerance, "right")

    def before(self, base: Baseline, time: Array) -> Array:
        return base.times.searchsorted(time - self.tolerance, "left")

    def after_progression(
        self, patients: Covariates, onset: Array, since: Array, times: Array
    ) -> tuple[Array, Array]:
        """(r, t) survival and its variance, for patients who progressed and are alive `since`."""
        base, origin = self.after, onset[:, None] if self.resets else 0
        first = self.upto(base, since[:, None] - origin)
        last = self.upto(base, np.maximum(times, since[:, None]) - origin)
        columns = patients.matrix * patients.at(onset)
        risk = _exp(patients.params @ columns + patients.offset - base.level)[:, None]
        noise, drift = _totals((base.jumps * base.noise) ** 2), _totals(base.jumps * base.means)
        between = base.cumulative[last] - base.cumulative[first]
        slope = columns[:, :, None] * between - (drift[:, last] - drift[:, first])
        spread = (np.tensordot(base.root.T, slope, 1) ** 2).sum(axis=0)
        survival = np.exp(-risk * between)
        return survival, (survival * risk) ** 2 * (noise[last] - noise[first] + spread)


class Course:
    """What lies ahead of some patients of one stratum, who were last known clear at `clear`."""

    def __init__(
        self, stratum: Stratum, patients: list[Covariates], clear: Array, errors: bool
    ) -> None:
        self._stratum, self._patients, self._errors = stratum, patients, errors
        one, two, three = stratum.progression, stratum.death, stratum.after
        onsets, self._functions = one.times, patients[2].at(one.times)
        # The patients' own jumps towards progression and towards death, none before `clear`.
        self._jumps = [
            own.risk(base)
            * base.jumps
            * (np.arange(len(base.times)) >= stratum.upto(base, clear)[:, None])
            for own, base in zip(patients, (one, two), strict=False)
        ]
        self._totals = to_ill, to_dead = [_totals(jumps) for jumps in self._jumps]
        before, upto = stratum.before(two, onsets), stratum.upto(two, onsets)
        self._risk = patients[2].risk(three, self._functions)
        start = np.zeros(len(onsets)) if stratum.resets else onsets
        self._first = stratum.upto(three, start)
        at_once = three.cumulative[self._first] - three.cumulative[stratum.before(three, start)]
        self._at_once = self._risk * at_once
        leaving = self._jumps[0] + to_dead[:, upto] - to_dead[:, before]
        excess = np.abs(leaving - self._at_once)
        stay = np.exp(-to_ill[:, :-1] - to_dead[:, before] - np.minimum(leaving, self._at_once))
        self._arrival = stay * self._jumps[0] * special.exprel(-excess)
        if errors:
            self._share = _share_spent_clear(leaving - self._at_once)

    def at(self, time: float) -> tuple[Estimate, Estimate]:
        """The chances of being clear, and of being alive after progression."""
        stratum = self._stratum
        one, two, three = stratum.progression, stratum.death, stratum.after
        passed = [stratum.upto(base, time) for base in (one, two)]
        clear = np.exp(-self._totals[0][:, passed[0]] - self._totals[1][:, passed[1]])
        last = stratum.upto(three, time - one.times if stratum.resets else time)
        between = (three.cumulative[last] - three.cumulative[self._first]).clip(0)
        hazard = self._risk * between
        paths = self._arrival * np.exp(-hazard)
        paths[:, passed[0] :] = 0
        if not self._errors:
            none = np.empty((len(clear), 0))
            return Estimate(clear, none), Estimate(paths.sum(axis=1), none)
        slopes = [
            -clear[:, None] * jumps * (np.arange(jumps.shape[1]) < number)
            for jumps, number in zip(self._jumps, passed, strict=True)
        ]
        later = np.zeros((len(clear), len(three.times) + len(three.root)))
        return (
            Estimate(clear, np.hstack([*self._early_errors(slopes), later])),
            Estimate(paths.sum(axis=1), self._ill_error(time, paths, hazard)),
        )

    def _early_errors(self, slopes: list[Array]) -> list[Array]:
        bases = self._stratum.progression, self._stratum.death
        return [
            base.error(slope, own.matrix.T * slope.sum(axis=1, keepdims=True))
            for base, slope, own in zip(bases, slopes, self._patients, strict=False)
        ]

    def _ill_error(self, time: float, paths: Array, hazard: Array) -> Array:
        """`paths` holds the chance of progressing at each time and then living until `time`."""
        stratum, share = self._stratum, self._share
        one, two, three = stratum.progression, stratum.death, stratum.after
        so_far, partly = _totals(paths), _totals(paths * share)
        ahead = so_far[:, -1:] - so_far
        before, upto = stratum.before(one, two.times), stratum.upto(one, two.times)
        slopes = [
            paths - self._jumps[0] * (ahead[:, 1:] + paths * share),
            -self._jumps[1] * (ahead[:, upto] + partly[:, upto] - partly[:, before]),
        ]
        exposed = _totals(paths * self._risk)
        if stratum.resets:
            at_risk = exposed[:, stratum.upto(one, time - three.times)]
        else:
            before, upto = stratum.before(one, three.times), stratum.upto(one, three.times)
            spared = _totals(paths * self._risk * share)
            at_risk = exposed[:, upto] - (spared[:, upto] - spared[:, before])
            at_risk[:, stratum.upto(three, time) :] = 0
        by_onset = -paths * (hazard + (1 - share) * self._at_once)
        direct = self._patients[2].matrix.T * (by_onset @ self._functions.T)
        return np.hstack([*self._early_errors(slopes), three.error(-three.jumps * at_risk, direct)])


def _share_spent_clear(excess: Array) -> Array:
    """The mean share of a step that passes before a progression within it: 1/x − 1/(eˣ − 1)."""
    small = np.abs(excess) < 1e-4
    x = np.where(small, 1.0, excess.clip(-700, 700))
    return np.where(small, 0.5 - excess / 12, 1 / x - 1 / np.expm1(x))


def _totals(values: Array) -> Array:
    """Running totals along the last axis, from an initial zero."""
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=totals[..., 1:])
    return totals


def _exp(logs: Array) -> Array:
    """A risk so large that it acts at once must not overflow into NaN."""
    return np.exp(np.minimum(logs, 300))
