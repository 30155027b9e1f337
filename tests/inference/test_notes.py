"""The look-ahead note, and the diagnosis."""

import numpy as np
import pytest

from ccox import CcoxError, ccox, scenarios
from tests import literal
from tests.support import COLON, RIGHT, close, trial


@pytest.mark.parametrize("value", ["pfs", "pfs * 12", "pfs / 365.25"])
@pytest.mark.parametrize("estimator", ["weighted", "complete-case"])
def test_a_bounded_covariate_is_noted_in_any_unit(colon, value, estimator):
    deaths = len(colon.query("pfs_event == 1 and os_event == 1 and pfs == os"))
    fit = ccox(f"Surv(os, os_event) ~ cens({value}, pfs_event)", colon, estimator=estimator)
    assert f"{deaths / 506:.1%} of its events ({deaths} of 506) are deaths" in fit.notes[0]


@pytest.mark.parametrize("months", [1, 2, 3, 6])
@pytest.mark.parametrize(("scan_year", "os_year"), [(1, 1), (12, 12), (12, 365.25), (365.25, 1)])
def test_a_grid_of_scans_is_not_taken_for_rounding_or_a_unit(colon, months, scan_year, os_year):
    visit, step = np.floor(colon.pfs * 12 / months), months * scan_year / 12
    progressed = colon.pfs_event == 1
    scans = colon.assign(lower=visit * step, upper=((visit + 1) * step).where(progressed))
    shared = (progressed & (colon.os_event == 1) & (colon.os * 12 / months <= visit + 1)).sum()
    formula = f'Surv(os * {os_year}, os_event) ~ cens(lower, upper, type="interval")'
    notes = " ".join(ccox(formula, scans, estimator="naive").notes)
    assert f"({shared} of 506) are deaths, or share an interval with one" in notes


def test_other_covariates_are_not(colon):
    scenario = scenarios.pfs_surrogate()
    fits = [
        ccox(scenario.formula, scenario.sample(np.random.default_rng(0))),
        ccox("Surv(os * 365.25, os_event) ~ cens(age / 100, age < 70)", colon),
        ccox(RIGHT, trial(0)),
    ]
    assert not [note for fit in fits for note in fit.notes if "Look-ahead" in note]


@pytest.mark.parametrize("estimator", ["weighted", "joint", "conditional-mean"])
def test_one_limit_or_one_grid_for_everyone_is_noted(estimator):
    data = trial(6, 150, step=0)
    for term, phrase in (
        ('cens(pmax(z, 1), z > 1, type="left")', "54% of its distribution beyond the observed"),
        ('cens(np.floor(z), np.floor(z) + 1, type="interval")', "imputing a midpoint"),
    ):
        assert phrase in " ".join(ccox(f"Surv(y, d) ~ {term}", data, estimator=estimator).notes)


def test_diagnosis_counts_the_values_behind_each_censored_row():
    data = trial(6)
    diagnosis, spread = ccox(RIGHT, data).diagnosis, literal.distributions(data)
    tied = data.z[data.seen == 1].value_counts()
    expected = [
        0 if spread[i] is None else 1 / (spread[i][1] ** 2 / tied[spread[i][0]]).sum()
        for i in data.index[data.seen == 0]
    ]
    close(diagnosis.effective["count"], expected)
    for tail in ("drop", "largest"):
        close(diagnosis.tails.loc[tail, "coef"], ccox(RIGHT, data, tail=tail).params.iloc[0])


def test_diagnose_prints_a_reading_and_draws_one_figure(rotterdam, colon, capsys):
    fit = ccox("Surv(os, os_event) ~ cens(ttp, ttp_event) + hormon + nodes", rotterdam)
    assert len(fit.diagnose().axes) == 4
    reading = " ".join(capsys.readouterr().out.split())
    assert all(
        part in reading
        for part in ("1,464 of 2,982", "33.2% of the distribution", "26 from none", "so it matters")
    )
    for estimator in ("joint", "mean"):
        assert ccox(COLON, colon, estimator=estimator).diagnosis.estimator == "weighted"
    with pytest.raises(CcoxError, match="has none"):
        ccox("Surv(os, os_event) ~ trt", colon).diagnose()


@pytest.mark.parametrize(
    "term",
    [
        'cens(z, seen, type="left")',
        'cens(lo, hi, type="interval")',
        "cens(z, 1)",
        "bs(cens(z, seen), df=3)",
    ],
)
def test_diagnose_takes_every_kind_of_term(term, capsys):
    fit = ccox(f"Surv(y, d) ~ {term}", trial(6, 150), given="arm")
    assert len(fit.diagnose().axes) == 4
    assert "are censored" in capsys.readouterr().out
