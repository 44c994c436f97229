"""Firm effects and AR(1) errors, against literal versions with rows-by-rows matrices."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag, null_space

import innobayes as ib
from innobayes.models.system import serial
from innobayes.models.system.predictive import sigma_roots
from innobayes.models.system.serial_likelihood import blocks, log_density, random_products

TRUTH, RHO = np.array([0.6, 1, -0.8, 1, 0.7]), np.array([0.85, 0.4])


def contrasts(frame):
    """An orthonormal basis of what is free of the spells' effects, and the rows' distances."""
    spell = ((frame.firm.diff() != 0) | (frame.year.diff() != 1)).cumsum().to_numpy()
    gap = np.subtract.outer(*[frame.year.to_numpy()] * 2)
    return null_space(pd.get_dummies(spell).to_numpy(float).T), gap, spell[:, None] == spell


def literal(frame, beta, steps, omega, rho, delta):
    """The density of one group's contrasts, with the mean and covariance of its u."""
    basis, gap, same = contrasts(frame)
    start = omega / (1 - np.outer(rho, rho))
    errors = np.block(
        [
            [same * start[i, j] * np.where(gap > 0, rho[i], rho[j]) ** abs(gap) for j in (0, 1)]
            for i in (0, 1)
        ]
    )
    mix = np.kron(np.linalg.inv([[1, -beta[0]], [-beta[2], 1]]), np.eye(len(frame)))
    x, keep = mix @ block_diag(frame[["x"]], frame[["z", "w"]]), block_diag(basis, basis).T
    years = np.cumsum(np.c_[[0, 0], steps.reshape(2, -1)], axis=1)[:, frame.year - 2000]
    misfit = keep @ (np.r_[frame.a, frame.b] - x @ beta[[1, 3, 4]] - mix @ years.ravel())
    variance = keep @ (errors + x @ delta @ x.T) @ keep.T
    gain = delta @ (keep @ x).T @ np.linalg.inv(variance)
    # Flat effects and unit contrasts differ by the length of each spell's column of ones.
    value = stats.multivariate_normal(cov=variance).logpdf(misfit) - np.sum(
        np.log(same.sum(axis=0)) / same.sum(axis=0)
    )
    return value, gain @ misfit, delta - gain @ keep @ x @ delta


@pytest.fixture(scope="module")
def point(lasting):
    model, rng = lasting(firms=[4, 2, 5], years=5), np.random.default_rng(0)
    beta = np.r_[TRUTH, rng.normal(0, 0.3, 8)]
    root = np.array([[1, 0], [0.3, 0.8]])
    return model, [beta, root, rng.normal(0, 0.3, 9), np.tril(rng.random((3, 3))), RHO]


def kernel(system, *at):
    layout = np.column_stack([system.equation, system.column, system.random])
    table, roots = blocks(system)
    return log_density(*at, roots, table, random_products(system), system.left, layout)


def test_the_likelihood_and_the_groups_posteriors_equal_the_literal_ones(point):
    model, at = point
    system, (beta, root, departures, delta_root, rho) = model.square, at
    assert len(system.spells.starts) > len(model.sample.firms)
    roots = sigma_roots(system, beta, root, departures)
    sigma, delta = roots @ roots.mT, delta_root @ delta_root.T
    omega = serial.reduced_covariance(system, beta, sigma)
    groups = [rows for _, rows in model.sample.frame.groupby("sector")]
    wanted = [literal(x, beta, beta[5:], o, rho, delta) for x, o in zip(groups, omega, strict=True)]
    assert kernel(system, *at)[0] == pytest.approx(sum(each[0] for each in wanted), abs=1e-8)
    for (information, score), (_, mean, covariance) in zip(
        serial.evidence(system, beta, rho, sigma), wanted, strict=True
    ):
        assert_allclose(np.linalg.inv(np.linalg.inv(delta) + information), covariance, atol=1e-9)
        assert_allclose(covariance @ score, mean, atol=1e-9)

    values = {"beta": beta[:5], "year_change": beta[5:], "rho": rho, "Sigma": sigma}
    values["group_beta"] = np.tile(beta[system.random], (3, 1))
    draw = xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}{i}" for i in range(x.ndim))), x[None, None])
            for name, x in values.items()
        }
    )
    by_firm = [
        literal(rows, beta, beta[5:], omega[rows.sector.iloc[0]], rho, 0 * delta)[0]
        for _, rows in model.sample.frame.groupby("firm")
    ]
    assert_allclose(model.log_likelihood(draw)["Y"][0, 0], by_firm)


@pytest.mark.parametrize("random", [None, []])
@pytest.mark.parametrize("rho", [RHO, np.array([0.9999, -0.5])])
def test_the_gradient_equals_finite_differences(point, random, rho):
    system, rng = point[0].replace(random=random).square, np.random.default_rng(1)
    at = [*point[1][:4], rho]
    for which, slope in enumerate(kernel(system, *at)[1:]):
        step = 1e-6 * rng.standard_normal(slope.shape)
        step = np.tril(step) if which == 1 else step
        up, down = (
            kernel(system, *at[:which], at[which] + sign * step, *at[which + 1 :])[0]
            for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.sum(slope * step), rel=1e-4)


