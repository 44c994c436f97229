"""How far pooling moves each group, and how much of Delta the groups can fill."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from ...data_prep.formulas.formula import INTERCEPT
from ...inference.result import Fit
from ...inference.system.shrinkage import shrinkage
from ...models.base import require_known
from ...models.system.specification import texts
from ..figures import PALETTE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_GROUPS = 12, 40


def plot_shrinkage(
    fit: Fit, coefficients: str | Sequence[str] | None = None, level: float = 0.95
) -> "Figure":
    """Each group's own estimate against its partly pooled one, with the largest group on top.

    Of more than forty groups, an evenly spaced forty by size are drawn.

    Parameters
    ----------
    fit
        A fit that `shrinkage` takes.
    coefficients
        Labels such as `"log(sales), log(capital)"`; by default the first twelve slopes.
    level
        The intervals' probability.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> equations = ["log(sales) ~ log(capital)", "log(rd) ~ log(sales) + lag(log(tobinq))"]
    >>> model = ib.RandomCoefficientSystem(example_panel(), equations, firm_effects=True)
    >>> figure = ib.plot_shrinkage(ib.fit(model, "rcm3sls"), "log(sales), log(capital)")
    """
    table = shrinkage(fit, level)
    labels = list(table.index.unique("coefficient"))
    slopes = [label for label in labels if not label.endswith(f", {INTERCEPT}")] or labels
    chosen = texts("coefficients", coefficients) if coefficients else slopes[:_MOST_PANELS]
    require_known("random coefficient", chosen, labels)
    sizes = table.loc[labels[0], "rows"].sort_values(kind="stable")
    shown = sizes.iloc[np.linspace(0, len(sizes) - 1, min(len(sizes), _MOST_GROUPS)).astype(int)]
    columns = min(3, len(chosen))
    rows, height = -(-len(chosen) // columns), np.arange(len(shown))
    size = (1.2 + 2.9 * max(columns, 2), 0.5 + rows * (0.9 + 0.2 * len(shown)))
    simulated = fit.model.panel.simulated
    figure, axes = new_figure(rows, columns, size, simulated=simulated, sharey=True)
    for panel, label in zip(axes.flat, chosen, strict=False):
        part = table.loc[label].loc[shown.index]
        reach = ndtri((1 + level) / 2) * part["own_se"]
        mean = float(fit.estimates["beta"].sel(coefficient=label))
        panel.axvline(mean, color="0.5", linewidth=0.8, label="mean over groups")
        panel.hlines(height - 0.17, part["lower"], part["upper"], color=PALETTE[0])
        panel.plot(part["pooled"], height - 0.17, "o", ms=4, label=f"partly pooled ({fit.method})")
        panel.plot(part["own"], height + 0.17, "o", ms=4, mfc="white", zorder=3, label="own 2SLS")
        # One small group's interval would otherwise squeeze all the others into a point.
        panel.set_xlim(panel.get_xlim())
        ends = part["own"] - reach, part["own"] + reach
        panel.hlines(height + 0.17, *ends, color=PALETTE[1], linewidth=0.8)
        panel.set_title(plain(fill(label, 36)), fontsize=10)
        panel.locator_params(axis="x", nbins=4)
    axes[0, 0].set_yticks(height, [f"{plain(name)} ({count:,})" for name, count in shown.items()])
    for unused in axes.flat[len(chosen) :]:
        unused.set_visible(False)
    some = f", {len(shown)} of {len(sizes)}" * (len(shown) < len(sizes))
    figure.supylabel(plain(f"{fit.model.panel.industry} (rows){some}"), fontsize=10)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def plot_delta(fits: Mapping[str, Fit]) -> "Figure":
    """The eigenvalues of each fit's Delta, as a correlation matrix with intercepts at the means."""
    simulated = any(fit.model.panel.simulated for fit in fits.values())
    figure, axes = new_figure(1, 1, (6.5, 3.2), simulated=simulated)
    for name, fit in fits.items():
        system = fit.model.system  # type: ignore[attr-defined]
        count, centre = system.random.sum(), np.linalg.inv(system.uncentre)
        delta = centre @ fit.estimates["Delta"].to_numpy()[:count, :count] @ centre.T
        scale = np.sqrt(np.diag(delta).clip(1e-300))
        sizes = np.linalg.eigvalsh(delta / np.outer(scale, scale))[::-1]
        axes[0, 0].plot(np.arange(count) + 1, sizes, "o-", ms=4, label=plain(name))
    axes[0, 0].axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes[0, 0].set(xlabel="Combination of random coefficients", ylabel="Variance over groups")
    axes[0, 0].locator_params(axis="x", integer=True)
    axes[0, 0].legend(frameon=False)
    return figure
