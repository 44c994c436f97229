"""The generative form, and every method's predictions and counterfactuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import innobayes as ib
from innobayes.inference.production.productivity import smooth
from innobayes.models.production.likelihood import System, shapes
from innobayes.models.production.states import of_posterior

LAGGED = "y ~ lag(y) + labour + lag(labour) + spillover"
CASES = {
    "paper": {},
    "lags": {"formula": LAGGED, "state": [], "common_shocks": True, "year_effects": False},
    "exogenous": {"formula": "y ~ spillover", "state": []},
    "momentum": {"momentum": True},
}


def tiny(firms=4, **options):
    frame = ib.simulate_firms(firms, 6, seed=1).panel.frame.drop(index=[0, 8, 23])
    panel = ib.Panel(frame.assign(sector=frame["firm"] % 2), "firm", "year", "sector")
    roles = {"formula": "y ~ labour + capital + spillover", "exogenous": ["spillover"]}
    return ib.ProductionFunction(panel, **roles | {"state": ["capital"]} | options)


def any_values(model):
    rng = np.random.default_rng(2)
    return {name: rng.uniform(0.1, 0.6, shape) for name, shape in shapes(model.spells).items()}


def intercept(model, values):
    dims = {"beta": "term", "year_effect": "year"}
    point = xr.Dataset({name: (dim, values[name]) for name, dim in dims.items()})
    return {"intercept": model.recover(point, None)["intercept"].to_numpy()}


def free(model, values):
    return {k: v for k, v in values.items() if k != "year_effect"} | intercept(model, values)


@pytest.mark.parametrize("case", CASES)
def test_both_forms_are_one_model(case, forms):
    model = tiny(**CASES[case])
    fast, graph = model.build(), model.build(form="generative")
    values = any_values(model)
    if model.common_shocks:
        values["common"] = np.random.default_rng(1).normal(0, 0.3, (2, len(model.sample.years)))
    wanted = forms.log_density(fast, values, fast.basic_RVs)
    found = forms.marginal_log_density(graph, free(model, values), ["eta_raw", "xi_raw"])
    priors = [x for x in graph.free_RVs if not x.name.endswith("_raw")]
    assert found + forms.log_density(graph, free(model, values), priors) == pytest.approx(wanted)


def test_a_spells_precision_scales_all_its_shocks(forms):
    student, normal = tiny(family="student"), tiny()
    values, spells = any_values(student), len(student.spells.inside)
    given = free(student, values) | {"precision": np.full(spells, 0.25)}
    found = forms.marginal_log_density(student.build("generative"), given, ["eta_raw", "xi_raw"])
    doubled = {k: 2 * v if "sigma" in k or k == "on_eta" else v for k, v in values.items()}
    assert found == pytest.approx(forms.log_density(normal.build(), doubled))


def test_the_form_is_plain_pymc(forms):
    forms.is_plain_pymc(
        tiny(formula="y ~ labour + spillover", state=[]), "z", {"rho": np.array(0.3)}
    )


def test_the_form_draws_what_the_simulator_does(forms):
    model = tiny(**CASES["lags"], family="student")
    values, rows = any_values(model), [0, 4, 7, -1]
    values["nu"] = np.array(3.0)
    graph = model.build(form="generative")
    inputs, output = forms.forward(graph, ["inputs", "output"], 100, values=free(model, values))
    frames = [model.simulate(seed, **values).panel.frame for seed in range(100)]
    simulated = np.array([x[["labour", "y"]].to_numpy()[model.sample.rows] for x in frames])
    labour = inputs[..., model.spells.coords["endogenous"].index("labour")]

    def features(labour, y):
        return np.hstack([x[:, rows] for x in (labour, y, y - labour, y - np.roll(y, 1, 1))])

    forms.same_law(features(labour, output), features(*np.moveaxis(simulated, 2, 0)))


def test_a_form_rebuilt_on_changed_data_moves_output_by_the_elasticities(forms):
    model = tiny(formula="y ~ labour + spillover", state=[])
    more = model.panel.assign(
        labour=lambda f: f["labour"] + 1, spillover=lambda f: f["spillover"] + 2
    )
    values = free(model, any_values(model))
    before, after = (
        forms.forward(x.build(form="generative"), ["output"], 2, values=values)[0]
        for x in (model, model.replace(panel=more))
    )
    np.testing.assert_allclose(after - before, values["beta"] @ [1, 2])


def test_the_draws_of_productivity_are_the_smoothers():
    model = tiny(family="student")
    values, system = any_values(model) | {"nu": np.array(8.0)}, System(model.spells)
    arrays = {
        k: xr.DataArray(v, dims=[f"{k}{n}" for n in range(v.ndim)]) for k, v in values.items()
    }
    draws = xr.Dataset(arrays).expand_dims(draw=1500)
    found = np.array(
        [x.eta + x.omega for x in of_posterior(model.spells, draws, np.random.default_rng(1))]
    )
    _, mean, variance = smooth(system, system.pack(values), system.stack(model.spells.values))
    assert np.abs((found.mean(axis=0) - mean) / np.sqrt(variance)).max() < 0.1
    np.testing.assert_allclose(found.var(axis=0), variance, rtol=0.2)


@pytest.fixture(scope="module")
def firms():
    panel = ib.simulate_firms(200, 8, seed=2).panel
    panel = panel.select(lambda f: (f["firm"] + f["year"]) % 17 > 0)
    early = panel.column("year") < 2007
    roles = ["spillover"], ["capital"], "investment"
    model = ib.ProductionFunction(panel.select(early), "y ~ labour + capital + spillover", *roles)
    return model, panel.select(~early)


SERIES = {"degree": 2, "starts": 1}
METHODS = {name: {} for name in ("ols", "within", "system-gmm", "difference-gmm")}
METHODS |= {"wooldridge": SERIES, "olley-pakes": SERIES | {"bootstrap": 10}}


@pytest.mark.parametrize("method", METHODS)
def test_every_classical_method_predicts(method, firms, forms):
    model, later = firms
    fit = ib.fit(model, method, seed=1, workers=1, progress=False, **METHODS[method])
    if method in ("system-gmm", "olley-pakes"):
        forms.predicts(fit, "capital", later)
    found = fit.predict(later, kind="outcome", level=0.9, draws=200)
    assert 0.8 < found["observed"].between(found["lower"], found["upper"]).mean() < 0.99
    more = model.panel.assign(capital=lambda f: f["capital"] + 0.1)
    percent = ib.counterfactual(fit, more, logs=["y"], draws=20).table["percent"]
    np.testing.assert_allclose(percent, 100 * np.expm1(0.1 * float(fit.estimates["beta"][1])))


@pytest.mark.parametrize(("method", "effects"), [("ols", ""), ("within", " + C(firm)")])
def test_fitted_values_are_statsmodels(method, effects, firms):
    model = firms[0]
    wanted = smf.ols(f"{model.formula} + C(year){effects}", model.sample.frame).fit().fittedvalues
    np.testing.assert_allclose(ib.fit(model, method).predict(draws=2)["estimate"], wanted)


def test_lagged_output_carries_a_change_and_a_forecast_forward(firms, forms):
    model, later = firms
    model = model.replace(formula="y ~ lag(y) + capital + spillover")
    fit = ib.fit(model, "within")
    forms.predicts(fit, "capital", later)
    memory, slope, _ = fit.estimates["beta"].to_numpy()
    pulse = model.panel.assign(capital=lambda f: f["capital"] + (f["year"] == 2004))
    change = ib.counterfactual(fit, pulse, draws=2).table["estimate"].unstack().dropna()
    change = change.sort_index(axis=1)
    assert len(change) > 50
    np.testing.assert_allclose(
        change - [0, 0, slope, slope * memory, slope * memory**2], 0, atol=1e-9
    )
    wild = later.frame.assign(y=99.0)
    pd.testing.assert_series_equal(*(fit.predict(x, draws=5)["estimate"] for x in (later, wild)))


def test_refusals(firms):
    model, later = firms
    panel = model.panel.assign(size=lambda f: np.sin(f["firm"]), kind=lambda f: f["firm"] % 3)
    fixed = model.replace(panel=panel, formula="y ~ capital + size + C(kind)", exogenous=["size"])
    fit = ib.fit(fixed, "within")
    with pytest.raises(ib.DataError, match="size was changed, but this fit has no coefficient"):
        ib.counterfactual(fit, panel.assign(size=1.0, capital=2.0))
    with pytest.raises(ib.DataError, match="new category"):
        fit.predict(later.assign(size=0.0, kind=7))
    tied = model.replace(formula="y ~ capital + spillover + lag(y):capital")
    with pytest.raises(ib.OptionError, match="not a plain lag"):
        ib.fit(tied, "ols").predict(later)
    short = model.replace(panel=model.panel.select(lambda f: f["year"] > 2004))
    with pytest.raises(ib.DataError, match="only 2 year effect"):
        ib.fit(short, "ols").predict(later)
    fit = ib.fit(model, "olley-pakes", buettner="capital", workers=1, **METHODS["olley-pakes"])
    with pytest.raises(ib.OptionError, match="also moves later productivity"):
        ib.counterfactual(fit, model.panel.assign(capital=1.0))
