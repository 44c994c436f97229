"""Firm effects: the likelihood by brute force, recovery from an equilibrium, and every use."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import innobayes as ib
from innobayes.inference.game import ascent
from innobayes.inference.game.states import central_stage
from innobayes.models.game.simulate import draw_outcomes
from innobayes.models.game.stage import FirstStage
from innobayes.models.game.starts import scattered


@pytest.fixture(scope="module")
def small(solved):
    """Ten firms by five years, with gaps and zeros, drawn from the model itself."""
    frame = solved.model.panel.frame
    gap = np.random.default_rng(0).random(len(frame)) < 0.12
    panel = solved.model.panel.assign(rd=frame["rd"].mask(gap))
    template = solved.model.replace(panel=panel.select((frame.firm <= 10) & (frame.year <= 1980)))
    panel, truth = template.simulate(1, dispersion=150.0)
    return template.replace(panel=panel, threshold=100.0), truth


def by_brute_force(model, truth, firm, first, second):
    """One firm's log density at each pair of standard normals, over all its paths of states."""
    rows = model.decisions.rows[firm]
    years, rows = np.flatnonzero(rows >= 0), rows[rows >= 0]
    R, F, made = (
        model.observed["R"][rows],
        model.observed["F"][rows],
        model.decisions.innovations[rows],
    )
    start, r = np.log(F[0] / np.median(model.observed["F"])), truth["effects_correlation"]
    a = truth["productivity_start"] * start + truth["productivity_sd"] * first
    b = truth["spending_start"] * start + truth["spending_sd"] * (
        r * first + (1 - r * r) ** 0.5 * second
    )
    covariance = truth["rho"] ** np.abs(years - years[:, None]) / (1 - truth["rho"] ** 2)
    shock = stats.multivariate_normal(cov=truth["sd"] ** 2 * covariance)
    move = np.array([[1 - p, p] for p in (truth["p_rise"], truth["p_stay"])])
    terms = []
    for path in map(np.array, product((0, 1), repeat=len(rows))):
        chance = truth["p_first"] if path[0] else 1 - truth["p_first"]
        for was, now, k in zip(path, path[1:], np.diff(years), strict=False):
            chance *= np.linalg.matrix_power(move, k)[was, now]
        planned = truth["policy"] @ [F**0, np.log(F), path]
        mean = np.exp(truth["innovation"] @ [F**0, np.log(R), np.log(F), path] + a[..., None])
        law = mean / truth["dispersion"], 0, truth["dispersion"]
        gamma = np.where(made < 100, stats.gamma.logcdf(100, *law), stats.gamma.logpdf(made, *law))
        terms.append(
            np.log(chance) + shock.logpdf(np.log(R) - planned - b[..., None]) + gamma.sum(-1)
        )
    return special.logsumexp(terms, axis=0)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"effects_correlation": -1.0, "rho": -0.4},
        {"sd": 0.12, "rho": 0.9, "productivity_sd": 0},
    ],
)
def test_the_likelihood_and_the_effects_equal_brute_force(small, changes):
    model, truth = small[0], small[1] | changes
    assert (model.decisions.innovations < 100).any() and (model.decisions.rows[:, 1:-1] < 0).any()
    stage, z = FirstStage.of(truth), np.linspace(-7, 7, 71)
    values, _, means = model.decisions.integrate(*model.centred(stage), stage.effects.vector)
    for firm in range(0, 10, 2):
        logs = by_brute_force(model, truth, firm, z[:, None], z)
        logs += stats.norm.logpdf(z)[:, None] + stats.norm.logpdf(z) + 2 * np.log(0.2)
        assert values[firm] == pytest.approx(special.logsumexp(logs), abs=1e-3)
        mass = special.softmax(logs)
        np.testing.assert_allclose(means[firm, 9:], [mass.sum(1) @ z, mass.sum(0) @ z], atol=3e-3)

    rng = np.random.default_rng(0)
    drawn = [
        model.decisions.integrate(*model.centred(stage), stage.effects.vector, rng)[2][firm, 10]
        for _ in range(300)
    ]
    assert stats.kstest(drawn, lambda x: np.interp(x, z + 0.1, mass.sum(0).cumsum())).pvalue > 0.001


