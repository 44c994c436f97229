"""A study file, as people save and mistype it."""

import io
import sys

import pytest

from innobayes.cli import main
from innobayes.study import read_study

STUDY = """title = "Brevets et R&D, société"
methods = ["ols"]
[data]
file = "données/firms.csv"
firm = "id"
year = "year"
[model]
name = "ProductionFunction"
formula = "y ~ employés"
year_effects = false
[priors]
beta = { distribution = "Normal", mu = 0, sigma = 0.5 }
[options.ols]
errors = "standard"
"""


@pytest.fixture
def save(tmp_path):
    (tmp_path / "données").mkdir()
    rows = (f"{at // 5},{1990 + at % 5},{at * at % 7},{at * at % 11}\n" for at in range(30))
    # The header's accent is stored as macOS does.
    text = "id,year,y,employe\u0301s\n" + "".join(rows)
    (tmp_path / "données" / "firms.csv").write_bytes(text.encode())

    def write(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


FORMS = {
    **{name: STUDY.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "crlf": STUDY.replace("\n", "\r\n"),
    "cr": STUDY.replace("\n", "\r"),
    "no-break spaces": STUDY.replace(" ", "\u00a0"),
    "a Windows path": STUDY.replace('"données/firms.csv"', r"'données\firms.csv'"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_study_as_people_save_it_equals_the_clean_one(save, form):
    clean, saved = read_study(save(STUDY)), read_study(save(FORMS[form]))
    assert saved.title == clean.title == "Brevets et R&D, société"
    assert (repr(saved.model), saved.methods) == (repr(clean.model), clean.methods)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("données/firms", r"données\firms", "write / for each backslash"),
        ("données/firms", r"C:\Users\me\firms", "write / for each backslash"),
        ('"id"', "\u201cid\u201d", "straight quotes"),
        ('"id"', "id", "firm = id\nPut text in quotes"),
        ("false", "False", "lower case"),
        ("false", '"false"', "Unknown year_effects 'false'"),
        ("title", "```toml\ntitle", "Delete the lines that start with ```"),
        ("title", "seed = 1,5\ntitle", "decimal point"),
        ("[model]", "industry = 3\n[model]", "industry must be text"),
        ("[model]", 'step = "5"\n[model]', "step must be a whole number"),
        ("[model]", 'encoding = "zlib"\n[model]', "Unknown encoding 'zlib'"),
        ('"y ~ employés"', "3", "A formula is text"),
        ('["ols"]', "[" * 5000 + "]" * 5000, "not valid TOML"),
        ("sigma = 0.5", 'sigma = "wide"', "sigma of a Normal prior must be a number"),
        (STUDY, "", "is empty"),
    ],
    ids=range(15),
)
def test_a_slip_exits_2_with_its_cause(save, capsys, old, new, message):
    assert main(["run", str(save(STUDY.replace(old, new)))]) == 2
    assert message in capsys.readouterr().err


def test_a_console_that_cannot_show_a_name_does_not_end_the_run(save, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    (tmp_path / "a.csv").write_bytes("id,année\n1,1990\n".encode())
    assert main(["inspect", str(tmp_path / "a.csv")]) == 0
    console.flush()
    assert rb"ann\xe9e" in console.buffer.getvalue()
