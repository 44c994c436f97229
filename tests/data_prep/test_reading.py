import gzip
import io
import re
import zipfile

import pandas as pd
import pyreadstat
import pytest

import innobayes as ib
from innobayes.cli import main
from innobayes.data_prep.files import text as _text

FRAME = pd.DataFrame(
    {"id": ["001004", "001004", "NA"], "year": [1990, 1991, 1990], "rd": [0.1, None, 2.5]}
)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta"])
def test_each_format_gives_the_same_panel(tmp_path, suffix):
    path = tmp_path / f"firms.{suffix}"
    if suffix == "dta":
        FRAME.to_stata(path, write_index=False)
    else:
        getattr(FRAME, f"to_{suffix}")(path, index=False)
    pd.testing.assert_frame_equal(ib.read_panel(path, "id", "year").frame, FRAME)


@pytest.mark.parametrize("end", ["", ".0"])
def test_plain_integer_ids_are_integers(tmp_path, end):
    (tmp_path / "a.csv").write_text(f"id,year\n10{end},1990\n9,1990\n")
    assert ib.read_panel(tmp_path / "a.csv", "id", "year").firms.tolist() == [9, 10]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.csv", None, "no file"),
        ("a.docx", b"", "a.docx"),
        ("a.parquet", b"id,year", "Cannot read a.parquet"),
        ("a.dta", b"id,year", "Cannot read a.dta"),
        ("a.csv", b"id,year,x,x\n1,1990,1,2\n", "more than one column named x"),
    ],
)
def test_unreadable_files_are_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(ib.InnobayesError, match=message):
        ib.read_panel(tmp_path / name, "id", "year")


CLEAN = pd.DataFrame(
    {
        "id": ["001004", "001004", "12345E10", "NA", "Société"],
        "year": [1990, 1991, 1990, 1990, 1992],
        "sales": [1234567.5, -1234.0, 0.25, None, 12.0],
    }
)
PLAIN = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def read(folder, content, name="a.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ib.read_panel(folder / name, "id", "year", **options)


def years(pattern):
    return re.sub(r",19(9\d),", f",{pattern},", PLAIN)


FORMS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "code page": PLAIN.encode("cp1252"),
    "decomposed accents": PLAIN.replace("é", "e\u0301"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "european": EUROPEAN,
    "european thousands": EUROPEAN.replace("1234567", "1.234.567").replace("-1234,0", "-1.234"),
    "spaced thousands": EUROPEAN.replace("1234567", "1\u00a0234\u00a0567"),
    "thousands": PLAIN.replace("1234567.5", '"1,234,567.5"').replace("-1234.0", '"(1,234)"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "titles and footnotes": "Firms, 1990-92\n\n" + PLAIN + "\nSource: accounts, unaudited\n",
    "blank rows and columns": PLAIN.replace("\n", ",,\n,,,,\n"),
    "headers": PLAIN.replace("id,year,sales", " ID , Year,sales "),
    "decimal years": years(r"19\1.0"),
    "fiscal years": years(r"FY19\1"),
    "iso dates": years(r"19\1-12-31 00:00:00"),
    "compact dates": years(r"19\g<1>1231"),
    "years and months": years(r"19\g<1>12"),
    "us dates": years(r"12/31/19\1"),
    "short dates": years(r"31/12/\1"),
    "stata dates": years(r"31dec19\1"),
    "excel dates": years(r"31-Dec-\1"),
    **{f"missing {x}": PLAIN.replace(",\n", f",{x}\n") for x in (".", ".a", "NA", "#N/A", "NULL")},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_equals_the_clean_one(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, FORMS[form]).frame, CLEAN)


def test_packed_files_are_read(tmp_path):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("data/a.tsv", FORMS["tabs"])
        archive.writestr("readme.txt", "About the data")
    for name, content in (
        ("a.zip", packed.getvalue()),
        ("a.csv.gz", gzip.compress(PLAIN.encode())),
    ):
        pd.testing.assert_frame_equal(read(tmp_path, content, name).frame, CLEAN)


@pytest.mark.parametrize(("suffix", "writer"), [("sav", "write_sav"), ("xpt", "write_xport")])
def test_spss_and_sas_files_are_read(tmp_path, suffix, writer):
    getattr(pyreadstat, writer)(CLEAN, str(tmp_path / f"a.{suffix}"))
    frame = ib.read_panel(tmp_path / f"a.{suffix}", "id", "year").frame
    pd.testing.assert_frame_equal(frame, CLEAN)


def test_excel_keeps_typed_numbers_and_finds_the_sheet(tmp_path):
    path, frame = tmp_path / "a.xlsx", CLEAN.assign(ratio=1.234, mixed=[1.5, "2,5", 3, "N/A", 4])
    dated = frame.assign(year=pd.to_datetime(frame["year"].astype(str), format="%Y"))
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["These data"]}).to_excel(book, sheet_name="Notes")
        dated.to_excel(book, sheet_name="Firms", index=False, startrow=2, startcol=1)
    expected = frame.assign(mixed=[1.5, 2.5, 3, None, 4])
    pd.testing.assert_frame_equal(ib.read_panel(path, "id", "year").frame, expected)
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN.to_excel(book, sheet_name="Copy", index=False)
    with pytest.raises(ib.FileError, match=r"several sheets \(Firms, Copy\).*sheet="):
        ib.read_panel(path, "id", "year")
    pd.testing.assert_frame_equal(ib.read_panel(path, "id", "year", sheet="Copy").frame, CLEAN)


