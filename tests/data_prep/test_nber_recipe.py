"""The NBER Patent Data Project's own rules, on made-up files in its text layout."""

import zipfile

import numpy as np
import pandas as pd

import innobayes as ib
from innobayes import data_prep as dp


def test_unknown_is_not_zero_and_withdrawn_patents_do_not_count(tmp_path):
    patents = {
        "patent": range(1, 5),
        "pdpass": 7,
        "appyear": 1980,
        "gyear": [1980, 1981, 1990, 1990],
    }
    spells = {f"{name}{n}": [None] for name in ("gvkey", "begyr", "endyr") for n in range(1, 6)}
    tables = {
        "patassg": patents | {"cat": 1, "nclass": 2, "status": ["", "W", "m", ""]},
        "dynass": spells | {"pdpass": 7, "gvkey1": 1004, "begyr1": 1970, "endyr1": 2006},
        "pdpcohdr": {"gvkey": [1004, 2000, 3000], "match": [1, -1, None]},
    }
    for name, table in tables.items():
        with zipfile.ZipFile(tmp_path / f"{name}.dat.zip", "w") as archive:
            archive.writestr(f"{name}.dat", pd.DataFrame(table).to_csv(sep="\t", index=False))
    data = dp.read_nber_2006(tmp_path, citations=False, progress=False)
    firms = pd.DataFrame({"gvkey": ["001004", "002000", "003000", "004000"], "year": 1980})
    panel = dp.patent_panel(data, ib.Panel(firms, "gvkey", "year"))
    np.testing.assert_array_equal(panel.numeric("patents"), [3, 0, np.nan, np.nan])
    assert "missing in 2 row(s) that the source did not match" in panel.notes[-1]


def test_a_match_may_have_open_ends_and_two_spellings():
    patents = pd.DataFrame({"patent": [1, 2, 3], "assignee": ["01", "02", "003"]})
    patents = patents.assign(application_year=1990, grant_year=1991)
    match = pd.DataFrame({"assignee": [1, 2], "firm": ["001004", "1004"], "last_year": "E"})
    data = dp.read_patent_tables(patents, match=match, progress=False)
    assert data.firms.tolist() == ["001004"]
    assert data.unmatched["assignee"].tolist() == ["003"]
