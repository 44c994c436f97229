"""The generative form against the fast one, and the market played forward."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import innobayes as ib
from innobayes.models.game.simulate import draw_given, draw_outcomes
from innobayes.models.game.stage import FirstStage

SIMPLE = {"policy": "log(F) + s", "innovation": "log(R) + log(F) + s"}
LAGGED = {"policy": "log(F) + lag(L) + sqrt(M / F) + s", "threshold": 20.0, "knowledge": None}


@pytest.fixture(scope="module")
def small(industry):
    frame = industry.model.panel.frame
    keep = frame["firm"].isin(frame["firm"].unique()[:14]) & frame["year"].between(1978, 1984)
    gap = np.random.default_rng(0).random(len(frame)) < 0.1
    panel = industry.model.panel.assign(rd=frame["rd"].mask(gap)).select(keep)
    return industry.model.replace(panel=panel)


@pytest.mark.parametrize("options", [{}, {"states": 1}, SIMPLE | LAGGED])
def test_the_two_forms_are_one_model(small, forms, options):
    model = small.replace(**options)
    forms.same_likelihood(model)
    forms.same_priors(model, draws=150)


def test_pymcs_tools_work_and_forward_draws_are_the_simulators(small, forms):
    model = small.replace(**SIMPLE)
    forms.is_plain_pymc(model, "F", {"sd": 0.3})
    truth, rng = model.simulate(1)[1], np.random.default_rng(0)
    given = {name: truth[name] for name in model.parameters}
    drawn = forms.forward(model.build("generative"), ["log_R", "innovations"], 400, values=given)
    ours = [each[:, model.decisions.rows >= 0] for each in drawn]
    theirs = [draw_outcomes(model, FirstStage.of(truth), rng)[:2] for _ in range(400)]

    def features(log_rd, innovations):
        logs = np.log1p(innovations)
        return np.hstack([log_rd, logs, logs - log_rd, np.diff(log_rd), np.diff(logs)])

    forms.same_law(features(*ours), features(*np.swapaxes(theirs, 0, 1)))


def test_drawn_states_have_the_smoothed_probabilities(small):
    stage, data = FirstStage.of(small.simulate(1)[1] | {"sd": 2.0}), small.decisions
    logs = data.gamma_terms(small.innovation_equation.centring @ stage.innovation, stage.dispersion)
    planned = data.policy @ small.policy_equation.centring @ stage.policy
    logs = logs[0] + stats.norm.logpdf(data.log_rd[:, None], planned, stage.sd)
    evidence = np.nan_to_num(small.sample.grid(logs[:, 1] - logs[:, 0]))
    begun, rng = np.logical_or.accumulate(data.rows >= 0, axis=1), np.random.default_rng(0)
    states = draw_given(np.tile(evidence, (4000, 1, 1)), stage.chain, begun, rng)
    np.testing.assert_allclose(states.mean(0)[data.rows >= 0], small.smooth(stage)[1], atol=0.03)


@pytest.fixture(scope="module")
def early(industry, industry_em):
    """The whole panel's estimates, with the last three years held out."""
    panel = industry.model.panel
    model = industry.model.replace(panel=panel.select(panel.column("year") < 1992))
    return replace(industry_em, model=model), panel.select(panel.column("year") >= 1992)


def test_forecasts_cover_what_the_market_went_on_to_do(early, forms):
    fit, later = early
    forms.predicts(fit, "rd", later)
    found = fit.predict(later, kind="outcome", level=0.9, draws=400).dropna()
    inside = found["observed"].between(found["lower"], found["upper"])
    assert len(found) > 200 and inside.groupby("variable").mean().between(0.8, 0.97).all()

    firm = later.firms[0]
    alone = fit.predict(later.frame.query("firm == @firm"), kind="outcome", level=0.9, draws=400)
    np.testing.assert_allclose(alone["estimate"], found.loc[[firm], "estimate"])
    new = fit.predict(later.frame.query("firm == @firm").assign(firm=9999), draws=50)
    assert new["estimate"].notna().all()


def test_one_firms_rd_reaches_its_knowledge_and_then_its_rivals(industry_em):
    panel = industry_em.model.panel
    firm = panel.frame.groupby("firm")["knowledge"].mean().idxmax()
    chosen = (panel.column("firm") == firm) & (panel.column("year") == 1985)
    more = panel.assign(rd=lambda f: f["rd"].mask(chosen, 2 * f["rd"]))
    found = ib.counterfactual(industry_em, more, draws=50).table["estimate"].unstack()
    own, rivals = found.loc[firm], found.drop(firm)
    assert own["innovations"][1985] > 0 == own["knowledge"][1985]
    wanted = 0.85 * own["knowledge"] + own["innovations"]
    np.testing.assert_allclose(own["knowledge"][1:], wanted[:-1], atol=1e-7)
    moved = rivals["rd"].abs().groupby("year").max()
    assert moved.loc[:1985].max() < 1e-9 < moved[1986]


def test_a_larger_economy_in_every_year_does_not_cancel(industry_em):
    more = industry_em.model.panel.assign(economy=lambda f: 1.1 * f["economy"])
    found = ib.counterfactual(industry_em, more, draws=20).summary(by_year=True)
    slope = float(industry_em.estimates["policy"].sel(policy_term="log(Y)"))
    assert found.loc["rd", "percent"].iloc[0] == pytest.approx(100 * (1.1**slope - 1))


def test_the_generative_forms_gradient_is_its_densitys(small):
    graph = small.replace(**SIMPLE, threshold=20.0).build("generative")
    function = graph.compile_fn([graph.logp(), graph.dlogp()], mode="FAST_COMPILE")
    point, rng = graph.initial_point(), np.random.default_rng(0)
    step = {x.name: 1e-6 * rng.normal(size=point[x.name].shape) for x in graph.value_vars}
    up, down = (function({k: point[k] + sign * step[k] for k in step})[0] for sign in (1, -1))
    wanted = function(point)[1] @ np.hstack(list(step.values()))
    assert (up - down) / 2 == pytest.approx(wanted, rel=1e-5)


def test_pymc_samples_the_posterior_that_fit_does(small, forms):
    template = small.replace(**SIMPLE)
    model = template.replace(panel=template.simulate(1, productivity_gap=1.0).panel)
    options = {"chains": 2, "tune": 400, "draws": 500, "cores": 1, "seed": 1}
    fit = ib.fit(model, "nuts", scouts=0, progress=False, **options)
    start = {name: fit.estimates[name].to_numpy() for name in model.priors}
    forms.sampling_agrees(fit, initvals=start, tune=300, draws=300, target_accept=0.9)
