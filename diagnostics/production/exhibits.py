"""The production function's section of the report."""

from collections.abc import Mapping

import pandas as pd

from ...inference.result import Fit
from ...models.production.model import ProductionFunction
from ..figures import Exhibit, exhibitor
from .plots import plot_productivity

_TESTS = {
    "n_instruments": "instruments",
    "p_j": "Hansen",
    "p_levels": "level moments",
    "p_ar1": "AR(1)",
    "p_ar2": "AR(2)",
    "p_ar3": "AR(3)",
    "p_common_factor": "common factor",
}


@exhibitor(ProductionFunction)
def production_exhibits(fits: Mapping[str, Fit]) -> list[Exhibit]:
    """Productivity, and the tests of the instruments."""
    caption = (
        "Each firm's average of output less the fitted terms. A method with low returns to "
        "scale credits large firms with more productivity, and so spreads it wider."
    )
    found = [Exhibit("Productivity across firms", plot_productivity(fits), caption)]
    tests = {
        name: {label: fit.statistics.get(key) for key, label in _TESTS.items()}
        for name, fit in fits.items()
        if "p_j" in fit.statistics
    }
    if tests:
        caption = (
            "p-values. Differencing makes AR(1) small even when all is well. Any other small "
            "value speaks against the instruments, except AR(2) when they start at lag 3."
        )
        table = pd.DataFrame(tests, dtype=float).T.dropna(axis=1, how="all")
        found.append(Exhibit("Tests of the instruments", table, caption))
    return found
