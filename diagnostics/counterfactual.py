"""`counterfactual`, and how its result prints and plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ..data_prep.errors import OptionError, listing
from ..data_prep.panel import Panel
from ..inference.counterfactual import Effects, describe, effects
from ..inference.display import Displayed, Section, warned
from ..inference.result import Fit
from .figures import PALETTE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Displayed):
    """How a fit's outcomes would have differed with other data. `counterfactual` makes one."""

    fit: Fit
    level: float
    _effects: Effects

    @property
    def table(self) -> pd.DataFrame:
        """By firm and year: the outcome `before` and `after`, the change, and that in percent."""
        return self._effects.table

    def summary(self, *, by_year: bool = False) -> pd.DataFrame:
        """The mean outcome of a firm in a year, `before` and `after`, and its change.

        `estimate`, `se`, `lower` and `upper` are the change in levels. `percent` is the change in
        the total over all rows, and is blank for an outcome that can be negative.
        """
        found, parts = self._effects, {}
        for name, rows in found.rows.items():
            draws, centres = (
                each[name][..., rows > 0] / rows[rows > 0]
                if by_year
                else each[name].sum(axis=-1, keepdims=True) / rows.sum()
                for each in (found.totals, found.centres)
            )
            columns = describe(draws, centres, self.level, found.in_percent[name])
            parts[name] = pd.DataFrame(columns, found.years[rows > 0] if by_year else None)
        table = pd.concat(parts, names=["variable"])
        return table if by_year else table.droplevel(1)

    def plot(self) -> "Figure":
        """Each outcome's change by year, in percent where it has one, with its interval."""
        table, names = self.summary(by_year=True), list(self._effects.rows)
        size = (1.6 + 3.4 * len(names), 3.2)
        figure, axes = new_figure(1, len(names), size, simulated=self.fit.model.panel.simulated)
        for axis, name in zip(axes.flat, names, strict=True):
            path, percent = table.loc[name], self._effects.in_percent[name]
            middle, ends = ("percent", "percent_") if percent else ("estimate", "")
            band = path[f"{ends}lower"], path[f"{ends}upper"]
            axis.axhline(0, color=PALETTE[-1], lw=0.8)
            times = self.fit.model.panel.calendar.time(path.index)
            axis.fill_between(times, *band, color=PALETTE[0], alpha=0.15, lw=0)
            axis.plot(times, path[middle], marker=".", color=PALETTE[0])
            axis.locator_params(axis="x", integer=True, nbins=6)
            axis.set_title(plain(name), fontsize=10)
            axis.set_ylabel("Change in the total, percent" if percent else "Change in the mean")
        changed = plain(listing(self._effects.changed))
        figure.supxlabel(f"Effect of changing {changed}, with {self.level:.0%} bands", fontsize=10)
        return figure

    def _sections(self) -> list[Section]:
        found = self._effects
        changed = ", ".join(f"{name} in {count:,} row(s)" for name, count in found.changed.items())
        held = listing(["firm effects", "shocks", *found.held], 12)
        source = "the posterior" if self.fit.bayesian else "the fit's standard errors"
        heading = [
            f"Counterfactual from {self.fit.title}",
            f"Changed: {changed}. Held fixed: {held}.",
            f"Means by firm and year, with {self.level:.0%} intervals from {source}.",
        ]
        table = self.summary().drop(columns="percent_se")
        return [Section(heading, table, [*found.notes, *warned(self.fit.warnings)])]


def counterfactual(
    fit: Fit,
    changed_panel: Panel | pd.DataFrame,
    *,
    logs: str | Sequence[str] = (),
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
) -> Counterfactual:
    """What would have happened with other data, holding firm effects and shocks fixed.

    The change runs through the model's dynamics and simultaneity. A change that the model cannot
    act on is an error, never an effect of zero.

    Parameters
    ----------
    fit
        A Bayesian or classical fit.
    changed_panel
        The fitted panel with some values changed. Rows that it lacks stay as they were.
    logs
        The outcomes whose columns already hold logs, so that they are turned into levels.
        An outcome written as `log(sales)` needs no mention.
    level
        The probability of the intervals.
    draws
        How many of the fit's draws to use: by default 1,000, or fewer for a large panel.
    seed
        Fixes what has to be drawn, such as hidden states.

    Returns
    -------
    Counterfactual
        `summary()` has the total change, `table` has each row's, and `plot()` draws them by year.

    Examples
    --------
    >>> more = panel.assign(rd=lambda frame: 1.1 * frame["rd"])
    >>> change = ib.counterfactual(fit, more).summary()
    """
    if not isinstance(fit, Fit):
        raise OptionError(f"counterfactual takes a fit first, not {type(fit).__name__}.")
    if changed_panel is None:
        raise OptionError("counterfactual needs the changed panel.")
    names = [logs] if isinstance(logs, str) else list(logs)
    return Counterfactual(fit, level, effects(fit, changed_panel, names, level, draws, seed))
