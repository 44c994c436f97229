import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import innobayes as ib
from innobayes.diagnostics.game import plots
from innobayes.inference.game import forward
from innobayes.inference.game.consistency import transition_check
from innobayes.inference.game.profits import intervals
from innobayes.inference.game.states import central_stage
from innobayes.inference.game.transitions import History, history
from innobayes.models.game import profit

PAPER = np.outer(*[profit.cournot_root((500, 224.4, 3.55e-5, 0.00504), firms=50)] * 2)
SMALL = {"situations": 20, "alternatives": 6, "paths": 16, "draws": 0, "seed": 1, "progress": False}

# Table 5's restricted column as printed, and the scale in each term's name.
TABLE_5 = {
    "F": ("0.0355", 1),
    "log F": ("251.79", 1),
    "(log F)^2": ("0.064", 1),
    "F x log F": ("0.0090", 1e3),
    "(F)^2": ("0.0013", 1e6),
    "M": ("1.738", 1),
    "(M)^2": ("3.03", 1e6),
    "L": ("-5.04", 1),
    "(L)^2": ("0.0000254", 1),
    "F x M": ("0.062", 1e6),
    "F x L": ("-0.0002", 1e3),
    "F x Y": ("0.0159", 1),
    "log F x M": ("0.0004", 1),
    "log F x L": ("-0.001", 1),
    "log F x Y": ("112.99", 1),
    "M x L": ("-0.0088", 1e3),
    "M x Y": ("0.780", 1),
    "L x Y": ("-2.260", 1),
}
HALVED = {"F x log F", "F x M", "F x L", "log F x M", "log F x L", "M x L"}


def test_the_square_reproduces_table_5_with_six_cross_terms_halved():
    assert set(profit.TERMS) == set(TABLE_5)
    for term, value in zip(profit.TERMS, profit.coefficients(PAPER), strict=True):
        printed, scale = TABLE_5[term]
        # Both the table and the four parameters are rounded, the latter to three digits.
        slack = 0.5 * 10.0 ** -len(printed.split(".")[1]) + 0.002 * abs(float(printed))
        rounded = pytest.approx(float(printed), abs=slack)
        assert value * scale / (2 if term in HALVED else 1) == rounded, term
        assert (value * scale != rounded) == (term in HALVED), term


def test_table_6_is_the_profit_functions_derivatives():
    quartiles, point = [1200.3, 3496.2, 7286.8], np.array([3496.2, 5574.6, 390.0, 1.1])
    table = profit.derivatives(PAPER, quartiles, *point[1:])
    assert [table[f"d/dF, {x}"] for x in ("25th percentile", "median", "75th percentile")] == (
        pytest.approx([0.362, 0.158, 0.103], rel=0.04)
    )
    steps = np.diag([5.0, 50.0, 5.0, 0.01])

    def slope(function, axis):
        return lambda x: (
            (function(x + steps[axis]) - function(x - steps[axis])) / (2 * steps[axis, axis])
        )

    def level(x):
        return profit.profit(PAPER, profit.variables(*x))

    own = slope(level, 0)
    for name, function in {
        "d/dF, median": own,
        "d/dM": slope(level, 1),
        "d/dL": slope(level, 2),
        "d/dY / 100": lambda x: slope(level, 3)(x) / 100,
        "d2/dF2": slope(own, 0),
        "d2/dFdM": slope(own, 1),
        "d2/dFdL": slope(own, 2),
    }.items():
        assert table[name] == pytest.approx(function(point), rel=1e-4), name


def test_profits_and_surplus_equal_a_directly_solved_cournot_market():
    F, Y, rd = np.array([40.0, 300, 900, 2500, 7000]), 1.2, np.array([1.0, 2, 3, 4, 5])
    slope, intercept, cost = 0.7, 90 + 12 * Y + 0.002 * F.sum(), 30 - 1.5 * np.log(F)
    output = np.linalg.solve(slope * (np.eye(5) + 1), intercept - cost)  # first-order conditions
    price = intercept - slope * output.sum()
    earned, surplus = (price - cost) * output, (intercept - price) * output.sum() / 2

    root = profit.cournot_root(np.array([90 - 30, 12, 0.002, 1.5]) / (np.sqrt(slope) * 6), firms=5)
    at = profit.variables(F, (F.sum() - F) / 4, np.log(F).sum() - np.log(F), Y)
    found = profit.profit(np.outer(root, root), at)
    np.testing.assert_allclose(found, earned)
    assert profit.consumer_surplus(found) == pytest.approx(surplus)
    assert profit.welfare(found, rd) == pytest.approx(earned.sum() - 15 + surplus)


