"""The panel VAR's posterior, alone and pooled over first-stage draws. Compilations are shared."""

from dataclasses import replace
from threading import local

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

import innobayes as ib
from innobayes.inference.panel_var import cells, pooling
from innobayes.inference.panel_var.paper import leaders_and_followers
from innobayes.inference.panel_var.reusable import ReusableSampler
from innobayes.inference.sampling import convergence
from innobayes.models.panel_var.objective import Objective

ZETA, LEADER = np.array([[0.6, 0.15], [-0.1, 0.5]]), np.array([[0.3], [-0.2]])


def simulated(firms, names=("x", "y")):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(firms), range(6)], names=["firm", "year"])
    frame = pd.DataFrame(rng.normal(size=(len(index), 2)), index, ["x", "y"]).reset_index()
    frame["market"] = rng.normal(size=6)[frame["year"]]
    frame["industry"], frame["lead"] = frame["firm"] % 20, frame["firm"] < 20
    frame = frame[frame["lead"] | (rng.random(len(frame)) > 0.05)]
    panel = ib.Panel(frame, "firm", "year", "industry")
    model = ib.PanelVAR(panel, names, ["market"], "lead", leader_variables=names[-1:])
    truth = {"zeta": ZETA, "zeta_leader": LEADER} if len(names) == 2 else {}
    return model.replace(panel=model.simulate(1, **truth).panel)


@pytest.fixture(scope="module")
def model():
    return simulated(400)


@pytest.fixture(scope="module")
def nuts(model):
    return ib.fit(model, "nuts", seed=1, draws=600, tune=400, scouts=4, progress=False)


@pytest.fixture(scope="module")
def sampler(model):
    return ReusableSampler(model, 1)


def test_nuts_recovers_the_truth_and_agrees_with_qml(model, nuts):
    summary = nuts.summary(var_names=["zeta", "zeta_leader"])
    assert nuts.converged
    assert (np.abs(summary["estimate"] - np.append(ZETA, LEADER)) < 3 * summary["se"]).all()
    table = ib.compare(nuts, ib.fit(model, "qml", errors="standard", progress=False, seed=1)).table
    assert table["qml", "gap"].abs().max() < 0.6
    assert table["qml", "width_ratio"].between(0.75, 1.25).all()


def test_checks_pass_on_the_models_own_data_and_fail_on_common_shocks(model, nuts, tmp_path):
    nuts.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    assert ib.check(loaded, draws=100).passed
    assert "Responses to a firm" in ib.report(loaded, tmp_path / "report.html").read_text()
    shocked = model.replace(panel=model.panel.assign(x=lambda f: f["x"] + f["year"] % 2))
    failed = ib.check(replace(nuts, model=shocked), draws=100).table.query("not passed")
    assert failed.index.str.contains("common to a year").any()


