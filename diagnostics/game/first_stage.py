"""The industry's data (Finger's Figures 1 and 2), and its first stage (Figures 3 to 5)."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError
from ...inference.game.descriptives import require_game
from ...inference.game.forward import relative_effects
from ...inference.game.profits import intervals
from ...inference.game.states import central_stage, drawn_stages, game_of, state_probabilities
from ...inference.result import Fit
from ...models.game.market import RETENTION
from ...models.game.model import InnovationGame
from ...models.game.stage import FirstStage
from ..figures import PALETTE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"F": "Knowledge, F", "R": "R&D, R", "M": "Rivals' mean knowledge, M"}
_SLICES = (
    ("R&D", "M", False),
    ("Innovations", "R", True),
    ("Innovations", "M", True),
    ("Innovations", "F", True),
    ("Innovations from one more dollar", "F", False),
    ("Innovations from one more dollar", "F", True),
)


def plot_industry(
    model: InnovationGame,
    sales: str | None = None,
    patents: str | None = None,
    citations: str | Sequence[str] = (),
) -> "Figure":
    """The industry's growth beside the economy's, and citations per patent by year.

    Parameters
    ----------
    model
        An `InnovationGame`. The economy is drawn if it has one.
    sales
        The column whose growth is drawn, among firms present in both years. By default, R&D.
    patents, citations
        Columns for the second panel. Give raw and corrected citations to see the truncation.

    Returns
    -------
    Figure

    Examples
    --------
    >>> industry = ib.simulate_industry(seed=1).panel
    >>> figure = ib.plot_industry(ib.InnovationGame(industry, "rd", "innovations", "knowledge"))
    """
    require_game(model, "plot_industry")
    cited, panel = [citations] if isinstance(citations, str) else citations, model.panel
    if (patents is None) == bool(cited):
        raise OptionError("Citations per patent need both patents= and citations=.")
    count, year = 1 + bool(cited), panel.column(panel.year)
    figure, axes = new_figure(1, count, (4.8 * count, 3.5), simulated=panel.simulated)

    def ratio(top: pd.Series, bottom: pd.Series) -> pd.Series:
        known = top.notna() & bottom.notna()
        return top[known].groupby(year).sum() / bottom[known].groupby(year).sum()

    growing = {f"Industry ({sales or model.rd})": sales or model.rd, "Economy": model.economy}
    for label, name in growing.items():
        if name:
            values = panel.numeric(name)
            axes[0, 0].plot(
                100 * (ratio(values, panel.lag(values)) - 1), "o-", ms=3, label=plain(label)
            )
    axes[0, 0].set_ylabel("Growth, %")
    for name in cited:
        each = ratio(panel.numeric(name), panel.numeric(str(patents)))
        axes[0, 1].plot(each, "o-", ms=3, label=plain(name))
        axes[0, 1].set(ylabel="Citations per patent", xlabel="Year of application")
    for each in axes.flat:
        each.legend(frameon=False)
        each.locator_params(axis="x", integer=True, nbins=6)
    return figure


def plot_first_stage(fit: Fit, *, level: float = 0.95) -> "Figure":
    """R&D and innovations against knowledge: the data by likelier state, and each state's curve.

    Curves are for median rivals, and innovations for a firm that follows its state's policy.
    Under firm effects they are the typical firm's, and the data are net of each firm's effects.

    Parameters
    ----------
    fit
        A fit of an `InnovationGame`.
    level
        Of the bands.

    Returns
    -------
    Figure

    Examples
    --------
    >>> industry = ib.simulate_industry(firms=12, seed=1).panel
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", states=1)
    >>> fit = ib.fit(model, "em", bootstrap=5, seed=1, progress=False)
    >>> figure = ib.plot_first_stage(fit)
    """
    model, stage = game_of(fit, "plot_first_stage"), central_stage(fit)
    seen, firms = model.observed, _typical_firms(fit)
    F = np.geomspace(seen["F"].min(), seen["F"].max(), 60)
    figure, axes = new_figure(1, 2, (9.5, 3.9), simulated=model.panel.simulated)
    high = state_probabilities(fit).to_numpy() > 0.5
    rd, made, net = seen["R"], model.decisions.innovations, ""
    if stage.effects:
        productivity, spending = relative_effects(model, stage)[model.sample.keep].T
        rd, states = rd / np.exp(spending), seen | {"s": 1.0 * high}
        own, usual = (
            model.terms[1].index(states | {"R": x}, stage.innovation) for x in (seen["R"], rd)
        )
        made, net = made * np.exp(usual - own - productivity), ", net of firm effects"
    outcomes = rd, np.where(made > 0, made, model.threshold / 2)
    for state, label in enumerate(_labels(model)):
        values = np.array([firm(state, F=F) for firm in firms])
        rows = (high == state) | (not model.two_states)
        for at, panel in enumerate(axes.flat):
            panel.loglog(
                seen["F"][rows], outcomes[at][rows], ".", ms=3, alpha=0.5, c=PALETTE[state]
            )
            band(panel, intervals(values[:, at], pd.Index(F), level), PALETTE[state], label)
    axes[0, 1].plot(F, (1 - RETENTION) * F, "k:", lw=1, label="Depreciation")
    for panel, title in zip(
        axes.flat, (f"R&D{net}", "Innovations (none: bottom row)"), strict=True
    ):
        panel.set(xlabel=_AXES["F"], ylabel=title)
    axes[0, 1].legend(frameon=False, fontsize=9)
    return figure


def plot_innovation(fit: Fit, *, level: float = 0.95) -> "Figure":
    """The typical firm's R&D and innovations against its rivals, its R&D and its knowledge.

    The last two panels are the innovations that one more dollar yields. Panels against rivals
    are left out if the formula does not use `M`.

    Parameters
    ----------
    fit
        A fit of an `InnovationGame`.
    level
        Of the bands.

    Returns
    -------
    Figure

    Examples
    --------
    >>> industry = ib.simulate_industry(firms=12, seed=1).panel
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", states=1)
    >>> fit = ib.fit(model, "em", bootstrap=5, seed=1, progress=False)
    >>> figure = ib.plot_innovation(fit)
    """
    model, firms = game_of(fit, "plot_innovation"), _typical_firms(fit)
    slices = [x for x in _SLICES if x[1] != "M" or "M" in model.terms[x[0] != "R&D"].used]
    columns = -(-len(slices) // 2)
    figure, axes = new_figure(2, columns, (3.7 * columns, 6), simulated=model.panel.simulated)
    for panel, (outcome, name, held) in zip(axes.flat, slices, strict=False):
        low, high = np.quantile(model.observed[name], [0.05, 0.95])
        grid = np.geomspace(low, high, 50)
        given = ({"R": np.median(model.observed["R"])} if held else {}) | {name: grid}
        at = ("R&D", "Innovations", _SLICES[-1][0]).index(outcome)
        for state, label in enumerate(_labels(model)):
            values = np.array([firm(state, **given)[at] for firm in firms])
            band(panel, intervals(values, pd.Index(grid), level), PALETTE[state], label)
        if at and name != "R":
            outcome += ",\nat median R&D" if held else ",\nat the policy's R&D"
        panel.set_title(outcome, fontsize=10)
        panel.set_xlabel(_AXES[name])
    for panel in axes.flat[len(slices) :]:
        panel.set_visible(False)
    legend_below(figure, axes[0, 0])
    return figure


def band(panel: Any, table: pd.DataFrame, colour: str, label: str) -> None:
    """A line, with its interval if it has one."""
    panel.plot(table["estimate"], color=colour, label=label)
    if "lower" in table:
        panel.fill_between(table.index, table["lower"], table["upper"], fc=colour, alpha=0.15, lw=0)


def legend_below(figure: "Figure", panel: Any) -> None:
    """`panel`'s legend, for the whole figure."""
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)


