"""A user's changed graph, a subclass and draws from PyMC, through everything that takes a fit."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import innobayes as ib
from innobayes.inference.execution.checkpoints import fingerprint

SHORT = {"draws": 300, "tune": 300, "chains": 2, "cores": 1, "seed": 1, "progress": False}
TIGHT = {"beta": ib.Prior("Normal", sigma=0.05)}


class Tighter(ib.LatentFactorPoisson):
    def build(self):
        return ib.LatentFactorPoisson(self.panel, **self.options, priors=TIGHT).build()


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(range(15), 6), "year": np.tile(range(1990, 1996), 15)})
    frame = frame.assign(x=rng.normal(0, 0.5, 90), z=rng.normal(0, 0.5, 90))
    effects = rng.normal(2, 0.5, (15, 1)) + rng.normal(0, 0.2, 6)
    frame["n"] = rng.poisson(np.exp(effects.ravel() + 0.5 * frame["x"] + 0.6 * frame["z"]))
    panel = ib.Panel(frame.drop([8, 40]), "firm", "year", simulated=True)
    return ib.LatentFactorPoisson(panel, "n ~ x", dynamic=False, loadings="common")


@pytest.fixture(scope="module")
def original(model):
    return ib.fit(model, "nuts", **SHORT)


def with_term(model, scale=1.0):
    with model.build("generative") as graph:
        z = pm.Data("z", model.sample.frame["z"].to_numpy(), dims="row")
        factor = pm.math.exp(pm.Normal("gamma", 0, scale) * z)
    with pytest.warns(UserWarning, match="references the variable"):
        return pm.do(graph, {"intensity": graph["intensity"] * factor})


@pytest.fixture(scope="module")
def extended(model):
    return ib.fit(model.with_graph(with_term(model)), "nuts", **SHORT)


@pytest.fixture(scope="module")
def subclassed(model):
    return ib.fit(Tighter(model.panel, **model.options), "nuts", **SHORT)


def test_an_added_term_is_estimated_and_has_the_graphs_densities(extended, model):
    row = extended.summary().loc["gamma"]
    assert abs(row["estimate"] - 0.6) < 3 * row["se"] < 0.3
    draws, counts = extended.posterior, model.sample.frame["n"].to_numpy()
    wanted = stats.poisson.logpmf(counts, draws["do_intensity"])
    np.testing.assert_allclose(extended.idata["log_likelihood"]["counts"], wanted)
    wanted = stats.norm.logpdf(draws["gamma"])
    np.testing.assert_allclose(extended.idata["log_prior"]["gamma"], wanted)
    assert extended.summary(errors="jackknife")["se"]["gamma"] >= row["se"]


def test_it_is_checked_ranked_and_reported_beside_the_original(extended, original, tmp_path):
    fits = {"paper": original, "with z": extended}
    ranking = ib.compare(fits).ranking.table
    assert ranking.index[0] == "with z" and ranking["elpd_gap"]["paper"] < -15
    table = ib.check(extended).table
    assert table["passed"]["Posterior predictive, dispersion of counts"]
    assert ib.sensitivity(extended).power["diagnosis"]["nuts", "gamma"] == ""
    assert "gamma" in ib.report(fits, tmp_path / "report.html").read_text()
    assert fingerprint(extended.model)
    with pytest.raises(ib.OptionError, match="holds its own data and priors"):
        ib.sensitivity(extended, priors={"tight": TIGHT})


def test_changed_equations_give_fitted_values_and_never_the_originals_forecast(extended, model):
    fitted = extended.predict(draws=600)
    np.testing.assert_allclose(fitted["estimate"], extended.estimates["do_intensity"])
    more = model.panel.assign(x=lambda f: f["x"] + 1)
    for action in (lambda: extended.predict(more), lambda: ib.counterfactual(extended, more)):
        with pytest.raises(ib.OptionError, match=r"pm\.set_data"):
            action()


def test_a_changed_prior_keeps_the_models_forecasts(model):
    with model.build("generative") as graph:
        slopes = pm.Normal("slopes", 0, pm.HalfNormal("spread"), dims="term")
    custom = model.with_graph(pm.do(graph, {"beta": slopes}))
    fit = ib.fit(custom, "smc", draws=100, chains=2, cores=1, seed=1, progress=False)
    assert "spread" in fit.parameters and "beta" not in fit.idata["log_prior"]
    found = ib.counterfactual(fit, model.panel.assign(x=lambda f: f["x"] + 0.1), draws=200)
    wanted = 100 * (np.exp(0.1 * fit.posterior["beta"]).mean() - 1)
    assert found.summary()["percent"].item() == pytest.approx(float(wanted))


def test_a_subclass_has_the_prior_that_was_sampled(subclassed, original):
    draws = subclassed.posterior
    wanted = stats.norm.logpdf(draws["beta"], 0, 0.05)
    np.testing.assert_allclose(subclassed.idata["log_prior"]["beta"], wanted)
    assert draws["beta"].mean() < 0.6 * original.posterior["beta"].mean()
    assert ib.sensitivity(subclassed).power["diagnosis"]["nuts", "beta[x]"] == "conflict"
    assert "mu" in draws and subclassed.idata["log_likelihood"]["counts"].dims[2] == "firm"
    assert not subclassed.changed_equations


@pytest.mark.parametrize("name", ["extended", "subclassed"])
def test_such_a_fit_opens_without_its_code_and_takes_it_back(name, request, model, tmp_path):
    fit, path = request.getfixturevalue(name), tmp_path / "fit.nc"
    fit.save(path)
    ib.load(path).save(path)
    opened = ib.load(path)
    assert repr(opened) == repr(fit) and repr(opened.model) == repr(fit.model)
    pd.testing.assert_frame_equal(ib.sensitivity(opened).power, ib.sensitivity(fit).power)
    assert "ib.load(path, model=" in ib.report(opened, tmp_path / "report.html").read_text()
    for action in (opened.predict, opened.with_predictions, lambda: ib.fit(opened.model)):
        with pytest.raises(ib.OptionError, match=r"ib\.load\(path, model="):
            action()
    whole = ib.load(path, model=fit.model)
    pd.testing.assert_frame_equal(whole.predict(draws=20), fit.predict(draws=20))
    with pytest.raises(ib.OptionError, match=r"not the model that was fitted|This is a fit of"):
        ib.load(path, model=model.with_graph(with_term(model, scale=2.0)))


def test_arviz_plots_a_fit_with_predictions(original, tmp_path):
    fit = original.with_predictions(draws=300)
    assert list(fit.idata["posterior"]) == list(fit.idata["prior"]) == list(fit.parameters)
    seen, drawn = (fit.idata[x]["counts"] for x in ("observed_data", "posterior_predictive"))
    assert np.corrcoef(seen, drawn.mean(("chain", "draw")))[0, 1] > 0.7
    for plot in (az.plot_ppc_dist, az.plot_loo_pit, az.plot_trace):
        assert plot(fit.idata, backend="matplotlib").viz["figure"].item().axes
    plt.close("all")
    fit.save(tmp_path / "fit.nc")
    for each in (fit, ib.load(tmp_path / "fit.nc")):
        assert repr(each) == repr(original)
        xr.testing.assert_equal(each.posterior, original.posterior)
        assert ib.check(each, draws=100).table.equals(ib.check(original, draws=100).table)


def test_compare_takes_draws_from_pymc_and_bambi(original):
    draws = original.posterior[["beta", "rho", "mu"]]
    bambi = xr.Dataset({"x": draws["beta"].isel(term=0, drop=True), "Intercept": draws["rho"]})
    trees = [xr.DataTree.from_dict({"posterior": each}) for each in (draws, bambi)]
    found = ib.compare({"ours": original, "pymc": trees[0], "bambi": trees[1]})
    np.testing.assert_allclose(found.table.loc["beta[x]"][:, "gap"], 0, atol=1e-9)
    assert "Intercept" in found.to_markdown() and "mu[" not in repr(found) and found.plot().axes
    with pytest.raises(ib.OptionError, match="needs a posterior group"):
        ib.compare(original, xr.DataTree())


def test_a_graph_is_copied_and_a_bad_one_is_refused(model):
    graph = model.build("generative")
    custom = model.with_graph(graph)
    pm.set_data({"x": 0 * graph["x"].get_value()}, model=graph)
    assert custom.build()["x"].get_value().any()
    with pytest.raises(ib.OptionError, match="cannot find the graph's density"):
        model.with_graph(pm.do(graph, {"beta": model.build("generative")["beta"]}))
    with graph:
        pm.Flat("free")
    with pytest.raises(ib.OptionError, match="free is flat"):
        ib.fit(model.with_graph(graph), "smc")
    with graph:
        pm.Bernoulli("coin", 0.5)
    for bad, message in ((graph, "coin is discrete"), (pm.Model(), "needs a free"), (1, "takes a")):
        with pytest.raises(ib.OptionError, match=message):
            model.with_graph(bad)


def test_a_users_own_settings_stay_apart(model):
    with pm.Model() as mine:
        model.with_graph(model.build("generative")).build()
    assert not mine.named_vars
    with (
        pytensor.config.change_flags(floatX="float32"),
        pytest.raises(ib.OptionError, match="floatX"),
    ):
        ib.fit(model, "nuts")
