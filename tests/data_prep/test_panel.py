import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes.data_prep.sample import Sample


def frame(**changes):
    columns = {"id": ["b", "a", "a", "a"], "year": [2001, 2005, 2002, 2001], "x": [9.0, 5, 2, 1]}
    return pd.DataFrame(columns | changes)


def test_rows_are_sorted_and_the_input_is_untouched():
    given = frame()
    panel = ib.Panel(given, "id", "year")
    assert panel.frame["x"].tolist() == [1, 2, 5, 9]
    pd.testing.assert_frame_equal(given, frame())
    given.loc[0, "x"] = 0
    shown = panel.frame
    shown.loc[0, "x"] = 0
    assert panel.frame["x"].tolist() == [1, 2, 5, 9]


def test_ids_may_be_in_the_index():
    panel = ib.Panel(frame().set_index(["id", "year"]), "id", "year")
    pd.testing.assert_frame_equal(panel.frame, ib.Panel(frame(), "id", "year").frame)


def test_lags_follow_the_calendar_and_the_firm():
    panel = ib.Panel(frame(), "id", "year")
    np.testing.assert_array_equal(panel.lag("x"), [np.nan, 1, np.nan, np.nan])
    np.testing.assert_array_equal(panel.lag("x", 3), [np.nan, np.nan, 2, np.nan])
    np.testing.assert_array_equal(panel.lag("x", -1), [2, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(panel.diff("x"), [np.nan, 1, np.nan, np.nan])


def test_a_lag_is_one_step():
    panel = ib.Panel(frame(year=[73, 88, 78, 73]), "id", "year", step=5)
    np.testing.assert_array_equal(panel.lag("x"), [np.nan, 1, np.nan, np.nan])
    assert panel.years.tolist() == [73, 78, 83, 88]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"year": [2001, 2002, 2002, 2001]}, {}, "repeated: firm a in 2002"),
        ({"id": ["b", None, "a", "a"]}, {}, "id is missing in 1 row.*data row 2"),
        ({"year": [2001, None, 2002, 2001]}, {}, "firm a has no value"),
        ({"year": [2001, 2002.5, 2002, 2001]}, {}, "firm a has 2002.5"),
        ({"year": [2001, 19991, 2002, 2001]}, {}, "at most 2,000 periods.*19991"),
        ({}, {"step": 2}, "must step by 2 from 2001.*2002"),
        ({}, {"industry": "xx"}, "Unknown column 'xx'. Did you mean 'x'"),
    ],
)
def test_bad_ids_are_named(changes, options, message):
    with pytest.raises(ib.DataError, match=message):
        ib.Panel(frame(**changes), "id", "year", **options)


def test_a_stray_word_is_an_error_only_once_its_column_is_used():
    panel = ib.Panel(frame(x=["9", "five", "2", None]), "id", "year")
    with pytest.raises(ib.DataError, match="firm a has 'five' in 2005"):
        panel.numeric("x")


def test_every_dropped_row_keeps_its_first_reason():
    panel = ib.Panel(frame(), "id", "year")
    x = panel.numeric("x")
    sample = Sample.of(panel).drop(x > 6, "large").drop(x > 3, "middling")
    assert sample.dropped.to_numpy().tolist() == [["a", 2005, "middling"], ["b", 2001, "large"]]
    assert "2 of 4 rows, 1 of 2 firms" in repr(sample)
    with pytest.raises(
        ib.DataError, match=r"(?s)No rows are left.*2 row\(s\) of 1 firm\(s\): rest"
    ):
        sample.drop(x > 0, "rest")
