"""What formulas mean."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from ccox import CcoxError, CcoxWarning, ccox
from tests.formula import support
from tests.support import RIGHT, close, same_fit, trial

DATA = trial(2, 150).assign(
    grade=lambda t: pd.Categorical(t.k.map({1: "low", 2: "mid", 3: "high"}), ["low", "mid", "high"])
)


def design(right, data=DATA):
    return support.design(right, data)


@pytest.mark.parametrize(
    "right",
    [
        "x:arm + site + x",
        "site * grade",
        "site:x",
        "site / x",
        "(x + arm + site)**2",
        "site:grade + x",
        "C(k) * x",
        "C(k - 1.0)",
        "C(site, contr.sum) * x",
        "C(site, Treatment('b'))",
        "C(grade, contr.poly)",
        "C(site, contr.helmert):arm + arm",
        "C(site, levels=['c', 'a', 'b'])",
        "bs(x, df=4) * arm",
        "bs(x, df=5, include_intercept=True)",
        "poly(x, 3)",
        "center(x) + scale(z)",
        "np.log(z) + {x ** 2}",
        "cr(x, df=3, constraints='center')",
        "x * arm - arm",
        "site + x %in% site",
        "I(x > 0)",
    ],
)
def test_columns_are_formulaics(right):
    expected = formulaic.model_matrix(right, DATA).drop(columns="Intercept")
    assert list(design(right)) == list(expected)
    close(design(right), expected)


@pytest.mark.parametrize("right", ["0 + site", "site - 1", "1 + site"])
def test_there_is_never_an_intercept(right):
    assert list(design(right)) == ["site[T.b]", "site[T.c]"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda t: t.x**2),
        ("I((x + k)^2 + 1)", lambda t: (t.x + t.k) ** 2 + 1),
        ("I(2 * k^(1 + arm))", lambda t: 2 * t.k ** (1 + t.arm)),
        ("I(k == 1 | k == 3 & arm == 1)", lambda t: (t.k == 1) | ((t.k == 3) & (t.arm == 1))),
        ("I(!(x > 0) & site != 'a')", lambda t: (t.x <= 0) & (t.site != "a")),
        ("(~(x > 0) | site %in% c('a'))", lambda t: (t.x <= 0) | (t.site == "a")),
        ("I((2 * k) %% 4 + 2 * k %% 2)", lambda t: 2 * t.k % 4 + 2 * (t.k % 2)),
        ("factor(arm, c(1, 0), labels=c('a', 'b'))", lambda t: 1 - t.arm),
        ("I(0 < x < 1)", lambda t: t.x.between(0, 1)),
        ("I((x > 0) + (k > 1))", lambda t: (t.x > 0).astype(int) + (t.k > 1)),
        ("I(k %in% c(1, 3))", lambda t: t.k != 2),
        ("log(z, 2)", lambda t: np.log2(t.z)),
        (
            "ifelse(x > 0, pmin(x, 1), as.numeric(k))",
            lambda t: t.x.clip(upper=1).where(t.x > 0, t.k),
        ),
        ("relevel(factor(arm), ref='1')", lambda t: 1 - t.arm),
        ("I(small^8)", lambda t: t.k**8),
        ("factor(arm)", lambda t: t.arm),
        ("as.factor(arm)", lambda t: t.arm),
        ("factor(arm, levels=c(1, 0))", lambda t: 1 - t.arm),
        ("I(site == '(^a]')", lambda t: 0 * t.x),
        ("site.isin(['a', 'b'])", lambda t: t.site != "c"),
        ("I(k.map(lambda v: v % 2))", lambda t: t.k % 2),
        ("`my x`", lambda t: t.x),
        ("np.exp(`x`) ", lambda t: np.exp(t.x)),
        ("I(`my x` * `my x 2`)", lambda t: t.x * t.k),
        ("ph.ecog", lambda t: t.k),
        ("log(ph.ecog)", lambda t: np.log(t.k)),
        ("sqrt(in.trial)", lambda t: np.sqrt(t.k)),
        ("log(log)", lambda t: np.log(t.z)),
        ("class", lambda t: t.k),
        ("Q('my x')", lambda t: t.x),
        ("I(größe * 2)", lambda t: 2 * t.x),
    ],
)
def test_expressions_mean_what_an_r_user_expects(term, expected):
    names = {
        "my x": "x",
        "my x 2": "k",
        "ph.ecog": "k",
        "in.trial": "k",
        "log": "z",
        "class": "k",
        "größe": "x",
    }
    data = DATA.assign(
        small=DATA.k.astype("int8"), **{new: DATA[old] for new, old in names.items()}
    )
    close(design(term, data), expected(data))


def test_the_callers_variables_and_functions():
    cut, outside = 0.3, DATA.z.to_numpy()  # noqa: F841
    shuffled = DATA.k.sample(frac=1, random_state=0)  # noqa: F841

    def double(values):
        return 2 * values

    fit = ccox("Surv(y, d) ~ I(x > cut) + double(outside) + shuffled", DATA)
    same_fit(fit, ccox("Surv(y, d) ~ I(x > 0.3) + I(2 * z) + k", DATA))
    close(fit.predict({"x": 1, "outside": 1, "shuffled": 0}), fit.params @ [1, 2, 0])
    with pytest.raises(CcoxError, match="no column `cut`"):
        ccox("Surv(y, d) ~ I(x > cut)", DATA, context={})


def test_surv_and_cens_take_expressions_and_keywords():
    data = DATA.assign(status=DATA.seen.map({1: "PD", 0: "SD"}), months=12 * DATA.z)
    fit = ccox(
        'Surv(time=y * 365, event=d > 0, type="right") ~ cens(months / 12, observed=status == '
        '"PD") + x',
        data,
    )
    same_fit(fit, ccox(RIGHT, DATA))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "must be one call of Surv"),
        ("x + arm", "needs an outcome"),
        ("Surv(y, d, type='left') ~ x", "must be right-censored"),
        ("Surv(y, d) ~ cens(z, seen, below=1)", "wrong arguments"),
        ("Surv(y, d) ~ cens(z, seen, type='lft')", "Did you mean `left`"),
        ("Surv(y, d) ~ " + "+".join(f"cens(v{k})" for k in range(21)), "21 different cens"),
        ("Surv(y, d) ~ cens(cens(z, seen), seen)", "cannot stand inside cens"),
        ("Surv(cens(z, seen), d) ~ x", "cannot stand inside Surv"),
        ("Surv(y, d) ~ x + strata(cens(z, seen))", "cannot stand inside strata"),
        ("Surv(y, d) ~ x + offset(cens(z, seen))", "cannot stand inside offset"),
        ("Surv(y, d) ~ I(cens(z, seen) * x)", "Multiply them with a colon"),
        ("Surv(y, d) ~ I(cens(z, seen) - cens(z, seen).mean())", "whole column"),
        ("Surv(y, d) ~ np.log(cens(z - 1, seen))", "where the covariate is"),
        ("Surv(y, d) ~ I(strata(site))", "a term of its own"),
        ("Surv(y, d) ~ x + cluster(site) + cluster(k)", "only one cluster"),
        ("Surv(y, d) ~ x | site", "no |"),
        ("Surv(y, d) ~ 2:x", "cannot be a term"),
        ("Surv(y, d) ~ (x", "cannot be read"),
        ("Surv(y, d) ~ x arm", "cannot be read"),
        ("Surv(y, d) ~ Site", "Did you mean `site`"),
        ("Surv(y, d) ~ strat(site)", "Did you mean `strata`"),
        ("Surv(y, d) ~ np.log(z, k)", "log takes only 1"),
        ("Surv(y, d != '0') ~ x", "compares text with a number"),
        ("Surv(y, d) ~ site.isin([1, 2])", "compares text with a number"),
        ("Surv(y, d) ~ np", "no column `np`"),
        ("Surv(y, d) ~ DATA.x", "is a table"),
        ("Surv(y, d) ~ " + "x + " * 6000 + "x", "characters, and the limit"),
        ("Surv(y, d) ~ " + "(" * 40 + "x" + ")" * 40, "nests brackets"),
        ("Surv(y, d) ~ I(" + "-" * 5000 + "x)", "cannot be read|too long"),
        ("Surv(y, d) ~ " + "*".join(f"v{k}" for k in range(40)), "multiply out"),
        ("Surv(y, d) ~ (x + k + z)^99", "multiply out"),
        ("Surv(y, d) ~ C(x)", "150 levels in 150 rows"),
        ("Surv(y, d) ~ C(z):C(y):C(lo)", "columns, and the limit"),
    ],
    ids=lambda value: value[:50],
)
def test_refusals(formula, message):
    with pytest.raises(CcoxError, match=message):
        ccox(formula, DATA)


def test_the_censored_column_is_never_quietly_taken_as_observed():
    with pytest.warns(CcoxWarning, match="takes the censored values of `z`"):
        ccox("Surv(y, d) ~ cens(z, seen) + z:arm", DATA)
