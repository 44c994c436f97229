"""Minimum distance, QML, and the tables derived from them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime
from statsmodels.tools.numdiff import approx_hess

import innobayes as ib
from innobayes.inference.investment import moments
from innobayes.inference.investment.covariance_table import covariance_table
from innobayes.inference.investment.derived import (
    covariance_fit,
    impulse_responses,
    variance_decomposition,
)
from innobayes.models.investment import dynamics

# From an independent SciPy script: estimate and standard error.
REFERENCE = {
    "a": (0.79436, 0.1914),
    "lambda[0]": (0.09645, 0.0041),
    "lambda[1]": (0.07565, 0.0047),
    "lambda[2]": (0.05261, 0.0047),
    "beta[3]": (0.01053, 0.0026),
    "eta[3]": (0.02363, 0.0059),
    "gamma0": (-1.30462, 0.3257),
    "delta0": (-0.13336, 0.0347),
    "sigma_x": (0.05502, 0.0094),
    "sigma_y": (0.01198, 0.0094),
    "sigma_z": (0.26581, 0.0094),
    "sigma_e": (0.09195, 0.0031),
    "rho": (0.99079, 0.0061),
}
METHODS = [
    ("minimum-distance", {}),
    ("minimum-distance", {"weights": "diagonal"}),
    ("minimum-distance", {"weights": "equal", "window": "common"}),
    ("qml", {}),
]


def fit(model, method="minimum-distance", seed=1, **options):
    return ib.fit(model, method, seed=seed, progress=False, **options)


def warns(result, text):
    return any(text in warning for warning in result.warnings)


def coordinates(vector, tau):
    return dynamics.to_coordinates(dynamics.split(vector, tau, dynamics.PARAMETERS))


@pytest.fixture(scope="module")
def optimal(hall):
    return fit(hall)


def test_minimum_distance_matches_the_reference(optimal):
    assert optimal.converged
    assert optimal.statistics["j"] == pytest.approx(309.088, abs=1e-3)
    assert optimal.statistics["df"] == 61
    table, expected = optimal.summary(), np.array(list(REFERENCE.values()))
    assert list(table.index) == list(REFERENCE)
    np.testing.assert_allclose(table["estimate"], expected[:, 0], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(table["se"], expected[:, 1], rtol=5e-4, atol=5e-5)


def test_the_seed_does_not_move_the_estimates(hall, optimal):
    assert fit(hall, seed=None).summary().equals(optimal.summary())


def test_shrunken_variances_get_a_warning(hall, optimal):
    row = covariance_fit(optimal).loc[0, "q", "q"]
    assert (round(row["estimate"], 3), round(row["observed"], 3)) == (0.074, 0.194)
    assert warns(optimal, "q 0.0738 against 0.194")
    equal = covariance_fit(fit(hall, weights="equal", starts=20)).loc[0, "q", "q"]
    assert equal["estimate"] == pytest.approx(equal["observed"])


@pytest.mark.parametrize("tau", [1, 2, 3])
@pytest.mark.parametrize(("method", "options"), METHODS)
def test_recovery_on_an_unbalanced_panel(simulated, method, options, tau):
    model, truth = simulated(3000, 9, 0.03, gestation=tau)
    result = fit(model, method, starts=10, **options)
    table = result.summary()
    assert result.converged
    assert not warns(result, "bias variances down")
    gaps = (table["estimate"] - np.hstack(list(truth.values()))) / table["se"]
    assert gaps.abs().max() < 3.5
    assert result.statistics.get("p_j", 1) > 0.001


def test_a_wrong_gestation_lag_is_rejected(simulated):
    model, _ = simulated(3000, 9, gestation=3)
    assert warns(fit(model.replace(gestation=1), starts=10), "J rejects")


@pytest.mark.parametrize("common", [False, True])
def test_moments_equal_a_literal_loop(simulated, common):
    model, _ = simulated(25, 9, 0.1)
    grid, expected = model.sample.grid(model.z), []
    for z in grid:
        seen = set(np.flatnonzero(np.isfinite(z[:, 0])))
        years = [t for t in seen if not common or {t - 1, t - 2} <= seen]
        row = []
        for h in range(3):
            pairs = [np.outer(z[t], z[t - h]) for t in years if t - h in seen]
            mean = np.mean(pairs, axis=0) if pairs else np.full((4, 4), np.nan)
            row += list(mean.ravel() if h else mean[np.triu_indices(4)])
        expected.append(row)
    by_firm = moments.firm_moments(grid, 2, moments.common_window(grid, 2) if common else None)
    np.testing.assert_allclose(by_firm, expected)
    np.testing.assert_allclose(moments.Moments.of(by_firm).errors, pd.DataFrame(expected).sem())


def test_diagonal_weights_give_the_textbook_sandwich_and_j(simulated):
    model, _ = simulated(400, 8, lags=3)
    result = fit(model, weights="diagonal", starts=10)
    by_firm, theta = moments.firm_moments(model.sample.grid(model.z), 3), result.summary()
    v = np.cov(by_firm.T) / len(by_firm)

    def misfit(at):
        return by_firm.mean(axis=0) - moments.implied(coordinates(at, 3), 3, 3)

    at = theta["estimate"].to_numpy()
    g, w = approx_fprime(at, misfit, 1e-8), np.diag(1 / np.diag(v))
    influence = np.linalg.solve(g.T @ w @ g, g.T @ w)
    np.testing.assert_allclose(theta["se"] ** 2, np.diag(influence @ v @ influence.T), rtol=1e-4)
    rest = np.eye(len(v)) - g @ influence
    j = misfit(at) @ np.linalg.pinv(rest @ v @ rest.T, 1e-10) @ misfit(at)
    assert result.statistics["j"] == pytest.approx(j, rel=1e-4)


def test_qml_errors_equal_those_taken_in_the_papers_parameters(simulated):
    model, _ = simulated(400, 6, family="student")
    z, lag = model.z.reshape(400, -1), np.subtract.outer(range(5), range(5))

    def by_firm(at):
        blocks = dynamics.autocovariances(coordinates(at, 3), 3, 4).reshape(5, 4, 4)
        matrix = np.block([[blocks[h] if h >= 0 else blocks[-h].T for h in row] for row in lag])
        return stats.multivariate_normal(cov=matrix).logpdf(z)

    clustered, standard = (fit(model, "qml", errors=e, starts=6) for e in ("clustered", "standard"))
    at = clustered.summary()["estimate"].to_numpy()
    assert clustered.statistics["loglik"] == pytest.approx(by_firm(at).sum())
    bread = np.linalg.inv(-approx_hess(at, lambda at: by_firm(at).sum(), 2e-5))
    scores = approx_fprime(at, by_firm, 1e-8)
    assert np.abs(bread @ scores.sum(axis=0) / np.sqrt(np.diag(bread))).max() < 0.01
    np.testing.assert_allclose(standard.summary()["se"], np.sqrt(np.diag(bread)), rtol=0.01)
    sandwich = np.linalg.norm(scores @ bread, axis=0)
    np.testing.assert_allclose(clustered.summary()["se"], sandwich, rtol=0.01)
    assert warns(standard, "not normal")


@settings(max_examples=3)
@given(st.integers(0, 100), st.floats(-6, 9), st.sampled_from(["minimum-distance", "qml"]))
def test_order_ids_and_units_do_not_matter(simulated, seed, power, method):
    model, _ = simulated(200, 7, 0.05, lags=3)
    frame = model.panel.frame.sample(frac=1, random_state=seed)
    frame = frame.assign(firm="A" + frame["firm"].astype(str), r=frame["r"] * 10**power)
    other = model.replace(panel=ib.Panel(frame.assign(q=100 * frame["q"]), "firm", "year"))
    first, second = (fit(each, method, starts=6).summary() for each in (model, other))
    second.loc[["sigma_x", "sigma_y", "sigma_z"]] /= 100
    np.testing.assert_allclose(second, first, rtol=1e-3, atol=1e-5)


def test_equivalent_values_of_a_are_named(simulated):
    model, _ = simulated(2000, 8, gestation=2, truth={"a": 1.6, "eta": [0.1, -0.05]})
    result = fit(model, "qml", starts=10)
    assert float(result.estimates["a"]) == pytest.approx(0.5, abs=0.1)
    assert warns(result, "fits exactly as well")


def test_boundaries_on_the_example_panel(example):
    result = fit(example)
    assert result.statistics["j"] == pytest.approx(181.94, abs=0.01)
    assert warns(result, "sigma_z is on the boundary")
    assert list(result.summary()["se"].isna().loc[lambda x: x].index) == ["sigma_z"]
    assert np.isfinite(variance_decomposition(result)).all(axis=None)
    folded = fit(example.replace(gestation=2), starts=15)
    assert folded.converged
    assert warns(folded, "a is on a boundary")
    assert list(folded.summary()["se"].isna().loc[lambda x: x].index) == ["a"]


def test_too_few_firms_or_years_get_clear_errors(blank):
    with pytest.raises(ib.DataError, match="74 moments, but only 74 firms"):
        fit(blank(74))
    with pytest.raises(ib.DataError, match="need more firms"):
        fit(blank(12), "qml")
    model = blank(200)
    year, firm = model.panel.column("year"), model.panel.column("firm")
    short = model.replace(panel=model.panel.select((year < 2005) | (firm < 10)))
    with pytest.raises(ib.DataError, match="16 moments at lags of 4 or more, but only 10 firms"):
        fit(short)
    with pytest.raises(ib.DataError, match="window without gaps"):
        fit(model.replace(panel=model.panel.select(year != 2004)), window="common")
    with pytest.raises(ib.DataError, match="needs 9 years"):
        covariance_table(model, lags=8)


def test_a_year_that_every_firm_lacks(simulated, tmp_path):
    """Growth rates exist in 2001, 2002, 2005 and 2006, so none are two years apart."""
    model, truth = simulated(3000, 7)
    model = model.replace(panel=model.panel.select(model.panel.column("year") != 2003))
    result = fit(model, starts=10)
    assert result.statistics["df"] == 61 - 16
    assert warns(result, "2 year(s) apart")
    table = result.summary()
    assert ((table["estimate"] - np.hstack(list(truth.values()))).abs() < 3.5 * table["se"]).all()
    observed = covariance_fit(result)["observed"]
    assert set(observed.index[observed.isna()].unique("lag")) == {2}
    assert list(covariance_table(model).tests.loc["q", "df"]) == [4, 0, 3, 2, 1]
    assert ib.report(result, tmp_path / "report.html").exists()


@pytest.mark.parametrize("option", [{"weights": "best"}, {"window": "one"}, {"starts": 0}])
def test_bad_options_are_named(blank, option):
    with pytest.raises(ib.OptionError, match=next(iter(option))):
        fit(blank(), **option)


def test_derived_results_cover_the_truth(simulated):
    model, truth = simulated(2000, 9)
    result, point = fit(model, "qml", starts=6), dynamics.to_coordinates(truth)
    responses = dynamics.responses(point, 3, 8).swapaxes(1, 2)
    variances = dynamics.variances(point, 3)
    for table, true in [
        (impulse_responses(result), responses),
        (impulse_responses(result, cumulative=True), responses.cumsum(axis=2)),
        (variance_decomposition(result, shares=False), variances),
        (variance_decomposition(result), variances / variances.sum(axis=1, keepdims=True)),
        (covariance_fit(result), moments.implied(point, 3, 4)),
    ]:
        assert (np.abs(table["estimate"] - true.ravel()) <= 3.5 * table["se"] + 1e-12).all()
    impact = impulse_responses(result).loc["x", "ds", 0]
    np.testing.assert_allclose(impact, result.summary().loc["lambda[0]"], rtol=0.04)


@pytest.mark.parametrize("tau", [1, 2, 3])
def test_covariance_table_shows_the_gestation_lag(simulated, tau):
    """With technology and capital's noise switched off, s-k forgets after the gestation lag."""
    quiet = {"beta": 0, "eta": 0, "a": 0.5, "gamma0": -2, "sigma_e": 1e-3}
    table = covariance_table(simulated(1500, 10, gestation=tau, truth=quiet)[0], level=0.999)
    assert table.first_lag["s-k"] == tau
    assert table.first_lag["q"] == 1
    leads = table.cross["q, s-k"]
    assert list(leads.index[leads["estimate"] > 3.5 * leads["se"]]) == list(range(tau))
    assert "simulated" in repr(table)


