from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from innobayes.models.counts import density_slopes, log_density
from innobayes.models.shocks import ShockedCounts, ShockLaw, approximation_warning, draw_shocks

LAWS = [
    ShockLaw(0.7, 0.3),
    ShockLaw(1.0, 0.2, alpha=0.15),
    ShockLaw(-0.4, 0.5, 0.05, effect_precision=0.6, effect_mean=1.0),
]


@pytest.fixture(scope="module")
def firms():
    rng = np.random.default_rng(0)
    observed = rng.random((40, 7)) < 0.7
    observed[:, 3] = True
    base = rng.normal(0, 0.4, observed.shape)
    counts = rng.poisson(np.exp(base + np.linspace(-2, 7, 40)[:, None])) * observed
    counts[:, 3] += 1
    return ShockedCounts(counts.astype(float), observed), base


def changes_covariance(law, years):
    """Of u[t] - u[first], from the variance of a change over each lag."""
    lag = abs(np.subtract.outer(years, years))
    sums = np.concatenate([[0], np.cumsum(law.rho ** np.arange(lag.max()))])
    half = law.sigma**2 * sums[lag] / (1 + law.rho)
    return half[0] + half[:, :1] - half


def literal_laplace(counts, base, years, law):
    """On the observed years alone, with dense matrices and a general optimiser."""
    differences = np.eye(len(years))[1:] - np.eye(len(years))[0]
    covariance = changes_covariance(law, years)[1:, 1:]
    precision = differences.T @ np.linalg.solve(covariance, differences)
    precision[0, 0] += law.effect_precision

    def loss(path):
        gap = path - law.effect_mean
        slope = precision @ gap - density_slopes(counts, base + path, law.alpha)[0]
        return gap @ precision @ gap / 2 - log_density(counts, base + path, law.alpha).sum(), slope

    def curvature(path):
        return precision + np.diag(density_slopes(counts, base + path, law.alpha)[1])

    start = np.log(counts + 1) - base
    found = minimize(loss, start, jac=True, hess=curvature, method="trust-exact", tol=1e-9)
    volume = np.linalg.slogdet(curvature(found.x))[1] + np.linalg.slogdet(covariance)[1]
    value = (np.log(law.effect_precision or 2 * np.pi) - volume) / 2 - found.fun
    return value if law.effect_precision else value + np.log(counts.sum())


@pytest.mark.parametrize("law", LAWS)
def test_the_kernel_is_laplaces_approximation_with_gaps_by_the_calendar(firms, law):
    data, base = firms
    found = data.integrate(base, law).value - (0 if law.effect_precision else data._stirling)
    literal = [
        literal_laplace(data.counts[i, at], base[i, at], np.flatnonzero(at), law)
        for i, at in enumerate(data.observed)
    ]
    np.testing.assert_allclose(found, literal, atol=1e-5)


@pytest.mark.parametrize("law", LAWS)
def test_its_gradient_is_exact(firms, law):
    data, base = firms
    found, h = data.integrate(base, law), 1e-5
    slopes = dict(
        zip(("rho", "sigma", "alpha", "effect_precision"), found.d_scalars.T, strict=True)
    )
    for name, slope in {**slopes, "effect_mean": found.d_effect_mean}.items():
        if value := getattr(law, name):
            up, down = (data.integrate(base, replace(law, **{name: value + x})) for x in (h, -h))
            np.testing.assert_allclose(slope, (up.value - down.value) / (2 * h), atol=2e-5)
    for year, step in enumerate(h * np.eye(7)):
        change = data.integrate(base + step, law).value - data.integrate(base - step, law).value
        np.testing.assert_allclose(found.d_base[:, year], change / (2 * h), atol=2e-5)


def test_without_a_shock_it_is_the_multinomial(firms):
    data, base = firms
    shares = softmax(np.where(data.observed, base, -np.inf), axis=1)
    exact = [
        stats.multinomial(n.sum(), p).logpmf(n) for n, p in zip(data.counts, shares, strict=True)
    ]
    np.testing.assert_allclose(data.integrate(base, ShockLaw(0.5, 0)).value, exact, atol=1e-4)


@pytest.mark.parametrize("law", LAWS)
def test_weighted_proposals_give_the_exact_density_and_paths(law):
    """Against plain Monte Carlo from the prior, for a small firm with a gap."""
    rng, draws = np.random.default_rng(1), 400_000
    observed, base = np.array([[0, 1, 1, 0, 1, 0]], bool), np.linspace(0, 0.5, 6)[None]
    data = ShockedCounts(np.array([[0.0, 2, 0, 0, 3, 0]]), observed)
    effect = (
        stats.norm(1, law.effect_precision**-0.5) if law.effect_precision else stats.uniform(-3, 6)
    )
    prior = draw_shocks(law.rho, law.sigma, np.repeat(observed, draws, axis=0), rng)
    prior += effect.rvs((draws, 1), rng)
    logs = log_density(data.counts[observed], (base + prior)[:, observed[0]], law.alpha).sum(axis=1)
    exact = logsumexp(logs) - np.log(draws) + (0 if law.effect_precision else np.log(6 * 5))

    paths, log_weights = (x[:, 0] for x in data.propose(base, law, 40_000, rng))
    error = logsumexp(log_weights) - np.log(len(paths))
    assert data.integrate(base, law).value[0] + error == pytest.approx(exact, abs=0.01)
    assert abs(error) < 0.02
    for moment in (1, 2):
        ours, theirs = softmax(log_weights) @ paths**moment, softmax(logs) @ prior**moment
        np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.parametrize(("size", "taken"), [(0.1, 8), (0.45, 40), (2.0, 8)])
def test_more_corrections_are_taken_only_where_the_warning_is_in_doubt(size, taken):
    corrections = iter([size, -size] * 4 + [2 * size, -2 * size] * 16)
    bound, said = approximation_warning(corrections)
    assert len(list(corrections)) == 40 - taken and bool(said) == (bound > 0.5) == (size > 0.1)
