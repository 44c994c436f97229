import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import innobayes as ib


def fit(panel, formula, family="normal", method="ml", weights=None, **options):
    model = ib.PanelRegression(panel, formula, family, weights)
    return ib.fit(model, method, seed=1, progress=False, **options)


def design(frame, columns, *effects):
    dummies = [pd.get_dummies(frame[x], drop_first=bool(k)) for k, x in enumerate(effects)]
    return np.column_stack([frame[columns], *dummies]).astype(float)


def test_weighted_least_squares_is_that_of_statsmodels(made):
    found = fit(made(), "y ~ x + q + offset(z) | sector^year", weights="w", errors="standard")
    frame = found.model.sample.frame.assign(cell=lambda f: f["sector"] * 10 + f["year"])
    theirs = sm.WLS(frame["y"] - frame["z"], design(frame, ["x", "q"], "cell"), frame["w"]).fit()
    np.testing.assert_allclose(found.summary().iloc[:2, :2].T, [theirs.params[:2], theirs.bse[:2]])
    robust = found.summary(errors="robust")["se"].iloc[:2]
    np.testing.assert_allclose(robust, np.asarray(theirs.HC1_se)[:2])
    assert found.statistics["r2"] == pytest.approx(theirs.rsquared)
    np.testing.assert_allclose(found.predict(draws=5)["residual"], theirs.resid, atol=1e-9)


def test_the_negative_binomial_is_that_of_statsmodels(made):
    found = fit(made(), "n ~ x + offset(log(size)) | firm + year", "negbin", errors="standard")
    frame = found.model.sample.frame
    x, options = design(frame, ["x"], "firm", "year"), {"exposure": frame["size"]}
    start = np.append(sm.Poisson(frame["n"], x, **options).fit(disp=0).params, 0.1)
    peer = sm.NegativeBinomial(frame["n"], x, **options)
    for kind, cov_type in (("standard", "nonrobust"), ("robust", "HC0")):
        theirs = peer.fit(start, "newton", 100, disp=0, cov_type=cov_type)
        factor = np.sqrt(len(x) / (len(x) - 1)) if kind == "robust" else 1
        expected = np.array([theirs.params, theirs.bse * factor])[:, [0, -1]]
        np.testing.assert_allclose(found.summary(errors=kind).iloc[:, :2].T, expected, rtol=1e-5)


@pytest.mark.parametrize("effects", ["firm + year", "sector + year", "0"])
def test_the_jackknife_is_that_of_refits(made, effects):
    panel, formula = made(12), f"y ~ x + q | {effects}"
    found = fit(panel, formula)
    refits = (fit(panel.select(panel.column("firm") != k), formula) for k in range(12))
    moves = np.array([each.estimates["beta"] - found.estimates["beta"] for each in refits])
    expected = np.sqrt(11 / 12 * np.sum(moves**2, axis=0))
    np.testing.assert_allclose(found.summary(var_names="beta")["se"], expected, rtol=1e-6)
    later = fit(panel, formula, errors="standard").summary(errors="jackknife")
    pd.testing.assert_frame_equal(later, found.summary())


def test_the_examples_corrected_citations_are_an_outcome():
    found = fit(
        ib.examples.example_panel(), "cites_corrected ~ log(sales) | sector + year", "poisson"
    )
    assert found.converged and 0.5 < found.estimates["beta"].item() < 1.2
    with pytest.raises(ib.DataError, match="whole numbers for a posterior"):
        found.model.build()


def test_two_stage_least_squares_and_its_tests_are_the_literal_ones(made):
    options = {"endogenous": ["x"], "instruments": ["z", "z2"], "errors": "standard"}
    found = fit(made(), "ye ~ x + q | firm", method="iv", **options)
    frame = found.model.sample.frame
    x, z, y = (
        design(frame, ["x", "q"], "firm"),
        design(frame, ["z", "z2", "q"], "firm"),
        frame["ye"],
    )
    fitted = z @ np.linalg.lstsq(z, x)[0]
    beta = np.linalg.lstsq(fitted, y)[0]
    variance = (
        np.sum((y - x @ beta) ** 2) / (len(y) - x.shape[1]) * np.linalg.inv(fitted.T @ fitted)
    )
    np.testing.assert_allclose(
        found.summary().iloc[:2, :2].T, [beta[:2], np.diag(variance)[:2] ** 0.5]
    )

    def f_test(outcome):
        return sm.OLS(outcome, z).fit().f_test(np.eye(z.shape[1])[:2]).fvalue

    assert found.statistics["first_stage_f[x]"] == pytest.approx(f_test(frame["x"]))
    for end in ("ar_lower[x]", "ar_upper[x]"):
        assert 2 * f_test(y - found.statistics[end] * frame["x"]) == pytest.approx(
            stats.chi2.isf(0.05, 2)
        )
    assert found.statistics["df"] == 1 and not found.warnings


