"""The shared parts of prediction, on a regression whose answers are known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import innobayes as ib
from innobayes.data_prep.formulas.formula import Formula
from innobayes.data_prep.sample import Sample
from innobayes.inference.classical.draws import asymptotic
from innobayes.inference.estimators import Outcome, estimator
from innobayes.models.priors import PriorSlot
from innobayes.models.scenario import Change, Prediction, Roles


@dataclass(frozen=True, eq=False, repr=False)
class Linear(ib.Model):
    """The errors have a standard deviation of 0.1, and the firms' effects one of `spread`."""

    formula: str = "log(y) ~ log(x) + lag(log(x)) + C(kind)"
    spread: float = 0.0
    parameters = ("beta",)

    @cached_property
    def parsed(self):
        return Formula(self.formula)

    @property
    def xy(self):
        return self.parsed.regressors(self.sample), self.parsed.response(self.sample).to_numpy()

    def _coords(self):
        return {"term": list(self.xy[0]), "row": self.sample.rows, "firm": self.sample.firms}

    def _collapsed(self):
        import pymc as pm

        (x, y), firm = self.xy, self.sample.firm_index
        covariance = 0.01 * np.eye(len(y)) + self.spread**2 * (firm == firm[:, None])
        with pm.Model(coords=self._coords()) as graph:
            mean = x.to_numpy() @ self.priors["beta"].create("beta", "term")
            pm.MvNormal("y", mean, covariance, observed=y, dims="row")
        return graph

    def _generative(self):
        import pymc as pm

        with pm.Model(coords=self._coords()) as graph:
            x = pm.Data("x", self.xy[0].to_numpy(), dims=("row", "term"))
            effect = self.spread * pm.Normal("effect", dims="firm")[self.sample.firm_index]
            mean = x @ self.priors["beta"].create("beta", "term") + effect
            pm.Normal("y", mean, 0.1, observed=self.xy[1], dims="row")
        return graph

    @property
    def roles(self):
        return Roles([x for f in self.parsed.factors.values() for x in f.columns], ["y"])

    def predictions(self, scenario, draws, rng):
        mean = draws["beta"].to_numpy() @ scenario.regressors(self.parsed).to_numpy().T
        seen = self.parsed.left.evaluate(scenario.panel).values.to_numpy()
        return {self.parsed.response_name: Prediction(seen, mean, rng.normal(mean, 0.1))}

    def changes(self, scenario, draws, rng):
        x, y = self.xy
        moved = scenario.regressors(self.parsed) - x
        before = pd.Series(y, x.index).reindex(moved.index).to_numpy()
        after = before + draws["beta"].to_numpy() @ moved.to_numpy().T
        return {self.parsed.response_name: Change(before, after)}

    def _prior_slots(self):
        return {"beta": PriorSlot(ib.Prior("Normal", sigma=1), labels=[list(self.xy[0])])}

    def _select_sample(self):
        return self.parsed.complete(Sample.of(self.panel))

    _validate = simulate = discrepancies = lambda self, *arguments: []


@estimator(Linear, "ols")
def ols(model, run):
    x, y = model.xy
    beta = xr.DataArray(np.linalg.lstsq(x, y)[0], {"term": list(x)})
    return Outcome(asymptotic(xr.Dataset({"beta": beta}), 0.01 * np.linalg.inv(x.T @ x), run.rng))


@pytest.fixture(scope="module")
def whole():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(range(12), 8), "year": np.tile(range(2000, 2008), 12)})
    frame = frame.assign(x=rng.lognormal(size=96), kind=frame["firm"].map(lambda i: "abc"[i % 3]))
    frame["y"] = frame["x"] ** 0.3 * rng.lognormal(frame["kind"] == "c", 0.1)
    return ib.Panel(frame.assign(other=1.0), "firm", "year", simulated=True)


@pytest.fixture(scope="module")
def fit(whole):
    return ib.fit(Linear(whole.select(whole.column("year") < 2006)), "ols", seed=1)


