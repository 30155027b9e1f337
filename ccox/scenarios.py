"""The three simulation designs of Lin, Halabi and Choi, and one of many trials.

Censoring limits are solved from the rates asked for, over a fixed quasi-random population, so
they are the same in every run.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from ccox.association.scenario import FORMULA, ManyTrials, Population
from ccox.core.arrays import Array
from ccox.errors import CcoxError, check_count, check_share
from ccox.studies.simulation import Scenario

__all__ = ["multi_trial", "pfs_surrogate", "uniform_covariate", "weibull_covariate"]

_LOG_2 = math.log(2)
_COVARIATE = "cens(z, observed)"


def uniform_covariate(
    n: int,
    *,
    gamma: float = _LOG_2,
    beta: Sequence[float] = (-_LOG_2, _LOG_2, 1.0, 0.0),
    covariate_censoring: float = 0.3,
    outcome_censoring: float = 0.4,
    correlation: float = 0.4,
) -> Scenario:
    """Scenario 1: a uniform covariate on (0, 2), uniformly censored, and three others.

    Parameters
    ----------
    n : int
    gamma : float
        The censored covariate's coefficient.
    beta : four floats
        Those of `x1` and `x2`, correlated uniforms on (0, 2), and of levels 2 and 3 of `x3`.
    covariate_censoring, outcome_censoring : float
        The shares censored. The paper states 0.3 for the first, but its table fits 0.4.
    correlation : float
        Between `x1` and `x2`, through a normal copula.

    Examples
    --------
    >>> from ccox import scenarios
    >>> scenarios.uniform_covariate(200).formula
    'Surv(time, event) ~ cens(z, observed) + x1 + x2 + C(x3)'
    """
    check_count("n", n, 2)
    if len(beta) != 4 or not -1 < correlation < 1:
        raise CcoxError("beta must hold four coefficients, and correlation lie between -1 and 1.")
    draw = partial(_uniform_patients, gamma, tuple(beta), correlation)
    population = draw(_population())
    limits = (
        _uniform_limit("covariate_censoring", population["w"], covariate_censoring),
        _uniform_limit("outcome_censoring", population["time"], outcome_censoring),
    )

    def sample(rng: np.random.Generator) -> pd.DataFrame:
        uniforms = rng.random((7, n))
        return _censor(draw(uniforms), limits[0] * (1 - uniforms[5]), limits[1] * (1 - uniforms[6]))

    truth = dict(
        zip((_COVARIATE, "x1", "x2", "C(x3)[T.2]", "C(x3)[T.3]"), (gamma, *beta), strict=True)
    )
    return Scenario(sample, f"Surv(time, event) ~ {_COVARIATE} + x1 + x2 + C(x3)", truth, "w")


def _uniform_patients(
    gamma: float, beta: tuple[float, ...], correlation: float, uniforms: Array
) -> dict[str, Array]:
    rho = 2 * math.sin(math.pi * correlation / 6)
    first, second = special.ndtri(uniforms[1:3])
    w, x1, x2 = (
        2 * uniforms[0],
        2 * uniforms[1],
        2 * special.ndtr(rho * first + math.sqrt(1 - rho**2) * second),
    )
    x3 = 1 + (uniforms[3] > 0.1) + (uniforms[3] > 0.4)
    log_hazard = gamma * w + beta[0] * x1 + beta[1] * x2 + beta[2] * (x3 == 2) + beta[3] * (x3 == 3)
    return {
        "time": _exponential(uniforms[4]) * np.exp(-log_hazard),
        "w": w,
        "x1": x1,
        "x2": x2,
        "x3": x3,
    }


def pfs_surrogate(
    n: int = 300,
    deaths: float = 0.1,
    *,
    gamma: float = -1 / 3,
    beta: float = 0.0,
    mean_pfs: Sequence[float] = (0.6, 1.0),
    outcome_censoring: float = 0.3,
) -> Scenario:
    """Scenario 2: treatment reaches survival only through PFS.

    As in the paper, survival is drawn given PFS and may be the shorter of the two. One uniform
    time censors both. Turning PFS events into deaths breaks the Cox model, so `truth` holds
    the values from before that step, and "bias" against them is not an estimator's fault.

    Parameters
    ----------
    n : int
    deaths : float
        The share of PFS events that become deaths at that time.
    gamma, beta : float
        The coefficients of PFS and of treatment; a `beta` other than 0 is a direct effect.
    mean_pfs : two floats
        In the control and the treated arm.
    outcome_censoring : float
        The share of survival times censored, before any deaths are added.

    Examples
    --------
    >>> import numpy as np
    >>> from ccox import scenarios
    >>> list(scenarios.pfs_surrogate(300, 0.1).sample(np.random.default_rng(1)))
    ['os', 'os_event', 'pfs', 'pfs_event', 'trt', 'w']
    """
    check_count("n", n, 2)
    if not 0 <= deaths <= 1 or len(mean_pfs) != 2 or min(mean_pfs) <= 0:
        raise CcoxError("deaths must be a share from 0 to 1, and mean_pfs two positive numbers.")

    def draw(uniforms: Array) -> tuple[Array, Array, Array]:
        trt = (uniforms[0] < 0.5).astype(int)
        pfs = _exponential(uniforms[1]) * np.take(mean_pfs, trt)
        return trt, pfs, _exponential(uniforms[2]) * np.exp(-gamma * pfs - beta * trt)

    limit = _uniform_limit("outcome_censoring", draw(_population())[2], outcome_censoring)

    def sample(rng: np.random.Generator) -> pd.DataFrame:
        uniforms = rng.random((5, n))
        (trt, pfs, os), end = draw(uniforms), limit * (1 - uniforms[3])
        os = np.where((pfs <= end) & (uniforms[4] < deaths), pfs, os)
        columns = {"os": np.minimum(os, end), "os_event": (os <= end).astype(int)}
        columns |= {"pfs": np.minimum(pfs, end), "pfs_event": (pfs <= end).astype(int)}
        return pd.DataFrame({**columns, "trt": trt, "w": pfs})

    truth = {"cens(pfs, pfs_event)": gamma, "trt": beta}
    return Scenario(sample, "Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", truth, "w")


def weibull_covariate(
    n: int = 500,
    shape: float = 1.0,
    scale: float = 0.8,
    *,
    gamma: float = -1.0,
    beta: float = 0.5,
    covariate_shape: float = 0.75,
    covariate_scale: float = 0.25,
    outcome_censoring: float = 0.25,
) -> Scenario:
    """Scenario 3: a Weibull covariate, censored by another Weibull.

    The paper only cites this design, so the defaults are a reconstruction. Its three settings
    of (shape, scale) are (1, 0.8), (1/2, 2.2) and (1/4, 22), which each censor about 25%; it
    misprints the last shape as 1.4.

    Parameters
    ----------
    n : int
    shape, scale : float
        Of the distribution that censors the covariate.
    gamma, beta : float
        The coefficients of the covariate and of a fair coin, `x`.
    covariate_shape, covariate_scale : float
        Of the covariate's own distribution.
    outcome_censoring : float
        The share of outcomes censored.

    Examples
    --------
    >>> from ccox import scenarios
    >>> scenarios.weibull_covariate(500, 0.5, 2.2).truth
    {'cens(z, observed)': -1.0, 'x': 0.5}
    """
    check_count("n", n, 2)
    if not min(shape, scale, covariate_shape, covariate_scale) > 0:
        raise CcoxError("Weibull shapes and scales must be positive.")

    def draw(uniforms: Array) -> dict[str, Array]:
        w = covariate_scale * _exponential(uniforms[0]) ** (1 / covariate_shape)
        x = (uniforms[1] < 0.5).astype(int)
        return {"time": _exponential(uniforms[2]) * np.exp(-gamma * w - beta * x), "w": w, "x": x}

    limit = _uniform_limit("outcome_censoring", draw(_population())["time"], outcome_censoring)

    def sample(rng: np.random.Generator) -> pd.DataFrame:
        uniforms = rng.random((5, n))
        return _censor(
            draw(uniforms),
            scale * _exponential(uniforms[3]) ** (1 / shape),
            limit * (1 - uniforms[4]),
        )

    return Scenario(
        sample, f"Surv(time, event) ~ {_COVARIATE} + x", {_COVARIATE: gamma, "x": beta}, "w"
    )


def multi_trial(
    n: int = 300,
    trials: int = 20,
    r2: float = 0.8,
    *,
    mean: Sequence[float] = (-0.3, -0.2),
    sd: Sequence[float] = (0.3, 0.25),
    tau: float = 0.5,
    follow_up: float = 8.0,
) -> Scenario:
    """Many trials, whose true effects on PFS and on survival are bivariate normal.

    Control arms have a median PFS of about 1 and survival of about 3. In a study the estimators
    are the lines of `meta_surrogacy`, and the terms are "r2", "slope" and "prediction": the error
    in predicting one more trial's true log hazard ratio on survival.

    Parameters
    ----------
    n : int
        The mean number of patients in a trial. Sizes run from half to one and a half times that.
    trials : int
    r2 : float
        The squared correlation of the true effects.
    mean, sd : two floats
        Of the true log hazard ratios, on PFS and on survival.
    tau : float
        Kendall's τ between a patient's times to progression and to death. PFS is the earlier.
    follow_up : float
        Patients are followed for between half of this and all of it.

    Examples
    --------
    >>> import numpy as np
    >>> from ccox import scenarios
    >>> list(scenarios.multi_trial(100, trials=5).sample(np.random.default_rng(1)))
    ['trial', 'trt', 'pfs', 'pfs_event', 'os', 'os_event', 'true_surrogate', 'true_outcome']
    """
    check_count("n", n, 4)
    check_count("trials", trials, 3)
    if not (0 <= r2 <= 1 and 0 <= tau < 1 and follow_up > 0):
        raise CcoxError("r2 must be from 0 to 1, tau from 0 to under 1, and follow_up positive.")
    if np.shape(mean) != (2,) or np.shape(sd) != (2,) or not min(sd) > 0:
        raise CcoxError("mean and sd must each be two numbers, for PFS and survival; sd positive.")
    population = Population(n, r2, (mean[0], mean[1]), (sd[0], sd[1]), tau, follow_up)
    if population.impossible > 0.01:
        raise CcoxError(
            f"In {population.impossible:.0%} of such trials, treatment would make PFS longer than "
            "survival. Reduce sd, or bring the two means closer."
        )
    truth = {"r2": r2, "slope": math.sqrt(r2) * sd[1] / sd[0], "prediction": 0.0}
    return ManyTrials(partial(population.draw, trials), FORMULA, truth, population=population)


def _exponential(uniforms: Array) -> Array:
    return -np.log1p(-uniforms)


def _censor(patients: dict[str, Array], covariate_end: Array, outcome_end: Array) -> pd.DataFrame:
    time, w = patients.pop("time"), patients["w"]
    outcome = {"time": np.minimum(time, outcome_end), "event": (time <= outcome_end).astype(int)}
    covariate = {"z": np.minimum(w, covariate_end), "observed": (w <= covariate_end).astype(int)}
    return pd.DataFrame(outcome | covariate | patients)


@cache
def _population() -> Array:
    """(5, 65,536) evenly spread points of the unit cube."""
    return stats.qmc.Sobol(5, scramble=False).random_base2(16).T + 2.0**-17


def _uniform_limit(name: str, values: Array, rate: float) -> float:
    """The b for which a U(0, b) time censors a share `rate` of `values`."""
    if rate == 0:
        return math.inf
    check_share(name, rate)
    log_limit = optimize.brentq(
        lambda x: np.minimum(values * math.exp(-x), 1).mean() - rate, -100, 100, xtol=1e-8
    )
    return math.exp(log_limit)
