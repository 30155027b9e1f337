import numpy as np
import pandas as pd
import pytest

from ccox import CcoxError, ccox, from_adtte
from tests.support import COLON, same_fit

LONG = pd.DataFrame({
    "USUBJID": ["A", "B", "A", "B"], "PARAMCD": ["OS", "OS", "PFS", "PFS"], "AVAL": [9.0, 7, 4, 7],
    "CNSR": [0, 1, 0, 3], "AVALU": "DAYS", "ARM": ["x", "y", "x", "y"], "FLAG": [1, 2, 3, 4],
})  # fmt: skip
ADSL = pd.DataFrame({"USUBJID": ["C", "B", "A"], "ARM": ["x", "y", "x"], "AGE": [70, 60, 50]})


def test_the_colon_trial_comes_back(colon):
    parts = [
        pd.DataFrame(
            {
                "usubjid": colon["id"],
                "paramcd": f"{name.upper()} ",
                "aval": colon[name],
                "cnsr": 2 - 2 * colon[f"{name}_event"],
            }
        )
        for name in ("os", "pfs")
    ]
    long = pd.concat(parts).sample(frac=1, random_state=0)
    same_fit(
        ccox(COLON, from_adtte(long, colon[["id", "trt"]].rename(columns={"id": "USUBJID"}))),
        ccox(COLON, colon),
    )


def test_patient_columns_stay_and_nobody_is_lost():
    before = LONG.copy()
    assert list(from_adtte(LONG)) == ["USUBJID", "ARM", "os", "os_event", "pfs", "pfs_event"]
    wide = from_adtte(LONG.assign(CNSR=[0, 1, np.nan, 3]), ADSL).set_index("USUBJID")
    assert wide["AGE"].to_dict() == {"A": 50, "B": 60, "C": 70}
    assert wide[["os_event", "pfs_event"]].fillna(-1).to_numpy().tolist() == [
        [1, -1],
        [0, 0],
        [-1, -1],
    ]
    pd.testing.assert_frame_equal(LONG, before)


@pytest.mark.parametrize(
    ("adtte", "adsl", "message"),
    [
        (LONG.assign(PARAMCD="OS"), None, "duplicate records for A os"),
        (
            LONG.assign(AVALU=["DAYS", "Day", "MONTHS", "MONTHS"]),
            None,
            "mixed units, day and month",
        ),
        (
            LONG.drop(columns="AVALU").assign(PARAM=["OS (days)"] * 2 + ["PFS (Weeks)"] * 2),
            None,
            "mixed units",
        ),
        (LONG.assign(CNSR=[0, -1, 0, 0]), None, "CNSR is -1 for B"),
        (LONG.assign(CNSR=[0, 0.5, 0, 0]), None, "CNSR is 0.5 for B"),
        (LONG.assign(AVAL=[1, "soon", 2, 3]), None, "AVAL is soon for B"),
        (LONG.rename(columns={"CNSR": "CENSOR"}), None, "needs one column CNSR"),
        (LONG.assign(USUBJID=["A", " ", "A", "B"]), None, "see record 2"),
        (LONG.assign(os=1), None, "would overwrite"),
        (LONG, ADSL[:2], "ADSL has no record of A"),
        (LONG, pd.concat([ADSL, ADSL]), "ADSL has duplicate records"),
        (LONG, ADSL.assign(ARM="x"), "disagree on ARM for B"),
    ],
)
def test_errors(adtte, adsl, message):
    with pytest.raises(CcoxError, match=message):
        from_adtte(adtte, adsl)
