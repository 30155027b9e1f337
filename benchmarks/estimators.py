"""Bias and coverage of every estimator, for docs/validation.md:  python benchmarks/estimators.py"""

import numpy as np
import pandas as pd
from tabulate import tabulate

from ccox import Scenario, ccox, scenarios, simulation_study

N, REPS, SEED = 500, 1000, 1
TERM = "cens(z, observed)"
FORMULA = f"Surv(time, event) ~ {TERM} + trt"
ESTIMATORS = [
    "full-data",
    "joint",
    "weighted",
    "conditional-mean",
    "complete-case",
    "mean",
    "median",
    "naive",
]


def observe(w, trt, time, end, limit):
    return pd.DataFrame(
        {
            "time": np.minimum(time, end),
            "event": time <= end,
            "z": np.minimum(w, limit),
            "observed": w <= limit,
            "trt": trt,
            "w": w,
        }
    )


def censored_by_death(rng):
    """W is a time, and is watched only while the patient is alive and followed."""
    trt, w = rng.integers(2, size=N), rng.uniform(0, 2, N)
    time, end = rng.exponential(np.exp(0.7 * w + 0.3 * trt)), rng.uniform(0, 8, N)
    return observe(w, trt, time, end, np.minimum(time, end))


def depends_on_treatment(rng):
    """Treatment moves W from U(0, 2) to U(0.5, 2.5)."""
    trt = rng.integers(2, size=N)
    w = rng.uniform(0, 2, N) + 0.5 * trt
    time = rng.exponential(np.exp(-0.7 * w + 0.5 * trt))
    return observe(w, trt, time, rng.uniform(0, 2, N), rng.uniform(0, 3.5, N))


def strength(gamma, outcome_censoring=0.2):
    return scenarios.uniform_covariate(
        N, gamma=gamma, covariate_censoring=1 / 2.05, outcome_censoring=outcome_censoring
    )


DESIGNS = {
    "Scenario 1": (scenarios.uniform_covariate(N), {}),
    "Scenario 3, (1, 0.8)": (scenarios.weibull_covariate(N, 1, 0.8), {}),
    "Scenario 3, (1/2, 2.2)": (scenarios.weibull_covariate(N, 0.5, 2.2), {}),
    "Scenario 3, (1/4, 22)": (scenarios.weibull_covariate(N, 0.25, 22), {}),
    "Strong effect": (strength(2), {}),
    "Censored by death": (Scenario(censored_by_death, FORMULA, {TERM: -0.7, "trt": -0.3}, "w"), {}),
    "Depends on treatment": (
        Scenario(depends_on_treatment, FORMULA, {TERM: 0.7, "trt": -0.5}, "w"),
        {"given": "trt"},
    ),
}


def performance():
    rows = []
    for name, (scenario, options) in DESIGNS.items():
        table = simulation_study(scenario, ESTIMATORS, REPS, seed=SEED, n_jobs=-1, **options).table
        cells = [
            f"{r.bias / r.truth:+.1%}, {r.emp_se:.3f}, {r.coverage:.1%}"
            + f", {r.failed} failed" * (r.failed > 0)
            for r in table.xs(TERM, level="term").itertuples()
        ]
        rows.append([name, *cells])
    for part in (slice(0, 4), slice(4, 8)):
        print(
            tabulate([[row[0], *row[1:][part]] for row in rows], ["", *ESTIMATORS[part]], "pipe"),
            end="\n\n",
        )

    choices = {
        "without `given`": {"estimator": "joint"},
        'given="trt"': {"estimator": "joint", "given": "trt"},
    }
    table = simulation_study(
        DESIGNS["Depends on treatment"][0], choices, REPS, seed=SEED, n_jobs=-1
    ).table
    print(table[["truth", "mean", "coverage", "failed"]].round(3).to_string(), end="\n\n")


def warning_rule():
    """How often the weighted fit's summary points to the joint estimator."""
    designs = {
        "Scenario 1, n = 200": scenarios.uniform_covariate(200),
        "Scenario 1": DESIGNS["Scenario 1"][0],
        "Scenario 3, (1, 0.8)": DESIGNS["Scenario 3, (1, 0.8)"][0],
        **{f"γ = {gamma}": strength(gamma) for gamma in (1, 1.25, 1.5, 2, -1, -2)},
        "γ = 2, 80% of outcomes censored": strength(2, 0.8),
    }
    rows = []
    for name, scenario in designs.items():
        rng, truth = np.random.default_rng(SEED), scenario.truth[TERM]
        fits = (ccox(scenario.formula, scenario.sample(rng)) for _ in range(REPS))
        coef, se, warned = np.array(
            [(f.params[TERM], f.bse[TERM], "joint" in " ".join(f.notes)) for f in fits]
        ).T
        covered = np.abs(coef - truth) < 1.96 * se
        rows.append(
            [
                name,
                f"{coef.mean() / truth - 1:+.1%}",
                f"{covered.mean():.1%}",
                f"{warned.mean():.1%}",
            ]
        )
    print(tabulate(rows, ["Design", "Bias", "Coverage", "Fits with the note"], "pipe"))


if __name__ == "__main__":
    performance()
    warning_rule()
