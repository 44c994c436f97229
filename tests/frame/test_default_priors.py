"""The default priors allow real panels, and a prior for one element works as it was released."""

from functools import partial

import numpy as np
import pytest

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel

PANEL = dp.stock_returns(example_panel(), "value", log=True)
CHEMICALS = PANEL.select(PANEL.column("sector") == "325")
SALES, PATENTS = "log(sales) ~ log(capital) + log(employment)", "patents ~ log(rd)"


def var(**options):
    variables = ["stock_return", "log1p(patents)"]
    return ib.PanelVAR(PANEL, variables, leaders="leader_1a", year_effects=True, **options)


def system(**options):
    return ib.RandomCoefficientSystem(PANEL, [SALES, "log(rd) ~ log(sales)"], **options)


def investment(**options):
    return ib.InvestmentFactorModel(PANEL, "stock_return", "sales", "capital", "rd", **options)


def patents(**options):
    return ib.LatentFactorPoisson(CHEMICALS, PATENTS, **options)


MODELS = {
    "var": var,
    "var, both options": lambda: var(common_shocks=True, family="student"),
    "var, fixed": lambda: var(effects="fixed"),
    "system": system,
    "investment": investment,
    "patents": patents,
    "patents, negbin": lambda: patents(family="negbin"),
    "least squares": lambda: ib.PanelRegression(CHEMICALS, SALES),
    "within": lambda: ib.PanelRegression(CHEMICALS, f"{SALES} | firm + year"),
    "own shocks": lambda: ib.PanelRegression(CHEMICALS, f"{SALES} | firm + year", own_shocks=True),
    "pooled": lambda: ib.PanelRegression(CHEMICALS, f"{SALES} | firm + year", effects="pooled"),
    "poisson": lambda: ib.PanelRegression(CHEMICALS, f"{PATENTS} | firm + year", family="poisson"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_defaults_pass_their_own_check(name):
    (verdict,) = ib.check(MODELS[name]()).verdicts
    assert verdict.passed, verdict.message


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("within", "beta"),
        ("own shocks", "beta"),
        ("poisson", "beta"),
        ("patents, negbin", "beta"),
        ("var, fixed", "drift"),
    ],
)
def test_given_the_fixed_effects_an_absurd_prior_still_fails(name, parameter):
    model = MODELS[name]().replace(priors={parameter: ib.Prior("Normal", mu=30, sigma=1)})
    assert not ib.check(model, draws=100).verdicts[0].passed


def test_a_users_prior_on_the_firms_means_is_checked_and_not_held():
    model = patents(family="negbin", priors={"log_mean": ib.Prior("Normal", mu=12, sigma=1)})
    assert not ib.check(model, draws=100).verdicts[0].passed


def test_the_default_prior_hardly_shrinks_an_elasticity_that_is_loosely_estimated():
    model = patents(dynamic=False, loadings="common", own_shocks=True)
    row = ib.fit(model, "msl", seed=1, progress=False).summary().loc["beta[log(rd)]"]
    grid = row["estimate"] + row["se"] * np.linspace(-5, 5, 201)
    weights = np.exp(-(np.linspace(-5, 5, 201) ** 2) / 2) * model.priors["beta"].scipy().pdf(grid)
    assert abs(np.average(grid, weights=weights) - row["estimate"]) < 0.1 * row["se"]


def test_the_verdict_says_when_effects_were_held():
    held, free = (ib.check(MODELS[x]()).verdicts[0].message for x in ("within", "least squares"))
    assert "fixed effects are held" in held and "fixed effects" not in free


@pytest.mark.parametrize(
    ("make", "name", "element", "family"),
    [
        (var, "zeta_leader", "stock_return, stock_return", "Normal"),
        (partial(var, common_shocks=True), "common_sigma", "stock_return", "HalfNormal"),
        (system, "beta", "log(rd), log(sales)", "Normal"),
        (investment, "eta", "3", "Normal"),
        (patents, "beta", "log(rd)", "Normal"),
    ],
)
def test_one_element_still_takes_a_normal_prior(make, name, element, family):
    found = make(priors={f"{name}[{element}]": ib.Prior(family, sigma=0.0123)}).priors[name]
    assert found.distribution == family != make().priors[name].distribution
    assert np.sum(found.arguments["sigma"] == 0.0123) == 1
