"""What `tax_credit` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_level
from ..display import Section, warned
from .counterfactual import ACCOUNTS, GROUPS, MEASURES, READINGS
from .profits import Printed, Profits, intervals


@dataclass(frozen=True, eq=False, repr=False)
class TaxCredit(Printed):
    """What the credit changes, in the units of R&D, for all, large and small firms."""

    profits: Profits
    settings: Mapping[str, Any]
    years: pd.Index
    values: np.ndarray
    """(1 + draw, measure, group, year), as `compare_worlds` gives them."""
    basis: str
    """Where the policy's response comes from."""
    warnings: tuple[str, ...]
    ranges: np.ndarray | None = None
    """For restricted profits, `compare_worlds`'s second array for the estimate and each draw."""
    dates: pd.DataFrame | None = None
    """For an estimated response, the step in log R&D at the real date and at placebo dates."""
    price: pd.Series | None = None
    """For a solved response, what one more dollar of R&D costs a firm in each year."""

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Yearly means of R&D, revenue and knowledge, which need no reading of demand."""
        table = self.summary(level)
        return table[~table.index.get_level_values("measure").isin(ACCOUNTS)]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """`effects`, and profits, consumer surplus and welfare.

        For these three the estimate is the paper's reading, and the interval spans `welfare`'s.
        """
        return self._table(level, by_year=False).droplevel("year")

    def by_year(self, level: float = 0.95) -> pd.DataFrame:
        """The same, by measure, group and year."""
        return self._table(level, by_year=True)

    def welfare(self, level: float = 0.95) -> pd.DataFrame:
        """The yearly change in profits, consumer surplus and welfare, under each reading of D_F.

        `least` and `greatest` are the estimates over the levels of profit that fit the data, and
        `lower` and `upper` add the draws. Percentages are given if `typical_profit` was.
        """
        levels, changes = np.moveaxis(self._ranges()[..., 0, :].mean(axis=-1), 3, 0)
        names = list(ACCOUNTS)
        if self.profits.settings["typical_profit"]:
            changes = np.concatenate([changes, 100 * changes / levels], axis=-1)
            names += [f"{name}, %" for name in ACCOUNTS]
        index = pd.MultiIndex.from_product([names, READINGS], names=["measure", "reading"])
        return _spanning(changes.swapaxes(-1, -2), index, level, self.profits.resampled)

    def cumulative_welfare(self, level: float = 0.95) -> pd.DataFrame:
        """The discounted gain in welfare up to each year, with the columns of `welfare`."""
        index = pd.MultiIndex.from_product([READINGS, self.years], names=["reading", "year"])
        return _spanning(self._cumulative(), index, level, self.profits.resampled)

    def break_even(self) -> pd.DataFrame:
        """The year from which cumulative welfare stays positive, whatever the level of profit.

        `year` is the estimate's, and is missing if that is not within the simulated years.
        """
        ahead = np.logical_and.accumulate(self._cumulative().min(axis=1)[..., ::-1] > 0, axis=-1)
        years = [self.years[-count] if count else None for count in ahead[0].sum(axis=-1)]
        table = pd.DataFrame({"year": pd.array(years, "Int64")}, pd.Index(READINGS, name="reading"))
        if len(ahead) > 1:
            table[f"share of draws by {self.years[-1]}"] = ahead[1:, :, 0].mean(axis=0)
        return table

    @property
    def heading(self) -> list[str]:
        fit, draws = self.profits.fit, len(self.values) - 1
        data = " on simulated data" if fit.model.panel.simulated else ""
        source = "posterior" if fit.bayesian else "bootstrap"
        return [
            f"The tax credit's yearly effects, {self.years[0]}-{self.years[-1]}{data}",
            self.basis,
            f"Intervals are from {draws} {source} draws of the first stage and their profits."
            if draws
            else "No intervals: the first stage is taken as known.",
        ]

    def _sections(self) -> list[Section]:
        return [Section(self.heading, self.effects(), warned(self.warnings))]

    def _ranges(self) -> np.ndarray:
        if self.ranges is None:
            raise OptionError(
                "Unrestricted profits have no demand curve, so they give no welfare. Use "
                "bbl(fit, 'restricted')."
            )
        return self.ranges

    def _cumulative(self) -> np.ndarray:
        weights = self.profits.settings["discount"] ** np.arange(len(self.years))
        return (self._ranges()[:, :, :, 1, -1, 0] * weights).cumsum(axis=-1)

    def _table(self, level: float, by_year: bool) -> pd.DataFrame:
        def over_years(values: np.ndarray) -> np.ndarray:
            return values if by_year else values.mean(axis=-1, keepdims=True)

        raw = dict(zip(MEASURES, np.moveaxis(over_years(self.values), 1, 0), strict=True))
        with np.errstate(all="ignore"):
            shown = {
                "extra R&D": raw["extra R&D"],
                "extra R&D, %": 100 * raw["extra R&D"] / raw["R&D"],
                "revenue forgone": raw["revenue forgone"],
                "R&D per dollar": raw["extra R&D"] / raw["revenue forgone"],
                "knowledge, %": 100 * raw["extra knowledge"] / raw["knowledge"],
                **{name: raw[name] for name in ACCOUNTS},
            }
        labels = [list(shown), GROUPS, self.years if by_year else [0]]
        index = pd.MultiIndex.from_product(labels, names=["measure", "firms", "year"])
        flat = np.stack(list(shown.values()), axis=1).reshape(len(self.values), -1)
        table = intervals(
            np.nan_to_num(flat, posinf=0, neginf=0), index, level, self.profits.resampled
        )
        if self.ranges is not None and "lower" in table:
            changes = over_years(self.ranges[:, :, :, 1])
            changes = np.nan_to_num(changes).reshape(len(flat), 4, -1)
            wide = _spanning(changes, index[-changes.shape[-1] :], level, self.profits.resampled)
            table.iloc[-len(wide) :, 1:] = wide[["lower", "upper"]].to_numpy()
        # Consumers belong to no group of firms, and a year without claims has no ratio.
        return table[np.isfinite(flat).all(axis=0)]


def _spanning(values: np.ndarray, index: pd.Index, level: float, resampled: int) -> pd.DataFrame:
    """The range over the cases of `values`, (estimate and then draws, case, quantity...)."""
    require_level(level)
    values = values.reshape(*values.shape[:2], -1)
    low, high = values.min(axis=1), values.max(axis=1)
    table = pd.DataFrame({"least": low[0], "greatest": high[0]}, index)
    if len(values) > 1:
        table["lower"] = intervals(low, index, level, resampled)["lower"].to_numpy()
        table["upper"] = intervals(high, index, level, resampled)["upper"].to_numpy()
    return table
