"""Each limit refuses at its real size. benchmarks/reading.py measures how cheaply."""

import gzip
import io
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import innobayes as ib
from innobayes import study
from innobayes.data_prep import panel
from innobayes.data_prep.files import cells as _file_cells
from innobayes.data_prep.files import sheets as _sheets
from innobayes.data_prep.formulas import expression, formula
from innobayes.inference.production import gmm

DOCS = Path(__file__).parents[2] / "docs"


def firms(count=3, years=4):
    frame = pd.MultiIndex.from_product([range(count), range(1990, 1990 + years)], names=["id", "t"])
    values = np.random.default_rng(0).normal(size=(3, len(frame)))
    return frame.to_frame(index=False).assign(**dict(zip("yxz", values, strict=True)))


def workbook(path, **cells):
    book = openpyxl.Workbook()
    book.active.title = "Firms"
    for row in (["id", "t", "x"], [1, 1990, 2.5]):
        book.active.append(row)
    notes = book.create_sheet("Notes")
    for place, value in cells.items():
        notes[place] = value
    # Formatting alone takes no room.
    book.active["XFD1048576"].number_format = "0.00"
    book.save(path)
    return path


def test_the_docs_state_the_limits_in_force():
    table = (DOCS / "data.md").read_text().partition("## Limits")[2]
    stated = [
        f"{_file_cells.MAX_BYTES / 2**30:g} GiB",
        f"{_file_cells.MAX_COLUMNS:,} columns",
        f"{_file_cells.MAX_CELLS // 10**6} million cells",
        f"{_file_cells.MAX_SPARSE_CELLS // 10**6} million cells",
        f"{study.MAX_BYTES / 2**20:g} MiB",
        f"{panel.MAX_PERIODS:,} periods",
        f"{panel.MAX_EMPTY_PERIODS} in a row",
        f"{expression.MAX_LENGTH:,} characters",
        f"{expression.MAX_DEPTH} levels",
        f"{formula.MAX_TERMS:,} terms",
        f"{formula.MAX_COLUMNS:,} columns",
        f"{gmm.MAX_INSTRUMENTS:,} instruments",
    ]
    assert [limit for limit in stated if limit not in table] == []


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(_file_cells.MAX_BYTES + 1)
    with pytest.raises(ib.FileError, match="limit of 2 GiB"):
        ib.read_panel(tmp_path / "a.csv", "id", "t")
    with pytest.raises(ib.FileError, match="limit of 1 MiB for a study file"):
        study.read_study(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.zip", "a.xlsx", "a.parquet"])
def test_what_a_file_unpacks_to_counts(tmp_path, monkeypatch, name):
    path, frame = tmp_path / name, firms(50).assign(note=[f"{at:0>999}" for at in range(200)])
    writer = {".xlsx": frame.to_excel, ".parquet": frame.to_parquet}.get(path.suffix, frame.to_csv)
    writer(path)
    monkeypatch.setattr(_file_cells, "MAX_BYTES", 2 * path.stat().st_size)
    with pytest.raises(ib.FileError, match="more than the limit"):
        ib.read_panel(path, "id", "t")


def test_too_many_cells_are_refused(tmp_path):
    header = "id,t," + ",".join(f"x{at}" for at in range(9_998))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress((header + "\n1,1990" * 25_001).encode()))
    with pytest.raises(ib.FileError, match="the limit is 250,000,000"):
        ib.read_panel(tmp_path / "a.csv.gz", "id", "t")


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_a_stray_value_in_a_far_corner_is_refused_under_a_memory_cap(tmp_path):
    # In its own process: were the sheet opened, the failed allocation would end the tests.
    path = workbook(tmp_path / "a.xlsx", A1="About", XFD1048576="stray")
    script = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
