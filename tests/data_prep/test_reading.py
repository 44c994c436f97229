import pandas as pd
import pytest

import innobayes as ib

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


def test_plain_integer_ids_are_integers(tmp_path):
    (tmp_path / "a.csv").write_text("id,year\n10,1990\n9,1990\n")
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
