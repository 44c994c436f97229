"""Importance sampling and the filter against a fixed grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import innobayes as ib
from innobayes.inference.patents.eis import common_random_numbers
from innobayes.inference.patents.objective import Objective
from innobayes.models.patents.values import CountValues

GRID = np.linspace(-12, 12, 1201)


def on_grid(data, values):
    """The log-likelihood, and each year's predicted and smoothed probabilities on GRID."""
    mean = np.exp(values.log_observable[..., None] + values.loadings[:, None, None] * GRID)
    counts, alpha = data.counts[..., None], values.alpha
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else stats.poisson(mean)
    log_density = (law.logpmf(counts) * data.observed[..., None]).sum(axis=0)
    peaks = log_density.max(axis=1)
    density, spacing = np.exp(log_density - peaks[:, None]), GRID[1] - GRID[0]
    moves = stats.norm.pdf(GRID, values.rho * GRID[:, None]) * spacing
    ahead = [stats.norm.pdf(GRID, scale=(1 - values.rho**2) ** -0.5) * spacing]
    behind = [np.ones(len(GRID))]
    for early, late in zip(density[:-1], density[:0:-1], strict=True):
        ahead.append((ahead[-1] * early) @ moves)
        behind.append(moves @ (behind[-1] * late))
    joint = ahead * density * behind[::-1]
    loglik = peaks.sum() + logsumexp(np.log(joint[0] + 1e-300))
    return loglik, *(p / np.sum(p, axis=1, keepdims=True) for p in (np.array(ahead), joint))


@pytest.fixture(scope="module", params=[("firm", "poisson"), ("industry", "negbin")], ids=str)
def fit(request, template):
    loadings, family = request.param
    panel = template(6, 12, gaps=0.15)
    panel = panel.select(panel.column("year") != 1985)
    model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", loadings=loadings, family=family)
    simulated = model.simulate(seed=1, sigma=0.4).panel
    return ib.fit(model.replace(panel=simulated), "msl", seed=1, paths=500)


def test_the_simulated_likelihood_is_the_integral(fit):
    exact = on_grid(fit.model.data, CountValues.of(fit.model.data, fit.estimates))[0]
    assert fit.statistics["simulation_error"] < 0.01
    assert fit.statistics["loglik"] == pytest.approx(exact, abs=0.02)


def test_filtered_and_smoothed_paths_are_the_grids(fit):
    data, paths = fit.model.data, ib.intensities(fit)
    values = CountValues.of(data, fit.estimates)
    _, predicted, smoothed = on_grid(data, values)
    for kind, weights in (("filtered", predicted), ("smoothed", smoothed)):
        np.testing.assert_allclose(paths.factor[kind], weights @ GRID, atol=1e-4)
        variance = weights @ GRID**2 - (weights @ GRID) ** 2
        np.testing.assert_allclose(paths.factor[f"{kind}_sd"], variance**0.5, rtol=1e-3)
        latent = np.exp(np.outer(values.loadings, GRID)) @ weights.T
        np.testing.assert_allclose(paths.firms[f"latent_{kind}"], latent[data.observed], rtol=1e-4)
        expected = (latent * np.exp(values.log_observable))[data.observed]
        np.testing.assert_allclose(paths.firms[kind], expected, rtol=1e-4)


def test_the_gradient_is_that_of_the_simulated_value(fit):
    data, rng = fit.model.data, np.random.default_rng(0)
    tied = np.arange(len(data.group_labels)) == 1
    noise = common_random_numbers(50, len(data.years), rng)
    objective = Objective(data, True, fit.model.family == "negbin", tied, noise, 5)
    vector = rng.uniform(0.1, 0.5, objective.at["effects"].stop)
    vector[1] = 0.01
    steps = 1e-6 * np.eye(len(vector))
    differences = [(objective(vector + h)[0] - objective(vector - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(objective(vector)[1], differences, rtol=1e-5, atol=1e-4)
