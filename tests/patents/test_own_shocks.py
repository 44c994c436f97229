import numpy as np
import pandas as pd
import pytest
from scipy import stats

import innobayes as ib
from innobayes.inference.classical.newton import slopes_of
from innobayes.inference.patents import marginal
from innobayes.inference.patents.laplace import Marginal
from innobayes.models.shocks import ShockedCounts, ShockLaw, draw_shocks

STATIC = {"dynamic": False, "loadings": "common", "own_shocks": True}


def fit(model, method, **options):
    return ib.fit(model, method, seed=1, progress=False, **options)


def made_by_hand(firms=120, years=8, rho=0.8, seed=0):
    """A loop that shares no code with the model. Effects rise with R&D, and some rows are gone."""
    rng, rows = np.random.default_rng(seed), []
    common = rng.normal(0, 0.1, years).cumsum()
    for firm in range(firms):
        x, u, effect = rng.normal(), rng.normal(0, 0.25 / np.sqrt(1 - min(rho, 0.9) ** 2)), 0
        effect = 1.5 + 0.6 * x + rng.normal(0, 0.5)
        for year in range(years):
            x, u = x + rng.normal(0, 0.3), rho * u + rng.normal(0, 0.25)
            patents = rng.poisson(np.exp(effect + 0.4 * x + common[year] + u))
            rows.append((firm, 2000 + year, firm % 5, np.exp(x), patents, u))
    frame = pd.DataFrame(rows, columns=["firm", "year", "sector", "rd", "patents", "u"])
    return ib.Panel(frame[rng.random(len(frame)) > 0.08], "firm", "year", "sector", simulated=True)


@pytest.fixture(scope="module")
def model():
    return ib.LatentFactorPoisson(made_by_hand(), "patents ~ log(rd)", **STATIC)


@pytest.fixture(scope="module")
def classical(model):
    return fit(model, "msl", errors="standard")


@pytest.fixture(scope="module")
def posterior(model):
    return fit(model, "nuts", draws=300, tune=300, chains=2)


def test_the_slope_on_real_firms_is_that_of_glmmtmb(hgh):
    model = ib.LatentFactorPoisson(hgh, "patents ~ log(rd)", **STATIC)
    found = fit(model, "fixed-effects", errors="standard")
    table = found.summary()
    assert table.loc["beta[log(rd)]", "estimate"] == pytest.approx(0.38179772, abs=1e-3)
    assert table.loc["beta[log(rd)]", "se"] == pytest.approx(0.03330223, abs=1e-3)
    assert table.loc["own_sigma", "estimate"] == pytest.approx(0.20112, abs=1e-3)
    assert table.loc["own_rho", "estimate"] > 0.99 and found.converged and not found.warnings


@pytest.mark.parametrize("rho", [0.5, 1.0])
@pytest.mark.parametrize("options", [{}, {"effects": "pooled"}, {"loadings": "industry"}])
def test_msl_finds_the_truth_in_data_that_it_did_not_make(rho, options):
    panel = made_by_hand(rho=rho, seed=1)
    found = fit(ib.LatentFactorPoisson(panel, "patents ~ log(rd)", **STATIC | options), "msl")
    table = found.summary().loc[["beta[log(rd)]", "own_rho", "own_sigma"]]
    assert found.converged and (abs(table["estimate"] - [0.4, rho, 0.25]) < 3 * table["se"]).all()


@pytest.mark.parametrize("loadings", ["firm", "industry"])
def test_the_likelihoods_gradient_is_exact(model, loadings):
    rich = model.replace(dynamic=True, loadings=loadings, family="negbin", effects="pooled")
    data = rich.data
    empty = np.zeros((len(data.group_labels), 7, 7))
    likelihood = Marginal(data, rich.parameters, empty, np.zeros(len(empty)))
    vector = next(marginal._starts(likelihood))
    vector = vector + likelihood.pack({"deviations": np.linspace(-1, 1, 5)})
    likelihood = likelihood.informed(vector)
    numeric = slopes_of(lambda x: likelihood(x)[0], vector, np.full(len(vector), 1e-2))
    np.testing.assert_allclose(likelihood(vector)[1], numeric, rtol=1e-5, atol=1e-3)


