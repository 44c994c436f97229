"""What all plots share, and the register of each model's own section of the report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..inference.result import Fit
from ..inference.sampling.convergence import Verdict
from ..models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


@dataclass(frozen=True)
class Exhibit:
    """A figure or table for the report."""

    title: str
    content: "Figure | pd.DataFrame"
    caption: str = ""
    verdicts: Sequence[Verdict] = ()


type Exhibitor = Callable[[Mapping[str, Fit]], list[Exhibit]]
_EXHIBITORS: dict[type[Model], Exhibitor] = {}
# The module that holds each model's exhibitor.
_HOMES = {
    "LatentFactorPoisson": "patents.exhibits",
    "PanelVAR": "panel_var.plots",
    "ProductionFunction": "production.exhibits",
    "RandomCoefficientSystem": "system.exhibits",
    "InvestmentFactorModel": "investment.exhibits",
    "InnovationGame": "game.exhibits",
}


def exhibitor(model: type[Model]) -> Callable[[Exhibitor], Exhibitor]:
    """Register a function from the named fits of `model` to their exhibits."""

    def register(function: Exhibitor) -> Exhibitor:
        _EXHIBITORS[model] = function
        return function

    return register


def exhibits(fits: Mapping[str, Fit]) -> list[Exhibit]:
    """Every model's own exhibits for these fits, which rest on its equations."""
    fits = {name: fit for name, fit in fits.items() if not fit.changed_equations}
    for fit in fits.values():
        for kind in type(fit.model).__mro__:
            if kind.__name__ in _HOMES:
                import_module(f"{__package__}.{_HOMES[kind.__name__]}")
    result = []
    for kind, function in _EXHIBITORS.items():
        if own := {name: fit for name, fit in fits.items() if isinstance(fit.model, kind)}:
            result += function(own)
    return result


def new_figure(
    rows: int, columns: int, size: tuple[float, float], *, simulated: bool, **options: Any
) -> tuple["Figure", Any]:
    """A figure and its (row, column) array of axes, marked if its data are simulated."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    plt.close(figure)  # A notebook shows the returned figure; left open, it would show twice.
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.set_prop_cycle(color=PALETTE)
    if simulated:
        figure.suptitle("Simulated data", fontsize=10)
    return figure, axes


def plain(text: object) -> str:
    """A name from the data, safe from matplotlib's reading of `$` as mathematics."""
    return str(text).replace("$", r"\$")
