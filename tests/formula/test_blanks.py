"""Blanks: an expression's value decides, and losses that are not a random few are told."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccox import CcoxError, CcoxWarning, ccox, load_colon
from tests.formula.support import built
from tests.support import close, same_fit, trial

NA = np.nan
SMALL = pd.DataFrame(
    {
        "y": 1.0,
        "d": 1,
        "a": [1, -2, NA, NA, 5, 6],
        "b": [1, 0, 1, 0, NA, 0],
        "s": ["Y", "N", "", None, "Y", "N"],
        "f": pd.array([True, False, None, None, True, False], "boolean"),
        "n": pd.array([1, 2, None, None, 3, 4], "Int64"),
    }
).assign(c=lambda t: t.s.astype("category"))
DATA = trial(5, 200)


def high(x):
    return x > 0


def zeroed(x):
    return x.fillna(0)


def values(term, data=SMALL):
    design = built(term, data, context={"high": high, "zeroed": zeroed}).design
    return pd.Series(design.predictors.matrix[0], design.positions).reindex(data.index)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("a.fillna(b)", [1, -2, 1, 0, 5, 6]),
        ("I((a + b).fillna(9))", [2, -2, 9, 9, 9, 6]),
        ("coalesce(b, a, 7)", [1, 0, 1, 0, 5, 0]),
        ("a.combine_first(b)", [1, -2, 1, 0, 5, 6]),
        ("a.add(b, fill_value=0)", [2, -2, 1, 0, 5, 6]),
        ("I(np.nan_to_num(a) + b)", [2, -2, 1, 0, NA, 6]),
        ("np.fmax(a, b)", [1, 0, 1, 0, 5, 6]),
        ("ifelse(b == 1, 3, a)", [3, -2, 3, NA, NA, 6]),
        ("np.where(np.isnan(a), 0, a > 0)", [1, 0, 0, 0, 1, 1]),
        ("a.where(b == 0, 3)", [3, -2, 3, NA, NA, 6]),
        ("np.select([b == 1, a > 0], [1, 2], 3)", [1, 3, 1, NA, NA, 2]),
        ("I(a > 0 & b == 1)", [1, 0, NA, 0, NA, 0]),
        ("I(a > 0 | b)", [1, 0, 1, NA, 1, 1]),
        ("I(!(a > 0) | f)", [1, 1, NA, NA, 1, 0]),
        ("I((a > 0).fillna(True))", [1, 0, 1, 1, 1, 1]),
        ("I(a.between(0, 5) * b.fillna(1))", [1, 0, NA, NA, 1, 0]),
        ("I(s.str.strip().str.contains('Y') | is.na(b))", [1, 0, NA, NA, 1, 0]),
        ("I(a.astype(int) > 0 & b == 1)", [1, 0, NA, NA, NA, 0]),
        ("I(c.cat.codes + b.fillna(0))", [3, 1, NA, NA, 2, 1]),
        ("I(center(a).fillna(0))", [-1.5, -4.5, 0, 0, 2.5, 3.5]),
        ("I(log(a) > 1)", [0, NA, NA, NA, 1, 1]),
        ("I(s.fillna('N') == 'Y')", [1, 0, 0, 0, 1, 0]),
        ("I(c.fillna('U') == 'U')", [0, 0, 1, 1, 0, 0]),
        ("I(s.replace('', 'Y') == 'Y')", [1, 0, 1, 1, 1, 0]),
        ("s.map({'Y': 1, 'N': 0, '': 2})", [1, 0, 2, 2, 1, 0]),
        ("I(s != '')", [1, 1, 0, 0, 1, 1]),
        ("I(s %in% c('N', NA))", [0, 1, 1, 1, 0, 1]),
        ("a.replace(np.nan, 0)", [1, -2, 0, 0, 5, 6]),
        ("I(ifelse(a > 0, 'u', NA) == 'u')", [1, NA, NA, NA, 1, 1]),
        ("I(ifelse(b == 1, 'u', a) == 'u')", [1, 0, 1, NA, NA, 0]),
        ("f.fillna(False)", [1, 0, 0, 0, 1, 0]),
        ("f.fillna(0)", [1, 0, 0, 0, 1, 0]),
        ("n.fillna(0)", [1, 2, 0, 0, 3, 4]),
        ("is.na(c)", [0, 0, 1, 1, 0, 0]),
        ("zeroed(a)", [1, -2, 0, 0, 5, 6]),
        ("a.map(lambda v: 0 if pd.isna(v) else v)", [1, -2, 0, 0, 5, 6]),
        *(
            (term, [1, 0, NA, NA, 1, 1])
            for term in (
                "I(a > 0)",
                "high(a)",
                "ifelse(a > 0, 1, 0)",
                "I([v > 0 for v in a])",
                "I(high(a) | d == 0)",
                "a.isin([1, 5, 6])",
            )
        ),
    ],
)
def test_the_value_decides_which_rows_are_missing(term, expected):
    close(values(term), expected)


@settings(max_examples=25)
@given(st.lists(st.tuples(*[st.sampled_from([0, 1, NA])] * 3), max_size=8))
def test_logic_has_three_values(rows):
    data = pd.DataFrame([(1, 1, 1), *rows], columns=list("abc"), dtype=float).assign(y=1, d=1)
    data.loc[len(data)] = [0, 0, 0, 1, 1]
    half = data.fillna(0.5)
    expected = np.maximum(np.minimum(half.a, half.b), 1 - half.c).replace(0.5, NA)
    close(values("I(a & b == 1 | !c)", data), expected)


def follow(message):
    return re.search(r"[`\w]+\.fillna\(.*?\)", str(message))[0]


def test_a_blank_date_of_death():
    entry = pd.Timestamp("2020-01-01")
    last = entry + pd.to_timedelta(DATA.y * 5, "D")
    data = DATA.assign(entry=entry, last=last, death=last.where(DATA.d == 1))
    with pytest.warns(CcoxWarning, match="no row is left in which `d` is 0") as caught:
        ccox("Surv(death - entry, d) ~ arm", data)
    for time in (follow(caught[0].message), "ifelse(d == 1, death, last)"):
        fit = ccox(f"Surv({time} - entry, d) ~ arm", data)
        same_fit(fit, ccox("Surv(y, d) ~ arm", DATA))


@pytest.mark.parametrize("missing", ["drop", "model"])
def test_blank_non_detects(missing):
    data = DATA.assign(v=DATA.z.where(DATA.z > 0.4), found=DATA.z > 0.4, limit=0.4)
    (doubt,) = built('cens(v, found, type="left")', data, missing=missing).doubts
    assert "`found` is False" in doubt
    (other,) = built("cens(v, below=0.4)", data).doubts
    for call in (f'cens({follow(doubt)}, found, type="left")', f"cens({follow(other)}, below=0.4)"):
        close(built(call, data).design.bounds.ends[1], DATA.z.clip(lower=0.4))


@pytest.mark.parametrize("kind", [object, "category"])
def test_a_flag_that_is_y_or_blank(kind):
    data = DATA.assign(FL=DATA.arm.map({1: "Y", 0: ""}).astype(kind))
    with pytest.warns(CcoxWarning, match="'Y' in all the others") as caught:
        ccox("Surv(y, d) ~ x + strata(FL)", data)
    filled = follow(caught[0].message)
    close(*(ccox(f"Surv(y, d) ~ x + strata({s})", data).llf for s in (filled, "arm")))
    for term in ("FL", "I(FL == 'Y')"):
        with pytest.raises(CcoxError, match="is blank are dropped") as error:
            ccox(f"Surv(y, d) ~ {term}", data)
        fit = ccox(f"Surv(y, d) ~ {term.replace('FL', follow(error.value))}", data)
        close(fit.llf, ccox("Surv(y, d) ~ arm", data).llf)


@pytest.mark.parametrize("yes", [1, "Y", "Dead"])
def test_an_event_that_is_blank_when_censored(yes):
    data, test = DATA.assign(e=DATA.d.map({1: yes})), ' == "Dead"' * (yes == "Dead")
    with pytest.warns(CcoxWarning, match="left blank to mean censored") as caught:
        ccox(f"Surv(y, e{test}) ~ x", data)
    fit = ccox(f"Surv(y, {follow(caught[0].message)}{test}) ~ x", data)
    same_fit(fit, ccox("Surv(y, d) ~ x", data))


@pytest.mark.parametrize(
    ("blank", "message"),
    [
        ((DATA.arm == 1) & (DATA.index < 40), "`arm` is 1 in all of them"),
        ((DATA.d == 0) & (DATA.index < 50), "`d` is 0 in all of them"),
        (DATA.index < 80, r"80 of 200 rows were dropped: missing x \(80\)"),
        (DATA.index < 50, None),
        ((DATA.arm == 1) & (DATA.index < 8), None),
    ],
)
def test_only_a_lopsided_or_large_loss_is_remarked_on(blank, message):
    doubts = built("x + arm", DATA.assign(x=DATA.x.mask(blank))).doubts
    assert re.search(message, doubts[0]) if message else not doubts


def test_a_slight_tilt_towards_one_group_is_only_noted():
    fit = ccox("Surv(os, os_event) ~ rx + nodes + node4 + differ", load_colon())
    assert any("`node4` is 1 in 17 of them" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("term", "last"),
    [("C(n.fillna(0))", "[T.3]"), ("C(ifelse(d == 1, n, 0))", "[T.3]"), ("C(n - 1)", "[T.2.0]")],
)
def test_levels_keep_their_released_names(term, last):
    data = DATA.assign(n=DATA.k.astype("Int64").mask(DATA.index < 6))
    assert built(term, data).design.columns.names[-1] == term + last


def test_a_statistic_of_the_column_is_noticed_behind_a_condition():
    data = DATA.assign(z=DATA.z.mask(DATA.x == DATA.x.max(), 0))
    with pytest.raises(CcoxError, match="whole column"):
        ccox("Surv(y, d) ~ I(x > x.median() & z > z.median())", data).predict(data[:5])


def test_rows_that_were_chosen_are_no_loss():
    assert not built("x", DATA, subset="arm == 1 & k > 1", weights="d").doubts


def test_a_subset_by_a_flag_means_to_leave_its_blanks_out():
    data = DATA.assign(FL=DATA.k.map({1: "Y"}), OUT=DATA.k.map({1: "Y", 2: "N"}))
    assert not built("x", data, subset='FL == "Y"').doubts
    assert "missing OUT" in built("x", data, subset='OUT != "Y"').doubts[0]
    assert built("x", data, subset='OUT.fillna("N") != "Y"').dropped.keys() == {"not in subset"}


def test_new_data_is_filled_in_the_same_way():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 9))
    fit = ccox("Surv(y, d) ~ x.fillna(median(x))", data)
    close(fit.predict({"x": [None]}), fit.params * data.x.median())
    with pytest.raises(CcoxError, match=r"whole column.*median\(x\)"):
        ccox("Surv(y, d) ~ x.fillna(x.median())", data).predict(data)


def test_a_nullable_end_of_an_interval_is_open():
    data = DATA.assign(lo=DATA.k, hi=(DATA.k + 1).astype("Int64").where(DATA.seen == 1))
    upper = built('cens(lo, hi, type="interval")', data).design.bounds.upper
    assert (np.isinf(upper) == (DATA.seen == 0)).all()
