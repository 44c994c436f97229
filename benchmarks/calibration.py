"""Calibrate every model's methods: `python benchmarks/calibration.py [--replications N] [MODEL]`.

Each model gets a small template panel, and priors that keep the simulated firms plausible.
Finished replications stay in build/calibration, so an interrupted run resumes. The table goes
into docs/validation.md.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from tables import ROOT, replace_rows

import innobayes as ib
from innobayes import Prior

NUTS = {"chains": 2, "draws": 200, "tune": 200, "scouts": 0}


def blank(firms, years, columns, industries=1):
    """A balanced panel of independent lognormal columns."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(firms), range(years)], names=["firm", "year"])
    frame = pd.DataFrame(rng.lognormal(size=(len(index), len(columns))), index, columns)
    frame = frame.reset_index().assign(sector=lambda f: f["firm"] % industries)
    return ib.Panel(frame, "firm", "year", "sector" if industries > 1 else None, simulated=True)


def normal(mu, sigma):
    return Prior("Normal", mu=mu, sigma=sigma)


def around(centre, spread=0.25):
    return Prior("LogNormal", mu=np.log(centre), sigma=spread)


def textbook(*methods):
    """With the errors that take the model to be right, as it is for simulated firms."""
    return {f"{name}, standard": {"method": name, "errors": "standard"} for name in methods}


def patents():
    panel = blank(20, 10, ["rd", "size"])
    panel = panel.assign(patents=lambda f: np.ceil(5 * f["size"]))
    priors = {
        "beta": normal(0.3, 0.2),
        "kappa0": normal(0, 0.02),
        "kappa1": Prior("Beta", alpha=4, beta=4),
        "sigma": Prior("HalfNormal", sigma=0.2),
        "sigma_spread": Prior("HalfNormal", sigma=0.1),
    }
    model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", priors=priors)
    return model, {"nuts": NUTS | {"min_depth": 0}, **textbook("msl", "fixed-effects")}


def own_shocks(**options):
    """own shocks"""
    panel = blank(30, 8, ["rd", "size"])
    panel = panel.assign(patents=lambda f: np.ceil(5 * f["size"]))
    priors = {
        "beta": normal(0.3, 0.2),
        "sigma": Prior("HalfNormal", sigma=0.2),
        "own_rho": Prior("Beta", alpha=4, beta=1),
        "own_sigma": around(0.25),
    }
    if options:
        priors |= {"effect_mean": normal(1.5, 0.3), "effect_slope": normal(0.5, 0.3)}
        priors |= {"effect_sd": around(0.8)}
    options |= {"dynamic": False, "loadings": "common", "own_shocks": True, "priors": priors}
    model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", **options)
    others = {} if model.effects == "pooled" else {"fixed-effects": {}}
    return model, {"nuts": NUTS, "msl": {}, **others}


def pooled_effects():
    """own shocks, pooled effects"""
    return own_shocks(effects="pooled")


def regression():
    """pooled effects, varying slopes"""
    panel = blank(24, 5, ["x", "y"], industries=6)
    priors = {"beta": normal(0, 0.5), "effect_slope": normal(0, 0.5), "sigma": around(0.5)}
    priors |= {"effect_sd": around(0.7), "slope_sd": around(0.3)}
    options = {"effects": "pooled", "varying": ["log(x)"], "priors": priors}
    return ib.PanelRegression(panel, "y ~ log(x) | firm + year", **options), {"nuts": NUTS}


def panel_var():
    panel = blank(100, 6, ["x", "y", "market"], industries=10)
    panel = panel.assign(leader=lambda f: 1 * (f["firm"] < 10))
    model = ib.PanelVAR(panel, ["x", "y"], ["market"], "leader")
    model = model.replace(panel=model.simulate(0).panel)
    priors = {
        "zeta": normal(0.4 * np.eye(2), 0.15),
        "zeta_leader": normal(0, 0.2),
        "B": normal(0, 0.5),
        "drift": normal(0, 0.5),
        "tilt": normal(0, 0.2),
        "shock_scale": around(1),
        "shock_root": normal(0, 0.3),
        "initial_scale": around(2),
        "initial_root": normal(0, 0.5),
        "effect_scale": around(0.5),
        "effect_root": normal(0, 0.2),
    }
    qml = {"qml, clustered": {"method": "qml", "starts": 4, "errors": "clustered"}}
    return model.replace(priors=priors), {"nuts": NUTS, **qml, **textbook("within")}


