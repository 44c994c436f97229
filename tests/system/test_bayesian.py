"""The likelihood against a literal one, and the samplers on simulated and real data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import innobayes as ib
from innobayes.inference.system.shrinkage import shrinkage
from innobayes.models.system.likelihood import log_density
from innobayes.models.system.predictive import sigma_roots

TRUTH = np.array([1, 0.6, 1, 0.5, -1, -0.8, 1, 0.7])


def literal(frame, beta, sigma, delta):
    """The density of Y from its reduced form, which needs no Jacobian."""
    total, solve = 0, np.linalg.inv([[1, -beta[1]], [-beta[5], 1]])
    for (_, rows), errors in zip(frame.assign(one=1.0).groupby("sector"), sigma, strict=True):
        x = block_diag(rows[["one", "x"]], rows[["one", "z", "w"]])
        mean = x @ beta[[0, 2, 4, 6, 7]] + np.kron([beta[3], 0], rows["level"])
        variance = x @ delta @ x.T + np.kron(errors, np.eye(len(rows)))
        mix = np.kron(solve, np.eye(len(rows)))
        law = stats.multivariate_normal(mix @ mean, mix @ variance @ mix.T)
        total += law.logpdf(np.concatenate([rows.a, rows.b]))
    return total


def test_the_likelihood_equals_the_literal_one_and_so_has_the_jacobian(market):
    model = market(firms=[3, 1, 4], years=3)
    graph = model.build()
    names = ["beta", "Omega_root_raw", "departures_raw", "Delta_root_raw"]
    outputs = [graph.observedlogp, *graph.replace_rvs_by_values([graph[name] for name in names])]
    function = pytensor.function(graph.value_vars, outputs, mode="FAST_COMPILE")
    rng = np.random.default_rng(0)
    shapes = [int(np.prod(pm.draw(v, mode="FAST_COMPILE").shape)) for v in graph.free_RVs]
    for _ in range(3):
        point = [
            rng.normal(0, 0.5, size if v.ndim else None)
            for v, size in zip(graph.value_vars, shapes, strict=True)
        ]
        value, beta, omega_root, departures, delta_root = function(*map(np.asarray, point))
        roots = sigma_roots(model.square, beta, omega_root, departures)
        expected = literal(model.panel.frame, beta, roots @ roots.mT, delta_root @ delta_root.T)
        assert value == pytest.approx(expected, abs=1e-8)
        assert len(model.sample) * abs(np.log(abs(1 - beta[1] * beta[5]))) > 1


@pytest.mark.parametrize("random", [None, []])
def test_the_gradient_equals_finite_differences(market, random):
    system = market(firms=[3, 1, 4], random=random).square
    rng, count = np.random.default_rng(0), max(system.random.sum(), 1)
    at = [TRUTH, np.array([[1, 0], [0.3, 0.8]]), rng.normal(0, 0.3, 9), rng.random((count, count))]
    layout = np.column_stack([system.equation, system.column, system.random])
    data = system.roots, system.rows.astype(float), system.left, layout
    for which, slope in enumerate(log_density(*at, *data)[1:]):
        step = 1e-6 * rng.standard_normal(slope.shape)
        up, down = (
            log_density(*at[:which], at[which] + sign * step, *at[which + 1 :], *data)[0]
            for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.sum(slope * step), rel=1e-5)
    singular = TRUTH * [1, 0, 1, 1, 1, 0, 1, 1] + [0, 1, 0, 0, 0, 1, 0, 0]
    assert log_density(singular, np.eye(2), *at[2:], *data)[0] == -np.inf


def test_default_priors_follow_the_units(market):
    model = market()
    scaled = model.replace(panel=model.panel.assign(x=model.panel.column("x") * 1e6))
    for name, factor in (("beta", [1, 1, 1e6, 1, 1, 1, 1, 1]), ("spread", [1, 1e6, 1, 1, 1])):
        assert_allclose(scaled.priors[name].spread * factor, model.priors[name].spread)


@pytest.fixture(scope="module")
def fit(market):
    model = market(firms=[30, 50, 12, 25, 40, 8, 20, 35, 15, 1])
    return ib.fit(model, "nuts", seed=1, progress=False)


def test_nuts_recovers_the_feedback_where_ols_misses(fit):
    assert fit.converged, fit.warnings
    table, naive = fit.summary(), ib.fit(fit.model, "ols").summary()
    assert np.abs((table["estimate"] - TRUTH) / table["se"]).max() < 3
    # Without the Jacobian the posterior would sit at least squares, far outside this.
    assert np.abs(table["estimate"] - TRUTH).iloc[[1, 5]].max() < 0.05
    assert np.abs(naive["estimate"] - TRUTH).iloc[1] > 0.1
    classical = ib.fit(fit.model, "rcm2sls").summary()
    assert list(classical.index) == list(table.index)
    assert np.abs((classical["estimate"] - table["estimate"]) / table["se"]).max() < 1.5


def test_a_small_group_counts_and_borrows_from_the_others(fit):
    assert fit.statistics["n_obs"] == len(fit.model.panel)
    assert any("9 (too small" in text and "count here" in text for text in fit.warnings)
    table = shrinkage(fit).loc["b, z"]
    assert np.isnan(table.loc["9", "own"])
    assert (table["upper"] - table["lower"]).idxmax() == "9"
    assert table.loc["1", "pooled"] == pytest.approx(table.loc["1", "own"], abs=0.1)


def test_the_log_likelihood_by_firm_includes_the_jacobian(fit):
    draw = fit.posterior.isel(chain=1, draw=7)
    rows = fit.model.panel.frame.query("firm == 85")
    beta = draw["beta"].to_numpy().copy()
    beta[[0, 2, 4, 6, 7]] = draw["group_beta"].sel(group="2")
    errors = np.column_stack(
        [
            rows.a - beta[0] - beta[1] * rows.b - beta[2] * rows.x - beta[3] * rows["level"],
            rows.b - beta[4] - beta[5] * rows.a - beta[6] * rows.z - beta[7] * rows.w,
        ]
    )
    density = stats.multivariate_normal(cov=draw["Sigma"].sel(group="2")).logpdf(errors)
    expected = np.sum(density + np.log(abs(1 - beta[1] * beta[5])))
    found = fit.idata["log_likelihood"]["Y"].sel(chain=1, draw=7, firm=85)
    assert float(found) == pytest.approx(expected)


def test_a_loaded_fit_is_checked_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(shrinkage(loaded), shrinkage(fit))
    check = ib.check(loaded)
    (caution,) = check.table.loc[~check.table["passed"], "verdict"]
    assert "No regression of its own exists for 9" in caution
    assert len(check.discrepancies) == 3
    assert "Total effects (nuts)" in ib.report(loaded, tmp_path / "report.html").read_text()


def test_the_model_is_generative(fit):
    options = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    observed = fit.idata["observed_data"]["Y"].to_numpy()
    with fit.model.build():
        prior = pm.sample_prior_predictive(300, **options)
        some = fit.idata.isel(draw=slice(10), missing_dims="ignore")
        replicated = pm.sample_posterior_predictive(some, progressbar=False, **options)
    assert prior["prior_predictive"]["Y"].shape == (1, 300, *observed.shape)
    steps = prior["prior"]["departures_raw"] / prior["prior"]["noise_spread"]
    assert float(steps.std()) == pytest.approx(1, abs=0.05)
    root = prior["prior"]["Delta_root_raw"].to_numpy()[0]
    correlation = (root @ root.mT)[:, 3, 4] / prior["prior"]["spread"][0, :, 3:].prod("random")
    assert float(correlation.std()) == pytest.approx((2 * 2.5 + 4) ** -0.5, rel=0.12)
    drawn = replicated["posterior_predictive"]["Y"]
    assert_allclose(drawn.std("row").mean(("chain", "draw")), observed.std(axis=0), rtol=0.15)


def test_smc_agrees_with_2sls_on_real_firms_with_a_first_stage_added(tmp_path):
    panel = ib.examples.example_panel()
    frame = panel.frame.query("year == 1995")
    model = ib.RandomCoefficientSystem(
        ib.Panel(frame, "company", "year"),
        "log(sales) ~ log(capital)",
        endogenous="capital",
        instruments="log(employment)",
    )
    fit = ib.fit(model, "smc", seed=1, draws=400, chains=2, progress=False)
    table, classical = fit.summary(), ib.fit(model, "2sls", errors="standard").summary()
    assert np.abs((table["estimate"] - classical["estimate"]) / classical["se"]).max() < 0.2
    assert_allclose(table["se"], classical["se"], rtol=0.12)
    assert "first_stage[log(capital) (first stage), log(employment)]" in (
        fit.summary(var_names="first_stage").index
    )
    fit.save(tmp_path / "fit.nc")
    assert "kurtosis" in ib.report(ib.load(tmp_path / "fit.nc"), tmp_path / "a.html").read_text()