@pytest.fixture(scope="module")
def duopoly_em(duopoly):
    formulas = {"policy": "log(F) + I(log(F)**2) + log(M) + s", "innovation": "log(R) + log(F) + s"}
    model = ib.InnovationGame(duopoly.panel(seed=0), "rd", "innovations", "knowledge", **formulas)
    return ib.fit(model, "em", seed=1, starts=2, bootstrap=2, progress=False)


@pytest.mark.parametrize("kind", ["restricted", "unrestricted"])
def test_bbl_recovers_the_marginal_profits_of_an_exactly_solved_game(duopoly, duopoly_em, kind):
    assert duopoly.change < 1e-5 and np.log(
        5
    ) < duopoly.policy.min() < duopoly.policy.max() < np.log(60)
    profits = ib.bbl(duopoly_em, kind, situations=100, paths=128, draws=0, seed=1, progress=False)
    seen = duopoly_em.model.observed
    F = np.quantile(seen["F"], [0.1, 0.25, 0.5, 0.75, 0.9])
    true = duopoly.marginal(F, np.median(seen["M"]))
    np.testing.assert_allclose(profits.marginal(F)["estimate"], true, rtol=0.1)
    assert profits.settings["rivals_react"] and profits.statistics["outside_data"] < 0.01


def test_the_compiled_simulation_equals_numpy_and_ignores_the_threads(industry, monkeypatch):
    benchmarks = Path(__file__).parents[2] / "benchmarks"
    monkeypatch.syspath_prepend(benchmarks)
    numpy_sums = runpy.run_path(benchmarks / "game.py")["numpy_sums"]
    policy = "log(F) + s + log(Y) + diff(log(M)) + I((lag(L)/400)**1.5) + sqrt(F) + subsidy"
    model = industry.model.replace(policy=policy, innovation="log1p(R) + log(F) + log(M) + s")
    stage = central_stage(ib.fit(model, "em", seed=1, starts=2, bootstrap=2, progress=False))
    design = forward.draw_experiment(model, 4, 3, np.random.default_rng(0))
    arguments = (
        model,
        stage,
        history(model).regress(True),
        forward.Experiment(*design, 151, 20, 0.95, 1),
    )
    one, three = (forward.simulate_values(*arguments, cores=cores).sums for cores in (1, 3))
    assert np.array_equal(one, three)
    expected = numpy_sums(*arguments)
    assert (np.abs(one - expected) < 0.003 * np.abs(expected).max(axis=(0, 1))).all()