from innobayes.cli import main
print(main(["inspect", sys.argv[1]]), main(["inspect", sys.argv[1], "--sheet", "Firms"]))
"""
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert run.stdout.endswith("2 0\n")
    assert "'Notes' of a.xlsx has only 2 values" in run.stderr
    assert "row 1,048,576 and column 16,384" in run.stderr


def test_a_note_far_below_a_table_is_within_the_limit(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A1="About", C50000="stray")
    assert ib.read_panel(path, "id", "t").frame.to_numpy().tolist() == [[1, 1990, 2.5]]


def test_a_binary_workbook_is_judged_by_the_size_that_it_declares():
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        size = b"\x94\x01\x10" + struct.pack("<4I", 0, 2**20 - 1, 0, 999)
        archive.writestr("xl/worksheets/sheet1.bin", b"\x81\x01\x00" + size)
        assert _sheets.reach(archive, "Sheet1") == (2**20, 1000, None)


def open_document(path, empty_rows):
    def cell(text):
        content = f"<text:p>{text}</text:p>"
        return f'<table:table-cell office:value-type="string">{content}</table:table-cell>'

    rows = [
        (1, cell("id") + cell("t")),
        (1, cell(1) + cell(1990)),
        (empty_rows, '<table:table-cell table:number-columns-repeated="16384"/>'),
        (1, '<table:table-cell table:number-columns-repeated="10"/>' + cell("A note")),
    ]
    body = "".join(
        f'<table:table-row table:number-rows-repeated="{count}">{cells}</table:table-row>'
        for count, cells in rows
    )
    names = " ".join(f'xmlns:{each}="urn:{each}"' for each in ("office", "table", "text"))
    content = f'<office:body {names}><table:table table:name="S">{body}</table:table></office:body>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", content)
    return path


def test_an_open_document_sheet_has_the_same_limit(tmp_path):
    near, far = (open_document(tmp_path / f"{rows}.ods", rows) for rows in (3, 10**6))
    assert ib.read_panel(near, "id", "t").frame.to_numpy().tolist() == [[1, 1990]]
    with pytest.raises(ib.FileError, match="5 values, but they reach row 1,000,003 and column 11"):
        ib.read_panel(far, "id", "t")


@pytest.mark.parametrize(
    ("year", "rule"),
    [(19991, "span at most 2,000"), *((x, "skip at most 100") for x in (199, 91, 2991, 1091))],
)
def test_a_mistyped_year_is_named(year, rule):
    frame = firms()
    frame.loc[5, "t"] = year
    with pytest.raises(ib.DataError, match=f"{rule} periods, but firm 1 has {year} in data row 6"):
        ib.Panel(frame, "id", "t")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x + " * 1250 + "z", "5,000 characters"),
        ("log(" * 51 + "x" + ")" * 51, "50 levels"),
        ("log(" * 900 + "x" + ")" * 900, "50 levels"),
        ("I(" + "-" * 60 + "x)", "50 levels"),
    ],
    ids=["long", "deep", "very deep", "signs"],
)
def test_long_or_deep_terms_are_refused_wherever_they_are_given(term, message):
    data = ib.Panel(firms(), "id", "t")
    for make in (
        lambda: ib.LatentFactorPoisson(data, f"y ~ {term}"),
        lambda: ib.PanelVAR(data, ["y", term]),
        lambda: ib.ProductionFunction(data, "y ~ x", investment=term),
        lambda: ib.RandomCoefficientSystem(data, ["y ~ x"], instruments=[term]),
    ):
        with pytest.raises(ib.FormulaError, match=message):
            make()


def test_a_formula_just_within_the_limits_is_read():
    assert len(formula.Formula("y~" + "+".join(f"x{at}" for at in range(1015))).terms) == 1015
    assert formula.Formula("y ~ " + "log(" * 50 + "x" + ")" * 50).terms


def test_too_many_dummies_or_instruments_are_refused():
    data = ib.Panel(firms(60, 100), "id", "t")
    with pytest.raises(ib.FormulaError, match=r"6,000 of them for C\(z\); the limit is 5,000"):
        ib.RandomCoefficientSystem(data, ["y ~ x"], ["x"], ["C(z)"])
    with pytest.raises(ib.OptionError, match=r"instruments.*8,000"):
        ib.fit(ib.ProductionFunction(data, "y ~ x + z"), "system-gmm", instrument_lags=(2, None))
