"""One table gives one panel, whatever its format, its ids' spellings and its codes."""

import bz2
import gzip
import lzma
import struct
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_array_equal

import innobayes as ib
from innobayes.data_prep.codes import wild

TABLE = pd.DataFrame(
    {
        "id": ["001004", "001004 ", "NA", "NA"],
        "year": [1990.0, 1991, 1990, 1991],
        "sic": ["A28", " A28", "", "N/A"],
        "rd": [1.5, np.nan, 3.5, 4.5],
        "emp": ["10", ".", "1,234.5", "#DIV/0!"],
    }
)


def for_r(frame):
    return frame.astype(dict.fromkeys(["id", "sic", "emp"], "string[python]"))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "dat": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, for_r(frame)),
    "rda": lambda frame, path: rdata.write_rda(path, {"firms": for_r(frame), "n": 3}),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_packed_or_not_gives_the_same_panel(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](TABLE, path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, f"data/{path.name}")
        archive.writestr("codebook.txt", "The columns")
    for ending, module in (("gz", gzip), ("bz2", bz2), ("xz", lzma)):
        (tmp_path / f"{path.name}.{ending}").write_bytes(module.compress(path.read_bytes()))
    for file in tmp_path.iterdir():
        panel = ib.read_panel(file, "id", "year", "sic")
        assert panel.firms.tolist() == ["001004", "NA"]
        assert panel.years.tolist() == [1990, 1991]
        assert panel.column("sic").fillna("?").tolist() == ["A28", "A28", "?", "?"]
        assert_array_equal(panel.numeric("rd"), TABLE["rd"])
        assert_array_equal(panel.numeric("emp"), [10, np.nan, 1234.5, np.nan])


@pytest.mark.parametrize("kind", ["str", object, "category", "string[pyarrow]", "bytes"])
def test_blank_text_in_a_frame_is_missing(kind):
    sic = pd.Series(["28", "28 ", "", " "])
    sic = sic.str.encode("ascii") if kind == "bytes" else sic.astype(kind)
    found = ib.Panel(TABLE.assign(sic=sic), "id", "year", "sic").column("sic")
    assert found.dropna().tolist() == ["28", "28"]
    assert (found.dtype == "category") == (kind == "category")


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
@pytest.mark.parametrize(("encoding", "word"), [("gbk", "研发公司"), ("cp1252", "Škoda €")])
def test_a_typed_files_code_page_is_used(tmp_path, suffix, encoding, word):
    path, spelt = tmp_path / f"a.{suffix}", word.encode(encoding)
    WRITERS[suffix](TABLE.assign(name="Q" * len(spelt)), path)
    path.write_bytes(path.read_bytes().replace(b"Q" * len(spelt), spelt))
    assert ib.read_panel(path, "id", "year", encoding=encoding).frame["name"][0] == word
    if (suffix, encoding) == ("dta", "cp1252"):
        assert ib.read_panel(path, "id", "year").frame["name"][0] == word
    with pytest.raises(ib.FileError, match="is not utf-8"):
        ib.read_panel(path, "id", "year", encoding="utf-8")


@pytest.mark.parametrize(
    ("suffix", "form", "values", "periods"),
    [
        ("dta", "%tq", [159, 160], [19994, 20001]),
        ("dta", "%tmCCYY!mnn", [479, 480], [199912, 200001]),
        ("dta", "%ty", [1999, 2000], [1999, 2000]),
        ("dta", "%-tdDD/NN/CCYY", [14609, 14975], [1999, 2000]),
        ("dta", "%dD_m_Y", [14609, 14975], [1999, 2000]),
        ("dta", "%tc", [14609 * 864e5, 14975 * 864e5], [1999, 2000]),
        ("xpt", "YYMMDDN8.", [14609, 14975], [1999, 2000]),
        ("xpt", "YYQ6.", [14518, 14610], [19994, 20001]),
        ("xpt", "MONYY7.", [14579, 14610], [199912, 200001]),
        ("sav", "QYR8", [152293 * 86400, 152385 * 86400], [19994, 20001]),
        ("sav", "MOYR8", [152354 * 86400, 152385 * 86400], [199912, 200001]),
    ],
)
def test_each_packages_dates_are_read(tmp_path, suffix, form, values, periods):
    path = tmp_path / f"a.{suffix}"
    frame = pd.DataFrame({"id": 1, "t": np.array(values, float), "far": [values[0], 9e18]})
    write = pyreadstat.write_dta if suffix == "dta" else WRITERS[suffix]
    write(frame, path, variable_format={"t": form, "far": form})
    panel = ib.read_panel(path, "id", "t")
    assert panel.frame["t"].tolist() == periods
    assert panel.frame["far"].isna().tolist() == [False, True]


def test_encoded_years_are_read_from_their_labels(tmp_path):
    frame = pd.DataFrame({"id": "001004", "year": ["1990", "1991", "1995"]}).astype("category")
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    panel = ib.read_panel(tmp_path / "a.dta", "id", "year")
    assert panel.frame["year"].tolist() == [1990, 1991, 1995]
    assert "not their labels (0 is '001004')" in panel.notes[0]


