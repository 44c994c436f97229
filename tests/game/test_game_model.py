import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.data_prep.formulas.formula import Formula
from innobayes.data_prep.sample import Sample
from innobayes.inference.game.states import central_stage, state_probabilities
from innobayes.models.game.industry import simulate_industry
from innobayes.models.game.stage import FirstStage
from innobayes.models.game.terms import STATES, Terms


def em(model, **options):
    return ib.fit(model, "em", seed=1, progress=False, **{"starts": 6, "bootstrap": 2} | options)


def prior_draw(model, rng):
    shapes = {name: np.shape(value) for name, value in model.simulate(0).parameters.items()}
    return {name: prior.scipy().rvs(shapes[name], rng) for name, prior in model.priors.items()}


def test_real_firms_are_accounted_for_and_rivals_stay_finite(chemicals):
    reasons, frame = chemicals.dropped.reason.value_counts(), chemicals.market.frame
    known = frame.dropna(subset=["R", "innovations"])
    assert reasons["no knowledge yet, so not in the market"] == (known.F == 0).sum() > 0
    assert (
        reasons["rd is zero, which makes the year a gap"]
        == ((known.F > 0) & (known.R == 0)).sum()
        > 0
    )
    assert (chemicals.decisions.innovations == 0).sum() > 30
    year = frame[(frame.year == 1994) & (frame.F > 0)]
    assert len(year) != chemicals.market.size
    assert year.M.iloc[0] == pytest.approx(year.F.iloc[1:].mean())
    assert year.L.iloc[0] == pytest.approx(
        np.log(year.F.iloc[1:]).mean() * (chemicals.market.size - 1)
    )


def test_terms_equal_the_ordinary_formulas_columns(industry):
    text = "log(F)*s + I((F/1000)**1.5 - 1) + sqrt(R):log1p(Y) + diff(log(M)) + exp(-lag(L)/400)"
    frame = industry.model.market.frame.assign(s=lambda x: x.firm % 2)
    formula = Formula(text, response=False)
    sample = formula.complete(Sample.of(ib.Panel(frame, "firm", "year")))
    terms, expected = Terms(text, "policy", STATES), formula.regressors(sample)
    found = terms.columns({name: sample.frame[name].to_numpy() for name in STATES})
    np.testing.assert_allclose(found, expected[terms.names])


def test_every_prior_draw_is_a_valid_model_and_keeps_its_meaning(industry):
    model, rng = industry.model, np.random.default_rng(0)
    terms, seen = model.terms[1], model.observed
    for seed in range(10):
        drawn = prior_draw(model, rng)
        panel, truth = model.simulate(seed, **drawn)
        again = model.replace(panel=panel, priors=model.priors)
        for name, value in again.simulate(0, **drawn).parameters.items():
            np.testing.assert_allclose(value, drawn.get(name, truth[name]), atol=1e-7)
        for name, s in [("R", 0), ("R", 1), ("F", 0), ("F", 1)]:
            less, more = (seen | {"s": s, name: seen[name] * k} for k in (1, 1.001))
            assert (
                terms.index(more, truth["innovation"]) > terms.index(less, truth["innovation"])
            ).all()


def test_built_knowledge_follows_the_simulated_innovations(chemicals):
    panel, truth = chemicals.simulate(seed=1, sd=1e-6)
    again = chemicals.replace(panel=panel)
    assert panel.simulated and np.array_equal(again.sample.keep, chemicals.sample.keep)
    assert not np.allclose(again.observed["F"], chemicals.observed["F"])
    states = again.observed | {"s": again.sample.frame["productivity"].to_numpy()}
    expected = again.terms[0].index(states, truth["policy"])
    np.testing.assert_allclose(again.decisions.log_rd, expected, atol=1e-4)


def test_the_simulated_industry_resembles_table_1():
    frame = pd.concat(simulate_industry(seed=seed).panel.frame for seed in range(5))
    columns = frame[["knowledge", "rd", "innovations"]]
    printed = [[1200.3, 20.8, 184.5], [3496.2, 40.9, 556.0], [7286.8, 91.3, 1208]]
    np.testing.assert_allclose(columns.quantile([0.25, 0.5, 0.75]), printed, rtol=0.15)
    np.testing.assert_allclose(columns.mean(), [5574.6, 90.3, 949.3], rtol=0.1)


def test_em_recovers_the_chain_and_the_states_where_one_state_fails(industry, industry_em):
    model, truth = industry.model, industry.truth
    table = industry_em.summary()
    true = np.hstack([truth[name] for name in industry_em.parameters])
    assert not industry_em.warnings and industry_em.statistics["starts_agreeing"] > 1
    assert (np.abs(table.estimate - true) < 3 * table.se).all()
    assert (table.se[["p_stay", "p_rise"]] < 0.1).all()
    assert (industry_em.posterior["productivity_gap"] > 0).all()
    assert np.diff(industry_em.idata["em"]["loglik"]).min() > -1e-9
    assert industry_em.statistics["loglik"] > model.smooth(FirstStage.of(truth))[0].sum()
    high = model.panel.column("productivity").to_numpy()
    found, best = state_probabilities(industry_em), model.smooth(FirstStage.of(truth))[1]
    # Table 3 makes the states' R&D equal in small firms, so even the truth misplaces some.
    assert np.mean((found > 0.5) == high) > np.mean((best > 0.5) == high) - 0.03 > high.mean() + 0.1

    naive = em(model.replace(states=1))
    assert naive.statistics["bic"] > industry_em.statistics["bic"] + 50
    assert naive.estimates["innovation"].sel(innovation_term="log(R)") > 0.2 + 0.1


