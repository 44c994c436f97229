"""Linear GMM on blocks of equations: the two steps, their errors and their tests."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ...models.production.data import independent
from ..classical.scores import Scores
from .instruments import Equations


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


def noise_variance(equations: Equations, first: Step) -> float | None:
    """The shocks' variance, if they are white noise. Level equations also hold the firm effect."""
    if any(block.level for block in equations.blocks):
        return None
    squares = expected = 0.0
    for block in equations.blocks:
        here = block.x.any(axis=1) | (block.y != 0)
        squares += np.sum((block.y - block.x @ first.coefficients) ** 2)
        expected += np.sum(here * (block.loads**2).sum(axis=1))
    return float(squares / expected)


def windmeijer(equations: Equations, scores: np.ndarray, second: Step) -> np.ndarray:
    """How the second step's coefficients move with the first's, through the weight matrix.

    `scores` are the first step's moments by firm.
    """
    along = scores @ second.weighted
    by_firm = np.zeros((len(scores), len(second.coefficients)))
    by_instrument = np.zeros(second.influence.T.shape)
    for block in equations.blocks:
        by_firm += (block.z @ second.weighted[block.columns])[:, None] * block.x
        by_instrument[block.columns] += block.z.T @ (along[:, None] * block.x)
    return second.influence @ (by_instrument + scores.T @ by_firm)


def firm_scores(
    equations: Equations, first: Step, second: Step | None, rows: np.ndarray, leverage: bool
) -> Scores:
    """Of the last step. `rows` has a position in the panel for each firm, or -1 to leave it out."""
    moments, step = equations.scores(first.coefficients), second or first
    influence, common, used = moments @ first.influence.T, None, rows >= 0
    if second:
        slope, own = windmeijer(equations, moments, second), moments @ second.influence.T
        # Windmeijer's formula equals this influence's square, unless the weights are singular.
        gap = (own - influence).T @ own
        influence, common = own + influence @ slope.T, slope @ gap + gap.T @ slope.T
    scores = Scores(
        influence[used], rows[used], np.eye(influence.shape[1]), whole_firms=True, common=common
    )
    if not leverage:
        return scores
    left = np.stack([b.z[used] @ step.influence[:, b.columns].T for b in equations.blocks], axis=1)
    return replace(scores, left=left, right=np.stack([b.x[used] for b in equations.blocks], axis=1))


def serial_correlation(
    equations: Equations, step: Step, scores: np.ndarray, covariance: np.ndarray, order: int
) -> float:
    """Arellano and Bond's z for correlation of differenced residuals `order` periods apart."""
    blocks = {block.year: block for block in equations.differences}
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
