"""One Python fitter in a process of its own: it fits once for each line read, and prints the time.

Started by speed.py as `contender.py NAME ROWS COLUMNS SHAPE`.
"""

import sys
import time

from tables import formula, make_table


def fitter(name, table, ties):
    """The whole call that a user would make, standard errors included where there are any."""
    plain, censored = formula(table, censored=False), formula(table, censored=True)
    covariates = plain.partition("~ ")[2]
    if name.startswith("ccox"):
        from ccox import ccox

        options = {"ties": ties, "id": "patient" if "patient" in table else None}
        options |= {
            "ccox joint": {"estimator": "joint"},
            "ccox cox curve": {"curve": "cox", "given": "x1"},
        }.get(name, {})
        censored += " + cens(z, seen):x1" * (name == "ccox interaction")
        if name != "ccox with extras":
            return lambda: ccox(censored, table, **options).bse

        def with_extras():
            fit = ccox(censored, table, **options)
            return fit.bse, fit.concordance, fit.residuals(), fit.llnull

        return with_extras
    if name == "survival (Rust)":
        import survival

        return lambda: survival.coxph(plain, table, ties=ties)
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


if __name__ == "__main__":
    name, rows, columns, shape = sys.argv[1:]
    ties = "efron" if shape == "efron" else "breslow"
    fitter(name, make_table(300, 3), ties)()  # imports and caches are not part of a fit
    fit = fitter(name, make_table(int(rows), int(columns), shape), ties)
    print("ready", flush=True)
    for line in sys.stdin:
        started = time.perf_counter()
        for _ in range(int(line)):
            fit()
        print((time.perf_counter() - started) / int(line), flush=True)
