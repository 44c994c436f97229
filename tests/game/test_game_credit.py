from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes.diagnostics.game.plots import plot_tax_credit
from innobayes.inference.game.dates import Dates
from innobayes.inference.game.states import central_stage
from innobayes.models.game.credit import credit, statutory_rate

QUICK = {"paths": 40, "seed": 1, "progress": False}


@pytest.mark.parametrize(
    ("rd", "earlier", "year", "qualifying", "expected"),
    [
        (130, [90, 100, 110], 1981, 1, 7.5),  # 25% of 130 - 100
        (130, [90, 100, 110], 1985, 0.6, 4.5),  # 25% of 78 - 60
        (130, [90, 100, 110], 1986, 1, 6),  # 20% of 130 - 100
        (300, [90, 100, 110], 1981, 1, 37.5),  # the base is half of 300
        (95, [90, 100, 110], 1981, 1, 0),  # below the base
        (130, [np.nan, 100, 120], 1981, 1, 5),  # two known years
        (130, [np.nan] * 3, 1981, 1, 0),
    ],
)
def test_the_credit_equals_cases_worked_by_hand(rd, earlier, year, qualifying, expected):
    assert credit(rd, np.array(earlier), statutory_rate(year), qualifying) == pytest.approx(
        expected
    )


def test_a_response_of_zero_costs_revenue_and_changes_nothing(industry_profits):
    table = ib.tax_credit(industry_profits, {"log(F)": 0.0}, **QUICK).by_year()
    assert (table.drop("revenue forgone", level="measure") == 0).all(axis=None)
    assert (table.xs("revenue forgone") > 0).all(axis=None)


def test_firms_with_known_rd_cost_what_the_statute_says(industry_profits):
    """Every firm spends 50 without the credit and 60 under it."""
    stage = industry_profits.stages[0]
    flat = replace(stage, policy=np.eye(len(stage.policy))[0] * np.log(50), sd=0.0)
    result = ib.tax_credit(
        replace(industry_profits, stages=[flat]), {"Intercept": np.log(1.2)}, **QUICK
    )
    table = result.by_year()["estimate"].sort_index()
    spent = industry_profits.model.panel.frame.pivot(index="firm", columns="year", values="rd")
    spent.loc[:, 1981:] = 60.0
    for year in (1981, 1982, 1983, 1984):
        base = spent.loc[:, year - 3 : year - 1].mean(axis=1).clip(lower=30)
        expected = 0.25 * (60 - base).clip(lower=0).sum()
        assert table["revenue forgone", "all", year] == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose(table["extra R&D", "all"], 520)
    np.testing.assert_allclose(table["extra R&D", "small"], 260)
    np.testing.assert_allclose(table["extra R&D, %"], 20)
    assert table["knowledge, %", "all", 1981] == 0 < table["knowledge, %", "all", 1982]


def test_the_estimated_response_favours_large_firms_and_the_accounts_add_up(industry_profits):
    result = ib.tax_credit(industry_profits, **QUICK)
    table, mean = result.summary(), result.summary()["estimate"]
    assert list(result.years) == list(range(1981, 1991)) and "estimated" in result.basis
    assert mean["extra R&D, %", "large"] > max(mean["extra R&D, %", "small"], 0)
    assert mean["extra R&D", "all"] == pytest.approx(
        mean["extra R&D", "large"] + mean["extra R&D", "small"]
    )
    gain = mean["profits", "all"] + mean["consumer surplus", "all"] - mean["extra R&D", "all"]
    assert mean["welfare", "all"] == pytest.approx(gain)
    assert (table.lower < table.upper).all() and np.isfinite(table).all(axis=None)
    assert "simulated data" in repr(result)
    assert plot_tax_credit(result).get_suptitle() == "Simulated data"


def test_the_fits_own_coefficients_as_a_response_give_the_estimated_result(
    industry_profits, monkeypatch
):
    monkeypatch.setattr(Dates, "correction", lambda *_: np.zeros(2))
    own = industry_profits.fit.estimates["policy"].to_series()
    response = {term: own[f"subsidy:{term}"] for term in ("log(F)", "log(M)")}
    given, estimated = (ib.tax_credit(industry_profits, x, **QUICK) for x in (response, None))
    np.testing.assert_allclose(given.summary().estimate, estimated.summary().estimate, rtol=1e-6)


