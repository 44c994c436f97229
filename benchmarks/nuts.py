"""NUTS on each model beside a literal transcription: `python benchmarks/nuts.py [MODEL ...]`.

Both sides run nutpie with the same settings, each in a new process with empty PyTensor and
Numba caches. A third process repeats our fit with the caches filled.
"""

import os
import sys
import tempfile
from importlib import import_module

import numpy as np
from calibration import blank
from measure import apart
from patents import FORMULA, simulated_panel
from tables import record

import innobayes as ib
from innobayes.inference.convergence import mixing
from innobayes.inference.labels import flatten

SHORT = {"chains": 2, "tune": 500, "draws": 500}


def patents():
    return ib.LatentFactorPoisson(simulated_panel(), FORMULA), "97 firms by 22 years"


def panel_var():
    panel = blank(300, 9, ["x", "y", "v", "market"], industries=20)
    panel = panel.assign(leader=lambda f: 1 * (f["firm"] < 20))
    names = ["x", "y", "v"]
    model = ib.PanelVAR(panel, names, ["market"], "leader", effect_order=names)
    return model.replace(panel=model.simulate(1).panel), "300 firms by 9 years"


def production():
    panel, formula = blank(500, 8, ["y", "n", "k"]), "log(y) ~ log(n) + log(k)"
    model = ib.ProductionFunction(panel, formula, state=["log(k)"])
    return model.replace(panel=model.simulate(1).panel), "500 firms by 8 years"


def system():
    kind = ib.RandomCoefficientSystem
    return kind.paper(kind.simulate_paper(1, scale=0.1).panel), "a tenth of the paper's firms"


def investment():
    model = ib.InvestmentFactorModel(blank(450, 9, list("qskr")), *"qskr")
    return model.replace(panel=model.simulate(1).panel), "450 firms by 9 years"


def game():
    return import_module("innobayes.examples.studies.game").study().model, "the demo's real firms"


CASES = {x.__name__: x for x in (patents, panel_var, production, system, investment, game)}


def scores(posterior, names):
    draws = flatten(posterior, names)
    return {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1)), **mixing(draws)}


def shared_names(model):
    derived = ("returns_to_scale", "rd_effect", "max_eigenvalue", "omega_e", "omega_a", "omega_0")
    return [name for name in model.parameters if name not in derived]


def ours(name):
    model, _ = CASES[name]()
    fit = ib.fit(model, "nuts", seed=1, progress=False, **SHORT)
    found = scores(fit.posterior, shared_names(model))
    return found | {"ess": fit.summary(var_names=shared_names(model))["ess"].to_numpy()}


def literal(name):
    import nutpie
    import pymc as pm

    model, _ = CASES[name]()
    with pm.Model() as graph:
        getattr(import_module("literal"), name)(model)
    own = {k: v for k, v in model.nuts_settings().items() if k in ("target_accept", "adaptation")}
    compiled = nutpie.compile_pymc_model(graph)
    trace = nutpie.sample(compiled, seed=1, progress_bar=False, save_warmup=False, **own, **SHORT)
    return scores(trace["posterior"].to_dataset(), shared_names(model))


def compare(name):
    model, size = CASES[name]()
    runs = []
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for job, cache in ((ours, first), (ours, first), (literal, second)):
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
            os.environ["NUMBA_CACHE_DIR"] = cache
            runs.append(run := apart(job, name))
            figures = f"ESS {run.answer['ess'].min():.0f}, R-hat {run.answer['r_hat'].max():.3f}"
            print(f"{name}, {job.__name__}: {run.cpu:.0f} CPU s, {figures}", flush=True)
    cold, warm, theirs = runs
    a, b = cold.answer, theirs.answer
    if not np.array_equal(a["mean"], warm.answer["mean"]):
        print(f"{name}: THE SAME SEED GAVE OTHER DRAWS FROM THE CACHE", flush=True)
    error = np.sqrt(a["sd"] ** 2 / a["ess"] + b["sd"] ** 2 / b["ess"])
    gap = np.max(np.abs(a["mean"] - b["mean"]) / error)
    converged = b["r_hat"].max() < 1.05
    if converged and gap > 4.5:
        raise SystemExit(f"{name}: the two posteriors differ by {gap:.1f} Monte Carlo errors.")
    record(
        f"`nuts`, `{type(model).__name__}`, {size}",
        baseline="Literal PyMC" + f" (R-hat {b['r_hat'].max():.2f})" * (not converged),
        ratio=(a["ess"].min() / cold.cpu) / (b["ess"].min() / theirs.cpu),
        target=10,
        seconds=f"{cold.cpu:.0f}; again {warm.cpu:.0f}",
        memory=cold.peak_gib,
        agreement=f"{gap:.1f} Monte Carlo errors",
    )


if __name__ == "__main__":
    for each in sys.argv[1:] or CASES:
        compare(each)
