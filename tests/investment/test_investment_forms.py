"""The generative form against the fast one, and predictions against their definitions."""

import numpy as np
import pytest

import innobayes as ib
from innobayes.models.investment import dynamics
from innobayes.models.investment.simulate import simulate_growth

CHOSEN = {
    "lambda": ib.Prior("StudentT", nu=5, mu=[-0.1, 0.05], sigma=0.1),
    "sigma_y": ib.Prior("Normal", mu=0.05, sigma=0.02),
    "trend_sd": ib.Prior("LogNormal", mu=-3, sigma=0.5),
    "rho": ib.Prior("Uniform", lower=-0.5, upper=0.9),
}
OPTIONS = [{}, {"gestation": 1, "family": "student"}, {"gestation": 2, "priors": CHOSEN}]


@pytest.mark.parametrize("options", OPTIONS)
def test_the_two_forms_are_one_model(blank, forms, options):
    model = blank(12, 6, 0.1, **options)
    signed = lambda x: {"trend_raw": x["trend_sd"] * np.sign(x["rho_raw"])}  # noqa: E731
    forms.same_likelihood(model, complete=signed)
    forms.same_priors(model, [*model.parameters, "trend_sd"], draws=200)


def test_pymcs_tools_work_and_forward_draws_are_the_simulators(blank, forms):
    model = blank(400, 4, family="student", lags=2)
    forms.is_plain_pymc(blank(12, 6, 0.1), "means", {"rho": 0.5})
    truth = model.simulate(1)[1]
    given = truth | {"means": np.zeros((400, 3, 4))}
    (drawn,) = forms.forward(model.build("generative"), ["growth"], 2, values=given)
    theirs = simulate_growth(truth, 800, 3, np.random.default_rng(0))

    def features(z):
        z = z.reshape(800, -1)
        return np.hstack([z, z[:, 4:8] * z[:, :4], z[:, 1:4] * z[:, :3]])

    forms.same_law(features(drawn), features(theirs))


@pytest.fixture(scope="module")
def whole(simulated):
    return simulated(300, 9, 0.04)[0]


@pytest.fixture(scope="module")
def fit(whole):
    early = whole.panel.select(whole.panel.column("year") < 2007)
    return ib.fit(whole.replace(panel=early), "qml", starts=6, seed=1, progress=False)


def test_a_prediction_is_the_normal_mean_given_earlier_years(fit, whole):
    model, ids = fit.model, fit.model.sample.frame
    gaps = ids.groupby("firm")["year"].agg(lambda years: years.diff().max())
    firm = gaps.index[gaps > 1][0]
    years, z = ids["year"][ids["firm"] == firm].to_numpy(), model.z[ids["firm"] == firm]
    stack = dynamics.autocovariances(fit.estimates["coordinates_raw"].to_numpy(), 3, 9)

    def block(now, then):
        lag = abs(now - then)
        return stack[4 * lag : 4 * lag + 4] if now >= then else block(then, now).T

    past = np.block([[block(a, b) for b in years[:-1]] for a in years[:-1]])
    link = np.hstack([block(years[-1], b) for b in years[:-1]])
    wanted = z[-1] - link @ np.linalg.solve(past, z[:-1].ravel())
    found = fit.predict(draws=10).loc[firm, years[-1]]
    np.testing.assert_allclose(found["residual"], wanted, atol=1e-10)
    assert list(found.index) == ["lag(q)", *(f"diff(log({x}))" for x in "skr")]


def test_forecasts_cover_later_years_and_new_firms(fit, whole):
    later = whole.panel.frame.query("year >= 2007")
    for frame in (later, whole.panel.frame.assign(firm=lambda f: f["firm"] + 1000)):
        found = fit.predict(frame, kind="outcome", level=0.9, draws=300).dropna()
        inside = found["observed"].between(found["lower"], found["upper"])
        assert inside.groupby("variable").mean().between(0.85, 0.95).all()


@pytest.mark.filterwarnings("ignore:In this model, sales and capital")
def test_the_shared_promises_hold(fit, whole, forms):
    forms.predicts(fit, "r", whole.panel.select(whole.panel.column("year") >= 2007))


def test_more_rd_builds_knowledge_at_the_speed_a(fit):
    panel, a = fit.model.panel, float(fit.estimates["a"])
    more = panel.assign(r=lambda f: f["r"] * np.where(f["year"] >= 2002, 1.1, 1))
    with pytest.warns(UserWarning, match="by assumption"):
        found = ib.counterfactual(fit, more, draws=20).table["percent"]
    found = found.groupby(["variable", "year"]).median()
    wanted = 100 * (1.1 ** (1 - (1 - a) ** np.arange(1, 6)) - 1)
    np.testing.assert_allclose(found["k"].loc[2002:], wanted)
    np.testing.assert_allclose(found["s"].loc[2002:], [0, 0, 0, *wanted[:2]], atol=1e-9)
    with pytest.raises(ib.DataError, match="the model explains it"):
        ib.counterfactual(fit, panel.assign(s=lambda f: 2 * f["s"]))
