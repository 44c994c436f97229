"""The rows that the panel VAR uses, and their variables and regressors as arrays."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...data_prep.errors import DataError, FormulaError, OptionError
from ...data_prep.formulas.expression import Expression, Values
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ..arrays import demean


@dataclass(frozen=True, eq=False)
class Leadership:
    """Who leads whom, in every row of a panel."""

    leads: np.ndarray
    """(row,), boolean"""
    contest: np.ndarray
    """(row,): a number for the row's industry and year."""
    earlier: np.ndarray
    """(row, lag): the firm's row so many years before, or -1."""

    @classmethod
    def of(cls, panel: Panel, column: str, lags: int) -> "Leadership":
        flags = panel.numeric(column)
        if (wrong := flags.notna() & ~flags.isin([0, 1])).any():
            row = int(wrong.argmax())
            raise DataError(
                f"{column} must be 1 for leaders and 0 for followers, but "
                f"{panel.describe(row, float(flags[row]))}. mark_leaders makes such a column."
            )
        keys = [panel.year, *filter(None, [panel.industry])]
        numbers = pd.Series(np.arange(len(panel), dtype=float))
        earlier = [panel.lag(numbers, lag).fillna(-1) for lag in range(1, lags + 1)]
        return cls(
            leads=(flags == 1).to_numpy(),
            contest=panel.frame.groupby(keys, dropna=False, observed=True).ngroup().to_numpy(),
            earlier=np.column_stack(earlier).astype(int),
        )

    def others(self, values: np.ndarray) -> np.ndarray:
        """(row, column): `values` summed over the row's leaders, the firm itself left out."""
        own = np.where(self.leads[:, None], values, 0.0)

        def total(each: np.ndarray) -> np.ndarray:
            sums = np.column_stack([np.bincount(self.contest, column) for column in each.T])
            return sums[self.contest] - each

        return np.where(total(np.isnan(own) * 1.0) > 0, np.nan, total(np.nan_to_num(own)))

    @cached_property
    def links(self) -> list[sparse.csr_array]:
        """For each lag, (row, row + 1): the rows whose values add up to a row's `regressors`.

        The last column stands for a year that the panel lacks.
        """
        rows, leaders = len(self.leads), np.flatnonzero(self.leads)
        members = sparse.csr_array((np.ones(rows), (np.arange(rows), self.contest)))
        row, leader = (members @ members[leaders].T).nonzero()
        other = row != leaders[leader]
        row, earlier = row[other], self.earlier[leaders[leader[other]]] % (rows + 1)
        return [
            sparse.csr_array((np.ones(len(row)), (row, x)), (rows, rows + 1)) for x in earlier.T
        ]

    def regressors(self, values: np.ndarray) -> np.ndarray:
        """(row, lag and variable): the past `values` of this year's other leaders."""
        padded = np.vstack([values, np.full(values.shape[1], np.nan)])
        return self.others(padded[self.earlier].reshape(len(values), -1))


@dataclass(frozen=True, eq=False)
class VarData:
    """The sample's rows, sorted by firm and year."""

    values: np.ndarray
    """(row, column): the variables, the exogenous regressors, and the leaders' lags."""
    size: int
    """The number of variables."""
    firm: np.ndarray
    year: np.ndarray

    @cached_property
    def first(self) -> np.ndarray:
        """(row,): whether it is its firm's first."""
        return np.diff(self.firm, prepend=-1) > 0

    @cached_property
    def pairs(self) -> np.ndarray:
        """The rows whose previous year is in the sample too."""
        return np.flatnonzero(~self.first & (np.diff(self.year, prepend=0) == 1))

    @cached_property
    def within_scale(self) -> np.ndarray:
        """(column,): the spread over a firm's years, or over firms where that is nil."""
        overall = self.values.std(axis=0)
        within = demean(self.values, self.firm).std(axis=0)
        return np.where(within > 1e-9 * overall, within, overall)

    def z(self, slopes: np.ndarray) -> np.ndarray:
        """(row, variable): the variables net of the regressors, given (equation, regressor)."""
        return self.values[:, : self.size] - self.values[:, self.size :] @ slopes.T


def origins(values: np.ndarray, sample: Sample, year_effects: bool, given: Any) -> np.ndarray:
    """(year effect + 1, column): any years' means, then the first observations' net of those."""
    year = sample.year_index
    means = np.zeros((len(sample.years) * year_effects + 1, values.shape[1]))
    if year_effects:
        means[year] = values - demean(values, year)
        values = values - means[year]
    means[-1] = values[np.diff(sample.firm_index, prepend=-1) > 0].mean(axis=0)
    if given is None:
        return means
    with suppress(TypeError, ValueError):
        if (fixed := np.array(given, dtype=float)).shape == means.shape and np.isfinite(
            fixed
        ).all():
            return fixed
    raise OptionError(f"origin must be None, or {len(means)} row(s) of {means.shape[1]} numbers.")


def parsed(panel: Panel, name: str) -> Expression:
    """A variable's name as an expression. A column's own name needs no quotes."""
    return Expression(f"`{name}`" if name in panel.frame.columns else name)


def evaluate(panel: Panel, name: str) -> Values:
    """A column, or arithmetic on columns such as `log(rd)`, in every row of the panel."""
    expression = parsed(panel, name)
    if expression.categorical:
        raise FormulaError(f"{name} is a category, but a panel VAR takes numbers only.")
    return expression.evaluate(panel)


def columns(panel: Panel, names: Sequence[str]) -> np.ndarray:
    """(row, name) for the whole panel, with NaN where there is no value."""
    result = np.empty((len(panel), len(names)))
    for number, name in enumerate(names):
        found = evaluate(panel, name)
        result[:, number] = np.where(found.reasons == "", found.values, np.nan)
    return result


def complete(sample: Sample, names: Sequence[str]) -> Sample:
    """Leave out the rows where any of `names` has no value, each for its reason."""
    for name in names:
        reasons = evaluate(sample.panel, name).reasons
        for reason in sorted(set(reasons) - {""}):
            sample = sample.drop(reasons == reason, reason)
    return sample


def led(sample: Sample, column: str, leadership: Leadership, lagged: np.ndarray) -> Sample:
    """Leave out the rows whose leader terms, `lagged`, are unknown. Zero would be a guess."""
    panel = sample.panel
    if not leadership.leads.any():
        raise DataError(f"There is no leader: {column} is never 1. Mark one, or drop leaders=.")
    sample = complete(sample, [column])
    if panel.industry:
        sample = sample.drop(panel.column(panel.industry).isna(), f"{panel.industry} is missing")
    vacant = np.bincount(leadership.contest, leadership.leads)[leadership.contest] == 0
    sample = sample.drop(vacant, "the industry has no leader that year")
    # A lone leader needs no lag, but kept alone it would start a year before its followers.
    unknown = np.bincount(leadership.contest, np.isnan(lagged).any(axis=1))[leadership.contest]
    return sample.drop(unknown > 0, "a leader's earlier values are missing")


def usual_industries(sample: Sample) -> pd.Series:
    """By firm: its most frequent industry in the panel, as text. Without any it is "all"."""
    panel = sample.panel
    if panel.industry is None:
        return pd.Series("all", sample.firms)
    codes = panel.column(panel.industry).convert_dtypes().astype("string")
    pairs = pd.DataFrame({"firm": panel.column(panel.firm), "code": codes})
    counts = pairs.groupby(["firm", "code"], observed=True).size().reset_index(name="years")
    usual = counts.sort_values("years", ascending=False, kind="stable").drop_duplicates("firm")
    return usual.set_index("firm")["code"].reindex(sample.firms).fillna("all").astype(object)
