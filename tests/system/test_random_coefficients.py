"""The paper's estimators against its formulas, written out with rows-by-rows matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv, pinv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import innobayes as ib

PLAIN = ["a ~ b + x", "b ~ a + z + w"]
RANDOM = [0, 2, 3, 5, 6]


def literal(frame, joint, swamy=False, level=False):
    """Equations 8, 11, 14, and 13 or 19. With `level`, it is the last coefficient."""
    groups = []
    for _, rows in frame.assign(one=1.0).groupby("sector"):
        x = rows[["one", "x", "z", "w"]].to_numpy()
        z = block_diag(rows[["one", "b", "x"]], rows[["one", "a", "z", "w"]])
        y, stacked = np.concatenate([rows.a, rows.b]), block_diag(x, x)
        project = stacked @ inv(stacked.T @ stacked) @ stacked.T
        estimator = inv(z.T @ project @ z) @ z.T @ project
        errors = (y - z @ estimator @ y).reshape(2, -1)
        noise = np.kron(errors @ errors.T / len(x), np.eye(len(x)))
        if level:
            z = np.column_stack([z, np.concatenate([rows.level, 0 * rows.level])])
        # Intercepts are compared at the means of the regressors with common coefficients.
        estimator[[0, 3]] += estimator[[1, 4]] * [[frame.b.mean()], [frame.a.mean()]]
        groups.append((stacked, z, y, noise, estimator[RANDOM], np.tile(rows.firm, 2)))
    own = np.array([estimator @ y for _, _, y, _, estimator, _ in groups])
    if level:
        design = np.column_stack([np.ones(len(own)), frame.groupby("sector")["level"].first()])
        to_mean = own[:, 1] * frame.x.mean()
        rest = (np.eye(len(own)) - design @ pinv(design)) @ (own[:, 0] + to_mean)
        own[:, 0] = rest * np.sqrt((len(own) - 1) / (len(own) - 2)) - to_mean
    delta = np.cov(own, rowvar=False)
    if swamy:
        delta -= np.mean([each @ noise @ each.T for *_, noise, each, _ in groups], axis=0)

    weights, variances = [], []
    for x, z, _, noise, *_ in groups:
        a = z[:, RANDOM] @ delta @ z[:, RANDOM].T + noise
        if not joint:
            a = a * np.kron(np.eye(2), np.ones((len(a) // 2,) * 2))
        weights.append(z.T @ x @ inv(x.T @ a @ x) @ x.T)
        variances.append(a)
    bread = inv(sum(f @ group[1] for f, group in zip(weights, groups, strict=True)))
    beta = bread @ sum(f @ group[2] for f, group in zip(weights, groups, strict=True))
    shrunken, meat = [], 0
    for (_, z, y, *_, firm), a, f in zip(groups, variances, weights, strict=True):
        x = z[:, RANDOM]
        u = delta @ x.T @ inv(a) @ (y - z @ beta)
        e = y - z @ beta - x @ u
        meat += f @ (x @ delta @ x.T + np.outer(e, e) * (firm[:, None] == firm)) @ f.T
        shrunken.append(beta[RANDOM] + u)
    return beta, bread, delta, np.array(shrunken), bread @ meat @ bread


@pytest.mark.parametrize("method", ["rcm2sls", "rcm3sls"])
@pytest.mark.parametrize("level", [False, True])
def test_cross_products_equal_the_literal_formulas(market, method, level):
    model = market() if level else market(equations=PLAIN)
    beta, covariance, delta, shrunken, robust = literal(
        model.panel.frame, method == "rcm3sls", level=level
    )
    order = [0, 1, 2, 7, 3, 4, 5, 6] if level else slice(None)
    fit = ib.fit(model, method, errors="standard")
    assert_allclose(fit.summary()["estimate"], beta[order], rtol=1e-8)
    assert_allclose(fit.summary()["se"] ** 2, np.diag(covariance)[order], rtol=1e-8)
    assert_allclose(fit.estimates["Delta"], delta, rtol=1e-8)
    if method == "rcm3sls":
        assert_allclose(fit.estimates["group_beta"], shrunken, rtol=1e-8)
        clustered = ib.fit(model, method, errors="clustered").summary()
        assert_allclose(clustered["se"] ** 2, np.diag(robust)[order], rtol=1e-8)


def test_swamys_correction_in_a_system(market):
    model = market(firms=[25] * 20, equations=PLAIN)
    beta, _, delta, *_ = literal(model.panel.frame, joint=True, swamy=True)
    fit = ib.fit(model, "rcm3sls", delta="swamy")
    assert_allclose(fit.estimates["Delta"], delta, rtol=1e-7)
    assert_allclose(fit.estimates["beta"], beta, rtol=1e-7)


def test_swamys_correction_goes_equation_by_equation_in_rcm2sls(market):
    model = market(firms=[40] * 5, equations=PLAIN)
    alone = model.replace(equations=PLAIN[0], endogenous="b", instruments=["z", "w"])
    both, first = (ib.fit(each, "rcm2sls", delta="swamy") for each in (model, alone))
    assert not any("negative variances" in text for text in first.warnings)
    assert_allclose(both.summary()[:3], first.summary(), rtol=1e-8)
    assert np.linalg.eigvalsh(both.estimates["Delta"]).min() > -1e-12


def test_the_jackknife_refits_without_each_group(market):
    model = market()
    sector = model.panel.column("sector")
    without = [model.replace(panel=model.panel.select(sector != g)) for g in range(8)]
    estimates = [ib.fit(each, "rcm3sls").estimates["beta"] for each in without]
    fit = ib.fit(model, "rcm3sls", errors="jackknife")
    assert_allclose(fit.summary()["se"], np.sqrt(7) * np.std(estimates, axis=0), rtol=1e-8)


def test_total_effects_solve_the_system_with_delta_method_errors(market):
    model = market(firms=[200] * 8)
    fit = ib.fit(model, "3sls", seed=1)
    beta = fit.summary()["estimate"]
    feedback = 1 - beta["beta[a, b]"] * beta["beta[b, a]"]
    table = fit.summary(var_names="total_effect")
    expected = beta["beta[a, b]"] * beta["beta[b, z]"] / feedback
    assert table.loc["total_effect[a, z]", "estimate"] == pytest.approx(expected)
    draws = model.system.total_effects(fit.posterior["beta"].to_numpy()[0])
    assert_allclose(table["se"], draws.std(axis=0).ravel(), rtol=0.05)


def test_errors_and_tests_are_calibrated(market):
    model = market(firms=[30] * 25)
    beta = [1, 0.6, 1, 0.5, -1, -0.8, 1, 0.7]
    scores, group_scores, p = [], [], []
    for seed in range(25):
        panel, truth = model.simulate(seed, beta=beta, Delta=0.01 * np.eye(5), Sigma=np.eye(2) / 9)
        fit = ib.fit(model.replace(panel=panel), "rcm3sls")
        table, groups = fit.summary(), fit.summary(var_names="group_beta")
        scores.append((table["estimate"] - beta) / table["se"])
        group_scores.append((groups["estimate"] - truth["group_beta"].ravel()) / groups["se"])
        p.append(fit.statistics["p_j"])
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.3
    assert 0.9 < np.sqrt(np.mean(np.square(group_scores))) < 1.15
    assert 0.3 < np.mean(p) < 0.7


def test_the_papers_coefficients_are_recovered_where_ols_misses():
    panel, truth = ib.RandomCoefficientSystem.simulate_paper(seed=1)
    model = ib.RandomCoefficientSystem.paper(panel)
    assert (len(panel.firms), len(panel), panel.simulated) == (2763, 2763 * 7, True)
    fit, naive = ib.fit(model, "rcm3sls", errors="jackknife"), ib.fit(model, "ols")
    table, inside = fit.summary(), model.system.instrumented
    assert np.abs((table["estimate"] - truth["beta"]) / table["se"]).max() < 4
    miss, naive_miss = (
        np.abs(each.estimates["beta"] - truth["beta"])[inside].mean() for each in (fit, naive)
    )
    assert miss < 0.025 < 0.1 < naive_miss
    assert any("cannot fill a 29-by-29 Delta" in text for text in fit.warnings)
    assert np.linalg.matrix_rank(fit.estimates["Delta"].to_numpy()) <= 9


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e6]), st.sampled_from([0, 1e3]))
def test_row_order_ids_and_units_do_not_matter(market, seed, unit, shift):
    model = market()
    frame = model.panel.frame.sample(frac=1, random_state=seed)
    frame = frame.assign(
        firm="A" + frame.firm.astype(str), x=(frame.x + shift) * unit, a=frame.a / unit
    )
    other = model.replace(panel=ib.Panel(frame, "firm", "year", "sector"))
    before, after = (ib.fit(each, "rcm3sls", errors="clustered") for each in (model, other))
    factor = np.array([1, unit, unit**2, unit, 1, 1 / unit, 1, 1])[:, None]
    assert_allclose((after.summary() * factor)[1:], before.summary()[1:], rtol=1e-5)
    assert after.statistics == pytest.approx(before.statistics, rel=1e-5)
