import numpy as np
import pandas as pd
import pytest

import innobayes as ib


@pytest.fixture(scope="module")
def real():
    panel = ib.examples.example_panel()
    panel = panel.select(panel.column("sector") == "336")
    return ib.LatentFactorPoisson(panel, "patents ~ log(rd)", dynamic=False, loadings="common")


@pytest.fixture(scope="module")
def nuts(real):
    return ib.fit(real, "nuts", seed=1)


@pytest.fixture(scope="module")
def simulated(template):
    model = ib.LatentFactorPoisson(template(30, 12, gaps=0.05), "patents ~ log(rd)")
    panel, truth = model.simulate(seed=1, beta=0.3, kappa1=0.5, sigma=0.2, sigma_spread=0.1)
    return ib.fit(model.replace(panel=panel), "nuts", seed=1), truth


def test_nuts_and_smc_agree_within_monte_carlo_error(real, nuts):
    smc = ib.fit(real, "smc", seed=1, draws=500)
    assert nuts.converged
    assert smc.converged
    a, b = nuts.summary(), smc.summary()
    error = np.sqrt(a["se"] ** 2 / a["ess"] + b["se"] ** 2 / b["ess"])
    np.testing.assert_array_less(abs(a["estimate"] - b["estimate"]), 3.5 * error)
    np.testing.assert_allclose(a["se"], b["se"], rtol=0.15)


def test_a_well_identified_coefficient_is_the_same_in_both_schools(real, nuts):
    classical = ib.fit(real, "msl", seed=1, errors="standard")
    row = ib.compare(nuts, classical).table.loc["beta[log(rd)]", "msl"]
    assert abs(row["gap"]) < 0.1
    assert row["width_ratio"] == pytest.approx(1, abs=0.07)


def test_the_check_asks_for_the_negative_binomial_on_real_counts(nuts):
    table = ib.check(nuts).table
    assert table.loc[["R-hat", "ESS", "Divergences"], "passed"].all()
    assert not table.loc["Posterior predictive, dispersion", "passed"]
    assert "family='negbin'" in table.loc["Posterior predictive, dispersion", "verdict"]


def test_nuts_recovers_simulated_parameters_and_passes_its_checks(simulated):
    fit, truth = simulated
    table = ib.check(fit).table
    caution, narrow = table.loc[~table["passed"], "verdict"]
    assert "rho is weakly identified" in caution
    # The model is right here, but one firm carries most of the jackknife's variance.
    pulls = ib.influence(fit, "kappa1", refits=0).table.iloc[:, -1] ** 2
    assert "too narrow" in narrow and pulls.max() > 0.5 * pulls.sum()
    assert "simulated" in repr(fit)
    table, values = fit.summary(0.995), np.hstack([truth[name] for name in fit.parameters])
    assert ((table["lower"] < values) & (values < table["upper"])).all()
    for name in ("loadings", "factor", "mu"):
        table = fit.summary(var_names=name)
        values = truth[name].to_numpy()
        assert np.mean((table["lower"] < values) & (values < table["upper"])) > 0.8


def test_recovered_effects_reproduce_each_firms_total(simulated):
    paths = ib.intensities(simulated[0], draws=1000)
    totals = paths.firms.groupby("id")[["count", "smoothed"]].sum()
    assert (abs(totals["smoothed"] - totals["count"]) < 0.4 * totals["count"] ** 0.5).all()
    drawn = np.diff(simulated[0].thinned(1000)["factor"])
    gaps = np.diff(paths.factor["smoothed"]) - drawn.mean(axis=0)
    np.testing.assert_array_less(abs(gaps), 3 * drawn.std(axis=0) / 1000**0.5)


def test_pymc_and_arviz_work_on_the_fit(simulated):
    import arviz as az
    import pymc as pm

    fit = simulated[0]
    few, graph = fit.idata.isel(draw=slice(3)), fit.model.build()
    options = {"model": graph, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    theirs = pm.compute_log_likelihood(few, extend_inferencedata=False, **options)
    np.testing.assert_allclose(few["log_likelihood"]["counts"], theirs["counts"])
    replicated = pm.sample_posterior_predictive(few, **options)["posterior_predictive"]["counts"]
    assert replicated.shape[2:] == fit.idata["observed_data"]["counts"].shape
    assert float(az.psense(fit.idata, var_names="beta")["beta"][0]) < 0.05


def test_a_loaded_fit_does_all_that_a_fresh_one_does(simulated, tmp_path):
    fit = simulated[0]
    fit.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pages = [ib.report(each, tmp_path / "report.html").read_text() for each in (fit, loaded)]
    assert pages[0] == pages[1]
    assert "fitted to simulated data" in pages[0]