def test_the_graph_has_the_likelihood_and_generates_data(model, nuts):
    graph, draw = model.build(), nuts.posterior.isel(chain=0, draw=0)
    given = {graph[name]: draw[name].to_numpy() for name in model.priors}
    loglik = pm.logp(graph["X"], model.data.values[:, :2]).eval(given, mode="FAST_COMPILE")
    assert loglik == pytest.approx(float(nuts.idata["log_likelihood"]["X"][0, 0].sum()))
    options = {"model": graph, "random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    assert np.isfinite(pm.sample_prior_predictive(3, **options)["prior_predictive"]["X"]).all()
    few = nuts.idata.isel(draw=slice(4))
    replicas = pm.sample_posterior_predictive(few, progressbar=False, **options)
    spread = replicas["posterior_predictive"]["X"].std(("chain", "draw", "row")).to_numpy()
    assert spread == pytest.approx(model.data.values[:, :2].std(axis=0), rel=0.15)


def test_smc_agrees_with_importance_sampling():
    model = simulated(200, ("x",)).replace(effects="fixed")
    smc = ib.fit(model, "smc", seed=1, draws=300, chains=2, progress=False)
    layout, products = model.layout, model.products()
    draws = np.concatenate(layout.vector(smc.posterior))
    proposal = multivariate_t(draws.mean(axis=0), 2 * np.cov(draws.T), df=4, seed=1)
    points = proposal.rvs(40_000)
    values = layout.named(layout.theta(points))
    logs = np.array([products.loglik(theta)[0] for theta in layout.theta(points)])
    for name, prior in model.priors.items():
        logs += prior.scipy().logpdf(values[name]).reshape(len(points), -1).sum(axis=1)
    logs -= proposal.logpdf(points)
    assert (np.abs(softmax(logs) @ points - draws.mean(axis=0)) < 0.2 * draws.std(axis=0)).all()
    evidence = logsumexp(logs) - np.log(len(points))
    assert smc.statistics["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.6)


def test_the_reusable_density_is_the_models_for_any_data(sampler):
    for model in (simulated(60), simulated(150)):
        sampler.use(model)
        layout, objective = model.layout, Objective(model)
        soft = layout.among("effect_scale")
        width = sampler._data(model)["width"]

        def literal(point, model=model, layout=layout, objective=objective, soft=soft, width=width):
            theta = objective.theta(np.where(soft, width * np.logaddexp(0, point), point))
            values = layout.named(theta)
            prior = sum(p.scipy().logpdf(values[name]).sum() for name, p in model.priors.items())
            jacobian = point[objective.logged].sum() - np.logaddexp(0, -point[soft]).sum()
            return objective.products.loglik(theta)[0] + prior + jacobian

        points = np.random.default_rng(0).normal(0, 0.3, (4, len(soft)))
        assert np.ptp(sampler.density(points)[0] - [literal(each) for each in points]) < 1e-6


def test_the_reusable_density_has_the_priors_of_the_options_too():
    model = simulated(60, ("x",)).replace(common_shocks=True, family="student")
    other = {
        "zeta": ib.Prior("Normal", mu=0.2, sigma=0.1),
        "nu": ib.Prior("Gamma", alpha=9, beta=2),
    }
    other["common_sigma"] = ib.Prior("Exponential", lam=7)
    sampler = ReusableSampler(model, 1)
    points = np.random.default_rng(0).normal(0, 0.3, (4, len(model.layout.places)))
    gaps = []
    for each in (model, model.replace(priors=other)):
        sampler.use(each)
        vectors = [sampler._graph["vector"].eval({"step": x}, mode="FAST_COMPILE") for x in points]
        prior = sum(
            p.scipy().logpdf(np.array(vectors)[:, each.layout.among(name)]).sum(axis=1)
            for name, p in each.priors.items()
        )
        gaps.append(sampler.density(points)[0] - prior)
    assert np.ptp(gaps[0] - gaps[1]) < 1e-6


def test_pooling_adds_the_variance_between_data_sets(model, nuts, sampler):
    def pooled(models):
        return pooling.pooled_nuts(sampler, models, np.random.default_rng(1), **pooling.DEFAULTS)

    same = pooled([model] * 2)
    zeta = same.idata["posterior"]["zeta"]
    assert same.converged
    assert zeta.mean(("chain", "draw")).data == pytest.approx(
        nuts.estimates["zeta"].data, abs=0.006
    )
    moved = model.replace(panel=model.panel.assign(x=lambda f: f["x"] + f["market"]))
    apart = pooled([model, moved])
    assert apart.converged
    assert apart.idata["posterior"]["B"][..., 0, 0].std() == pytest.approx(0.5, abs=0.05)
    assert any("variance of B[x, market]" in text for text in apart.warnings)


def test_pooled_r_hat_sees_one_stuck_chain_among_unlike_posteriors():
    draws = np.random.default_rng(0).normal(size=(10, 2, 500, 1))
    draws += 100 * np.arange(10)[:, None, None, None]
    assert convergence.mixing(pooling._comparable(draws))["r_hat"] < 1.005
    draws[3, 0] += 2
    assert convergence.mixing(pooling._comparable(draws))["r_hat"] > 1.02


def test_the_bayesian_route_carries_the_first_stage(model, sampler, monkeypatch, tmp_path):
    frame = model.panel.frame.query("industry < 2")
    frame["patents"] = np.random.default_rng(0).poisson(np.exp(0.2 * frame["y"] + 1))
    panel = model.panel.with_frame(frame)
    counts = ib.LatentFactorPoisson(panel, "patents ~ y", dynamic=False, loadings="common")
    classical = ib.fit(counts, "msl", seed=1, progress=False)
    # Draws of beta alone stand in for a posterior, which would cost another compilation.
    draws = classical.estimates.expand_dims(chain=[0], draw=[0, 1]).assign(
        factor=(("chain", "draw", "year"), np.zeros((1, 2, 6)))
    )
    draws["beta"] = draws["beta"] * np.array([1.0, 2.0])[:, None]
    first = replace(classical, idata=type(classical.idata).from_dict({"posterior": draws}))
    made = []
    monkeypatch.setattr(cells, "ReusableSampler", lambda *_: made.append(1) or sampler)
    monkeypatch.setattr(cells, "_compiled", local())
    options = {"definitions": ["1a"], "first_stage_draws": 2, "draws": 200}
    options |= {"seed": 1, "workers": 1}
    study = leaders_and_followers(first, "x", market="market", progress=False, **options)
    assert len(study.fits) == 2
    assert len(made) == 1
    fit = study.fits[1, "1a"]
    variance = fit.posterior["omega_e"][..., 1, 1]
    by_draw = variance.groupby(fit.idata["sample_stats"]["first_stage_draw"]).mean(...).data
    assert by_draw[1] / by_draw[0] == pytest.approx(4, rel=0.1)
    alone = leaders_and_followers(
        first, "x", market="market", industries=[1], progress=False, **options
    )
    assert alone.table().equals(study.table(1))
    fit.save(tmp_path / "fit.nc")
    assert repr(ib.load(tmp_path / "fit.nc")) == repr(fit)
    assert ib.report(fit, tmp_path / "report.html").exists()
