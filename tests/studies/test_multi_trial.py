"""The scenario of many trials draws what it says, and studies measure it."""

import numpy as np
import pytest

from ccox import CcoxError, power_study, scenarios, simulation_study, trial_effects


def test_both_endpoints_have_the_stated_hazard_ratios():
    scenario = scenarios.multi_trial(8000, 3, 0.3, tau=0.7)
    patients = scenario.sample(np.random.default_rng(0))
    assert (patients["pfs"] <= patients["os"]).all()
    assert 0.01 < (patients["os_event"] * (patients["pfs"] == patients["os"])).mean() < 0.2
    effects = trial_effects(scenario.formula, patients, "trt", "trial").set_index("trial")
    truth = patients.groupby("trial").first()
    for name in ("surrogate", "outcome"):
        assert ((effects[name] - truth[f"true_{name}"]).abs() < 3 * effects[f"{name}_se"]).all()


def test_true_effects_have_the_stated_line():
    scenario = scenarios.multi_trial(4, 20_000, 0.3)
    truth = scenario.sample(np.random.default_rng(0)).groupby("trial").first()
    x, y = truth["true_surrogate"], truth["true_outcome"]
    found = [x.corr(y) ** 2, np.polyfit(x, y, 1)[0], x.mean(), y.std()]
    assert found == pytest.approx([0.3, scenario.truth["slope"], -0.3, 0.25], abs=0.015)


def test_a_study_counts_a_boundary_towards_coverage_and_not_as_a_failure():
    study = simulation_study(scenarios.multi_trial(60, 6), reps=6, seed=1)
    runs = study.replicates.query("estimator == 'adjusted' and term == 'r2'")
    row = study.table.loc["adjusted", "r2"]
    assert runs["coef"].isna().any() and row["failed"] == 0 and "at a boundary" in str(study)
    assert row["coverage"] == ((runs["lower"] <= 0.8) & (runs["upper"] >= 0.8)).mean()
    assert study.table.index.unique("term").tolist() == ["r2", "slope", "prediction"]


def test_power_and_failures():
    power = power_study(lambda k: scenarios.multi_trial(60, k), [4, 5], reps=2, seed=1)
    assert power.table["failed"].xs(("adjusted", "r2")).tolist() == [2, 0]
    assert power.table.index.unique("term").tolist() == ["r2"]
    assert power.plot(labels={"r2": "R squared"}).get_title() == "R squared"


def test_refusals():
    with pytest.raises(CcoxError, match="PFS longer than survival"):
        scenarios.multi_trial(r2=0, sd=(1, 1))
    with pytest.raises(CcoxError, match="'joint' is not known"):
        simulation_study(scenarios.multi_trial(), ["joint"])
    with pytest.raises(CcoxError, match="no option `tail`"):
        simulation_study(scenarios.multi_trial(), tail="drop")
