"""A file's decimal mark reaches its laboratory results."""

import pytest

from ccox import CcoxWarning, ccox, read_table

TIMES = [3.5, 1.5, 4.5, 2.5, 9.5, 6.5]
VALUES = ["<50", "1{}200", "300", ">2{}500", "75", "900"]


def write(path, separator, mark, between, whole_times=False):
    times = [f"{2 * t:g}" if whole_times else str(t).replace(".", mark) for t in TIMES]
    rows = [
        f'{t}{separator}1{separator}"{x.format(between)}"'
        for t, x in zip(times, VALUES, strict=True)
    ]
    path.write_text("\n".join([separator.join(["os", "died", "load"]), *rows]))
    return path


def coefficient(data):
    return ccox("Surv(os, died) ~ cens(load)", data, estimator="naive").params.iloc[0]


@pytest.mark.parametrize(
    ("separator", "mark", "between", "means"),
    [(";", ",", ".", ""), (",", ".", ",", ""), (";", ",", ",", "."), (",", ".", ".", ".")],
)
@pytest.mark.parametrize("told", [False, True])
def test_thousands_and_decimals_are_told_apart(tmp_path, separator, mark, between, means, told):
    file = write(tmp_path / "t.csv", separator, mark, between, whole_times=told)
    table = read_table(file, decimal=mark if told else None)
    clean = {"os": TIMES, "died": [1] * 6, "load": [x.format(means) for x in VALUES]}
    assert coefficient(table) == pytest.approx(coefficient(clean))


def test_a_point_that_nothing_settles_warns(tmp_path):
    with pytest.warns(CcoxWarning, match="'1.200' on line 3 could be a decimal"):
        table = read_table(write(tmp_path / "t.csv", ";", ",", ".", whole_times=True))
    assert table["load"][1] == "1.200"


def test_other_text_is_kept_as_written(tmp_path):
    (tmp_path / "t.csv").write_text("os;code;crp;ldh\n1,5;1.200;<0,5;<0.200\n2,5;x;1,250;1.250\n")
    table = read_table(tmp_path / "t.csv")
    assert table.iloc[:, 1:].to_numpy().tolist() == [
        ["1.200", "<0,5", "<0.200"],
        ["x", "1,250", "1.250"],
    ]