def test_the_jackknife_is_close_to_refits_without_each_sector(model):
    whole = fit(model, "fixed-effects", cluster="sector").summary().iloc[0]
    panel = model.panel
    refits = [
        fit(model.replace(panel=panel.select(panel.column("sector") != k)), "fixed-effects")
        for k in range(5)
    ]
    gaps = np.array([each.summary()["estimate"].iloc[0] for each in refits]) - whole["estimate"]
    assert whole["se"] == pytest.approx(np.sqrt(0.8 * gaps @ gaps), rel=0.05)


def test_both_schools_agree(classical, posterior):
    ours, theirs = (x.summary().loc[["beta[log(rd)]", "own_sigma"]] for x in (posterior, classical))
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.35 * ours["se"]).all()
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.2)
    assert 0 < posterior.statistics["laplace_error_in_se"] < 0.3
    verdicts = {each.name: each.passed for each in ib.check(posterior).verdicts}
    assert all(passed for name, passed in verdicts.items() if "autocorrelation" in name)


@pytest.mark.parametrize("school", ["classical", "posterior"])
def test_intensities_include_the_own_shocks(school, request, model):
    firms = ib.intensities(request.getfixturevalue(school), 100).firms
    frame = model.sample.frame
    truth = (frame["u"] - frame.groupby("firm")["u"].transform("first")).to_numpy()
    smoothed, filtered = (
        np.corrcoef(firms[f"own_{x}"], truth)[0, 1] for x in ("smoothed", "filtered")
    )
    assert smoothed > 0.5 > filtered > 0.2
    assert firms["smoothed"].sum() == pytest.approx(firms["count"].sum(), rel=0.01)


def test_the_filter_is_a_weighted_mean_of_prior_paths():
    rng, law = np.random.default_rng(0), ShockLaw(0.6, 0.3)
    observed, counts = np.array([[0, 1, 1, 0, 1, 1]], bool), np.array([[0.0, 9, 20, 0, 14, 3]])
    mean, variance = ShockedCounts(counts, observed).filter(np.full((1, 6), 2.3), law)
    paths = draw_shocks(law.rho, law.sigma, np.repeat(observed, 100_000, axis=0), rng)
    weights = stats.poisson.pmf(counts, np.exp(2.3 + paths))[:, [2, 4]].prod(axis=1)
    assert mean[0, 5] == pytest.approx(np.average(paths[:, 5], weights=weights), abs=0.02)
    assert variance[0, 5] == pytest.approx(np.cov(paths[:, 5], aweights=weights), rel=0.05)


def test_pooled_effects_keep_the_firms_that_never_patent(model):
    panel = model.panel.assign(patents=lambda f: f["patents"] * (f["firm"] > 2))
    flat = model.replace(panel=panel, own_shocks=False)
    pooled = flat.replace(effects="pooled")
    assert len(pooled.sample.firms) == 120 > len(flat.sample.firms)
    table = fit(pooled, "msl").summary()["estimate"]
    assert table["beta[log(rd)]"] < 0.55 < table["effect_slope[log(rd)]"]
    with pytest.raises(ib.OptionError, match="effects='flat'"):
        fit(pooled, "fixed-effects")


def test_a_random_walk_can_be_simulated_and_one_firm_is_refused(model):
    shock = model.simulate(0, own_rho=1.0, own_sigma=0.3).parameters["own_shock"]
    assert np.diff(shock).std() == pytest.approx(0.3, rel=0.1)
    with pytest.raises(ib.DataError, match="need several firms"):
        model.replace(panel=model.panel.select(model.panel.column("firm") == 3))


@pytest.mark.parametrize("school", ["classical", "posterior"])
def test_fits_save_and_predict(school, request, forms, tmp_path):
    found = request.getfixturevalue(school)
    found.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(*(x.summary(errors="jackknife") for x in (found, loaded)))
    frame = found.model.panel.frame
    later = ib.Panel(frame.query("year == 2007").assign(year=2009), "firm", "year")
    forms.predicts(loaded, "rd", later)


def test_forecasts_cover_later_counts_and_new_firms(model):
    frame = model.panel.frame
    early = model.panel.select((frame["year"] < 2006) & (frame["firm"] < 100))
    found = fit(model.replace(panel=early), "msl")
    table = found.predict(frame.query("year >= 2006"), kind="outcome", level=0.8, draws=300)
    inside = table["observed"].between(table["lower"], table["upper"])
    new = table.index.get_level_values("firm") >= 100
    assert 0.75 < inside[~new].mean() < 0.95 and inside[new].mean() > 0.7
    assert np.corrcoef(np.log(table["estimate"][new]), np.log1p(table["observed"][new]))[0, 1] > 0.5
