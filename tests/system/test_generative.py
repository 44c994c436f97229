"""The generative form is the model that the samplers fit and the simulator draws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import innobayes as ib
from innobayes.inference.graphs.prior_draws import draw_prior

ADDED = {"equations": ["a ~ b + x"], "endogenous": "b", "instruments": "z"}


@pytest.fixture(scope="module", params=["paper", "first stage", "one group", "firm effects"])
def model(request, market, lasting):
    if request.param == "firm effects":
        return lasting(firms=[4, 3], years=4)
    model = market(firms=[3, 2, 4], years=3, **ADDED if request.param == "first stage" else {})
    frame = model.panel.frame.drop(index=[1, 9])
    if request.param == "one group":
        panel = ib.Panel(frame, "firm", "year")
        return model.replace(panel=panel)
    return model.replace(panel=model.panel.with_frame(frame))


def test_pymc_can_draw_from_it_and_change_it(model, forms):
    beta = np.full(len(model.coords["coefficient"]), 0.3)
    forms.is_plain_pymc(model, "X", {"beta": beta}, lambda x: x + np.arange(len(x))[:, None])


def test_both_forms_have_one_likelihood(model, forms, monkeypatch):
    latent = ["group_beta"] * int(model.system.random.any()) + ["firm_effect"] * model.firm_effects
    # The fast form's effects are flat, which a wide prior approaches up to a constant.
    monkeypatch.setattr("innobayes.models.system.generative.FLAT", 1e6)
    model = model.replace(priors={"beta": ib.Prior("Normal", sigma=0.4)})
    graph, fast = model.build(form="generative"), model.build()
    draws, gaps = draw_prior(fast, 2, 0), []
    for at in range(2):
        values = {name: each.to_numpy()[0, at] for name, each in draws.items()}
        wanted = forms.log_density(fast, values)
        if latent:
            gaps.append(forms.marginal_log_density(graph, values, latent) - wanted)
        else:
            gaps.append(forms.log_density(graph, values) - wanted)
    flat = 0
    if model.firm_effects:
        scales = graph["firm_effect_scale"].get_value() * np.sqrt(2 * np.pi)
        flat = -len(model.coords["spell"]) * np.log(scales).sum()
    assert gaps == pytest.approx([flat] * 2, abs=1e-5)


def test_both_forms_have_one_prior(lasting, forms):
    names = ["beta", "year_change", "rho", "noise", "spread", "departures_raw"]
    forms.same_priors(lasting(firms=[4, 3], years=4), names, draws=150)


@pytest.mark.parametrize("model", ["first stage", "firm effects"], indirect=True)
def test_forward_draws_agree_with_the_simulator(model, forms):
    graph = model.build(form="generative")
    draw = draw_prior(graph, 1, 3)
    values = {x.name: draw[x.name].to_numpy()[0, 0] for x in graph.free_RVs}
    names = {"beta", "year_change", "first_stage", "group_beta", "Sigma", "rho", "firm_effect"}
    truth = {name: draw[name].to_numpy()[0, 0] for name in names & set(draw)}
    (drawn,) = forms.forward(graph, ["Y"], 100, values=values)
    panels = (model.simulate(seed, **truth).panel for seed in range(100))
    simulated = np.array([x.frame[["a", "b"]].to_numpy()[model.sample.rows] for x in panels])

    def features(y):
        return np.hstack([y[:, 0], y[:, -1], y[:, 1] - y[:, 0], y[:, 0, :1] - y[:, 0, 1:]])

    forms.same_law(features(drawn), features(simulated))


def test_a_fits_draws_predict_through_it(lasting_fit):
    fit = lasting_fit
    some = xr.DataTree.from_dict({"posterior": fit.posterior.isel(draw=slice(5))})
    options = {
        "var_names": ["mu"],
        "progressbar": False,
        "compile_kwargs": {"mode": "FAST_COMPILE"},
    }
    with fit.model.build(form="generative") as graph:
        before = pm.sample_posterior_predictive(some, **options)["posterior_predictive"]["mu"]
        pm.set_data({"X": graph["X"].get_value() + (np.array(graph.coords["instrument"]) == "x")})
        after = pm.sample_posterior_predictive(some, **options)["posterior_predictive"]["mu"]
    wanted = fit.estimates["total_effect"].sel(exogenous="x")
    np.testing.assert_allclose((after - before).mean(("chain", "draw", "row")), wanted, atol=0.05)
