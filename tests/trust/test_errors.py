"""One vocabulary of standard errors, and functions and tests of the estimates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import innobayes as ib

TERMS = "lgspilltec1 lgspillsic1 lppent1 lemp1 lgrd1 lgrd1_dum lsales_ind lsales_ind1 lpind_ind"
LABOUR, CAPITAL = "beta[log(employment)]", "beta[log(capital)]"
# pyfixest 0.60.0 without a small-sample factor: the errors of the first three terms.
PYFIXEST = [
    ({"errors": "robust"}, [0.03706136294997059, 0.009509868576611605, 0.01023518650399717]),
    ({"errors": "clustered"}, [0.07328812803384507, 0.01850406744029741, 0.01704097544022685]),
    (
        {"errors": "clustered", "cluster": "sic2"},
        [0.07030774820893272, 0.021325625477988008, 0.023242714513641488],
    ),
    (
        {"errors": "clustered", "cluster": ["cusip", "year"]},
        [0.06912976991614292, 0.017202778541683908, 0.019829107742895834],
    ),
    (
        {"errors": "newey-west", "lags": 1},
        [0.04410910422826411, 0.010974649642074468, 0.011707546791013025],
    ),
    (
        {"errors": "driscoll-kraay", "lags": 2},
        [0.031311431720217234, 0.0061715115761971084, 0.016710057168399396],
    ),
    (
        {"errors": "jackknife", "cluster": "sic2"},
        [0.08366935744246168, 0.022938392519839257, 0.028418123939463438],
    ),
]


def fit(model, method, **options):
    return ib.fit(model, method, seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def spillovers(data_file):
    frame = pd.read_csv(data_file("bsv_spillovers.csv")).assign(sic2=lambda f: f["sic"] // 100)
    formula = f"lsales ~ {' + '.join(TERMS.split())}"
    return fit(ib.ProductionFunction(ib.Panel(frame, "cusip", "year"), formula), "within")


@pytest.fixture(scope="module")
def within(chemicals):
    return fit(chemicals, "within")


@pytest.fixture(scope="module")
def counts(chemicals):
    return ib.LatentFactorPoisson(chemicals.panel, "patents ~ log(rd)", False, "common")


@pytest.mark.parametrize(("choice", "expected"), PYFIXEST)
def test_each_kind_is_pyfixests_up_to_its_stated_factor(spillovers, choice, expected):
    table, sample = spillovers.summary(**choice), spillovers.model.sample
    rows, firms = spillovers.statistics["n_obs"], spillovers.statistics["n_firms"]
    slopes = 9 + sample.frame["year"].nunique() - 1
    factor = rows / (rows - slopes - firms)
    if choice["errors"] in ("clustered", "jackknife"):
        count = sample.frame[np.atleast_1d(choice.get("cluster", "cusip"))].nunique().min()
        clustered = count / (count - 1) * (rows - 1) / (rows - slopes - 1)
        factor = clustered if choice["errors"] == "clustered" else (count - 1) / count
    np.testing.assert_allclose(table["se"].iloc[:3] / np.sqrt(factor), expected, rtol=1e-6)
    assert list(table) == ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize("kind", ["standard", "robust", "jackknife", "bootstrap", "newey-west"])
def test_other_errors_need_no_refit_even_on_a_loaded_fit(counts, kind, tmp_path):
    fit(counts, "fixed-effects", errors="clustered").save(tmp_path / "fit.nc")
    direct = fit(counts, "fixed-effects", errors=kind)
    pd.testing.assert_frame_equal(
        ib.load(tmp_path / "fit.nc").summary(errors=kind), direct.summary()
    )
    assert direct.errors.lower().startswith(kind) and direct.errors in repr(direct)


def test_the_jackknife_is_the_default_and_is_near_literal_refits(counts):
    found, panel = fit(counts, "fixed-effects"), counts.panel
    firms = counts.sample.firms
    assert found.errors == f"jackknife by firm ({len(firms)} clusters)"
    assert "Effects: firm and year" in repr(found)
    moves = ib.influence(found, refits=0, progress=False).table.iloc[:, 0]
    for firm in moves.abs().nlargest(3).index:
        rest = counts.replace(panel=panel.select(panel.column(panel.firm) != firm))
        refit = fit(rest, "fixed-effects").estimates["beta"] - found.estimates["beta"]
        assert moves[firm] == pytest.approx(refit.item(), rel=0.1)
    se = np.sqrt((moves**2).sum() * (1 - 1 / len(firms)))
    assert found.summary()["se"].item() == pytest.approx(se)


def test_combinations_and_tests_are_those_of_statsmodels(chemicals):
    found, frame = fit(chemicals, "ols"), chemicals.sample.frame
    x = np.log(frame[["employment", "capital"]]).join(pd.get_dummies(frame["year"], dtype=float))
    groups = {"groups": pd.factorize(frame["company"])[0]}
    theirs = sm.OLS(np.log(frame["sales"]), x).fit(cov_type="cluster", cov_kwds=groups)
    both = [LABOUR, CAPITAL]
    np.testing.assert_allclose(found.covariance.loc[both, both], theirs.cov_params().iloc[:2, :2])
    picks = np.eye(x.shape[1])[:2]
    total = theirs.t_test(picks.sum(axis=0))
    row = found.combine(f"{LABOUR} + {CAPITAL}").iloc[0]
    np.testing.assert_allclose(row, np.hstack([total.effect, total.sd.ravel(), *total.conf_int()]))
    ours = found.test(f"{LABOUR} = 0.6", f"{CAPITAL} = 0.4")
    joint = theirs.wald_test((picks, [0.6, 0.4]), scalar=True)
    assert (ours.statistic, ours.df, ours.p) == pytest.approx((joint.statistic, 2, joint.pvalue))
    a, b = theirs.params.iloc[:2]
    slope = np.array([1 / b, -a / b**2])
    se = np.sqrt(slope @ theirs.cov_params().iloc[:2, :2] @ slope)
    assert found.combine(f"{LABOUR} / {CAPITAL}")["se"].item() == pytest.approx(se)


def test_few_clusters_get_t_quantiles(within):
    row = within.summary(errors="jackknife", cluster="sector").iloc[0]
    assert row["upper"] == pytest.approx(row["estimate"] + stats.t.ppf(0.975, 2) * row["se"])


def test_a_misspelt_label_lists_the_right_one(within):
    with pytest.raises(ib.OptionError, match=r"Did you mean 'beta\[log\(capital\)\]'"):
        within.test("beta[log(capitol)] = 0")


@pytest.mark.parametrize(
    "text",
    [
        "open('made', 'w')",
        "__import__('os').mkdir('made')",
        f"{LABOUR}.real",
        f"[{LABOUR}][0]",
        "1",
    ],
)
def test_an_expression_cannot_run_code(within, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in (within.combine, within.test):
        with pytest.raises(ib.InnobayesError):
            call(text)
    assert not list(tmp_path.iterdir())


def test_unusable_clusters_are_refused_with_their_cause(chemicals):
    panel = chemicals.panel.assign(one=1, gaps=lambda f: f["year"].where(f["year"] != 1993))
    found = fit(chemicals.replace(panel=panel), "within")
    with pytest.raises(ib.InnobayesError, match="needs several values of one"):
        found.summary(errors="clustered", cluster="one")
    with pytest.raises(ib.DataError, match=r"Cannot cluster by gaps.*in 1993"):
        found.summary(errors="jackknife", cluster="gaps")
    with pytest.raises(ib.InnobayesError, match="Unknown column 'sectr'"):
        found.summary(cluster="sectr")


def test_one_firm_gets_standard_errors_and_no_jackknife(counts):
    panel = counts.panel
    largest = panel.frame.groupby(panel.firm)["patents"].sum().idxmax()
    found = fit(counts.replace(panel=panel.select(panel.column(panel.firm) == largest)), "msl")
    assert found.errors == "standard"
    with pytest.raises(ib.InnobayesError, match="needs more than one firm"):
        found.summary(errors="jackknife")


def test_a_regressor_that_varies_by_industry_draws_a_warning():
    panel = ib.examples.example_panel()
    panel = panel.assign(pool=lambda f: f.groupby(["sector", "year"])["randd"].transform("sum"))
    found = fit(ib.ProductionFunction(panel, "log(sales) ~ log(capital) + log1p(pool)"), "within")
    (caution,) = (each for each in found.warnings if each.code == "industry_regressor")
    se = found.summary(errors="clustered", cluster="sector").loc["beta[log1p(pool)]", "se"]
    assert caution.parameters == ("beta[log1p(pool)]",) and f"{se:.3g}" in caution


def test_kappa0_has_a_finite_error_where_kappa1_is_on_its_boundary(counts):
    trend = counts.panel.assign(rd=lambda f: f["rd"].where(f["rd"] > 0))
    model = counts.replace(panel=trend, dynamic=True)
    truth = {"kappa1": 0.9999, "beta": 0.05, "kappa0": 1e-4, "sigma": 0.01}
    fits = (
        fit(model.replace(panel=model.simulate(k, **truth).panel), "fixed-effects")
        for k in range(8)
    )
    table = next(x for x in fits if x.estimates["kappa1"] > 0.9989).summary(errors="standard")
    assert np.isnan(table.loc["kappa1", "se"]) and 0 < table.loc["kappa0", "se"] < 1e-3


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "saved_fits/v1").glob("*.nc")), ids=lambda x: x.stem
)
def test_a_fit_of_the_first_release_takes_other_errors(path):
    found = ib.load(path)
    before = found.summary()
    assert found.errors and list(found.covariance) == list(before.index)
    if found.method in ("em", "olley-pakes"):  # Their other errors repeat the whole bootstrap.
        return
    table = found.summary(errors="clustered")
    pd.testing.assert_series_equal(table["estimate"], before["estimate"])
    assert (table["se"].fillna(1) >= 0).all() and table["se"].notna().any()
    pd.testing.assert_frame_equal(found.summary(), before)
