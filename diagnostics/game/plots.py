"""The policy and hidden states, the rivals' transitions, marginal profits and the tax credit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...inference.game.consistency import transition_check
from ...inference.game.profits import Profits, intervals
from ...inference.game.states import central_stage, drawn_stages, game_of, state_probabilities
from ...inference.game.tax_credit import TaxCredit
from ...inference.result import Fit
from ...models.game.market import RETENTION
from ...models.game.stage import FirstStage
from ..figures import PALETTE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = ("extra R&D", "revenue forgone", "R&D per dollar", "knowledge, %", "profits", "welfare")


def plot_first_stage(fit: Fit, *, level: float = 0.95) -> "Figure":
    """R&D and innovations against knowledge: the data by likelier state, and each state's curve.

    Curves are for median rivals, and innovations for a firm that follows its state's policy.
    """
    model = game_of(fit, "plot_first_stage")
    seen, (policy, innovation) = model.observed, model.terms
    F = np.geomspace(seen["F"].min(), seen["F"].max(), 60)
    typical = {name: np.median(seen[name]) for name in ("M", "L", "Y", "subsidy")}
    typical |= {"lag(M)": typical["M"], "lag(L)": typical["L"], "F": F}

    def curves(stage: FirstStage, state: int) -> np.ndarray:
        states = typical | {"s": float(state)}
        rd = np.exp(policy.index(states, stage.policy) + 0 * F)
        return np.array(
            [rd, np.exp(innovation.index(states | {"R": rd}, stage.innovation) + 0 * F)]
        )

    figure, axes = new_figure(1, 2, (9.5, 3.9), simulated=model.panel.simulated)
    stages = [central_stage(fit), *drawn_stages(fit, 400)]
    high = state_probabilities(fit).to_numpy() > 0.5
    outcomes = seen["R"], np.maximum(model.decisions.innovations, model.threshold / 2)
    for state in range(1 + model.two_states):
        label = ("Low productivity", "High productivity")[state] if model.two_states else "Fitted"
        values = np.array([curves(stage, state) for stage in stages])
        rows = (high == state) | (not model.two_states)
        for at, panel in enumerate(axes.flat):
            panel.loglog(
                seen["F"][rows], outcomes[at][rows], ".", ms=3, alpha=0.5, c=PALETTE[state]
            )
            _band(panel, intervals(values[:, at], pd.Index(F), level), PALETTE[state], label)
    axes[0, 1].plot(F, (1 - RETENTION) * F, "k:", lw=1, label="Depreciation")
    for panel, title in zip(axes.flat, ("R&D", "Innovations (none: bottom row)"), strict=True):
        panel.set(xlabel="Knowledge, F", ylabel=title)
    axes[0, 1].legend(frameon=False, fontsize=9)
    return figure


def plot_transitions(fit: Fit, *, level: float = 0.9) -> "Figure":
    """The paper's Figure 6, from `transition_check`."""
    table = transition_check(fit, level=level)
    figure, axes = new_figure(1, 2, (9.5, 3.6), simulated=fit.model.panel.simulated)
    titles = {"log M": "Rivals' mean knowledge", "l": "Rivals' mean log knowledge"}
    for panel, (variable, title) in zip(axes.flat, titles.items(), strict=True):
        part = 100 * table.xs(variable)
        for colour, kind in zip(PALETTE, ("regression", "industry"), strict=False):
            band = part[[kind, f"{kind} lower", f"{kind} upper"]]
            label = "Regression" if kind == "regression" else "All firms simulated"
            _band(panel, band.set_axis(["estimate", "lower", "upper"], axis=1), colour, label)
        panel.plot(part["observed"], "ko", ms=3.5, label="Observed")
        panel.set_title(title, fontsize=10)
        panel.locator_params(axis="x", integer=True, nbins=6)
    axes[0, 0].set_ylabel(f"Growth to next year, %, with {level:.0%} bands")
    _legend_below(figure, axes[0, 0])
    return figure


def plot_marginal_profits(
    profits: Profits | Mapping[str, Profits], *, level: float = 0.95
) -> "Figure":
    """The profit from a unit of knowledge, from the 20th to the 95th percentile of knowledge."""
    named = {profits.fit.method: profits} if isinstance(profits, Profits) else profits
    simulated = any(each.model.panel.simulated for each in named.values())
    figure, axes = new_figure(1, 1, (6.5, 3.8), simulated=simulated)
    panel = axes[0, 0]
    for at, (name, each) in enumerate(named.items()):
        low, high = np.quantile(each.model.observed["F"], [0.2, 0.95])
        F = np.geomspace(low, high, 50)
        _band(panel, each.marginal(F, level), PALETTE[at % len(PALETTE)], plain(name))
    panel.axhline(0, color="0.6", lw=0.6)
    panel.set(xscale="log", xlabel="Knowledge, F", ylabel=f"Marginal profit, {level:.0%} bands")
    panel.legend(frameon=False)
    return figure


def plot_tax_credit(result: TaxCredit, *, level: float = 0.95) -> "Figure":
    """The credit's effects by year, for all, large and small firms."""
    table, simulated = result.by_year(level), result.profits.model.panel.simulated
    figure, axes = new_figure(2, 3, (10.5, 5.8), simulated=simulated, sharex=True)
    for panel, measure in zip(axes.flat, _PANELS, strict=True):
        if measure not in table.index.get_level_values("measure"):
            panel.set_visible(False)
            continue
        groups = table.xs(measure).groupby(level="firms")
        for colour, (group, part) in zip(("0.2", *PALETTE), groups, strict=False):
            _band(panel, part.droplevel("firms"), colour, f"{group} firms")
        panel.axhline(0, color="0.6", lw=0.6)
        panel.set_title(measure[0].upper() + measure[1:], fontsize=10)
        panel.locator_params(axis="x", integer=True, nbins=5)
    assumed = "" if result.settings["response"] is None else " (the response is assumed)"
    figure.supylabel(f"The credit's effect, {level:.0%} bands{assumed}", fontsize=10)
    _legend_below(figure, axes[0, 0])
    return figure


def _band(panel: Any, table: pd.DataFrame, colour: str, label: str) -> None:
    panel.plot(table["estimate"], color=colour, label=label)
    if "lower" in table:
        panel.fill_between(table.index, table["lower"], table["upper"], fc=colour, alpha=0.15, lw=0)


def _legend_below(figure: "Figure", panel: Any) -> None:
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
