"""Bias and coverage on simulated firms, and convergence of NUTS on real panels.

    python benchmarks/production_recovery.py [classical] [real] [--repeats 40] [--only TEXT]

`real` needs the panels that are not shipped in the folder that INNOBAYES_DATA names.
"""

import argparse
import time

import numpy as np
from real_cases import Missing, chuang, hgh
from real_cases.production import blundell_bond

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


def real_models() -> dict:
    """The first two are the paper's form. The last two panels have no sales, so stand-ins serve."""
    both, demo = {"common_shocks": True, "family": "student"}, study().model
    patents, value = "log(patents + 1) ~ log(rd)", "lnME ~ lnK2L + RDAT"
    return {
        "example": lambda: demo.replace(common_shocks=False, family="normal", momentum=False),
        "BB": lambda: blundell_bond(state=["k"]),
        "example, both options": lambda: demo.replace(**both),
        "HGH, both options": lambda: ib.ProductionFunction(hgh(), patents, **both),
        "Chuang, both options": lambda: ib.ProductionFunction(
            chuang(), value, ["RDAT"], ["lnK2L"], **both
        ),
    }


def real(only: str) -> None:
    for name, make in real_models().items():
        if only not in name:
            continue
        try:
            model = make()
        except Missing as error:
            print(f"SKIPPED {name}: {error}")
            continue
        for seed in (1, 2, 3):
            cpu = time.process_time()
            fit = ib.fit(model, "nuts", seed=seed, progress=False)
            print(f"\n{name}, seed {seed}: {time.process_time() - cpu:.0f} CPU s\n{fit}")
            print(fit.summary(errors="jackknife"), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["classical", "real"])
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--only", default="", help="text in the name of a real case")
    options = parser.parse_args()
    if "classical" in options.parts:
        print("Simulated data, 1,000 firms by 8 years: mean error (coverage of 95% intervals)")
        print(f"{'':<15} {'labour':<14} {'capital':<14} {'R&D':<14} spillover")
        for case in CASES:
            recover(*case, options.repeats)
    if "real" in options.parts:
        real(options.only)


if __name__ == "__main__":
    main()
