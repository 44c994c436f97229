"""pm.sample on a generative form finds the posterior of ib.fit: `generative.py [MODEL]`.

The panels are small and simulated. The tests do this for the patent model and the game; these
cases take too long to compile for them.
"""

import runpy
import sys

import numpy as np
from calibration import blank
from tables import ROOT

import innobayes as ib

sampling_agrees = runpy.run_path(str(ROOT / "tests" / "forms.py"))["sampling_agrees"]


def system():
    panel = blank(12, 4, ["y1", "y2", "x1", "x2"], industries=4)
    model = ib.RandomCoefficientSystem(panel, ["y1 ~ y2 + x1", "y2 ~ y1 + x2"], random=[])
    return model, {"beta": np.array([0, 0.3, 1, 0, -0.4, 1])}, ["beta"]


def production():
    panel = blank(15, 5, ["y", "x"])
    return ib.ProductionFunction(panel, "y ~ x", exogenous=["x"]), {}, ["beta", "rho"]


def panel_var():
    return ib.PanelVAR(blank(24, 6, ["x"]), ["x"], effects="fixed"), {}, ["zeta"]


if __name__ == "__main__":
    cases = {each.__name__: each for each in (system, production, panel_var)}
    for name in sys.argv[1:] or cases:
        model, truth, names = cases[name]()
        model = model.replace(panel=model.simulate(0, **truth).panel)
        short = {"chains": 2, "draws": 500, "tune": 400}
        fit = ib.fit(model, seed=1, progress=False, scouts=0, **short)
        sampling_agrees(fit, names, target_accept=0.9, **short)
        print(f"{name}: the medians and widths of {', '.join(names)} agree", flush=True)
