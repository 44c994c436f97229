"""The sample as spells: runs of consecutive years of one firm.

Spells are aligned at their first year, so a short one's covariance is the leading block of the
longest one's, and one Cholesky factor serves them all. A gap starts a new spell, which is
treated as another firm.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError, FormulaError, OptionError, listing
from .data import ProductionData, estimable, lagged


def industry_labels(column: pd.Series) -> np.ndarray:
    """Industries as text, with a code the same whether it was read as 28 or as 28.0."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in values)
    return np.array([str(each) for each in whole], dtype=object)[codes]


@dataclass(frozen=True, eq=False)
class Spells:
    """A spell's *variables* are the endogenous regressors and then output, by *position*."""

    data: ProductionData
    origin: Sequence[Sequence[float]] | None = None
    """(year, variable): what to measure the variables from, in place of their means."""
    common_shocks: bool = False
    student: bool = False
    momentum: bool = False

    @cached_property
    def endogenous(self) -> np.ndarray:
        """The regressors that are variables."""
        return np.flatnonzero(~self.data.where("exogenous"))

    @cached_property
    def exogenous(self) -> np.ndarray:
        return np.flatnonzero(self.data.where("exogenous"))

    @cached_property
    def sources(self) -> np.ndarray:
        """For each endogenous regressor, the variable that it lags by one year, or -1."""
        keys = [(r.variable, r.lag) for r in (self.data.regressors[at] for at in self.endogenous)]
        places = {key: at for at, key in enumerate([*keys, (self.data.output, 0)])}
        return np.array([places.get((variable, lag - 1), -1) for variable, lag in keys], dtype=int)

    @cached_property
    def chosen(self) -> np.ndarray:
        """The variables that follow the VAR: all but output and the lags of other variables."""
        return np.flatnonzero(self.sources < 0)

    @cached_property
    def flexible(self) -> np.ndarray:
        """Those of them that respond to this year's shock."""
        regressors = [self.data.regressors[at] for at in self.endogenous]
        responds = np.array([not (each.state or each.lag) for each in regressors], dtype=bool)
        return self.chosen[responds[self.chosen]]

    @cached_property
    def continues(self) -> np.ndarray:
        """(firm, year): the rows whose previous year is in the sample."""
        return self.data.observed & np.isfinite(lagged(self.data.y))

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's spell and position."""
        opens = ~self.continues[self.data.observed]
        spell = np.cumsum(opens) - 1
        return spell, np.arange(len(spell)) - np.flatnonzero(opens)[spell]

    @cached_property
    def opening(self) -> tuple[np.ndarray, ...]:
        """Each spell's firm and first year."""
        return np.nonzero(self.data.observed & ~self.continues)

    @cached_property
    def inside(self) -> np.ndarray:
        """(spell, position)"""
        lengths = np.bincount(self.places[0])
        return np.arange(lengths.max()) < lengths[:, None]

    @cached_property
    def grid(self) -> np.ndarray:
        """(firm, year, variable)"""
        return np.dstack([self.data.x[..., self.endogenous], self.data.y])

    @cached_property
    def values(self) -> np.ndarray:
        """(row, variable)"""
        return self.grid[self.data.observed]

    @cached_property
    def year_centres(self) -> np.ndarray:
        """(year, variable): `origin`, or the means. The equations are in deviations from them."""
        means = self.data.centres(self.grid)
        if self.origin is None:
            return means
        with suppress(TypeError, ValueError):
            given = np.array(self.origin, dtype=float)
            if given.shape == means.shape and np.isfinite(given).all():
                return given
        raise OptionError(
            f"origin must be None, or {means.shape[0]} rows (years) of {means.shape[1]} numbers "
            "(the endogenous terms and output)."
        )

    @cached_property
    def centres(self) -> np.ndarray:
        """(row, variable)"""
        return self.year_centres[self.data.sample.year_index]

    @cached_property
    def regressors(self) -> np.ndarray:
        """(row, regressor)"""
        return self.data.x[self.data.observed]

    @cached_property
    def period(self) -> np.ndarray:
        """(year,): each year's place among output's year effects."""
        return self._places_among(self.data.observed)

    @cached_property
    def later_period(self) -> np.ndarray:
        """(year,): the same for the inputs' drifts, which first years do not have."""
        return self._places_among(self.continues)

    @cached_property
    def period_years(self) -> np.ndarray:
        """The first year of each of output's year effects."""
        return np.unique(self.period, return_index=True)[1]

    def _places_among(self, rows: np.ndarray) -> np.ndarray:
        return (np.cumsum(rows.any(axis=0)) - 1).clip(0) * self.data.year_effects

    def last_changes(self, values: Any) -> Any:
        """(row, column): how `values` changed in the year before; zero until a spell's third."""
        before = np.arange(len(self.values)) - (self.places[1] > 0)
        return values[before] - values[before[before]]

    def with_lags(self, inputs: Any, output: Any, xp: Any = np) -> Any:
        """`inputs`, (row, endogenous), with lags read from their sources after a first year."""
        rows, columns = map(np.arange, self.values[:, :-1].shape)
        row, column = np.meshgrid(rows, columns, indexing="ij")
        sources = np.append(self.sources, -1)
        while (further := (sources[column] >= 0) & (self.places[1][row] > 0)).any():
            row, column = row - further, np.where(further, sources[column], column)
        return xp.concatenate([inputs, output[:, None]], axis=1)[row, column]

    @cached_property
    def given(self) -> np.ndarray:
        """(row, exogenous regressor), less the overall mean."""
        z = self.regressors[:, self.exogenous]
        return z - z.mean(axis=0)

    @cached_property
    def constant(self) -> np.ndarray:
        """A mask of the exogenous regressors that never change within a spell."""
        z = self.data.x[..., self.exogenous]
        return (z == lagged(z))[self.continues].all(axis=0)

    @cached_property
    def cohorts(self) -> np.ndarray:
        """The years in which spells start."""
        return np.unique(self.opening[1])

    @cached_property
    def conditions(self) -> np.ndarray:
        """(spell, condition): the moving exogenous terms by position, the others, the cohort."""
        z = self.given
        cohort = self.opening[1][:, None] == self.cohorts
        moving = self.padded(z[:, ~self.constant])
        return np.hstack([moving, z[self.places[1] == 0][:, self.constant], cohort])

    @cached_property
    def industries(self) -> pd.Index:
        """The industries that have common shocks."""
        return pd.Index(np.unique(self._industry) if self.common_shocks else [], dtype=object)

    @cached_property
    def cells(self) -> np.ndarray:
        """Each row's place in a flattened (industry, year); its year, without common shocks."""
        sample = self.data.sample
        industry = self.industries.get_indexer(self._industry) if self.common_shocks else 0
        return industry * len(sample.years) + sample.year_index

    @cached_property
    def _industry(self) -> np.ndarray:
        sample = self.data.sample
        return industry_labels(sample.frame[sample.panel.industry])

    def padded(self, rows: Any) -> Any:
        """(row, column) as (spell, position * column), with zeros after a spell's end."""
        index = np.zeros(self.inside.shape, dtype=int)
        index[self.places] = np.arange(len(self.places[0]))
        return (rows[index] * self.inside[..., None]).reshape((len(index), -1))

    def unpadded(self, spells: np.ndarray) -> np.ndarray:
        """The inverse of `padded`."""
        return spells.reshape(*self.inside.shape, -1)[self.places]

    @cached_property
    def coords(self) -> dict[str, list]:
        """The labels along each dimension of the results."""
        data, terms = self.data, np.array(self.data.terms)
        first, years = terms[self.endogenous], data.sample.years
        inputs = first[self.chosen].tolist()

        def pairs(names: list[str]) -> list[str]:
            return [f"{a} on {b}" for at, a in enumerate(names) for b in names[:at]]

        def periods(rows: np.ndarray) -> list:
            return years[rows.any(axis=0)].tolist() if data.year_effects else ["all"]

        return {
            "term": data.terms,
            "endogenous": first.tolist(),
            "input": inputs,
            "past_input": inputs,
            "variable_input": first[self.flexible].tolist(),
            "exogenous": terms[self.exogenous].tolist(),
            "pair": pairs(inputs),
            "first_pair": pairs(first.tolist()),
            "year": periods(data.observed),
            "later_year": periods(self.continues),
            "industry": self.industries.tolist(),
            "common_year": years.tolist() if self.common_shocks else [],
            "row": data.sample.frame.index.tolist(),
            "variable": [*first.tolist(), "output"],
        }

    def require_usable(self) -> None:
        """Refuse a sample or a formula that the likelihood cannot describe."""
        data, length = self.data, self.inside.shape[1]
        if length < 4:
            raise DataError(
                "Too few years to tell firm effects, productivity and noise apart: that takes 4 "
                f"consecutive usable years, and no firm has more than {length}. If the years "
                "step by more than one, make the Panel with step=..."
            )
        chosen = [data.regressors[at] for at in self.endogenous[self.chosen]]
        seen = [data.output, *(each.variable for each in chosen)]
        if skipping := [each.name for each in chosen if seen.count(each.variable) > 1]:
            raise FormulaError(
                f"nuts and smc need a variable's lags to be consecutive, unlike those of "
                f"{listing(skipping)}. Add the lags in between."
            )
        if chosen:
            x = data.x[..., self.endogenous[self.chosen]]
            change = data.centred(x - lagged(x))[self.continues]
            names, none = [each.name for each in chosen], np.zeros(len(chosen), dtype=bool)
            after = "differencing (an endogenous input must move; else list it in exogenous)"
            estimable(change, x[self.continues], names, none, after)
