"""The specification curve, and the picture of power-scaling."""

from collections.abc import Mapping
from textwrap import shorten
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..inference.result import Fit
from ..inference.sweep import BASELINE
from .figures import PALETTE, new_figure, plain
from .power_scaling import THRESHOLD

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def curve(
    rows: pd.DataFrame,
    choices: Mapping[str, Mapping[str, str]],
    parameter: str,
    level: float,
    fits: Mapping[str, Fit],
) -> "Figure":
    """Estimates in rising order, above a grid that marks the choices behind each."""
    rows = rows.sort_values("estimate", kind="stable").reset_index()
    marks = {name: [f"{k}: {v}" for k, v in each.items()] for name, each in choices.items()}
    marks = {BASELINE: [BASELINE], **marks}
    used = (mark for name in marks if name in set(rows["specification"]) for mark in marks[name])
    first_seen = list(dict.fromkeys(used))
    kinds = [mark.split(": ")[0] for mark in first_seen]
    lines = sorted(first_seen, key=lambda mark: kinds.index(mark.split(": ")[0]))
    heights = [2.8, 0.2 * len(lines) + 0.2]
    size = (float(np.clip(3.5 + 0.16 * len(rows), 7, 13)), sum(heights) + 0.9)
    figure, ((top,), (bottom,)) = new_figure(
        2, 1, size, simulated=_simulated(fits), sharex=True, height_ratios=heights
    )
    for at, name in enumerate(fits):
        own, colour = rows[rows["fit"] == name], PALETTE[at % len(PALETTE)]
        if own.empty:
            continue
        top.vlines(own.index, own["lower"], own["upper"], color=colour, alpha=0.6)
        top.plot(own.index, own["estimate"], "o", color=colour, markersize=4, label=plain(name))
        for baseline in own.loc[own["specification"] == BASELINE, "estimate"]:
            top.axhline(baseline, color=colour, linewidth=0.6, linestyle=":")
        cells = [(x, lines.index(m)) for x, s in own["specification"].items() for m in marks[s]]
        bottom.plot(*np.transpose(cells), "s", color=colour, markersize=4)
    if len(stuck := rows[~rows["converged"]]):
        top.plot(stuck.index, stuck["estimate"], "kx", markersize=8, label="not converged")
    if np.prod(top.get_ylim()) < 0:
        top.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    top.set_title(plain(f"{parameter}, with {level:.0%} intervals"), fontsize=10)
    bottom.set_yticks(range(len(lines)), [plain(shorten(x, 50)) for x in lines], fontsize=8)
    bottom.set(ylim=(len(lines) - 0.5, -0.5), xticks=[])
    bottom.grid(axis="y", color="0.9")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def power(table: pd.DataFrame, fits: Mapping[str, Fit]) -> "Figure":
    """Two bars for each parameter, and a panel for each fit."""
    names, labels = table.index.unique("fit"), table.index.unique("parameter")
    size = (3.5 + 3.5 * len(names), 1.3 + 0.28 * len(labels))
    figure, axes = new_figure(1, len(names), size, simulated=_simulated(fits), sharey=True)
    for panel, name in zip(axes[0], names, strict=True):
        own = table.loc[name].reindex(labels)
        for offset, source in ((-0.2, "prior"), (0.2, "likelihood")):
            panel.barh(np.arange(len(labels)) + offset, own[source], 0.4, label=source)
        panel.axvline(THRESHOLD, color="0.3", linestyle=":", label="threshold")
        panel.set_xlabel(plain(f"Sensitivity of {name} to power-scaling"))
    axes[0, 0].set_yticks(range(len(labels)), map(plain, labels), fontsize=8)
    axes[0, 0].set_ylim(len(labels) - 0.4, -0.6)
    entries = axes[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _simulated(fits: Mapping[str, Fit]) -> bool:
    return any(fit.model.panel.simulated for fit in fits.values())
