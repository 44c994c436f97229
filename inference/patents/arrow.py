"""Symmetric matrices that are a block for each firm plus a matrix of low rank.

The simulated likelihood's Hessian has this form: a firm's effect and loading meet other firms'
only through the few shared parameters and the factor's path. So its root and its inverse cost
time and memory in proportion to the firms.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

_FLATTEST = 1e-13  # relative to the blocks; anything flatter is rounding


@dataclass(frozen=True, eq=False)
class Root:
    """`W = blocks @ (I + basis @ diag(stretch) @ basis.T)`, where `W @ W.T` inverts the matrix."""

    blocks: sparse.csr_array
    basis: np.ndarray
    """(parameter, rank), orthonormal"""
    stretch: np.ndarray

    @classmethod
    def of(cls, own: sparse.csr_array, columns: np.ndarray, core: np.ndarray) -> Self:
        """Of `own + columns @ core @ columns.T`. `own` has blocks of one or two parameters."""
        blocks = _inverse_root(own)
        basis, triangle = np.linalg.qr(blocks.T @ columns)
        values, vectors = np.linalg.eigh(triangle @ core @ triangle.T)
        return cls(blocks, basis @ vectors, (1 + values).clip(_FLATTEST) ** -0.5 - 1)

    def outward(self, steps: np.ndarray) -> np.ndarray:
        """`W @ steps`"""
        return self.blocks @ self._bent(steps)

    def inward(self, gradients: np.ndarray) -> np.ndarray:
        """`W.T @ gradients`"""
        return self._bent(self.blocks.T @ gradients)

    def _bent(self, x: np.ndarray) -> np.ndarray:
        return x + self.basis @ ((x.T @ self.basis) * self.stretch).T


@dataclass(frozen=True, eq=False)
class Inverse:
    """`W @ (I + directions @ diag(gains) @ directions.T) @ W.T`, where `W` is the `root`."""

    root: Root
    directions: np.ndarray
    gains: np.ndarray

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector or with columns."""
        inner = self.root.inward(x)
        return self.root.outward(
            inner + self.directions @ ((inner.T @ self.directions) * self.gains).T
        )

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        """The diagonal of `rows @ self @ rows.T`, for many sparse rows."""
        root = self.root
        plain = rows @ root.blocks
        bent, along = plain @ root.basis, rows @ root.outward(self.directions)
        total = plain.multiply(plain).sum(axis=1) + bent**2 @ ((1 + root.stretch) ** 2 - 1)
        return np.asarray(total + along**2 @ self.gains)


def _inverse_root(own: sparse.csr_array) -> sparse.csr_array:
    """The inverse of the upper Cholesky factor, block by block."""
    pairs, pivots = sparse.triu(own, 1, "coo"), own.diagonal()
    slopes = pairs.data / pivots[pairs.row]
    left = pivots[pairs.col] - slopes * pairs.data
    pivots[pairs.col] = np.maximum(left, _FLATTEST * pivots[pairs.col])
    above = sparse.csr_array((-slopes, (pairs.row, pairs.col)), own.shape)
    return ((sparse.eye_array(len(pivots)) + above) @ sparse.diags_array(pivots**-0.5)).tocsr()
