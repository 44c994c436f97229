"""Inputs that have tripped other packages, on every model that they can affect."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.inference.production import instruments


def without_2004(case):
    """Every firm has 2001-03 and 2005-07."""
    whole = case.frame.groupby("id")["year"].transform("size") == 9
    return case.frame[whole & (case.frame["year"] != 2004) & (case.frame["year"] <= 2007)]


@pytest.mark.parametrize(
    ("name", "changes"),
    [("patents", {}), ("production", {}), ("system", {}), ("investment", {"lags": 1})],
)
def test_the_lag_after_a_gap_is_missing(cases, name, changes):
    case, frame = cases(name), without_2004(cases(name))
    model = case.model(frame, **changes)
    assert set(model.sample.frame["year"]) - {2002} == {2003, 2006, 2007}
    assert (model.dropped["year"] == 2005).sum() == frame["id"].nunique()
    # ret enters only through its lag, so 2003's can matter only if 2005 takes it.
    other = frame.assign(ret=frame["ret"].mask(frame["year"] == 2003, frame["id"]))
    assert case.fit(other, **changes).summary().equals(case.fit(frame, **changes).summary())


def test_the_games_knowledge_and_rivals_are_missing_after_a_gap(cases):
    model = cases("game").model(without_2004(cases("game")), policy="log(F) + log(lag(M)) + s")
    assert set(model.sample.frame["year"]) == {2003, 2007}
    assert model.dropped.query("year == 2005")["reason"].str.contains("last year's").all()


def test_no_difference_or_pair_of_years_spans_a_gap(cases):
    var, production = cases("panel_var"), cases("production")
    plain = {"leaders": None, "leader_variables": None}
    fit = var.fit(without_2004(var), "within", **plain)
    assert fit.statistics["n_obs"] == 4 * fit.statistics["n_firms"]
    static = {"formula": "log(sales) ~ log(labour) + log(rd)", "exogenous": []}
    fit = production.fit(without_2004(production), "difference-gmm", **static)
    assert fit.statistics["n_obs"] == 4 * fit.statistics["n_firms"]
    led = var.model(var.frame[var.frame["year"] != 2004])
    assert 2005 not in set(led.sample.frame["year"])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("year", 2001, "repeated: firm 1 in 2001"),
        ("year", None, "firm 1 has no value in data row 2"),
        ("id", None, r"id is missing in 1 row\(s\), first in data row 2"),
        ("rd", "n.d.", "rd must hold numbers, but firm 1 has 'n.d.' in 2002"),
    ],
)
def test_a_bad_row_is_named(case, column, value, message):
    frame = case.frame.astype({column: object})
    frame.loc[1, column] = value
    with pytest.raises(ib.DataError, match=message):
        case.model(frame)


def require_dropped(fit, reference, name):
    assert any(name in text and "dropped" in text.lower() for text in fit.warnings)
    assert fit.statistics["df"] == reference.statistics["df"]
    assert fit.statistics["j"] == pytest.approx(reference.statistics["j"], rel=1e-6)
    assert_allclose(fit.summary(), reference.summary(), rtol=1e-5)


@pytest.mark.parametrize("method", ["2sls", "3sls", "rcm2sls", "rcm3sls", "within"])
def test_a_systems_redundant_instrument_is_named_and_dropped(cases, method):
    case = cases("system")
    frame = case.frame.assign(twice=2 * np.log(case.frame["pool"]), boom=case.frame["year"] == 2004)
    reference = case.fit(frame, method, instruments=["C(year)"])
    for spare in ("twice", "boom"):
        require_dropped(case.fit(frame, method, instruments=["C(year)", spare]), reference, spare)


@pytest.mark.parametrize("method", ["system-gmm", "difference-gmm", "wooldridge"])
def test_a_production_functions_redundant_instrument_is_named_and_dropped(cases, method):
    case = cases("production")
    frame = case.frame.assign(twice=2 * case.frame["ret"], boom=case.frame["year"] == 2004)
    for spare in ("lag(twice)", "boom"):
        formula = f"{case.arguments['formula']} + {spare}"
        fit = case.fit(frame, method, formula=formula, exogenous=["ret", spare])
        require_dropped(fit, case.reference(method), spare)


def test_the_bootstraps_size_leaves_the_estimates_alone(cases):
    case = cases("production")
    formula = case.arguments["formula"] + " + log(pool) + C(sector)"
    model = case.model(formula=formula, exogenous=["ret", "log(pool)"])
    options = case.methods["olley-pakes"] | {"starts": 1}
    few, more = (
        ib.fit(model, "olley-pakes", seed=1, **options | {"bootstrap": draws}).summary()
        for draws in (20, 50)
    )
    assert few["estimate"].equals(more["estimate"])
    assert (np.array([few["se"], more["se"]]) > 0).all()
    assert np.isfinite([few, more]).all()


def test_the_games_bootstrap_leaves_the_estimates_alone(cases):
    few = cases("game").reference()
    more = ib.fit(few.model, "em", **few.settings | {"bootstrap": 20}).summary()
    assert few.summary()["estimate"].equals(more["estimate"])
    assert (more["se"] > 0).all()


@pytest.mark.parametrize("method", ["system-gmm", "difference-gmm"])
def test_too_many_instruments_are_counted_before_the_heavy_work(monkeypatch, method):
    index = pd.MultiIndex.from_product([range(20), range(1950, 2010)], names=["id", "year"])
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(1200, 2)), index, ["y", "x"])
    model = ib.ProductionFunction(ib.Panel(frame, "id", "year"), "y ~ x")
    monkeypatch.delattr(instruments.Equations, "first_step")
    # 1 + ... + 58 lagged levels; then 59 dummies, or 60 dummies and 58 lagged differences.
    count = 1711 + (59 if method == "difference-gmm" else 118)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=f"{count:,} instruments outnumber the 20 firms"),
    ):
        ib.fit(model, method, instrument_lags=(2, None))


def test_zero_rd_under_a_log_is_dropped_and_counted(case):
    zero = (case.frame["year"] == 2004) & case.frame["id"].between(11, 15)
    frame = case.frame.assign(rd=case.frame["rd"].mask(zero, 0))
    # No dummy can stand in for a growth rate, or for the decision that the game explains.
    explained = case.kind in (ib.InvestmentFactorModel, ib.InnovationGame)
    reason = "rd is zero" if explained else ".*zero dummy"
    model = case.model(frame)
    dropped = model.dropped[model.dropped["reason"].str.match(reason)]
    assert dropped.index.tolist() == frame.index[zero].tolist()
    assert "Left out 5 row(s) of 5 firm(s)" in repr(model)
    for method in case.methods:
        assert np.isfinite(case.fit(frame, method).summary()).all(axis=None)


@pytest.mark.parametrize("method", ["msl", "fixed-effects"])
def test_a_firm_that_never_patents_is_reported_and_changes_nothing(cases, method):
    case = cases("patents")
    idle = case.frame[case.frame["id"] == 1].assign(id=999, patents=0)
    frame = pd.concat([case.frame, idle])
    fit = case.fit(frame, method)
    assert fit.model.dropped.query("id == 999")["reason"].str.contains("patents is zero").any()
    assert fit.summary().equals(case.reference(method).summary())
    by_firm, rows = case.log_likelihood(frame)
    assert (len(by_firm), rows.sum()) == (fit.statistics["n_firms"], fit.statistics["n_obs"])


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_counts_with_no_zero_fit(cases, family):
    case = cases("patents")
    frame = case.frame.assign(patents=case.frame["patents"] + 1 + 9 * (case.frame.index % 3))
    for method in case.methods:
        fit = case.fit(frame, method, family=family)
        assert fit.converged
        assert np.isfinite(fit.summary(var_names="beta")).all(axis=None)


def test_in_the_game_a_firm_that_never_innovates_is_reported_and_changes_nothing(cases):
    case = cases("game")
    assert (case.frame["patents"] > 0).all()  # So its other tests are of a panel with no zero.
    idle = case.frame[case.frame["id"] == 1].assign(id=999, patents=0)
    fit = case.fit(frame := pd.concat([case.frame, idle]))
    assert "no knowledge yet" in fit.model.dropped.query("id == 999")["reason"].iloc[-1]
    assert_allclose(fit.summary(), case.reference().summary(), rtol=1e-8)
    assert case.log_likelihood(frame)[1].sum() == fit.statistics["n_obs"]


def test_a_misspelt_prior_gets_the_valid_names(case):
    with pytest.raises(ib.OptionError, match="Unknown prior") as caught:
        case.model(priors={case.scale.capitalize(): ib.Prior("HalfNormal", sigma=1)})
    assert f"Did you mean {case.scale!r}" in str(caught.value)
    assert all(name in str(caught.value) for name in case.model().priors)


def test_a_normal_prior_on_a_scale_is_refused_by_name(case):
    with pytest.raises(ib.OptionError, match=f"^{case.scale} lies between 0 and inf"):
        case.model(priors={case.scale: ib.Prior("Normal", sigma=1)})


def reordered(frame):
    order = ["toys", "unused", "oil", "cars", "steel", "food", "drugs"]
    return frame.assign(sector=pd.Categorical(frame["sector"], order))


def test_the_industries_order_changes_no_estimate(case):
    assert_allclose(case.fit(reordered(case.frame)).summary(), case.reference().summary(), 1e-6)


@pytest.mark.parametrize(
    ("name", "method", "variable", "changes"),
    [
        ("patents", "msl", "loadings", {"loadings": "industry", "dynamic": False}),
        ("production", "ols", "beta", {"formula": "log(sales) ~ log(rd) + lag(ret) + C(sector)"}),
        ("system", "rcm3sls", "group_beta", {}),
    ],
)
def test_each_industrys_effect_carries_its_own_label(cases, name, method, variable, changes):
    case = cases(name)
    frame, oil = reordered(case.frame), case.frame["sector"] == "oil"
    frame["sales"] *= np.exp(3 * oil)
    frame["patents"] = frame["patents"].mask(oil, frame["patents"] * (1 + 5 * (frame["year"] % 2)))
    table = case.fit(frame, method, **changes).summary(var_names=variable)
    assert "oil" in table["estimate"].idxmax()
    assert not table.index.str.contains("unused").any()


def test_a_firm_whose_patents_have_no_class_gets_no_zero_over_zero():
    patents = pd.DataFrame({"patent": range(1, 5), "assignee": list("abcc")})
    patents = patents.assign(application_year=1990, grant_year=1991)
    data = dp.read_patent_tables(patents.assign(**{"class": ["G06F", "G06F", None, None]}))
    assert "2 patents with no class" in repr(data)
    firms = ib.Panel(pd.DataFrame({"id": list("abc"), "t": 1990, "rd": [1.0, 2, 4]}), "id", "t")
    counts = dp.class_counts(data)
    with pytest.warns(UserWarning, match=r"1 firm\(s\) have no classified patent"):
        assert np.isfinite(dp.jaffe_proximity(counts)).all(axis=None)
    pooled = dp.proximity_pool(firms, "rd", counts)
    assert pooled.numeric("rd_spill").tolist() == [2, 1, 0]
    assert any("1 firm(s)" in note for note in pooled.notes)
