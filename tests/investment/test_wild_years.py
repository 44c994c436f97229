"""Stretched tails: the density, what follows from it, and a posterior on firms with mergers."""

import numpy as np
import pytest
from scipy import optimize, stats

import innobayes as ib
from innobayes.models.investment import dynamics, likelihood, wild_years
from innobayes.models.investment.simulate import simulate_growth

BOTH = {"family": "student", "wild_years": True}
STRETCH = np.array([0.7, 2.0, 5.0, 1.0])


def literal(z, sd, stretch):
    return z / stretch + (1 - 1 / stretch) * z / np.sqrt(1 + (z / (2 * sd)) ** 2)


def stack_of(model, truth):
    return dynamics.autocovariances(dynamics.to_coordinates(truth), 3, model.patterns.lags)


@pytest.mark.parametrize("nu", [5.0, np.inf])
def test_the_density_is_scipys_for_the_tamed_series_times_the_jacobian(simulated, nu):
    model, truth = simulated(15, 7, 0.1, **BOTH)
    stack, (rows, layout) = stack_of(model, truth), model.patterns.by_firm(model.z)
    sd, grid, wanted = np.sqrt(np.diag(stack)), model.sample.grid(model.z), []
    for firm in grid[model.patterns.order]:
        years = np.flatnonzero(np.isfinite(firm[:, 0]))
        lower = likelihood.covariance(stack, years - years[0], 4 * len(years))
        shape = (lower + np.tril(lower, -1).T) * (1 - 2 / nu)
        tamed = literal(firm[years] + 1e-30j, sd, STRETCH)
        law = stats.multivariate_t(shape=shape, df=nu)
        wanted.append(law.logpdf(tamed.real.ravel()) + np.log(tamed.imag * 1e30).sum())
    values, *slopes = wild_years.log_density(stack, nu, STRETCH, rows, *layout.arrays)
    np.testing.assert_allclose(values, wanted)

    def total(point):
        parts = point[:-5].reshape(stack.shape), point[-5], point[-4:]
        return wild_years.log_density(*parts, rows, *layout.arrays)[0].sum()

    point = np.hstack([stack.ravel(), nu, STRETCH])
    found = [(total(point + h) - total(point - h)) / 2e-7 for h in 1e-7 * np.eye(len(point))]
    np.testing.assert_allclose(np.hstack([np.ravel(x) for x in slopes]), found, 1e-5, 1e-4)


def test_a_stretch_of_one_is_the_papers_model(simulated):
    model, truth = simulated(15, 7, 0.1)
    stack, (rows, layout) = stack_of(model, truth), model.patterns.by_firm(model.z)
    found = wild_years.log_density(stack, np.inf, np.ones(4), rows, *layout.arrays)[0]
    np.testing.assert_allclose(
        found, likelihood.log_density(stack, np.inf, rows, *layout.arrays)[0]
    )


@pytest.mark.parametrize("stretch", [0.01, 0.5, 1, 4, 1000])
def test_untame_inverts_tame(stretch):
    z = np.sinh(np.linspace(-15, 15, 301))
    tamed = wild_years.tame(z, 0.3, stretch)[0]
    np.testing.assert_allclose(wild_years.untame(tamed, 0.3, stretch), z, rtol=1e-9, atol=1e-12)
    assert np.isnan(wild_years.untame(np.array([np.nan]), 0.3, stretch)).all()


def test_a_predicted_mean_is_the_integral():
    def stretched(x):
        return optimize.brentq(lambda z: literal(z, 0.1, 4) - x, -50, 50)

    wanted = stats.norm(0.08, 0.1).expect(stretched, lb=-1, ub=1)
    found = wild_years.expected(*np.array([[0.08], [0.1], [0.2], [4]]))
    assert found == pytest.approx(wanted, rel=0.005)


@pytest.mark.parametrize("family", ["normal", "student"])
def test_the_implied_covariances_are_those_of_simulated_series(simulated, family):
    model, truth = simulated(15, 7, family=family, wild_years=True)
    truth |= {"nu": 10.0} if family == "student" else {}
    z = simulate_growth(truth, 400_000, 2, np.random.default_rng(1))
    products = z.reshape(-1, 8, 1) * z[:, 0, None]
    tamed = stack_of(model, truth)[:8]
    found = wild_years.autocovariances(tamed, truth.get("nu", np.inf), truth["stretch"])
    gaps = (products.mean(axis=0) - found) / stats.sem(products)
    assert np.abs(gaps).max() < 4
    assert (np.diag(found) > 1.2 * np.diag(tamed)).all()


def test_the_two_forms_are_one_model_and_draw_what_the_simulator_does(blank, forms):
    signed = lambda x: {"trend_raw": x["trend_sd"] * np.sign(x["rho_raw"])}  # noqa: E731
    for options in (BOTH, {"wild_years": True}):
        forms.same_likelihood(blank(12, 6, 0.1, **options), complete=signed)
    model = blank(400, 4, lags=2, **BOTH)
    truth = model.simulate(1)[1]
    given = truth | {"means": np.zeros((400, 3, 4))}
    (drawn,) = forms.forward(model.build("generative"), ["growth"], 2, values=given)
    theirs = simulate_growth(truth, 800, 3, np.random.default_rng(0))
    forms.same_law(np.abs(drawn).reshape(800, -1), np.abs(theirs).reshape(800, -1))


@pytest.fixture(scope="module")
def case(simulated):
    model, truth = simulated(250, 9, 0.03, **BOTH)
    early = model.replace(panel=model.panel.select(model.panel.column("year") < 2007))
    fit = ib.fit(early, "nuts", seed=1, progress=False, scouts=12, tune=500, draws=500)
    return fit, truth, model.panel


def test_nuts_recovers_the_truth_and_passes_its_checks(case):
    fit, truth, _ = case
    table = fit.summary()
    assert fit.converged and "stretch[dk]" in table.index
    assert ((table["estimate"] - np.hstack(list(truth.values()))) / table["se"]).abs().max() < 3.5
    verdicts = ib.check(fit, draws=200).table
    assert verdicts.filter(like="predictive", axis=0)["passed"].all()
    assert ib.covariance_fit(fit).query("lag == 0")["gap"].abs().max() < 3


def test_forecasts_cover_later_years_even_in_the_tails(case):
    fit, _, panel = case
    found = fit.predict(panel.frame.query("year >= 2007"), kind="outcome", level=0.98, draws=600)
    inside = found.dropna().eval("lower < observed < upper")
    assert 0.965 < inside.mean() < 0.99


def test_a_saved_fit_keeps_the_option_and_a_comparison_names_it(case, tmp_path):
    case[0].save(tmp_path / "wild.nc")
    fit = ib.load(tmp_path / "wild.nc")
    assert fit.model.wild_years and not fit.model.remedy
    classical = ib.fit(fit.model, "qml", starts=6, seed=1, progress=False)
    assert "stretch[q]" not in classical.summary().index
    evidence = ib.compare([fit, classical]).disagreements["evidence"]
    assert "ordinary years" in evidence.loc["sigma_e"].item()


def test_refusals(blank):
    with pytest.raises(ib.OptionError, match="wild_years"):
        blank(20, wild_years="yes")
    with pytest.raises(ib.OptionError, match="stretch"):
        blank(20, wild_years=True).simulate(stretch=-1)