@pytest.mark.parametrize("subsidy_from", [None, 1981])
def test_a_panel_that_misses_the_start_needs_a_response_and_says_so(chemicals, subsidy_from):
    formulas = {"innovation": "log(R) + log(F)", "states": 1, "subsidy_from": subsidy_from}
    fit = ib.fit(chemicals.replace(**formulas), "em", seed=1, bootstrap=2, progress=False)
    cause = r"\(1992-1996\) does not span the credit" if subsidy_from else "no subsidy_from"
    with pytest.raises(ib.DataError, match=f"{cause}.*response='paper'"):
        ib.tax_credit(fit)
    profits = ib.bbl(fit, "unrestricted", situations=40, paths=16, draws=0, seed=1, progress=False)
    result = ib.tax_credit(profits, "paper", years=5, **QUICK)
    assert "NOT ESTIMATED" in repr(result) and "taken out" in result.basis
    table = result.summary()["estimate"]
    assert table["extra R&D", "large"] > 0 > table["extra R&D", "small"]
    assert "welfare" not in table.index.get_level_values("measure")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "table"}, "Unknown response"),
        ({"response": {"log(F)": np.nan}}, "map terms to numbers"),
        ({"response": {"log(R)": 1}}, "Unknown variable 'R'"),
        ({"response": {"log(F)": 3}}, "explosive"),
        ({"rate": 25}, "at most 1"),
        ({"base": "fixed"}, "response='solved'"),
        ({"deflator": 5}, "yearly inflation"),
        ({"deflator": {1981: 1.0}}, "none in 1978"),
        ({"deflator": "rd"}, "same for all firms"),
        ({"start": 1950}, "Unknown start"),
    ],
)
def test_bad_settings_are_refused(industry_profits, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        ib.tax_credit(industry_profits, **options, **QUICK)


def estimates(profits, response=None, **options):
    return ib.tax_credit(profits.at(0), response, **QUICK | options).summary()["estimate"]


def test_an_observed_response_is_scaled_to_another_rate(industry_profits):
    for response in (None, "paper"):
        full, small = (estimates(industry_profits, response, years=1, rate=x) for x in (0.25, 0.01))
        assert small["extra R&D", "all"] == pytest.approx(full["extra R&D", "all"] / 25, rel=0.15)


def test_inflation_shrinks_the_nominal_base(industry_profits):
    """Every firm spends a real 50 each year, so only inflation earns it a credit."""
    stage = industry_profits.stages[0]
    flat = replace(stage, policy=np.eye(len(stage.policy))[0] * np.log(50), sd=0.0)
    profits, index = replace(industry_profits, stages=[flat]), 1.1 ** pd.Series(range(20))
    wanted = 52 * 0.25 * 50 * (1 - np.mean(1.1 ** -np.arange(1.0, 4)))
    for deflator, cost in ((None, 0), (0.1, wanted), (index.set_axis(range(1975, 1995)), wanted)):
        found = ib.tax_credit(profits, {"Intercept": 0}, deflator=deflator, **QUICK).by_year()
        assert found["estimate"]["revenue forgone"]["all"][1984] == pytest.approx(cost, abs=1e-8)


def test_small_firms_can_be_kept_from_cutting(industry_profits):
    cut, kept = (estimates(industry_profits, "paper", small_firms_cut=x) for x in (True, False))
    assert cut["extra R&D", "small"] < 0 <= kept["extra R&D", "small"]
    assert kept["consumer surplus", "all"] > cut["consumer surplus", "all"]


def dates_of(panel, start, **options):
    formulas = {"policy": "log(F) + subsidy + subsidy:log(F)", "innovation": "log(R) + log(F)"}
    model = ib.InnovationGame(panel, "rd", "innovations", **formulas, subsidy_from=start, **options)
    fit = ib.fit(model, "em", seed=1, bootstrap=12, workers=1, progress=False)
    return fit, Dates(model, central_stage(fit))


def test_a_real_step_is_told_from_a_trend_and_a_trend_is_no_effect(solved):
    panel = solved.model.panel
    trending = panel.assign(rd=lambda f: f["rd"] * np.exp(0.04 * (f["year"] - 1976)))
    fit, dates = dates_of(trending, 1986, knowledge="knowledge")
    on, off = (
        fit.model.terms[0].index(fit.model.observed | {"subsidy": x}, central_stage(fit).policy)
        for x in (1, 0)
    )
    assert np.mean(on - off) > 0.3 and not dates.distinct

    stepped = trending.assign(rd=lambda f: f["rd"] * np.exp(0.5 * (f["year"] >= 1986)))
    dates = dates_of(stepped, 1986, knowledge="knowledge")[1]
    assert dates.distinct and dates.table["lower"][1986] < 0.5 < dates.table["upper"][1986]
    assert dates.table["placebo"].sum() == 18


@pytest.mark.parametrize("start", [1975, 1976])
def test_invented_dates_on_real_firms_are_not_effects(data_file, start):
    frame = pd.read_csv(data_file("hall_panel.csv")).query("1970 <= year <= 1979 and ardsic == 8")
    panel = ib.data_prep.innovations(
        ib.Panel(frame.dropna(subset="patents"), "cusip", "year"), "patents"
    )
    sizes = {"situations": 20, "alternatives": 6, "paths": 16, "draws": 8, "draw_paths": 8}
    profits = ib.bbl(dates_of(panel, start)[0], **sizes, seed=1, workers=1, progress=False)
    result = ib.tax_credit(profits, years=4, **QUICK)
    extra = result.effects().loc["extra R&D, %", "all"]
    assert extra["lower"] < 0 < extra["upper"] and "CANNOT BE TOLD" in repr(result)
    assert "placebo" in [each.code for each in result.warnings]


def test_welfare_without_demand_equals_a_cournot_market_with_lower_costs():
    from innobayes.inference.game.counterfactual import _accounts
    from innobayes.models.game.profit import cournot_root, variables

    before, structural = np.array([40.0, 300, 900, 2500, 7000]), np.array([20, 0, 4e-4, 0.3])
    both = before, before * [1.2, 1, 1.1, 1, 1.05]
    where = [variables(F, (F.sum() - F) / 4, np.log(F).sum() - np.log(F), 1)[None] for F in both]
    found = _accounts(5, where, np.ones(5), np.zeros((2, 1, 5)), np.ones((5, 3)), structural)

    # With a demand slope of one, a firm's margin is its output.
    output, market = where[0][0] @ cournot_root(structural, 5), np.eye(5) + 1
    saving = 6 * (0.3 * np.log(both[1] / before) + 4e-4 / 5 * (both[1] - before))
    later = np.linalg.solve(market, market @ output + saving)
    assert found[0, 1, 0, 0] == pytest.approx((later**2 - output**2).sum())
    assert found[0, 1, 1, 0] == pytest.approx((later.sum() ** 2 - output.sum() ** 2) / 2)
    assert found[1, 1, 2, 0] > 2 * found[0, 1, 2, 0]


def test_welfare_is_a_range_and_no_single_figure_is_printed(industry_profits):
    result = ib.tax_credit(industry_profits, "paper", **QUICK)
    table, one = result.welfare().loc["welfare"], result.summary().loc["welfare", "all"]
    assert one["lower"] <= table["lower"].min() and one["upper"] >= table["upper"].max()
    assert table["least"]["with D_F"] <= one["estimate"] <= table["greatest"]["with D_F"]
    assert table["greatest"]["without D_F"] < table["least"]["with D_F"] / 10
    assert "welfare" not in repr(result) and "welfare, %" not in result.welfare().index


def test_accounts_give_percentages_and_welfare_adds_up_to_its_break_even(solved):
    result = ib.tax_credit(solved.profits.at(0), "solved", base="none", years=12, **QUICK)
    table, path = result.welfare(), result.cumulative_welfare()["least"]
    assert (table["least"] == table["greatest"]).all() and "welfare, %" in table.index
    yearly = result.by_year()["estimate"]["welfare"]["all"]
    np.testing.assert_allclose(path["with D_F"], (yearly * 0.95 ** np.arange(12)).cumsum())

    ranges = result.ranges.copy()
    ranges[:, :, :, 1, 2, 0] = np.array([[1, -3, 1, 1, *[1] * 8], [-1] * 12])
    assert replace(result, ranges=ranges).break_even()["year"].tolist() == [result.years[4], pd.NA]
