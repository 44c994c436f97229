"""What `bbl` returns: profit functions at the first stage's estimate and at each of its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from ...data_prep.errors import OptionError, require_level
from ...models.game import profit
from ...models.game.market import RETENTION
from ...models.game.model import InnovationGame
from ...models.game.stage import FirstStage
from ..display import Displayed, Section, format_statistic, warned
from ..result import Fit
from .forward import relative_effects, typical_firm
from .states import game_of
from .transitions import Transitions

_PINNED_DOWN = 6


def intervals(
    values: np.ndarray, index: pd.Index, level: float, resampled: int = 0
) -> pd.DataFrame:
    """`values` are (estimate and then draws, quantity). Without draws there is no interval.

    `resampled` is the number of firms, if the draws are a bootstrap of them. Its percentiles are
    then widened by Student's t, as Hesterberg (2015) proposes. Replicates repeat the estimate's
    bias, so the percentiles would have it twice, while Efron's correction for that is noisy with
    few draws. The interval therefore spans both the plain and the corrected percentiles.
    """
    require_level(level)
    table = pd.DataFrame({"estimate": values[0]}, index)
    if len(values) > 1:
        draws, reach = values[1:], ndtri((1 + level) / 2)
        below = (np.sign(values[0] - draws).sum(axis=0) / (len(draws) + 1) + 1) / 2
        shift = 2 * bool(resampled) * ndtri(below)
        if resampled > 1:
            reach = stdtrit(resampled - 1, (1 + level) / 2) * np.sqrt(resampled / (resampled - 1))
        ranks = ndtr(np.column_stack([shift.clip(max=0) - reach, shift.clip(min=0) + reach]))
        # Weibull's quantiles leave the stated share outside on average, even with few draws.
        ends = [
            np.quantile(each, np.nan_to_num(rank), method="weibull")
            for each, rank in zip(draws.T, ranks, strict=True)
        ]
        table["lower"], table["upper"] = np.reshape(ends, (-1, 2)).T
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
    value_slopes: np.ndarray | None = None
    """(1 + draw, effect): a firm's log multiple of profit, in its productivity and spending."""
    extremes: np.ndarray | None = None
    """(1 + draw, 2, 4): `structural` at the least and greatest level of profit that fits."""

    def at(self, draw: int) -> Self:
        """These profits with one of the draws as the estimate, and no others."""
        names = "stages", "forms", "structural", "value_slopes", "extremes"
        kept = {
            name: x[draw : draw + 1] for name in names if (x := getattr(self, name)) is not None
        }
        return replace(self, **kept)

    def earned(self, draw: int, at: np.ndarray) -> np.ndarray:
        """The typical firm's profit at the profit function's `variables`, (..., 6)."""
        if self.structural is None:
            return profit.profit(self.forms[draw], at)
        return (at @ profit.cournot_root(self.structural[draw], self.model.market.size)).clip(
            0
        ) ** 2

    def log_values(self, draw: int = 0) -> np.ndarray:
        """For each row of the panel, the log of its firm's profit over a typical firm's."""
        if self.value_slopes is None:
            return np.zeros(len(self.model.panel))
        return relative_effects(self.model, self.stages[draw]) @ self.value_slopes[draw]

    @property
    def model(self) -> InnovationGame:
        return game_of(self.fit, "bbl")

    @property
    def resampled(self) -> int:
        """How many firms the first stage's bootstrap resampled; 0 for a posterior."""
        return 0 if self.fit.bayesian else len(self.model.sample.firms)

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
        more = self._intervals(np.column_stack([typical, self.structural]), names, level)
        return pd.concat([table, more.drop(["D_Y"] * (self.model.economy is None))])

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Table 5's 18 terms, without its scale factors."""
        return self._intervals(profit.coefficients(self.forms), pd.Index(profit.TERMS), level)

    def marginal(self, knowledge: Any, level: float = 0.95) -> pd.DataFrame:
        """The yearly profit from one more unit of knowledge, at each amount of `knowledge`."""
        amounts = pd.to_numeric(np.ravel(knowledge), errors="coerce").astype(float)
        if not (np.isfinite(amounts) & (amounts > 0)).all():
            raise OptionError("knowledge must be one or more positive numbers.")
        at = profit.variables(amounts, *typical_firm(self.model)[3:])
        values = np.array([profit.marginal_profit(form, at) for form in self.forms])
        return self._intervals(values, pd.Index(amounts, name="knowledge"), level)

    def marginal_return(self, level: float = 0.95) -> pd.DataFrame:
        """What the last dollar of R&D earns directly, at the quartiles of knowledge.

        It is the discounted profit from the innovations that the dollar yields, as they
        depreciate. Knowledge also helps later research, which makes up the rest of the dollar.
        Each figure is the mean over the fifth of firm-years nearest to that quartile.
        """
        model, discount = self.model, self.settings["discount"]
        seen, keep = model.observed, model.sample.keep
        ranks = pd.Series(seen["F"]).rank(method="first", pct=True).to_numpy()
        near = np.abs(ranks - np.array([[0.25], [0.5], [0.75]])) <= 0.1
        at, values = profit.variables(*(seen[name] for name in "FMLY")), []
        for draw, stage in enumerate(self.stages):
            states = seen | {"s": model.smooth(stage)[1]}
            rd = np.exp(model.decisions.log_rd - model.residuals(stage))
            own = model.own_effects(stage)[0, keep] + self.log_values(draw)[keep]
            less, more = (
                np.exp(model.terms[1].index(states | {"R": k * rd}, stage.innovation) + own)
                for k in (0.999, 1.001)
            )
            yearly = (more - less) / (0.002 * rd) * profit.marginal_profit(self.forms[draw], at)
            values.append(near @ yearly / near.sum(axis=1) * discount / (1 - discount * RETENTION))
        index = pd.Index(["25th percentile", "median", "75th percentile"], name="knowledge")
        return self._intervals(np.array(values), index, level)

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

    def _intervals(self, values: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
        return intervals(values, index, level, self.resampled)

    def _table_6(self, level: float) -> pd.DataFrame:
        quartiles = np.quantile(self.model.observed["F"], [0.25, 0.5, 0.75])
        others = typical_firm(self.model)[3:]
        rows = pd.DataFrame([profit.derivatives(form, quartiles, *others) for form in self.forms])
        return self._intervals(rows.to_numpy(), rows.columns, level)
