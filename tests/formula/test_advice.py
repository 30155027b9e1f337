"""Messages never reverse an event, and what they propose works when followed."""

import re
import tracemalloc
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ccox import CcoxError, CcoxWarning, ccox
from tests.formula.support import built, design
from tests.support import close, same_fit, trial

DATA = trial(6, 120).assign(
    old=lambda t: t.x > 0, dose=lambda t: pd.Categorical(t.k.map({1: 10, 2: 20, 3: 50}))
)
PLAIN = ccox("Surv(y, d) ~ x", DATA)


def offered(formula, data, special):
    with pytest.raises(CcoxError) as caught:
        ccox(formula, data)
    return re.findall(rf"{special}\([^()]*==[^()]*\)", str(caught.value))


@pytest.mark.parametrize(
    ("name", "event", "other", "certain"),
    [
        ("CNSR", 0, [1, 2], True),
        ("s", "Dead", ["Alive"], True),
        ("s", "Checked", ["Unchecked"], False),
        ("s", "Progressed", ["Progression-free"], False),
        ("s", "Relapse", ["Event-free"], False),
        ("my status", 'a "b"', ["z"], False),
        ("s", 1, [0, 2], False),
        ("s", "Dead", ["Alive", "Dead of other cause"], False),
    ],
)
def test_a_level_is_proposed_alone_only_when_it_is_certain(name, event, other, certain):
    cells = np.resize(np.array(other, object), len(DATA))
    data = DATA.assign(**{name: np.where(DATA.d == 1, event, cells)})
    calls = offered(f"Surv(y, `{name}`) ~ x", data, "Surv")
    assert len(calls) == (1 if certain else 1 + len(other))
    same_fit(
        ccox(f"{calls[0 if certain else sorted([event, *other]).index(event)]} ~ x", data), PLAIN
    )


def test_the_flag_of_cens_is_named_not_its_type():
    data = DATA.assign(e=DATA.seen.map({1: "Detected", 0: "Not detected"}))
    (call,) = offered('Surv(y, d) ~ cens(z, e, type="left")', data, "cens")
    assert (built(call, data).design.bounds.exact == DATA.seen).all()


@pytest.mark.parametrize(
    ("flag", "column"),
    [
        ("CNSR == 1", 1 - DATA.d),
        ("CNSR > 0", (1 - DATA.d) * DATA.k),
        ("CNSR == 2", (1 - DATA.d) * DATA.k),
        ("OS_CNSR != 0", 1 - DATA.d),
        ("censored", 1 - DATA.d),
        ("OSCENSORED", 1 - DATA.d),
        ("isCensored", DATA.d == 0),
        ("censored == 'yes'", DATA.d.map({0: "yes", 1: "no"})),
    ],
)
def test_a_reversed_event_warns(flag, column):
    data = DATA.assign(**{flag.split()[0]: column})
    with pytest.warns(CcoxWarning, match="the reverse") as caught:
        ccox(f"Surv(y, {flag}) ~ x", data)
    remedy = re.search(r"probably mean (.*?)\. If", str(caught[0].message))[1]
    same_fit(ccox(f"Surv(y, {remedy}) ~ x", data), PLAIN)


@pytest.mark.parametrize("flag", ["1 - CNSR", "!CNSR", "uncensored", "not_censored", "censor == 1"])
def test_an_event_the_right_way_round_does_not(flag):
    data = DATA.assign(CNSR=1 - DATA.d, uncensored=DATA.d, not_censored=DATA.d, censor=DATA.d)
    same_fit(ccox(f"Surv(y, {flag}) ~ x", data), PLAIN)


def test_an_overlooked_censoring_code_warns():
    data = DATA.assign(CNSR=(1 - DATA.d) * DATA.k)
    with pytest.warns(CcoxWarning, match="is positive.*You probably mean CNSR == 0"):
        ccox("Surv(y, CNSR != 1) ~ x", data)
    assert ccox("Surv(y, CNSR %in% c(0, 2)) ~ x", data).n_events == data.CNSR.isin([0, 2]).sum()


def test_arithmetic_on_cnsr_is_not_taken_for_cnsr():
    data = DATA.assign(CNSR=(1 - DATA.d) * DATA.k.clip(upper=2))
    with pytest.raises(CcoxError) as caught:
        ccox("Surv(y, 1 - CNSR) ~ x", data)
    calls = re.findall(r"Surv\(y, \(1 - CNSR\) == -?\d\)", str(caught.value))
    assert len(calls) == 3
    same_fit(ccox(f"{calls[-1]} ~ x", data), PLAIN)


