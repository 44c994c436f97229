import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import innobayes as ib
from innobayes.inference.patents import msl, optimise
from innobayes.inference.patents.objective import Objective
from innobayes.inference.patents.starts import starting_points
from innobayes.models.patents.factor import precision

STATIC = {"dynamic": False, "loadings": "common"}


@pytest.fixture(scope="module")
def example():
    return ib.examples.example_panel()


def test_msl_matches_exact_maximum_likelihood_on_polio(data_file):
    """The figures are from numerical integration on a 161-point grid."""
    panel = ib.Panel(pd.read_csv(data_file("polio.csv")).assign(id=1), "id", "t")
    model = ib.LatentFactorPoisson(panel, "Cases ~ trend + c12 + s12 + c6 + s6", dynamic=False)
    fit = ib.fit(model, "msl", seed=1, paths=1000)
    table = fit.summary(var_names=["mu", "beta", "rho", "sigma"])
    exact = [0.238294, -3.746080, 0.161430, -0.480251, 0.413740, -0.010784, 0.660570, 0.522644]
    errors = [0.280254, 2.878947, 0.145406, 0.163253, 0.126623, 0.125297, 0.170617, 0.128748]
    assert fit.statistics["loglik"] == pytest.approx(-248.2539826, abs=0.05)
    np.testing.assert_allclose((table["estimate"] - exact) / errors, 0, atol=0.04)
    np.testing.assert_allclose(table["se"], errors, rtol=0.02)


def test_msl_matches_glmmtmb(hgh):
    """glmmTMB 1.1.5"""
    model = ib.LatentFactorPoisson(hgh, "patents ~ log(rd)", **STATIC)
    fit = ib.fit(model, "msl", seed=1, errors="standard")
    assert (fit.statistics["n_obs"], fit.converged) == (3380, True)
    assert fit.statistics["loglik"] == pytest.approx(-10828.8004, abs=0.002)
    np.testing.assert_allclose(
        fit.summary()["estimate"], [0.3790478, 0.9099679, 0.0514969], rtol=1e-4
    )
    np.testing.assert_allclose(fit.summary()["se"], [0.01474735, 0.1224118, 0.01240487], rtol=1e-3)
    assert "overdispersed" in fit.warnings[0]


