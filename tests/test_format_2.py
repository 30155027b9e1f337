"""Fits saved in format 2 open, whole."""

import json
import warnings

import pandas as pd
import pytest

from ccox import CcoxWarning, CensoredCoxResults
from tests.support import FIXTURES, close

VALUES = json.loads((FIXTURES / "format-2-values.json").read_text())


@pytest.mark.parametrize("name", VALUES["fits"])
def test_format_2_still_opens(name):
    fit, saved = CensoredCoxResults.load(FIXTURES / f"format-2-{name}.pkl"), VALUES["fits"][name]
    assert fit.params.to_dict() == saved["params"] and fit.notes == saved["notes"]
    close(fit.bse, saved["bse"], 1e-12)
    close(fit.residuals()[:10], saved["martingale"], 1e-6)
    with warnings.catch_warnings(action="ignore", category=CcoxWarning):  # of a weighted forecast
        survival = fit.predict_survival(pd.DataFrame(VALUES["new"]), [1])
    close(survival[["survival", "std_err"]], saved["survival"], 1e-6)


def test_a_fit_without_its_data_keeps_its_labels():
    fit = CensoredCoxResults.load(FIXTURES / "format-2-bare.pkl")
    assert fit.params.to_dict() == VALUES["fits"]["timed"]["params"]
    assert "Marker" in str(fit.summary(style="journal"))
