"""A regression's density, and its maximum with any fixed effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ..counts import better_alpha, density_penalty, density_slopes, log_density
from ..effects import Effects, Projection


@dataclass(frozen=True, eq=False)
class Solution:
    """A regression at its maximum."""

    beta: np.ndarray
    index: np.ndarray
    """(row,): the linear predictor, with the effects and the offset."""
    alpha: float
    scores: np.ndarray
    """(row,): the weighted log density's slope in the index, for a variance of one if normal."""
    projection: Projection
    """On the effects, weighted by the log density's curvature."""
    left: np.ndarray
    """(row, term): what that projection leaves of the regressors."""
    converged: bool


def maximise(
    y: np.ndarray,
    x: np.ndarray,
    offset: np.ndarray,
    weights: np.ndarray,
    effects: Effects,
    family: str,
    alpha: float | None = None,
    most: int = 200,
) -> Solution:
    """Least squares, reweighted for counts. A negative binomial's `alpha` is found unless given."""
    if family == "normal":
        projection = effects.weighted(weights)
        beta, residuals, left = _least_squares(projection, y - offset, x, refine=True)
        return Solution(beta, y - residuals, 0.0, weights * residuals, projection, left, True)

    def height(index: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(weights @ (y * index - density_penalty(y, np.exp(index), dispersion)))

    search, dispersion = family == "negbin" and alpha is None, alpha or 0.0
    beta, index, size = np.zeros(x.shape[1]), np.log((y + y.mean()) / 2), np.inf
    for iteration in range(most):
        score, curvature = density_slopes(y, index, dispersion * (iteration > 1))
        if dispersion and iteration > 1 and size > 0.3:  # Newton's steps overshoot from afar.
            curvature = np.maximum(curvature, 1 / (np.exp(-index) + dispersion))
        projection = effects.weighted(weights * (curvature := np.maximum(curvature, 1e-100)))
        target, residuals, left = _least_squares(
            projection, index - offset + score / curvature, x, size < 1e-3
        )
        step, length = score / curvature - residuals, 1.0
        if (size := np.abs(step).max()) > 1 and iteration > bool(dispersion):
            before = height(index)
            while length > 1e-9 and not height(index + length * step) >= before:
                length /= 2
        beta, index = beta + length * (target - beta), index + length * step
        if search and iteration > 1:
            dispersion, earlier = better_alpha(y, index, dispersion or 0.3, weights), dispersion
            size = max(size, abs(dispersion - earlier) / dispersion)
        if size < 1e-7 and (iteration > 2 or family == "poisson"):
            break
    scores = weights * density_slopes(y, index, dispersion)[0]
    return Solution(beta, index, dispersion, scores, projection, left, bool(size < 1e-5))


def row_density(
    family: str, y: np.ndarray, index: np.ndarray, values: Any, weights: np.ndarray
) -> np.ndarray:
    """(row,). A weight is a normal row's relative precision, and scales a count's density."""
    if family != "normal":
        return weights * log_density(y, index, float(values.get("alpha", 0)))
    variance = float(values["sigma"]) ** 2 / weights
    return -((y - index) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def _least_squares(
    projection: Projection, y: np.ndarray, x: np.ndarray, refine: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, the residuals, and what the effects leave of `x`."""
    both = projection.residuals(np.column_stack([x, y]), refine)
    left = both[:, :-1]
    triangle = np.linalg.qr(both * np.sqrt(projection.weights)[:, None], mode="r")
    size = x.shape[1]
    beta = (
        solve_triangular(triangle[:size, :size], triangle[:size, -1], check_finite=False)
        if size
        else np.zeros(0)
    )
    return beta, both[:, -1] - left @ beta, left
