"""Instrumental variables from each group's cross-products (the paper's Appendix 1).

Let Q be an orthonormal basis of a group's instruments. Its equations become

    Q'y = Q'Z alpha + R u + Q'e,   with variance H = R Delta R' + Sigma (x) I,

where R holds the columns of Q'Z that have random coefficients. Then Z'FZ of equations 13 and 19
is (Q'Z)' inv(H) (Q'Z). No matrix has a row for each observation, and a group whose instruments
are collinear just has fewer moments.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import lengths
from .system import TOLERANCE, System


@dataclass(frozen=True, eq=False)
class Moments:
    """Each group's variables on its instruments. Moments past a group's rank are zero."""

    system: System
    rank: np.ndarray
    """(group,)"""
    basis: np.ndarray
    """(group, exogenous, instrument): Q = X @ basis."""
    explained: np.ndarray
    """(group, instrument, variable): Q'[X Y]."""
    response: np.ndarray
    """(group, moment): Q'y, equation after equation."""
    design: np.ndarray
    """(group, moment, coefficient): Q'Z, block-diagonal."""
    effects: int = 0
    """How many fixed effects were removed from the rows beforehand."""
    parts: tuple["Moments", ...] = ()
    """Those of each equation's own version of the rows, if it has one. Each then has its own Q."""
    overlap: np.ndarray | None = None
    """(group, moment, moment): the products of those Q."""

    @classmethod
    def of(cls, system: System) -> "Moments":
        if system.versions is not None:
            return cls._joined(system, tuple(map(cls.of, system.views)))
        count, groups = len(system.exogenous), len(system.groups)
        x = system.roots[:, :count, :count]
        vectors, sizes, directions = np.linalg.svd(x / lengths(x)[:, None])
        live = sizes > TOLERANCE
        inverse = live / np.where(live, sizes, 1)
        basis = directions.mT * inverse[:, None] / lengths(x)[..., None]
        explained = (vectors * live[:, None]).mT @ system.roots[:, :count]
        design = explained[:, None, :, system.column] * system.members[:, None]
        response = explained[..., system.left].mT.reshape(groups, -1)
        design = design.reshape(groups, -1, len(system.column))
        return cls(system, live.sum(axis=1), basis, explained, response, design)

    @classmethod
    def _joined(cls, system: System, parts: tuple["Moments", ...]) -> "Moments":
        equation = np.arange(len(parts)).repeat(len(system.exogenous))
        response = np.hstack([x.response[:, equation == at] for at, x in enumerate(parts)])
        design = np.hstack([x.design[:, equation == at] for at, x in enumerate(parts)])
        joined = replace(parts[0], system=system, response=response, design=design, parts=parts)
        overlap = np.array([q.T @ q for q in map(np.hstack, joined.instruments())])
        same = equation[:, None] == equation
        return replace(joined, overlap=np.where(same, np.eye(len(same)), overlap))

    def with_groups(self, keep: np.ndarray) -> "Moments":
        """Only the groups in the mask `keep`."""
        arrays = ("rank", "basis", "explained", "response", "design", "overlap")
        kept = {name: x[keep] for name in arrays if (x := getattr(self, name)) is not None}
        parts = tuple(each.with_groups(keep) for each in self.parts)
        return replace(self, system=self.system.with_groups(keep), parts=parts, **kept)

    def instruments(self) -> list[list[np.ndarray]]:
        """For each group and equation, Q: (the group's row, instrument)."""
        return [self._instruments(group) for group in range(len(self.rank))]

    def noise(self, sigma: np.ndarray) -> np.ndarray:
        """The variance of Q'e, (group, moment, moment), from (group, equation, equation)."""
        count = len(self.system.exogenous)
        if self.overlap is None:
            return np.kron(sigma, np.eye(count))
        return np.kron(sigma, np.ones((count, count))) * self.overlap

    def by_firm(self, group: int, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A group's firms, and each one's share of Q'e, (firm, moment), from all rows' errors."""
        rows = self.system.group_rows[group]
        firms, starts = np.unique(self.system.firm[rows], return_index=True)
        pairs = zip(self._instruments(group), residuals[rows].T, strict=False)
        return firms, np.hstack([np.add.reduceat(q * e[:, None], starts) for q, e in pairs])

    def _instruments(self, group: int) -> list[np.ndarray]:
        rows, count = self.system.group_rows[group], len(self.system.exogenous)
        each = [x.system.values[rows, :count] @ x.basis[group] for x in self.parts or (self,)]
        return each if self.parts else each * len(self.system.equations)


@dataclass(frozen=True, eq=False)
class Solution:
    """Generalised least squares on all groups' moments."""

    beta: np.ndarray
    influence: np.ndarray
    """(group, coefficient, moment): beta is the sum over groups of influence @ response."""
    covariance: np.ndarray
    gain: np.ndarray
    """(group, random, moment): from a group's misfit to its predicted deviation."""
    deviations: np.ndarray
    """(group, random): the best linear prediction of each group's u."""
    between: np.ndarray
    """(group, moment, moment): R Delta R'."""


def solve(moments: Moments, sigma: np.ndarray, delta: np.ndarray, *, joint: bool) -> Solution:
    """Equation 19 if `joint`, or else equation 13 for each equation on its own."""
    system, design = moments.system, moments.design
    loadings = design[..., system.random]
    between = loadings @ delta @ loadings.mT
    variance = between + moments.noise(sigma)
    assumed, prior = variance, delta
    if not joint:
        equation = system.equation[system.random]
        same = np.kron(np.eye(len(system.equations)), np.ones((len(system.exogenous),) * 2))
        assumed, prior = variance * same, delta * (equation[:, None] == equation)
    whiten = inverse_root(assumed)
    stacked = np.concatenate(whiten @ design)
    q, r = np.linalg.qr(stacked / lengths(stacked))
    inverse = np.linalg.inv(r) / lengths(stacked)[:, None]
    influence = inverse @ q.reshape(design.shape).mT @ whiten
    beta = np.einsum("gcm,gm->c", influence, moments.response)
    gain = prior @ (whiten @ loadings).mT @ whiten
    return Solution(
        beta=beta,
        influence=influence,
        covariance=(influence @ variance @ influence.mT).sum(axis=0),
        gain=gain,
        deviations=np.einsum("grm,gm->gr", gain, moments.response - design @ beta),
        between=between,
    )


def two_stage(system: System) -> np.ndarray:
    """Two-stage least squares with common weights, (coefficient,)."""
    unit = np.tile(np.eye(len(system.equations)), (len(system.groups), 1, 1))
    zero = np.zeros((system.random.sum(),) * 2)
    return solve(Moments.of(system), unit, zero, joint=False).beta


def error_products(system: System, coefficients: np.ndarray) -> np.ndarray:
    """E'E by group, (group, equation, equation), at common or each group's own coefficients."""
    if system.versions is not None:
        own = np.broadcast_to(coefficients, (len(system.groups), len(system.column)))
        residuals = system.residuals(own)
        return np.array([residuals[rows].T @ residuals[rows] for rows in system.group_rows])
    errors = system.roots @ system.structure(coefficients)
    return errors.mT @ errors


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    """A lower triangle W with W covariance W' = I, unharmed by unequal units."""
    scale = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None, :]
    return np.linalg.inv(np.linalg.cholesky(covariance / scale / scale.mT)) / scale


def smallest_eigenvalue(covariance: np.ndarray, scale: np.ndarray | None = None) -> float:
    """Of a symmetric matrix in units of `scale`, by default the roots of its diagonal."""
    scale = np.sqrt(np.diag(covariance)) if scale is None else scale
    scale = np.where(scale > 0, scale, 1)
    return float(np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0])
