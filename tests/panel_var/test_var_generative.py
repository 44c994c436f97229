"""The generative form is the fast one, and predictions follow the dynamics and the leaders."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import innobayes as ib
from innobayes.models.panel_var.simulate import draw_variables

NAMES = ["x", "y"]
BOTH = {"common_shocks": True, "family": "student"}
TAME = {"zeta": ib.Prior("Normal", mu=0, sigma=0.3)}


def small(panel, **options):
    return ib.PanelVAR(panel, NAMES, ["w"], "lead", priors=TAME, **options)


def initial_mean(model):
    def complete(values):
        theta = model.layout.theta(model.layout.flatten(values))
        return {name: x for name, (_, x) in model.layout.derived(theta).items()}

    return complete


@pytest.mark.parametrize(
    "options",
    [
        {"initial": "independent", "intercept": False, "unit_diagonals": True},
        {"leader_lags": 2, "leader_variables": ["y"], "common_shocks": True},
        {"common_shocks": True, "effects": "fixed", "year_effects": True},
    ],
    ids=str,
)
def test_both_forms_have_one_likelihood(tiny_panel, forms, options):
    model = small(tiny_panel(8, 7), **options)
    names = {each.name for each in model.build("generative").free_RVs}
    latent = sorted(names & {"psi", "common_path", "common_offset"})
    forms.same_likelihood(model, latent, initial_mean(model), points=1)


def test_it_is_plain_pymc_with_the_same_priors(tiny_panel, forms):
    model = small(tiny_panel(8, 7), **BOTH)
    forms.is_plain_pymc(model, "w", {"zeta_leader": np.full((2, 2), 0.2)})
    forms.same_priors(model, list(model.priors), draws=80)


@pytest.mark.parametrize("options", [BOTH, {"effects": "fixed", "year_effects": True}], ids=str)
def test_forward_draws_follow_the_simulator(tiny_panel, forms, options):
    model = small(tiny_panel(8, 7), **options)
    values = {name: np.full(at.shape, 0.25) for name, (_, at) in model.layout.free.items()}
    values |= {"nu": np.array(3.0)} if "nu" in values else {}
    theta = model.layout.theta(model.layout.flatten(values))
    if "level" in values:
        values["initial_mean"] = initial_mean(model)(values)["initial_mean"]
    (ours,) = forms.forward(model.build("generative"), ["X"], 200, values=values)
    rng = np.random.default_rng(0)
    theirs = np.array([draw_variables(model, theta, rng)[model.sample.keep] for _ in range(200)])
    features = (
        np.hstack([x, x[:, 1:] - x[:, :-1], x.mean(axis=1, keepdims=True)]) for x in (ours, theirs)
    )
    forms.same_law(*(x.round(9) for x in features))


def test_student_weights_integrate_to_the_fast_likelihood(tiny_panel, forms):
    model = ib.PanelVAR(tiny_panel(8, 7), ["x"], family="student")
    values = {name: np.full(at.shape, 0.7) for name, (_, at) in model.layout.free.items()}
    theta = model.layout.theta(model.layout.flatten(values))
    values |= initial_mean(model)(values)
    # Given the data a weight is gamma, so Bayes' rule at any one value gives the likelihood.
    shape, mean = (0.7 + np.bincount(model.data.firm)) / 2, model.histories().hidden(theta)[0]
    values["weight"] = np.linspace(0.5, 2, len(mean))
    joint = forms.marginal_log_density(model.build("generative"), values, ["psi"])
    joint += stats.gamma(0.35, scale=1 / 0.35).logpdf(values["weight"]).sum()
    given = stats.gamma(shape, scale=mean / shape).logpdf(values["weight"]).sum()
    assert joint - given == pytest.approx(model.histories().loglik(theta)[0])


@pytest.fixture(scope="module")
def world(tiny_panel):
    """A model of eight years of simulated firms, and their next two years."""
    frame = tiny_panel(200, 10).frame.assign(
        industry=lambda f: f.firm % 6, lead=lambda f: f.firm < 6
    )
    model = ib.PanelVAR(
        ib.Panel(frame, "firm", "year", "industry"), ["x", "y"], ["w"], "lead", **BOTH
    )
    panel = model.simulate(1, zeta_leader=[[0.4, 0], [0.2, 0.3]], common_sigma=0.1).panel
    late = panel.column("year") >= 8
    return model.replace(panel=panel.select(~late)), panel.select(late)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("qml", {}),
        ("qml", {"effects": "fixed", "common_shocks": False}),
        ("within", {"year_effects": True}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*have no prediction")
def test_forecasts_cover_and_beat_last_years_value(forms, world, method, options):
    model, later = world
    settings = {"starts": 2} if method == "qml" else {}
    fit = ib.fit(model.replace(**options), method, seed=1, progress=False, **settings)
    forms.predicts(fit, "w", later)
    found = fit.predict(later, kind="outcome", level=0.9, draws=150).dropna()
    covered = found["observed"].between(found["lower"], found["upper"])
    assert 0.86 < covered.mean() < 0.95
    last = model.panel.frame.groupby("firm")[["x", "y"]].last().stack()
    naive = found["observed"].to_numpy() - last.reindex(found.index.droplevel("year")).to_numpy()
    assert found["residual"].std() < 0.9 * np.nanstd(naive)

    strangers = later.frame.assign(firm=lambda f: f["firm"].where(f["lead"], f["firm"] + 1000))
    new = fit.predict(strangers, kind="outcome", level=0.9, draws=150).dropna()
    assert 0.84 < new["observed"].between(new["lower"], new["upper"]).mean() < 0.97
    assert new["se"].mean() > 1.2 * found["se"].mean()


def test_a_counterfactual_equals_simulating_again_with_the_same_shocks(world):
    model = world[0]
    fit = ib.fit(model, "within", progress=False)
    truth = {name: fit.estimates[name].to_numpy() for name in ("zeta", "zeta_leader", "B")}
    frame = model.panel.frame
    changed = model.panel.assign(w=frame["w"] + frame["lead"] * (frame["year"] == 3))
    # With fixed effects the simulator keeps the first observations, as a counterfactual does.
    fixed = model.replace(effects="fixed")
    again = (
        fixed.replace(panel=x).simulate(5, **truth).panel.frame for x in (changed, model.panel)
    )
    wanted = np.subtract(*(x.set_index(["firm", "year"])[["x", "y"]].stack() for x in again))
    found = ib.counterfactual(fit, changed).table["estimate"]
    entered = model.sample.frame.groupby("firm")["year"].min()
    found = found[found.index.get_level_values("firm").isin(entered.index[entered < 4])]
    assert found.to_numpy() == pytest.approx(wanted[found.index].to_numpy(), abs=1e-9)
    assert (found.loc[6:].xs(4, level="year").abs() > 0.01).all()


def test_setting_a_leaders_variable_gives_the_impulse_responses(world):
    fit = ib.fit(world[0], "within", progress=False)
    frame = fit.model.panel.frame
    changed = fit.model.panel.assign(x=frame["x"] + (frame["firm"] == 0) * (frame["year"] == 3))
    found = ib.counterfactual(fit, changed).table["estimate"]
    responses = ib.impulse_responses(fit, 4, shocks="unit")["estimate"]
    for (firm, year, name), value in found.items():
        source = "own" if firm == 0 else "leader"
        wanted = responses[source, "x", name, year - 3] if firm % 6 == 0 and year >= 3 else 0
        assert value == pytest.approx(wanted, abs=1e-9)


def test_a_lagged_outcome_among_the_regressors_neither_leaks_nor_is_ignored(world):
    model, later = world
    fit = ib.fit(model.replace(exogenous=["lag(x, 2)"], leaders=None), "within", progress=False)
    with pytest.raises(ib.OptionError, match="both the variables and the exogenous"):
        ib.counterfactual(fit, model.panel.assign(x=lambda f: f["x"] + 1))
    with pytest.warns(UserWarning, match="no prediction"):
        seen, blind = (fit.predict(x, draws=20) for x in (later, later.assign(x=np.nan)))
    pd.testing.assert_series_equal(seen["estimate"], blind["estimate"])


def test_a_year_with_one_firm_does_not_set_the_later_year_effects(world):
    model, later = world
    frame = model.panel.frame.query("year > 0 or firm == 7")
    frame = frame.assign(x=frame["x"] + 30 * (frame["firm"] == 7))
    model = ib.PanelVAR(model.panel.with_frame(frame), ["x"], year_effects=True)
    found = ib.fit(model, "within", progress=False).predict(
        later.frame.query("firm < 6"), draws=200
    )
    assert abs(found["residual"].mean()) < 1.5 and found["se"].max() < 2
