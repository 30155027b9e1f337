"""SAS, SPSS, Stata, R, workbooks, Arrow and standard input."""

import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pyreadstat
import pytest

from ccox import CcoxError, CcoxWarning, ccox, read_table
from tests.support import FIXTURES, same_fit

CODED = pd.DataFrame({"sex": [2, 1, 2], "age": [50, 99, 61], "nodes": [1, 2, 3], "os": [1.5, 2, 3]})
VALUES = {
    "sex": {1: "Male", 2: "Female", 3: "Other"},
    "age": {99: "unknown"},
    "nodes": {1: "few", 2: "few", 3: "many"},
}


def cells(column):
    return column.astype(object).where(column.notna(), None).tolist()


def stata(table, path, labels, values):
    table.to_stata(path, write_index=False, variable_labels=labels, value_labels=values)


def spss(table, path, labels, values):
    pyreadstat.write_sav(table, str(path), column_labels=labels, variable_value_labels=values)


@pytest.mark.parametrize(("name", "write"), [("t.dta", stata), ("t.sav", spss)])
def test_value_labels_apply_only_where_they_cover_a_column(tmp_path, name, write):
    write(CODED, tmp_path / name, {"os": "Survival, years"}, VALUES)
    table = read_table(tmp_path / name)
    assert table["sex"].tolist() == ["Female", "Male", "Female"]
    assert table["sex"].cat.categories.tolist() == ["Male", "Female"]
    assert table["age"].tolist() == [50, 99, 61] and table["age"].dtype == np.int64
    assert table["nodes"].tolist() == ["few (1)", "few (2)", "many"]
    assert table.attrs["labels"] == {"os": "Survival, years"}


def test_a_partly_labelled_column_fits_as_a_number(tmp_path, colon):
    values = {"extent": {9: "unknown"}, "os_event": {1: "Dead"}}
    stata(colon[["os", "os_event", "extent"]], tmp_path / "t.dta", {}, values)
    formula = "Surv(os, os_event == 1) ~ extent"
    same_fit(ccox(formula, tmp_path / "t.dta"), ccox(formula, colon))


def test_spss_missing_codes_and_dates(tmp_path):
    table = CODED.assign(entry=pd.to_datetime(["2020-05-18", None, "2021-01-02"]))
    pyreadstat.write_sav(table, str(tmp_path / "t.sav"), missing_ranges={"age": [99]})
    read = read_table(tmp_path / "t.sav")
    assert cells(read["age"]) == [50, None, 61]
    assert cells(read["entry"]) == cells(table["entry"])


def transport(tmp_path, table, name="A", version=5, **options):
    path = tmp_path / "made.xpt"
    pyreadstat.write_xport(
        table, str(path), file_format_version=version, table_name=name, **options
    )
    return path.read_bytes()


def read(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content)
    return read_table(tmp_path / name, **options)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("lost", [3, 160, 2000])
def test_a_cut_transport_file_is_refused(tmp_path, colon, version, lost):
    raw = transport(tmp_path, colon[["os", "os_event", "trt"]][:100], version=version)
    assert len(read(tmp_path, "t.xpt", raw)) == 100
    with pytest.raises(CcoxError, match="cut short"):
        read(tmp_path, "t.xpt", raw[:-lost])


@pytest.mark.parametrize("skip", [240, 0])
def test_a_transport_file_with_two_tables(tmp_path, skip):
    first, second = pd.DataFrame({"A": [1, 2, 3], "B": [4, 5, 6]}), pd.DataFrame({"C": [7, 8]})
    raw = transport(tmp_path, first, "ADSL") + transport(tmp_path, second, "ADTTE")[skip:]
    with pytest.raises(CcoxError, match="'ADSL' and 'ADTTE'.*sheet=\"ADSL\""):
        read(tmp_path, "t.xpt", raw)
    pd.testing.assert_frame_equal(read(tmp_path, "t.xpt", raw, sheet="ADSL"), first)
    pd.testing.assert_frame_equal(read(tmp_path, "t.xpt", raw, sheet="adtte"), second)
    with pytest.raises(CcoxError, match="Did you mean `ADTTE`"):
        read(tmp_path, "t.xpt", raw, sheet="ADTE")


