"""The panel VAR on simulated data: a gradient's cost by the number of firms."""

import time

import numpy as np
import pandas as pd

import innobayes as ib
from innobayes.models.panel_var.objective import Objective


def template(firms: int, years: int, names: list[str]) -> ib.PanelVAR:
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(firms), range(years)], names=["firm", "year"])
    frame = pd.DataFrame(rng.normal(size=(len(index), len(names))), index, names).reset_index()
    frame["market"] = rng.normal(size=years)[frame["year"]]
    frame["industry"], frame["lead"] = frame["firm"] % 20, frame["firm"] < 20
    return ib.PanelVAR(ib.Panel(frame, "firm", "year", "industry"), names, ["market"], "lead")


def gradient_cost() -> None:
    objectives = {n: Objective(template(n, 10, ["x", "y", "v"])) for n in (100, 1_000, 30_000)}
    best = dict.fromkeys(objectives, np.inf)
    for _ in range(7):
        for firms, objective in objectives.items():
            theta = objective.theta(np.full(len(objective.units), 0.1))
            start = time.process_time()
            for _ in range(2_000):
                objective.products.loglik(theta)
            best[firms] = min(best[firms], (time.process_time() - start) / 2_000)
    for firms, cost in best.items():
        print(f"{firms:>6,} firms: {1e6 * cost:.1f} us a gradient, ratio {cost / best[100]:.2f}")


if __name__ == "__main__":
    gradient_cost()
