import numpy as np
import pandas as pd
import pytest

from ccox import CcoxError, CcoxWarning, ccox
from tests import literal
from tests.support import COLON, RIGHT, close, trial

DATA = trial(5, 120, gamma=-0.3)


@pytest.mark.filterwarnings("ignore:Survival for")
@pytest.mark.parametrize(
    "options", [{}, {"tail": "exponential"}, {"tail": "largest", "curve": "cox", "given": "x"}]
)
def test_a_censored_patient_has_the_expected_relative_risk(options):
    fit, spread = ccox(RIGHT, DATA, **options), literal.distributions(DATA, **options)
    gamma, beta = fit.params
    risk = pd.Series(
        {
            i: item[1] @ np.exp(gamma * item[0] + beta * DATA.x[i])
            for i, item in enumerate(spread)
            if item
        }
    )
    used = DATA.loc[risk.index]
    close(fit.predict(used[["z", "seen", "x"]], "risk"), risk, 1e-6)
    baseline = sum(1 / risk[used.y >= t].sum() for t in used.y[(used.d == 1) & (used.y <= 1.1)])
    close(fit.predict_survival(used, 1.1)["survival"], np.exp(-baseline * risk), 1e-6)


def test_the_band_allows_for_the_coefficients():
    fit, patient = ccox(RIGHT, DATA), {"z": 0.5, "seen": 0, "x": 1}
    used = DATA.drop(fit.dropped.index)
    times = used.y[(used.d == 1) & (used.y <= 1.1)]

    def jumps(params):
        risk = np.exp(fit.model.predict(params))
        return np.exp(fit.model.predict(params, patient)) / [risk[used.y >= t].sum() for t in times]

    slope = np.array(
        [(jumps(fit.params + h) - jumps(fit.params - h)).sum() / 2e-5 for h in 1e-5 * np.eye(2)]
    )
    variance = (jumps(fit.params) ** 2).sum() + slope @ fit.cov_params() @ slope
    row = fit.predict_survival(patient, 1.1).iloc[0]
    close(row["std_err"] / row["survival"], np.sqrt(variance), 1e-6)


@pytest.mark.parametrize("estimator", ["weighted", "joint", "conditional-mean", "mean"])
def test_one_row_is_coded_as_it_was_in_the_fit(estimator):
    data = DATA.assign(seen=DATA.seen + 1)
    fit = ccox(
        "Surv(y, d) ~ poly(cens(z, seen), 2) + site + bs(x, df=4) + strata(arm)",
        data,
        estimator=estimator,
    )
    for label in data.query("z < 1").groupby("seen").head(2).index:
        for row in (
            data.loc[[label]].drop(columns=["y", "d"]),
            data.loc[label],
            data.loc[label].to_dict(),
        ):
            close(fit.predict(row), fit.predict()[label])


def test_rounding_does_not_move_a_patient_past_a_step():
    fit = ccox(RIGHT, DATA)
    close(
        fit.predict({"z": 0.6 - 1e-15, "seen": 0, "x": 0}),
        fit.predict({"z": 0.6, "seen": 0, "x": 0}),
    )


@pytest.mark.filterwarnings("ignore:Survival for 1 patient")
@pytest.mark.parametrize("estimator", ["weighted", "joint", "conditional-mean"])
def test_unusable_rows_are_nan_in_place(colon, estimator):
    fit = ccox(COLON, colon, estimator=estimator)
    new = pd.DataFrame(
        {"pfs": [1, 1, 99], "pfs_event": [0, 1, 0], "trt": [1, None, 0]}, index=list("abc")
    )
    with pytest.warns(CcoxWarning, match="NaN for 2 rows: missing trt .*beyond the fitted curve"):
        linear, curves, medians = (
            fit.predict(new),
            fit.predict_survival(new, [1, 2]),
            fit.predict_median(new),
        )
    assert linear.isna().to_dict() == {"a": False, "b": True, "c": True}
    assert curves["row"].tolist() == list("aabbcc")
    assert curves["survival"].isna().tolist() == [False] * 2 + [True] * 4
    assert medians.loc[["b", "c"]].isna().all(axis=None)
    for row in "bc":
        with pytest.warns(CcoxWarning, match="NaN for 1 row"):
            assert fit.predict_survival(new.loc[[row]], 1)["survival"].isna().all()


