"""Bias and coverage on simulated firms, and convergence of NUTS on real panels.

    python benchmarks/production_recovery.py [classical] [real] [--repeats 40]

`real` needs Blundell and Bond's rdperfcomp.csv in the folder that INNOBAYES_DATA names.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

import innobayes as ib
from innobayes.examples.studies.production import study
from innobayes.models.production.firms import simulate_firms

FORMULA = "y ~ labour + capital + rd_stock + spillover"
ROLES = {"exogenous": ["spillover"], "state": ["capital", "rd_stock"], "investment": "investment"}
PROXY = {"sigma_eta": 0.0, "rho": 0.7}
SERIES = {"degree": 2, "bootstrap": 20, "starts": 2}
# A name, the method, its options, and the simulated world in which its assumptions hold.
CASES = [
    ("ols", "ols", {}, {}),
    ("within", "within", {}, {}),
    ("system-gmm", "system-gmm", {}, {"rho": 0.0}),
    ("difference-gmm", "difference-gmm", {}, {"rho": 0.0}),
    ("collapsed", "system-gmm", {"collapse": True}, {"rho": 0.0}),
    (
        "common factor",
        "system-gmm",
        {"common_factor": True, "collapse": True},
        {"sigma_v": 0.0, "momentum": 0.6},
    ),
    ("olley-pakes", "olley-pakes", SERIES, PROXY | {"exit_rate": 0.25}),
    ("wooldridge", "wooldridge", {"starts": 1}, PROXY),
]


def recover(name: str, method: str, options: dict, world: dict, repeats: int) -> None:
    errors, covered, converged = [], [], 0
    for seed in range(repeats):
        panel, truth = simulate_firms(1000, seed=seed, **world)
        model = ib.ProductionFunction(panel, FORMULA, **ROLES)
        fit = ib.fit(model, method, seed=seed, progress=False, **options)
        table = fit.summary(var_names="beta")
        errors.append(table["estimate"] - truth["beta"])
        covered.append((table["lower"] < truth["beta"]) & (truth["beta"] < table["upper"]))
        converged += fit.converged
    cells = zip(np.mean(errors, axis=0), np.mean(covered, axis=0), strict=True)
    shown = "  ".join(f"{bias:+.3f} ({share:4.0%})" for bias, share in cells)
    print(f"{name:<15} {shown}  {converged} of {repeats} converged", flush=True)


def real() -> None:
    models = {"example panel": study().model}
    file = Path(os.environ.get("INNOBAYES_DATA", "."), "rdperfcomp.csv")
    if file.exists():
        panel = ib.Panel(pd.read_csv(file), "id", "year")
        models[file.name] = ib.ProductionFunction(panel, "y ~ n + k", state=["k"])
    else:
        print(f"SKIPPED {file.name}: set INNOBAYES_DATA to its folder")
    for name, model in models.items():
        for seed in (1, 2, 3):
            cpu = time.process_time()
            fit = ib.fit(model, "nuts", seed=seed, progress=False)
            print(f"\n{name}, seed {seed}: {time.process_time() - cpu:.0f} CPU s\n{fit}")
            print(ib.clustered_errors(fit), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["classical", "real"])
    parser.add_argument("--repeats", type=int, default=40)
    options = parser.parse_args()
    if "classical" in options.parts:
        print("Simulated data, 1,000 firms by 8 years: mean error (coverage of 95% intervals)")
        print(f"{'':<15} {'labour':<14} {'capital':<14} {'R&D':<14} spillover")
        for case in CASES:
            recover(*case, options.repeats)
    if "real" in options.parts:
        real()


if __name__ == "__main__":
    main()