def test_a_transport_file_s_encoding_and_labels(tmp_path):
    table = pd.DataFrame({"S": ["Zxrich"]})
    raw = transport(tmp_path, table, column_labels=["Stxdte"])
    raw = raw.replace(b"Zxr", b"Z\xfcr").replace(b"Stxd", b"St\xe4d")
    with pytest.warns(CcoxWarning, match="cp1252"):
        tables = [read(tmp_path, "t.xpt", raw)]
    tables += [read(tmp_path, "t.xpt", raw, encoding=name) for name in ("latin-1", "latin1")]
    for found in tables:
        assert (found["S"][0], found.attrs["labels"]) == ("Zürich", {"S": "Städte"})
    assert read(tmp_path, "t.xpt", transport(tmp_path, table.assign(S="Łódź")))["S"][0] == "Łódź"


def test_r_s_types():
    table, day = read_table(FIXTURES / "trial.rds"), pd.Timestamp
    assert {name: cells(column) for name, column in table.items()} == {
        "os": [1.5, 0, 1234.25, None],
        "dead": [1, 0, None, 0],
        "arm": ["Placebo", "Zoë", None, "Active"],
        "site": ["a", None, "NA", "b"],
        "smoker": [True, None, False, True],
        "entry": [day("2020-05-18"), None, day("1960-01-01"), day("2021-12-31")],
        "scan": [day("2020-05-18 14:30", tz="UTC")] * 4,
        "wait": [None if x is None else pd.Timedelta(days=x) for x in (7, 14, None, 3.5)],
        "typed": [day("2020-05-18"), day("2020-06-05"), None, day("2021-02-01")],
        "row": [1, 2, 3, 4],
        "sex": ["Male", "Female", "Female", None],
    }
    assert table["arm"].cat.categories[0] == "Placebo"
    assert table.attrs["labels"] == {"os": "Survival, months", "sex": "Sex"}


def test_an_r_workspace_with_several_tables():
    with pytest.raises(CcoxError, match="tables 'first' and 'second'"):
        read_table(FIXTURES / "several.rda")
    assert read_table(FIXTURES / "several.rda", sheet="second")["z"].tolist() == [5.5, 6.5]
    with pytest.warns(CcoxWarning, match="`y` had several values a row"):
        assert list(read_table(FIXTURES / "several.rda", sheet="first")) == ["x"]


@pytest.mark.parametrize("name", ["merged.xls", "merged.ods"])
def test_older_and_open_workbooks(name):
    with pytest.warns(CcoxWarning, match=r"merged \(A4:A5\)"):
        table = read_table(FIXTURES / name)
    assert {name: cells(column) for name, column in table.items()} == {
        "arm": ["A", None, "Zoë"],
        "days": [365, 730, 73],
        "years": [1, 2, 0.2],
        "entry": [pd.Timestamp("2020-05-18"), pd.Timestamp("2020-06-05"), None],
        "psa": ["<0.2", 1.5, "12.3+"],
    }


def test_open_document_cells_with_no_type(tmp_path):
    with (
        zipfile.ZipFile(FIXTURES / "merged.ods") as whole,
        zipfile.ZipFile(tmp_path / "t.ods", "w") as bare,
    ):
        for name in whole.namelist():
            bare.writestr(name, whole.read(name).replace(b' office:value-type="string"', b""))
    with pytest.warns(CcoxWarning, match="merged"):
        assert cells(read_table(tmp_path / "t.ods")["arm"]) == ["A", None, "Zoë"]


