"""Runs of consecutive years, each with a firm effect and errors that follow an AR(1).

In a spell, each endogenous variable's reduced-form error is

    firm_effect + v[t],   v[t] = rho v[t - 1] + shock[t],   shocks ~ N(0, Omega),

and v starts from its stationary law. The effects are fixed: nothing is assumed about them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


def stationary(rho: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """The covariance of v, from `rho`, (..., variable), and `omega`, (..., variable, variable)."""
    return omega / (1 - rho[..., None] * rho[..., None, :])


@dataclass(frozen=True, eq=False)
class Effects:
    """What each spell's errors say of its effect."""

    mean: np.ndarray
    """(draw, spell, variable)"""
    root: np.ndarray
    """(draw, spell, variable, variable): a square root of the covariance."""
    log_density: np.ndarray
    """(draw, spell): that of the errors, with the effect integrated out."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, spell, variable)"""
        return self.mean + np.matvec(self.root, rng.standard_normal(self.mean.shape))


@dataclass(frozen=True, eq=False)
class Spells:
    """The spells of rows that are sorted by firm and year."""

    first: np.ndarray
    """(row,): whether the row starts a spell."""

    @classmethod
    def of(cls, firm: np.ndarray, group: np.ndarray, period: np.ndarray) -> "Spells":
        """A spell ends at a gap, and where the firm changes its group."""
        ends = (np.diff(firm) != 0) | (np.diff(group) != 0) | (np.diff(period) != 1)
        return cls(np.concatenate([[True], ends]))

    @cached_property
    def starts(self) -> np.ndarray:
        """(spell,): its first row."""
        return np.flatnonzero(self.first)

    @cached_property
    def lengths(self) -> np.ndarray:
        """(spell,)"""
        return np.diff(self.starts, append=len(self.first))

    @cached_property
    def index(self) -> np.ndarray:
        """(row,): its spell."""
        return np.cumsum(self.first) - 1

    @cached_property
    def age(self) -> np.ndarray:
        """(row,): how many rows of its spell come before it."""
        return np.arange(len(self.first)) - self.starts[self.index]

    def means(self, values: np.ndarray) -> np.ndarray:
        """From (..., row, column) to (..., spell, column)."""
        return np.add.reduceat(values, self.starts, axis=-2) / self.lengths[:, None]

    def demeaned(self, values: np.ndarray) -> np.ndarray:
        """(row, column), exactly zero in a spell in which the column is constant."""
        values = values - values[self.starts[self.index]]
        return values - self.means(values)[self.index]

    def innovations(self, values: np.ndarray, rho: float | np.ndarray) -> np.ndarray:
        """(row after a first, column): what a spell's earlier rows do not predict, standardised.

        These recursive residuals are free of the effect, and turn AR(1) errors into independent
        ones with the shocks' variance. At `rho` 1 they are first differences.
        """
        values = values - values[self.starts[self.index]]
        steps = (values - rho * np.roll(values, 1, axis=0)) * ~self.first[:, None]
        earlier, later = np.zeros_like(steps), np.flatnonzero(~self.first)
        for rows in self._by_age:
            earlier[rows] = earlier[rows - 1] + steps[rows - 1]
        share = (1 - rho) / self._weight(self.age[later, None] - 1, rho)
        return (steps[later] - share * earlier[later]) / np.sqrt(1 + share)

    def log_determinant(self, rho: float) -> float:
        """The sum of the logs of the variances by which `innovations` divides."""
        return float(np.sum(np.log(self._weight(self.lengths - 1, rho) / (1 + rho))))

    def paths(self, rho: np.ndarray, omega: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(row, variable): a draw of v, given each row's `omega`, (row, variable, variable)."""
        covariance = np.where(self.first[:, None, None], stationary(rho, omega), omega)
        paths = np.matvec(square_root(covariance), rng.standard_normal(omega.shape[:2]))
        for rows in self._by_age:
            paths[rows] += rho * paths[rows - 1]
        return paths

    def effects(self, errors: np.ndarray, rho: np.ndarray, omega: np.ndarray) -> Effects:
        """Given `errors`, (draw, row, variable), and one `rho` and `omega` for each draw."""
        level = self.means(errors)
        errors, later = errors - level[:, self.index], ~self.first[:, None]
        steps = (errors - rho[:, None] * np.roll(errors, 1, axis=1)) * later
        shock, start = np.linalg.inv(omega), np.linalg.inv(stationary(rho, omega))
        weighted, opening, left = steps @ shock, errors[:, self.starts], 1 - rho[:, None]
        score = opening @ start + left * np.add.reduceat(weighted, self.starts, axis=1)
        squares = np.add.reduceat(np.vecdot(weighted, steps), self.starts, axis=1)

        counts, which = np.unique(self.lengths - 1, return_inverse=True)
        precision = start[:, None] + counts[:, None, None] * (left.mT * shock * left)[:, None]
        root = np.linalg.inv(np.linalg.cholesky(precision)).mT
        scale = (
            counts * np.linalg.slogdet(shock / (2 * np.pi))[1][:, None]
            + np.linalg.slogdet(start)[1][:, None]
            - np.linalg.slogdet(precision)[1]
        )
        root = root[:, which]
        standard = np.vecmat(score, root)
        squares += np.vecdot(opening @ start, opening) - np.vecdot(standard, standard)
        return Effects(level + np.matvec(root, standard), root, (scale[:, which] - squares) / 2)

    @cached_property
    def _by_age(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.age == age) for age in range(1, self.lengths.max())]

    @staticmethod
    def _weight(steps: np.ndarray, rho: float | np.ndarray) -> np.ndarray:
        """The effect's precision after a first row and `steps` more, over 1 - rho."""
        return 1 + rho + steps * (1 - rho)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A square root that also exists for a singular covariance."""
    scale = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
    unit = np.where(scale > 0, scale, 1)
    sizes, vectors = np.linalg.eigh(covariance / unit / unit.mT)
    return scale * (vectors * np.sqrt(sizes.clip(0))[..., None, :]) @ vectors.mT