def test_the_gradient_is_the_likelihoods(small):
    data, point = small[0].decisions, scattered(small[0], 1, np.random.default_rng(0))[0]

    def evaluate(vector):
        weights = np.ones(len(data.rows)), np.ones(len(data.log_rd))
        return ascent._likelihood(data, ascent._unpacked(vector, point), *weights)

    vector = ascent._packed(point)
    steps = 1e-6 * np.eye(len(vector))
    wanted = [(evaluate(vector + x)[0] - evaluate(vector - x)[0]) / 2e-6 for x in steps]
    np.testing.assert_allclose(evaluate(vector)[1], wanted, atol=0.02)


@pytest.mark.parametrize("states", [1, 2])
def test_both_graphs_have_that_likelihood(small, forms, states):
    model = small[0].replace(states=states)
    truth = model.simulate(1, dispersion=150.0)[1]
    wanted, fast = model.smooth(FirstStage.of(truth))[0], model.build()
    raw = {f"{name}_raw": value for name, value in truth.items()}
    assert forms.log_density(fast, truth | raw) == pytest.approx(wanted.sum(), abs=1e-3)
    if states == 2:
        z = np.random.default_rng(0).standard_normal((2, 10))
        found = forms.log_density(
            model.build("generative"), truth | {"productivity_z": z[0], "spending_z": z[1]}
        )
        assert found == pytest.approx(
            sum(by_brute_force(model, truth, k, *z[:, k]) for k in range(10))
        )


def test_forward_draws_of_the_generative_form_are_the_simulators(small, forms):
    (model, truth), rng = small, np.random.default_rng(0)
    forms.is_plain_pymc(model, "first_knowledge", {"sd": 0.3})
    given = {name: truth[name] for name in model.parameters}
    drawn = forms.forward(model.build("generative"), ["log_R", "innovations"], 300, values=given)
    ours = [each[:, model.decisions.rows >= 0] for each in drawn]
    theirs = [draw_outcomes(model, FirstStage.of(truth), rng)[:2] for _ in range(300)]

    def features(log_rd, innovations):
        logs = np.log1p(innovations)
        return np.hstack([log_rd, logs, logs - log_rd, np.diff(log_rd), np.diff(logs)])

    forms.same_law(features(*ours), features(*np.swapaxes(theirs, 0, 1)))


def test_effects_recover_an_equilibrium_where_the_plain_model_fails_and_says_so(solved):
    seen, table = solved.model.observed, solved.fit.summary()
    F, M, L = (np.median(seen[name]) for name in "FML")
    true = solved.known.profit(F + 0.5, M, L) - solved.known.profit(F - 0.5, M, L)
    wanted = {"innovation[log(R)]": 0.3, "innovation[log(F)]": 0.55, "rho": 0.5, "p_stay": 0.8}
    assert all(abs(table.estimate[k] - x) < 3 * table.se[k] < 0.4 for k, x in wanted.items())
    assert solved.profits.marginal(F)["estimate"].item() == pytest.approx(true, rel=0.25)
    assert np.diff(solved.fit.idata["em"]["loglik"]).min() > 0
    firsts = solved.model.sample.frame["year"].to_numpy() == 1976
    own = solved.model.own_effects(central_stage(solved.fit))[0]
    assert np.corrcoef(own[firsts], solved.known.productivity)[0, 1] > 0.95
    assert np.corrcoef(solved.profits.log_values()[firsts], solved.known.value)[0, 1] > 0.9

    options = {"seed": 1, "workers": 1, "progress": False}
    plain = ib.fit(solved.model.replace(firm_effects=False), "em", starts=4, bootstrap=2, **options)
    assert plain.summary().estimate["innovation[log(F)]"] > 0.7
    assert "firm_effects" in [each.code for each in plain.warnings]


