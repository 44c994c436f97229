"""Any number of fixed effects, projected out exactly.

The effect with the most levels goes by group means. What that leaves of the others' dummies has
a small, sparse matrix of cross-products, which is factored. Nothing iterates, so nothing can
fail to converge where firms are thinly connected.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_RIDGE = 1e-13


class Effects:
    """Dummies for the levels of each of `groups`, (row,) whole numbers. There may be none.

    The levels of all the effects are numbered in one sequence, in the order given.
    """

    def __init__(self, groups: Sequence[np.ndarray], rows: int) -> None:
        self.rows = rows
        self.codes = [(np.cumsum(np.bincount(each) > 0) - 1)[each] for each in groups]
        self.sizes = [int(each.max()) + 1 for each in self.codes]
        self.starts = np.cumsum([0, *self.sizes])
        self.largest = int(np.argmax(self.sizes)) if self.codes else -1
        self.others = [at for at in range(len(self.codes)) if at != self.largest]

    def weighted(self, weights: np.ndarray | None = None) -> "Projection":
        """Least squares on the dummies, with positive `weights` by row."""
        return Projection(self, np.ones(self.rows) if weights is None else weights)

    @cached_property
    def other_levels(self) -> np.ndarray:
        """The levels outside the largest effect."""
        spans = [np.arange(self.starts[at], self.starts[at + 1]) for at in self.others]
        return np.concatenate([np.zeros(0, dtype=int), *spans])

    @cached_property
    def other_codes(self) -> list[np.ndarray]:
        """For each of the other effects, each row's position in `other_levels`."""
        starts = np.cumsum([0, *(self.sizes[at] for at in self.others)])
        return [self.codes[at] + start for at, start in zip(self.others, starts, strict=False)]

    @cached_property
    def free(self) -> np.ndarray:
        """A mask over `other_levels` of those that the rest do not make redundant."""
        if not self.others:
            return np.zeros(0, dtype=bool)
        _, products, totals = self.products(np.ones(self.rows))
        factor = _factor(products, totals)
        return np.abs(factor.U.diagonal())[factor.perm_c] > 1e-7 * totals

    @property
    def rank(self) -> int:
        """The number of parameters that the effects take."""
        return max(self.sizes, default=0) + int(self.free.sum())

    def at(self, levels: np.ndarray) -> np.ndarray:
        """(row, ...): the sum of each row's effects, given those of all `levels`, (level, ...)."""
        total = np.zeros((self.rows, *levels.shape[1:]))
        for codes, start in zip(self.codes, self.starts, strict=False):
            total += levels[start:].take(codes, axis=0)
        return total

    def products(self, weights: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        """Of the other dummies: their means by level of the largest effect, the cross-products
        of what those means leave, and their sums."""
        first, count = self.codes[self.largest], self.sizes[self.largest]
        width = len(self.other_levels)
        own = sum(np.bincount(codes, weights, width) for codes in self.other_codes)
        inverse = 1 / np.bincount(first, weights)
        if len(self.others) == 1 and count * width <= 4 * self.rows and width <= 500:
            cells = first * width + self.other_codes[0]
            cross = np.bincount(cells, weights, count * width).reshape(count, width)
            means = cross * inverse[:, None]
            return means, sparse.csc_array(np.diag(own) - cross.T @ means), np.asarray(own)
        dummies = self.other_dummies
        cross = summing(first, count, weights) @ dummies
        means = sparse.diags_array(inverse) @ cross
        gram = dummies.T @ (sparse.diags_array(weights) @ dummies)
        return means.tocsr(), sparse.csc_array(gram - cross.T @ means), np.asarray(own)

    @cached_property
    def other_dummies(self) -> sparse.csr_array:
        """(row, other level)"""
        columns = np.column_stack(self.other_codes).ravel()
        ends = np.arange(self.rows + 1) * len(self.others)
        shape = self.rows, len(self.other_levels)
        return sparse.csr_array((np.ones(len(columns)), columns, ends), shape)


class Projection:
    """Weighted least squares on some `Effects`, ready for any number of columns."""

    def __init__(self, effects: Effects, weights: np.ndarray) -> None:
        self.effects, self.weights = effects, weights
        if effects.codes:
            self.totals = np.bincount(effects.codes[effects.largest], weights)
        if effects.free.any():
            self.means, products, own = effects.products(weights)
            self._factor = _factor(products[effects.free][:, effects.free], own[effects.free])

    def levels(self, values: np.ndarray) -> np.ndarray:
        """(level, ...): the effects in `values`, (row,) or (row, column). Redundant ones are 0."""
        effects = self.effects
        result = np.zeros((effects.starts[-1], *values.shape[1:]))
        if not effects.codes:
            return result
        sums = [
            summing(codes, size, self.weights) @ values
            for codes, size in zip(effects.codes, effects.sizes, strict=True)
        ]
        first = (sums[effects.largest].T / self.totals).T
        if effects.free.any():
            rest = np.concatenate([sums[at] for at in effects.others])
            others = self.solve(rest - self.means.T @ sums[effects.largest])
            result[effects.other_levels], first = others, first - self.means @ others
        result[effects.starts[effects.largest] :][: len(first)] = first
        return result

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """The inverse of the other dummies' cross-products times `sums`, (other level, ...)."""
        result = np.zeros(sums.shape)
        result[self.effects.free] = self._factor.solve(sums[self.effects.free])
        return result

    def residuals(self, values: np.ndarray, refine: bool = True) -> np.ndarray:
        """What the effects leave of `values`. A second pass removes the first one's rounding."""
        for _ in range(1 + refine if self.effects.codes else 0):
            values = values - self.effects.at(self.levels(values))
        return values


def summing(codes: np.ndarray, size: int, weights: np.ndarray) -> sparse.csc_array:
    """(level, row): the matrix that takes weighted sums by level."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (size, len(codes)))


def _factor(products: Any, totals: np.ndarray) -> Any:
    """Without pivoting, a redundant dummy shows as a pivot of the size of the ridge."""
    ridged = sparse.csc_array(products + sparse.diags_array(_RIDGE * totals))
    return splu(ridged, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