def test_censored_coded_one_and_two_could_mean_either():
    data = DATA.assign(censored=2 - DATA.d)
    with pytest.warns(CcoxWarning, match="censored == 1 or censored == 2"):
        ccox("Surv(y, censored) ~ x", data)
    same_fit(ccox("Surv(y, censored == 1) ~ x", data), PLAIN)


def test_the_outcomes_time_as_a_covariate_warns():
    assert "x:period(1, 3)" in built("x + x:log(y)", DATA).doubts[0]
    assert not built("x:period(median(y))", DATA).doubts


def test_a_unit_after_a_result_can_be_removed():
    text = DATA.z.astype(str).where(DATA.z > 0.4, "<0.4 mg/L")
    with pytest.raises(CcoxError, match="one unit") as caught:
        built("cens(v)", DATA.assign(v=text))
    call = re.search(r"write (cens.*)\.$", str(caught.value))[1]
    close(built(call, DATA.assign(v=text)).design.bounds.ends[1], DATA.z.clip(lower=0.4))


def test_a_flag_of_censored_assays_warns():
    assert "blq == 0" in built('cens(z, blq, type="left")', DATA.assign(blq=DATA.seen)).doubts[0]


@pytest.mark.parametrize(
    ("right", "part", "in_r"),
    [
        ("old/z", "old", lambda t: [t.old, t.z * ~t.old, t.z * t.old]),
        ("I(x > 0):z", "I(x > 0)", lambda t: [t.z * ~t.old, t.z * t.old]),
        ("as.numeric(dose)", "as.numeric(dose)", lambda t: [t.k]),
        ("as.numeric(dose.copy())", "as.numeric(dose.copy())", lambda t: [t.k]),
        ("relevel(factor(k - 1), ref=2)", "ref=2", lambda t: [t.k == 1, t.k == 3]),
    ],
)
def test_where_r_differs_both_models_are_spelt_out(right, part, in_r):
    with pytest.warns(CcoxWarning, match="R would") as caught:
        ours = design(right, DATA)
    pattern = r"R's model write (.*?)(?: wherever it appears)?; for this one, (.*)\.$"
    theirs, same = re.search(pattern, str(caught[0].message)).groups()
    close(design(right.replace(part, theirs), DATA).T, in_r(DATA))
    close(design(right.replace(part, same), DATA), ours)


@pytest.mark.parametrize("right", ["old * z", "z + old:z", "old * site", "relevel(factor(k), 2)"])
def test_where_r_agrees_nothing_is_said(right):
    assert not built(right, DATA).doubts


def test_nesting_brings_a_term_that_rs_does_not():
    with pytest.warns(CcoxWarning, match=r"colon in place of %in%; for this one, add \+ site"):
        ours = design("x %in% site", DATA)
    close(design("x %in% site + site", DATA), ours)
    assert design("x:site", DATA).shape[1] == ours.shape[1] - 2
    assert not built("x %in% strata(site)", DATA).doubts


def test_arithmetic_before_membership():
    with pytest.warns(CcoxWarning, match=r"R would test `arm` alone"):
        ours = design("I(k * arm %in% c(1))", DATA)
    close(design("I((k * arm) %in% c(1))", DATA), ours)
    close(design("I(k * (arm %in% c(1)))", DATA), DATA.k * DATA.arm)


def test_membership_of_a_blank():
    data = DATA.assign(site=DATA.site.mask(DATA.index < 2))
    (doubt,) = built("I(site %in% c('a'))", data).doubts
    remedy = re.search(r"write (\(.*\));", doubt)[1].replace("...", "c('a')")
    close(design(remedy, data), data.site == "a")
    assert "R would" in built("x", data, subset="!(site %in% c('a'))").doubts[0]
    assert not built("x", data, subset="site %in% c('a')").doubts


def test_the_dot_leaves_out_columns_with_a_part_of_their_own():
    data = DATA[["y", "d", "z", "seen", "site", "x", "k"]].rename(columns={"x": "my x"})
    right = "cens(z, seen) + strata(site) + ."
    with pytest.warns(CcoxWarning, match=r"for this one, \. - k"):
        assert list(design(right, data, weights="k")) == ["cens(z, seen)", "my x"]
    assert list(design(f"{right} - k", data, weights="k")) == ["cens(z, seen)", "my x"]
    assert list(design(f"{right} + k", data, weights="k"))[-1] == "k"


