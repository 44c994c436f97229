"""What `bbl` returns: profit functions at the first stage's estimate and at each of its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_level
from ...models.game import profit
from ...models.game.model import InnovationGame
from ...models.game.stage import FirstStage
from ..display import Displayed, Section, format_statistic, warned
from ..result import Fit
from .forward import typical_firm
from .states import game_of
from .transitions import Transitions

_PINNED_DOWN = 6


def intervals(values: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
    """`values` are (estimate and then draws, quantity). Without draws there is no interval."""
    require_level(level)
    table = pd.DataFrame({"estimate": values[0]}, index)
    if len(values) > 1:
        ends = np.quantile(values[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
        table["lower"], table["upper"] = ends
    return table


class Printed(Displayed):
    """A result that prints as its title, its summary and its warnings."""

    warnings: tuple[str, ...]

    @property
    def heading(self) -> list[str]:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    def _sections(self) -> list[Section]:
        return [Section(self.heading, self.summary(), warned(self.warnings))]


@dataclass(frozen=True, eq=False, repr=False)
class Profits(Printed):
    """Yearly profit before R&D, in the units of R&D. Arrays hold the estimate, then the draws."""

    fit: Fit
    settings: Mapping[str, Any]
    """`bbl(fit, **settings)` repeats this result."""
    stages: Sequence[FirstStage]
    forms: np.ndarray
    """(1 + draw, 6, 6): profit as a quadratic form in 1, F, log F, M, L and Y."""
    structural: np.ndarray | None
    """(1 + draw, 4): K, D_Y, D_F and gamma, if restricted."""
    transitions: Transitions
    strays: pd.DataFrame
    """The share of discounted simulated years outside the data's range, and held at a bound."""
    levels: pd.DataFrame | None
    """If restricted: the distance and marginal profit at each level of the typical profit."""
    statistics: Mapping[str, float]
    warnings: tuple[str, ...]

    @property
    def model(self) -> InnovationGame:
        return game_of(self.fit, "bbl")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """What the inequalities pin down: how profit varies with a firm's own knowledge.

        Percentiles are of knowledge; rivals and the economy are at their medians.
        """
        return self._table_6(level).iloc[:_PINNED_DOWN]

    def unidentified(self, level: float = 0.95) -> pd.DataFrame:
        """What they hardly do: the rest of Table 6, the level of profit, and the four parameters.

        These rest on the functional form, so an interval understates the doubt about them.
        """
        absent = ["d/dY / 100"] * (self.model.economy is None or self.structural is None)
        if self.structural is None and not self.settings["rivals_react"]:
            absent += ["d/dM", "d/dL"]
        table = self._table_6(level).iloc[_PINNED_DOWN:].drop(absent)
        if self.structural is None:
            return table
        typical = [profit.profit(form, typical_firm(self.model)) for form in self.forms]
        names = pd.Index(["profit, median", *profit.STRUCTURAL])
        more = intervals(np.column_stack([typical, self.structural]), names, level)
        return pd.concat([table, more.drop(["D_Y"] * (self.model.economy is None))])

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Table 5's 18 terms, without its scale factors."""
        return intervals(profit.coefficients(self.forms), pd.Index(profit.TERMS), level)

    def marginal(self, knowledge: Any, level: float = 0.95) -> pd.DataFrame:
        """The yearly profit from one more unit of knowledge, at each amount of `knowledge`."""
        amounts = pd.to_numeric(np.ravel(knowledge), errors="coerce").astype(float)
        if not (np.isfinite(amounts) & (amounts > 0)).all():
            raise OptionError("knowledge must be one or more positive numbers.")
        at = profit.variables(amounts, *typical_firm(self.model)[3:])
        values = np.array([profit.marginal_profit(form, at) for form in self.forms])
        return intervals(values, pd.Index(amounts, name="knowledge"), level)

    @property
    def heading(self) -> list[str]:
        data = " on simulated data" if self.model.panel.simulated else ""
        source = "posterior" if self.fit.bayesian else "bootstrap"
        draws = len(self.forms) - 1
        return [
            f"Profits by BBL, {self.settings['profit']}, from {self.fit.method}{data}",
            ", ".join(f"{name}={format_statistic(x)}" for name, x in self.statistics.items()),
            f"Intervals are from {draws} {source} draws of the first stage."
            if draws
            else "No intervals: the first stage is taken as known.",
        ]

    def _table_6(self, level: float) -> pd.DataFrame:
        quartiles = np.quantile(self.model.observed["F"], [0.25, 0.5, 0.75])
        others = typical_firm(self.model)[3:]
        rows = pd.DataFrame([profit.derivatives(form, quartiles, *others) for form in self.forms])
        return intervals(rows.to_numpy(), rows.columns, level)
