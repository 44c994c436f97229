"""A normal approximation to a density, from draws and their gradients."""

import numpy as np


def covariance_root(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A matrix `R` such that `R R'` approximates the covariance. Inputs are (draw, coordinate).

    It is the geometric mean of the draws' covariance and the inverse of the gradients'. That
    is exact for a normal density from any few draws, where the draws' covariance alone needs
    many more draws than coordinates.
    """
    unit = np.sqrt((points.std(axis=0) + 1e-150) / (gradients.std(axis=0) + 1e-150))
    ridge = 1e-6 * np.eye(len(unit))
    spread = np.cov(points / unit, rowvar=False) + ridge
    inverse_root = _power(np.cov(gradients * unit, rowvar=False) + ridge, -0.5)
    root = np.linalg.inv(inverse_root)
    return unit[:, None] * (inverse_root @ _power(root @ spread @ root, 0.25))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-15 * values.max()) ** exponent) @ vectors.T
