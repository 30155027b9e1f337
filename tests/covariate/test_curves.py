import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccox import CcoxError, ccox
from ccox.core.bounds import Bounds
from ccox.covariate.table import fit_curve
from ccox.covariate.turnbull import innermost_intervals
from tests.support import RIGHT, close, r_values, same_fit, trial

R = r_values()["curves"]


def beyond(curve, bounds, points, regressors=None):
    """The chance, for one patient, of a held value above each point."""
    mass = np.exp(curve.log_mass(slice(None), curve.risk(regressors)))
    return [1 - mass[:-1][curve.values[:-1] <= point + 1e-9].sum() for point in points]


@pytest.mark.parametrize("name", ["kaplan-meier", "nelson-aalen", "cox", "weibull"])
def test_curves_match_r(colon, name):
    bounds = Bounds.from_flags(colon.ttp.to_numpy(), colon.ttp_event.to_numpy() == 1, "right")
    regress = name in ("cox", "weibull")
    regressors = colon[["trt", "age"]].to_numpy(float).T if regress else None
    curve = fit_curve(name, bounds, np.resize([1.0, 2, 3], 929), regressors)
    close(beyond(curve, bounds, R["at"], np.array([[1], [50]])), R[name], 1e-6)


def test_left_and_interval_weibull_and_turnbull_match_r(colon):
    weights, regressors = np.resize([1.0, 2, 3], 929), colon[["trt", "age"]].to_numpy(float).T
    patient = np.array([[1], [50]])
    left = Bounds.from_flags(colon.ttp.to_numpy(), colon.ttp_event.to_numpy() == 1, "left")
    below = beyond(
        fit_curve("weibull", left, weights, regressors), left, np.negative(R["at"]), patient
    )
    close(1 - np.array(below), R["weibull_left"], 1e-6)

    scans = Bounds.from_intervals(
        np.array(R["lower"], float), np.nan_to_num(np.array(R["upper"], float), nan=np.inf)
    )
    close(
        beyond(fit_curve("weibull", scans, weights, regressors), scans, R["steps"], patient),
        R["weibull_interval"],
        1e-6,
    )
    # R stops its own iteration once the curve moves by less than 5e-5.
    close(beyond(fit_curve("turnbull", scans, None, None), scans, [1, 2, 3]), R["turnbull"], 1e-3)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.2]))
def test_turnbull_is_kaplan_meier_on_right_censored_data(seed, step):
    data = trial(seed, step=step)
    bounds = Bounds.from_flags(data.z.to_numpy(), data.seen.to_numpy() == 1, "right")
    curves = [
        fit_curve(name, bounds, data.k.to_numpy(float), None)
        for name in ("turnbull", "kaplan-meier")
    ]
    close(*(curve.values for curve in curves))
    close(*(np.exp(curve.log_mass(slice(None))) for curve in curves))


@pytest.mark.parametrize("visits", [1, 4])
def test_turnbull_reaches_its_optimum_when_no_two_visits_coincide(visits):
    rng = np.random.default_rng(0)
    w, seen_at = rng.exponential(size=(3000, 1)), rng.uniform(0, 3, (3000, visits))
    bounds = Bounds.from_intervals(
        np.where(seen_at < w, seen_at, 0).max(1), np.where(seen_at >= w, seen_at, np.inf).min(1)
    )
    curve = fit_curve("turnbull", bounds, None, None)
    mass, values = np.exp(curve.log_mass(slice(None))), np.append(curve.values[:-1], 1e9)
    chance = ((values > bounds.lower[:, None]) & (values <= bounds.upper[:, None])) @ mass
    ends = np.minimum(innermost_intervals(bounds)[1], 1e9)
    gain = (
        ((ends > bounds.lower[:, None]) & (ends <= bounds.upper[:, None])).T @ (1 / chance) / 3000
    )
    assert gain.max() < 1 + 1e-8


def test_intervals_that_are_exact_or_open_are_right_censoring():
    data = trial(1)
    for open_end in (np.nan, np.inf):
        as_interval = data.assign(hi=data.z.where(data.seen == 1, open_end))
        same_fit(
            ccox('Surv(y, d) ~ cens(z, hi, type="interval") + x', as_interval), ccox(RIGHT, data)
        )


def test_open_lower_ends_are_explained_and_empty_intervals_dropped():
    data = trial(1).assign(lo=lambda t: t.lo.where(t.lo > 0))
    data.loc[5, ["lo", "hi"]] = np.nan
    fit = ccox('Surv(y, d) ~ cens(lo, hi, type="interval")', data)
    assert fit.dropped[5].startswith("missing both ends")
    assert "no lower end" in " ".join(fit.notes)
    with pytest.raises(CcoxError, match="`hi` is above `lo`"):
        ccox('Surv(y, d) ~ cens(hi, lo, type="interval")', trial(1))


def test_sums_survive_a_huge_range_of_risks():
    data = {"y": [1, 2, 3, 4], "d": 1, "z": [0, 1, 5, 10], "seen": [1, 1, 0, 1]}
    model = ccox("Surv(y, d) ~ cens(z, seen)", {**data, "y": [2, 1, 3, 4]}).model
    early = {**data, "z": [0.5, 1, 5, 10], "seen": [0, 1, 0, 1]}
    close(model.predict([-200], early), [-200 + np.log(1 / 3), -200, -2000, -2000])
    close(model.predict([200], early), [2000 + np.log(2 / 3), 200, 2000, 2000])


def test_an_infinite_expectation_is_an_error():
    rng = np.random.default_rng(0)
    w, limit = rng.exponential(size=400), rng.uniform(0, 1.5, 400)
    data = {"y": rng.exponential(np.exp(-3 * w)), "z": np.minimum(w, limit), "seen": w <= limit}
    with pytest.raises(CcoxError, match="expected relative risk is infinite"):
        ccox("Surv(y, 1) ~ cens(z, seen)", data, tail="exponential")
    with pytest.raises(CcoxError, match="needs every term to be linear"):
        ccox("Surv(y, 1) ~ np.log(cens(z, seen))", data, tail="exponential")
