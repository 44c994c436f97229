"""A system of linear equations as arrays.

With the exogenous columns X first and the endogenous Y after them, the errors are
`[X Y] @ structure(beta)`, and `structure(beta)` is the paper's Gamma on top of its B.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data_prep.formulas.formula import INTERCEPT
from ..arrays import lengths
from .spells import Spells

TOLERANCE = 1e-9
"""Columns of unit length are dependent when a singular value falls below this."""


@dataclass(frozen=True, eq=False)
class System:
    """The equations' layout and their data."""

    exogenous: tuple[str, ...]
    endogenous: tuple[str, ...]
    equations: tuple[str, ...]
    left: np.ndarray
    """(equation,): the variable on each left side."""
    equation: np.ndarray
    """(coefficient,): each coefficient's equation."""
    column: np.ndarray
    """(coefficient,): each coefficient's variable."""
    random: np.ndarray
    """(coefficient,): whether it varies by group."""
    values: np.ndarray
    """(row, variable)"""
    groups: tuple[str, ...]
    group: np.ndarray
    """(row,)"""
    firm: np.ndarray
    """(row,)"""
    period: np.ndarray
    """(row,)"""
    years: tuple[str, ...] = ()
    """The last exogenous variables, which `firm_effects=True` adds for the year effects."""
    absorbed: tuple[str, ...] = ()
    """The variables that firm effects have taken the place of."""
    versions: np.ndarray | None = None
    """(equation, row, variable), where each equation has filtered the rows in its own way."""

    @property
    def variables(self) -> tuple[str, ...]:
        return self.exogenous + self.endogenous

    @cached_property
    def terms(self) -> np.ndarray:
        """(coefficient,): the regressor's name."""
        return np.array(self.variables, dtype=object)[self.column]

    @cached_property
    def labels(self) -> np.ndarray:
        """(coefficient,): `equation, term`."""
        return np.array(self.equations, dtype=object)[self.equation] + ", " + self.terms

    @cached_property
    def instrumented(self) -> np.ndarray:
        """(coefficient,): whether its regressor is endogenous."""
        return self.column >= len(self.exogenous)

    @cached_property
    def yearly(self) -> np.ndarray:
        """(coefficient,): whether it belongs to the year effects."""
        return np.array([term in self.years for term in self.terms], dtype=bool)

    @cached_property
    def spells(self) -> Spells:
        return Spells.of(self.firm, self.group, self.period)

    @cached_property
    def within(self) -> "System":
        """The same with each spell's means removed."""
        return replace(self, values=self.spells.demeaned(self.values))

    @cached_property
    def views(self) -> list["System"]:
        """For each equation, a plain system with the rows as that equation has them."""
        if self.versions is None:
            return [self] * len(self.equations)
        return [replace(self, values=each, versions=None) for each in self.versions]

    def parts(self, stated: int) -> dict[str, slice]:
        """Where each reported variable lies among the coefficients, if it has any.

        Those past the first `stated` belong to added first stages.
        """
        count, end = int(np.sum(~self.yearly[:stated])), len(self.column)
        edges = {"beta": (0, count), "year_change": (count, stated), "first_stage": (stated, end)}
        return {name: slice(a, b) for name, (a, b) in edges.items() if b > a}

    @cached_property
    def members(self) -> np.ndarray:
        """(equation, coefficient): whether the coefficient is in the equation."""
        return self.equation == np.arange(len(self.equations))[:, None]

    @cached_property
    def group_level(self) -> np.ndarray:
        """(variable,): exogenous, and constant within every group, but not the intercept."""
        first = self.values[np.unique(self.group, return_index=True)[1]]
        movement = np.abs(self.values - first[self.group]).max(axis=0)
        constant = movement <= TOLERANCE * np.abs(first).max(axis=0)
        eligible = [name != INTERCEPT and name in self.exogenous for name in self.variables]
        return constant & eligible & (len(self.groups) > 1)

    @cached_property
    def uncentre(self) -> np.ndarray:
        """(random, random): from deviations whose intercept is taken at the means to plain ones."""
        equation, intercept = self.equation[self.random], self.terms[self.random] == INTERCEPT
        means = self.values.mean(axis=0)[self.column[self.random]]
        moved = (equation[:, None] == equation) & intercept[:, None] & ~intercept
        return np.eye(len(means)) - moved * means

    @cached_property
    def roots(self) -> np.ndarray:
        """(group, variable, variable): square roots of each group's cross-products."""
        return cross_product_roots(self.values, self.group, len(self.groups))

    @cached_property
    def root(self) -> np.ndarray:
        """(variable, variable): the same for all rows together."""
        return np.linalg.qr(np.concatenate(self.roots), mode="r")

    @cached_property
    def rows(self) -> np.ndarray:
        """(group,): how many rows each has."""
        return np.bincount(self.group, minlength=len(self.groups))

    def structure(self, beta: np.ndarray) -> np.ndarray:
        """From (..., coefficient) to (..., variable, equation)."""
        matrix = np.zeros((*beta.shape[:-1], len(self.variables), len(self.equations)))
        matrix[..., self.left, np.arange(len(self.equations))] = 1
        matrix[..., self.column, self.equation] = -beta
        return matrix

    def total_effects(self, beta: np.ndarray) -> np.ndarray:
        """The reduced form -Gamma inv(B) of a square system, as (..., endogenous, exogenous)."""
        gamma, b = np.split(self.structure(beta).mT, [len(self.exogenous)], axis=-1)
        return -np.linalg.solve(b, gamma)

    def by_group(self, beta: np.ndarray, group_beta: np.ndarray) -> np.ndarray:
        """All coefficients, (..., group, coefficient), given the random, (..., group, random)."""
        result = np.repeat(beta[..., None, :], len(self.groups), axis=-2)
        result[..., self.random] = group_beta
        return result

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """(row, equation), at each group's `coefficients`, (group, coefficient)."""
        if self.versions is not None:
            each = [view.residuals(coefficients)[:, at] for at, view in enumerate(self.views)]
            return np.column_stack(each)
        result = np.empty((len(self.values), len(self.equations)))
        for rows, structure in zip(self.group_rows, self.structure(coefficients), strict=True):
            result[rows] = self.values[rows] @ structure
        return result

    def reduced_errors(self, coefficients: np.ndarray) -> np.ndarray:
        """(row, endogenous): those `residuals` times inv(B), in a square system."""
        b = self.structure(coefficients[0])[len(self.exogenous) :]
        return self.residuals(coefficients) @ np.linalg.inv(b)

    @cached_property
    def group_rows(self) -> list[np.ndarray]:
        """The positions of each group's rows."""
        return _split(self.group, len(self.groups))

    def pooled(self) -> "System":
        """The same equations with one group, and so no random coefficient."""
        fixed, group = np.zeros_like(self.random), np.zeros_like(self.group)
        return replace(self, groups=("all",), group=group, random=fixed)

    def with_coefficients(self, keep: np.ndarray) -> "System":
        """Only the coefficients in the mask `keep`."""
        return replace(
            self, equation=self.equation[keep], column=self.column[keep], random=self.random[keep]
        )

    def with_groups(self, keep: np.ndarray) -> "System":
        """Only the groups in the mask `keep`."""
        if keep.all():
            return self
        rows = keep[self.group]
        result = replace(
            self,
            values=self.values[rows],
            versions=None if self.versions is None else self.versions[:, rows],
            groups=tuple(name for name, kept in zip(self.groups, keep, strict=True) if kept),
            group=(np.cumsum(keep) - 1)[self.group[rows]],
            firm=self.firm[rows],
            period=self.period[rows],
        )
        vars(result)["roots"] = self.roots[keep]
        return result


def cross_product_roots(values: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """Triangles R with R'R = each group's cross-products, without squaring the rounding error."""
    roots = np.zeros((count, values.shape[1], values.shape[1]))
    for root, rows in zip(roots, _split(group, count), strict=True):
        root[: len(rows)] = np.linalg.qr(values[rows], mode="r")
    return roots


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' span, whatever their units."""
    vectors, sizes, _ = np.linalg.svd(columns / lengths(columns), full_matrices=False)
    return vectors[:, sizes > TOLERANCE]


def independent(columns: np.ndarray) -> np.ndarray:
    """A mask of the columns that the earlier ones do not determine."""
    keep = np.zeros(columns.shape[1], dtype=bool)
    basis = np.empty((len(columns), 0))
    for at, column in enumerate((columns / lengths(columns)).T):
        for _ in range(2):  # One pass of Gram-Schmidt leaves rounding error behind.
            column = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(column)) > TOLERANCE:
            keep[at], basis = True, np.column_stack([basis, column / size])
    return keep


def _split(group: np.ndarray, count: int) -> list[np.ndarray]:
    ends = np.cumsum(np.bincount(group, minlength=count))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])
