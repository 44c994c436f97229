"""The forest plot of a comparison, drawn with ArviZ."""

from textwrap import fill

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from arviz_base import rc_context
from arviz_plots import PlotCollection, visuals
from matplotlib.figure import Figure

from .figures import PALETTE, plain

MOST_PANELS = 60


def forest_plot(table: pd.DataFrame, title: str) -> Figure:
    """One panel per row of a comparison's table, with each fit's estimate and interval.

    It draws the table's own numbers, so a classical interval is exact and not that of draws.
    """
    if len(table) > MOST_PANELS:
        title += f" The first {MOST_PANELS} of {len(table):,} parameters; var_names picks others."
        table = table.iloc[:MOST_PANELS]
    fits = list(table.columns.unique(0))
    columns = min(3, len(table))
    rows = -(-len(table) // columns)

    def values(*keys: str) -> xr.Dataset:
        array = np.stack([table.xs(key, axis=1, level=1)[fits].to_numpy() for key in keys], axis=-1)
        coords = {"parameter": np.arange(len(table)), "fit": np.arange(len(fits))}
        return xr.Dataset({"value": (("parameter", "fit", "ci_bound"), array)}, coords)

    points, title = values("estimate").squeeze("ci_bound"), fill(title, 35 * max(columns, 2))
    width = 1 + 2.9 * max(columns, 2)
    height = rows * (0.85 + 0.24 * len(fits)) + 0.25 * (title.count("\n") + 1)
    with rc_context({"plot.max_subplots": MOST_PANELS}):
        collection = PlotCollection.wrap(
            points,
            cols=["parameter"],
            col_wrap=columns,
            backend="matplotlib",
            aes={"color": ["fit"], "y": ["fit"]},
            color=[PALETTE[k % len(PALETTE)] for k in range(len(fits))],
            y=-np.arange(len(fits)),
            figure_kwargs={"figsize": (width, height), "layout": "constrained"},
        )
    collection.map(visuals.line_x, "interval", data=values("lower", "upper"), width=2)
    collection.map(visuals.scatter_x, "estimate", data=points, size=30)
    for number, label in enumerate(table.index):
        axes = collection.get_target("value", {"parameter": number})
        axes.set_title(plain(fill(label, 36)), fontsize=10)
        names = [plain(name) * (number % columns == 0) for name in fits]
        axes.set_yticks(-np.arange(len(fits)), names)
        axes.set_ylim(0.4 - len(fits), 0.6)
        axes.locator_params(axis="x", nbins=4)
        axes.spines[["top", "right"]].set_visible(False)
        if np.prod(axes.get_xlim()) < 0:
            axes.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    figure = collection.viz["figure"].item()
    figure.get_layout_engine().set(wspace=0.06, hspace=0.08)
    figure.suptitle(plain(title), fontsize=10)
    plt.close(figure)  # A notebook shows the returned figure; left open, it would show twice.
    return figure