def test_prediction_uses_the_effects_and_the_shock(solved, forms):
    panel = solved.model.panel
    fit = replace(
        solved.fit, model=solved.model.replace(panel=panel.select(panel.column("year") < 1992))
    )
    later = panel.select(panel.column("year") >= 1992)
    found = fit.predict(later, kind="outcome", level=0.9, draws=100).dropna()
    inside = found["observed"].between(found["lower"], found["upper"])
    assert inside.groupby("variable").mean().between(0.8, 0.97).all()
    left = fit.predict(draws=20)["residual"].xs("log(rd)", level="variable")
    assert left.std() < 0.3 and abs(left.corr(left.groupby("firm").shift())) < 0.15
    assert (
        fit.predict(later.frame.query("firm == 1").assign(firm=99), draws=10).estimate.notna().all()
    )
    more = panel.assign(rd=lambda f: f["rd"] * np.where(f["year"] == 1980, 1.1, 1))
    change = ib.counterfactual(solved.fit, more, draws=10).summary(by_year=True)["percent"]
    assert change["innovations"][1980] == pytest.approx(10 * 0.3, abs=1)


def test_a_saved_fit_keeps_its_effects(solved, tmp_path):
    solved.fit.save(tmp_path / "fit.nc")
    again = ib.bbl(
        ib.load(tmp_path / "fit.nc"), **solved.profits.settings, workers=1, progress=False
    )
    assert again.model.firm_effects and np.array_equal(again.forms, solved.profits.forms)


def test_the_samplers_gradient_and_starts_fit_its_graph(small):
    graph = small[0].build()
    function = graph.compile_fn([graph.logp(), graph.dlogp()], mode="FAST_COMPILE")
    point, rng = graph.initial_point(), np.random.default_rng(0)
    step = {x.name: 1e-6 * rng.normal(size=point[x.name].shape) for x in graph.value_vars}
    up, down = (function({k: point[k] + sign * step[k] for k in step})[0] for sign in (1, -1))
    wanted = function(point)[1] @ np.hstack(list(step.values()))
    assert (up - down) / 2 == pytest.approx(wanted, rel=1e-3)
    assert set(small[0].starting_points(1, rng)[0]) == {each.name for each in graph.free_RVs}


def test_a_posterior_gets_each_firms_effects(solved):
    found = solved.model.recover(solved.fit.posterior, np.random.default_rng(0))
    means = found["firm_productivity"].mean(("chain", "draw"))
    assert np.corrcoef(means, solved.known.productivity)[0, 1] > 0.95
    assert found["spending_z"].std() == pytest.approx(1, abs=0.2)


def test_too_few_years_or_a_bad_option_are_refused(solved):
    panel = solved.model.panel
    with pytest.raises(ib.DataError, match="firms with three years each"):
        solved.model.replace(panel=panel.select(panel.column("year") < 1978))
    with pytest.raises(ib.OptionError, match="True or False"):
        solved.model.replace(firm_effects="random")


def test_nuts_samples_the_model_with_effects_and_agrees_with_em(solved):
    panel = solved.model.panel.select(solved.model.panel.column("year") < 1986)
    formulas = {"policy": "log(F)", "innovation": "log(R) + log(F)"}
    model = solved.model.replace(panel=panel, states=1, **formulas)
    nuts = ib.fit(model, seed=1, chains=2, draws=300, progress=False)
    em = ib.fit(model, "em", seed=1, starts=3, bootstrap=2, workers=1, progress=False)
    assert not nuts.statistics["divergences"] and nuts.summary()["ess"].min() > 100
    # The posterior is skewed, so its mean is not EM's peak. But on average its draws' likelihood
    # lies half a point below that peak for each parameter.
    loglik = nuts.idata["log_likelihood"].to_dataset().to_dataarray().sum(["variable", "firm"])
    gaps = em.statistics["loglik"] - loglik
    assert gaps.min() > 0 and gaps.mean() == pytest.approx(len(em.summary()) / 2, abs=1.5)
