"""What users of statsmodels and joblib expect to work."""

import inspect
import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.imputation.mice import MICE, MICEData
from threadpoolctl import threadpool_info

from ccox import CcoxError, CcoxWarning, CensoredCox, ccox
from ccox.core.options import Resampling
from ccox.core.parallel import replicate
from tests.support import RIGHT, close, trial

DATA = trial(7, 90)
FIT = ccox("Surv(y, d) ~ x + arm + k", DATA)
PEER = PHReg.from_formula("y ~ x + arm + k", DATA, status=DATA.d.to_numpy()).fit()


def same_test(hypothesis, theirs=None):
    theirs = hypothesis if theirs is None else theirs
    ours, peer = FIT.t_test(hypothesis), PEER.t_test(theirs)
    close(ours.tvalue, peer.tvalue, 1e-5)
    ours, peer = FIT.wald_test(hypothesis), PEER.wald_test(theirs, scalar=True)
    close([ours.statistic, ours.df_denom], [peer.statistic, peer.df_denom], 1e-5)


@pytest.mark.parametrize(
    "hypothesis",
    [
        "x = arm = 0", "x = arm = k", "x = arm = k = 0.1", "0 = x = arm", "x = 0.1 = arm",
        "x = arm = 0, k = 1", "(x = arm), (k = 2)", "(x = arm) = 0", "x, arm", "x + arm",
        "(x + arm) / 2 = 1", "2 * (x - arm) = k * 3 + .5", "-x = +arm", "x - (-arm) = 1e-1",
        "x / 4 + 1 = 2 - k", "x = 01", ["x = arm = 0", "k"], np.eye(3)[:2], [0, 1, -1],
        (np.eye(3)[:2], [0.1, 0.2]), (np.eye(3)[1:], np.array([[0.1], [0.2]])),
    ],
    ids=str,
)  # fmt: skip
def test_hypotheses_mean_what_they_do_in_statsmodels(hypothesis):
    same_test(hypothesis)


NUMBERS = st.sampled_from(["2", "0.5", "3e-1", "1.25"])


def expressions(name):
    def grow(inner):
        forms = ["{0} * ({1})", "({1}) / {0}", "(-({1}))", "{1} + {0}", "{0} - ({1})"]
        return st.builds(str.format, st.sampled_from(forms), NUMBERS, inner)

    return st.recursive(st.just(name), grow, max_leaves=3)


@given(expressions("x"), expressions("arm"), expressions("k"), st.data())
def test_the_whole_grammar(first, second, third, data):
    joins = st.sampled_from([" = ", " + ", " - ", ", ", " = 1, "])
    same_test(first + data.draw(joins) + second + data.draw(joins) + third)


@pytest.mark.parametrize(
    "term", ["I(k %% 2)", "I(k %/% 2)", "I(k %in% [1, 3])", "I(x - mean(x, na.rm=True))"]
)
def test_a_term_can_be_named_as_it_was_typed(term):
    fit = ccox(f"Surv(y, d) ~ {term}", DATA)
    close(fit.t_test(f"{term} = 0").pvalue, fit.pvalues)


def test_other_spellings():
    same_test({"x": 0.5, 1: 0.2}, "x = 0.5, arm = 0.2")
    same_test("x == arm == 0", "x = arm = 0")
    same_test(pd.DataFrame({"k": [1], "x": [-1]}), "k - x")
    same_test((np.eye(3)[:2], 0.3), "x = 0.3, arm = 0.3")
    fit = ccox("Surv(y, d) ~ site + x", DATA)
    close(fit.wald_test("site = x = 0").statistic, fit.wald_test(np.eye(3)).statistic)


@pytest.mark.parametrize(
    "hypothesis",
    ["x * arm", "x > 0", "1 / x", "x / 0", "x ** 2", "x =", "", "x = 0 = 1", "x = 0, x = 1",
     "x # k", "x = 0; arm = 0", [np.nan, 1, 0], (np.eye(3), [1, 2])],
    ids=str,
)  # fmt: skip
def test_what_is_no_linear_hypothesis_is_refused(hypothesis):
    with pytest.raises(CcoxError):
        FIT.wald_test(hypothesis)


def inherited_arguments():
    pairs = ((GenericLikelihoodModel, "model"), (GenericLikelihoodModelResults, "fit"))
    for parent, owner in pairs:
        for name, method in inspect.getmembers(parent, inspect.isroutine):
            if not name.startswith("_") and name != "normalized_cov_params":  # set by every fit
                parameters = list(inspect.signature(method).parameters.values())
                yield pytest.param(
                    owner, name, [p for p in parameters if p.name != "self"], id=name
                )


