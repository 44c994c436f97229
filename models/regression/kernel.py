"""A normal outcome's density with each firm's effect and own shock integrated out, compiled."""

from typing import Any

import numpy as np

from ..jit import njit


@njit(error_model="numpy", nogil=True)
def evaluate(residuals: Any, scalars: Any, observed: Any, order: Any) -> Any:
    """Each firm's log density, and the sum's slopes in `residuals` and `scalars`.

    residuals, observed: (firm, year). scalars: own_rho, own_sigma, sigma and the effect's sd.
    order: the firms, with those that have the same years side by side, to share one inverse.
    """
    rho, own, noise, effect = scalars[0], scalars[1], scalars[2], scalars[3]
    firms, years = residuals.shape
    # Half the variance of the shock's change over each lag, and its slope in rho.
    half, slope, power, lower = np.zeros(years), np.zeros(years), 1.0, 0.0
    for lag in range(1, years):
        half[lag], slope[lag] = half[lag - 1] + power, slope[lag - 1] + (lag - 1) * lower
        power, lower = power * rho, power
    slope, half = slope / (1 + rho) - half / (1 + rho) ** 2, half / (1 + rho)

    value, d_residuals, d_scalars = np.zeros(firms), np.zeros((firms, years)), np.zeros(4)
    start = 0
    while start < firms:
        stop = start + 1
        while stop < firms and (observed[order[stop]] == observed[order[start]]).all():
            stop += 1
        at = np.nonzero(observed[order[start]])[0]
        size = len(at)
        shape, bend, inverse = (
            np.empty((size, size)),
            np.empty((size, size)),
            np.empty((size, size)),
        )
        for a in range(size):
            for b in range(size):
                i, j, gap = at[a] - at[0], at[b] - at[0], abs(at[a] - at[b])
                shape[a, b], bend[a, b] = (
                    half[i] + half[j] - half[gap],
                    slope[i] + slope[j] - slope[gap],
                )
                inverse[a, b] = own**2 * shape[a, b] + effect**2 + noise**2 * (a == b)
        volume = _invert(inverse)
        moments, pull = -(stop - start) * inverse, np.empty(size)
        for firm in order[start:stop]:
            for a in range(size):
                pull[a] = 0.0
                for b in range(size):
                    pull[a] += inverse[a, b] * residuals[firm, at[b]]
            value[firm] = -(volume + size * np.log(2 * np.pi)) / 2
            for a in range(size):
                value[firm] -= pull[a] * residuals[firm, at[a]] / 2
                d_residuals[firm, at[a]] = -pull[a]
                for b in range(size):
                    moments[a, b] += pull[a] * pull[b]
        for a in range(size):
            d_scalars[2] += noise * moments[a, a]
            for b in range(size):
                d_scalars[0] += own**2 * bend[a, b] * moments[a, b] / 2
                d_scalars[1] += own * shape[a, b] * moments[a, b]
                d_scalars[3] += effect * moments[a, b]
        start = stop
    return value, d_residuals, d_scalars


@njit(error_model="numpy", nogil=True)
def _invert(matrix: Any) -> float:
    """Invert a covariance in place by sweeping, and give its log determinant."""
    volume, size = 0.0, len(matrix)
    for k in range(size):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        volume += np.log(pivot)
        for b in range(size):
            matrix[k, b] /= pivot
        for a in range(size):
            if a != k:
                factor, matrix[a, k] = matrix[a, k], 0.0
                for b in range(size):
                    matrix[a, b] -= factor * matrix[k, b]
    return volume


def layout(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`evaluate`'s last two arguments."""
    return observed.astype("int64"), np.lexsort(observed.T).astype("int64")