def test_merged_cells_and_formulas_with_no_value(tmp_path):
    book = openpyxl.Workbook()
    for row in [["arm", "days", "years"], ["A", 365, "=B2/365"], [None, 730, 2], ["B", 365, 1]]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(CcoxWarning) as caught:
        read_table(tmp_path / "t.xlsx")
    merged, formulas = (str(warning.message) for warning in caught)
    assert "merged (A2:A3)" in merged and "no stored value (C2)" in formulas


def test_text_under_a_workbook_s_name(tmp_path):
    assert read(tmp_path, "t.xls", b"os\tdied\n1.5\t1\n")["os"].tolist() == [1.5]
    with pytest.raises(CcoxError, match="web page"):
        read(tmp_path, "t.xls", b"<html><table>")


def test_no_break_spaces_do_not_split_a_level(tmp_path):
    table = pd.DataFrame({"arm": ["Arm\xa0A", "Arm A", "Arm A\xa0"], "os": [1, 2, 3]})
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_excel(tmp_path / "t.xlsx", index=False)
    table.to_stata(tmp_path / "t.dta", version=118)
    for name in ("t.csv", "t.xlsx", "t.dta"):
        assert read_table(tmp_path / name)["arm"].tolist() == ["Arm A"] * 3


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.xpt", "t.parquet"])
def test_standard_input(tmp_path, monkeypatch, name):
    path = tmp_path / name
    writers = {".csv": CODED.to_csv, ".xlsx": CODED.to_excel, ".parquet": CODED.to_parquet}
    if path.suffix in writers:
        writers[path.suffix](path, index=False)
    raw = path.read_bytes() if path.exists() else transport(tmp_path, CODED)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
    pd.testing.assert_frame_equal(read_table("-"), CODED)


def test_an_arrow_dictionary_s_reference_does_not_follow_the_rows(tmp_path, colon):
    formula, table = "Surv(os, os_event) ~ rx", colon[["os", "os_event", "rx"]]
    text = table.astype({"rx": str}).sort_values("rx", ascending=False)
    arrow = pa.Table.from_pandas(text, preserve_index=False)
    arrow = arrow.set_column(2, "rx", arrow["rx"].dictionary_encode())
    pyarrow.parquet.write_table(arrow, tmp_path / "t.parquet")
    for data in (arrow, arrow.to_reader(), pyarrow.dataset.dataset(arrow), tmp_path / "t.parquet"):
        same_fit(ccox(formula, data), ccox(formula, text))
    # An order that somebody chose is kept.
    table.to_parquet(tmp_path / "t.parquet")
    enum = pl.from_pandas(text).cast({"rx": pl.Enum(["Obs", "Lev", "Lev+5FU"])})
    enum.write_parquet(tmp_path / "e.parquet")
    for data in (pa.Table.from_pandas(table), tmp_path / "t.parquet", tmp_path / "e.parquet"):
        same_fit(ccox(formula, data), ccox(formula, table))


def test_an_unused_column_never_stops_a_fit(colon):
    formula, table = "Surv(os, os_event) ~ age", colon[["os", "os_event", "age"]]
    odd = pl.from_pandas(table).with_columns(
        huge=pl.when(pl.col("age") > 50).then(pl.col("age").hash()),
        nested=pl.concat_list("age", "os"),
        record=pl.struct("age"),
        blob=pl.lit(b"\xff"),
        nothing=pl.lit(None),
    )
    if hasattr(pl, "Int128"):
        odd = odd.with_columns(wide=pl.lit(1).cast(pl.Int128))
    far = pa.array([2**62] * len(table), pa.time64("ns"))
    for data in (odd, pa.Table.from_pandas(table).append_column("far", far)):
        same_fit(ccox(formula, data), ccox(formula, table))


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [("sav", "pyreadstat", "spss"), ("rds", "rdata", "r"), ("ods", "python_calamine", "excel")],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, suffix, module, extra):
    with pytest.raises(CcoxError, match="cannot be read"):
        read(tmp_path, f"t.{suffix}", b"damaged")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(CcoxError, match=rf"ccox\[{extra}\]"):
        read(tmp_path, f"t.{suffix}", b"")
