"""The rows of a panel that a model uses, and the account of those that it leaves out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .alignment import called_by_user
from .errors import DataError
from .panel import Panel


@dataclass(frozen=True, eq=False)
class Sample:
    """A panel with a reason beside each row that is left out. Start from `Sample.of(panel)`."""

    panel: Panel
    reasons: np.ndarray
    """One per row of the panel; empty where the row is kept."""

    @classmethod
    def of(cls, panel: Panel) -> "Sample":
        """Every row of `panel`."""
        return cls(panel, np.full(len(panel), "", dtype=object))

    def drop(self, rows: pd.Series | np.ndarray, reason: str) -> "Sample":
        """Leave out `rows`, a mask over the whole panel. A row keeps its first reason."""
        leaving = self.panel._mask(rows, called_by_user()) & self.keep
        sample = Sample(self.panel, np.where(leaving, reason, self.reasons))
        if not sample.keep.any():
            raise DataError("No rows are left to fit.\n" + "\n".join(sample.account()))
        return sample

    def drop_firms(self, firms: np.ndarray, reason: str) -> "Sample":
        """Leave out whole firms, given a mask over `self.firms`."""
        return self.drop(self.panel.column(self.panel.firm).isin(self.firms[firms]), reason)

    @cached_property
    def keep(self) -> np.ndarray:
        """A mask over the panel's rows."""
        return self.reasons == ""

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The kept rows, under the index that they have in the panel."""
        return self.panel.frame[self.keep]

    @cached_property
    def firms(self) -> pd.Index:
        """The firms with a kept row."""
        return pd.Index(self.frame[self.panel.firm].unique(), name=self.panel.firm)

    @cached_property
    def years(self) -> pd.Index:
        """Every year from the first kept to the last, those without rows included."""
        kept, years = self.frame[self.panel.year], self.panel.years
        return years[(years >= kept.min()) & (years <= kept.max())]

    @cached_property
    def firm_index(self) -> np.ndarray:
        """Each kept row's position in `firms`."""
        return self.firms.get_indexer(self.frame[self.panel.firm])

    @cached_property
    def year_index(self) -> np.ndarray:
        """Each kept row's position in `years`."""
        return self.years.get_indexer(self.frame[self.panel.year])

    @cached_property
    def rows(self) -> np.ndarray:
        """Each kept row's position in the panel."""
        return np.flatnonzero(self.keep)

    @cached_property
    def first_rows(self) -> np.ndarray:
        """The position in the panel of each firm's first kept row."""
        return self.rows[np.unique(self.firm_index, return_index=True)[1]]

    def __len__(self) -> int:
        return int(self.keep.sum())

    def grid(self, values: pd.Series | pd.DataFrame | np.ndarray) -> np.ndarray:
        """Lay out values of the kept rows, (row, ...), as (firm, year, ...) with NaN in gaps."""
        array = np.asarray(values, dtype=float)
        grid = np.full((len(self.firms), len(self.years), *array.shape[1:]), np.nan)
        grid[self.firm_index, self.year_index] = array
        return grid

    @cached_property
    def dropped(self) -> pd.DataFrame:
        """The firm, year and reason of every row that was left out."""
        ids = self.panel.frame[[self.panel.firm, self.panel.year]]
        return ids.assign(reason=self.reasons)[~self.keep]

    def account(self) -> list[str]:
        """A line for each reason, with the rows and firms that it touched."""
        by_reason = self.dropped.groupby("reason")[self.panel.firm].agg(["size", "nunique"])
        return [
            f"Left out {rows:,} row(s) of {firms:,} firm(s): {reason}"
            for reason, rows, firms in by_reason.itertuples()
        ]

    def __repr__(self) -> str:
        kind = "Sample (simulated data)" if self.panel.simulated else "Sample"
        head = (
            f"{kind}: {len(self):,} of {len(self.panel):,} rows, {len(self.firms):,} of "
            f"{len(self.panel.firms):,} firms, {self.panel.span(self.years)}"
        )
        return "\n".join([head, *(f"  {line}" for line in self.account())])
