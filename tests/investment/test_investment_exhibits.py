"""The paper's tables, and its variants of the model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.signal import lfilter

import innobayes as ib

distance = partial(ib.fit, method="minimum-distance", starts=6, progress=False, seed=1)


def test_a_parameter_held_at_its_estimate_changes_nothing_else(simulated, tmp_path):
    model, _ = simulated(500)
    free = distance(model)
    distance(model, fixed={"rho": free.estimates["rho"].item()}).save(tmp_path / "held.nc")
    held = ib.load(tmp_path / "held.nc")
    a, b = free.summary(), held.summary()
    np.testing.assert_allclose(b["estimate"], a["estimate"], atol=1e-5)
    assert held.statistics["df"] == free.statistics["df"] + 1
    assert np.isnan(b["se"]["rho"]) and (b["se"] <= 1.0001 * a["se"]).drop("rho").all()
    assert np.isfinite(held.summary(errors="jackknife")["se"].drop("rho")).all()
    assert not any(each.code == "boundary" for each in held.warnings)
    without = distance(model, fixed={"sigma_e": 0, "beta[3]": 0})
    assert without.estimates["sigma_e"] == 0 and without.estimates["beta"] == 0
    assert without.statistics["j"] > free.statistics["j"] + 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["rho"]}, "maps parameters"),
        ({"fixed": {"rh": 1}}, "Unknown parameter"),
        ({"fixed": {"rho": 1.2}}, "at most 1"),
        ({"fixed": {"rho": "x"}}, "must be a number"),
        ({"fixed": {"sigma_x": 0.1}}, "only zero"),
        ({"fixed": {"sigma_e": -1}}, "standard deviation"),
        ({"fixed": {"rho": 0.9}, "technology_lags": 2}, "no rho"),
    ],
)
def test_bad_variants_are_refused(blank, options, message):
    with pytest.raises(ib.OptionError, match=message):
        distance(blank(90), **options)


def test_moving_average_technology_is_recovered_from_the_literal_equations():
    firms, years, a = 4000, 10, 0.6
    x, y, w, e = np.random.default_rng(0).standard_normal((4, firms, years + 12))
    delta, gamma = [-0.10, 0.04, 0.05], [0.25, 0.15, 0.08]

    def moving(weights, series):
        return lfilter(weights, 1, series)

    b, m = 0.03 * x, 0.05 * x + moving(gamma, y)
    g = moving(delta, y) + a * m
    ds = moving([1, -1], moving([0.12, 0.1, 0.07], x) + moving([0, 0, 0, 1], b))
    growth = {
        "s": ds + moving([0, 0, 0, 1], g),
        "k": g + moving([1, -1], b) + 0.08 * e,
        "r": moving([0, 1], g) + moving([1, -1], m),
    }
    columns = {name: np.exp(each[:, -years:].cumsum(axis=1)) for name, each in growth.items()}
    columns["q"] = (0.08 * x + 0.05 * y + 0.3 * w)[:, -years:]
    index = pd.MultiIndex.from_product([range(firms), range(years)], names=["firm", "year"])
    frame = pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index)
    model = ib.InvestmentFactorModel(ib.Panel(frame, "firm", "year"), *"qskr", return_lag=0)
    fit = distance(model, technology_lags=2)
    truth = {"a": a, "delta0": delta[0], "gamma0": gamma[0] / delta[0], "sigma_y": 0.05}
    truth |= {f"delta[{j}]": delta[j] for j in (1, 2)} | {f"gamma[{j}]": gamma[j] for j in (1, 2)}
    found = fit.summary().loc[list(truth)]
    assert (abs(found["estimate"] - pd.Series(truth)) < 3 * found["se"]).all()
    assert fit.statistics["p_j"] > 0.01 > distance(model).statistics["p_j"]
    variances = ib.variance_decomposition(fit, shares=False)["estimate"]
    assert variances["dr"].sum() == pytest.approx(growth["r"][:, -years:].var(), rel=0.03)
    path = ib.impulse_responses(fit)["estimate"].to_dict()
    assert path["y", "dk", 2] == pytest.approx(delta[2] + a * gamma[2], abs=0.005)
    assert np.isfinite(fit.predict(frame.reset_index().query("firm < 3"), draws=20)["se"]).any()


def test_table_3s_common_window_and_joint_tests(simulated):
    model, _ = simulated(300)
    table, z = ib.covariance_table(model, 3, window="common"), model.sample.grid(model.z)
    products = np.stack([z[:, 3:, 0] * z[:, 3 - h : -h, 2] for h in (2, 3)], axis=-1).mean(axis=1)
    mean = products.mean(axis=0)
    assert table.cross["q, dk"].loc[-2, "estimate"] == pytest.approx(mean[0])
    wald = len(products) * mean @ np.linalg.solve(np.cov(products.T), mean)
    assert table.joint["wald"].to_dict()["dk", 2] == pytest.approx(wald)


def test_the_pages_calls_give_the_exhibits(data_file, paper_exhibits, monkeypatch):
    frame = pd.read_csv(data_file("hall_1977_85.csv")).rename(columns={"netcap": "capital"})
    more = pd.read_csv(data_file("hall_panel.csv"))[["cusip", "year", "ardsic", "investment"]]
    panel = ib.Panel(frame.merge(more), "cusip", "year", "ardsic")
    monkeypatch.setattr(ib, "fit", partial(ib.fit, starts=6, progress=False), raising=False)
    found = paper_exhibits("investment.md", panel=panel)
    assert len(found) == 9
    assert dict(found["Table 4"].foot)["Held fixed"] == ["rho", "rho", ""]
    model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
    rows = model.sample.frame.assign(ds=model.rates[:, 1])
    shares = found["Table 2"].frame.loc["diff(log(sales))"]
    for name, dummies in (("", ""), ("_industry", "+ C(ardsic)"), ("_firm", "+ C(cusip)")):
        expected = 1 - smf.ols(f"ds ~ C(year) {dummies}", rows).fit().rsquared
        assert shares[f"within_year{name}"] == pytest.approx(expected)


def test_diagonal_weights_warn_when_they_shrink_a_variance(example):
    panel = ib.data_prep.drop_jumps(example.panel, ["sales", "capital"])
    fit = distance(example.replace(panel=panel), weights="diagonal")
    row = ib.covariance_fit(fit).loc[0, "dr", "dr"]
    assert row["estimate"] < 0.8 * row["observed"]
    assert any(each.startswith("Diagonal weights bias") for each in fit.warnings)
