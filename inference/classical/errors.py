"""The kinds of standard error, and the clusters that they rest on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError, OptionError, require_choice, require_count
from ...data_prep.panel import Panel
from ...models.base import Model
from ...models.cautions import FEW_CLUSTERS, Caution

CLUSTERED = ("clustered", "jackknife", "bootstrap")
LAGGED = ("newey-west", "driscoll-kraay")
BY_ROW = ("standard", "robust")
KINDS = (*BY_ROW, *CLUSTERED, *LAGGED)


class TooFewClusters(OptionError, DataError):
    """The option and the data do not go together, so either may be at fault."""


@dataclass(frozen=True, eq=False)
class Errors:
    """A checked choice of standard errors on a panel. `Errors.of` makes one."""

    panel: Panel
    kind: str = "standard"
    cluster: tuple[str, ...] = ()
    """The columns that were named. Without any, clusters are firms."""
    lags: int | None = None
    seed: int = 0
    pool_missing: bool = False
    """Whether rows without a cluster form one of their own."""

    @classmethod
    def of(
        cls, model: Model, kind: Any, cluster: Any = None, lags: Any = None, seed: int = 0
    ) -> Self:
        """From a user's `errors`, `cluster` and `lags`. `"industry"` clusters by the panel's."""
        panel = model.panel
        require_choice("errors", kind, (*KINDS, "industry"))
        columns = [cluster] if isinstance(cluster, str) else () if cluster is None else cluster
        if not isinstance(columns, Sequence) or not all(isinstance(x, str) for x in columns):
            raise OptionError(f"cluster must name one column or two, not {cluster!r:.60}.")
        if cluster is not None and kind not in CLUSTERED:
            raise OptionError(
                f"errors={kind!r} takes no cluster. Use 'clustered', 'jackknife' or 'bootstrap'."
            )
        names = tuple(dict.fromkeys(_column(panel, name) for name in columns))
        if len(names) > 2 - (kind == "bootstrap"):
            most = "one column" if kind == "bootstrap" else "one column or two"
            raise OptionError(f"errors={kind!r} can cluster by {most}, not {len(names)}.")
        if lags is not None:
            require_count("lags", lags, least=0)
            if kind not in LAGGED:
                raise OptionError("lags belongs to errors='newey-west' and 'driscoll-kraay'.")
        if kind in CLUSTERED and not names and (group := model.cluster_for(kind)):
            return cls(panel, kind, (group,), seed=seed, pool_missing=True)
        if kind != "industry":
            return cls(panel, kind, names, lags, seed)
        if panel.industry is None:
            raise OptionError("errors='industry' needs a panel with several industries.")
        return cls(panel, "clustered", (panel.industry,), seed=seed, pool_missing=True)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns to cluster by."""
        return self.cluster or (self.panel.firm,)

    @property
    def splits_firms(self) -> bool:
        """Whether most firms' years fall into several clusters."""
        return any(map(self._splits, self.columns))

    def as_options(self) -> dict[str, Any]:
        """The options of `fit` that make this choice."""
        if (
            self.pool_missing
            and self.kind == "clustered"
            and self.cluster == (self.panel.industry,)
        ):
            return {"errors": "industry", "cluster": None, "lags": None}
        cluster = None if self.pool_missing else list(self.cluster) or None
        return {"errors": self.kind, "cluster": cluster, "lags": self.lags}

    def clusters(self, rows: np.ndarray, *, whole_firms: bool) -> list[np.ndarray]:
        """For each column, the cluster numbers of `rows`, which are positions in the panel.

        With `whole_firms`, each row stands for its firm, which cannot be split between clusters.
        """
        return [self._numbers(name, rows, whole_firms) for name in self.columns]

    def describe(self, counts: Sequence[int]) -> str:
        """In words, given the number of clusters of each column."""
        names = ("firm" if name == self.panel.firm else name for name in self.columns)
        sizes = " and ".join(f"{count:,}" for count in counts)
        return f"{self.kind} by {' and '.join(names)} ({sizes} clusters)"

    def _splits(self, name: str) -> bool:
        by_firm = self.panel.column(name).groupby(self.panel.column(self.panel.firm), observed=True)
        return bool((by_firm.nunique() > 1).mean() > 0.5)

    def _numbers(self, name: str, rows: np.ndarray, whole_firms: bool) -> np.ndarray:
        panel = self.panel
        column = panel.column(name)
        if whole_firms and name != panel.firm:
            if self._splits(name):
                raise OptionError(
                    f"This method treats each firm's years as a whole, so it cannot cluster by "
                    f"{name}, which varies within firms. Cluster by firm, or by a group of firms."
                )
            by_firm = column.groupby(panel.column(panel.firm), observed=True)
            column = column.fillna(by_firm.transform("first"))
        values = column.iloc[rows]
        if (missing := rows[values.isna().to_numpy()]).size and not self.pool_missing:
            raise DataError(
                f"Cannot cluster by {name}: {panel.describe(missing[0], np.nan)}, and it is "
                f"missing for {missing.size:,} {'firm' if whole_firms else 'row'}(s) in all. "
                "Fill in those values, or leave those firms out."
            )
        numbers = pd.factorize(values, use_na_sentinel=False)[0]
        if not numbers.any():
            unit = {panel.firm: "more than one firm", panel.industry: "several industries"}
            raise TooFewClusters(
                f"errors={self.kind!r} needs {unit.get(name, f'several values of {name}')}, but "
                "the sample has one. Use another cluster, or another kind of error."
            )
        return numbers


def _column(panel: Panel, name: str) -> str:
    """The column of that name. `"firm"`, `"year"` and `"industry"` also stand for the panel's."""
    roles = {"firm": panel.firm, "year": panel.year, "industry": panel.industry}
    return str(panel.column(name if name in panel.frame else roles.get(name) or name).name)


def few_clusters(count: int, unit: str = "firms", least: int = FEW_CLUSTERS) -> list[str]:
    """A warning where clustered errors rest on fewer than `least` clusters."""
    text = f"Errors clustered by only {count} {unit} tend to be too small."
    return [Caution(text, "few_clusters")] if count < least else []
