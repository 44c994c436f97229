"""Predictions and counterfactuals, against calculations by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import innobayes as ib

pytestmark = pytest.mark.filterwarnings("ignore:.*have no prediction")
DYNAMIC = ["a ~ b + x + lag(a)", "b ~ a + z + w"]


def split(model, year):
    early = model.panel.column("year") < year
    return model.replace(panel=model.panel.select(early)), model.panel.select(~early)


def coefficients(fit):
    table = fit.summary()["estimate"]
    return {label[5:-1]: value for label, value in table.items()}


def wide(table, column="estimate"):
    return table[column].unstack("variable")


@pytest.mark.parametrize("method", ["rcm2sls", "3sls", "ols", "within", "between"])
def test_classical_methods_predict_with_lagged_outcomes(market, forms, method):
    model, later = split(market(years=5, equations=DYNAMIC), 2004)
    forms.predicts(ib.fit(model, method), "x", later)


@pytest.mark.parametrize("method", ["rcm3sls", "2sls", "within"])
def test_classical_methods_predict_with_firm_effects(lasting, forms, method):
    model, later = split(lasting(firms=[8] * 5), 2005)
    forms.predicts(ib.fit(model, method), "x", later)


def test_a_posterior_predicts(lasting_fit, lasting, forms):
    forms.predicts(lasting_fit, "x", split(lasting(years=9), 2007)[1])
    table = lasting_fit.predict(kind="outcome", level=0.9).dropna()
    assert table["observed"].between(table["lower"], table["upper"]).mean() == pytest.approx(
        0.92, abs=0.04
    )


def test_fitted_values_are_the_reduced_form_with_each_groups_coefficients(market):
    fit = ib.fit(market(), "rcm3sls")
    frame, c = fit.model.panel.frame, coefficients(fit)
    own = fit.estimates["group_beta"].to_pandas().loc[frame.sector.astype(str)].to_numpy()
    right = [
        own[:, 0] + own[:, 1] * frame.x + c["a, level"] * frame["level"],
        own[:, 2] + own[:, 3] * frame.z + own[:, 4] * frame.w,
    ]
    wanted = np.linalg.solve([[1, -c["a, b"]], [-c["b, a"], 1]], right).T
    assert_allclose(wide(fit.predict()), wanted)


@pytest.mark.parametrize("years", [False, True])
def test_within_predicts_as_a_regression_on_dummies(lasting, years):
    model = lasting(equations=["a ~ x + z"], firm_effects=False)
    frame = model.panel.frame
    dummies = pd.get_dummies(frame[["firm", "year"][: 1 + years]].astype(str))
    x = np.c_[frame.x, frame.z, dummies].astype(float)
    found = ib.fit(model, "within", year_effects=years).predict()
    assert_allclose(found["estimate"], x @ np.linalg.lstsq(x, frame.a)[0])


def test_forecasts_and_changes_run_through_lags_and_simultaneity(market):
    model, later = split(market(years=7, equations=DYNAMIC), 2004)
    fit = ib.fit(model, "3sls")
    c = coefficients(fit)
    solve = np.linalg.inv([[1, -c["a, b"]], [-c["b, a"], 1]])
    last, wanted = model.panel.frame.query("firm == 3")["a"].iloc[-1], []
    for row in later.frame.query("firm == 3").itertuples():
        right = [
            c["a, Intercept"] + c["a, x"] * row.x + c["a, lag(a)"] * last,
            c["b, Intercept"] + c["b, z"] * row.z + c["b, w"] * row.w,
        ]
        wanted.append(solve @ right)
        last = wanted[-1][0]
    assert_allclose(wide(fit.predict(later)).loc[3], wanted)

    pulse = model.panel.column("year") == 2001
    moved = ib.counterfactual(fit, model.panel.assign(z=lambda f: f["z"] + pulse))
    first = solve[:, 1] * c["b, z"]
    second = solve[:, 0] * c["a, lag(a)"] * first[0]
    assert_allclose(wide(moved.table).loc[3][:2], [first, second])
    # An outcome that is set loses its own equation in those rows, and only there.
    moved = ib.counterfactual(fit, model.panel.assign(b=lambda f: f["b"] + pulse))
    second = solve[:, 0] * c["a, lag(a)"] * c["a, b"]
    assert_allclose(wide(moved.table).loc[3][:2], [[c["a, b"], 1], second])


def test_growth_adds_up_and_logs_are_undone(market):
    panel = market(years=6).panel.assign(y=lambda f: np.exp(f["a"] / 3), n=lambda f: f["b"] ** 2)
    equations = ["diff(log(y)) ~ x + lag(log(y))", "log1p(n) ~ z + lag(y)"]
    fit = ib.fit(ib.RandomCoefficientSystem(panel, equations), "2sls")
    c, rows = coefficients(fit), panel.frame.query("firm == 0")
    more = panel.assign(x=lambda f: f["x"] + (f["year"] == 2001))
    table = ib.counterfactual(fit, more).table.loc[0]
    step, back = c["diff(log(y)), x"], c["diff(log(y)), lag(log(y))"]
    wanted = [step, back * step, back * (1 + back) * step]
    assert_allclose(wide(table)["diff(log(y))"][:3], wanted)
    rise = c["log1p(n), lag(y)"] * rows.y.iloc[1] * np.expm1(step)
    assert wide(table)["n"][2002] == pytest.approx((1 + rows.n.iloc[2]) * np.expm1(rise))


def test_a_nonlinear_term_follows_its_outcome_and_an_instrumented_one_is_given(market):
    model = market(equations=["a ~ b + I(b**2) + x", "b ~ z + w"], instruments=["I(z**2)"])
    fit, frame = ib.fit(model, "2sls"), model.panel.frame
    c = coefficients(fit)
    b = frame.b + c["b, z"]
    found = ib.counterfactual(fit, model.panel.assign(z=frame.z + 1)).table
    wanted = c["a, b"] * (b - frame.b) + c["a, I(b ** 2)"] * (b**2 - frame.b**2)
    assert_allclose(wide(found)["a"], wanted)

    fit = ib.fit(market(equations=["a ~ b + x"], endogenous="b", instruments="z"), "2sls")
    found = ib.counterfactual(fit, model.panel.assign(b=frame.b + 1)).table
    assert_allclose(found["estimate"], coefficients(fit)["a, b"])


def test_forecasts_with_firm_effects_cover_for_old_and_new_firms(lasting):
    whole = lasting(firms=[30] * 5, years=14)
    frame = whole.panel.frame
    early, old = frame.year < 2012, frame.firm % 5 > 0
    fit = ib.fit(whole.replace(panel=whole.panel.select(early & old)), "rcm3sls")
    errors = []
    for rows in (~early & old, early & ~old):
        table = fit.predict(whole.panel.select(rows), kind="outcome", level=0.9, draws=200)
        covered = table["observed"].between(table["lower"], table["upper"])
        assert 0.82 < covered.mean() < 0.98
        errors.append(table["residual"].std())
    assert errors[0] < errors[1] / 1.5


def test_changes_that_a_fit_cannot_follow_are_refused(market, lasting):
    model = market()
    more = model.panel.assign(level=lambda f: f["level"] + 1, x=lambda f: f["x"] + 1)
    for fit in (ib.fit(model, "within"), ib.fit(model.replace(firm_effects=True), "2sls")):
        with pytest.raises(ib.DataError, match="level was changed, but this fit has no estimate"):
            ib.counterfactual(fit, more)
    fit = ib.fit(model, "rcm2sls")
    with pytest.raises(ib.DataError, match="sector has a new category"):
        fit.predict(model.panel.frame.assign(year=lambda f: f["year"] + 4, sector=99))
    fit = ib.fit(market(equations=["a ~ x + lag(a):C(sector)"], random=[]), "ols")
    with pytest.raises(ib.OptionError, match="cannot be worked out"):
        fit.predict()
