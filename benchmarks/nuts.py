"""NUTS on each model beside its generative form, and on ten times the firms.

    python benchmarks/nuts.py [speed] [growth] [MODEL ...]

Both sides run nutpie with the same settings, each in a new process with empty PyTensor and
Numba caches. The generative form starts at one of our draws, since some never move from PyMC's
default start. A third process repeats our fit with the caches filled.
"""

import os
import sys
from functools import cache
from importlib import import_module
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from calibration import blank
from measure import apart
from patents import FORMULA, simulated_panel
from tables import record, record_growth

import innobayes as ib
from innobayes.inference.labels import flatten
from innobayes.inference.sampling.convergence import mixing

SHORT = {"chains": 2, "tune": 500, "draws": 500}


def patents(times):
    return ib.LatentFactorPoisson(simulated_panel(97 * times), FORMULA), "97 firms by 22 years"


def panel_var(times):
    panel = blank(300 * times, 9, ["x", "y", "v", "market"], industries=20)
    panel = panel.assign(leader=lambda f: 1 * (f["firm"] < 20))
    names = ["x", "y", "v"]
    model = ib.PanelVAR(panel, names, ["market"], "leader", effect_order=names)
    return model.replace(panel=model.simulate(1).panel), "300 firms by 9 years"


def production(times):
    panel, formula = blank(500 * times, 8, ["y", "n", "k"]), "log(y) ~ log(n) + log(k)"
    model = ib.ProductionFunction(panel, formula, state=["log(k)"])
    return model.replace(panel=model.simulate(1).panel), "500 firms by 8 years"


def system(times):
    kind = ib.RandomCoefficientSystem
    panel = kind.simulate_paper(1, scale=0.1 * times).panel
    return kind.paper(panel), "a tenth of the paper's firms"


def investment(times):
    model = ib.InvestmentFactorModel(blank(450 * times, 9, list("qskr")), *"qskr")
    return model.replace(panel=model.simulate(1).panel), "450 firms by 9 years"


def game(times):
    """More firms are copies of the real ones."""
    model = import_module("innobayes.examples.studies.game").study().model
    frame, firm = model.panel.frame, model.panel.firm
    if times > 1:
        copies = [frame.assign(**{firm: frame[firm].astype(str) + f"/{k}"}) for k in range(times)]
        model = model.replace(panel=model.panel.with_frame(pd.concat(copies, ignore_index=True)))
    return model, "the demo's real firms"


CASES = {x.__name__: x for x in (patents, panel_var, production, system, investment, game)}


def scores(posterior, names):
    draws = flatten(posterior, names)
    return {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1)), **mixing(draws)}


def shared_names(model):
    derived = ("returns_to_scale", "rd_effect", "max_eigenvalue", "omega_e", "omega_a", "omega_0")
    return [name for name in model.parameters if name not in derived]


def ours(name, times=1):
    model, _ = CASES[name](times)
    fit = ib.fit(model, "nuts", seed=1, progress=False, **SHORT)
    found = scores(fit.posterior, shared_names(model))
    found["ess"] = fit.summary(var_names=shared_names(model))["ess"].to_numpy()
    last = fit.posterior.isel(chain=0, draw=-1)
    return found | {"start": {name: each.to_numpy() for name, each in last.items()}}


def generative(name, start):
    import nutpie
    from pymc.model.transform.optimization import freeze_dims_and_data

    model, _ = CASES[name](1)
    graph = freeze_dims_and_data(model.build(form="generative"))
    own = {k: v for k, v in model.nuts_settings().items() if k in ("target_accept", "adaptation")}
    start = {each.name: start[each.name] for each in graph.free_RVs if each.name in start}
    loose = {variable for variable in graph.free_RVs if variable.name not in start}
    compiled = nutpie.compile_pymc_model(
        graph, initial_points=start, jitter_rvs=loose, var_names=shared_names(model)
    )
    trace = nutpie.sample(compiled, seed=1, progress_bar=False, save_warmup=False, **own, **SHORT)
    return scores(trace["posterior"].to_dataset(), shared_names(model))


def in_cache(folder, job, name, *more):
    os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
    run = apart(job, name, *more)
    figures = f"ESS {run.answer['ess'].min():.0f}, R-hat {run.answer['r_hat'].max():.3f}"
    print(f"{name}, {job.__name__}: {run.cpu:.0f} CPU s, {figures}", flush=True)
    return run


def task(name):
    model, size = CASES[name](1)
    return f"`nuts`, `{type(model).__name__}`, {size}"


@cache
def first_runs(name):
    """Our fit with empty caches, and again with the caches that it filled."""
    with TemporaryDirectory() as folder:
        return in_cache(folder, ours, name), in_cache(folder, ours, name)


def speed(name):
    cold, warm = first_runs(name)
    with TemporaryDirectory() as folder:
        theirs = in_cache(folder, generative, name, cold.answer["start"])
    a, b = cold.answer, theirs.answer
    if not np.array_equal(a["mean"], warm.answer["mean"]):
        raise SystemExit(f"{name}: the same seed gave other draws from the cached code.")
    error = np.sqrt(a["sd"] ** 2 / a["ess"] + b["sd"] ** 2 / b["ess"])
    gap = np.max(np.abs(a["mean"] - b["mean"]) / error)
    converged = b["r_hat"].max() < 1.05
    if converged and gap > 4.5:
        raise SystemExit(f"{name}: the two posteriors differ by {gap:.1f} Monte Carlo errors.")
    record(
        task(name),
        baseline="The generative form" + f" (R-hat {b['r_hat'].max():.2f})" * (not converged),
        ratio=(a["ess"].min() / cold.cpu) / (b["ess"].min() / theirs.cpu),
        target=10,
        seconds=f"{cold.cpu:.0f}; again {warm.cpu:.0f}",
        memory=cold.peak_gib,
        agreement=f"Means {gap:.1f} Monte Carlo errors" if converged else "The tests' densities",
    )


def growth(name):
    with TemporaryDirectory() as folder:
        large = in_cache(folder, ours, name, 10)
    record_growth(task(name), large.cpu / first_runs(name)[0].cpu)


if __name__ == "__main__":
    parts = [part for part in (speed, growth) if part.__name__ in sys.argv] or (speed, growth)
    for each in [name for name in sys.argv[1:] if name not in ("speed", "growth")] or CASES:
        for part in parts:
            part(each)
