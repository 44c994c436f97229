"""The model's roles and refusals, least squares, the preset, and what every fit must do."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import innobayes as ib
from innobayes.diagnostics.production.plots import plot_elasticities
from innobayes.examples import example_panel
from innobayes.inference.production.productivity import productivity
from innobayes.models.production.firms import simulate_firms

FORMULA = "log(sales) ~ log(employment) + log(capital) + log(randd) + log(pool_intra)"
SIMULATED = "y ~ labour + capital + rd_stock + spillover"


@pytest.fixture(scope="module")
def example():
    return ib.ProductionFunction(example_panel(1999), FORMULA, ["pool_intra"], ["capital", "randd"])


@pytest.fixture(scope="module")
def panel():
    panel = simulate_firms(120, 6, exit_rate=0.1, seed=1).panel
    return panel.assign(flat=3.0, twice=2 * panel.column("labour"), group=panel.column("firm") % 3)


def table(fit):
    return fit.summary(var_names="beta")[["estimate", "se"]].to_numpy().T


def test_within_gives_the_published_spillover_coefficients(data_file):
    panel = ib.Panel(pd.read_csv(data_file("bsv_spillovers.csv")), "cusip", "year")
    terms = "lgspilltec1 + lgspillsic1 + lppent1 + lemp1 + lgrd1"
    controls = "lgrd1_dum + lsales_ind + lsales_ind1 + lpind_ind"
    fit = ib.fit(ib.ProductionFunction(panel, f"lsales ~ {terms} + {controls}"), "within")
    assert table(fit)[0][:5].round(3).tolist() == [0.191, -0.005, 0.154, 0.636, 0.043]
    assert fit.statistics["n_obs"] == 9935


@pytest.mark.parametrize("errors", ["clustered", "standard"])
def test_least_squares_matches_statsmodels_and_linearmodels(example, errors):
    rows, formula = example.sample.frame, FORMULA.replace("log", "np.log")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(rows["company"])[0]}}
    peer = smf.ols(formula + " + C(year)", rows).fit(**clustered if errors == "clustered" else {})
    found = table(ib.fit(example, "ols", errors=errors))
    np.testing.assert_allclose(found, [peer.params[-4:], peer.bse[-4:]], rtol=1e-8)

    indexed = rows.set_index(["company", "year"]).assign(period=rows["year"].to_numpy())
    peer = PanelOLS.from_formula(formula + " + 1 + C(period) + EntityEffects", indexed)
    options = {"cov_type": "clustered", "cluster_entity": True, "debiased": False}
    peer = peer.fit(**options if errors == "clustered" else {})
    slopes = [name for name in peer.params.index if "np.log" in name]
    estimate, se = table(ib.fit(example, "within", errors=errors))
    np.testing.assert_allclose(estimate, peer.params[slopes], rtol=1e-8)
    factor = np.sqrt((len(rows) - 1) / (len(rows) - len(peer.params)) * 711 / 710)
    expected = peer.std_errors * (factor if errors == "clustered" else 1)
    np.testing.assert_allclose(se, expected[slopes], rtol=1e-8)


def test_zero_rd_is_dropped_and_counted(example):
    assert "736 row(s) of 97 firm(s): log(randd) is the log of zero" in repr(example)


@pytest.mark.parametrize(
    ("exogenous", "expected"),
    [
        (["spillover"], "0011001"),
        ("lag(spillover,1)", "0001001"),
        (["spillover", "capital"], "0111101"),
        (["spillover:capital"], "0000101"),
    ],
)
def test_exogenous_names_terms_variables_or_columns(panel, exogenous, expected):
    terms = "labour + capital + spillover + lag(spillover) + capital:spillover"
    formula = f"y ~ {terms} + labour:rd_stock + C(odd)"
    model = ib.ProductionFunction(panel.assign(odd=panel.column("firm") % 2), formula, exogenous)
    roles = {each.name: each.exogenous for each in model.data.regressors}
    order = [*terms.split(" + "), "labour:rd_stock", "C(odd)[T.1]"]
    assert "".join(str(int(roles[name])) for name in order) == expected


@pytest.mark.parametrize(
    ("terms", "options", "summed"),
    [
        ("labour + capital + spillover + C(group)", {"exogenous": ["spillover"]}, 2),
        ("labour + capital + spillover", {"inputs": ["labour", "capital"]}, 2),
        ("labour + capital + I(capital**2)", {}, 0),
        ("labour + capital + capital:spillover", {}, 0),
    ],
)
def test_returns_to_scale_add_up_only_elasticities(panel, terms, options, summed):
    fit = ib.fit(ib.ProductionFunction(panel, f"y ~ {terms}", **options), "ols")
    assert ("returns_to_scale" in fit.parameters) == bool(summed)
    if summed:
        assert fit.estimates["returns_to_scale"] == pytest.approx(table(fit)[0][:summed].sum())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ labour + flat", {}, "flat never varies"),
        ("y ~ labour + flat", {"exogenous": ["flat"]}, "flat never varies"),
        ("y ~ labour + twice", {}, "twice is collinear with labour"),
        ("y ~ labour + year", {}, "No variation is left in year after year effects"),
        ("y ~ labour", {"state": ["labor"]}, "Did you mean 'labour'"),
        ("y ~ labour", {"exogenous": 3}, "exogenous must be a list"),
        ("y ~ labour + lag(y)", {"exogenous": ["y"]}, "output itself"),
        ("y ~ labour - 1", {}, "always has a constant"),
        ("y ~ 1", {}, "no regressor"),
        ("y ~ labour", {"investment": "capital + labour"}, "must be one term"),
        ("y ~ labour", {"investment": "__import__('os')"}, "Unknown function"),
        ("y ~ labour", {"priors": {"sigma_v": ib.Prior("Normal", sigma=1)}}, "sigma_v lies"),
    ],
)
def test_refusals_name_the_cause(panel, formula, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        ib.ProductionFunction(panel, formula, **options)


def test_within_names_what_firm_effects_absorb(panel):
    with pytest.raises(ib.DataError, match="No variation is left in group after firm"):
        ib.fit(ib.ProductionFunction(panel, "y ~ labour + group"), "within")
    fit = ib.fit(ib.ProductionFunction(panel, "y ~ labour + C(group)"), "within")
    assert "No coefficient for C(group)[T.1], C(group)[T.2]" in fit.warnings[0]


def test_the_sourcing_preset_recovers_a_simulated_effect():
    frame, rng = simulate_firms(1500, rho=0.0, seed=1).panel.frame, np.random.default_rng(1)
    firm, year, industry = frame["firm"] - 1, frame["year"] - 2001, frame["firm"] % 10
    shares, pools = rng.dirichlet([2, 2, 1], 1500)[firm], rng.normal(0, 0.5, (2, 10, 8))
    home, abroad = pools[:, industry, year]
    idle = firm % 15 == 0
    y = frame["y"] - 0.15 * frame["spillover"] - 0.1 * frame["rd_stock"] * idle
    levels = {"va": y + 0.3 * shares[:, 1] * abroad, "l": frame["labour"], "k": frame["capital"]}
    levels |= {"R&D": frame["rd_stock"].mask(idle, -np.inf), "uk": home, "us": abroad}
    frame = np.exp(pd.DataFrame(levels)).assign(firm=firm, year=year, industry=industry)
    model = ib.ProductionFunction.technology_sourcing(
        ib.Panel(frame.assign(w_uk=shares[:, 0], w_us=shares[:, 1]), "firm", "year", "industry"),
        value_added="va",
        labour="l",
        capital="k",
        rd_stock="R&D",
        domestic_pool="uk",
        foreign_pool="us",
        domestic_share="w_uk",
        foreign_share="w_us",
    )
    assert model.dropped.empty
    assert np.array(model.data.terms)[model.data.inputs].tolist() == ["log(l)", "log(k)", "log_R&D"]
    found = ib.fit(model, "system-gmm").summary()
    found = found.loc[["beta[log(us):w_us]", "beta[log(uk):w_uk]", "beta[log_R&D]"]]
    assert (np.abs(found["estimate"] - [0.3, 0, 0.1]) < 3 * found["se"]).all()
    assert found["se"].max() < 0.04


def test_every_classical_fit_is_saved_compared_checked_and_reported(panel, tmp_path):
    roles = {"exogenous": ["spillover"], "state": ["capital", "rd_stock"]}
    model = ib.ProductionFunction(panel, SIMULATED, investment="investment", **roles)
    methods = {
        "ols": {},
        "within": {"errors": "standard"},
        "system-gmm": {"common_factor": True, "instrument_lags": (3, None), "collapse": True},
        "difference-gmm": {"steps": 2},
        "olley-pakes": {"degree": 2, "bootstrap": 5, "buettner": "rd_stock"},
        "wooldridge": {},
    }
    fits = {}
    for method, options in methods.items():
        fit = ib.fit(model, method, **options)
        fit.save(tmp_path / "fit.nc")
        fits[method] = loaded = ib.load(tmp_path / "fit.nc")
        again = ib.fit(loaded.model, method, **loaded.settings)
        for other in (loaded, again):
            pd.testing.assert_frame_equal(other.summary(), fit.summary())
        assert repr(ib.check(loaded)) == repr(ib.check(fit))
    page = ib.report(fits, tmp_path / "report.html").read_text()
    assert "Tests of the instruments" in page and "simulated" in page
    assert len(plot_elasticities(fits, ["rd_stock", "spillover"]).axes) == 2
    with pytest.raises(ib.OptionError, match="Did you mean 'spillover'"):
        plot_elasticities(fits, "spillovers")
    measured = productivity(fits["wooldridge"])["measured"].to_numpy()
    assert np.corrcoef(measured, panel.column("productivity"))[0, 1] > 0.8
