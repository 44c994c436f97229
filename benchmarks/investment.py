"""Validation and speed of the investment model: `python benchmarks/investment.py [PART ...]`.

The parts are speed, real and selection; all run by default. Hall's panel is read
from the folder INNOBAYES_DATA, and skipped where it is absent.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import innobayes as ib
from innobayes.data_prep import stock_returns
from innobayes.examples import example_panel
from innobayes.models.investment import dynamics
from innobayes.models.investment.likelihood import covariance, log_density

DATA = Path(os.environ.get("INNOBAYES_DATA", Path(__file__).parents[2] / "shared" / "data"))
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
        for family in ("normal", "student"):
            fits[family] = timed(f"Hall, {family}", model.replace(family=family), "nuts")
        table = ib.compare(fits).table
        for column in ("estimate", "se"):
            print(column, table.xs(column, axis=1, level=1).round(4).to_string(), sep="\n")
    else:
        print(f"SKIPPED Hall's panel: {file.name} is not in INNOBAYES_DATA")
    for family in ("normal", "student"):
        timed(f"Example, {family}", example(family=family), "nuts")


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


def speed():
    """The likelihood with its slopes, beside SciPy's density alone for each pattern of years."""
    model = example()
    patterns, grid = model.patterns, model.sample.grid(model.z)
    point = ib.fit(model, "qml", seed=1, progress=False, starts=10).estimates["coordinates_raw"]
    stack = dynamics.autocovariances(point.to_numpy(), 3, patterns.lags)
    rows, layout = patterns.compressed(model.z)
    groups = []
    for seen in np.unique(patterns.observed, axis=0):
        z = grid[(patterns.observed == seen).all(axis=1)][:, seen]
        groups.append((np.flatnonzero(seen), z.reshape(len(z), -1)))

    def ours():
        return log_density(stack, np.inf, rows, *layout.arrays)[0].sum()

    def scipys():  # It reads the lower triangle only.
        laws = ((covariance(stack, years, z.shape[1]), z) for years, z in groups)
        return sum(np.sum(stats.multivariate_normal.logpdf(z, cov=matrix)) for matrix, z in laws)

    seconds = []
    for function in (ours, scipys):
        print(f"{function.__name__}: log-likelihood {function():.6f}")
        start = time.process_time()
        for _ in range(200):
            function()
        seconds.append((time.process_time() - start) / 200)
    print(
        f"{1e6 * seconds[0]:.0f} microseconds; SciPy takes {seconds[1] / seconds[0]:.0f} times it"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, real, selection)}
    for name in sys.argv[1:] or parts:
        parts[name]()
