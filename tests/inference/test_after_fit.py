"""What follows a fit, where R has no answer: censored covariates, bad input, and the search."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccox import CcoxError, CcoxWarning, CensoredCox, CensoredCoxResults, ccox
from ccox.estimators.table import ESTIMATORS
from ccox.inference import median
from tests import literal
from tests.support import FIXTURES, RIGHT, close, same_fit, trial

pytestmark = pytest.mark.filterwarnings("ignore:Survival for")
DATA = trial(5, 120, gamma=-0.3)
EARLY = DATA.query("z < 1 and y < 2")
PLAIN = ccox("Surv(y, d) ~ x + arm", DATA)
FOR_RIGHT_CENSORING = [name for name in ESTIMATORS if "limit" not in name]


@pytest.fixture(scope="module", params=FOR_RIGHT_CENSORING)
def case(request):
    fit = ccox(RIGHT, DATA, estimator=request.param, strata="arm")
    return fit, EARLY.drop(fit.dropped.index, errors="ignore"), request.param


def test_terms_add_up_to_the_linear_predictor(case):
    fit, new, _ = case
    terms = fit.predict(new, "terms", reference="zero", se=True)
    close(terms["terms"].sum(axis=1), fit.predict(new))
    close(terms["terms", "x"], fit.params["x"] * new.x)
    close(terms["std_err", "x"], fit.bse["x"] * new.x.abs())
    close(fit.predict(which="terms").sum(axis=1), fit.predict(reference="sample"))


def test_expected_events(case):
    fit, new, _ = case
    own = fit.predict(which="expected")
    close(own + fit.residuals(), DATA.d[own.index])
    table = fit.predict(new[:6], "expected", se=True)
    for label, row in table.iterrows():
        curve = fit.predict_survival(new.loc[[label]], new.y[label]).iloc[0]
        close(row, [-np.log(curve["survival"]), curve["std_err"] / curve["survival"]])


def test_every_stratum_and_each_rows_own_start(case):
    fit, new, _ = case
    new = new[:3].assign(since=[0.3, 0, 0.7])
    bare, numbers = new.drop(columns="arm"), ["time", "survival", "std_err"]
    table, medians = fit.predict_survival(bare, [0.5, 1], alive_at="since"), []
    assert table["stratum"].tolist() == ["arm=0", "arm=0", "arm=1", "arm=1"] * 3
    for (label, stratum), part in table.groupby(["row", "stratum"], sort=False):
        one, since = bare.loc[[label]].assign(arm=int(stratum[-1])), new.since[label]
        close(part[numbers], fit.predict_survival(one, [0.5, 1], alive_at=since)[numbers])
        medians.append(fit.predict_median(one, alive_at=since).iloc[0])
    close(fit.predict_median(bare, alive_at=new.since[::-1]).drop(columns="stratum"), medians)


def test_drop1_update_and_sums(case):
    fit, _, estimator = case
    smaller = fit.update(". ~ . - x")
    same_fit(smaller, ccox("Surv(y, d) ~ cens(z, seen) + strata(arm)", DATA, estimator=estimator))
    table = fit.drop1()
    assert table["chisq"].min() > 0
    if estimator != "auto":  # whose model for the covariate follows the formula
        close(table.loc["x", ["loglik", "aic"]], [smaller.llf, smaller.aic])
    each = fit.residuals("dfbetas")
    close(each, fit.residuals("dfbeta") / fit.bse)
    close(fit.residuals("dfbetas", collapse="site"), each.groupby(DATA.site).sum())


def test_a_censored_rows_standard_error_is_the_delta_method():
    fit, spread = ccox(RIGHT, DATA), literal.distributions(DATA)
    table, gamma = fit.predict(which="terms", reference="zero", se=True), fit.params.iloc[0]
    for label, row in fit.predict(se=True).iterrows():
        values, masses = map(np.asarray, spread[label][:2])
        tilted = masses * np.exp(gamma * values)
        slope = np.array([tilted @ values / tilted.sum(), DATA.x[label]])
        close(row["std_err"], np.sqrt(slope @ fit.cov_params() @ slope))
        close(table.loc[label, ("terms", "cens(z, seen)")], np.log(tilted.sum()))


def test_terms_averaged_together_are_not_shared_out():
    fit = ccox("Surv(y, d) ~ cens(z, seen) * arm + x", DATA)
    with pytest.warns(CcoxWarning, match="averaged together"):
        table = fit.predict(EARLY, "terms", reference="zero")
    joined = (EARLY.seen == 0) & (EARLY.arm == 1)
    assert table["cens(z, seen):arm"].isna().equals(joined) and table["x"].notna().all()
    close(table[~joined].sum(axis=1), fit.predict(EARLY[~joined]))


@pytest.mark.parametrize("strata", ["site", "k > 1", "site, arm"])
def test_strata_of_any_kind_are_filled_in(strata):
    fit = ccox(f"Surv(y, d) ~ x + strata({strata})", DATA)
    table = fit.predict_survival({"x": 0}, 0.9).set_index("stratum")["survival"]
    baseline = fit.baseline_hazard().query("time < 0.9").groupby("stratum")["survival"].last()
    close(table[baseline.index], baseline)
    close(fit.predict({"x": 2}), 2 * fit.params)


def first_crossings(fit, new, **options):
    table = fit.predict_survival(new, **options)
    reached = {c: table["time"].where(table[c] <= 0.5) for c in ("survival", "lower", "upper")}
    return pd.DataFrame(reached).groupby(table["row"], sort=False).min()


def assert_search_is_exact(fit, new, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(median, "_SCAN_POINTS", 0)
        found = fit.predict_median(new, **options)
    np.testing.assert_array_equal(found, first_crossings(fit, new, **options))


@given(
    st.integers(0, 10**6),
    st.sampled_from([25, 60, 300]),
    st.sampled_from(["x", "x + site + strata(arm)", "cens(z, seen) * x", "1"]),
    st.sampled_from([0.5, 0.05, 1e-4]),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore")
def test_the_search_finds_the_first_crossing(seed, n, right, alpha, efron):
    data = trial(seed, n, step=0.05 * efron)
    fit = ccox(f"Surv(y, d) ~ {right}", data, ties="efron" if efron else "breslow")
    new = data[:40].assign(x=lambda t: 3 * t.x)
    assert_search_is_exact(fit, new, alpha=alpha, alive_at=new.y / 2 if seed % 2 else None)


def test_the_search_sees_a_limit_that_turns_back():
    data = trial(3, 60, step=0)
    fit, new = ccox("Surv(y, d) ~ x", data), pd.DataFrame({"x": np.linspace(-8, 8, 161)})
    upper = fit.predict_survival(new)["upper"].to_numpy().reshape(len(new), -1) <= 0.5
    assert (upper[:, :-1] & ~upper[:, 1:]).any()
    assert_search_is_exact(fit, new)


def test_the_search_with_every_estimator(case):
    assert_search_is_exact(case[0], case[1][:20], alive_at=0.2)


def test_a_table_too_long_is_refused_with_a_remedy():
    data = trial(1, 8000, step=0)
    fit = ccox("Surv(y, d) ~ x", data)
    with pytest.raises(CcoxError, match=r"8,000 rows at .* times=\[(.*)\]") as caught:
        fit.predict_survival()
    times = [float(time) for time in str(caught.value).split("[")[1].split("]")[0].split(",")]
    assert len(fit.predict_survival(times=times)) == 24_000
    with pytest.raises(CcoxError, match="fewer times"):
        fit.predict_survival(times=np.zeros(10**7))


def test_durations_are_days():
    fit, day = (
        ccox("Surv(t, d) ~ x", DATA.assign(t=pd.to_timedelta(DATA.y, "D"))),
        pd.Timedelta("1D"),
    )
    expected = fit.predict_survival(DATA[:2], [1, 2], alive_at=0.5)
    for unit in (day, datetime.timedelta(1), np.timedelta64(24, "h")):
        for times in ([unit, 2 * unit], pd.Series([unit, 2 * unit]), (day, 2 * unit)):
            close(fit.predict_survival(DATA[:2], times, alive_at=unit / 2), expected)
        close(fit.predict_survival(DATA[:2], 2 * unit, alive_at=[unit / 2] * 2), expected[1::2])
    close(fit.predict_median(DATA[:2], alive_at=day), fit.predict_median(DATA[:2], alive_at=1))
    for times in ([1, day], [np.timedelta64(1, "D"), 2], [pd.NaT], -day):
        with pytest.raises(CcoxError, match="times must be"):
            fit.predict_survival(DATA[:2], times)
    with pytest.warns(CcoxWarning, match="taken in days, but `y` is a number"):
        PLAIN.predict_survival(DATA[:2], day)


def test_expected_without_a_time_is_nan():
    with pytest.warns(CcoxWarning, match="NaN for 1 row: missing its time"):
        values = PLAIN.predict({"x": [0, 0], "arm": [0, 0], "y": [None, 1]}, "expected")
    assert values.isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("change", "right"),
    [
        (". ~ . + k", "x * arm + strata(site) + k"),
        ("+ k + x", "x * arm + strata(site) + k"),
        ("~ . - strata(site)", "x * arm"),
        ("~ . - arm:x", "x * arm + strata(site) - arm:x"),
        ("- x*arm + I(x - .5)", "strata(site) + I(x - .5)"),
        ("~ k", "k"),
        ("~ k + .", "k + (x * arm + strata(site))"),
    ],
)
def test_update_edits_the_formula(change, right):
    options = {"weights": DATA.k, "subset": "z > 0.3", "ties": "efron", "robust": True}
    fit = ccox("Surv(y, d) ~ x * arm", DATA, strata="site", **options).update(change)
    assert fit.model.formula == f"Surv(y, d) ~ {right}"
    same_fit(fit, ccox(f"Surv(y, d) ~ {right}", DATA, **options))


def test_update_changes_options_data_and_outcome():
    fit = ccox(RIGHT, DATA, cov_type="bootstrap", reps=4, seed=1, tail="largest")
    same_fit(fit.update(), fit)
    same_fit(fit.update(robust=True, tail=None), ccox(RIGHT, DATA, cov_type="robust"))
    same_fit(
        PLAIN.update("Surv(z, seen) ~ .", DATA[:80]), ccox("Surv(z, seen) ~ x + arm", DATA[:80])
    )
    cut = 0.5  # noqa: F841  (the formula uses it)
    fit = ccox("Surv(y, d) ~ bend(x)", DATA, context={"bend": np.tanh}, cluster=DATA.index // 2)
    expected = ccox("Surv(y, d) ~ np.tanh(x) + I(z > 0.5)", DATA, cluster=DATA.index // 2)
    same_fit(fit.update().update("+ I(z > cut)"), expected)
    loaded = pickle.loads(pickle.dumps(fit))
    with pytest.raises(CcoxError, match="Pass the table"):
        loaded.update("+ I(z > cut)")
    same_fit(loaded.update("+ I(z > cut)", data=DATA), expected)
    with pytest.raises(CcoxError, match=r"saved by ccox 0\.1\.0"):
        CensoredCoxResults.load(FIXTURES / "format-1-weighted.pkl").update(data=DATA)


def test_keywords_are_terms():
    data = DATA.assign(**{"my site": DATA.site, "pair": DATA.index // 2})
    expected = ccox(f"{RIGHT} + strata(site, arm) + cluster(pair)", data)
    for strata in (["my site", "arm"], "site, arm", (DATA.site + DATA.arm.astype(str))[::-1]):
        for cluster in ("pair", data.pair.tolist()):
            same_fit(ccox(RIGHT, data, strata=strata, cluster=cluster), expected)
    model = CensoredCox.from_formula(RIGHT, data, strata=("site", "arm"), cluster="pair")
    same_fit(model.fit(robust=True), expected)
    assert ccox(RIGHT, data, weights="k / 2", robust=False).cov_type == "nonrobust"


def test_subjects_keep_their_labels():
    data = DATA.assign(who=[f"P{k // 2:02}" for k in range(120)][::-1])
    fit = ccox("Surv(y, d) ~ x", data, id="who")
    summed = fit.residuals(collapse=True)
    pd.testing.assert_series_equal(summed, fit.residuals().groupby(data.who).sum())
    loaded = pickle.loads(pickle.dumps(fit))
    close(loaded.residuals(collapse=True), summed)
    with pytest.raises(CcoxError, match=r'collapse=df\["who"\]'):
        loaded.residuals(collapse="who")
    pd.testing.assert_series_equal(loaded.residuals(collapse=data["who"]), summed)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.update("~ . - xx"), "no term `xx` to remove. Did you mean `x`"),
        (lambda: PLAIN.update("k"), "Write the change as a formula"),
        (lambda: PLAIN.update(DATA), "data="),
        (lambda: PLAIN.update(tie="efron"), "Did you mean `ties`"),
        (lambda: PLAIN.update(robust=True, cov_type="bootstrap"), "contradicts"),
        (lambda: PLAIN.update(robust="yes"), "True or False"),
        (lambda: PLAIN.update(cluster="z", robust=False), "would ignore cluster"),
        (lambda: PLAIN.update(cluster=["z", "k"]), "one column"),
        (lambda: PLAIN.update(strata="sight"), "Did you mean `site`"),
        (lambda: PLAIN.update(strata=[1, 2]), "one value for each row"),
        (lambda: PLAIN.residuals(collapse=True), "no `id` or cluster"),
        (lambda: PLAIN.residuals(collapse="hi"), "collapse is missing"),
        (lambda: PLAIN.residuals(collapse=[1]), "one value for each row"),
        (lambda: PLAIN.residuals("schoenfeld", collapse="k"), "belong to events"),
        (lambda: PLAIN.predict({"x": 0, "arm": 0}, "expected"), "no column `y`"),
        (lambda: PLAIN.predict(which="expected", reference="zero"), "no reference"),
        (lambda: PLAIN.predict_median(DATA, alive_at=[1, 2]), "2 times for 120 rows"),
        (lambda: PLAIN.predict_median(DATA, alive_at="when"), "not a column"),
        (lambda: PLAIN.predict_median(DATA, alive_at=DATA.y[:5]), "index does not match"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(CcoxError, match=message):
        call()


@pytest.mark.parametrize("right", ["cens(z, seen):period(0.7) + x", "arm + x + tt(x)"])
def test_effects_that_change_with_time(right):
    tt = {"tt": lambda x, t: x * np.log(t)} if "tt" in right else {}
    fit = ccox(f"Surv(y, d) ~ {right}", DATA, **tt)
    own = fit.predict(which="expected")
    close(own + fit.residuals(), DATA.d[own.index])
    close(fit.predict(EARLY, "expected"), own[EARLY.index])
    assert_search_is_exact(fit, EARLY, alive_at=EARLY.y / 2)
    assert 0.5 < fit.concordance < 1 and np.isnan(fit.exog).all(axis=0).any()
    for options in ({}, {"which": "terms"}, {"se": True}):
        with pytest.raises(CcoxError, match="changes with time"):
            fit.predict(EARLY, **options)
    last = right.rpartition(" ")[2]
    loaded = pickle.loads(pickle.dumps(fit))
    close(loaded.update(f"- {last}", DATA).llf, fit.drop1().loc[last, "loglik"])
    same_fit(loaded.update(data=DATA), fit)


def test_keywords_and_update_with_a_dot_for_all_columns():
    data = DATA[["y", "d", "x", "arm", "site"]]
    fit = ccox("Surv(y, d) ~ .", data, strata="site", cluster=DATA.z).update("- arm")
    same_fit(fit, ccox("Surv(y, d) ~ x + strata(site) + cluster(z)", DATA))


LEFT = 'Surv(y, d) ~ cens(np.maximum(z, 0.5), z > 0.5, type="left") + x'
SEVERAL = "Surv(y, d) ~ cens(z, seen) + cens(np.minimum(k + x, 3), k + x < 3)"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (LEFT, {"estimator": "half-limit"}),
        (LEFT, {"estimator": "joint", "curve": "lognormal"}),
        (RIGHT, {"tail": "free"}),
        ("Surv(y / 3, y, d) ~ cens(z, seen) + x", {"estimator": "joint", "id": DATA.index}),
        ("Surv(y, d) ~ cens(z.where(k < 3), seen) + x", {"estimator": "auto", "missing": "model"}),
        (SEVERAL, {"estimator": "joint", "curve": "normal"}),
        (SEVERAL, {"estimator": "naive"}),
    ],
)
def test_other_kinds_of_censoring(formula, options):
    fit = ccox(formula, DATA, **options)
    new = EARLY.query("seen == 1 or k + x < 3")
    close(fit.predict(new, "terms", reference="zero").to_numpy().sum(axis=1), fit.predict(new))
    own = fit.predict(which="expected", se=True)
    close(own["expected"] + fit.residuals(), DATA.d[own.index])
    assert (own["std_err"] > 0).all() and (fit.drop1()["chisq"] > 0).all()
    assert fit.exog.shape == (fit.nobs, 2) and np.isnan(fit.exog).any()
    assert_search_is_exact(fit, EARLY[:20], alive_at=EARLY.y[:20] / 2)


@pytest.mark.parametrize("options", [{"tail": "free"}, {"estimator": "auto"}])
def test_a_term_in_a_free_tail_carries_the_tails_error(options):
    fit, new = ccox(LEFT, DATA, **options), {"z": [0, 1], "x": [0, 0]}
    terms = fit.predict(new, "terms", reference="zero", se=True)
    close(terms.iloc[:, [0, 2]], fit.predict(new, se=True))
    assert terms["std_err"].iloc[0, 0] > 1.2 * 0.5 * fit.bse.iloc[0]