def test_transitions_recover_a_known_process():
    rng = np.random.default_rng(0)
    regressors, true = (
        np.column_stack([np.ones(4000), rng.normal(size=(4000, 6))]),
        rng.normal(size=(3, 7)),
    )
    true[2, [1, 2, 4, 5, 6]] = 0
    root = np.array([[0.2, 0, 0], [0.1, 0.1, 0], [0, 0, 0.3]])
    changes = regressors @ true.T + rng.normal(size=(4000, 3)) @ root.T
    found = History(regressors, changes, np.arange(4000) // 100).regress(react=True)
    np.testing.assert_allclose(found.coefficients, true, atol=0.02)
    np.testing.assert_allclose(found.root @ found.root.T, root @ root.T, rtol=0.1, atol=1e-12)
    short = History(regressors, changes, np.arange(4000) // 800).regress(react=False)
    assert (short.coefficients != 0).sum(axis=1).tolist() == [2, 2, 2]


def test_regressions_agree_with_the_simulated_industry(industry_em):
    table = transition_check(industry_em)
    for kind in ("regression", "industry"):
        assert table.observed.between(table[f"{kind} lower"], table[f"{kind} upper"]).mean() > 0.75
    assert table.regression.between(table["industry lower"], table["industry upper"]).mean() > 0.8


def test_intervals_carry_the_first_stage_and_the_level_is_kept_apart(industry_profits):
    table, rest = industry_profits.summary(), industry_profits.unidentified()
    assert (table.lower < table.upper).all() and table.estimate["d/dF, median"] > 0
    assert {"profit, median", "K", "d/dM"} <= set(rest.index) - set(table.index)
    assert np.isfinite(rest).all(axis=None) and len(industry_profits.coefficients()) == 18
    assert "simulated data" in repr(industry_profits) and "<table" in industry_profits._repr_html_()
    assert plots.plot_marginal_profits(industry_profits).get_suptitle() == "Simulated data"


def test_settings_repeat_a_result_from_checkpoints_and_a_level_can_be_fixed(industry_em, tmp_path):
    sizes = SMALL | {"draws": 2, "draw_paths": 8, "typical_profit": 600.0}
    first = ib.bbl(industry_em, **sizes, workers=1, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    second = ib.bbl(industry_em, **first.settings, workers=3, checkpoint=tmp_path, progress=False)
    assert np.array_equal(first.forms, second.forms)
    assert first.unidentified().estimate["profit, median"] == pytest.approx(600)


def test_an_explosive_first_stage_is_named(industry_em):
    model, estimates = industry_em.model, industry_em.estimates.copy(deep=True)
    estimates["innovation"].loc["log(F)"] += 0.5
    assert any("explosive" in text for text in model.cautions(estimates))
    idata = industry_em.idata.copy()
    idata["estimate"] = estimates
    with pytest.raises(ib.EstimationError, match=r"explosive.*10 times the largest"):
        ib.bbl(replace(industry_em, idata=idata), **SMALL)


def test_explosive_draws_are_counted_and_left_out(industry_em):
    idata = industry_em.idata.copy(deep=True)
    idata["posterior"]["innovation"].values[0, 0, 2] += 0.5
    profits = ib.bbl(
        replace(industry_em, idata=idata), **SMALL | {"draws": 4, "draw_paths": 8}, workers=1
    )
    assert len(profits.forms) == len(profits.stages) == 4
    assert any(text.startswith("1 of 4 draws") and "explosive" in text for text in profits.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"profit": "restricetd"}, "Did you mean 'restricted'"),
        ({"discount": 1}, "between 0 and 1"),
        ({"paths": 0}, "paths must be"),
        ({"profit": "unrestricted", "typical_profit": 5}, "has no level"),
    ],
)
def test_bad_settings_are_refused(industry_em, options, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.bbl(industry_em, **options)


def test_bbl_needs_a_fit_of_the_game_and_some_years(industry):
    with pytest.raises(ib.OptionError, match="takes a fit of an InnovationGame"):
        ib.bbl(industry.model)
    panel = industry.model.panel
    model = industry.model.replace(panel=panel.select(panel.column("year") < 1979), states=1)
    with pytest.raises(ib.DataError, match="four years running"):
        ib.bbl(ib.fit(model, "em", seed=1, bootstrap=2, progress=False))


def test_a_bootstraps_interval_spans_the_plain_and_the_corrected_percentiles():
    draws = stats.norm.ppf((np.arange(9999) + 1) / 10_000)
    values = np.append(0.25, draws)[:, None]  # The replicates fall short of the estimate.
    posterior, many, few = (intervals(values, pd.Index(["x"]), 0.9, n) for n in (0, 10**6, 10))
    reach = stats.norm.ppf(0.95)
    assert posterior.iloc[0, -2:].tolist() == pytest.approx([-reach, reach], abs=1e-3)
    assert many.iloc[0, -2:].tolist() == pytest.approx([-reach, reach + 0.5], abs=1e-3)
    assert few["lower"].item() == pytest.approx(stats.t.ppf(0.05, 9) / 0.9**0.5, abs=1e-3)