@pytest.mark.parametrize("method", ["ols", "2sls"])
def test_classical_estimates_equal_literal_generalised_least_squares(lasting, method):
    model = lasting(firms=[10, 12])
    fit, frame = ib.fit(model, method), model.sample.frame
    basis, gap, same = contrasts(frame)
    years = pd.get_dummies(frame.year, drop_first=True).to_numpy(float)
    found = []
    for left, right in (("a", ["b", "x"]), ("b", ["a", "z", "w"])):
        rho = float(fit.estimates["rho"].sel(endogenous=left))
        whiten = np.linalg.inv(np.linalg.cholesky(basis.T @ (same * rho ** abs(gap)) @ basis))
        y, x, z = (
            whiten @ basis.T @ each
            for each in (frame[left], np.c_[frame[right], years], np.c_[frame[[*"xzw"]], years])
        )
        fitted = x if method == "ols" else z @ np.linalg.lstsq(z, x)[0]
        found += [*np.linalg.lstsq(fitted, y)[0][: len(right)]]
    assert_allclose(fit.summary()["estimate"], found, rtol=1e-8)


@pytest.mark.parametrize("method", ["rcm3sls", "rcm2sls", "3sls", "within"])
def test_classical_methods_recover_what_the_papers_form_misses(lasting, method):
    model = lasting(firms=[60] * 8)
    fit = ib.fit(model, method)
    table = fit.summary()
    assert np.abs(table["estimate"] - TRUTH).max() < 0.12
    assert fit.statistics["n_obs"] == len(model.sample) and "firm and year" in repr(fit)
    naive = ib.fit(model.replace(firm_effects=False), method.replace("within", "2sls")).summary()
    assert naive["estimate"]["beta[a, x]"] > 1.3
    if method.startswith("rcm"):
        assert_allclose(fit.estimates["rho"], RHO, atol=0.05)
        assert not [text for text in fit.warnings if "from one year to the next" in text]
        assert ib.shrinkage(fit)["own"].notna().all()


def test_the_simulator_keeps_levels_and_gives_the_persistence_asked_for(lasting):
    model = lasting(firms=[100] * 3)
    panel, truth = model.simulate(0, rho={"a": 0.2, "b": 0.7}, beta=TRUTH)
    assert_allclose(model.replace(panel=panel).rho, [0.2, 0.7], atol=0.06)
    assert np.corrcoef(panel.column("a"), model.panel.column("a"))[0, 1] > 0.7
    assert truth["total_effect"].shape == (2, 3)
    with pytest.raises(ib.OptionError, match="rho must lie between -1 and 1"):
        model.simulate(0, rho=1)


def test_terms_that_the_effects_absorb_or_replace(lasting):
    model = lasting(equations=["a ~ b + x + sector", "b ~ a + z + w"], random=["Intercept", "x"])
    assert "no estimate for: a, sector" in ib.fit(model, "2sls").warnings[0]
    assert list(model.system.labels[model.system.random]) == ["a, x"]
    assert "firm effects need a usable year" in " ".join(model.dropped["reason"])
    own = lasting(equations=["a ~ b + x + C(year)", "b ~ a + z + w + C(year)"], random=["x"])
    assert not own.system.years
    wanted = ib.fit(model, "2sls").summary()
    assert_allclose(ib.fit(own, "2sls").summary().loc[wanted.index], wanted, rtol=1e-6)
    trend = lasting(equations=["a ~ b + x + year", "b ~ a + z + w"])
    assert trend.effects_in_words.startswith("firm, AR(1) errors")


def test_what_firm_effects_refuse(lasting):
    with pytest.raises(ib.FormulaError, match=r"lag\(a\).*Nickell"):
        lasting(equations=["a ~ b + x + lag(a)", "b ~ a + z + w"])
    with pytest.raises(ib.DataError, match="sector never changes within a firm"):
        lasting(equations=["sector ~ x"])
    with pytest.raises(ib.FormulaError, match="not identified within firms"):
        lasting(equations=["a ~ b + x", "b ~ x + sector"])
    with pytest.raises(ib.OptionError, match="firm_effects=False"):
        ib.fit(lasting(), "between")
    with pytest.raises(ib.OptionError, match="firm_effects"):
        lasting(firm_effects="yes")


def test_nuts_recovers_the_truth_and_is_saved_and_checked(lasting_fit, tmp_path):
    fit = lasting_fit
    assert fit.converged, fit.warnings
    table = fit.summary(var_names=["beta", "rho"])
    assert np.abs((table["estimate"] - [*TRUTH, *RHO]) / table["se"]).max() < 3
    assert (fit.summary(errors="jackknife")["se"] < 1.35 * fit.summary()["se"]).all()
    fit.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    assert loaded.model.firm_effects
    pd.testing.assert_frame_equal(ib.shrinkage(loaded), ib.shrinkage(fit))
    check = ib.check(loaded)
    assert check.table["passed"].all(), check


def test_the_fast_forms_draws_keep_each_spells_means_and_say_so(point):
    model = point[0]
    with pytest.warns(UserWarning, match="fast form"):
        drawn = pm.draw(model.build()["Y"], random_seed=1, mode="FAST_COMPILE")
    observed, spells = model.sample.frame[["a", "b"]].to_numpy(), model.system.spells
    assert_allclose(spells.means(drawn), spells.means(observed))
    assert not np.allclose(drawn, observed)