def test_one_state_equals_least_squares_and_a_general_optimiser(industry):
    from scipy import optimize, stats

    model = industry.model.replace(policy="log(F)", innovation="log(R) + log(F)")
    fit, seen, y = em(model), model.observed, model.decisions.innovations
    slope, level = np.polyfit(np.log(seen["F"]), np.log(seen["R"]), 1)
    np.testing.assert_allclose(fit.estimates["policy"], [level, slope])

    def loss(x):
        mean = np.exp(x[0]) * (seen["R"] / 40) ** x[1] * (seen["F"] / 3000) ** x[2]
        shape, scale = mean / np.exp(x[3]), np.exp(x[3])
        return -np.where(
            y > 0,
            stats.gamma.logpdf(y.clip(1), shape, 0, scale),
            stats.gamma.logcdf(1, shape, 0, scale),
        ).sum()

    best = optimize.minimize(loss, [6, 0.3, 0.5, 5]).x
    np.testing.assert_allclose(fit.estimates["innovation"][1:], best[1:3], rtol=1e-3)
    assert fit.estimates["dispersion"] == pytest.approx(np.exp(best[3]), rel=1e-3)


def test_innovations_that_fall_with_rd_stop_at_the_bound_and_bbl_says_why(industry):
    panel = industry.model.panel.assign(innovations=lambda x: 1 + x.innovations * x.rd**-0.7)
    fit = em(industry.model.replace(panel=panel, policy="log(F)", innovation="log(R) + log(F)"))
    assert fit.estimates["innovation"].sel(innovation_term="log(R)") == pytest.approx(0, abs=1e-8)
    assert np.diff(fit.idata["em"]["loglik"]).min() > -1e-9
    assert any("must not fall with R binds" in text for text in fit.warnings)
    with pytest.raises(ib.EstimationError, match="R&D does not raise innovations"):
        ib.bbl(fit, situations=10, paths=8, draws=0, progress=False)


def test_row_order_ids_and_the_unit_of_rd_change_nothing(chemicals):
    frame = chemicals.panel.frame.sample(frac=1, random_state=0)
    frame = frame.assign(rd=frame.rd * 1e6, company=frame.company.map(lambda x: str(x)[::-1]))
    first, second = (
        em(m) for m in (chemicals, chemicals.replace(panel=ib.Panel(frame, "company", "year")))
    )
    assert first.statistics["loglik"] == pytest.approx(second.statistics["loglik"], abs=1e-4)
    np.testing.assert_allclose(central_stage(first).chain, central_stage(second).chain, atol=1e-4)
    for warning in ("rest on 5 years", "intervals are then too narrow"):
        assert any(warning in text for text in first.warnings)


def test_pre_sample_years_start_the_knowledge(industry):
    panel = industry.model.panel.assign(rd=lambda x: x.rd.where(x.year >= 1986))
    model = ib.InnovationGame(panel, "rd", "innovations")
    assert model.sample.years[0] == 1986
    np.testing.assert_allclose(
        model.observed["F"], dp.knowledge_stock(panel, name="F").column("F")[model.sample.keep]
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"innovations": lambda x: x.innovations - 5}, {}, r"cannot be negative.*firm 1 has"),
        ({"rd": lambda x: np.log(x.rd)}, {}, "Is this column a log"),
        ({"innovations": 0.0}, {}, "never reaches the threshold"),
        ({"knowledge": 0.0}, {}, "two firms with positive knowledge"),
        ({"economy": lambda x: x.rd}, {}, "same for all firms in a year"),
        (
            {"rd": lambda x: x.rd.where(x.year == 1980) * (x.firm < 9)},
            {},
            "more than .* firm-years",
        ),
        ({}, {"policy": "log(R)"}, "Unknown variable 'R'"),
        ({}, {"policy": "lag(F)"}, "one lag of M and of L"),
        ({}, {"policy": "s + s:log(F)"}, r"needs log\(F\) too"),
        ({}, {"policy": "I(s*F)"}, "s may only multiply"),
        ({}, {"policy": "log(F) + I(2*log(F))"}, "collinear"),
        ({}, {"policy": "log(F - 100)"}, "not finite"),
        ({}, {"innovation": "log(R) + log(F)"}, "needs the term s"),
        ({}, {"innovation": "log(F) + log(R):log(F) + s"}, r"Add log\(R\)"),
        ({}, {"policy": "log(Y)", "economy": None}, "economy="),
        ({}, {"policy": "subsidy", "subsidy_from": 1970}, "does not span the credit"),
        ({}, {"threshold": 0}, "positive number"),
        ({}, {"anchors": {"R": 3}}, "anchors must give"),
    ],
)
def test_bad_input_names_its_cause(industry, columns, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        industry.model.replace(panel=industry.model.panel.assign(**columns), **options)


def test_bad_or_explosive_parameters_are_refused(chemicals):
    for parameters, message in [
        ({"p_stay": 1.2}, "between 0 and 1"),
        ({"policy": [1, 2]}, "one for each"),
        ({"innovation": {"log(R)": -1}}, "must not fall"),
        ({"least_knowledge_elasticity": 9}, "explosive"),
    ]:
        with pytest.raises(ib.OptionError, match=message):
            chemicals.simulate(1, **parameters)


def test_em_does_not_import_pymc():
    script = """
import sys
import innobayes as ib
from innobayes.models.game.industry import simulate_industry
model = ib.InnovationGame(simulate_industry(10, seed=1).panel, "rd", "innovations")
ib.fit(model, "em", starts=1, bootstrap=2)
print("pymc" in sys.modules, "pytensor" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.endswith("False False\n")
