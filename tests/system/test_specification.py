"""What the system refuses, drops and reports."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import innobayes as ib
from innobayes.diagnostics.system.plots import plot_shrinkage
from innobayes.inference.system.shrinkage import shrinkage

System = ib.RandomCoefficientSystem
CLASSICAL = ["ols", "2sls", "3sls", "within", "between", "rcm2sls", "rcm3sls"]


def warned(fit, text):
    return any(text in warning for warning in fit.warnings)


def test_the_innovation_equation_as_printed_fails_the_rank_condition():
    model = System.paper(System.simulate_paper(0, scale=0.05).panel)
    printed = {**model.equations, "lninno": model.equations["lninno"] + " + lnsh + lnbrv"}
    with pytest.raises(ib.FormulaError, match=r"lninno is not identified.*rank.*only 1 indep"):
        model.replace(equations=printed)


def test_the_preset_takes_other_terms():
    panel = System.simulate_paper(0, scale=0.05).panel
    panel = panel.assign(share=np.exp(panel.column("lnsh")))
    model = System.paper(panel, {"lnsh": "lag(log(share))"})
    assert "lnrd, lag(log(share))" in model.system.labels
    assert len(model.dropped) == len(panel.firms)
    with pytest.raises(ib.OptionError, match="Did you mean 'lnsh'"):
        System.paper(panel, {"lnshare": "share"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equations": ["a ~ b + x + z", "b ~ a + z"]}, "equation a is not identified.*order"),
        ({"equations": ["a ~ b + x", "a ~ b + z"]}, "mapping"),
        ({"equations": []}, "empty"),
        ({"equations": [1]}, "list of texts"),
        ({"equations": ["a ~ 0"]}, "nothing on its right"),
        ({"equations": ["a ~ x + I(2 * x)"]}, r"I\(2 \* x\) is collinear with x"),
        ({"equations": ["a ~ x + I(a - x)"], "instruments": ["z"]}, "identity"),
        ({"endogenous": ["xx"]}, "Did you mean 'x'"),
        ({"instruments": ["I(a**2)"]}, "cannot be an instrument"),
        ({"instruments": ["lag(a, 0)"]}, "cannot be an instrument"),
        ({"random": ["b"]}, "b is endogenous"),
        ({"random": ["level"]}, "constant within groups"),
        ({"random": ["intercept"]}, "Did you mean 'Intercept'"),
        ({"lkj_eta": 0}, "positive"),
        ({"priors": {"spread": ib.Prior("Normal", sigma=1)}}, "spread lies between"),
    ],
)
def test_bad_models_are_refused_with_the_cause(market, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        market(**options)


def test_terms_computed_from_endogenous_variables_are_endogenous_but_lags_are_not(market):
    model = market(
        equations=["a ~ b + b:x + I(b**2) + lag(b) + x", "b ~ z + w + v"], instruments=["lag(a)"]
    )
    assert model.system.endogenous == ("a", "b", "I(b ** 2)", "b:x")
    assert {"lag(a)", "lag(b)"} <= set(model.system.exogenous)


def test_first_stages_are_added_only_until_the_system_is_square(market):
    model = market(equations="a ~ b + x", endogenous="b", instruments="z", random="Intercept")
    assert model.square.equations == ("a", "b (first stage)")
    assert list(model.square.labels[model.square.random]) == [
        "a, Intercept",
        "b (first stage), Intercept",
    ]
    with pytest.raises(ib.EstimationError, match="missing from endogenous"):
        market(equations={"demand": "a ~ b + x", "supply": "a ~ b + z"}).build()


def test_random_narrows_by_term_or_by_label(market):
    fit = ib.fit(market(random=["Intercept", "b, z"]), "rcm3sls")
    assert list(fit.estimates["random"]) == ["a, Intercept", "b, Intercept", "b, z"]
    assert "Delta" not in ib.fit(market(random=[]), "rcm3sls").variables


def test_redundant_instruments_and_dummies_are_named_and_change_nothing(market):
    model = market(equations=["a ~ b + x + C(year)", "b ~ a + z + w"], instruments=["v"])
    redundant = model.replace(instruments=["v", "I(2 * v)"])
    for method in ("3sls", "rcm3sls"):
        plain, fit = ib.fit(model, method), ib.fit(redundant, method)
        assert_allclose(fit.summary(), plain.summary(), rtol=1e-6)
        assert fit.statistics == pytest.approx(plain.statistics)
        assert warned(fit, "determine them: I(2 * v)")
    fit = ib.fit(market(equations="a ~ C(year) + year"), "2sls")
    assert warned(fit, "redundant dummies: a, C(year)[T.2003]")


def test_a_regressor_constant_within_groups_is_common_and_identified_between_them(market):
    model = market(firms=[10] * 60)
    assert "Constant within groups, so common and identified between them: level" in repr(model)
    fit = ib.fit(model, "rcm3sls")
    assert "a, level" not in fit.estimates["random"]
    estimate, se = fit.summary().loc["beta[a, level]", ["estimate", "se"]]
    assert abs(estimate - 0.5) < 3 * se
    assert se == pytest.approx(0.3 / np.sqrt(60), rel=0.35)
    assert float(fit.estimates["Delta"][0, 0]) == pytest.approx(0.3**2, rel=0.5)
    assert warned(ib.fit(model, "within"), "no estimate for: a, level")
    with pytest.raises(ib.EstimationError, match="2 groups cannot tell a random intercept"):
        ib.fit(market(firms=[9, 9]), "rcm3sls")


def test_a_group_too_small_for_its_own_regression_is_named_and_left_out(market):
    model = market(firms=[8] * 7 + [1])
    fit = ib.fit(model, "rcm3sls")
    assert warned(fit, "7 (too small, with 4 row(s))")
    assert (fit.statistics["n_obs"], fit.statistics["n_groups"]) == (224, 7)
    without = model.replace(panel=model.panel.select(model.panel.column("sector") < 7))
    assert_allclose(fit.summary(), ib.fit(without, "rcm3sls").summary())
    with pytest.raises(ib.EstimationError, match="Too few groups"):
        ib.fit(market(firms=[8, 1, 1]), "rcm2sls")


def test_a_group_in_which_a_variable_is_stuck_is_named(market):
    model = market()
    frame = model.panel.frame
    for column, reason in (("x", "3 (its rows cannot separate"), ("a", "3 (")):
        stuck = model.panel.assign(**{column: frame[column].where(frame.sector != 3, 1.0)})
        assert warned(ib.fit(model.replace(panel=stuck), "rcm3sls"), reason)
    with pytest.raises(ib.EstimationError, match="In the group 3, a is constant"):
        model.replace(panel=stuck).build()


def test_within_warns_of_lagged_endogenous_variables(market):
    assert warned(ib.fit(market(equations="a ~ lag(a) + x"), "within"), "Nickell")
    assert not warned(ib.fit(market(equations="a ~ lag(x) + x"), "within"), "Nickell")


def test_groups_keep_their_labels_and_missing_industries_are_counted(market):
    model = market()
    names = list("hgfedcba")
    labels = pd.Categorical.from_codes(model.panel.column("sector"), names)
    renamed = model.replace(panel=model.panel.assign(sector=labels))
    before, after = (ib.fit(each, "rcm3sls").estimates["group_beta"] for each in (model, renamed))
    assert_allclose(after.sel(group=names), before)
    sector = model.panel.column("sector")
    gaps = model.replace(panel=model.panel.assign(sector=sector.where(sector > 0)))
    assert set(gaps.dropped["reason"]) == {"sector is missing"}
    assert gaps.system.groups[0] == "1"


def test_weak_and_invalid_instruments_and_dependent_rows_are_reported(market):
    weak = market(equations="a ~ b + x", endogenous="b", instruments="v")
    assert warned(ib.fit(weak, "2sls"), "Weak instruments")
    invalid = market(firms=[40] * 8, equations="a ~ b", endogenous="b", instruments=["x", "z"])
    assert warned(ib.fit(invalid, "rcm2sls"), "overidentification test rejects")
    model = market(firms=[40] * 8)
    assert not ib.fit(model, "rcm2sls").warnings
    effect = np.random.default_rng(0).normal(size=320).repeat(4)
    lasting = model.replace(panel=model.panel.assign(a=model.panel.column("a") + effect))
    assert warned(ib.fit(lasting, "rcm2sls"), "from one year to the next")
    assert not warned(ib.fit(lasting, "rcm2sls", errors="clustered"), "from one year to the next")


def test_errors_that_add_up_to_zero_leave_3sls_without_weights(market):
    model = market(equations=["a ~ x + z", "b ~ x + z"])
    shares = model.replace(panel=model.panel.assign(b=1 - model.panel.column("a")))
    assert ib.fit(shares, "2sls").converged
    with pytest.raises(ib.EstimationError, match="identity"):
        ib.fit(shares, "3sls")


def test_simulation_feeds_lags_forward_and_undoes_logs(market):
    panel = market().panel
    panel = panel.assign(a=np.exp(panel.column("a")))
    model = System(panel, ["log(a) ~ b + lag(log(a))", "b ~ log(a) + z"])
    new, truth = model.simulate(1, beta={"log(a), lag(log(a))": 0.5}, Sigma=np.zeros((2, 2)))
    system = model.replace(panel=new).system
    residuals = system.residuals(system.by_group(truth["beta"], truth["group_beta"]))
    assert truth["beta"][2] == 0.5
    assert_allclose(residuals, 0, atol=1e-9)
    with pytest.raises(ib.OptionError, match="semidefinite"):
        model.simulate(Sigma=[[1, 2], [2, 1]])


def test_every_classical_fit_is_saved_compared_checked_and_reported(market, tmp_path):
    equations = {"supply": "a ~ b + x", "demand": "b ~ a + z"}
    model = market(equations=equations, instruments=["w"], random=["x", "z"], lkj_eta=3)
    loaded = []
    for method in CLASSICAL:
        fit = ib.fit(model, method, errors="clustered")
        fit.save(tmp_path / "fit.nc")
        loaded.append(ib.load(tmp_path / "fit.nc"))
        assert loaded[-1].model.options == model.options
        pd.testing.assert_frame_equal(
            loaded[-1].summary(var_names=fit.variables), fit.summary(var_names=fit.variables)
        )
    page = ib.report(loaded, tmp_path / "report.html").read_text()
    assert "overidentification" in page
    assert "partly pooled" in page


def test_shrinkage_sets_own_estimates_beside_pooled_ones(market):
    model = market(firms=[8] * 7 + [1], years=2, equations="a ~ x + level")
    fit = ib.fit(model, "rcm2sls")
    table, rows = shrinkage(fit), model.panel.frame.query("sector == 2")
    slope, intercept = np.polyfit(rows.x, rows.a, 1)
    level = fit.summary().loc["beta[a, level]", "estimate"] * rows.level.iloc[0]
    assert_allclose(table.xs("2", level="group")["own"], [intercept - level, slope])
    assert table.loc["a, x", "7"].drop("rows").isna().all()
    assert plot_shrinkage(fit).get_suptitle() == "Simulated data"
    with pytest.raises(ib.OptionError, match="random coefficients"):
        shrinkage(ib.fit(model, "2sls"))


@pytest.mark.parametrize("seed", range(4))
def test_irrelevant_instruments_still_give_a_sampler_its_start(market, seed):
    model = market(firms=[10] * 8, equations=["a ~ b + x", "b ~ a + z"])
    noise = np.random.default_rng(seed).lognormal(size=(4, len(model.panel)))
    model = model.replace(panel=model.panel.assign(**dict(zip("abxz", noise, strict=True))))
    (start,) = model.starting_points(1, np.random.default_rng(0))
    assert np.isfinite(start["beta"]).all()
    assert any("weak" in text for text in ib.fit(model, "rcm3sls").warnings)