def test_fitted_values_and_their_errors_are_those_of_statsmodels(fit):
    import statsmodels.api as sm

    x, y = fit.model.xy
    theirs, ours = sm.OLS(y, x).fit(), fit.predict(draws=4000)
    np.testing.assert_allclose(ours["estimate"], theirs.fittedvalues)
    np.testing.assert_allclose(ours["residual"], theirs.resid, atol=1e-12)
    se = theirs.get_prediction().se_mean * 0.1 / theirs.scale**0.5
    np.testing.assert_allclose(ours["se"], se, rtol=0.05)
    np.testing.assert_allclose(fit.predict(kind="outcome")["se"], np.hypot(se, 0.1), rtol=0.1)
    assert ours.index.names == ["firm", "year"]


def test_later_years_take_their_lags_and_categories_from_the_fit(fit, whole):
    later = whole.frame.query("year >= 2006 and kind == 'c'").iloc[::-1]
    found = fit.predict(later.drop(columns="y").astype({"firm": str}))
    logs = np.log(whole.numeric("x"))
    x = np.column_stack([logs * 0 + 1, logs, whole.lag(logs), logs * 0, logs * 0 + 1])
    wanted = (x @ fit.estimates["beta"].to_numpy())[later.index[::-1]]
    np.testing.assert_allclose(found["estimate"], wanted)
    assert list(found) == ["estimate", "se", "lower", "upper"]


def test_a_panel_that_cannot_be_predicted_says_why(fit, whole):
    with pytest.raises(ib.DataError, match="no column kind"):
        fit.predict(whole.frame.drop(columns="kind"))
    with pytest.raises(ib.DataError, match="new category: firm 0 has 'z' in 2000"):
        fit.predict(whole.assign(kind="z"))
    with pytest.raises(ib.DataError, match="No row can be predicted"):
        fit.predict(whole.frame.query("year == 2007"))
    with pytest.warns(UserWarning, match="12 of 96 rows have no prediction"):
        assert fit.predict(whole)["estimate"].isna().sum() == 12


def test_a_counterfactual_gives_levels_and_percent(fit):
    panel = fit.model.panel
    result = ib.counterfactual(fit, panel.assign(x=lambda f: 1.1 * f["x"], other=2.0))
    percent = 100 * (1.1 ** float(fit.estimates["beta"][1:3].sum()) - 1)
    row = result.summary().loc["y"]
    assert row["percent"] == pytest.approx(percent)
    assert row["estimate"] == pytest.approx(fit.model.sample.frame["y"].mean() * percent / 100)
    assert row["percent_lower"] < percent < row["percent_upper"]
    np.testing.assert_allclose(result.table["percent"], percent)
    assert "other also changed" in repr(result) and result.plot().axes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"other": 2.0}, "Only other changed"),
        ({"y": 2.0}, "the model explains it"),
        ({"x": 0.0}, "No row"),
        ({"x": lambda f: f["x"].where(f["year"] != 2003, 0)}, "no finite value in 24 row"),
        ({"year": lambda f: f["year"] + 1}, "not in the fitted panel"),
    ],
)
def test_a_counterfactual_is_never_a_silent_zero(fit, change, message):
    with pytest.raises(ib.DataError, match=message):
        ib.counterfactual(fit, fit.model.panel.assign(**change))


def test_a_change_that_cancels_is_refused(fit):
    other = ib.fit(fit.model.replace(formula="y ~ diff(log(x))"), "ols", seed=1)
    with pytest.raises(ib.DataError, match="moves no outcome"):
        ib.counterfactual(other, fit.model.panel.assign(x=lambda f: 2 * f["x"]))


def test_the_shared_checks_pass_a_right_model(fit, whole, forms):
    forms.predicts(fit, "x", whole.select(whole.column("year") >= 2006))
    model = fit.model.replace(spread=0.5)
    forms.is_plain_pymc(model, "x", {"beta": np.ones(5)})
    forms.same_likelihood(model, latent=["effect"])
    forms.same_priors(model)
    with pytest.raises(AssertionError):
        forms.same_likelihood(model, complete=lambda values: {"effect": np.zeros(12)})


def test_a_subclass_that_overrides_build_keeps_it(fit):
    class Wider(Linear):
        def build(self):
            import pymc as pm

            with super().build() as graph:
                pm.Normal("extra")
            return graph

    model = Wider(fit.model.panel)
    assert "extra" in model.build().named_vars
    with pytest.raises(ib.OptionError, match="overrides build"):
        model.build(form="generative")
    with pytest.raises(ib.OptionError, match="Unknown form"):
        fit.model.build("literal")
