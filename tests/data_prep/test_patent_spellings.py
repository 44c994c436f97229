"""The patent readers take a table in the same forms as read_panel."""

import gzip
import io
import re

import pandas as pd
import pytest

import innobayes as ib
from innobayes import data_prep as dp

PLAIN = """patent,application_year,grant_year,assignee,received
1,1990-03-04,1992,Société Générale,1200.0
2,1990-03-04,1993,Müller AG,2.5
D3,1991-11-25,1993,Société Générale,4
4,,1994,Müller AG,1
"""
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
FORMS = {
    **{name: PLAIN.encode(name) for name in ("utf-8", "utf-16", "cp1252")},
    "decomposed accents": PLAIN.replace("é", "e\u0301", 1),
    "no-break space": PLAIN.replace(" ", "\u00a0", 1),
    "mixed line ends": PLAIN.replace("\n", "\r\n", 2),
    "a line of spaces": PLAIN.replace("\n2", "\n  \n2"),
    "titles": "Patents\nExported today, by application\n\n" + PLAIN,
    "sep line": "sep=;\n" + EUROPEAN.replace("1200", "1.200"),
    "thousands": PLAIN.replace("1200.0", '"1,200"'),
    "spaces after commas": PLAIN.replace(",", ", "),
    "dotted dates": re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", PLAIN),
    "stata dates": re.sub(r"(\d{4})-\d\d-(\d\d)", r"\2mar\1", PLAIN),
    "a missing year": PLAIN.replace(",,", ",.a,"),
}


def read(folder, content, name="p.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return dp.read_patent_tables(folder / name)


def require_clean(data):
    assert data.firms.tolist() == ["Müller AG", "Société Générale"]
    frame = dp.patent_panel(data, years=(1990, 1991)).frame
    assert frame[["patents", "cites"]].to_numpy().tolist() == [[1, 2.5], [0, 0], [1, 1200], [1, 4]]
    assert data.counts["patents with no application year, in no yearly count"] == 1


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_equals_the_clean_one(tmp_path, form):
    require_clean(read(tmp_path, FORMS[form]))


def test_a_guessed_code_page_is_noted(tmp_path):
    data = read(tmp_path, gzip.compress(FORMS["cp1252"]), "p.csv.gz")
    require_clean(data)
    assert "read as cp1252: p.csv.gz" in repr(data)


def test_a_workbook_is_read(tmp_path):
    frame = pd.read_csv(io.StringIO(PLAIN), parse_dates=["application_year"])
    frame.to_excel(tmp_path / "p.xlsx", index=False, startrow=2)
    require_clean(dp.read_patent_tables(tmp_path / "p.xlsx"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("2.5", "few"), "patent 2 has 'few'"),
        (PLAIN.replace("2.5", "-9"), "patent 2 has '-9'"),
        (PLAIN.replace("2.5", "2").replace("1200.0", "1.200"), r"ambiguous: in '1\.200'"),
        (re.sub(r"\d{4}-\d\d-\d\d", "32936", PLAIN), "if it counts days"),
        (PLAIN + "Source: the patent office\n", r"Cannot read p\.csv.*Line: 6"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ib.InnobayesError, match=message):
        read(tmp_path, content)


def test_ids_that_only_look_like_one_number_stay_apart(tmp_path):
    rows = [f"{each},1990,1992,A,1" for each in ("10", "10.4", "1e1", "0x0A", "1_0", "010.0")]
    data = read(tmp_path, "\n".join([PLAIN.splitlines()[0], *rows]))
    assert dp.patent_panel(data, years=(1990, 1990)).frame["patents"].item() == 5
