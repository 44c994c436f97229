"""Against pyfixest 0.60.0, statsmodels 0.15.0 (bsv_productivity_iv) and ppmlhdfe (chuang)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import innobayes as ib

CASES = json.loads(Path(__file__).with_name("pyfixest_results.json").read_text())


def cases(prefix):
    return pytest.mark.parametrize("name", [name for name in CASES if name.startswith(prefix)])


def require_match(fit, name, factor=1.0, **tolerance):
    table, case = fit.summary(), CASES[name]
    labels = [f"beta[{term}]" for term in case["coef"]]
    tolerance = tolerance or {"rtol": 1e-6}
    np.testing.assert_allclose(table["estimate"][labels], list(case["coef"].values()), **tolerance)
    if case["se"]:
        np.testing.assert_allclose(
            table["se"][labels] * factor, list(case["se"].values()), **tolerance
        )


@cases("avz")
def test_aghion_van_reenen_and_zingales(name):
    panel = ib.examples.example_panel(1999).assign(
        lkl=lambda f: np.log(f["capital"] / f["employment"]),
        ls=lambda f: np.log(f["sales"]),
        lograndd=lambda f: np.log(f["randd"].where(f["randd"] > 0, 1)),
        lpre=lambda f: np.log(f["precites"]),
    )
    fit = ib.fit(
        ib.PanelRegression(panel, CASES[name]["formula"], "poisson"), "ml", errors="clustered"
    )
    factor = np.sqrt(1 - 1 / fit.statistics["n_firms"]) if name == "avz_firm_fe" else 1
    require_match(fit, name, factor, rtol=1e-5)


@cases("bsv")
def test_bloom_schankerman_and_van_reenen(name, data_file):
    frame = pd.read_csv(data_file("bsv_spillovers.csv")).rename(columns={"cusip": "id"})
    frame = frame.assign(**{f"g{k}": frame["grd_k1"] ** k for k in range(2, 7)})
    panel, formula = ib.Panel(frame, "id", "year"), CASES[name]["formula"]
    if name.endswith("iv"):
        main, effects, stage = formula.split("|")
        endogenous, instruments = stage.split("~")
        model = ib.PanelRegression(panel, f"{main} + {endogenous} | {effects}")
        fit = ib.fit(model, "iv", endogenous=[endogenous], instruments=[instruments])
    else:
        errors = (
            {"errors": "newey-west", "lags": 1} if name.endswith("nw1") else {"errors": "clustered"}
        )
        fit = ib.fit(ib.PanelRegression(panel, formula), "ml", **errors)
    rows, factor = fit.statistics["n_obs"], 1.0
    if name.endswith("nw1"):  # pyfixest's factor also has T / (T - 1).
        years = len(fit.model.sample.years)
        factor = np.sqrt(years / (years - 1) * (rows - 1) / rows)
    assert rows == CASES[name]["n"] and fit.statistics["singletons"] > 0
    # Across a firm's gap, pyfixest takes the row before as last year.
    gaps = name.endswith("nw1") and "productivity" not in name
    require_match(fit, name, factor, rtol=4e-3 if gaps else 1e-6)


def test_a_pooled_regression_with_an_intercept(data_file):
    panel = ib.read_panel(data_file("chilean.csv"), "idvar", "timevar")
    name = "chilean_lp_first_stage"
    require_match(
        ib.fit(ib.PanelRegression(panel, CASES[name]["formula"]), "ml", errors="clustered"), name
    )


@cases("chuang")
def test_chuang_hsu_kuan_and_yang(name, data_file):
    panel = ib.read_panel(data_file("chuang_hsu_kuan_yang.dta"), "PERMCO", "fyear")
    fit = ib.fit(
        ib.PanelRegression(panel, CASES[name]["formula"], "poisson"), "ml", errors="clustered"
    )
    require_match(fit, name, atol=5e-4)
    assert fit.statistics["n_obs"] == (CASES[name]["n"] or 1047)  # Stata kept its singletons.
    if name.endswith("year"):
        assert "oms_HHidx, oms_HHidx_square" in " ".join(fit.warnings)
