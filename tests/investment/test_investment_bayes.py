"""The PyMC model, NUTS and SMC. Compiling dominates, so the fits are shared."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats
from scipy.special import logsumexp

import innobayes as ib
from innobayes.inference.investment.derived import impulse_responses, variance_decomposition
from innobayes.models.investment import dynamics

UNCOMPILED = {"mode": "FAST_COMPILE"}
CHOSEN = {
    "lambda": ib.Prior("Normal", mu=[-0.1, 0.05], sigma=0.1),
    "sigma_y": ib.Prior("Normal", mu=0.05, sigma=0.02),
    "rho": ib.Prior("Uniform", lower=-0.5, upper=0.9),
}


@pytest.fixture(scope="module")
def case(simulated):
    return simulated(250, 8, 0.04, family="student")


@pytest.fixture(scope="module")
def nuts(case):
    return ib.fit(case[0], "nuts", seed=1, progress=False, scouts=12, tune=500, draws=500)


@pytest.fixture(scope="module")
def smc(case):
    return ib.fit(case[0], "smc", seed=1, progress=False, draws=250, chains=2)


def log_prior(model, draws):
    """Of the variables that take priors, with lambda[0] cut off at zero."""
    terms = (p.scipy().logpdf(draws[name]) for name, p in model.priors.items())
    total = sum(each.reshape(len(each), -1).sum(axis=1) for each in terms)
    return total - np.ravel(model.priors["lambda"].scipy().logsf(0))[0]


@pytest.mark.parametrize(("family", "priors"), [("normal", {}), ("student", CHOSEN)])
def test_the_graph_is_the_stated_prior_times_the_likelihood(simulated, family, priors):
    model, _ = simulated(80, 7, 0.05, gestation=2, family=family, priors=priors)
    with pytensor.config.change_flags(**UNCOMPILED), model.build() as graph:
        sample = pm.sample_prior_predictive(300, random_seed=1, compile_kwargs=UNCOMPILED)
    prior = sample["prior"].to_dataset().isel(chain=0)
    assert sample["prior_predictive"]["z"].shape == (1, 300, *model.z.shape)
    assert prior["lambda"][:, 0].min() > 0 > prior["delta0"].max()
    for name in ("rho", "sigma_y", "a"):
        assert stats.kstest(prior[name], model.priors[name].scipy().cdf).pvalue > 0.001

    free = pm.model.transform.conditioning.remove_value_transforms(graph)
    densities = free.compile_fn([free.varlogp, free.observedlogp], **UNCOMPILED)
    lower, upper = model.priors["rho"].scipy().support()
    for at in range(8):
        draw = prior.isel(draw=[at])
        values = {name: draw[name].to_numpy()[0] for name in draw}
        found = densities({each.name: values[each.name] for each in free.free_RVs})
        # The paper's parameters, as reported, give the process that was sampled.
        stack = dynamics.autocovariances(dynamics.to_coordinates(values), 2, model.patterns.lags)
        expected = model.patterns.pointwise(model.z, stack[None], values.get("nu", np.inf)).sum()
        assert found[1] == pytest.approx(expected, rel=1e-6)
        raw = values["rho_raw"]
        half_slope = (upper - lower) * abs(np.tanh(raw)) / np.cosh(raw) ** 2
        assert found[0] == pytest.approx(log_prior(model, draw)[0] + np.log(half_slope))


def test_the_graph_can_be_sent_to_another_process(case):
    graph = case[0].build()
    assert set(cloudpickle.loads(cloudpickle.dumps(graph)).named_vars) == set(graph.named_vars)


def test_nuts_converges_and_recovers_the_truth(nuts, case):
    table = nuts.summary()
    assert nuts.converged, nuts.warnings
    gaps = (table["estimate"] - np.hstack(list(case[1].values()))) / table["se"]
    assert gaps.abs().max() < 3
    assert ib.check(nuts, draws=200).passed


def test_smc_agrees_with_nuts(smc, nuts):
    first, second = nuts.summary(), smc.summary()
    assert ((second["estimate"] - first["estimate"]).abs() < 0.35 * first["se"]).all()
    np.testing.assert_allclose(second["se"], first["se"], rtol=0.3)


def test_the_marginal_likelihood_equals_importance_sampling(smc, nuts):
    model, rng = nuts.model, np.random.default_rng(0)
    draws = nuts.thinned(2000)
    points = np.column_stack([draws["coordinates_raw"], np.log(draws["nu"])])
    proposal = stats.multivariate_t(points.mean(axis=0), np.cov(points.T), df=8)
    points = proposal.rvs(3000, rng)
    coordinates, nu = points[:, :-1], np.exp(points[:, -1])
    part = dynamics.split(coordinates, 3)
    turn = part["turn"][:, 0]
    values = part | {"rd_impact": part["impact"], "trend_sd": part["trend"], "nu": nu}
    values["rho"] = (1 - turn**2) / (1 + turn**2)
    slopes = nu * 2 * np.abs(turn) / (1 + turn**2) ** 2
    stacks = dynamics.autocovariances(coordinates, 3, model.patterns.lags)
    weights = model.patterns.pointwise(model.z, stacks, nu).sum(axis=1)
    weights += log_prior(model, values) + np.log(slopes) - proposal.logpdf(points)
    expected = logsumexp(weights) - np.log(len(weights))
    assert smc.statistics["log_marginal_likelihood"] == pytest.approx(expected, abs=1)


def test_loo_is_by_firm_and_reliable(nuts):
    loo = az.loo(nuts.idata, pointwise=True)
    assert loo.pareto_k.shape == (nuts.statistics["n_firms"],)
    assert loo.pareto_k.max() < 0.7
    assert 10 < loo.p < 18  # There are 14 parameters.


def test_derived_results_use_the_reported_signs(nuts):
    responses, table = impulse_responses(nuts), nuts.summary()
    for shock, name in (("x", "sigma_x"), ("y", "sigma_y")):
        assert responses.loc[shock, "q", 0]["estimate"] == pytest.approx(
            table.loc[name, "estimate"], rel=0.01
        )
    shares = variance_decomposition(nuts)["estimate"].groupby("variable").sum()
    np.testing.assert_allclose(shares, 1)


def test_posterior_prediction(nuts):
    some = nuts.idata.isel(chain=[0], draw=slice(20), missing_dims="ignore")
    z = pm.sample_posterior_predictive(
        some, nuts.model.build(), random_seed=1, progressbar=False, compile_kwargs=UNCOMPILED
    )["posterior_predictive"]["z"]
    np.testing.assert_allclose(z.std(("chain", "draw", "row")), nuts.model.z.std(axis=0), rtol=0.15)


def test_save_load_compare_check_and_report(nuts, smc, tmp_path):
    fits = []
    for fit in (nuts, smc):
        fit.save(tmp_path / fit.method)
        fits.append(ib.load(tmp_path / fit.method))
        assert fits[-1].summary().equals(fit.summary())
        assert impulse_responses(fits[-1]).equals(impulse_responses(fit))
    fits.insert(0, ib.fit(nuts.model, "qml", seed=1, progress=False, starts=6))
    assert ib.compare(fits).table["nuts", "gap"].abs().max() < 3
    assert "Posterior predictive" in ib.report(fits, tmp_path / "report.html").read_text()