def test_the_control_function_covers_the_truth_where_poisson_does_not(made):
    options = {"endogenous": "x", "instruments": "z + z2", "errors": "clustered"}
    fits = [
        fit(made(60, seed=k), "ne ~ x + q | firm", "poisson", "iv", **options) for k in range(24)
    ]
    rows = pd.DataFrame([each.summary().loc["beta[x]"] for each in fits])
    z = (rows["estimate"] - 0.5) / rows["se"]
    assert abs(z.mean()) < 0.6 and 0.7 < z.std() < 1.4
    assert sum(x.statistics["ar_lower[x]"] < 0.5 < x.statistics["ar_upper[x]"] for x in fits) >= 20
    assert fit(made(60), "ne ~ x + q | firm", "poisson").summary().loc["beta[x]", "lower"] > 0.6


def test_a_useless_instrument_gives_an_unbounded_set_and_a_warning(made):
    found = fit(made(), "ye ~ x | firm", method="iv", endogenous=["x"], instruments=["w"])
    assert found.warnings[0].code == "weak_instruments" and "inf" in found.warnings[0]
    assert found.statistics["ar_upper[x]"] == np.inf


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ sector | firm", {}, "No variation is left in sector"),
        ("y ~ x + I(2 * x)", {}, "collinear with x"),
        ("y ~ x", {"weights": "z"}, r"z holds weights.*negative, but firm \d+ has -"),
        ("y ~ x", {"family": "poisson"}, "y cannot be negative"),
        ("y ~ x | log(q)", {}, "Cannot read the effect"),
        ("y ~ x | firm | q ~ z", {}, "pass endogenous="),
        ("y ~ x | sectr", {}, "Did you mean 'sector'"),
        ("y ~ x", {"method": "iv"}, "iv needs endogenous"),
        ("y ~ x", {"method": "iv", "endogenous": ["q"]}, "Unknown term 'q'"),
        (
            "y ~ x + q | firm",
            {"method": "iv", "endogenous": ["x", "q"], "instruments": ["z", "sector"]},
            r"Too few instruments.*\(x, q\).*\(z\).*sector add nothing",
        ),
    ],
)
def test_bad_input_is_named(made, formula, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        fit(made(), formula, **options)


def test_an_absorbed_regressor_is_named_beside_the_others(made):
    found = fit(made(), "y ~ x + sector | firm")
    assert list(found.summary(var_names="beta").index) == ["beta[x]"]
    assert "No coefficient is estimated for sector" in found.warnings[0]


@pytest.mark.parametrize(("outcome", "family"), [("y", "normal"), ("n", "negbin")])
def test_classical_fits_predict(made, forms, outcome, family):
    whole = made()
    late = whole.column("year") > 2004
    found = fit(whole.select(~late), f"{outcome} ~ log(size) + x | firm + year", family)
    forms.predicts(found, "size", whole.select(late))
    new = found.predict(whole.frame.query("year == 2003").assign(firm=lambda f: f["firm"] + 100))
    assert np.corrcoef(new["estimate"], new["observed"])[0, 1] > 0.5


def test_a_new_category_and_a_lagged_outcome_are_refused(made):
    panel = made()
    with pytest.raises(ib.DataError, match="sector has a new category, 9"):
        fit(panel, "y ~ x | sector").predict(panel.assign(sector=9))
    with pytest.raises(ib.DataError, match="y is on both sides"):
        ib.counterfactual(fit(panel, "y ~ lag(y) + x"), panel.assign(x=0.0))


def test_the_negative_binomial_converges_on_citations_with_many_zeros():
    panel = ib.examples.example_panel(1999)
    found = fit(panel, "cites ~ log(sales) | sector + year", "negbin", errors="standard")
    frame = found.model.sample.frame.assign(x=lambda f: np.log(f["sales"]))
    mean, alpha = found.predict(draws=2)["estimate"].to_numpy(), found.estimates["alpha"].item()
    scores = (frame["cites"] - mean) / (1 + alpha * mean)
    assert found.converged and np.abs(scores @ design(frame, ["x"], "sector", "year")).max() < 1e-3
    assert fit(panel, "cites ~ log(sales) | firm + year", "negbin", errors="standard").converged