@pytest.mark.parametrize(
    "right", ["C(arm):strata(site)", "strata(site) + C(arm):C(site)", "strata(site)/arm"]
)
def test_effects_by_stratum_are_the_separate_fits(right):
    each = [ccox("Surv(y, d) ~ arm", part).params for _, part in DATA.groupby("site")]
    close(ccox(f"Surv(y, d) ~ {right}", DATA).params, each)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (r"s.isin(['Z\u00fcrich'])", [1, 0, 0]),
        (r"s.str.contains(r'^\w\d')", [0, 0, 1]),
        (r"s.str.contains('^\w\d')", [0, 0, 1]),
        (r"I(s == 'a\tb')", [0, 1, 0]),
        (r"I(s == r'c1\'')", [0, 0, 1]),
        (r'''I(s == """c1\\'""")''', [0, 0, 1]),
        (r"I(s == 'Zü' + 'rich')", [1, 0, 0]),
    ],
)
def test_strings_are_pythons(term, expected):
    data = pd.DataFrame({"y": 1, "d": 1, "s": ["Zürich", "a\tb", "c1\\'"]})
    close(built(term, data).design.predictors.matrix, expected)


@pytest.mark.parametrize(
    ("term", "context", "new"),
    [
        ("j.age", {"j.age": DATA.x.to_numpy()}, {"j.age": [2.0]}),
        ("I(j.age.abs())", {"j.age": DATA.x}, {"j.age": [-2.0]}),
        ("I(x * unit)", {"unit": 10}, {"x": [1.0], "unit": [2]}),
    ],
)
def test_new_datas_column_comes_before_a_variable(term, context, new):
    fit = ccox(f"Surv(y, d) ~ {term}", DATA, context=context)
    close(fit.predict(new), 2 * fit.params)


def test_a_users_function_comes_before_a_new_one_of_ours():
    context = dict.fromkeys(["period", "tt", "ns", "cut"], np.negative)
    for name in context:
        close(ccox(f"Surv(y, d) ~ {name}(x)", DATA, context=context).params, -PLAIN.params)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=100000)",
        "bs(x, 100000)",
        "bs(x, degree=5000)",
        "cr(x, df=10**5)",
        "ns(x, 1e5)",
        "poly(x, 100000)",
        "cut(x, 10**8)",
        "bs(x, knots=np.linspace(-1, 1, 20000))",
    ],
)
def test_a_huge_basis_is_refused_before_it_is_made(term):
    tracemalloc.start()
    with pytest.raises(CcoxError, match="and the limit is"):
        built(term, DATA)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("pspline(x)", "Penalised terms are not supported"),
        ("ridge(x, z, theta=1)", "Penalised terms are not supported"),
        ("x + frailty(site)", "Frailties"),
        ("x + frailty.gaussian(site, df=2)", "Frailties"),
        ("x + (1 | site)", "Frailties"),
        ("ns(arm, 3)", "must lie strictly between"),
        ("log(.)", "cannot be an argument"),
        ("z + x > 0", "comparisons in brackets"),
        ("splines::ns(x, 3)", "Remove `splines::`"),
        ("df$x", r"Remove `df\$`"),
        ("log(z).fillna(0)", r"needs I\(\) around both"),
        ("log(factor(k))", "a factor is not a number"),
        ("scale(factor(k))", "a factor is not a number"),
        ("max(x, 0)", r"pmin\(\), pmax\(\)"),
        ("I(k %in% 1:2)", "list its numbers"),
        ("cut(x, 3, right=F)", "write FALSE"),
        ("cut(x, 3, dig.lab=2)", "no argument dig_lab="),
        ("I(x - mean(x, 0.1))", "too many arguments"),
        ("factor(arm, labels=c('a', 'b'))", r"levels=c\(0, 1\)"),
        ("cens(z, type='left')", "remove type="),
        ("cens(z, 'seen')", "without quotes"),
        ("as.numeric(relevel(factor(k - 1), 2))", "level or a position"),
    ],
)
def test_what_is_absent_is_refused_by_name(right, message):
    with pytest.raises(CcoxError, match=message):
        built(right, DATA)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("as.logical", DATA.x != 0), ("var", DATA.x.var()), ("as.integer", DATA.x.astype(int))],
)
def test_the_stand_in_for_an_r_function_works(name, expected):
    with pytest.raises(CcoxError) as caught:
        built(f"{name}(x)", DATA)
    remedy = re.findall(r"[\w.]*\(x[^()]*\)(?:\^2)?", str(caught.value))[-1]
    close(design(f"I(z * {remedy})", DATA), DATA.z * expected)


