from dataclasses import replace

import numpy as np
import pytest

import innobayes as ib
from innobayes.diagnostics.game.plots import plot_tax_credit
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


def test_the_fits_own_coefficients_as_a_response_give_the_estimated_result(industry_profits):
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
        ({"start": 1950}, "Unknown start"),
    ],
)
def test_bad_settings_are_refused(industry_profits, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        ib.tax_credit(industry_profits, **options, **QUICK)
