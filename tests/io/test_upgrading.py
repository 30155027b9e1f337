"""Programs that worked round release 0.1.0's reader still work, or are told what to change."""

import pandas as pd
import pytest

from ccox import CcoxWarning, ccox, read_table

FORMULA = "Surv(os, died) ~ arm"


@pytest.fixture
def table(tmp_path):
    rows = [f"{os},1,{'AB'[k % 2]}" for k, os in enumerate([4, 7, 10, 3, 21, 15, 9])]
    (tmp_path / "t.csv").write_text("\n".join(["os,died,arm", "months,,", *rows]))
    with pytest.warns(CcoxWarning, match="read as units"):
        return read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "skip",
    [
        lambda t: t.iloc[1:],
        lambda t: t.drop(0)[["arm", "os", "died"]],
        lambda t: t[1:].reset_index(drop=True).astype({"os": float}),
    ],
)
def test_dropping_the_units_again_is_noticed(table, skip):
    with pytest.warns(CcoxWarning, match="first patient of t.csv is no longer in the table"):
        ccox(FORMULA, skip(table))


def test_dropping_another_row_is_not(table):
    assert ccox(FORMULA, table).nobs == 7
    assert ccox(FORMULA, table.drop(3)).nobs == 6
    assert ccox(FORMULA, table.drop(3).reset_index(drop=True)).nobs == 6


def test_dates_can_be_parsed_again_or_turned_back_into_text(tmp_path):
    (tmp_path / "t.csv").write_text("id,entry\n1,05/06/2020\n2,18/05/2020\n")
    entry = read_table(tmp_path / "t.csv")["entry"]
    for options in ({"dayfirst": True}, {"format": "%d/%m/%Y"}):
        assert pd.to_datetime(entry, **options).dt.month.tolist() == [6, 5]
    assert entry.dt.strftime("%d/%m/%Y").tolist() == ["05/06/2020", "18/05/2020"]
