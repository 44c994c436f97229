"""Convergence of the full patent model at default settings, and NUTS against SMC.

    python benchmarks/patents.py [convergence] [smc]

The Hall-Griliches-Hausman panel is looked for in INNOBAYES_DATA, and skipped if absent.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import innobayes as ib
from innobayes.examples import example_panel

FORMULA = "patents ~ log(rd) + I(log(rd)**2)"
DATA = Path(os.environ.get("INNOBAYES_DATA", Path(__file__).parents[2] / "shared" / "data"))


def simulated_panel(firms: int = 97, years: int = 22) -> ib.Panel:
    rng = np.random.default_rng(0)
    log_rd = rng.normal(3, 1.5, (firms, 1)) + rng.normal(0.03, 0.2, (firms, years)).cumsum(axis=1)
    ids = pd.MultiIndex.from_product([range(firms), range(1979, 1979 + years)], names=["f", "y"])
    columns = {"rd": np.exp(log_rd).ravel(), "patents": rng.poisson(np.exp(0.8 * log_rd)).ravel()}
    template = ib.Panel(pd.DataFrame(columns, ids), "f", "y")
    return ib.LatentFactorPoisson(template, FORMULA).simulate(seed=1).panel


def panels() -> Iterator[tuple[str, ib.Panel]]:
    if (DATA / "hgh_patents.csv").exists():
        yield "hgh", ib.read_panel(DATA / "hgh_patents.csv", "cusip", "year")
    else:
        print(f"Skipped: there is no hgh_patents.csv in {DATA}")
    yield "example", example_panel()
    yield "simulated", simulated_panel()


def convergence() -> None:
    for name, panel in panels():
        for seed in (1, 2, 3):
            start = time.process_time()
            fit = ib.fit(ib.LatentFactorPoisson(panel, FORMULA), seed=seed, progress=False)
            table = fit.summary()
            print(
                f"{name}, seed {seed}: converged {fit.converged}, "
                f"R-hat {table['r_hat'].max():.3f}, ESS {table['ess'].min():.0f}, "
                f"divergences {fit.statistics['divergences']}, "
                f"CPU {time.process_time() - start:.0f} s",
                flush=True,
            )
            if fit.modes is not None:
                print(fit.modes.round(3).to_string(), flush=True)


def smc() -> None:
    panel = example_panel()
    chemicals = panel.select(panel.column("sector") == "325")
    model = ib.LatentFactorPoisson(chemicals, "patents ~ log(rd)", loadings="common")
    a, b = (ib.fit(model, method, seed=1, progress=False).summary() for method in ("nuts", "smc"))
    error = np.sqrt(a["se"] ** 2 / a["ess"] + b["se"] ** 2 / b["ess"])
    gap = (b["estimate"] - a["estimate"]) / error
    print(pd.DataFrame({"nuts": a["estimate"], "smc": b["estimate"], "gap in MC errors": gap}))


if __name__ == "__main__":
    parts = {"convergence": convergence, "smc": smc}
    for part in sys.argv[1:] or parts:
        parts[part]()
