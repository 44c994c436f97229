"""Impulse responses, leader effects across definitions, and the industries' intensities."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_choice, require_count
from ...inference.panel_var.leader_study import LeaderStudy
from ...inference.panel_var.responses import impulse_responses
from ...inference.result import Fit
from ...models.base import require_known
from ...models.panel_var.model import PanelVAR
from ..comparison import name_fits
from ..figures import Exhibit, exhibitor, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_impulse_responses(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    source: str = "own",
    *,
    horizon: int = 8,
    shocks: str = "orthogonal",
    level: float = 0.95,
) -> "Figure":
    """A firm's responses to its `"own"` shocks or its `"leader"`'s, as in `impulse_responses`."""
    require_choice("source", source, ("own", "leader"))
    named, tables = name_fits(fits), {}
    for name, fit in named.items():
        table = impulse_responses(fit, horizon, shocks=shocks, level=level)
        if source not in table.index:
            raise OptionError(f"The fit {name!r} has no leaders to respond to.")
        tables[name + " (not converged)" * (not fit.converged)] = table.loc[source]
    names = list(pd.concat(tables.values()).index.unique("shock"))
    simulated = any(fit.model.panel.simulated for fit in named.values())
    size = (1.5 + 2.6 * len(names), 1 + 1.9 * len(names))
    figure, axes = new_figure(len(names), len(names), size, simulated=simulated, sharex=True)
    for number, (label, table) in enumerate(tables.items()):
        for (shock, response), path in table.groupby(["shock", "response"]):
            panel, years = axes[names.index(response), names.index(shock)], np.arange(len(path))
            (line,) = panel.plot(years, path["estimate"].to_numpy(), label=plain(label))
            colour = line.get_color()
            panel.fill_between(years, path["lower"], path["upper"], color=colour, alpha=0.15, lw=0)
            if not number:
                panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
                panel.locator_params(axis="x", integer=True)
    for at, name in enumerate(names):
        whose = "Own" if source == "own" else "Leader's"
        axes[0, at].set_title(plain(f"{whose} shock to {name}"), fontsize=10)
        axes[at, 0].set_ylabel(plain(name))
        axes[-1, at].set_xlabel("periods after the shock")
    unit = "one standard deviation" if shocks == "orthogonal" else "one unit"
    _legend(figure, axes, f"Responses to {unit}, with {100 * level:g}% bands")
    return figure


def plot_leader_effects(
    studies: LeaderStudy | Sequence[LeaderStudy] | Mapping[str, LeaderStudy],
    industry: Any = None,
    *,
    level: float = 0.95,
) -> "Figure":
    """One industry's leader effects, `zeta_leader`, under each definition of the leaders.

    Parameters
    ----------
    studies
        One result of `leaders_and_followers`, a list, or a mapping from names to them.
    industry
        The industry to show, if the studies have several.
    level
        The intervals' probability.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(), "value", log=True)
    >>> panel = panel.select(panel.column("sector") == "325")
    >>> counts = ib.LatentFactorPoisson(panel, "patents ~ log(randd)", False, "common")
    >>> study = ib.leaders_and_followers(
    ...     counts, "stock_return", "within", definitions="1a", progress=False, workers=1
    ... )
    >>> figure = ib.plot_leader_effects(study)
    """
    listed: Any = list(studies.values()) if isinstance(studies, Mapping) else studies
    listed = listed if isinstance(listed, Sequence) else [listed]
    if not listed or not all(isinstance(each, LeaderStudy) for each in listed):
        raise OptionError("Give one or more results of leaders_and_followers.")
    groups = [study.of(industry) for study in listed]
    firsts = [next(iter(group.values())) for group in groups]
    names = list(studies if isinstance(studies, Mapping) else name_fits(firsts))
    definitions = sorted({definition for group in groups for definition in group})
    tables = [{d: _effects(fit, level) for d, fit in group.items()} for group in groups]
    cells = pd.concat([each for table in tables for each in table.values()]).index
    equations, terms = (list(cells.unique(at)) for at in (0, 1))
    size = (1.5 + 4 * len(terms), 1.2 + 1.9 * len(equations))
    simulated = any(fit.model.panel.simulated for fit in firsts)
    figure, axes = new_figure(len(equations), len(terms), size, simulated=simulated, sharex=True)
    for number, (name, table) in enumerate(zip(names, tables, strict=True)):
        for (equation, term), rows in pd.concat(table).groupby(level=[1, 2]):
            panel = axes[equations.index(equation), terms.index(term)]
            x = np.array([definitions.index(each) for each in rows.index.get_level_values(0)])
            x = x + 0.5 * (number - (len(names) - 1) / 2) / len(names)
            (dots,) = panel.plot(x, rows["estimate"].to_numpy(), "o", ms=4, label=plain(name))
            panel.vlines(x, rows["lower"], rows["upper"], color=dots.get_color())
            if (failed := ~rows["converged"].to_numpy()).any():
                crosses = x[failed], rows["estimate"].to_numpy()[failed]
                panel.plot(*crosses, "x", color="k", ms=9, label="not converged")
    for (row, column), panel in np.ndenumerate(axes):
        panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        panel.set_xticks(range(len(definitions)), definitions)
        axes[0, column].set_title(plain(f"Effect of the leaders' {terms[column]}"), fontsize=10)
        axes[row, 0].set_ylabel(plain(f"on {equations[row]}"))
        axes[-1, column].set_xlabel("definition of the leaders")
    place = "" if industry is None else f"Industry {industry}: "
    _legend(figure, axes, plain(f"{place}zeta_leader with {100 * level:g}% intervals"))
    return figure


def plot_intensities(
    study: LeaderStudy, industries: Any = None, *, latent: str = "filtered"
) -> "Figure":
    """Each industry's mean log observable and latent patent intensities, year by year.

    Parameters
    ----------
    study
        The result of `leaders_and_followers`, whose `intensities` gives the numbers.
    industries
        One or several; by default all that the first stage covers.
    latent
        `"filtered"` by the earlier years' counts, as in the paper, or `"smoothed"` by all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(), "value", log=True)
    >>> panel = panel.select(panel.column("sector") == "325")
    >>> counts = ib.LatentFactorPoisson(panel, "patents ~ log(randd)", False, "common")
    >>> study = ib.leaders_and_followers(
    ...     counts, "stock_return", "within", definitions="1a", progress=False, workers=1
    ... )
    >>> figure = ib.plot_intensities(study)
    """
    if not isinstance(study, LeaderStudy):
        raise OptionError(f"Give the result of leaders_and_followers, not {study!r:.60}.")
    table, panel = study.intensities(latent), next(iter(study.first_stage.values())).model.panel
    known = list(table.index.unique("industry"))
    names = known if industries is None else [str(each) for each in np.atleast_1d(industries)]
    require_count("the number of industries", len(names))
    require_known("industry", names, known)
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    size = (1.5 + 3 * columns, 1 + 2.2 * rows)
    figure, axes = new_figure(rows, columns, size, simulated=panel.simulated, sharey=True)
    for name, axis in zip(names, axes.flat, strict=False):
        own = table.loc[name]
        for part in ("observable", "latent"):
            axis.plot(panel.calendar.time(own.index), own[part].to_numpy(), label=part)
        axis.set_title(plain(f"Industry {name}"), fontsize=10)
        axis.locator_params(axis="x", integer=True, nbins=5)
    for axis in axes.flat[len(names) :]:
        axis.set_visible(False)
    for axis in axes[:, 0]:
        axis.set_ylabel("mean log intensity")
    _legend(figure, axes, f"Without firm effects; the latent part is {latent}")
    return figure


@exhibitor(PanelVAR)
def response_exhibits(fits: Mapping[str, Fit]) -> list[Exhibit]:
    """The fits' impulse responses, for the report."""
    order = "Shocks are made orthogonal in the order of the variables."
    found = [Exhibit("Responses to a firm's own shocks", plot_impulse_responses(fits), order)]
    if led := {name: fit for name, fit in fits.items() if "zeta_leader" in fit.parameters}:
        figure = plot_impulse_responses(led, "leader")
        found.append(Exhibit("Followers' responses to a leader's shocks", figure, order))
    return found


def _effects(fit: Fit, level: float) -> pd.DataFrame:
    index = fit.estimates["zeta_leader"].to_series().index
    return fit.summary(level, "zeta_leader").set_axis(index).assign(converged=fit.converged)


def _legend(figure: "Figure", axes: np.ndarray, title: str) -> None:
    entries = {line.get_label(): line for panel in axes.flat for line in panel.get_lines()}
    entries = {label: line for label, line in entries.items() if not label.startswith("_")}
    figure.legend(
        list(entries.values()),
        list(entries),
        title=title,
        loc="outside lower center",
        ncols=min(len(entries), 4),
        frameon=False,
    )
