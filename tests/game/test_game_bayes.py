import numpy as np
import pytest
from scipy import stats

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.diagnostics.figures import exhibits
from innobayes.inference.game.states import central_stage, state_probabilities
from innobayes.models.game.stage import FirstStage


@pytest.fixture(scope="module")
def real(chemicals):
    return ib.fit(chemicals, "nuts", seed=1, scouts=4, tune=400, draws=600, progress=False)


@pytest.fixture(scope="module")
def simulated(chemicals):
    template = chemicals.replace(
        panel=dp.knowledge_stock(chemicals.panel),
        knowledge="knowledge",
        policy="log(F) + s + s:log(F)",
        innovation="log(R) + log(F) + s",
    )
    panel, truth = template.simulate(seed=1)
    return template.replace(panel=panel), truth


def test_nuts_converges_on_the_real_firms_and_agrees_with_em(chemicals, real):
    assert real.converged, real.warnings
    em = ib.fit(chemicals, "em", seed=1, starts=6, bootstrap=2, progress=False)
    assert np.mean(np.abs(state_probabilities(real) - state_probabilities(em)) < 0.2) > 0.9
    total = real.idata["log_likelihood"]["outcomes"].sum("firm")
    assert em.statistics["loglik"] - 40 < total.mean() < total.max() < em.statistics["loglik"]
    # The hidden state is nearly permanent here, and R&D is more persistent still.
    verdicts = ib.check(real, draws=100).table["passed"]
    assert verdicts["Posterior predictive, share of years without innovation"]
    assert not verdicts["Posterior predictive, persistence of unexplained R&D"]


def test_a_loaded_fit_gives_the_same_profits_credit_and_plots(real, tmp_path):
    real.save(tmp_path / "fit.nc")
    loaded, tables = ib.load(tmp_path / "fit.nc"), []
    for fit in (real, loaded):
        sizes = {"situations": 40, "alternatives": 6, "paths": 16, "draws": 4, "draw_paths": 16}
        profits = ib.bbl(fit, **sizes, years=30, seed=1, workers=1, progress=False)
        tables.append(ib.tax_credit(profits, "paper", years=3, paths=10, seed=1).by_year())
    assert tables[0].equals(tables[1]) and np.isfinite(tables[0]).all(axis=None)
    assert len(exhibits({"nuts": loaded})) == 5


def test_nuts_recovers_the_chain_and_the_states_from_either_labelling(simulated, monkeypatch):
    model, truth = simulated
    starts = model.starting_points(4, np.random.default_rng(0))
    for at, start in enumerate(starts):
        sign = (-1) ** at
        start["productivity_gap_raw"] = 0.5 * sign
        start["policy_centred_raw"][model.terms[0].names.index("s")] = 0.5 * sign
    monkeypatch.setattr(type(model), "starting_points", lambda *_: starts)
    fit = ib.fit(model, "nuts", seed=1, scouts=0, tune=300, draws=600, progress=False)

    assert set(np.sign(fit.posterior["productivity_gap_raw"].mean("draw")).values) == {-1, 1}
    table = fit.summary(var_names=["p_first", "p_stay", "p_rise", "productivity_gap", "sd"])
    assert fit.converged and not fit.posterior["labels_reversed"].any()
    assert (np.abs(table.estimate - [truth[name] for name in table.index]) < 3 * table.se).all()
    assert (table.se < 0.1).all()
    high = state_probabilities(fit).to_numpy() > 0.5
    assert np.mean(high == model.sample.frame["productivity"]) > 0.85
    at_truth = model.smooth(FirstStage.of(truth))[0].sum()
    assert model.smooth(central_stage(fit))[0].sum() > at_truth


@pytest.mark.parametrize(
    "changes", [{}, {"priors": {"p_first": ib.Prior("Beta", alpha=2, beta=5)}}, {"states": 1}]
)
def test_the_graph_has_the_models_density_and_draws_its_data(simulated, changes):
    import pymc as pm

    model = simulated[0].replace(**changes)
    graph = model.build()
    assert ("p_first_raw" in graph.named_vars) == (not changes)
    wanted = [*graph.free_RVs, graph["outcomes"], *(graph[name] for name in model.parameters)]
    density = graph.compile_fn(
        graph.logp(graph.observed_RVs, jacobian=False), inputs=graph.value_vars, mode="FAST_COMPILE"
    )
    reported = graph.compile_fn(
        graph.replace_rvs_by_values([graph[name] for name in model.parameters]),
        inputs=graph.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    rng = np.random.default_rng(0)
    for sign in (1, -1):
        point = {
            k: v + sign * (0.1 + 0.1 * rng.random(v.shape))
            for k, v in graph.initial_point().items()
        }
        stage = FirstStage.of(dict(zip(model.parameters, reported(point), strict=True)))
        assert density(point) == pytest.approx(model.smooth(stage)[0].sum())
    outcomes = pm.draw(wanted, random_seed=1, mode="FAST_COMPILE")[len(graph.free_RVs)]
    assert outcomes.shape == (len(model.sample), 2)
    assert ((outcomes[:, 1] == 0) | (outcomes[:, 1] >= 1)).all()


def test_smc_agrees_with_em(industry):
    panel = industry.model.panel
    model = industry.model.replace(
        panel=panel.select(panel.column("firm") % 5 == 0),
        policy="log(F) + s",
        innovation="log(R) + log(F) + s",
    )
    smc = ib.fit(model, "smc", seed=1, draws=150, chains=2, progress=False).summary()
    em = ib.fit(model, "em", seed=1, starts=6, bootstrap=2, progress=False).summary()
    assert (np.abs(smc.estimate - em.estimate) < 1.5 * smc.se).all()


def test_the_samplers_coordinates_keep_the_priors_and_calibration_holds_knowledge(chemicals):
    import pymc as pm
    import xarray as xr

    name, graph = "least_rd_elasticity", chemicals.build()
    prior, raw = chemicals.priors[name].scipy(), graph[f"{name}_raw"]
    values = pm.draw([graph[each] for each in chemicals.priors], 300, 1, mode="FAST_COMPILE")
    drawn = dict(zip(chemicals.priors, values, strict=True))
    assert stats.kstest(drawn[name], prior.cdf).pvalue > 0.01

    outputs = [*graph.replace_rvs_by_values([graph[name]]), graph.logp([raw])]
    function = graph.compile_fn(
        outputs, inputs=graph.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    point = graph.initial_point()
    for x in (-0.05, 0.01, 0.6):
        (low, _), (value, density), (high, _) = (
            function(point | {raw.name: np.array(x + h)}) for h in (-1e-6, 0, 1e-6)
        )
        assert density == pytest.approx(prior.logpdf(value) + np.log((high - low) / 2e-6), abs=1e-5)

    draw = xr.Dataset(
        {k: (("chain", "draw", k + "_dim")[: v.ndim + 1], v[None, :1]) for k, v in drawn.items()}
    )
    again = chemicals.with_panel(chemicals.simulate_draw(draw, seed=1).panel)
    assert np.array_equal(again.observed["F"], chemicals.observed["F"])
    assert again.ranges == chemicals.ranges and again.panel.simulated