@pytest.mark.parametrize(("owner", "name", "parameters"), list(inherited_arguments()))
def test_inherited_methods_take_their_parents_arguments(owner, name, parameters, tmp_path, capsys):
    fit = ccox("Surv(y, d) ~ x + arm", DATA)
    fit.save(tmp_path / "fit.pkl")
    needed = {
        "params": fit.params, "formula": "Surv(y, d) ~ x", "data": DATA, "r_matrix": "x = 0",
        "fname": tmp_path / "fit.pkl", "fun": sum, "model": fit.model, "term_name": "x",
    }  # fmt: skip
    named = [p for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    values = {p.name: needed[p.name] if p.default is p.empty else p.default for p in named}
    values |= {"nrep": 3} if name == "bootstrap" else {}
    method = getattr(fit.model if owner == "model" else fit, name)
    for chosen in (values, values | ({"method": "newton"} if name in ("fit", "bootstrap") else {})):
        for args, keywords in (((), chosen), (chosen.values(), {})):
            try:
                with warnings.catch_warnings(action="ignore", category=FutureWarning):
                    method(*args, **keywords)
            except NotImplementedError as error:
                assert isinstance(error, CcoxError) and "does not apply" in str(error)


def test_those_arguments_have_their_effect():
    close(FIT.predict(exog=DATA[:3]), FIT.predict()[:3])
    close(FIT.predict(FIT.exog, transform=False), FIT.predict())
    close(FIT.predict(FIT.exog, False, se=True), FIT.predict(se=True))
    assert FIT.conf_int(cols=["k", 0]).index.tolist() == ["k", "x"]
    close(FIT.cov_params(column=["k"]), FIT.bse["k"] ** 2)
    draws = FIT.bootstrap(3, rng=5)[2]
    assert FIT.bootstrap_results is draws
    close(draws, FIT.bootstrap(3, seed=5, store=False)[2])
    for make in (np.random.default_rng, np.random.RandomState):
        close(FIT.bootstrap(3, rng=make(1))[2], FIT.bootstrap(3, rng=make(1))[2])
    for options in ({"callback": print}, {"retall": 1}, {"use_t": True}, {"method": "bfgs"}):
        with pytest.raises(NotImplementedError, match="does not apply"):
            FIT.model.fit(**options)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_mice_pools_by_rubins_rules():
    data = DATA[["y", "d", "z", "seen", "x"]].astype(float)
    data.loc[::7, "x"] = np.nan
    mice = MICE(RIGHT, CensoredCox, MICEData(data), n_skip=0, fit_kwds={"cov_type": "robust"})
    pooled, fits = mice.fit(1, 3), mice.results_list
    params = np.array([fit.params for fit in fits])
    close(pooled.params, params.mean(axis=0))
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    close(pooled.bse**2, within + 4 / 3 * params.var(axis=0, ddof=1))
    assert "cens(z, seen)" in str(pooled.summary())
    # MICE overwrites its table, and each fit must still be of the values that it was given.
    for fit in fits:
        close(fit.model.fit().params, fit.params)
        close(pickle.loads(pickle.dumps(fit)).model.fit().params, fit.params)


def test_a_model_built_from_arrays_predicts_from_one():
    exog = DATA[["x", "arm", "k"]]
    for given_as in (exog, exog.to_numpy()):
        fit = CensoredCox(DATA.y.to_numpy(), given_as, DATA.d.to_numpy()).fit()
        for model in (fit, pickle.loads(pickle.dumps(fit))):
            close(model.predict(exog.to_numpy()), FIT.predict())
        close(fit.model.predict(fit.params, exog.to_numpy().tolist()), FIT.predict())
        close(fit.predict_survival(exog.to_numpy()[0], 1), FIT.predict_survival(DATA[:1], 1))
    with pytest.raises(CcoxError, match="3 columns of exog"):
        fit.predict(np.ones((4, 2)))
    with pytest.raises(CcoxError, match="no names"):
        FIT.predict(exog.to_numpy())
    single = CensoredCox(DATA.y, DATA.x, DATA.d).fit()
    close(single.predict(DATA.x), single.predict())
    close(single.predict(DATA.x.to_numpy()), single.predict())


def test_the_special_arrays_follow_exog():
    exog, early = DATA[["z", "x"]].to_numpy(), (DATA.z < 1).to_numpy()
    fit = CensoredCox(DATA.y, exog, DATA.d, observed=DATA.seen).fit()
    close(fit.predict(np.column_stack([exog, DATA.seen])[early]), fit.predict()[DATA.index[early]])
    with pytest.warns(CcoxWarning, match=r"taken as observed.*column_stack\(\[exog, observed\]"):
        close(fit.predict(exog), exog @ fit.params)
    fit = CensoredCox(DATA.y, exog, DATA.d, strata=DATA.arm, offset=DATA.k).fit()
    with pytest.raises(CcoxError, match=r"column_stack\(\[exog, strata, offset\]"):
        fit.predict(exog)
    whole = np.column_stack([exog, DATA.arm, DATA.k])
    close(fit.predict_survival(whole, 1), fit.predict_survival(times=1))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_every_joblib_backend_gives_the_same_draws(backend):
    """The default, loky, is slow to start, and the tests of studies use it."""
    before = list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]
    plan = Resampling(20, 1, 2)
    with joblib.parallel_config(backend=backend):
        draws = FIT.bootstrap(4, seed=1, n_jobs=2)[2]
        numbers = replicate(lambda rng: rng.random(), plan, "")
    assert np.array_equal(draws, FIT.bootstrap(4, seed=1)[2])
    assert numbers == replicate(lambda rng: rng.random(), Resampling(20, 1), "")
    assert before == (warnings.filters, [pool["num_threads"] for pool in threadpool_info()])
