"""Common shocks, Student-t shocks and momentum, and the compiled likelihood behind them."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import innobayes as ib
from innobayes.inference.graphs.points import evaluate
from innobayes.inference.sampling.whitening import Whitening
from innobayes.models.production import common, kernel
from innobayes.models.production.layout import Layout
from innobayes.models.production.likelihood import System, shapes

BOTH = {"common_shocks": True, "family": "student"}
FORMULAS = ["y ~ labour + capital + pool", "y ~ lag(y) + labour + lag(labour) + pool", "y ~ pool"]


def sectors(firms=60, formula=FORMULAS[0], industries=3, keep=0.9, **options):
    frame = ib.simulate_firms(firms, 6, seed=1).panel.frame
    frame = frame.assign(sector=frame["firm"] % industries)
    rng = np.random.default_rng(1)
    frame["pool"] = rng.normal(0.3, 0.3, (industries, 6)).cumsum(1)[frame.sector, frame.year - 2001]
    panel = ib.Panel(frame[rng.random(len(frame)) < keep], "firm", "year", "sector", simulated=True)
    return ib.ProductionFunction(panel, formula, ["pool"], **options)


def any_vector(model):
    rng, system = np.random.default_rng(2), System(model.spells)
    values = {name: rng.uniform(0.1, 0.6, shape) for name, shape in shapes(model.spells).items()}
    return system, system.pack(values | {"common": rng.normal(0, 0.3, system.at["common"].shape)})


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_kernel_is_scipys_multivariate_t_and_has_its_slopes(formula, momentum):
    model = sectors(20, formula, momentum=momentum, **BOTH)
    (system, vector), spells = any_vector(model), model.spells
    residuals = system.stack(spells.values) @ system.to_residuals(vector).T
    output = residuals[:, system.width - 1 :: system.width]
    output -= spells.padded(system.common(vector)[spells.cells, None])
    factors, wanted = system.factors(vector), []
    for row, inside in zip(residuals, spells.inside, strict=True):
        used = (system.random & inside[:, None]).ravel()
        law = stats.multivariate_t(shape=factors[used] @ factors[used].T, df=system.nu(vector))
        wanted.append(law.logpdf(row[used]))
    layout = Layout(system, spells.values)
    np.testing.assert_allclose(layout.log_density(vector), wanted)

    def total(point):
        first, shocks, nu = np.split(point, [system.size + 2, -1])
        values, *slopes = kernel.log_density(first, shocks, nu[0], *layout.arguments)
        return values.sum(), np.hstack(slopes)

    point = np.hstack(layout.parameters(vector))
    free = np.delete(np.arange(len(point)), [0, 1, system.size])
    steps = 1e-6 * np.eye(len(point))[free]
    slopes = [(total(point + step)[0] - total(point - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(total(point)[1][free], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["sigma_v", "sigma_u", "sigma_xi", "sigma_eta", "first_sigma"])
def test_rounding_never_passes_for_a_high_density_as_a_shock_vanishes(name):
    model = sectors()
    (system, vector), spells = any_vector(model), model.spells
    layout, stacked = Layout(system, spells.values), system.stack(spells.values)
    vector[system.at[name]] = 1e-3
    errors, root = system.innovations(vector, stacked)
    scale = np.log(np.diag(root) * np.sqrt(2 * np.pi)).reshape(system.length, -1).sum(axis=1)
    wanted = -(spells.inside @ scale).sum() - (errors**2).sum() / 2
    assert layout.log_density(vector).sum() == pytest.approx(wanted, rel=1e-6)
    for size in np.logspace(-4, -14, 41):
        vector[system.at[name]] = size
        assert not layout.log_density(vector).sum() > wanted + 1


@pytest.mark.parametrize("options", [{}, {"common_shocks": True}, {"momentum": True}])
def test_fewer_spells_with_the_same_cross_products_have_the_same_density(options):
    model = sectors(600, **options)
    (system, vector), found = any_vector(model), []
    for compress in (False, True):
        layout = Layout(system, model.spells.values, compress)
        values, *slopes = kernel.log_density(*layout.parameters(vector), *layout.arguments)
        found.append((len(values), np.hstack([values.sum(), slopes[0][2:], slopes[1]])))
    assert found[1][0] < 0.8 * found[0][0]
    np.testing.assert_allclose(found[1][1], found[0][1], atol=1e-7)


def test_simulated_inputs_follow_their_last_change():
    model = sectors(3000, keep=1, momentum=True)
    momentum, persistence = np.array([[0.5, 0.0], [0.2, 0.3]]), 0.7 * np.eye(2)
    alone = {"on_eta": 0, "on_omega": 0, "response": 1e-9}
    frame = model.simulate(1, momentum=momentum, persistence=persistence, **alone).panel.frame
    w = frame[["labour", "capital"]].to_numpy().reshape(3000, 6, 2)
    w = w - w.mean(axis=0)
    past = np.dstack([w[:, 1:-1], w[:, 1:-1] - w[:, :-2]]).reshape(-1, 4)
    slopes = np.linalg.lstsq(past, w[:, 2:].reshape(-1, 2))[0].T
    np.testing.assert_allclose(slopes, np.hstack([persistence, momentum]), atol=0.025)


def test_common_shocks_are_a_level_a_trend_and_an_ar1():
    values = {"common_sigma": 0.3, "common_rho": 0.5, "common_level": 0.4, "common_trend": 0.1}
    rng, t = np.random.default_rng(1), np.arange(4) - 1.5
    path = [np.zeros(50_000)]
    for _ in range(30):
        path.append(0.5 * path[-1] + rng.normal(0, 0.3, 50_000))
    level, trend = rng.normal(0, [[0.4], [0.1]], (2, 50_000))
    shocks = np.array(path[-4:]) + level + np.outer(t, trend)
    np.testing.assert_allclose(np.cov(shocks), common.covariance(values, t), atol=0.007)
    wanted = stats.multivariate_normal(cov=common.covariance(values, t)).logpdf(shocks.T[:3])
    assert common.log_density(values | {"common": shocks.T[:3]}, t) == pytest.approx(wanted)


def test_the_common_shocks_transform_inverts_and_has_the_right_jacobian():
    graph = sectors(**BOTH).build()
    transform, rng = graph.rvs_to_transforms[graph["common"]], np.random.default_rng(1)
    point, covariance = rng.normal(size=(3, 6)), pt.as_tensor(np.cov(rng.normal(size=(6, 9))))

    def at(function, values):
        return evaluate([function(pt.as_tensor(values), covariance)])[0]

    slopes = np.stack([at(transform.backward, np.tile(x, (3, 1))) for x in np.eye(6)], axis=1)
    assert at(transform.log_jac_det, point) == pytest.approx(np.linalg.slogdet(slopes)[1])
    np.testing.assert_allclose(at(transform.forward, at(transform.backward, point)), point)


def test_classical_errors_become_the_jackknife_of_industries():
    template = sectors(300, industries=12, keep=1, **BOTH)
    panel = template.simulate(seed=1, common_trend=0.1).panel
    plain = template.replace(panel=panel, common_shocks=False, family="normal")
    for method in ("within", "system-gmm"):
        by_firm, fit = (ib.fit(x, method) for x in (plain, template.replace(panel=panel)))
        assert fit.errors == "jackknife by sector (12 clusters)"
        wide, narrow = (each.summary().loc["beta[pool]"] for each in (fit, by_firm))
        assert wide["estimate"] == narrow["estimate"] and wide["se"] > 1.5 * narrow["se"]
    assert plain.remedy == "fit with family='student' and common_shocks=True"
    assert not template.remedy


def test_refusals():
    model = sectors()
    with pytest.raises(ib.OptionError, match="momentum"):
        model.replace(momentum=0.5)
    frame = model.panel.frame
    with pytest.raises(ib.OptionError, match="make the Panel with industry"):
        model.replace(panel=ib.Panel(frame, "firm", "year"), common_shocks=True)
    with pytest.raises(ib.DataError, match="needs several industries"):
        model.replace(panel=model.panel.assign(sector=1), common_shocks=True)
    with pytest.raises(ib.OptionError, match="family"):
        model.replace(family="t")
    with pytest.raises(ib.OptionError, match="nu must lie between 0"):
        model.replace(family="student").simulate(nu=0)
    gappy = model.panel.assign(sector=frame["sector"].where(frame["firm"] > 2))
    dropped = model.replace(panel=gappy, common_shocks=True).dropped
    assert set(dropped["firm"]) == {1, 2} and dropped["reason"].str.contains("no sector").all()


def test_whitening_finds_a_normals_mean_and_covariance_and_gives_up_on_a_slope():
    root = np.random.default_rng(0).normal(size=(5, 5)) * [[1e-2], [1], [1], [10], [1e2]]
    precision = np.linalg.inv(root @ root.T)

    def density(points):
        return -np.sum((points - 1) @ precision * (points - 1), 1) / 2, (1 - points) @ precision

    found = Whitening.near(np.zeros(5), density)
    np.testing.assert_allclose(np.linalg.solve(root, found.centre - 1), 0, atol=0.05)
    np.testing.assert_allclose(found.root.T @ precision @ found.root, np.eye(5), atol=1e-3)
    assert Whitening.near(np.zeros(2), lambda x: (x.sum(axis=1), np.ones(x.shape))) is None


def test_nuts_recovers_both_options_and_its_fit_is_saved_and_predicts(tmp_path, forms):
    template = sectors(240, "y ~ pool", industries=12, keep=0.95, **BOTH)
    panel, truth = template.simulate(seed=1, common_sigma=0.1, nu=4.0)
    year = panel.column("year")
    model = template.replace(panel=panel.select(year < 2006))
    fit = ib.fit(model, "nuts", seed=1, draws=300, tune=150, chains=2, cores=1, progress=False)
    table = fit.summary(var_names=["beta", "rho", "sigma_xi", "common_sigma", "nu"])
    wanted = np.hstack([truth[name] for name in ("beta", "rho", "sigma_xi", "common_sigma", "nu")])
    assert (np.abs(table["estimate"] - wanted) < 3 * table["se"]).all()
    assert table["se"]["nu"] < 1 and table["se"]["common_sigma"] < 0.04
    for each in fit.model.discrepancies(fit.thinned(100), np.random.default_rng(1)):
        assert "family='student'" not in each.advice
        assert 0.01 < np.mean(each.replicated > each.observed) < 0.99, each.name
    honest = fit.summary(errors="jackknife")
    assert "sector" in honest.attrs["errors"]
    assert honest["se"]["beta[pool]"] < 2 * table["se"]["beta[pool]"]

    fit.save(tmp_path / "fit.nc")
    loaded, later = ib.load(tmp_path / "fit.nc"), panel.select(year == 2006)
    pd.testing.assert_frame_equal(loaded.predict(later, draws=20), fit.predict(later, draws=20))
    forms.predicts(fit, "pool", later)
    strangers = later.frame.assign(firm=lambda f: f["firm"] + 999, sector=lambda f: f["sector"] + 6)
    known, new = (fit.predict(x, kind="outcome", draws=200) for x in (later, strangers))
    for each in (known, new):
        assert each["observed"].between(each["lower"], each["upper"]).mean() > 0.88
    assert known["residual"].std() < 0.8 * new["residual"].std()


def test_a_real_panels_posterior_warns_of_its_pool_even_with_common_shocks():
    formula = "log(sales) ~ log(employment) + log(pool_intra)"
    panel = ib.examples.example_panel()
    real = ib.ProductionFunction(panel, formula, ["log(pool_intra)"], common_shocks=True)

    def warned(model):
        beta = xr.DataArray(np.full(len(model.data.terms), 0.3), {"term": list(model.data.terms)})
        said = model.cautions(xr.Dataset({"beta": beta, "common_sigma": 0.1}))
        return [each.parameters for each in said if each.code == "industry_regressor"]

    assert warned(real) == [("beta[log(pool_intra)]",)]
    assert not warned(sectors(common_shocks=True))
