"""The sample on a grid of firms and years, which every method of the model starts from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError, listing
from ...data_prep.formulas.expression import Expression
from ...data_prep.formulas.formula import require_independent
from ...data_prep.sample import Sample
from .terms import Regressor, Variable


@dataclass(frozen=True, eq=False)
class ProductionData:
    """Output and regressors, with NaN outside the sample."""

    sample: Sample
    y: np.ndarray
    """(firm, year)"""
    x: np.ndarray
    """(firm, year, regressor)"""
    regressors: tuple[Regressor, ...]
    output: Variable
    output_columns: frozenset[str]
    year_effects: bool
    redundant: tuple[str, ...]
    """Exogenous columns that were left out because the others span them."""

    @property
    def terms(self) -> list[str]:
        return [each.name for each in self.regressors]

    @cached_property
    def observed(self) -> np.ndarray:
        """(firm, year)"""
        return np.isfinite(self.y)

    @cached_property
    def effects(self) -> np.ndarray:
        """(year, effect): a dummy for each year with rows, or one constant."""
        present = self.observed.any(axis=0)
        return np.eye(len(present))[:, present] if self.year_effects else np.ones((len(present), 1))

    def where(self, role: str) -> np.ndarray:
        """A mask over the regressors of those that are `exogenous`, `state`, and so on."""
        return np.array([getattr(each, role) for each in self.regressors], dtype=bool)

    @cached_property
    def own_lags(self) -> np.ndarray:
        """A mask over the regressors of the lags of output."""
        return np.array([each.variable == self.output for each in self.regressors])

    @cached_property
    def inputs(self) -> np.ndarray:
        """A mask of the elasticities that add up to the returns to scale; empty if none do."""
        values = self.x[self.observed]
        dummy = ((values == 0) | (values == 1)).all(axis=0)
        inputs = self.where("input") & ~self.own_lags & ~dummy
        for each in (r for r, counts in zip(self.regressors, inputs, strict=True) if counts):
            # With squares, interactions or ratios, a coefficient is no longer an elasticity.
            others = [r.columns for r in self.regressors if r.variable != each.variable]
            shared = each.columns & self.output_columns.union(*others)
            if shared or each.categorical or len(each.columns) > 1:
                return np.zeros_like(inputs)
        return inputs

    def returns_to_scale(self, beta: Any) -> Any:
        """The long-run sum of the inputs' elasticities, for `beta` of shape (..., regressor)."""
        return (beta @ self.inputs.astype(float)) / (1 - beta @ self.own_lags.astype(float))

    def history(self, factors: Iterable[Expression]) -> np.ndarray:
        """A product of factors for the sample's firms in all the panel's years, (firm, year)."""
        panel = self.sample.panel
        values = np.prod([each.evaluate(panel).values.to_numpy(float) for each in factors], axis=0)
        firm, year = self._places
        grid = np.full((len(self.sample.firms), len(panel.years)), np.nan)
        grid[firm[firm >= 0], year[firm >= 0]] = values[firm >= 0]
        return grid

    @property
    def window(self) -> slice:
        """The sample's years among the panel's."""
        first = int(self.sample.panel.years.searchsorted(self.sample.years[0]))
        return slice(first, first + len(self.sample.years))

    @cached_property
    def exits(self) -> np.ndarray:
        """(firm, year): the firm's last row in the panel, unless the panel ends then too."""
        last, (firm, year) = np.zeros(len(self.y), dtype=int), self._places
        np.maximum.at(last, firm[firm >= 0], year[firm >= 0])
        years = np.arange(len(self.sample.panel.years))
        return ((years == last[:, None]) & (years < years[-1]))[:, self.window]

    def centred(self, values: np.ndarray) -> np.ndarray:
        """`values`, (firm, year, ...), less their year's mean, or the overall mean."""
        return values - self.centres(values)

    def centres(self, values: np.ndarray) -> np.ndarray:
        """The means that `centred` removes, (year, ...)."""
        known = np.isfinite(values)
        pool = self.effects @ self.effects.T
        sums = np.tensordot(pool, np.where(known, values, 0).sum(axis=0), 1)
        return sums / np.tensordot(pool, known.sum(axis=0), 1).clip(1)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        panel = self.sample.panel
        return (
            self.sample.firms.get_indexer(panel.column(panel.firm)),
            panel.years.get_indexer(panel.column(panel.year)),
        )


def lagged(grid: np.ndarray, periods: int = 1) -> np.ndarray:
    """`grid`, (firm, year, ...), as it was `periods` earlier; NaN before its start."""
    result = np.full(grid.shape, np.nan)
    result[:, periods:] = grid[:, : max(grid.shape[1] - periods, 0)]
    return result


def independent(gram: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """A mask of the columns that earlier ones do not span, from their cross-products.

    What is left of a column is judged against its squared size: its own, or that in `sizes`.
    """
    left = np.diag(gram).copy()
    floor = 1e-11 * np.maximum(left, 0 if sizes is None else 1e-7 * sizes)
    root, keep, rank = np.empty(gram.shape), np.zeros(len(gram), dtype=bool), 0
    for at in range(len(gram)):
        if left[at] > floor[at]:
            row = (gram[at, at:] - root[:rank, at] @ root[:rank, at:]) / np.sqrt(left[at])
            root[rank, at:], keep[at], rank = row, True, rank + 1
            left[at:] -= row**2
    return keep


def estimable(
    left: np.ndarray, raw: np.ndarray, names: Sequence[str], optional: np.ndarray, after: str
) -> np.ndarray:
    """A mask of the regressors to keep, given what is `left` of them, (row, regressor).

    An `optional` one goes if earlier optional ones span it. Any other collinearity is an error.
    """
    keep, spare = np.ones(len(names), dtype=bool), left[:, optional]
    keep[optional] = independent(spare.T @ spare, (raw[:, optional] ** 2).sum(axis=0))
    if not keep.any():
        keep[:] = True
    kept = [name for name, stays in zip(names, keep, strict=True) if stays]
    remainder, whole = (pd.DataFrame(x[:, keep], columns=kept) for x in (left, raw))
    require_independent(remainder, whole, after)
    return keep


def require_variation(columns: pd.DataFrame) -> None:
    """Refuse a column with one value in every row."""
    flat = columns.columns[np.ptp(columns, axis=0) <= 1e-12 * columns.abs().max()]
    if len(flat):
        raise DataError(
            f"{listing(flat)} never varies in the sample, so nothing can be learned from it. "
            "Check the column, or remove it from the model."
        )
