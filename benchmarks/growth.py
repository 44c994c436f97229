"""What ten times the firms cost each classical method: `python benchmarks/growth.py [MODEL ...]`.

The models are those of nuts.py, and every method runs at its defaults.
"""

import sys

from measure import timed
from nuts import CASES
from tables import replace_rows

import innobayes as ib
from innobayes.inference.registry import methods

TARGET = 12


def production(times):
    """With the investment that the proxy estimators need."""
    panel = ib.simulate_firms(500 * times, seed=1).panel
    model = ib.ProductionFunction(
        panel, "y ~ labour + capital", state=["capital"], investment="investment"
    )
    return model, ""


def seconds(make, times, method):
    """On a new model, so that no method finds another's work cached."""
    model = make(times)[0]
    return timed(lambda: ib.fit(model, method, seed=1, workers=1, progress=False)).cpu


def row(make):
    model, cells = make(1)[0], []
    for method in (each for each in methods(model) if each not in ("nuts", "smc")):
        _, small, large = (seconds(make, times, method) for times in (1, 1, 10))
        growth = f"{large / small:.1f}" if large <= TARGET * small else f"**{large / small:.1f}**"
        cells.append(f"`{method}` {growth} ({large:.{2 if large < 10 else 0}f} s)")
        print(cells[-1], flush=True)
    return [f"`{type(model).__name__}`", f"{len(make(10)[0].sample.firms):,}", ", ".join(cells)]


if __name__ == "__main__":
    cases = CASES | {"production": production}
    for name in sys.argv[1:] or cases:
        replace_rows("performance.md", "growth", [row(cases[name])])