def test_an_arrow_dictionary_and_unused_columns():
    for rows in (DATA, DATA.sort_values("site", ascending=False)):
        site = pd.arrays.ArrowExtensionArray(pa.array(rows.site.tolist()).dictionary_encode())
        data = rows.assign(site=site, lists=[[1]] * len(rows), wide=2**70)
        assert list(design("site", data)) == ["site[T.b]", "site[T.c]"]


@pytest.mark.parametrize("test", ["on == {}", "{} == on", "on %in% c({})", "on.between({0}, {0})"])
def test_a_date_in_a_formula_is_never_guessed(test):
    data = DATA.assign(
        on=pd.to_datetime(DATA.k.map({1: "2020-02-03", 2: "2020-03-02", 3: "2020-05-18"}))
    )
    with pytest.raises(CcoxError, match='"2020-02-03" or "2020-03-02"'):
        built(f"I({test.format(repr('02/03/2020'))})", data)
    for date, k in [("2020-03-02", 2), ("18/05/2020", 3), ("3 Feb 2020", 1)]:
        close(design(f"I({test.format(repr(date))})", data), DATA.k == k)


def test_dates_as_text_are_not_compared_as_words():
    data = DATA.assign(a=np.resize(["02/01/2020", "01/02/2020"], len(DATA)), b="03/01/2020")
    with pytest.raises(CcoxError, match="dayfirst"):
        built("I(a < b)", data)


@pytest.mark.parametrize(
    ("formula", "text", "pattern", "template", "expected"),
    [
        (
            "Surv(v) ~ x",
            DATA.y.astype(str) + DATA.d.map({0: "+", 1: ""}),
            "(Surv.*)\\.$",
            "{} ~ x",
            PLAIN,
        ),
        ("Surv(y, d) ~ v", DATA.x.astype(str), "Write (.*?);", "Surv(y, d) ~ {}", PLAIN),
        (
            "Surv(y, d) ~ v",
            DATA.x.astype(str).str.replace(".", ","),
            "Write (.*?) if",
            "Surv(y, d) ~ {}",
            PLAIN,
        ),
        (
            "Surv(y, d) ~ cens(v, seen)",
            DATA.z.astype(str) + DATA.seen.map({0: "+", 1: ""}),
            "write (.*?),",
            "Surv(y, d) ~ {}",
            ccox("Surv(y, d) ~ cens(z, seen)", DATA),
        ),
    ],
    ids=["times", "points", "commas", "flagged"],
)
def test_the_remedy_for_numbers_as_text_works(formula, text, pattern, template, expected):
    data = DATA.assign(v=text)
    with pytest.raises(CcoxError) as caught:
        ccox(formula, data)
    same_fit(ccox(template.format(re.search(pattern, str(caught.value))[1]), data), expected)


def test_rows_that_only_seem_to_continue():
    data = DATA.assign(entry=DATA.k, y=DATA.k + np.ceil(DATA.y), v=DATA.z.clip(lower=1))
    formula = "Surv(entry, y, d) ~ cens(v, below=1)"
    with pytest.raises(CcoxError, match=r"pass id=data\.index"):
        ccox(formula, data, tail="largest")
    assert ccox(formula, data, tail="largest", id=data.index).nobs == len(data)

    large = trial(0, 1500, step=0).assign(entry=0.0, z=1.0)
    large.loc[0, ["entry", "y"]] = large.y[1], large.y[1] + 1
    assert ccox("Surv(entry, y, d) ~ cens(z, seen):x", large, estimator="naive").nobs == 1500


@pytest.mark.parametrize("cut", [timedelta(hours=12), pd.Timedelta(hours=12)])
def test_a_duration_as_the_end_of_a_period(cut):
    data = DATA.assign(y=pd.to_timedelta(DATA.y, "D"))
    fit = ccox("Surv(y, d) ~ x:period(cut_at)", data, context={"cut_at": cut})
    close(fit.params, ccox("Surv(y, d) ~ x:period(0.5)", DATA).params)