@pytest.mark.parametrize(
    ("value", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_column_needs_the_decimal_mark(tmp_path, value, point, comma):
    content = f"id;year;x\n1;1990;12\n1;1991;{value}\n"
    with pytest.raises(ib.DataError, match=r"Column x is ambiguous.*line 3.*decimal="):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=".").frame["x"].tolist() == [12, point]
    assert read(tmp_path, content, decimal=",").frame["x"].tolist() == [12, comma]


def test_what_was_skipped_is_noted_and_headers_match_in_any_case(tmp_path):
    panel = read(tmp_path, FORMS["titles and footnotes"].replace("sales", "Sales"))
    assert "1 line(s) above the header" in panel.notes[0]
    assert "Source: accounts" in panel.notes[1]
    assert panel.numeric("sales")[0] == 1234567.5


def test_a_stray_word_among_european_numbers_is_the_one_named(tmp_path):
    panel = read(tmp_path, EUROPEAN.replace("0,25", "none"))
    with pytest.raises(ib.DataError, match="firm 12345E10 has 'none' in 1990"):
        panel.numeric("sales")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "Last,,5.5\n", "firm Last has no value"),
        (PLAIN + "Acme, Inc,1990,5.5\n", "Line 7 has more values than the header"),
        (PLAIN + '"Acme,1990,5.5\n', "Cannot read a.csv"),
        (PLAIN.encode() + b"\xff,1990,1\n", "Line 7 of a.csv is not utf-8"),
        ("id,year\n1,33238\n1,33603\n2,33054\n2,33419\n", "count days, not years"),
        ("", "is empty"),
        ("id,year\n", "no rows"),
        ("id,year" + ",x" * 10_000 + "\n1,1990\n", "the limit is 10,000"),
    ],
    ids=range(8),
)
def test_damaged_rows_are_refused_not_skipped(tmp_path, content, message):
    with pytest.raises(ib.InnobayesError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Норильский никель"), ("cp932", "トヨタ自動車")]
)
def test_code_pages_of_other_scripts_are_detected(tmp_path, encoding, name):
    panel = read(tmp_path, PLAIN.replace("Société", name).encode(encoding))
    assert name in panel.firms
    assert encoding in panel.notes[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_file_is_the_same_in_many_pieces(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(_text, "_CHUNK", 31)
    content = PLAIN.replace("\n", "\r\n").encode(encoding)
    pd.testing.assert_frame_equal(read(tmp_path, content).frame, CLEAN)


def test_inspect_shows_how_the_file_was_read(tmp_path, capsys):
    read(tmp_path, EUROPEAN.replace("0,25", "none"))
    assert main(["inspect", str(tmp_path / "a.csv"), "--firm", "id", "--year", "year"]) == 0
    shown = capsys.readouterr().out
    for part in ("delimiter=';'", "4 firms, 1990-1992", "numbers, except 'none'"):
        assert part in shown