def _labels(model: InnovationGame) -> list[str]:
    return ["Low productivity", "High productivity"] if model.two_states else ["Fitted"]


def _typical_firms(fit: Fit) -> list[Callable[..., np.ndarray]]:
    """For the estimate and each draw: from a state and any of R, F and M that are not at their
    medians, to R&D, expected innovations, and their slope in R&D."""
    model = game_of(fit, "plot_first_stage")
    policy, innovation = model.terms
    typical = {name: np.median(model.observed[name]) for name in ("F", "M", "L", "Y", "subsidy")}

    def firm(stage: FirstStage) -> Callable[..., np.ndarray]:
        own = np.zeros(2)
        if stage.effects:
            row = np.argmax(model.sample.keep)
            own = model.own_effects(stage)[:, row] - relative_effects(model, stage)[row]

        def outcomes(state: int, **given: Any) -> np.ndarray:
            states = typical | given | {"s": float(state)}
            states |= {"lag(M)": states["M"], "lag(L)": states["L"]}
            rd = given.get("R", np.exp(policy.index(states, stage.policy) + own[1]))
            made, more = (
                np.exp(innovation.index(states | {"R": k * rd}, stage.innovation) + own[0])
                for k in (1, 1.0001)
            )
            found = np.broadcast_arrays(rd, made, (more - made) / (0.0001 * rd), *given.values())
            return np.array(found[:3])

        return outcomes

    return [firm(stage) for stage in (central_stage(fit), *drawn_stages(fit, 200))]