def test_covariance_table_equals_pandas(example):
    frame, table = example.sample.frame, covariance_table(example)
    ratio = np.log(frame["rd"] / example.panel.lag("capital")[frame.index])
    ratio -= ratio.groupby([frame["year"], frame["sector"]]).transform("mean")
    wide = frame.assign(ratio=ratio, q=example.z[:, 0]).pivot(index="year", columns="company")
    for cell, later, earlier in [
        (table.auto["r-k"].loc[2], "ratio", "ratio"),
        (table.cross["q, r-k"].loc[2], "ratio", "q"),
        (table.cross["q, r-k"].loc[-2], "q", "ratio"),
    ]:
        by_firm = (wide[later] * wide[earlier].shift(2)).mean()
        np.testing.assert_allclose(cell, [by_firm.mean(), by_firm.sem()])


def test_save_load_compare_check_and_report(example, tmp_path):
    model = example.replace(lags=3, return_lag=0, family="student")
    fits = {"qml": fit(model, "qml", starts=6), "md": fit(model, window="common", starts=10)}
    assert warns(fits["md"], "common window leaves out")
    for name, result in list(fits.items()):
        result.save(tmp_path / name)
        fits[name] = ib.load(tmp_path / name)
        assert fits[name].summary().equals(result.summary())
        assert covariance_fit(fits[name]).equals(covariance_fit(result))
        assert ib.check(fits[name]).table.loc["Convergence", "passed"]
    assert "do not use the same rows" in repr(ib.compare(fits))
    assert "What drives each series" in ib.report(fits, tmp_path / "report.html").read_text()


def test_the_papers_weights_take_each_firm_year_as_an_observation(hall):
    """The figures are an independent script's."""
    fit = ib.fit(hall, "minimum-distance", weights="firm-year", window="common", starts=20)
    found = fit.summary()["estimate"][["a", "eta[3]", "sigma_z"]]
    assert fit.statistics["criterion"] == pytest.approx(322.3, abs=0.3)
    assert (abs(found - [1.10, 0.037, 0.294]) < [0.006, 0.0006, 0.0006]).all()
    assert fit.errors == "clustered by firm (451 clusters)"


def test_optimal_weights_on_real_firms_send_the_user_to_the_jackknife(optimal, simulated):
    ratio = optimal.summary(errors="jackknife")["se"] / optimal.summary()["se"]
    assert ratio.median() > 1.5 and warns(optimal, "Report summary(errors='jackknife')")
    assert not warns(fit(simulated(3000, 9)[0], starts=10), "jackknife")
