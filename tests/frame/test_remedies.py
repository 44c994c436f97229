"""The figures of mixing, and the runs that are repeated when those fail."""

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

import innobayes as ib
from innobayes.inference.estimators import settings_for
from innobayes.inference.mixing import mixing
from innobayes.inference.sampling.whitening import Whitening


@pytest.mark.parametrize("shape", [(4, 1000), (2, 201), (1, 60), (3, 9), (2, 4)])
def test_mixing_equals_arviz(shape):
    rng = np.random.default_rng(0)
    noise = rng.standard_t(3, (10, *shape))
    paths = [lfilter([1], [1, -rho], noise) for rho in (-0.7, 0, 0.9, 1)]
    draws = np.concatenate([*paths, noise.round(), noise + np.arange(shape[0])[:, None]])
    found = mixing(np.moveaxis(draws, 0, -1), ["r_hat", "ess", "ess_tail"])
    assert found["ess"] == pytest.approx(array_stats.ess(draws, method="bulk"), rel=1e-9)
    tails = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    assert found["ess_tail"] == pytest.approx(tails, rel=1e-9)
    assert found["r_hat"] == pytest.approx(array_stats.rhat(draws), rel=1e-9, nan_ok=True)


def test_constant_and_broken_draws_have_no_figures():
    draws = np.random.default_rng(0).normal(size=(2, 50, 4))
    draws[..., 0], draws[0, 0, 1:3] = 3, [np.nan, np.inf]
    for values in mixing(draws).values():
        assert np.isnan(values).tolist() == [True, True, True, False]


@pytest.fixture(scope="module")
def regression():
    panel = ib.examples.example_panel()
    return ib.PanelRegression(panel.select(panel.column("sector") == "332"), "log(sales) ~ log(rd)")


def test_a_slow_run_is_repeated_and_keeps_its_length(regression):
    options = {"seed": 1, "draws": 100, "tune": 100, "progress": False}
    once, again = ib.fit(regression, **options), ib.fit(regression, **options, repeats=2)
    assert not once.converged and "repeats" not in once.statistics
    assert again.statistics["repeats"] >= 1 and again.posterior.sizes["draw"] == 100
    steps = [fit.idata["sample_stats"]["n_steps"].mean() for fit in (once, again)]
    assert steps[1] > 1.5 * steps[0]
    assert again.summary()["estimate"].to_numpy() == pytest.approx(
        once.summary()["estimate"].to_numpy(), abs=0.3 * once.summary()["se"].max()
    )


def test_divergences_bring_smaller_steps_and_are_reported_if_they_stay(regression):
    graph = regression.build(form="generative")
    with graph:
        pm.Normal("neck", 0, pm.math.exp(pm.Normal("width", 0, 4)), shape=2)
    funnel, options = regression.with_graph(graph), {"seed": 1, "draws": 200, "progress": False}
    once, again = ib.fit(funnel, **options), ib.fit(funnel, **options, repeats=1)
    sizes = [fit.idata["sample_stats"]["step_size"].mean() for fit in (once, again)]
    assert once.statistics["divergences"] > 0 and sizes[1] < sizes[0]
    assert any("diverged" in text for text in again.warnings) == bool(
        again.statistics["divergences"]
    )
    assert not again.converged


def test_runs_repeat_unless_their_length_is_given(regression):
    assert settings_for(regression, "nuts", {"target_accept": 0.9})["repeats"] == 2
    assert settings_for(regression, "nuts", {"draws": 500})["repeats"] == 0
    with pytest.raises(ib.OptionError, match="repeats"):
        ib.fit(regression, repeats=-1)


def test_coordinates_learnt_from_draws_whiten_a_correlated_normal():
    rng = np.random.default_rng(0)
    root = np.array([[100, 0, 0], [99, 1, 0], [0, 0.01, 0.01]])
    draws, precision = 5 + rng.normal(size=(500, 3)) @ root.T, np.linalg.inv(root @ root.T)
    learnt = Whitening.of_draws(draws, lambda points: (None, (5 - points) @ precision))
    np.testing.assert_allclose(learnt.root.T @ precision @ learnt.root, np.eye(3), atol=0.02)
    np.testing.assert_allclose(learnt.points(learnt.coordinates(draws[0])), draws[0])
    assert Whitening.of_draws(draws[:10], None) is None
