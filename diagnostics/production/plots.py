"""Chosen elasticities from many fits, and the spread of productivity."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...data_prep.errors import OptionError
from ...inference.production.productivity import productivity
from ...inference.result import Fit
from ...models.base import require_known
from ..comparison import compare, name_fits, with_jackknives
from ..figures import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Fits = Fit | Sequence[Fit] | Mapping[str, Fit]


def plot_elasticities(fits: Fits, terms: str | Sequence[str], level: float = 0.95) -> "Figure":
    """Every fit's estimate and interval for chosen coefficients.

    Parameters
    ----------
    fits
        One fit, a list, or a mapping from names to fits.
    terms
        Terms of the formula, such as `"log(capital)"`.
    level
        The intervals' probability.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> formula = "log(sales) ~ log(employment) + log(capital)"
    >>> model = ib.ProductionFunction(example_panel(), formula)
    >>> fits = [ib.fit(model, method) for method in ("ols", "within")]
    >>> figure = ib.plot_elasticities(fits, "log(capital)")
    """
    from ..forest import forest_plot

    comparison, terms = compare(fits, level=level), [terms] if isinstance(terms, str) else terms
    if not terms:
        raise OptionError("Name at least one term to plot.")
    table = with_jackknives(comparison)
    require_known("term", terms, [name[5:-1] for name in table.index if name.startswith("beta[")])
    return forest_plot(table.loc[[f"beta[{term}]" for term in terms]], comparison.heading)


def plot_productivity(fits: Fits) -> "Figure":
    """The distribution over firms of average measured productivity, by fit."""
    named = name_fits(fits)
    means = {k: productivity(v, 1)["measured"].groupby(level=0).mean() for k, v in named.items()}
    simulated = any(fit.model.panel.simulated for fit in named.values())
    figure, axes = new_figure(1, 1, (7.5, 3.4), simulated=simulated)
    panel = axes[0, 0]
    for name, values in means.items():
        panel.ecdf(values, label=plain(name))
    panel.set_xlim(*np.quantile(np.concatenate(list(means.values())), [0.005, 0.995]))
    panel.set(xlabel="Log productivity, relative to the mean", ylabel="Share of firms below")
    panel.legend(frameon=False)
    return figure
