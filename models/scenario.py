"""What a model is given, and returns, when it predicts or works out a counterfactual."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import DataError, listing
from ..data_prep.formulas.formula import Formula
from ..data_prep.panel import Panel
from ..data_prep.sample import Sample


@dataclass(frozen=True)
class Roles:
    """The panel's columns that a model reads, by what it does with them."""

    inputs: Sequence[str]
    """Those that it takes as given. A panel for prediction must have them all."""
    outcomes: Sequence[str]
    """Those that it explains. A panel for prediction may lack them."""
    settable: Sequence[str] = ()
    """The outcomes that a counterfactual may set, because other outcomes respond to them."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """One outcome in every row of a scenario's panel, with NaN where it has no value."""

    observed: np.ndarray
    """(row,)"""
    expected: np.ndarray
    """(draw, row): its mean given the draw's parameters, firm effects and latent states."""
    drawn: np.ndarray
    """(draw, row): a value that it might take, which adds the shocks to `expected`."""


@dataclass(frozen=True, eq=False)
class Change:
    """One outcome in every row of a scenario's panel, under the same effects and shocks."""

    before: np.ndarray
    """(draw, row) or (row,), with the fitted data. It is NaN in the rows that have no value."""
    after: np.ndarray
    """(draw, row), with the changed data."""
    logged: bool | None = None
    """Whether these are logs. If None, they are logs where the outcome's name is `log(...)`."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """The fitted panel with the user's rows laid over it, so that lags reach back into the fit."""

    panel: Panel
    """Every row of the fitted panel, changed or not, and any new rows."""
    fitted: Sample
    """The model's own sample."""
    wanted: np.ndarray
    """(row,): the rows that were asked for. The others need no value."""
    method: str = "nuts"
    """The method of the fit."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    bayesian: bool = True
    """If false, the draws are a classical estimator's, and hold only what it reports."""
    estimates: xr.Dataset | None = None
    """A classical fit's estimates."""
    exact: bool = False
    """Whether the draws repeat those estimates. What the fitted data determine, such as firm
    effects, then takes its estimate too."""

    @cached_property
    def source(self) -> np.ndarray:
        """(row,): each row's position in the fitted panel, or -1 if it is new."""
        return row_keys(self.fitted.panel).get_indexer(row_keys(self.panel))

    @cached_property
    def sample_row(self) -> np.ndarray:
        """(row,): each row's position in the fitted sample, or -1 if the fit did not use it."""
        return pd.Index(self.fitted.rows).get_indexer(pd.Index(self.source))

    @cached_property
    def firm(self) -> np.ndarray:
        """(row,): the position of each row's firm among the fitted sample's, or -1."""
        return self.fitted.firms.get_indexer(self.panel.column(self.panel.firm))

    @cached_property
    def everything(self) -> Sample:
        """All the rows, for `grid`, `firm_index` and `year_index`."""
        return Sample.of(self.panel)

    def changed(self, column: str) -> np.ndarray:
        """(row,): where `column` differs from the fitted panel's, which it does in new rows."""
        now = self.panel.column(column).astype(object).reset_index(drop=True)
        then = self.fitted.panel.column(column).astype(object).iloc[self.source]
        then = then.reset_index(drop=True)
        same = (now.fillna(np.nan) == then.fillna(np.nan)) | (now.isna() & then.isna())
        return (self.source < 0) | ~same.to_numpy(bool)

    def regressors(
        self, formula: Formula, like: Sample | None = None, *, absorbed: bool = False
    ) -> pd.DataFrame:
        """The formula's right side in every row, with NaN in rows where a term has no value.

        The columns are those of the sample `like`, by default the fitted one. A category that
        it lacks is an error in a new or changed row.
        """
        like, usable = like or self.fitted, np.ones(len(self.panel), dtype=bool)
        for name, factor in formula.factors.items():
            found = factor.evaluate(self.panel)
            usable &= found.reasons == ""
            if factor.categorical:
                known = factor.evaluate(like.panel).values[like.keep]
                usable &= self.known(name, found.values, known, factor.columns)
        rows = Sample(self.panel, np.where(usable, "", "no value").astype(object))
        if not usable.any():
            raise DataError(f"No row of the panel has a value for every term of {formula.text!r}.")
        columns = formula.regressors(rows, absorbed=absorbed, like=like)
        return columns.reindex(self.panel.frame.index)

    def require_no_feedback(self, formula: Formula) -> None:
        """For a counterfactual that does not update an outcome's own lags."""
        assert formula.left is not None
        if own := [name for name in formula.left.columns if name in formula.columns]:
            explained = any(
                back > 0 and x in own for each in formula.factors.values() for x, back in each.dates
            )
            if explained or any(self.changed(name).any() for name in own):
                raise DataError(
                    f"{listing(own)} is on both sides of the formula, and this model does not "
                    "carry a change through to the right side. For the long-run effect, use "
                    "fit.combine."
                )

    def known(
        self, name: str, values: pd.Series, fitted: Any, columns: Sequence[str]
    ) -> np.ndarray:
        """(row,): where `values`, made from `columns`, are among the `fitted` categories.

        Any other category is an error in a wanted row that is new or changed.
        """
        known = values.isin(fitted).to_numpy()
        touched = np.any([self.changed(each) for each in columns], axis=0)
        new = np.flatnonzero(~known & values.notna().to_numpy() & touched & self.wanted)
        if new.size:
            value = values.iloc[new[:1]].tolist()[0]
            raise DataError(
                f"{name} has a new category: {self.panel.describe(new[0], value)}, so the fit has "
                f"no coefficient for it. The fit knows {listing(pd.unique(pd.Series(fitted)), 8)}. "
                "Recode or remove those rows, or fit the model without that term."
            )
        return known


def row_keys(panel: Panel) -> pd.MultiIndex:
    """Each row's firm and year."""
    return pd.MultiIndex.from_frame(panel.frame[[panel.firm, panel.year]])