@pytest.mark.parametrize(
    ("right", "new", "message"),
    [
        ("site", {"site": "d"}, "`site` has a level that the fit never saw: 'd'"),
        ("C(k)", {"k": 4}, "never saw: 4"),
        ("x + strata(site)", {"x": 0, "site": "d"}, "never saw: 'd'"),
        ("x + strata(arm, arm + k)", {"x": 0, "arm": 1, "k": 0}, "never saw the combination arm=1"),
        ("cens(z, seen)", {"z": 1}, "no column `seen`"),
        ("x", {"x": "high"}, "must be numbers"),
        ("I(x - x.mean())", {"x": 1}, "depends on the whole column"),
        ("pd.qcut(x, 3)", {"x": 1}, "depends on the whole column"),
        ("I(k == 1)", {"k": "1"}, "numbers stored as text"),
        ("cens(z, seen)", {"z": 1, "seen": 2}, "Code the new data the same way"),
    ],
)
def test_new_data_that_the_fit_cannot_code(right, new, message):
    with pytest.raises(CcoxError, match=message):
        ccox(f"Surv(y, d) ~ {right}", DATA).predict(new)


def test_only_the_joint_estimator_predicts_the_unprogressed_and_the_other_says_so(colon):
    like_her = colon.query("trt == 1 and pfs > 1")
    seen = ccox("Surv(os, os_event) ~ 1", like_her).predict_survival(like_her[:1], 5).iloc[0]
    patient = {"pfs": 1, "pfs_event": 0, "trt": 1}
    joint = ccox(COLON, colon, estimator="joint", given="trt").predict_survival(
        patient, 5, alive_at=1
    )
    assert seen["lower"] < joint["survival"][0] < seen["upper"]
    for tail in ("drop", "largest"):
        with pytest.warns(CcoxWarning, match="may be far off"):
            weighted = ccox(COLON, colon, tail=tail).predict_survival(patient, 5, alive_at=1)
        assert weighted["survival"][0] < seen["lower"]


def test_a_spline_is_extrapolated_with_a_warning():
    spline, cubic = (ccox(f"Surv(y, d) ~ {term}", DATA) for term in ("bs(x, df=3)", "poly(x, 3)"))
    with pytest.warns(CcoxWarning, match="extrapolated"):
        close(np.diff(spline.predict({"x": [0, 5]})), np.diff(cubic.predict({"x": [0, 5]})))


def test_conditional_survival_and_its_median():
    fit, patient = ccox(RIGHT, DATA), {"z": 0.3, "seen": 1, "x": 1}
    whole = fit.predict_survival(patient).set_index("time")["survival"]
    later = fit.predict_survival(patient, alive_at=0.6).set_index("time")["survival"]
    close(later, (whole / whole[0.6]).clip(upper=1))
    assert (
        fit.predict_median(patient, alive_at=0.6)["median"].iloc[0] == later.index[later <= 0.5][0]
    )


def test_times_beyond_follow_up_warn_and_bad_times_fail():
    fit = ccox("Surv(y, d) ~ x", DATA)
    with pytest.warns(CcoxWarning, match="Follow-up ends"):
        fit.predict_survival({"x": 0}, [100])
    for times in ([-1], [np.nan], "soon", [[1, 2]]):
        with pytest.raises(CcoxError, match="times must be"):
            fit.predict_survival({"x": 0}, times)


def test_the_baseline_hazard_survives_a_wild_value_but_not_a_distant_zero():
    wild = pd.concat([DATA, DATA[:1].assign(x=9999, y=0.01, d=1)], ignore_index=True)
    table = ccox("Surv(y, d) ~ x", wild).baseline_hazard()
    close(table[1:], ccox("Surv(y, d) ~ x", DATA).baseline_hazard(), 1e-5)
    for shift in (1e4, -1e4):
        with pytest.raises(CcoxError, match="Centre the covariates"):
            ccox("Surv(y, d) ~ x", DATA.assign(x=DATA.x + shift)).baseline_hazard()
