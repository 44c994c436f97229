"""Linear GMM on blocks of equations: the two steps, their errors and their tests."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from innobayes.inference.production.instruments import Equations
from innobayes.models.production.data import independent


@dataclass(frozen=True)
class Step:
    """The solution under one weight matrix."""

    coefficients: np.ndarray
    influence: np.ndarray
    """(coefficient, instrument): the coefficients' response to the summed moments."""
    weighted: np.ndarray
    """The weight matrix times the summed moments at the solution."""
    criterion: float
    rank: int
    """Of the weight matrix."""


def whitener(variance: np.ndarray) -> np.ndarray:
    """`R`, (rank, moment), such that `R'R` inverts `variance`, or is its generalised inverse."""
    size = np.sqrt(np.diag(variance))
    size = np.where(size > 0, size, 1)
    scaled = variance / np.outer(size, size)
    if independent(scaled).all():
        try:
            return solve_triangular(np.linalg.cholesky(scaled), np.diag(1 / size), lower=True)
        except np.linalg.LinAlgError:
            pass
    values, vectors = np.linalg.eigh(scaled)
    keep = values > 1e-13 * values.max()
    return (vectors[:, keep] / np.sqrt(values[keep])).T / size


def solve(zx: np.ndarray, zy: np.ndarray, variance: np.ndarray) -> Step | None:
    """Minimise the moments `zy - zx b`, weighted by the inverse of `variance`, if one b does."""
    root = whitener(variance)
    x, y = root @ zx, root @ zy
    if not independent(x.T @ x).all() or len(x) < x.shape[1]:
        return None
    basis, triangle = np.linalg.qr(x)
    projection = solve_triangular(triangle, basis.T)
    coefficients = projection @ y
    left = y - x @ coefficients
    return Step(coefficients, projection @ root, root.T @ left, float(left @ left), len(root))


def windmeijer(
    equations: Equations, scores: np.ndarray, first_covariance: np.ndarray, second: Step
) -> np.ndarray:
    """The two-step covariance, allowing for the first step's error in the weight matrix.

    `scores` are the first step's moments by firm.
    """
    along = scores @ second.weighted
    by_firm = np.zeros((len(scores), len(second.coefficients)))
    by_instrument = np.zeros(second.influence.T.shape)
    for block in equations.blocks:
        by_firm += (block.z @ second.weighted[block.columns])[:, None] * block.x
        by_instrument[block.columns] += block.z.T @ (along[:, None] * block.x)
    slope = second.influence @ (by_instrument + scores.T @ by_firm)
    plain = sandwich(second, scores)
    return plain + slope @ plain + plain @ slope.T + slope @ first_covariance @ slope.T


def sandwich(step: Step, scores: np.ndarray) -> np.ndarray:
    """The coefficients' covariance, clustered by firm."""
    moves = scores @ step.influence.T
    return moves.T @ moves


def serial_correlation(
    equations: Equations, step: Step, scores: np.ndarray, covariance: np.ndarray, order: int
) -> float:
    """Arellano and Bond's z for correlation of differenced residuals `order` periods apart."""
    blocks = {block.year: block for block in equations.blocks if not block.level}
    residuals = {year: b.y - b.x @ step.coefficients for year, b in blocks.items()}
    products, slope = np.zeros(len(scores)), np.zeros(len(covariance))
    for year, block in blocks.items():
        if year - order in blocks:
            products += residuals[year] * residuals[year - order]
            slope += residuals[year - order] @ block.x
    variance = (
        products @ products
        - 2 * slope @ step.influence @ (products @ scores)
        + slope @ covariance @ slope
    )
    return float(products.sum() / np.sqrt(variance)) if variance > 0 else np.nan
