"""Quarters, months, fiscal years and wide tables."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import innobayes as ib
from innobayes import data_prep as dp

QUARTERS = pd.period_range("1999Q3", periods=8, freq="Q")
MONTHS = pd.period_range("1999-09", periods=8, freq="M")


def panel_of(periods, **options):
    count = len(periods)
    frame = pd.DataFrame({"id": 1, "t": periods, "x": np.arange(count, dtype=float)})
    frame = pd.concat([frame, frame.assign(id=2)]).sample(frac=1, random_state=0)
    return ib.Panel(frame, "id", "t", **options)


def spellings(periods):
    starts, ends = periods.start_time, periods.end_time.normalize()
    forms = ("%Y%m%d", "%Y-%m", "%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%b-%y", "%B %Y", "%Ym%m")
    texts = [dates.strftime(form) for form in forms for dates in (starts, ends)]
    return [periods, periods.astype(str), starts, ends, ends.strftime("%Y%m").astype(int), *texts]


def test_every_spelling_of_quarters_gives_one_panel():
    codes = QUARTERS.year * 10 + QUARTERS.quarter
    labels = [QUARTERS.strftime(form) for form in ("%Yq%q", "Q%q %Y", "%Y-Q%q", "%qQ%y", "%Y.%q")]
    for given in [*spellings(QUARTERS), *labels, codes, 1999.5 + np.arange(8) / 4]:
        panel = panel_of(given)
        assert (panel.frequency, panel.years.tolist()) == ("quarterly", codes.tolist()), given
        assert_array_equal(panel.lag("x")[:8], [np.nan, *range(7)])
    assert "1999Q3-2001Q2" in repr(panel)
    assert panel.describe(2, 5.0) == "firm 1 has 5 in 2000Q1"
    assert_allclose(panel.diff("t").dropna(), 0.25)
    assert panel_of(158 + np.arange(8), frequency="quarterly").years.equals(panel.years)


def test_every_spelling_of_months_gives_one_panel():
    codes = MONTHS.year * 100 + MONTHS.month
    for given in [*spellings(MONTHS), codes / 100, 1999 + (8 + np.arange(8)) / 12]:
        panel = panel_of(given)
        assert (panel.frequency, panel.years.tolist()) == ("monthly", codes.tolist()), given
        assert_array_equal(panel.lag("x", 4)[4:8], range(4))


def test_a_panel_keeps_its_frequency_and_its_gaps():
    panel = panel_of(QUARTERS)
    fourth = panel.select(panel.frame["t"] % 10 == 4)
    assert fourth.years.tolist() == [19994, 20001, 20002, 20003, 20004]
    assert fourth.lag("x").isna().all()
    rate = pd.Series(np.arange(8.0), QUARTERS.end_time.rename("t"))
    assert panel.assign(rate=rate[::-1]).column("rate").equals(panel.column("x").rename("rate"))
    assert len(dp.balance(panel, 19994, 20002)) == 6


@pytest.mark.parametrize(
    ("given", "first"),
    [
        ([98, 99, 0, 1], 1998),
        (["FY98", "FY99", "FY00", "FY01"], 1998),
        (["1998/99", "1999/2000", "2000-01", "2001-2002"], 1998),
        (["2001-02", "2002-03", "2003-04", "2004-05"], 2001),
        ([19984, 19994, 20004, 20014], 1998),
        (pd.date_range("1998-01-01", periods=4, freq="YS"), 1998),
        (["1998-01-02", "1999-01-04", "2000-01-03", "2001-01-02"], 1998),
        (pd.to_datetime(["2018-12-30", "2019-12-29", "2021-01-03", "2022-01-02"]), 2018),
        (["12/30/2018", "12/29/2019", "1/3/2021", "1/2/2022"], 2018),
        ([20160102, 20161231, 20171230, 20181229], 2015),
        ([0, 1, 2, 3], 0),
    ],
)
def test_fiscal_years_follow_each_other(given, first):
    assert panel_of(given).frame["t"].tolist() == [*range(first, first + 4)] * 2


def test_quarters_of_thirteen_weeks_follow_each_other():
    ends = pd.date_range("2019-06-29", periods=4, freq="91D")[:3].tolist()
    panel = panel_of([*ends, pd.Timestamp("2020-04-04"), pd.Timestamp("2020-07-04")])
    assert panel.years.tolist() == [20192, 20193, 20194, 20201, 20202]
    assert "4 date(s) in the first week of a quarter" in panel.notes[0]


def test_a_moved_year_end_is_noted_or_explained():
    ends = ["1988-12-31", "1989-12-31", "1990-12-31", "1992-01-31", "1993-01-31"]
    assert "skip a calendar year" in panel_of(ends).notes[0]
    with pytest.raises(ib.DataError, match=r"in 1990.*fiscal year-end has moved"):
        panel_of(["1988-03-31", "1989-03-31", "1990-03-31", "1990-12-31", "1991-12-31"])


def test_other_intervals_name_their_options():
    halves = ["2000H1", "2000H2", "2001H1", "2001H2"]
    with pytest.raises(ib.DataError, match="frequency='quarterly' and step=2"):
        panel_of(halves)
    assert panel_of(halves, step=2).lag("x").count() == 6
    with pytest.raises(ib.DataError, match="more frequent than monthly"):
        panel_of(pd.date_range("2000-01-01", periods=90))
    with pytest.raises(ib.DataError, match="count days"):
        panel_of([14700, 14791, 14883, 14975])
    with pytest.raises(ib.DataError, match="must be a quarter"):
        panel_of([2000, 2001], frequency="quarterly")


def test_a_quarterly_stock_loses_the_yearly_rate_in_four_quarters():
    panel = panel_of(QUARTERS).assign(rd=lambda f: 100.0 * (f["x"] == 0))
    panel = dp.perpetual_inventory(panel, "rd", start="zero")
    assert panel.numeric("rd_stock")[4] == pytest.approx(85)
    assert_allclose(dp.implied_flow(panel, "rd_stock").numeric("rd_stock_flow").dropna(), 0)


def test_prices_by_date_meet_any_calendar():
    prices = pd.Series(np.arange(1.0, 13), pd.date_range("1999-01-01", periods=12, freq="QS"))

    def real(periods, index):
        panel = panel_of(periods).assign(v=1.0)
        return dp.deflate(panel, "v", index, base_year=2000).numeric("v_real")[: len(periods)]

    assert_allclose(real([1999, 2000, 2001], prices), 6.5 / np.array([2.5, 6.5, 10.5]))
    assert_allclose(real(QUARTERS, prices), 6.5 / np.arange(3, 11))
    assert_allclose(real(QUARTERS, {1999: 1, 2000: 2, 2001: 4}), [2, 2, 1, 1, 1, 1, 0.5, 0.5])
    with pytest.raises(ib.DataError, match="no positive value for 2001"):
        real([1999, 2000, 2001], prices[:-1])


LONG = pd.DataFrame(
    {
        "id": ["001", "001", "002"],
        "sic": [28, 28, 35],
        "year": [1991, 1992, 1992],
        "rd": [1.5, 2.5, 3.5],
        "pat": [4.0, np.nan, 6.0],
    }
)


def wide(pattern):
    table = LONG.pivot(index=["id", "sic"], columns="year")
    names = [pattern.format(name=name, year=year) for name, year in table.columns]
    return table.set_axis(names, axis=1).reset_index()


@pytest.mark.parametrize(
    "pattern", ["{name}{year}", "{name}_{year}", "{year} {name}", "{name} ({year})"]
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_wide_file_equals_the_long_one(tmp_path, pattern, suffix):
    path, writer = tmp_path / f"a.{suffix}", suffix.replace("xlsx", "excel")
    getattr(wide(pattern), f"to_{writer}")(path, index=False)
    panel = ib.read_panel(path, "id", "year", "sic")
    pd.testing.assert_frame_equal(panel.frame, LONG)
    assert "left out 1 firm-period(s)" in panel.notes[-1]


def test_a_wide_frames_series_land_on_their_firms():
    frame = wide("{name}{year}")[::-1]
    panel = ib.Panel(frame, "id", "year")
    assert panel.select(frame["sic"] == 28).frame["rd"].tolist() == [1.5, 2.5]
    with pytest.raises(ib.DataError, match="one row for each firm, but these are repeated: 002"):
        ib.Panel(pd.concat([frame, frame[:1]]), "id", "year")
    with pytest.raises(ib.DataError, match="Remove it if it is a total"):
        ib.Panel(frame.assign(id=["002", "Total"]), "id", "year")
    with pytest.raises(ib.DataError, match="rd would give a variable two values"):
        ib.Panel(frame.assign(rd=1), "id", "year")


def test_polars_and_arrow_tables_are_panels():
    table = polars.from_pandas(LONG)
    for given in (table, table.lazy(), pyarrow.Table.from_pandas(LONG)):
        pd.testing.assert_frame_equal(ib.Panel(given, "id", "year").frame, LONG)
    assert len(ib.Panel(table, "id", "year").select(table["rd"] > 2)) == 2
