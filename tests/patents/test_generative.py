import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import logsumexp

import innobayes as ib
from innobayes.inference.graphs.prior_draws import draw_prior
from innobayes.models.patents.values import CountValues

TAME = {"beta": ib.Prior("Normal", sigma=0.3), "kappa1": ib.Prior("Beta", alpha=3, beta=5)}
TAME |= {"rho": ib.Prior("Beta", alpha=3, beta=3), "kappa0": ib.Prior("Normal", sigma=0.02)}
OPTIONS = [
    {},
    {"dynamic": False, "loadings": "common", "family": "negbin"},
    {"own_shocks": True, "loadings": "industry"},
    {"effects": "pooled", "loadings": "common"},
]


def fit(model, method, **options):
    return ib.fit(model, method, seed=1, progress=False, **options)


def panel_of(firms=6, years=6, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(firms), range(2000, 2000 + years)])
    frame = index.to_frame(False, ["firm", "year"]).assign(sector=lambda f: f["firm"] % 2)
    frame[["rd", "size"]] = rng.lognormal(0, 0.5, (len(frame), 2))
    boom = np.tile(rng.lognormal(0, 0.2, years), firms)
    frame["patents"] = rng.poisson(8 * frame["size"] * frame["rd"] ** 0.4 * boom)
    return ib.Panel(frame.drop([0, 8, 17]), "firm", "year", "sector", simulated=True)


def tiny(**options):
    priors = {k: v for k, v in TAME.items() if options.get("dynamic", True) or "kappa" not in k}
    if "effects" in options:  # Near the data, so that plain Monte Carlo can integrate.
        priors |= {"effect_mean": ib.Prior("Normal", mu=2, sigma=0.1)}
        priors |= {"effect_slope": ib.Prior("Normal", sigma=0.1)}
        priors |= {"effect_sd": ib.Prior("Uniform", lower=0.4, upper=0.6)}
    formula = "patents ~ log(rd) + offset(log(size))"
    return ib.LatentFactorPoisson(panel_of(), formula, priors=priors, **options)


@pytest.mark.parametrize("options", [OPTIONS[1], OPTIONS[2] | {"effects": "pooled"}])
def test_pymcs_own_tools_work(options, forms):
    model = tiny(**options)
    fixed = {"beta": np.array([0.5]), "mu": np.full(6, 2.0)}
    forms.is_plain_pymc(model, "x", fixed)
    forms.same_priors(model, draws=200)


@pytest.mark.parametrize("options", OPTIONS)
def test_both_forms_give_the_counts_one_density(options, forms):
    """The generative density, with mu and the shocks integrated out by importance sampling."""
    model, rng = tiny(**options), np.random.default_rng(0)
    data, fast, graph = model.data, model.build(), model.build(form="generative")
    prior = draw_prior(fast, 1, 3)
    prior = prior.assign(model.recover(prior, rng))
    values = {name: each.to_numpy()[0, 0] for name, each in prior.items()}
    wanted = forms.log_density(fast, values, fast.observed_RVs)
    assert wanted == pytest.approx(model.log_likelihood(prior)["counts"].sum())
    own = CountValues.of(data, values)
    if model.own_shocks:
        values["own_noise"] = rng.standard_normal(data.counts.shape)
    found = forms.log_density(graph, values)
    if model.family == "negbin":
        assert found == pytest.approx(wanted)
        level = model.priors["log_mean"].scipy().logpdf(values["log_mean"]).sum()
        assert forms.log_density(graph, values, [graph["mu"]]) == pytest.approx(level)
    elif not options:
        totals = np.exp(data.log_total(own.log_intensity))
        assert found - stats.poisson.logpmf(data.totals, totals).sum() == pytest.approx(wanted)
    else:
        given = {k: v for k, v in values.items() if k in graph.named_vars and k != "own_noise"}
        if not model.own_shocks:
            del given["mu"]
        means = forms.forward(graph, ["intensity"], 4000, values=given)[0]
        means, counts = (model.sample.grid(x) for x in (means.T, data.counts[data.observed]))
        logs = np.nansum(stats.poisson.logpmf(counts[..., None], means), axis=1)
        if model.own_shocks:
            logs -= stats.poisson.logpmf(data.totals[:, None], np.nansum(means, axis=1))
        assert np.sum(logsumexp(logs, axis=1) - np.log(4000)) == pytest.approx(wanted, abs=0.7)


@pytest.mark.parametrize("options", OPTIONS[1:])
def test_forward_draws_agree_with_the_simulator(options, forms):
    model = tiny(**options)
    truth = model.simulate(0).parameters
    given = {name: np.asarray(truth[name]) for name in model.parameters}
    given |= {} if model.effects == "pooled" else {"mu": np.asarray(truth["mu"])}
    drawn = forms.forward(model.build(form="generative"), ["counts"], 250, values=given)[0]
    panels = (model.simulate(seed, **given).panel for seed in range(250))
    forms.same_law(drawn, [each.numeric("patents")[model.sample.keep] for each in panels])


