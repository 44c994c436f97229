"""The likelihood against a literal one, the simulator, and the samplers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import multivariate_normal

import innobayes as ib
from innobayes.inference.clustered import influence_variance
from innobayes.inference.production.productivity import productivity, smooth
from innobayes.models.production.firms import simulate_firms
from innobayes.models.production.layout import Layout
from innobayes.models.production.likelihood import System, shapes

FORMULA = "y ~ labour + capital + spillover + size"


def gappy(firms=25, formula=FORMULA, **options):
    panel = simulate_firms(firms, 6, seed=1).panel
    panel = panel.assign(size=np.sin(panel.column("firm")))
    panel = panel.select(np.random.default_rng(1).random(len(panel)) > 0.15)
    return ib.ProductionFunction(panel, formula, ["spillover", "size"], ["capital"], **options)


def any_values(model):
    rng = np.random.default_rng(2)
    return {name: rng.uniform(0.1, 0.6, shape) for name, shape in shapes(model.spells).items()}


def literal_spell(p, z, periods, shocks):
    """Labour, capital and y, and then eta + omega, by year, straight from the equations."""
    eta, rows = shocks[0], []
    for t, (xi, u1, u2, v) in enumerate(shocks[1:].reshape(-1, 4)):
        xi, (period, later), timing = p["sigma_xi"] * xi, periods[t], 0
        if t == 0:
            omega = xi / np.sqrt(1 - p["rho"] ** 2)
            mixing = np.column_stack([p["first_on_eta"], p["first_on_omega"], np.eye(2)])
            white = np.linalg.solve(np.linalg.cholesky(mixing @ mixing.T), mixing @ shocks[:4])
            u0 = np.array([[1, 0], [p["first_links"][0], 1]]) @ (p["first_sigma"] * white)
            w = p["first_mean"] + p["first_on_exogenous"] @ z[t] + u0
        else:
            u = np.array([[1, 0], [p["links"][0], 1]]) @ (p["sigma_u"] * [u1, u2])
            w = p["persistence"] @ w + p["on_exogenous"] @ z[t] + p["drift"][:, later] + u
            w = w + p["on_eta"] * eta + p["on_omega"] * omega + p["on_first"] @ u0
            w = w + np.array([p["response"][0], 0]) * xi
            omega, timing = p["rho"] * omega + xi, p["timing"][0] * u[0]
        level = p["sigma_eta"] * eta + omega
        y = p["beta"] @ [*w, *z[t]] + p["year_effect"][period] + level + timing + p["sigma_v"] * v
        rows.append([*w, y, level])
    return np.array(rows)


@pytest.mark.parametrize("year_effects", [True, False])
def test_likelihood_and_smoother_match_the_equations(year_effects):
    model = gappy(year_effects=year_effects)
    values, frame = any_values(model), model.sample.frame
    z = frame[["spillover", "size"]] - frame[["spillover", "size"]].mean()
    observed = frame[["labour", "capital", "y"]]
    observed = observed - observed.groupby(frame["year"] * year_effects).transform("mean")
    densities, smoothed = [], []
    for _, spell in frame.groupby((frame.groupby("firm")["year"].diff() != 1).cumsum()):
        periods = np.column_stack([spell["year"] - 2001, spell["year"] - 2002]) * year_effects
        given, count = z.loc[spell.index].to_numpy(), 1 + 4 * len(spell)
        mean = literal_spell(values, given, periods, np.zeros(count))
        moves = np.array([literal_spell(values, given, periods, e) - mean for e in np.eye(count)])
        seen, hidden = moves[..., :3].reshape(count, -1), moves[..., 3]
        gap = (observed.loc[spell.index].to_numpy() - mean[:, :3]).ravel()
        densities.append(multivariate_normal(cov=seen.T @ seen).logpdf(gap))
        gain = np.linalg.solve(seen.T @ seen, seen.T @ hidden).T
        smoothed.append([gain @ gap, np.diag(hidden.T @ hidden - gain @ seen.T @ hidden)])

    system = System(model.spells)
    vector, stacked = system.pack(values), system.stack(model.spells.values)
    np.testing.assert_allclose(Layout(system, model.spells.values).log_density(vector), densities)
    np.testing.assert_allclose(smooth(system, vector, stacked)[1:], np.hstack(smoothed))
    graph = model.build()
    logp = pm.logp(graph["inputs_and_output"], model.spells.values)
    found = logp.eval({graph[name]: each for name, each in values.items()}, mode="FAST_COMPILE")
    assert found == pytest.approx(sum(densities))


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "y ~ lag(capital) + spillover + size",
        "y ~ lag(y) + labour + lag(labour) + capital + spillover + size",
    ],
)
def test_simulated_panels_have_standard_normal_innovations(formula):
    template = gappy(3000, formula)
    panel, truth = template.simulate(seed=1, **any_values(template))
    assert panel.simulated and np.allclose(truth["beta"], any_values(template)["beta"])
    again = template.with_panel(panel)
    assert set(any_values(template)) == set(template.priors)
    system = System(again.spells)
    vector = system.pack({name: np.asarray(value) for name, value in truth.items()})
    errors = system.innovations(vector, system.stack(again.spells.values))[0]
    errors = errors[template.spells.inside[:, 2], : 3 * system.width]
    random = system.random[:3].ravel()
    np.testing.assert_allclose(errors[:, ~random], 0, atol=1e-9)
    moments = errors[:, random].T @ errors[:, random] / len(errors)
    np.testing.assert_allclose(moments, np.eye(random.sum()), atol=0.12)


@pytest.mark.parametrize("name", ["response", "sigma_v"])
def test_the_samplers_transforms_invert_and_have_the_right_jacobian(name):
    graph = gappy().build()
    transform, points = graph.rvs_to_transforms[graph[name]], np.array([-4.0, 0.3, 9.0])

    def at(function, values):
        return function(pt.constant(values)).eval(mode="FAST_COMPILE")

    slope = (at(transform.backward, points + 1e-6) - at(transform.backward, points - 1e-6)) / 2e-6
    assert at(transform.log_jac_det, points) == pytest.approx(np.log(slope), abs=1e-6)
    assert at(transform.forward, at(transform.backward, points)) == pytest.approx(points)


def test_the_model_is_generative():
    model = gappy()
    options = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    prior = pm.sample_prior_predictive(3, model.build(), **options)
    drawn = prior["prior_predictive"]["inputs_and_output"]
    assert drawn.shape == (1, 3, len(model.sample), 3) and drawn.std("draw").min() > 0


def test_scouts_try_both_signs_of_the_firm_effect_in_the_inputs():
    model = gappy()
    points = model.starting_points(model.nuts_settings()["scouts"], np.random.default_rng(1))
    signs = [tuple(np.sign(point["on_eta"])) for point in points]
    assert sorted(signs) == 6 * [(-1,) * len(signs[0])] + 6 * [(1,) * len(signs[0])]
    assert set(model.mode_markers()) <= set(model.priors)


def test_refusals():
    model = gappy(60)
    with pytest.raises(ib.DataError, match=r"Too few years.*more than 3"):
        model.replace(panel=model.panel.select(model.panel.column("year") < 2004)).build()
    with pytest.raises(ib.FormulaError, match=r"consecutive, unlike those of lag\(y, 2\)"):
        model.replace(formula=FORMULA + " + lag(y, 2)").build()
    with pytest.raises(ib.DataError, match="No variation is left in size"):
        model.replace(exogenous=["spillover"]).build()
    with pytest.raises(ib.OptionError, match=r"origin must be None, or 6 rows"):
        model.replace(origin=[1, 2])
    logged = model.panel.assign(y=lambda f: np.exp(f["y"]))
    with pytest.raises(ib.OptionError, match=r"make log\(y\) explode"):
        model.replace(panel=logged, formula="log(y)" + FORMULA[1:]).simulate(persistence=9)
    with pytest.raises(ib.OptionError, match="rho must lie between -1 and 1"):
        model.simulate(rho=1.0)
    with pytest.raises(ib.OptionError, match=r"column or its log, not exp\(labour\)"):
        model.replace(formula=FORMULA.replace("labour", "exp(labour)")).simulate()


@pytest.fixture(scope="module")
def simulated():
    panel, truth = simulate_firms(600, 6, beta=(0.6, 0.3, 0.0, 0.0), seed=1)
    return ib.ProductionFunction(panel, "y ~ labour + capital", state=["capital"]), truth


@pytest.fixture(scope="module")
def bayes(simulated):
    return ib.fit(simulated[0], "nuts", seed=1, tune=500, draws=900, progress=False)


def test_nuts_recovers_the_elasticities_where_least_squares_misses(simulated, bayes):
    model, truth = simulated
    found = bayes.summary(var_names=["beta", "rho"])
    assert bayes.converged and not bayes.warnings
    assert (np.abs(found["estimate"] - [0.6, 0.3, truth["rho"]]) < 3 * found["se"]).all()
    for naive in ("ols", "within"):
        gap = ib.fit(model, naive).summary()["estimate"].iloc[0] - 0.6
        assert gap > max(0.15, 3 * found["se"].iloc[0])


def test_smc_agrees_with_nuts(simulated, bayes):
    particles = ib.fit(simulated[0], "smc", seed=1, draws=400, chains=2, progress=False)
    found, expected = (each.summary(var_names=["beta", "rho"]) for each in (particles, bayes))
    assert (np.abs(found["estimate"] - expected["estimate"]) < 0.25 * expected["se"]).all()
    assert (found["se"] / expected["se"]).between(0.8, 1.25).all()


def test_productivity_checks_and_errors_of_a_true_model(simulated, bayes):
    found, true = productivity(bayes), simulated[0].panel.column("productivity").to_numpy()
    assert np.mean(np.abs(found["persistent"] - true) < 2 * found["persistent_sd"]) > 0.9
    assert np.std(found["persistent"] - true) < np.std(found["measured"] - true)
    assert ib.check(bayes, draws=200).passed
    errors = ib.clustered_errors(bayes).iloc[:3]
    assert (errors["clustered_se"] / errors["posterior_sd"]).between(0.7, 1.3).all()
    assert (errors["mcse"] / errors["clustered_se"]).between(0, 0.2).all()


def test_clustered_errors_of_a_mean_are_the_sandwich_within_their_own_error():
    rng = np.random.default_rng(0)
    y = 3 * rng.standard_t(3, 50)
    runs = []
    for _ in range(200):
        # The model wrongly takes the variance as one.
        mean = rng.normal(y.mean(), len(y) ** -0.5, (1000, 1))
        runs.append(influence_variance(mean, -((y - mean) ** 2) / 2))
    variance, error = np.array(runs)[..., 0].T
    assert variance.mean() == pytest.approx(y.var() / len(y), rel=0.02)
    assert error.mean() == pytest.approx(variance.std(), rel=0.2)


def test_a_posterior_is_saved_and_reported(bayes, tmp_path):
    bayes.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(productivity(loaded, 5), productivity(bayes, 5))
    assert loaded.idata["log_likelihood"].sizes["firm"] == 600
    assert "Productivity across firms" in ib.report(loaded, tmp_path / "report.html").read_text()


def test_a_swapped_or_idle_posterior_is_flagged(bayes):
    means = bayes.estimates
    swapped, idle = means.assign(beta=-means["beta"]), means.assign(response=means["response"] / 99)
    assert "elasticity of labour is negative" in bayes.model.cautions(swapped)[0]
    assert "under 1% of the shocks to labour" in bayes.model.cautions(idle)[0]