@pytest.mark.parametrize(
    ("lags", "rows", "estimates", "standard", "clustered"),
    [
        (0, 3380, [0.3803059123], [0.01474697296], [0.06517654939]),
        (
            1,
            3033,
            [0.3480071374, 0.0457439203],
            [0.02417870307, 0.02328088619],
            [0.05987037132, 0.06500469281],
        ),
        (
            5,
            1620,
            [0.322210536, -0.087129622, 0.078581732, 0.001059797, -0.004641323, 0.002606814],
            [0.045941191, 0.048688710, 0.044784006, 0.041415136, 0.037848883, 0.032259633],
            [0.080754721, 0.071204913, 0.062059685, 0.078182951, 0.063582958, 0.075923451],
        ),
    ],
)
def test_fixed_effects_match_pyfixest(hgh, lags, rows, estimates, standard, clustered):
    """pyfixest 0.60.0"""
    terms = " + ".join(f"lag(log(rd), {lag})" for lag in range(lags + 1))
    model = ib.LatentFactorPoisson(hgh, f"patents ~ {terms}", dynamic=False)
    for errors, expected in (("standard", standard), ("clustered", clustered)):
        fit = ib.fit(model, "fixed-effects", errors=errors)
        assert fit.statistics["n_obs"] == rows
        np.testing.assert_allclose(fit.summary()["estimate"], estimates, rtol=0, atol=1e-6)
        np.testing.assert_allclose(fit.summary()["se"], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_fixed_effects_match_statsmodels_on_an_unbalanced_real_panel(example, family):
    panel = example.select(example.column("sector") == "336")
    model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", family=family, **STATIC)
    fit, rows = ib.fit(model, "fixed-effects"), model.sample.frame
    dummies = pd.get_dummies(rows["company"]), pd.get_dummies(rows["year"], drop_first=True)
    design = np.column_stack([np.log(rows["rd"]), *dummies]).astype(float)
    peer = sm.GLM(rows["patents"], design, sm.families.Poisson()).fit(tol=1e-12)
    if family == "negbin":
        start = np.append(peer.params, 0.05)
        peer = sm.NegativeBinomial(rows["patents"], design).fit(start, "newton", 100, disp=0)
    at = [0, -1][: len(fit.summary())]
    assert fit.statistics["loglik"] == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose(fit.summary()["estimate"], np.asarray(peer.params)[at], rtol=1e-6)
    np.testing.assert_allclose(fit.summary(errors="standard")["se"], np.asarray(peer.bse)[at], 1e-5)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_with_many_firms_msl_clusters_as_fixed_effects_do(example, family):
    model = ib.LatentFactorPoisson(example, "patents ~ log(rd)", family=family, **STATIC)
    ours, theirs = (ib.fit(model, m, seed=1, errors="clustered") for m in ("msl", "fixed-effects"))
    table = theirs.summary()
    np.testing.assert_allclose(ours.summary().loc[table.index, "se"], table["se"], rtol=0.03)


def test_lanczos_errors_equal_those_of_the_whole_hessian(template, monkeypatch):
    model = ib.LatentFactorPoisson(template(40, 8), "patents ~ log(rd)")
    model = model.replace(panel=model.simulate(seed=1, sigma=0.3).panel)
    quick = ib.fit(model, "msl", seed=1).summary(var_names=[*model.parameters[:-1], "loadings"])
    whole = lambda optimum, _: optimise.inverse_hessian(optimum, np.eye(len(optimum.vector)))  # noqa: E731
    monkeypatch.setattr(msl, "inverse_hessian", whole)
    slow = ib.fit(model, "msl", seed=1).summary(var_names=[*model.parameters[:-1], "loadings"])
    np.testing.assert_allclose(quick["se"][:5], slow["se"][:5], rtol=1e-3)
    np.testing.assert_allclose(quick["se"][5:], slow["se"][5:], rtol=0.03)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_msl_recovers_what_a_static_regression_misses(template, family):
    model = ib.LatentFactorPoisson(
        template(60, 20, 3, gaps=0.05), "patents ~ log(rd)", loadings="industry", family=family
    )
    extra = {"alpha": 0.05} if family == "negbin" else {}
    panel, truth = model.simulate(1, beta=0.3, kappa1=0.6, loadings=[0.1, 0.2, 0.3], **extra)
    fit = ib.fit(model.replace(panel=panel), "msl", seed=1)
    names = ["beta", "kappa0", "kappa1", "rho"]
    table, values = fit.summary(0.999, names), np.hstack([truth[name] for name in names])
    assert fit.converged
    assert ((table["lower"] < values) & (values < table["upper"])).all()
    # One path of 19 years fixes the loadings' scale poorly, but their product with it well.
    loadings = fit.summary(var_names="loadings")["estimate"]
    assert list(loadings.index) == ["loadings[a]", "loadings[m]", "loadings[z]"]
    swing = ib.intensities(fit).factor["smoothed"].std()
    np.testing.assert_allclose(
        loadings * swing, truth["loadings"] * truth["factor"].std(), atol=0.04
    )
    static = ib.fit(model.replace(panel=panel, dynamic=False), "fixed-effects").summary(0.999)
    assert static["lower"].iloc[0] > 0.3


def test_a_firm_that_patents_only_in_the_extreme_year_gets_the_mean_loading(template):
    model = ib.LatentFactorPoisson(template(20, 6), "patents ~ log(rd)", dynamic=False)
    frame = model.simulate(seed=1, sigma=0.3, factor=[0, 2, 1, -2, 0.5, -1]).panel.frame
    for firm, year in ((3, 1981), (4, 1983), (5, 1984)):
        frame.loc[frame["id"] == firm, "patents"] = 2 * (frame["year"] == year)
    fit = ib.fit(model.replace(panel=model.panel.with_frame(frame)), "msl", seed=1)
    at_mean = np.isclose(fit.estimates["loadings"], fit.estimates["sigma"])
    assert np.flatnonzero(at_mean).tolist() == [3, 4]
    assert any("given the mean loading: 3, 4." in text for text in fit.warnings)
    assert fit.converged


def test_msl_finds_the_narrow_highest_peak_of_the_example_panel(example):
    """The posterior's mode lies there too. Starts with equal loadings end 268 lower."""
    model = ib.LatentFactorPoisson(example, "patents ~ log(rd) + I(log(rd)**2)")
    fit = ib.fit(model, "msl", seed=1, paths=10)
    assert fit.statistics["loglik"] == pytest.approx(-6327.68, abs=0.05)
    assert np.isnan(fit.summary().loc["kappa1", "se"])
    assert any("kappa1 is on the boundary" in text for text in fit.warnings)


def test_counts_without_a_factor_or_overdispersion_are_flagged(template):
    model = ib.LatentFactorPoisson(
        template(30, 6, 4), "patents ~ log(rd)", family="negbin", **STATIC
    )
    model = model.replace(panel=model.panel.assign(patents=model.panel.column("rd").round()))
    fit = ib.fit(model, "msl", seed=1)
    assert fit.summary()["se"].isna().tolist() == [False, True, True, True]
    assert sum("on the boundary" in text for text in fit.warnings) == 2


@settings(max_examples=3)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-3, 1e6]), shift=st.integers(-50, 50))
@pytest.mark.parametrize("method", ["msl", "fixed-effects"])
def test_order_names_years_and_units_do_not_matter(template, method, seed, unit, shift):
    model = ib.LatentFactorPoisson(
        template(15, 9, 3, gaps=0.1), "patents ~ log(rd)", loadings="common"
    )
    panel = model.simulate(seed=1, sigma=0.3).panel
    frame = panel.frame.sample(frac=1, random_state=seed)
    frame = frame.assign(
        id=[f"A{99 - k}" for k in frame["id"]], rd=frame["rd"] * unit, year=frame["year"] + shift
    )
    first, second = (
        ib.fit(model.replace(panel=each), method, seed=1).summary()
        for each in (panel, panel.with_frame(frame))
    )
    np.testing.assert_allclose((second - first).div(first["se"], axis=0), 0, atol=0.005)