def test_sampling_the_generative_form_and_predicting_from_it(forms):
    model = tiny(dynamic=False, loadings="common").replace(panel=panel_of(12))
    found = fit(model, "nuts", draws=500, tune=300, chains=2)
    forms.sampling_agrees(found, ["beta", "sigma"], target_accept=0.9)
    forms.predicts(found, "rd")
    more = model.replace(panel=model.panel.assign(rd=lambda f: 2 * f["rd"]))
    options = {"progressbar": False, "random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    few = found.idata.isel(draw=slice(50))
    counts = pm.sample_posterior_predictive(few, more.build(form="generative"), **options)
    ratio = counts["posterior_predictive"]["counts"].mean() / model.sample.frame["patents"].mean()
    assert float(ratio) == pytest.approx(2 ** float(found.estimates["beta"][0]), rel=0.03)
    with pytest.warns(UserWarning, match="may ignore a change in the data"):
        pm.sample_posterior_predictive(few, more.build(), **options)


@pytest.mark.parametrize("options", [{}, {"dynamic": False, "family": "negbin"}])
@pytest.mark.parametrize("method", ["msl", "fixed-effects"])
def test_classical_fits_predict(method, options, forms):
    whole = panel_of(25, 9)
    late = whole.column("year") > 2006
    model = tiny(loadings="common", **options).replace(panel=whole.select(~late))
    forms.predicts(fit(model, method), "rd", whole.select(late))


def test_an_offset_and_weighted_counts_give_the_fit_of_statsmodels():
    panel = panel_of(20).assign(patents=lambda f: f["patents"] * (0.5 + f["year"] % 3 / 7))
    model = tiny(dynamic=False).replace(panel=panel)
    found, frame = fit(model, "fixed-effects"), panel.frame
    x = pd.get_dummies(frame[["firm", "year"]].astype(str), drop_first=True, dtype=float)
    x = x.assign(one=1, rd=np.log(frame["rd"]))
    theirs = sm.GLM(frame["patents"], x, sm.families.Poisson(), exposure=frame["size"]).fit()
    assert float(found.estimates["beta"][0]) == pytest.approx(theirs.params["rd"], abs=1e-7)
    np.testing.assert_allclose(found.predict(draws=20)["estimate"], theirs.mu, rtol=1e-6)
    assert "pseudo-ML" in found.warnings[0]
    for method in ("msl", "nuts"):
        with pytest.raises(ib.DataError, match="must be whole numbers"):
            fit(model, method)


@pytest.mark.parametrize("own_shocks", [False, True])
def test_msl_takes_an_offset_as_a_coefficient_of_one(own_shocks):
    model = tiny(dynamic=False, loadings="common", own_shocks=own_shocks).replace(
        panel=panel_of(20)
    )
    plain, shifted = (
        fit(model.replace(formula=f"patents ~ log(rd){more}"), "msl").estimates["beta"]
        for more in ("", " + offset(log(rd))")
    )
    assert float(plain[0] - shifted[0]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("method", ["msl", "fixed-effects"])
def test_separated_rows_are_left_out_and_named(method):
    panel = panel_of(20).assign(ban=lambda f: 1.0 * ((f["firm"] < 4) & (f["year"] > 2003)))
    panel = panel.assign(patents=lambda f: f["patents"] * (1 - f["ban"]))
    model = ib.LatentFactorPoisson(panel, "patents ~ log(rd) + ban", False, "common")
    found = fit(model, method)
    without = model.replace(
        panel=panel.select(panel.column("ban") == 0), formula="patents ~ log(rd)"
    )
    pd.testing.assert_frame_equal(found.summary(), fit(without, method).summary())
    assert {"separation", "absorbed"} <= {each.code for each in found.warnings}
    assert not found.converged
    with pytest.warns(UserWarning, match="7 of 117 rows have no prediction"):
        found.predict(draws=5)


def test_redundant_dummies_are_left_out():
    model = ib.LatentFactorPoisson(panel_of(20), "patents ~ log(rd) + C(sector):C(year)", False)
    found, frame = fit(model, "fixed-effects"), model.panel.frame
    cells = pd.DataFrame({"firm": frame["firm"], "cell": frame["sector"] * 10 + frame["year"]})
    x = pd.get_dummies(cells.astype(str), dtype=float).assign(rd=np.log(frame["rd"]))
    x = x.drop(columns=["cell_2001", "cell_2011"])
    theirs = sm.GLM(frame["patents"], x, sm.families.Poisson()).fit()
    assert float(found.estimates["beta"][0]) == pytest.approx(theirs.params["rd"], abs=1e-6)


def test_a_tenth_more_rd_gives_the_rise_that_pyfixest_implies(hgh):
    model = ib.LatentFactorPoisson(hgh, "patents ~ lag(log(rd), 0:5)", dynamic=False)
    found = fit(model, "fixed-effects", errors="clustered")
    result = ib.counterfactual(found, hgh.assign(rd=lambda f: 1.1 * f["rd"]), draws=200)
    assert result.summary()["percent"].item() == pytest.approx(3.02508777, abs=1e-5)
    total = " + ".join(found.summary().index)
    row = found.combine(total).iloc[0]
    np.testing.assert_allclose(row, [0.3126879336, 0.1431872261, 0.0320461251, 0.5933297421], 1e-6)
    test = found.test(f"{total} = 1")
    assert (test.statistic, test.df, test.p) == pytest.approx((23.0408971, 1, 1.5859161e-06))


def test_a_change_runs_through_the_dynamics():
    model = tiny(loadings="common").replace(panel=panel_of(25, 9))
    found, year = fit(model, "fixed-effects"), model.panel.column("year")
    once = model.panel.assign(rd=lambda f: f["rd"] * np.where(year == 2005, np.e, 1))
    percent = ib.counterfactual(found, once, draws=10).table["percent"].xs(10, level="firm")
    beta, kappa1 = (found.estimates[name].item() for name in ("beta", "kappa1"))
    wanted = [0, *(beta * kappa1 ** np.arange(4))]
    np.testing.assert_allclose(np.log1p(percent.loc[2004:] / 100), wanted, atol=1e-9)
