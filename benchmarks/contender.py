"""One Python fitter in a process of its own, started by race.py as `contender.py NAME CLOCK`.

A line with a file, its column names, a formula and the ties sets up a fit. A line with a number
makes that many fits, and is answered with the seconds that each took.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd


def fitter(name, table, text, ties):
    """The whole call that a user would make, standard errors included where there are any."""
    covariates = text.partition("~ ")[2]
    if name.startswith("ccox"):
        from ccox import ccox

        options = {"ties": ties, "id": "patient" if "patient" in table else None}
        if name == "ccox":
            return lambda: ccox(text, table, **options).bse

        def with_extras():
            fit = ccox(text, table, **options)
            return str(fit.summary()), fit.concordance, fit.residuals()

        return with_extras
    if name == "survival (Rust)":
        import survival

        return lambda: survival.coxph(text, table, ties=ties)
    if name == "lifelines":
        from lifelines import CoxPHFitter

        return lambda: CoxPHFitter().fit(table, "time", "event", formula=covariates)
    if name == "scikit-survival":
        from sksurv.linear_model import CoxPHSurvivalAnalysis
        from sksurv.util import Surv

        return lambda: CoxPHSurvivalAnalysis(ties=ties).fit(
            table[covariates.split(" + ")], Surv.from_dataframe("event", "time", table)
        )
    from statsmodels.duration.hazard_regression import PHReg

    return lambda: (
        PHReg.from_formula(f"time ~ {covariates}", table, status="event", ties=ties).fit().bse
    )


def read(path, names):
    columns = zip(names, np.fromfile(path).reshape(len(names), -1), strict=True)
    return pd.DataFrame({k: v.astype(int) if (v % 1 == 0).all() else v for k, v in columns})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, clock = sys.argv[1], time.process_time if sys.argv[2] == "cpu" else time.perf_counter
    for line in sys.stdin:
        first, *rest = line.rstrip("\n").split("\t")
        if rest:
            table = read(first, rest[0].split())
            fitter(name, table[:400], *rest[1:])()  # imports and caches are not part of a fit
            fit = fitter(name, table, *rest[1:])
            print("ready", flush=True)
            continue
        started = clock()
        for _ in range(int(first)):
            fit()
        print((clock() - started) / int(first), flush=True)