@pytest.mark.parametrize("loadings", ["firm", "industry", "common"])
def test_the_arrows_root_is_that_of_the_dense_information(template, loadings):
    model = ib.LatentFactorPoisson(template(12, 7, 3), "patents ~ log(rd)", loadings=loadings)
    data = model.replace(panel=model.simulate(seed=1).panel).data
    tied = np.isin(np.arange(len(data.group_labels)), [1, 5])
    objective = Objective(data, True, False, tied, np.zeros((2, len(data.years))), 3)
    vector = objective.pack(next(starting_points(objective)))
    local = objective.linearise(vector)
    design = local.in_vector.toarray() + np.outer(local.in_mean_loading, objective.averaging)
    design += local.in_path @ local.response
    prior = precision(objective.unpack(vector).rho, len(data.years))
    dense = (design.T * np.exp(local.log_mean)) @ design + local.response.T @ prior @ local.response
    root = local.root.outward(np.eye(len(vector)))
    gap = np.linalg.inv(root @ root.T) - dense
    np.testing.assert_allclose(gap, np.diag(np.diag(gap)), atol=1e-6 * np.abs(dense).max())
    np.testing.assert_allclose(np.diag(gap)[objective.at["effects"]], 0, atol=1e-3)


def test_many_firms_effects_get_the_errors_that_few_firms_do(template, monkeypatch):
    model = ib.LatentFactorPoisson(template(40, 8), "patents ~ log(rd)")
    model = model.replace(panel=model.simulate(seed=1, sigma=0.3).panel)
    names = [*model.parameters[:-1], "loadings", "mu"]
    joint = ib.fit(model, "msl", seed=1, errors="standard").summary(var_names=names)
    monkeypatch.setattr(msl, "_MOST_JOINT", 10)
    apart = ib.fit(model, "msl", seed=1, errors="standard").summary(var_names=names)
    np.testing.assert_allclose(apart, joint, rtol=1e-6)
