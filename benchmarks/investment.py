"""Validation of the investment model: `python benchmarks/investment.py [PART ...]`.

The parts are real, selection and mergers; all run by default. Hall's panel is read
from the folder INNOBAYES_DATA, and skipped where it is absent.
"""

import sys
import time

import numpy as np
import pandas as pd
from measure import DATA

import innobayes as ib
from innobayes.data_prep import stock_returns
from innobayes.examples import example_panel

TAILS = {
    "normal": {},
    "student": {"family": "student"},
    "wild": {"family": "student", "wild_years": True},
}
CLASSICAL = {
    "optimal": ("minimum-distance", {}),
    "diagonal": ("minimum-distance", {"weights": "diagonal"}),
    "equal": ("minimum-distance", {"weights": "equal"}),
    "qml": ("qml", {}),
}


def example(**options):
    panel = stock_returns(example_panel(1999), "value", log=True)
    return ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd", **options)


def simulated(seed, firms=450, **options):
    """A model on a simulated balanced panel of nine years, and its true parameters."""
    index = pd.MultiIndex.from_product([range(firms), range(9)], names=["firm", "year"])
    noise = np.random.default_rng(0).lognormal(size=(len(index), 4))
    panel = ib.Panel(pd.DataFrame(noise, index, list("qskr")), "firm", "year")
    template = ib.InvestmentFactorModel(panel, *"qskr", **options)
    panel, truth = template.simulate(seed)
    return template.replace(panel=panel), np.hstack(list(truth.values()))


def timed(label, model, method, **options):
    cpu, wall = time.process_time(), time.perf_counter()
    fit = ib.fit(model, method, seed=1, progress=False, **options)
    cpu, wall, table = time.process_time() - cpu, time.perf_counter() - wall, fit.summary()
    figures = f"R-hat {table.r_hat.max():.3f}, ESS {table.ess.min():.0f}" if fit.bayesian else ""
    print(f"{label}, {fit.title}; {cpu:.0f} s CPU, {wall:.0f} s wall; {figures}")
    print("   ", {name: round(value, 2) for name, value in fit.statistics.items()}, flush=True)
    return fit


def real():
    """Every estimator on Hall's panel, and NUTS on the example panel."""
    if (file := DATA / "hall_1977_85.csv").exists():
        panel = ib.read_panel(file, firm="cusip", year="year")
        model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "netcap", "rd")
        fits = {
            name: timed("Hall", model, m, **options) for name, (m, options) in CLASSICAL.items()
        }
        fits["common"] = timed("Hall", model, "minimum-distance", window="common")
        posteriors = {k: timed(f"Hall, {k}", model.replace(**x), "nuts") for k, x in TAILS.items()}
        print(ib.compare(posteriors).ranking, ib.check(posteriors["wild"]), sep="\n")
        fits |= posteriors
        table = ib.compare(fits).table
        for column in ("estimate", "se"):
            print(column, table.xs(column, axis=1, level=1).round(4).to_string(), sep="\n")
    else:
        print(f"SKIPPED Hall's panel: {file.name} is not in INNOBAYES_DATA")
    posteriors = {k: timed(f"Example, {k}", example(**x), "nuts") for k, x in TAILS.items()}
    print(ib.compare(posteriors).ranking)


def mergers(panels=8):
    """The paper's model, with lasting jumps in 3% of each level's years, which no fit assumes."""
    rows = {}
    for seed in range(panels):
        model, truth = simulated(seed, firms=250)
        frame, rng = model.panel.frame, np.random.default_rng(seed + 100)
        jumps = rng.normal(0, 0.6, (250, 9, 3)) * (rng.random((250, 9, 3)) < 0.03)
        frame[list("skr")] *= np.exp(jumps.cumsum(axis=1).reshape(-1, 3))
        for name, options in TAILS.items():
            fitted = model.replace(panel=model.panel.with_frame(frame), **options)
            short = {"chains": 2, "draws": 400, "tune": 400, "scouts": 8}
            table = ib.fit(fitted, seed=seed, progress=False, **short).summary()[: len(truth)]
            rows[name, seed] = table["estimate"] / truth - 1
    errors = pd.DataFrame(rows).T.groupby(level=0, sort=False).mean().T
    print("Simulated data; mean error over the true value", errors.round(2), sep="\n")


def selection():
    """Do LOO and the marginal likelihood find the gestation lag of simulated data?"""
    import arviz as az

    rows = {}
    for true in (1, 2, 3):
        model, truth = simulated(true, gestation=true)
        for tau in (1, 2, 3):
            rival = model.replace(gestation=tau)
            fit = timed(f"True {true}, fitted {tau}", rival, "smc", draws=400, chains=2)
            loo, table = az.loo(fit.idata, pointwise=True), fit.summary()
            rows[true, tau] = {
                "elpd": loo.elpd,
                "pareto_k": float(loo.pareto_k.max()),
                "log_ml": fit.statistics["log_marginal_likelihood"],
                "error": fit.statistics["log_marginal_likelihood_error"],
            }
            if tau == true:
                rows[true, tau]["worst_z"] = ((table.estimate - truth) / table.se).abs().max()
    table = pd.DataFrame(rows).T.rename_axis(["true", "fitted"])
    table[["elpd", "log_ml"]] -= table[["elpd", "log_ml"]].groupby("true").transform("max")
    print("Simulated data; elpd and log_ml less the best", table.round(2), sep="\n")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, selection, mergers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
