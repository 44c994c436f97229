"""The stationary AR(1) factor with unit innovations."""

from typing import Any

import numpy as np


def precision(rho: float, years: int) -> np.ndarray:
    """(year, year): the inverse covariance of a path. Its determinant is 1 - rho**2."""
    diagonal = np.full(years, 1 + rho**2)
    diagonal[[0, -1]] = 1
    return np.diag(diagonal) - rho * (np.eye(years, k=1) + np.eye(years, k=-1))


def draw_paths(rho: Any, years: int, rng: np.random.Generator) -> np.ndarray:
    """(..., year): a path for each element of `rho`."""
    paths = rng.standard_normal((*np.shape(rho), years))
    paths[..., 0] /= np.sqrt(1 - np.square(rho))
    for year in range(1, years):
        paths[..., year] += rho * paths[..., year - 1]
    return paths


def level_given_shape(shape: Any, rho: Any) -> tuple[Any, Any]:
    """The mean and precision of `c`, given that `shape + c` is a path.

    `shape` is (..., year), in NumPy or PyTensor.
    """
    weight = 2 + (shape.shape[-1] - 2) * (1 - rho)
    weighted_sum = (1 - rho) * shape.sum(axis=-1) + rho * (shape[..., 0] + shape[..., -1])
    return -weighted_sum / weight, (1 - rho) * weight
