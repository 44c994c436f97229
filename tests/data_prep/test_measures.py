"""Each panel-level measure against a case small enough to work out on paper."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from innobayes import DataError, OptionError, Panel
from innobayes import data_prep as dp


def firm(years=None, **columns):
    years = years or range(2000, 2000 + len(next(iter(columns.values()))))
    return Panel(pd.DataFrame({"firm": "a", "year": years, **columns}), "firm", "year")


def cross_section(industries, **columns):
    frame = pd.DataFrame({"industry": list(industries), "year": 2000, **columns})
    return Panel(frame.assign(firm=frame.index), "firm", "year", "industry")


def check(panel, **expected):
    for name, values in expected.items():
        assert_allclose(panel.numeric(name), values, err_msg=name)


def noted(panel, text):
    return any(text in note for note in panel.notes)


@pytest.mark.parametrize(
    ("options", "stock"),
    [
        ({}, [50, 62.5]),
        ({"start": "zero"}, [10, 28.5]),
        ({"start": "book"}, [100, 105]),
        ({"depreciation": 0.25, "growth": 0}, [40, 50]),
    ],
)
def test_starting_stocks(options, stock):
    panel = firm(rd=[10, 20], book=[100, 7])
    check(dp.perpetual_inventory(panel, "rd", **options), rd_stock=stock)


@pytest.mark.parametrize(
    ("gaps", "last"),
    [
        ("zero", 1 + 32),
        ("carry", 1 + 2 + 4 + 32),
        ("interpolate", 1 + 4 + 12 + 32),
        ("restart", 32),
    ],
)
def test_absent_years_and_missing_flows_are_the_same_gap(gaps, last):
    options = {"depreciation": 0.5, "start": "zero", "gaps": gaps}
    absent = dp.perpetual_inventory(firm([2000, 2003], rd=[8, 32]), "rd", **options)
    blank = dp.perpetual_inventory(firm(rd=[nan, 8, nan, nan, 32]), "rd", **options)
    check(absent, rd_stock=[8, last])
    check(blank, rd_stock=[nan, 8, nan, nan, last])
    assert noted(absent, "1 gap(s)")


def test_a_stock_starts_once_its_starting_column_is_known():
    panel = dp.perpetual_inventory(firm(rd=[1, 2, 3], book=[nan, 20, nan]), "rd", start="book")
    check(panel, rd_stock=[nan, 20, 20])
    assert noted(panel, "1 row(s) with no starting stock")


def test_implied_flow():
    panel = firm([2000, 2001, 2002, 2003, 2005], k=[100, 95, 80.750001, 60, 70])
    check(dp.implied_flow(panel, "k"), k_flow=[nan, 10, 0, nan, nan])
    check(dp.implied_flow(panel, "k", negative="zero"), k_flow=[nan, 10, 0, 0, nan])
    assert noted(dp.implied_flow(panel, "k"), "1 negative")


def test_deflate():
    panel = firm(sales=[100, 110], cpi=[50, 55])
    check(dp.deflate(panel, "sales", "cpi", base_year=2001), sales_real=[110, 110])
    prices = {1980: 25, 2000: 50, 2001: 100}
    check(dp.deflate(panel, ["sales"], prices, base_year=1980), sales_real=[50, 27.5])
    by_industry = pd.Series({("x", 1999): 1, ("x", 2000): 2, ("y", 1999): 1, ("y", 2000): 4})
    real = dp.deflate(cross_section("xy", sales=[8, 8]), "sales", by_industry, base_year=1999)
    check(real, sales_real=[4, 2])
    with pytest.raises(DataError, match="no positive value for 2001"):
        dp.deflate(panel, "sales", {2000: 1}, base_year=2000)


def test_bad_input_is_named():
    with pytest.raises(DataError, match="rd cannot be negative, but firm a has -2 in 2001"):
        dp.perpetual_inventory(firm(rd=[1, -2]), "rd")
    with pytest.raises(DataError, match="Unknown column 'rnd'"):
        dp.perpetual_inventory(firm(rd=[1]), "rnd")
    with pytest.raises(OptionError, match="depreciation must be a number from 0 to 1, not 15"):
        dp.perpetual_inventory(firm(rd=[1]), "rd", depreciation=15)
    with pytest.raises(OptionError, match="cannot be named 'year'"):
        dp.perpetual_inventory(firm(rd=[1]), "rd", name="year")
    with pytest.raises(DataError, match="annual"):
        dp.perpetual_inventory(Panel(firm([0, 5], rd=[1, 1]).frame, "firm", "year", step=5), "rd")
    with pytest.raises(DataError, match="needs industries"):
        dp.industry_pools(firm(rd=[1]), "rd")


@pytest.mark.parametrize(
    ("keep", "years"),
    [("runs", [1, 2, 4, 5]), ("longest", [4, 5]), ("firms", [1, 2, 4, 5, 7])],
)
def test_runs(keep, years):
    frame = pd.DataFrame({"firm": list("aaaaab"), "year": [1, 2, 4, 5, 7, 8]})
    panel = dp.keep_runs(Panel(frame, "firm", "year"), 2, keep=keep)
    check(panel, year=years)
    assert noted(panel, f"Removed {6 - len(years)} row(s), and with them 1 whole firm(s)")


def test_jumps_balance_and_missing():
    frame = pd.DataFrame(
        {
            "firm": list("aabbccddee"),
            "year": [1, 2, 1, 2, 1, 2, 1, 3, 1, 2],
            "sales": [10, 25, 10, 26, 26, 10, 1, 99, nan, 5],
        }
    )
    panel = Panel(frame, "firm", "year")
    assert list(dp.drop_jumps(panel, "sales").firms) == list("ade")
    assert list(dp.drop_jumps(panel, "sales", falls=False).firms) == list("acde")
    assert noted(dp.drop_jumps(panel, "sales"), "4 row(s), and with them 2 whole")
    assert list(dp.balance(dp.drop_missing(panel, "sales"), 1, 2).firms) == list("abc")
    with pytest.raises(DataError, match="No rows are left after the rule: balancing on 1-3"):
        dp.balance(panel)


def test_zero_dummy():
    panel = firm(rd=[0, np.e, nan])
    check(dp.zero_dummy(panel, "rd"), rd_zero=[1, 0, nan], log_rd=[0, 1, nan])
    check(dp.zero_dummy(panel, "rd", missing_is_zero=True), rd_zero=[1, 0, 1], log_rd=[0, 1, 0])


def test_value_added_and_returns():
    panel = firm(w=[10, 10], p=[-3, nan], d=[2, 2], i=[1, 1])
    added = dp.value_added(panel, wages="w", profit="p", depreciation="d", interest="i")
    check(added, value_added=[10, nan])
    panel = firm([1, 2, 4], price=[20, 22, 30], paid=[5, 1, 1])
    check(dp.stock_returns(panel, "price", "paid"), stock_return=[nan, 0.15, nan])
    check(dp.stock_returns(panel, "price", log=True), stock_return=[nan, np.log(1.1), nan])


def test_small_industries_are_pooled_and_unknown_ones_stay_unknown():
    panel = dp.pool_small_industries(cross_section([28.0, 28.0, 35.0, nan]), 2)
    assert panel.frame.industry.fillna("?").tolist() == ["28", "28", "other", "?"]


def test_industry_pools():
    panel = cross_section(["x", "x", "x", "y", "z", "z", None], rd=[1, 2, nan, 8, 16, nan, 99])
    panel = dp.industry_pools(panel, "rd")
    check(panel, rd_intra=[2, 1, 3, 0, nan, 16, nan], rd_inter=[24, 24, 24, 19, 11, 11, nan])
    assert noted(panel, "1 row(s) with no industry") and noted(panel, "2 row(s) with no rd")


def test_shares_and_concentration():
    panel = cross_section("xxxyz", sales=[5, 3, 2, 7, 0])
    check(dp.market_share(panel, "sales"), market_share=[0.5, 0.3, 0.2, 1, nan])
    check(dp.concentration(panel, "sales"), concentration=[0.38, 0.38, 0.38, 1, nan])
    check(dp.concentration(panel, "sales", top=2), concentration=[0.8, 0.8, 0.8, 1, nan])
    assert_allclose(dp.herfindahl(panel, "sales")[["x", "y", "z"]], [0.38, 1, nan])


RACE = Panel(
    pd.DataFrame(
        {
            "firm": list("aaabbbccc"),
            "year": [1, 2, 3] * 3,
            "patents": [6, 1, 5, 2, 4, 1, 1, 8, 1],
            "cites": [1, 1, 8, 10, 10, 0, 1, 3, 0],
        }
    ),
    "firm",
    "year",
)


@pytest.mark.parametrize(
    ("definition", "scores", "leaders"),
    [
        ("1a", np.repeat([12, 7, 10], 3), "a1 a2 a3"),
        ("1b", np.repeat([10, 20, 4], 3), "b1 b2 b3"),
        ("1c", np.repeat([47 / 10, 60 / 20, 25 / 4], 3), "c1 c2 c3"),
        ("2a", np.repeat([12, 7, 10], 3), "a1 a2 a3 c1 c2 c3"),
        ("2b", np.repeat([10, 20, 4], 3), "a1 a2 a3 b1 b2 b3"),
        ("2c", np.repeat([4.7, 3, 6.25], 3), "a1 a2 a3 c1 c2 c3"),
        ("3a", [0, 6, 4, 0, 2, 5, 0, 1, 8.5], "a2 c3"),
        ("3b", [0, 1, 1.5, 0, 10, 15, 0, 1, 3.5], "b2 b3"),
        ("3c", [0, 6 / 10, 4 / 10, 0, 20 / 20, 50 / 20, 0, 1 / 4, 24.5 / 4], "b2 c3"),
        ("3c-past", [0, 6, 4 / 2, 0, 2, 50 / 20, 0, 1, 24.5 / 4], "a2 c3"),
    ],
)
def test_leaders(definition, scores, leaders):
    count = 2 if definition[0] == "2" else None
    panel = dp.mark_leaders(
        RACE, definition, citations="cites", count=count, depreciation=0.5, score="score"
    )
    check(panel, score=scores)
    marked = panel.frame.query("leader == 1")
    assert " ".join(marked.firm + marked.year.astype(str)) == leaders


def test_leaders_by_industry_with_ties_and_gaps():
    panel = dp.mark_leaders(cross_section([*"xxxyz", None], patents=[3, 3, 1, 1, 0, 9]))
    check(panel, leader=[1, 1, 0, 1, 0, 0])
    assert noted(panel, "a tie") and noted(panel, "1 row(s) with no industry")
    gap = dp.mark_leaders(firm([1, 4], patents=[8, 0]), "3a", depreciation=0.5, score="score")
    check(gap, score=[0, 2])
    with pytest.raises(OptionError, match="needs citations"):
        dp.mark_leaders(RACE, "1b")
    with pytest.raises(OptionError, match="count"):
        dp.mark_leaders(RACE, "2a")


def test_corrected_citations():
    frame = pd.DataFrame(
        {"firm": list("aabb"), "year": [1, 2] * 2, "n": [1, 2, 3, 2], "c": [20, 3, 20, 1]}
    )
    panel = Panel(frame, "firm", "year")
    check(dp.correct_citations(panel, "c", "n"), c_corrected=[2, 3, 2, 1])
    check(dp.correct_citations(panel, "c", "n", base_year=1), c_corrected=[20, 30, 20, 10])
    check(dp.correct_citations(panel, "c", "n", by="firm"), c_corrected=[1, 2, 3, 2])


def test_innovations_and_knowledge():
    panel = dp.innovations(firm(n=[9, 1, 2, 0], c=[9, 2, 8, 0], f=[100, 0, 0, 0]), "n", "c")
    check(panel, innovations=[3, 10, 0, nan])
    check(dp.knowledge_stock(panel), knowledge=[nan, 20, 27, 22.95])
    check(dp.knowledge_stock(panel, start="zero"), knowledge=[0, 3, 12.55, 10.6675])
    check(dp.knowledge_stock(panel, start="f"), knowledge=[100, 88, 84.8, 72.08])


def test_rivals():
    panel = cross_section("xxxy", knowledge=[2, 4, 0, 8])
    check(
        dp.rivals(panel),
        rival_mean=[6, 5, 14 / 3, 3],
        rival_logs=np.log([32, 16, 64, 8]),
        rival_count=[2, 2, 3, 2],
    )
    check(dp.rivals(panel, market_size=7), rival_logs=np.log([32**3, 16**3, 64**2, 8**3]))
    check(dp.rivals(panel, by_industry=True), rival_mean=[4, 2, 3, nan])
    assert noted(dp.rivals(panel), "1 row(s) without knowledge")


@pytest.mark.parametrize(
    ("over", "rd"), [("year", [25, nan, 100]), ("past", [25, 25, 40]), ("sample", [40, 40, 40])]
)
def test_a_conglomerate_is_split_by_patents(over, rd):
    panel = firm(rd=[100] * 3, chemical=[1, 0, 1], n=[4, 0, 1])
    check(dp.split_by_patents(panel, "rd", inside="chemical", patents="n", over=over), rd_inside=rd)
