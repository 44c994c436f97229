"""The rivals' transitions, marginal profits, best responses and the tax credit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...inference.game.consistency import transition_check
from ...inference.game.counterfactual import READINGS
from ...inference.game.credit_effects import TaxCredit
from ...inference.game.profits import Profits
from ...inference.game.solving import Equilibrium
from ...inference.result import Fit
from ..figures import PALETTE, new_figure, plain
from .first_stage import band, legend_below
from .first_stage import plot_first_stage as plot_first_stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = ("extra R&D", "revenue forgone", "R&D per dollar", "knowledge, %")


def plot_transitions(fit: Fit, *, level: float = 0.9) -> "Figure":
    """The paper's Figure 6, from `transition_check`.

    Parameters
    ----------
    fit
        A fit of an `InnovationGame`.
    level
        The share of outcomes that the bands hold.

    Returns
    -------
    Figure

    Examples
    --------
    >>> industry = ib.simulate_industry(firms=12, seed=1).panel
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", states=1)
    >>> fit = ib.fit(model, "em", bootstrap=5, seed=1, progress=False)
    >>> figure = ib.plot_transitions(fit)
    """
    table = transition_check(fit, level=level)
    figure, axes = new_figure(1, 2, (9.5, 3.6), simulated=fit.model.panel.simulated)
    titles = {"log M": "Rivals' mean knowledge", "l": "Rivals' mean log knowledge"}
    for panel, (variable, title) in zip(axes.flat, titles.items(), strict=True):
        part = 100 * table.xs(variable)
        for colour, kind in zip(PALETTE, ("regression", "industry"), strict=False):
            ends = part[[kind, f"{kind} lower", f"{kind} upper"]]
            label = "Regression" if kind == "regression" else "All firms simulated"
            band(panel, ends.set_axis(["estimate", "lower", "upper"], axis=1), colour, label)
        panel.plot(part["observed"], "ko", ms=3.5, label="Observed")
        panel.set_title(title, fontsize=10)
        panel.locator_params(axis="x", integer=True, nbins=6)
    axes[0, 0].set_ylabel(f"Growth to next year, %, with {level:.0%} bands")
    legend_below(figure, axes[0, 0])
    return figure


def plot_marginal_profits(
    profits: Profits | Mapping[str, Profits], *, level: float = 0.95
) -> "Figure":
    """The profit from a unit of knowledge, from the 20th to the 95th percentile of knowledge.

    Parameters
    ----------
    profits
        The result of `bbl`, or several by name.
    level
        Of the bands.

    Returns
    -------
    Figure

    Examples
    --------
    >>> industry = ib.solve_industry(ib.Primitives.example(productivity_sd=0)).simulate(seed=1)
    >>> formulas = {"policy": "log(F)", "innovation": "log(R) + log(F)"}
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", **formulas)
    >>> fit = ib.fit(model, "em", bootstrap=2, seed=1, progress=False)
    >>> profits = ib.bbl(fit, situations=20, paths=20, draws=0, seed=1, progress=False)
    >>> figure = ib.plot_marginal_profits(profits)
    """
    named = {profits.fit.method: profits} if isinstance(profits, Profits) else profits
    simulated = any(each.model.panel.simulated for each in named.values())
    figure, axes = new_figure(1, 1, (6.5, 3.8), simulated=simulated)
    panel = axes[0, 0]
    for at, (name, each) in enumerate(named.items()):
        low, high = np.quantile(each.model.observed["F"], [0.2, 0.95])
        F = np.geomspace(low, high, 50)
        band(panel, each.marginal(F, level), PALETTE[at % len(PALETTE)], plain(name))
    panel.axhline(0, color="0.6", lw=0.6)
    panel.set(xscale="log", xlabel="Knowledge, F", ylabel=f"Marginal profit, {level:.0%} bands")
    panel.legend(frameon=False)
    return figure


def plot_best_response(equilibrium: Equilibrium) -> "Figure":
    """Each firm-year's fitted R&D beside its best response, which should lie on the diagonal.

    Parameters
    ----------
    equilibrium
        The result of `solve_industry` for estimated profits.

    Returns
    -------
    Figure

    Examples
    --------
    >>> industry = ib.solve_industry(ib.Primitives.example(productivity_sd=0)).simulate(seed=1)
    >>> formulas = {"policy": "log(F)", "innovation": "log(R) + log(F)"}
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", **formulas)
    >>> fit = ib.fit(model, "em", bootstrap=2, seed=1, progress=False)
    >>> profits = ib.bbl(fit, situations=20, paths=20, draws=0, seed=1, progress=False)
    >>> figure = ib.plot_best_response(ib.solve_industry(profits))
    """
    table = equilibrium.compare()
    assert equilibrium.profits is not None
    figure, axes = new_figure(1, 2, (9.5, 3.7), simulated=equilibrium.profits.model.panel.simulated)
    left, right = axes.flat
    left.loglog(table["fitted"], table["best response"], ".", ms=3, alpha=0.5)
    left.axline((1, 1), (10, 10), color="0.4", lw=0.8)
    left.set(xlabel="R&D under the fitted policy", ylabel="Best response")
    left.set_xlim(0.8 * table["fitted"].min(), 1.25 * table["fitted"].max())
    left.set_ylim(0.8 * table["best response"].min(), 1.25 * table["best response"].max())
    ratio = table["best response"] / table["fitted"]
    right.loglog(table["knowledge"], ratio, ".", ms=3, alpha=0.5)
    right.yaxis.set_major_formatter("{x:g}")
    right.yaxis.set_minor_formatter("{x:g}" if ratio.max() < 4 * ratio.min() else "")
    right.axhline(1, color="0.4", lw=0.8)
    right.set(xlabel="Knowledge, F", ylabel="Best response over fitted R&D")
    return figure


def plot_tax_credit(result: TaxCredit, *, level: float = 0.95, welfare: bool = True) -> "Figure":
    """The credit's effects by year, for all, large and small firms (Finger's Figures 7 to 9).

    Parameters
    ----------
    result
        The result of `tax_credit`.
    level
        Of the bands.
    welfare
        Whether to show cumulative welfare. Each reading of D_F has its own panel, in which the
        lines are for the least and greatest level of profit that fits.

    Returns
    -------
    Figure

    Examples
    --------
    >>> industry = ib.solve_industry(ib.Primitives.example(productivity_sd=0)).simulate(seed=1)
    >>> formulas = {"policy": "log(F)", "innovation": "log(R) + log(F)"}
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", **formulas)
    >>> fit = ib.fit(model, "em", bootstrap=2, seed=1, progress=False)
    >>> profits = ib.bbl(fit, situations=20, paths=20, draws=0, seed=1, progress=False)
    >>> figure = ib.plot_tax_credit(ib.tax_credit(profits, "solved", seed=1, progress=False))
    """
    table, simulated = result.by_year(level), result.profits.model.panel.simulated
    wide = welfare and result.ranges is not None
    figure, axes = new_figure(2, 2 + wide, (7.5 + 3 * wide, 5.8), simulated=simulated, sharex=True)
    for panel, measure in zip(axes[:, :2].flat, _PANELS, strict=True):
        if measure in table.index.get_level_values("measure"):
            groups = table.xs(measure).groupby(level="firms")
            for colour, (group, part) in zip(("0.2", *PALETTE), groups, strict=False):
                band(panel, part.droplevel("firms"), colour, f"{group} firms")
        panel.set_title(measure[0].upper() + measure[1:], fontsize=10)
    for panel, reading in zip(axes[:, 2:].flat, READINGS, strict=False):
        part = result.cumulative_welfare(level).xs(reading)
        band(panel, part.rename(columns={"least": "estimate"}), "0.2", reading)
        panel.plot(part["greatest"], color="0.2")
        panel.set_title(f"Cumulative welfare, {reading}", fontsize=10)
    for panel in axes.flat:
        panel.axhline(0, color="0.6", lw=0.6)
        panel.locator_params(axis="x", integer=True, nbins=5)
    assumed = " (the response is assumed)" * (result.settings["response"] not in (None, "solved"))
    figure.supylabel(f"The credit's effect, {level:.0%} bands{assumed}", fontsize=10)
    legend_below(figure, axes[0, 0])
    return figure
