"""R's formulas against values frozen by fixtures/make_r_formulas.R."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from ccox import ccox
from tests.support import FIXTURES, close

TOLERANCE = 1e-6
FROZEN = json.loads(gzip.decompress((FIXTURES / "r_formulas.json.gz").read_bytes()))
TABLES = {name: pd.DataFrame(columns) for name, columns in FROZEN["tables"].items()}
TABLES["veteran"]["celltype"] = pd.Categorical(TABLES["veteran"].celltype, FROZEN["celltype"])
FUNCTIONS = {
    "log": lambda x, t: x * np.log(t + 20),
    "two": lambda x, t: np.column_stack([x * t / 100, x * (t > 150)]),
}


def name(case):
    return f"{case['table']} {case['formula']}"


@pytest.mark.filterwarnings("ignore:.*(was|were) dropped because")
@pytest.mark.parametrize("r", FROZEN["fits"], ids=name)
def test_the_same_text_gives_the_same_fit(r):
    data = TABLES[r["table"]]
    fit = ccox(r["formula"], data, ties="efron")
    assert fit.nobs == r["nobs"]
    close([fit.llnull, fit.llf], r["loglik"], TOLERANCE)
    if r["formula"].endswith("celltype:strata(trt)"):
        # R drops each stratum's last level, and ccox its first.
        change = np.kron(np.eye(2), [[-1, 1, 0], [-1, 0, 1], [-1, 0, 0]])
        close(fit.params, change @ r["coef"], TOLERANCE)
        close(fit.cov_params(), change @ r["cov"] @ change.T, TOLERANCE)
        return
    close(fit.params, r["coef"], TOLERANCE)
    close(fit.cov_params(), r["cov"], TOLERANCE)
    few = data.drop(fit.dropped.index)[:5]
    close(pickle.loads(pickle.dumps(fit)).predict(few), r["linear"], TOLERANCE)


@pytest.mark.parametrize("r", FROZEN["changing"], ids=name)
def test_effects_that_change_with_time(r):
    data = TABLES[r["table"]]
    options = {"ties": r["ties"], "weights": r["weights"], "tt": FUNCTIONS.get(r["tt"])}
    fit = ccox(r["formula"], data, **options)
    assert fit.nobs == len(data)
    close(fit.params, r["coef"], TOLERANCE)
    close(fit.cov_params(), r["cov"], TOLERANCE)
    close([fit.llnull, fit.llf], r["loglik"], TOLERANCE)
    close(fit.model.fit(cov_type="robust").cov_params(), r["robust"], TOLERANCE)
    close(fit.residuals(), r["martingale"], TOLERANCE)
    close(fit.residuals("score"), r["score"], TOLERANCE)
    close(fit.concordance, r["concordance"], TOLERANCE)
    if "curve" in r:
        curve = pickle.loads(pickle.dumps(fit)).predict_survival(data[2:3], [20, 100, 280])
        close(curve[["survival", "std_err"]], r["curve"], TOLERANCE)
        close(fit.test_ph().chisq["GLOBAL"], r["zph"], TOLERANCE)
