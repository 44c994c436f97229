"""Olley-Pakes and Wooldridge against R, literal implementations and simulated firms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import innobayes as ib
from innobayes.models.production.firms import simulate_firms

ROLES = {"exogenous": ["spillover"], "state": ["capital", "rd_stock"], "investment": "investment"}
FORMULA = "y ~ capital + labour + rd_stock + spillover"
TRUTH = np.array([0.25, 0.6, 0.1, 0.15])
QUICK = {"degree": 2, "bootstrap": 20, "starts": 2, "seed": 1, "progress": False}


def firms(count, **options):
    panel, _ = simulate_firms(count, sigma_eta=0.0, rho=0.7, seed=1, **options)
    return ib.ProductionFunction(panel, FORMULA, **ROLES)


def table(fit):
    return fit.summary(var_names="beta")[["estimate", "se"]].to_numpy().T


@pytest.mark.parametrize(("survival", "capital"), [(False, 0.1572384134), (True, 0.1994835924)])
def test_matches_r_on_chilean_plants(data_file, survival, capital):
    panel = ib.Panel(pd.read_csv(data_file("chilean.csv")), "idvar", "timevar")
    roles = {"state": ["sX"], "investment": "inv", "year_effects": False}
    model = ib.ProductionFunction(panel, "Y ~ fX1 + fX2 + sX", **roles)
    estimate, se = table(
        ib.fit(model, "olley-pakes", degree=2, survival=survival, seed=1, workers=1)
    )
    # Labour is from prodest 1.0.1; capital from an R script of the joint least squares.
    assert estimate[:2] == pytest.approx([0.3143462582, 0.2555817952], rel=1e-8)
    assert estimate[2] == pytest.approx(capital, rel=1e-4)
    assert se[:2] == pytest.approx([0.0377, 0.0285], rel=0.2)


def test_runs_with_rd_and_exit_in_steps_of_five_years(data_file):
    frame = pd.read_csv(data_file("griliches_mairesse.csv"))
    roles = {"state": ["ldnpt", "ldrst"], "investment": "ldinv"}
    yearly, stepped = (
        ib.ProductionFunction(
            ib.Panel(frame, "index", "yr", step=step), "ldsal ~ lemp + ldnpt + ldrst", **roles
        )
        for step in (1, 5)
    )
    fit = ib.fit(stepped, "olley-pakes", bootstrap=20, seed=1)
    assert fit.converged and fit.statistics["n_exits"] > 300 and not fit.warnings
    assert table(fit)[0] == pytest.approx(table(ib.fit(stepped, "wooldridge"))[0], abs=0.02)
    with pytest.raises(ib.DataError, match=r"Too few years.*step="):
        ib.fit(yearly, "olley-pakes")


@pytest.mark.parametrize(("method", "options"), [("olley-pakes", QUICK), ("wooldridge", {})])
def test_recovers_the_elasticities_where_least_squares_misses(method, options):
    model = firms(1000)
    estimate, se = table(ib.fit(model, method, **options))
    assert (np.abs(estimate - TRUTH) < 3 * se).all() and se.max() < 0.02
    for naive in ("ols", "within"):
        assert table(ib.fit(model, naive))[0][1] - TRUTH[1] > 0.15


@pytest.mark.parametrize("timing", ["last-year", "next-year"])
def test_the_survival_correction_removes_the_bias_of_exit(timing):
    model = firms(4000, exit_rate=0.25)
    estimate, se = table(ib.fit(model, "olley-pakes", exit_timing=timing, **QUICK))
    assert (np.abs(estimate - TRUTH) < 3 * se).all()
    estimate, se = table(ib.fit(model, "olley-pakes", survival=False, **QUICK))
    assert TRUTH[0] - estimate[0] > 3 * se[0]


def test_buettner_recovers_the_effect_of_rd_on_productivity():
    rng, rows, omega, capital = np.random.default_rng(1), [], 0, 0
    rd = np.zeros(1000)
    for year in range(-20, 6):
        shocks = rng.normal(0, 0.2, (5, 1000))
        capital = 0.8 * capital + 0.4 * omega + shocks[0]
        omega = 0.6 * omega + 0.1 * rd + shocks[1]
        rd, labour = omega + capital + 3 * shocks[2], omega + shocks[3]
        y = 0.6 * labour + 0.3 * capital + omega + shocks[4] / 2
        columns = {"y": y, "l": labour, "k": capital, "rd": rd, "i": omega + capital / 2}
        rows += [pd.DataFrame(columns).assign(firm=range(1000), year=year)] * (year >= 0)
    frame = pd.concat(rows, ignore_index=True)
    frame.loc[:9, "rd"] = np.nan
    model = ib.ProductionFunction(ib.Panel(frame, "firm", "year"), "y ~ l + k", (), ["k"], "i")
    fit = ib.fit(model, "olley-pakes", buettner="rd", **QUICK)
    found = fit.summary().loc[["beta[l]", "beta[k]", "rd_effect"]]
    assert (np.abs(found["estimate"] - [0.6, 0.3, 0.1]) < 3 * found["se"]).all()
    assert found["se"].max() < 0.03 and "leaves out 10 row(s)" in fit.warnings[0]


def test_wooldridge_matches_a_literal_criterion_and_its_errors_the_spread():
    model = firms(150).replace(formula="y ~ labour + capital", exogenous=(), state=["capital"])
    frame = model.panel.frame.rename(columns={"labour": "l", "capital": "k", "investment": "i"})
    frame[["l1", "k1", "i1"]] = frame.groupby("firm")[["l", "k", "i"]].shift()

    def criterion(theta):
        b, a, ck, ci, rho = theta
        v = frame.y - b * frame.l - ck * frame.k - ci * frame.i
        past = ck * frame.k1 + ci * frame.i1 - a * frame.k1
        u = (frame.y - b * frame.l - a * frame.k - rho * past).dropna()
        return sum(np.sum((z.T @ e.to_numpy()) ** 2) for z, e in zip(bases, (v, u), strict=True))

    bases = [
        np.linalg.qr(smf.ols(f"y ~ C(year) + {z}", rows).exog)[0][:, -z.count("+") - 1 :]
        for z, rows in (("l + k + i", frame), ("k + l1 + k1 + i1", frame.dropna()))
    ]
    literal = minimize(criterion, [0.5, 0.3, 0.1, 0.5, 0.7]).x[:2]
    assert table(ib.fit(model, "wooldridge", degree=1))[0] == pytest.approx(literal, abs=1e-5)

    panels = (simulate_firms(150, 5, sigma_eta=0.0, seed=seed).panel for seed in range(40))
    models = (ib.ProductionFunction(panel, FORMULA, **ROLES) for panel in panels)
    runs = np.array([table(ib.fit(m, "wooldridge", degree=1, starts=1)) for m in models])
    assert runs[:, 1].mean(axis=0) == pytest.approx(runs[:, 0].std(axis=0), rel=0.3)


def test_the_estimate_does_not_depend_on_draws_ids_order_or_units():
    model = firms(300, exit_rate=0.2)
    frame = model.panel.frame.sample(frac=1, random_state=1)
    frame = frame.assign(firm="A" + frame["firm"].astype(str), capital=frame["capital"] + 14)
    other = model.replace(panel=ib.Panel(frame, "firm", "year"))
    first = table(ib.fit(model, "olley-pakes", **QUICK))
    second = table(ib.fit(other, "olley-pakes", **QUICK | {"bootstrap": 5, "seed": 2}))
    assert first[0] == pytest.approx(second[0], abs=1e-5) and np.isfinite(second).all()
    assert (first == table(ib.fit(model, "olley-pakes", **QUICK))).all()


def test_the_bootstrap_does_not_depend_on_workers_or_checkpoints(tmp_path):
    model, options = firms(100, exit_rate=0.2), QUICK | {"bootstrap": 45}
    alone = ib.fit(model, "olley-pakes", workers=1, **options).posterior["beta"]
    for workers in (2, 1):
        other = ib.fit(model, "olley-pakes", workers=workers, checkpoint=tmp_path, **options)
        np.testing.assert_allclose(other.posterior["beta"], alone, rtol=1e-12)
    assert len(list(tmp_path.iterdir())) == 3 and len(np.unique(alone[..., 0])) == 45


def test_rows_without_investment_are_counted_and_are_no_exits():
    model = firms(100)
    capex = np.exp(model.panel.column("investment")).mask(model.panel.column("year") == 2008, 0)
    model = model.replace(panel=model.panel.assign(capex=capex), investment="log(capex)")
    assert "100 row(s) of 100 firm(s): no investment: log(capex)" in repr(model)
    assert "No firm is seen to exit" in ib.fit(model, "olley-pakes", **QUICK).warnings[0]


def test_draws_that_miss_a_rare_category_are_counted():
    model = firms(100)
    panel = model.panel.assign(group=model.panel.column("firm") == 1)
    fit = ib.fit(
        model.replace(panel=panel, formula=FORMULA + " + C(group)"), "olley-pakes", **QUICK
    )
    assert "bootstrap draws were left out" in fit.warnings[-1]


@pytest.mark.parametrize("method", ["olley-pakes", "wooldridge"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"investment": None}, "needs a model with investment and state"),
        ({"state": ()}, "needs a model with investment and state"),
        ({"formula": FORMULA + " + lag(y)"}, r"remove lag\(y\)"),
        ({"investment": "labour"}, "No variation is left in labour after the series"),
        ({"investment": "capital"}, "No variation is left in capital after the states"),
    ],
)
def test_refuses_what_a_proxy_cannot_identify(method, changes, message):
    with pytest.raises(ib.InnobayesError, match=message):
        ib.fit(firms(50).replace(**changes), method)