def var_shocks():
    """common shocks, Student-t"""
    panel = blank(80, 6, ["x"], industries=10).assign(leader=lambda f: 1 * (f["firm"] < 10))
    model = ib.PanelVAR(panel, ["x"], leaders="leader", common_shocks=True, family="student")
    priors = {
        "zeta": normal(0.4, 0.15),
        "zeta_leader": normal(0, 0.2),
        "drift": normal(0, 0.5),
        "tilt": normal(0, 0.2),
        "shock_scale": around(1),
        "initial_scale": around(2),
        "effect_scale": around(0.5),
        "common_sigma": Prior("HalfNormal", sigma=0.6),
        "common_level": Prior("HalfNormal", sigma=1),
        "nu": around(6, 0.5),
    }
    model = model.replace(panel=model.simulate(0).panel, priors=priors)
    return model, {"nuts": NUTS | {"max_depth": 5}, "qml": {"starts": 2}}


def production():
    panel = blank(200, 6, ["sales", "labour", "capital", "investment"])
    formula = "log(sales) ~ log(labour) + log(capital)"
    model = ib.ProductionFunction(
        panel, formula, state=["log(capital)"], investment="log(investment)"
    )
    panel, truth = model.simulate(0)
    model = model.replace(panel=panel)
    priors = {
        name: around(truth[name], 0.2) if np.all(prior.scipy().support()[0] == 0) else
        normal(truth[name], 0.1 if name == "beta" else 0.04)
        for name, prior in model.priors.items()
    } | {"rho": Prior("Beta", alpha=10, beta=10)}  # fmt: skip
    return model.replace(priors=priors), {
        "nuts": NUTS,
        "system-gmm": {"common_factor": True, "instrument_lags": (3, 5)},
        "difference-gmm": {"common_factor": True, "instrument_lags": (3, 5)},
        "olley-pakes": {
            "bootstrap": 20,
            "degree": 2,
            "g_degree": 1,
            "starts": 2,
            "survival": False,
        },
        "wooldridge": {"degree": 2},
        "within": {},
        "ols": {},
    }


def production_options(**options):
    """common shocks, Student"""
    panel = blank(60, 5, ["sales", "labour", "pool"], industries=6)
    pool = panel.column("pool").groupby([panel.column("sector"), panel.column("year")])
    model = ib.ProductionFunction(
        panel.assign(pool=pool.transform("first")),
        "log(sales) ~ log(labour) + log(pool)",
        exogenous=["log(pool)"],
        **options or {"common_shocks": True, "family": "student"},
    )
    panel, truth = model.simulate(0)
    model = model.replace(panel=panel)
    priors = {
        name: around(truth[name], 0.2) if np.all(prior.scipy().support()[0] == 0) else
        normal(truth[name], 0.1 if name == "beta" else 0.04)
        for name, prior in model.priors.items()
    }  # fmt: skip
    priors |= dict.fromkeys({"rho", "common_rho"} & set(priors), Prior("Beta", alpha=10, beta=10))
    return model.replace(priors=priors), {"nuts": NUTS | {"tune": 100, "target_accept": 0.9}}


def momentum():
    """momentum, Student"""
    return production_options(momentum=True, family="student")


def system():
    panel = blank(80, 4, ["y1", "y2", "x1", "x2"], industries=8)
    model = ib.RandomCoefficientSystem(panel, ["y1 ~ y2 + x1", "y2 ~ y1 + x2"])
    exogenous = np.isin(model.system.terms, ["x1", "x2"])
    priors = {
        "beta": normal(1.0 * exogenous, 0.25),
        "spread": Prior("HalfNormal", sigma=0.2),
        "noise": around(0.5),
        "noise_spread": Prior("HalfNormal", sigma=0.2),
    }
    classical = textbook("rcm2sls", "rcm3sls", "2sls", "3sls", "within", "between")
    return model.replace(priors=priors), {"nuts": NUTS, **classical}