def test_a_stata_6_file_is_read(tmp_path):
    head = struct.pack("<4BHI", 108, 2, 1, 0, 2, 2) + bytes(99) + b"ll"
    names = b"id".ljust(9, b"\0") + b"year".ljust(9, b"\0") + bytes(6)
    rest = b"%9.0g".ljust(12, b"\0") * 2 + bytes(2 * 90 + 3) + struct.pack("<4i", 7, 1990, 7, 1991)
    (tmp_path / "a.dta").write_bytes(head + names + rest)
    panel = ib.read_panel(tmp_path / "a.dta", "id", "year")
    assert panel.frame.to_numpy().tolist() == [[7, 1990], [7, 1991]]


def test_a_chart_sheet_is_passed_over(tmp_path):
    from openpyxl.chart import BarChart

    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        TABLE.to_excel(writer, index=False)
        writer.book.create_chartsheet("Chart").add_chart(BarChart())
    assert len(ib.read_panel(tmp_path / "a.xlsx", "id", "year")) == 4


def test_an_r_workspace_of_several_frames_needs_a_name(tmp_path):
    frame = for_r(TABLE)
    rdata.write_rda(tmp_path / "a.RData", {"all": frame, "some": frame[:2]})
    with pytest.raises(ib.FileError, match=r"\(all, some\). Name one with sheet="):
        ib.read_panel(tmp_path / "a.RData", "id", "year")
    assert len(ib.read_panel(tmp_path / "a.RData", "id", "year", sheet="some")) == 2


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("001004", "1004"),
        ("001004", 1004),
        ("1004", "1004.0"),
        ("IBM", "ibm"),
        ("A 1", "A\u00a01"),
        ("F1", "F1 "),
    ],
)
def test_two_spellings_are_one_firm(usual, other):
    frame = pd.DataFrame({"id": [other, usual, usual], "year": [1990, 1991, 1992], "x": 1.0})
    panel = ib.Panel(frame, "id", "year")
    assert panel.firms.tolist() == [usual]
    assert panel.lag("x").count() == 2
    assert len(panel.notes) == 1
    sizes = pd.Series([5.0], pd.Index([other], name="id"))
    assert panel.assign(size=sizes).frame["size"].tolist() == [5, 5, 5]


def test_spellings_that_share_their_years_are_two_firms_or_a_repeat():
    frame = pd.DataFrame({"id": ["01", "01", "1", "1"], "year": [1990, 1991] * 2})
    assert "kept apart" in ib.Panel(frame, "id", "year").notes[0]
    with pytest.raises(ib.DataError, match=r"spelt in more than one way \(01, 1\)"):
        ib.Panel(frame.assign(year=[1990, 1991, 1991, 1992]), "id", "year")


def test_rounded_ids_are_noted():
    for ids in (np.float32([123456789, 223456789]), ["1.23457E+11", "A"]):
        panel = ib.Panel(pd.DataFrame({"id": ids, "year": 1990}), "id", "year")
        assert "may have been rounded" in panel.notes[0]


@pytest.mark.parametrize(
    ("column", "advice"),
    [
        ({"indfmt": ["INDL", "FS"], "at": [1.5, 2.5]}, r"indfmt \(INDL, FS\).*where it is INDL"),
        ({"at": [1.5, 2.5], "segment": ["cars", "toys"]}, r"differ in segment \(cars, toys\)"),
        ({"fqtr": [1, 2]}, r"use 10 \* year \+ fqtr"),
        ({"at": [1.5, 1.5]}, "exact copies"),
    ],
)
def test_repeated_rows_are_told_apart(column, advice):
    with pytest.raises(ib.DataError, match=advice):
        ib.Panel(pd.DataFrame({"id": 1, "year": 1990, **column}), "id", "year")


def test_crsps_codes_are_missing_in_its_own_columns_only():
    frame = pd.DataFrame({"PERMNO": 1, "year": range(4), "RET": ["C", "0.2", "-66.0", "-1"]})
    panel = ib.Panel(frame, "PERMNO", "year")
    assert_array_equal(panel.numeric("RET"), [np.nan, 0.2, np.nan, -1])
    assert "2 of CRSP's codes" in panel.notes[0]
    in_per_cent = ib.Panel(frame.assign(RET=[-66, -35.5, 20, 3]), "PERMNO", "year")
    assert in_per_cent.numeric("RET").count() == 4
    with pytest.raises(ib.DataError, match=r"has 'C' in 0\. Correct the 1 such value"):
        ib.Panel(frame.rename(columns={"PERMNO": "id"}), "id", "year").numeric("RET")


def test_wild_values_are_told_from_heavy_tails():
    rng = np.random.default_rng(0)
    normal, sales = rng.normal(0, 0.2, 500), rng.lognormal(5, 2, 500)
    assert wild(np.r_[normal, -66, -99, -99]) == [-99, -66]
    assert wild(np.r_[normal, 1234.5]) == [1234.5]
    assert wild(np.r_[sales, [-999] * 200]) == [-999]
    assert wild(np.r_[normal > 0, 99]) == [99]
    for tame in (sales, np.r_[sales, 99, 999], rng.standard_t(3, 500), 300 * normal.round(2)):
        assert wild(tame) == []
