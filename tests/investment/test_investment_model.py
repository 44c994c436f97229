"""The model's mathematics against literal versions, and its handling of data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime

import innobayes as ib
from innobayes.models.investment import dynamics
from innobayes.models.investment.likelihood import log_density
from innobayes.models.investment.simulate import choose, simulate_growth

# Hall and Hayashi's Table 4, 1980-85, and Table 5 as (variable, source).
TABLE_4 = {
    2: ".081 .063 .099 .025 .027 .008 .027 -9.41 -.022 .037 .022 .296 .108 .988",
    3: "1.01 .111 .099 .072 .005 .046 -.977 -.215 .071 .025 .303 .114 .998",
}
TABLE_5 = {
    2: [[14, 5, 876], [114, 12, 0], [14, 12, 117], [11, 454, 0]],
    3: [[50, 6, 918], [136, 20, 0], [27, 20, 130], [21, 468, 0]],  # It prints 254 for 136.
}


def paper(tau):
    return dynamics.split(np.array(TABLE_4[tau].split(), float), tau, dynamics.PARAMETERS)


def defaults(tau, **changes):
    return choose(tau, dynamics.PARAMETERS, changes)


def literal_responses(p, tau, count):
    """(shock, lag, variable), by following the recursions one year at a time."""
    paths = []
    for shock in "xy":

        def x(t, shock=shock):
            return float(shock == "x" and t == 0)

        def u(t, shock=shock):
            return p["delta0"] * p["rho"] ** t if shock == "y" and t >= 0 else 0.0

        def b(t):
            return sum(p["beta"][j - tau] * x(t + tau - j) for j in range(tau, 4))

        def m(t):
            news = sum(p["eta"][j - tau] * x(t + tau - j) for j in range(tau, 4))
            return news + p["gamma0"] * u(t)

        def g(t):
            return u(t) + p["a"] * m(t)

        def s(t):
            return sum(p["lambda"][j] * x(t - j) for j in range(tau)) + b(t - tau)

        paths.append(
            [
                [
                    p[f"sigma_{shock}"] * (t == 0),
                    s(t) - s(t - 1) + g(t - tau),
                    g(t) + b(t) - b(t - 1),
                    g(t - 1) + m(t) - m(t - 1),
                ]
                for t in range(count)
            ]
        )
    return np.array(paths)


def literal_covariance(p, tau, years):
    """Of z in the given years, from a long moving average."""
    paths = literal_responses(p, tau, 400)
    loadings = np.zeros((len(years), 4, 2, 450))
    for at, year in enumerate(years - years.min()):
        loadings[at, :, :, 40 - year : 440 - year] = paths.transpose(2, 0, 1)
    flat = loadings.reshape(4 * len(years), -1)
    return flat @ flat.T + np.diag(np.tile([p["sigma_z"], 0, p["sigma_e"], 0], len(years)) ** 2)


@pytest.mark.parametrize("tau", [2, 3])
def test_table_4_gives_table_5(tau):
    variances = dynamics.variances(dynamics.to_coordinates(paper(tau)), tau)
    np.testing.assert_allclose(variances, np.array(TABLE_5[tau]) / 1e4, atol=1e-4, rtol=0)


@pytest.mark.parametrize("rho", [0.9, -0.4, 0.0])
@pytest.mark.parametrize("tau", [1, 2, 3])
def test_closed_forms_equal_the_literal_recursions(tau, rho):
    p = defaults(tau, rho=rho)
    point = dynamics.to_coordinates(p)
    np.testing.assert_allclose(
        dynamics.responses(point, tau, 11), literal_responses(p, tau, 12), atol=1e-14
    )
    expected = literal_covariance(p, tau, np.arange(8))[:, :4]
    np.testing.assert_allclose(dynamics.autocovariances(point, tau, 7), expected, atol=1e-14)


@pytest.mark.parametrize(("tau", "p"), [(1, defaults(1)), (2, paper(2)), (3, paper(3))])
def test_closed_form_covariances_equal_a_long_simulation(tau, p):
    z = simulate_growth(p, 200_000, 7, np.random.default_rng(0))
    later, first = z.reshape(len(z), -1), z[:, 0]
    mean = later.T @ first / len(z)
    error = np.sqrt(((later**2).T @ first**2 / len(z) - mean**2) / len(z))
    closed = dynamics.autocovariances(dynamics.to_coordinates(p), tau, 6)
    assert np.abs((mean - closed) / error).max() < 4


@given(st.sampled_from([1, 2, 3]), st.integers(0, 1000))
def test_signs_and_twins_leave_the_process_as_it_is(tau, seed):
    point = np.random.default_rng(seed).normal(0, 0.5, dynamics.size(tau))
    p = dynamics.split(dynamics.to_parameters(point, tau), tau, dynamics.PARAMETERS)
    assert p["lambda"][0] > 0 > p["delta0"]
    assert min(p["sigma_z"], p["sigma_e"]) > 0
    twins = dynamics.twins(point, tau)
    assert len(twins) in {1: (0, 2), 2: (1,), 3: (0,)}[tau]
    for other in [dynamics.to_coordinates(p), *twins]:
        np.testing.assert_allclose(
            *(dynamics.autocovariances(each, tau, 6) for each in (other, point)), atol=1e-9
        )


def test_the_papers_a_for_two_years_is_not_identified():
    (twin,) = dynamics.twins(dynamics.to_coordinates(paper(2)), 2)
    assert twin[0] == pytest.approx(1 + 0.027 / 0.008)
    own = dynamics.to_coordinates(paper(2))
    first, second = (
        literal_responses(dynamics.as_dataset(dynamics.to_parameters(c, 2), 2).variables, 2, 6)
        for c in (own, twin)
    )
    np.testing.assert_allclose(first, second, atol=1e-12)


@pytest.mark.parametrize("nu", [np.inf, 3.5])
def test_likelihood_with_gaps_equals_scipys(simulated, nu):
    model, p = simulated(60, 10, 0.15, gestation=2)
    stack = dynamics.autocovariances(dynamics.to_coordinates(p), 2, model.patterns.lags)
    expected = []
    for firm in range(len(model.sample.firms)):
        rows = model.sample.firm_index == firm
        matrix = literal_covariance(p, 2, model.sample.year_index[rows])
        law = stats.multivariate_t(shape=matrix * (1 - 2 / nu), df=nu)
        expected.append(law.logpdf(model.z[rows].ravel()))
    np.testing.assert_allclose(model.patterns.pointwise(model.z, stack[None], nu)[0], expected)


@pytest.mark.parametrize("nu", [np.inf, 3.5])
def test_likelihood_slopes_and_compression(simulated, nu):
    model, p = simulated(300, 6, 0.1)
    point, patterns = dynamics.to_coordinates(p), model.patterns
    rows, layout = (patterns.compressed if np.isinf(nu) else patterns.by_firm)(model.z)

    def stack(at):
        return dynamics.autocovariances(at, 3, patterns.lags)

    def total(at, nu=nu):
        return patterns.pointwise(model.z, stack(at)[None], nu).sum()

    values, slopes, nu_slope = log_density(stack(point), nu, rows, *layout.arrays)
    assert values.sum() == pytest.approx(total(point))
    exact = slopes.ravel() @ dynamics.jacobian(stack, point)[1]
    np.testing.assert_allclose(exact, approx_fprime(point, total, 1e-8), atol=5e-3)
    if np.isinf(nu):
        assert len(rows) < 150
    else:
        assert nu_slope == pytest.approx((total(point, nu + 1e-6) - total(point)) / 1e-6, 1e-4)


def test_replicates_have_the_models_covariance(blank):
    model, p = blank(6000, 7, 0.1), defaults(3)
    stack = dynamics.autocovariances(dynamics.to_coordinates(p), 3, model.patterns.lags)
    grid = model.sample.grid(model.patterns.draw(stack, 12.0, np.random.default_rng(0)))
    for lag in range(4):
        products = grid[:, lag:, :, None] * grid[:, : grid.shape[1] - lag, None]
        sample = np.nanmean(products, axis=(0, 1))
        np.testing.assert_allclose(sample, stack[4 * lag : 4 * lag + 4], atol=0.002, rtol=0.03)


@pytest.mark.parametrize("return_lag", [0, 1, 2])
def test_simulated_panels_keep_the_timing_and_the_gaps(simulated, blank, return_lag):
    model, p = simulated(3000, 8, 0.05, return_lag=return_lag)
    assert model.panel.simulated
    assert model.dropped.equals(blank(3000, 8, 0.05, return_lag=return_lag).dropped)
    expected = dynamics.autocovariances(dynamics.to_coordinates(p), 3, 0)
    np.testing.assert_allclose(np.cov(model.z.T), expected, atol=0.002, rtol=0.03)


def changed(model, change, **ids):
    return model.replace(panel=ib.Panel(change(model.panel.frame), "firm", "year", **ids))


def test_zero_and_negative_levels_are_counted(blank):
    def spoil(frame):
        frame.loc[3, "r"], frame.loc[12, "s"], frame.loc[23, "k"] = 0, -1, np.nan
        return frame

    model = changed(blank(20), spoil)
    assert model.dropped["reason"].value_counts().to_dict() == {
        "the year before is not in the panel": 20,
        "r is zero or negative, so it has no log": 1,
        "r was zero or negative the year before": 1,
        "s is zero or negative, so it has no log": 1,
        "s was zero or negative the year before": 1,
        "k is missing, then or a year before": 2,
    }
    assert "1 row(s) of 1 firm(s): r is zero or negative" in repr(model)
    assert np.isfinite(model.z).all()
    assert model.replace(panel=model.simulate(1).panel).dropped.equals(model.dropped)


def test_lags_go_by_the_calendar(blank):
    model = changed(blank(20), lambda frame: frame[frame["year"] != 2004])
    assert sorted(set(model.sample.frame["year"])) == [2001, 2002, 2003, 2006, 2007, 2008]


def test_industry_year_means_are_removed(blank):
    def sectors(frame):
        codes = (frame["firm"] % 3).where(frame["firm"] > 1, 9).where(frame["firm"] > 0)
        return frame.assign(sic=pd.Categorical(codes))

    model = changed(blank(20), sectors, industry="sic")
    frame = model.sample.frame
    assert set(frame["firm"]) == set(range(2, 20))
    assert {"sic is missing"} < set(model.dropped["reason"])
    q = model.panel.lag("q")[frame.index]
    expected = q - q.groupby([frame["year"], frame["sic"]]).transform("mean")
    np.testing.assert_allclose(model.z[:, 0], expected, atol=1e-14)
    assert "17% too small" in model.cautions({"a": 0.5})[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gestation": 4}, "gestation"),
        ({"gestation": 2.0}, "whole number"),
        ({"lags": 8}, "longest span is 8. Lower lags to 7"),
        ({"lags": 0}, "lags must be"),
        ({"return_lag": -1}, "return_lag"),
        ({"return_lag": 30}, "No rows are left"),
        ({"family": "t"}, "student"),
        ({"rd": "rr"}, "Did you mean 'r'"),
        ({"rd": "s"}, "Nothing is left of the growth of s"),
        ({"priors": {"gamma0": ib.Prior("Normal", sigma=1)}}, "rd_impact"),
        ({"priors": {"sigma_z": ib.Prior("Normal", sigma=1)}}, "sigma_z lies between"),
        ({"priors": {"lambda": ib.Prior("Uniform", lower=-1, upper=0)}}, "positive by convention"),
        ({"family": "student", "priors": {"nu": ib.Prior("Exponential", lam=0.1)}}, "exceed 2"),
    ],
)
def test_bad_options_are_named(blank, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        blank(20).replace(**options)


def test_bad_data_are_named(blank):
    with pytest.raises(ib.DataError, match="firm 0 has inf in 2000"):
        changed(blank(20), lambda frame: frame.assign(k=np.inf))
    with pytest.raises(ib.DataError, match="Nothing is left of the growth of k"):
        changed(blank(20), lambda frame: frame.assign(k=frame["firm"] + 1))
    with pytest.raises(ib.DataError, match="steps by 5"):
        changed(blank(20), lambda frame: frame.assign(year=5 * frame["year"]), step=5)
    with pytest.raises(ib.DataError, match="the only firm of its year"):
        blank(1)


@pytest.mark.parametrize("given", [{"rho": 1}, {"delta0": 0.1}, {"beta": [1, 2]}, {"nu": 5}])
def test_bad_simulation_parameters_are_named(blank, given):
    with pytest.raises(ib.OptionError, match=next(iter(given))):
        blank(20).simulate(1, **given)