def system_firm_effects():
    """firm effects"""
    panel = blank(48, 5, ["y1", "y2", "x1", "x2"], industries=6)
    panel = panel.select(np.arange(len(panel)) % 13 > 0)
    model = ib.RandomCoefficientSystem(panel, ["y1 ~ y2 + x1", "y2 ~ y1 + x2"], firm_effects=True)
    priors = system()[0].priors | {
        "beta": normal([0, 1, 0, 1], 0.25),
        "year_change": normal(0.1, 0.2),
        "rho": Prior("Beta", alpha=3, beta=2),
    }
    return model.replace(priors=priors), {"nuts": NUTS, "rcm3sls": {}}


def investment():
    priors = {
        "a": normal(0.6, 0.1),
        "lambda": normal([0.11, 0.09, 0.07], 0.02),
        "beta": normal(0.03, 0.01),
        "eta": normal(0.07, 0.02),
        "rd_impact": around(0.2),
        "trend_sd": around(0.05),
        "sigma_x": normal(0.07, 0.03),
        "sigma_y": normal(0, 0.03),
        "sigma_z": around(0.3),
        "sigma_e": around(0.1),
        "rho": Prior("Beta", alpha=16, beta=4),
    }
    model = ib.InvestmentFactorModel(blank(450, 9, list("qskr")), *"qskr", priors=priors)
    return model, {
        "nuts": NUTS | {"scouts": 8},
        "minimum-distance": {"starts": 8},
        "qml": {"starts": 8},
    }


def wild_years():
    """wild years, Student-t"""
    priors = investment()[0].priors | {
        "nu": Prior("TruncatedNormal", mu=8, sigma=2, lower=4),
        "stretch": around(3, 0.4),
    }
    options = {"family": "student", "wild_years": True, "priors": priors}
    model = ib.InvestmentFactorModel(blank(200, 7, list("qskr")), *"qskr", **options)
    return model, {"nuts": NUTS | {"scouts": 8}}


def game():
    panel = blank(40, 6, ["rd", "innovations", "knowledge"])
    panel = panel.assign(
        knowledge=lambda f: 100 * f["knowledge"], innovations=lambda f: 15 * f["innovations"]
    )
    formulas = {"policy": "log(F) + s", "innovation": "log(R) + log(F) + s"}
    priors = {
        "policy_centred": normal([0, 0.7, 0], [0.3, 0.15, 1]),
        "innovation_centred": normal(np.log(15), 0.2),
        "least_rd_elasticity": around(0.25),
        "least_knowledge_elasticity": around(0.6),
        "sd": around(0.3),
        "dispersion": around(2),
    }
    model = ib.InnovationGame(panel, "rd", "innovations", "knowledge", **formulas, priors=priors)
    return model, {"nuts": NUTS, "em": {"starts": 4, "bootstrap": 25}}


CASES = {x.__name__: x for x in (patents, panel_var, production, system, investment, game)}
CASES |= {x.__name__: x for x in (own_shocks, pooled_effects, regression)}
CASES |= {x.__name__: x for x in (var_shocks, system_firm_effects, production_options)}
CASES |= {x.__name__: x for x in (momentum, wild_years)}


def rows(calibration, options):
    """A case's docstring names its `options`."""
    for method, row in calibration.overview.iterrows():
        yield [
            f"`{type(calibration.model).__name__}`" + (f", {options}" if options else ""),
            f"`{method}`",
            f"{row['replications']} ({row['troubled']})",
            "" if np.isnan(row["rank_p"]) else f"{row['rank_p']:.2g}",
            f"{row['coverage']:.3f} ({row['coverage_error']:.3f})",
            f"{row['lowest']:.2f}, `{row['lowest_for']}`",
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", choices=list(CASES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    folder = Path(ROOT, "build", "calibration")
    for name in given.models or CASES:
        start = time.perf_counter()
        found = ib.calibrate(
            *CASES[name](),
            replications=given.replications,
            workers=given.workers,
            checkpoint=folder,
        )
        print(f"{found}\n{time.perf_counter() - start:.0f} s\n", flush=True)
        found.results.to_csv(folder / f"{name}.csv", index=False)
        found.plot().savefig(folder / f"{name}.png")
        if given.replications >= 200:
            replace_rows("validation.md", "calibration", list(rows(found, CASES[name].__doc__)))


if __name__ == "__main__":
    main()
