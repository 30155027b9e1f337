import numpy as np
import pytest
from scipy import stats

from ccox import CcoxError, CcoxWarning, ccox, scenarios
from tests.support import COLON, RIGHT, close, trial

DATA = trial(4, 120)


@pytest.mark.parametrize(
    "term",
    [
        "cens(z, seen)", "cens(z,seen)", "`cens(z, seen)`", "I(x^2)", "I(x ** 2)", "size[T.<=20]",
        "cens(z, seen):x", 'I(site == "a")', "x",
    ],
)  # fmt: skip
def test_tests_take_term_names(term):
    data = DATA.assign(size=np.where(DATA.arm == 1, "<=20", "20-50"))
    fit = ccox('Surv(y, d) ~ cens(z, seen) * x + I(x^2) + size + I(site == "a")', data)
    spelt = {
        "cens(z,seen)": "cens(z, seen)",
        "I(x^2)": "I(x ** 2)",
        'I(site == "a")': "I(site == 'a')",
    }
    name = spelt.get(term, term.strip("`"))
    close(fit.t_test(f"{term} = 0").pvalue, fit.pvalues[name])
    close(fit.t_test(f"2 * {term} = 1e-1").tvalue, (fit.params[name] - 0.05) / fit.bse[name])
    close(fit.t_test(f"{term} * -1 = -0.5").tvalue, (0.5 - fit.params[name]) / fit.bse[name])
    close(fit.wald_test(f"{term} = 0").statistic, fit.tvalues[name] ** 2)
    close(fit.f_test(term).fvalue, fit.tvalues[name] ** 2)


def test_joint_wald_tests():
    fit = ccox("Surv(y, d) ~ cens(z, seen) * site", DATA)
    table = fit.wald_test_terms(combine_terms=["cens("]).table
    assert table["df_constraint"].to_dict() == {
        "cens(z, seen)": 1,
        "site": 2,
        "cens(z, seen):site": 2,
        "cens(": 3,
    }
    coef, cov = fit.params.iloc[1:3], fit.cov_params().iloc[1:3, 1:3]
    statistic = coef @ np.linalg.solve(cov, coef)
    close(table.loc["site", ["statistic", "pvalue"]], [statistic, stats.chi2.sf(statistic, 2)])
    close(fit.wald_test("site[T.b] = 0, site[T.c] = 0").statistic, statistic)
    close(fit.wald_test("site = 0").statistic, statistic)
    for hypothesis, message in (
        ("site[T.d] = 0", "no coefficient `site.T.d.`"),
        ("1 = 0", "no coefficient"),
        ("exp(site[T.b]) = 1", "Write linear equations"),
        ([1], "5 columns"),
    ):
        with pytest.raises(CcoxError, match=message):
            fit.t_test(hypothesis)


def test_anova_holds_the_rows_when_cens_goes(colon):
    fit = ccox("Surv(os, os_event) ~ trt + cens(pfs, pfs_event)", colon)
    smaller = ccox("Surv(os, os_event) ~ trt", colon.drop(fit.dropped.index))
    close(fit.anova()["loglik"], [smaller.llf, fit.llf])
    statistic = 2 * (fit.llf - smaller.llf)
    close(fit.compare_lr_test(smaller), [statistic, stats.chi2.sf(statistic, 1), 1])


def test_an_offset_is_nested_in_its_term():
    larger, smaller = ccox(RIGHT, DATA), ccox("Surv(y, d) ~ cens(z, seen) + offset(0.4 * x)", DATA)
    close(larger.compare_lr_test(smaller)[0], 2 * (larger.llf - smaller.llf))


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x", {}, "different rows"),
        ("cens(z, seen)", {"curve": "nelson-aalen"}, "different censored covariates or curves"),
        ("cens(z, seen)", {"ties": "efron"}, "ties"),
        ("cens(z, seen)", {"weights": "k"}, "different weights"),
        ("cens(z, seen) + strata(arm)", {}, "different strata"),
        (
            "cens(z, seen)",
            {"estimator": "conditional-mean", "tail": "drop"},
            "different estimators",
        ),
        ("cens(z, seen) + arm", {}, "not nested"),
        ("np.log(cens(z, seen))", {}, "not nested"),
        ("cens(z, seen) + x + k + arm", {}, "not nested"),
    ],
)
def test_likelihood_ratio_is_refused(right, options, message):
    with pytest.raises(CcoxError, match=message):
        ccox(f"{RIGHT} + k", DATA).compare_lr_test(ccox(f"Surv(y, d) ~ {right}", DATA, **options))


def test_likelihood_ratio_warns_under_sampling_weights():
    fits = [
        ccox(formula, DATA, weights="k / 2") for formula in (RIGHT, "Surv(y, d) ~ cens(z, seen)")
    ]
    with pytest.warns(CcoxWarning, match="assume independent rows"):
        fits[0].compare_lr_test(fits[1])


def test_proportional_hazards_holds_its_level_with_a_censored_covariate():
    scenario, rng = scenarios.uniform_covariate(300), np.random.default_rng(0)
    tables = [ccox(scenario.formula, scenario.sample(rng)).test_ph()["pvalue"] for _ in range(400)]
    rejected = (np.array(tables) < 0.05).mean(axis=0)
    # Three standard errors of a 5% rate in 400 trials.
    assert np.abs(rejected[[0, -1]] - 0.05).max() < 0.033


def test_concordance_with_a_censored_covariate():
    fit = ccox(f"{RIGHT} + strata(arm)", DATA, weights="k")
    used, risk = DATA.drop(fit.dropped.index), fit.predict()
    pairs = [
        (a.k * b.k, np.sign(risk[a.Index] - risk[b.Index]))
        for a in used.itertuples()
        for b in used.itertuples()
        if a.d and a.arm == b.arm and (b.y > a.y or (b.y == a.y and not b.d))
    ]
    weight, agreement = np.array(pairs).T
    close(fit.concordance, (1 + np.average(agreement, weights=weight)) / 2)


def test_bootstrap_refits_the_curve_to_each_resample(colon):
    draws = ccox(COLON, colon).bootstrap(3, seed=5)[2]
    for number, draw in enumerate(draws):
        rng = np.random.default_rng(np.random.SeedSequence(5, spawn_key=(0, number)))
        close(draw, ccox(COLON, colon.iloc[rng.integers(929, size=929)]).params)
    close(ccox(COLON, colon, cov_type="bootstrap", reps=3, seed=5).cov_params(), np.cov(draws.T))


def test_bootstrap_resamples_clusters():
    twins = DATA.loc[DATA.index.repeat(2)].assign(pair=lambda t: t.index)
    options = {"cov_type": "bootstrap", "reps": 20, "seed": 2}
    close(
        ccox("Surv(y, d) ~ x + cluster(pair)", twins, **options).bse,
        ccox("Surv(y, d) ~ x", DATA, **options).bse,
    )


def test_failed_bootstrap_replicates_are_reported():
    data = DATA.assign(rare=DATA.index.isin(DATA.query("d == 1 and y > 0.5").index[:2]))
    with pytest.warns(CcoxWarning, match=r"\d+ of 60 bootstrap replicates failed.*`rare`"):
        fit = ccox("Surv(y, d) ~ rare", data, cov_type="bootstrap", reps=60, seed=1)
    assert "replicates failed" in str(fit)
