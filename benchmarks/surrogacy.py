"""How the surrogacy report behaves, for docs/surrogacy.md:  python benchmarks/surrogacy.py"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tabulate import tabulate

from ccox import ccox, prentice, scenarios

REPS, SEED = 1000, 1
FORMULA = "Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"


def unrelated(rng, n=300):
    """Progression and death are independent, at rates 1 and 1/2."""
    progression, death, end = rng.exponential(1, n), rng.exponential(2, n), rng.uniform(0, 6, n)
    first = np.minimum(progression, death)
    return pd.DataFrame(
        {
            "os": np.minimum(death, end),
            "os_event": death <= end,
            "pfs": np.minimum(first, end),
            "pfs_event": first <= end,
            "trt": rng.integers(2, size=n),
        }
    )


def one(sample, stream):
    data = sample(np.random.default_rng(stream))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a doubtful fit must not slip into the rates
        report = prentice(FORMULA, data, "trt", landmark=0.5, reps=0)
    return {
        **report.criteria["met"],
        "combined": report.combined,
        "complete case": ccox(FORMULA, data, estimator="complete-case").pvalues.iloc[0] < 0.05,
        "time-dependent": report.time_dependent.pvalues.iloc[0] < 0.05,
        "landmark": report.landmark.pvalues.iloc[0] < 0.05,
        **report.effects.iloc[0][["before", "after"]],
    }


def rates(sample):
    streams = np.random.SeedSequence(SEED).spawn(REPS)
    return pd.DataFrame(Parallel(-1)(delayed(one)(sample, stream) for stream in streams)).mean()


def recorded(days, rng):
    """The same trial in a random unit, origin and rounding for each time, with stray rows."""
    units = [1, 7, 365.25 / 12, 30, 365.25]
    ways = [(rng.choice(units), rng.integers(2), rng.choice([1, 2, 12, 12])) for _ in range(2)]
    ways = ways[:1] * 2 if rng.random() < 1 / 3 else ways
    strays = days.index[~days.pfs_event][: rng.choice([0, 1, 4])]
    data = days.assign(pfs=days.pfs.mask(days.index.isin(strays), days.os + 9))
    for name, (unit, origin, digits) in zip(("os", "pfs"), ways, strict=True):
        data[name] = ((data[name] + origin) / unit).round(digits + (unit > 99))
    return data, ways[0] == ways[1]


def one_clock(stream):
    """Whether both times were recorded alike; and the error in standard errors, NaN if withheld."""
    rng = np.random.default_rng(stream)
    days = unrelated(rng)
    days = days.assign(os=np.ceil(days.os * 365), pfs=np.ceil(days.pfs * 365))
    data, alike = recorded(days, rng)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*withheld")
        fit, right = (prentice(FORMULA, x, "trt", reps=0).time_dependent for x in (data, days))
    return alike, np.nan if fit is None else abs((fit.params - right.params) / right.bse).iloc[0]


def clocks(jobs=-1):
    streams = np.random.SeedSequence(SEED).spawn(500)
    results = pd.DataFrame(
        Parallel(jobs)(map(delayed(one_clock), streams)), None, ["alike", "error"]
    )
    rows = [
        [
            "alike" if alike else "differently",
            len(errors),
            errors.isna().sum(),
            f"{errors.max():.2f}",
        ]
        for alike, errors in results.groupby("alike")["error"]
    ]
    header = ["The two times were recorded", "Trials", "Withheld", "Largest error of the others"]
    return tabulate(rows[::-1], header, "pipe", disable_numparse=True)


if __name__ == "__main__":
    null = rates(unrelated)[["surrogate_on_outcome", "time-dependent", "landmark"]]
    null = null.rename({"surrogate_on_outcome": "criterion 3"})
    print(
        tabulate(
            [[name, f"{rate:.1%}"] for name, rate in null.items()], ["Test", "Rejects"], "pipe"
        ),
        end="\n\n",
    )
    print(clocks(), end="\n\n")
    designs = {
        f"{deaths:.0%} deaths": scenarios.pfs_surrogate(300, deaths) for deaths in (0.1, 0.15, 0.2)
    }
    designs["10% deaths, direct effect −0.5"] = scenarios.pfs_surrogate(300, 0.1, beta=-0.5)
    rows = []
    for name, scenario in designs.items():
        mean = rates(scenario.sample)
        rows.append(
            [name, *(f"{share:.1%}" for share in (*mean.iloc[:6], mean["after"] / mean["before"]))]
        )
    print(
        tabulate(
            rows,
            ["Scenario 2", "1", "2", "3", "4", "3 and 4", "3, complete case", "Effect left"],
            "pipe",
        )
    )
