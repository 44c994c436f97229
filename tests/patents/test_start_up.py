"""Six real sectors put kappa1 within 0.001 of zero, where kappa0 is all but infinite."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import innobayes as ib

WARNING = "identify only kappa0 * kappa1"


@pytest.fixture(scope="module")
def model():
    panel = ib.examples.example_panel()
    sectors = ["325", "332", "333", "335", "336", "339"]
    panel = panel.select(panel.column("sector").isin(sectors))
    return ib.LatentFactorPoisson(panel, "patents ~ log(rd)", loadings="common")


def regression(data, *columns):
    dummies = (pd.get_dummies(x, drop_first=bool(k)) for k, x in enumerate(data.observed.nonzero()))
    design = np.column_stack([*(x[data.observed] for x in columns), *dummies]).astype(float)
    return sm.GLM(data.counts[data.observed], design, sm.families.Poisson()).fit(tol=1e-12)


def test_msl_converges_to_the_same_errors_from_any_seed(model):
    fits = [ib.fit(model, "msl", seed=seed, errors="clustered") for seed in (1, 2, 3)]
    assert abs(fits[0].estimates["kappa1"]) < 0.001
    for fit in fits:
        assert fit.converged
        assert any(WARNING in text for text in fit.warnings)
        np.testing.assert_allclose(fit.summary()["se"], fits[0].summary()["se"], rtol=0.01)


def test_msls_error_of_kappa1_is_the_curvature_of_statsmodels_profile(model):
    grid = np.array([-0.02, -0.01, 0.01, 0.02])
    profile = [regression(model.data, model.data.regressors(value)).llf for value in grid]
    expected = (-2 * np.polyfit(grid, profile, 2)[0]) ** -0.5
    found = ib.fit(model, "msl", seed=1, errors="standard").summary().loc["kappa1", "se"]
    assert found == pytest.approx(expected, rel=0.03)


def test_fixed_effects_errors_are_those_of_a_regression_in_kappa0(model):
    fit, data = ib.fit(model, "fixed-effects", errors="standard"), model.data
    *coefficients, kappa1 = fit.summary()["estimate"]
    above, below = (data.observable(coefficients, kappa1 + step) for step in (1e-6, -1e-6))
    peer = regression(data, data.regressors(kappa1), (above - below) / 2e-6)
    assert fit.statistics["loglik"] == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose(fit.summary()["se"], peer.bse[:3], rtol=1e-3)
    assert any(WARNING in text for text in fit.warnings)


@pytest.mark.parametrize("method", ["msl", "fixed-effects"])
def test_a_kappa1_clear_of_zero_draws_no_warning(model, method):
    model = model.replace(panel=ib.examples.example_panel())
    fit = ib.fit(model, method, seed=1, errors="standard")
    assert fit.summary().loc["kappa1", "lower"] > 0
    assert not any(WARNING in text for text in fit.warnings)
