"""What follows a fit, against values frozen from R by fixtures/make_r_after_fit.R."""

import gzip
import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import special

from ccox import CcoxWarning, ccox
from tests.support import FIXTURES, close, r_values

FITS = json.loads(gzip.decompress((FIXTURES / "r_after_fit.json.gz").read_bytes()))["fits"]
TOLERANCE = 1e-6


def fitted(r):
    data = pd.DataFrame(r_values()["tables"][r["table"]]).dropna()
    for name, levels in dict(r_values()["levels"][r["table"]]).items():
        data[name] = pd.Categorical(data[name], levels)
    keywords = {name: r.get(name) for name in ("ties", "weights", "strata", "cluster", "robust")}
    return ccox(r["formula"], data, **keywords), r, data, data.iloc[r["rows"]]


def name(r):
    return f"{r['ties']} {r['formula']}"


@pytest.fixture(scope="module", params=FITS, ids=name)
def case(request):
    return fitted(request.param)


def test_strata_cluster_and_robust_as_keywords(case):
    fit, r, *_ = case
    close(fit.params, r["coef"], TOLERANCE)
    close(fit.cov_params(), r["cov"], TOLERANCE)


@pytest.mark.parametrize("reference", ["zero", "sample", "strata"])
def test_linear_predictor(case, reference):
    fit, r, _, new = case
    values, errors = (np.ravel(r["linear"][reference][part]) for part in ("fit", "se"))
    close(fit.predict(new, se=True, reference=reference).T, [values, errors], TOLERANCE)
    # R multiplies by the root of the risk, where the delta method has the risk itself.
    risk = fit.predict(new, "risk", se=True, reference=reference)
    close(risk.T, [np.exp(values), np.exp(values) * errors], TOLERANCE)


def test_terms(case):
    fit, r, data, new = case
    table = fit.predict(new, "terms", se=True)
    close(table["terms"], r["terms"]["fit"], TOLERANCE)
    close(table["std_err"], r["terms"]["se"], TOLERANCE)
    pd.testing.assert_frame_equal(fit.predict(which="terms").loc[new.index], table["terms"])
    close(fit.predict(data, "terms", reference="zero").sum(axis=1), fit.predict())


def test_expected(case):
    fit, r, _, new = case
    close(fit.predict(which="expected"), r["own_expected"], TOLERANCE)
    table = fit.predict(new, "expected", se=True)
    close(table["expected"], r["expected"]["fit"], TOLERANCE)
    close(fit.predict(which="expected", se=True)["std_err"][new.index], table["std_err"])
    # With a start time R errs. `test_alive_at_for_each_row` checks that case by survfit.
    if r["table"] not in ("cgd", "heart"):
        close(table["std_err"], r["expected"]["se"], TOLERANCE)


@pytest.mark.parametrize("kind", ["martingale", "deviance", "score", "dfbeta", "dfbetas"])
def test_residuals_summed(case, kind):
    fit, r, data, _ = case
    expected = np.array(r["summed"][kind], float)
    if kind == "deviance":
        # With repeated events R leaves d log d out of the Poisson deviance, and often gives NaN.
        events = data.index.to_series().isin(fit.residuals("schoenfeld").index)
        d, m = events.groupby(data[r["by"]]).sum().to_numpy(), np.ravel(r["summed"]["martingale"])
        poisson = np.sign(m) * np.sqrt(2 * (special.rel_entr(d, d - m) - m))
        expected = np.where(d > 1, poisson, expected.ravel())
    for collapse in [r["by"], data[r["by"]][::-1]] + [True] * ("cluster" in r):
        summed = fit.residuals(kind, collapse=collapse)
        close(summed, expected, TOLERANCE)
        assert summed.index.tolist() == sorted(set(data[r["by"]]))


def test_dfbetas(case):
    fit, r, *_ = case
    close(fit.residuals("dfbetas").iloc[r["rows"]], r["dfbetas"], TOLERANCE)


def test_alive_at_for_each_row(case):
    fit, r, _, new = case
    since, later = np.add(r["times"][:3], 0.25), np.array(r["later"])
    table = fit.predict_survival(new[:3], r["times"][3], alive_at=since)
    close(table[["survival", "std_err"]], later, TOLERANCE)
    if r["table"] in ("cgd", "heart"):
        start, stop = ("tstart", "tstop") if r["table"] == "cgd" else ("start", "stop")
        table = fit.predict(
            new[:3].assign(**{start: since, stop: r["times"][3]}), "expected", se=True
        )
        close(table.T, [-np.log(later[:, 0]), later[:, 1] / later[:, 0]], TOLERANCE)


@pytest.mark.parametrize("r", [r for r in FITS if "strata" in r], ids=name)
def test_curves_in_every_stratum(r):
    fit, _, _, new = fitted(r)
    new, expected = new[:2].drop(columns=r["strata"]), r["every_stratum"]
    table = fit.predict_survival(new, r["times"])
    assert [name.partition("=")[2] for name in table["stratum"].unique()] == [
        name.rpartition("=")[2] for name in expected["strata"]
    ]
    close(table["survival"], expected["survival"], TOLERANCE)
    close(table["std_err"], expected["std_err"], TOLERANCE)
    close(fit.predict_median(new)["median"], np.array(expected["median"], float), TOLERANCE)


def test_drop1(case):
    fit, r, *_ = case
    with pytest.warns(CcoxWarning, match="independent") if "cluster" in r else nullcontext():
        table = fit.drop1()
    assert table.index.tolist() == r["dropped"]["term"]
    for column in ("df", "aic", "chisq", "pvalue"):
        close(table[column], r["dropped"][column], TOLERANCE)


def test_update(case):
    fit, r, *_ = case
    changed = fit.update(r["change"])
    close(changed.params, r["changed"]["coef"], TOLERANCE)
    close(changed.cov_params(), r["changed"]["cov"], TOLERANCE)
