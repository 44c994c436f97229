"""NUTS on each model beside its generative form, and on ten times the firms.

    python benchmarks/nuts.py [--seconds 100] [--growth] [MODEL ...]

Neither side's imports or compilation are counted. Ours runs at its defaults, with its search for
modes and its checks. The generative form runs under nutpie for `--seconds` of CPU time. It starts
at one of our draws, since some never move from PyMC's own start.
"""

import argparse
import time
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
from calibration import blank
from measure import apart, timed
from patents import FORMULA, simulated_panel
from tables import record, record_growth

import innobayes as ib
from innobayes.inference.labels import flatten
from innobayes.inference.sampling.convergence import mixing
from innobayes.models.game.equation import GAP

ENOUGH = 400  # effective draws, below which a run has not converged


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
    panel = ib.examples.example_panel()
    chemicals = panel.select(panel.column("sector") == "325")
    counted = ib.data_prep.innovations(chemicals, "patents", "cites_corrected")
    model = ib.InnovationGame(counted, "rd", "innovations")
    frame, firm = model.panel.frame, model.panel.firm
    if times > 1:
        copies = [frame.assign(**{firm: frame[firm].astype(str) + f"/{k}"}) for k in range(times)]
        model = model.replace(panel=model.panel.with_frame(pd.concat(copies, ignore_index=True)))
    return model, "real chemicals firms"


CASES = {x.__name__: x for x in (patents, panel_var, production, system, investment, game)}


def scores(posterior, names):
    draws = flatten(posterior, names)
    return {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1)), **mixing(draws)}


def shared_names(model):
    derived = ("returns_to_scale", "rd_effect", "max_eigenvalue", "omega_e", "omega_a", "omega_0")
    return [name for name in model.parameters if name not in derived]


def ours(name, times=1):
    ib.fit(CASES[name](1)[0], seed=1, progress=False, chains=1, draws=20, tune=10, scouts=0)
    model, _ = CASES[name](times)
    fit = (run := timed(lambda: ib.fit(model, seed=1, progress=False))).answer
    found = scores(fit.posterior, shared_names(model))
    found["ess"] = fit.summary(var_names=shared_names(model))["ess"].to_numpy()
    draws = fit.posterior.stack(sample=("chain", "draw"))
    if name == "game":
        # Our chains cross to a small mode with the states' labels reversed. The baseline's cannot,
        # so the answers are compared within the main one.
        sign = np.sign(draws[f"{GAP}_raw"].to_numpy())
        main = sign == np.median(sign)
        print(f"{1 - main.mean():.1%} of our draws have reversed labels.")
        values = np.concatenate(flatten(fit.posterior, shared_names(model)))[main]
        found |= {"mean": values.mean(axis=0), "sd": values.std(axis=0)}
        draws = draws.isel(sample=main)
    last = draws.isel(sample=-1)
    start = {name: each.to_numpy() for name, each in last.items()}
    return run._replace(answer=found | {"converged": fit.converged, "start": start})


def generative(name, start, seconds):
    """Its scores and the CPU seconds of its sampling. Without any draw, the scores are None."""
    import nutpie
    from pymc.model.transform.optimization import freeze_dims_and_data

    model, _ = CASES[name](1)
    graph = freeze_dims_and_data(model.build(form="generative"))
    start = {each.name: start[each.name] for each in graph.free_RVs if each.name in start}
    loose = {variable for variable in graph.free_RVs if variable.name not in start}
    compiled = nutpie.compile_pymc_model(
        graph, initial_points=start, jitter_rvs=loose, var_names=shared_names(model)
    )
    options = {"chains": 2, "cores": 2, "tune": 400, "draws": 50_000, "seed": 1}
    began = time.process_time()
    running = nutpie.sample(compiled, blocking=False, progress_bar=False, **options)
    trace = None
    while trace is None and time.process_time() - began < seconds:
        with suppress(TimeoutError):
            trace = running.wait(timeout=0.5)
    trace, spent = running.abort() if trace is None else trace, time.process_time() - began
    draws = trace["posterior"].to_dataset() if "posterior" in trace.children else None
    if draws is None or not set(shared_names(model)) <= set(draws):
        return None, spent
    draws = draws[shared_names(model)].dropna("draw")
    return scores(draws, shared_names(model)) if draws.sizes["draw"] > 20 else None, spent


def task(name):
    model, size = CASES[name](1)
    return f"`nuts`, `{type(model).__name__}`, {size}"


@cache
def our_run(name, times=1):
    return apart(ours, name, times).answer


def speed(name, seconds):
    run = our_run(name)
    if not (a := run.answer)["converged"]:
        return print(f"{name}: our own fit did not converge, so there is no ratio.")
    b, spent = apart(generative, name, a["start"], seconds).answer
    converged = b is not None and b["r_hat"].max() <= 1.01 and b["ess"].min() >= ENOUGH
    gap = None
    if converged:
        error = np.sqrt(a["sd"] ** 2 / a["ess"] + b["sd"] ** 2 / b["ess"])
        if (gap := np.max(np.abs(a["mean"] - b["mean"]) / error)) > 4.5:
            raise SystemExit(f"{name}: the two posteriors differ by {gap:.1f} Monte Carlo errors.")
    theirs = max(ENOUGH, 0 if b is None else b["ess"].min()) / spent
    record(
        task(name),
        baseline="The generative form" + f", not converged after {spent:.0f} s" * (not converged),
        ratio=a["ess"].min() / run.cpu / theirs,
        bound=not converged,
        target=5,
        seconds=run.cpu,
        memory=run.peak_gib,
        agreement=f"{gap:.1f} Monte Carlo errors" if converged else "",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", choices=list(CASES))
    parser.add_argument("--seconds", type=float, default=100)
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    for each in given.models or CASES:
        speed(each, given.seconds)
        if given.growth:
            record_growth(task(each), our_run(each, 10).cpu / our_run(each).cpu)
