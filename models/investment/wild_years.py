"""Wild years: a series' large changes are stretched, each by itself, and its small ones are not.

The paper's equations then hold for the *tamed* series

    tame(z) = z / stretch + (1 - 1 / stretch) * z / sqrt(1 + (z / knee)**2)

whose slope is 1 at zero, and 1 / stretch far beyond the knee. That lies at `KNEE` standard
deviations of the tamed series, so `stretch` has no units. At 1 it gives the paper's model.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import stats

from ..jit import njit
from . import likelihood

KNEE = 2.0


def knees(stack: np.ndarray) -> np.ndarray:
    """(..., series), from the stacked autocovariances."""
    return KNEE * np.sqrt(np.diagonal(stack[..., :4, :], axis1=-2, axis2=-1))


def tame(z: Any, knee: Any, stretch: Any) -> tuple[Any, Any]:
    """The tamed values and their slopes in `z`, for arrays or tensors."""
    bend = (1 + (z / knee) ** 2) ** -0.5
    return z * (bend + (1 - bend) / stretch), bend**3 + (1 - bend**3) / stretch


def untame(tamed: np.ndarray, knee: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The inverse of `tame`."""
    values, shares = (np.array(x, dtype=float) for x in np.broadcast_arrays(tamed / knee, stretch))
    return _untame(values.ravel(), shares.ravel()).reshape(values.shape) * knee


@njit(error_model="numpy")
def _untame(tamed: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Newton's method in units of the knee. It cannot overshoot from the identity's answer."""
    found = tamed.copy()
    for i in range(len(found)):
        z, far = found[i], 1 / stretch[i]
        for _ in range(100):
            bend = 1 / np.sqrt(1 + z * z)
            step = (tamed[i] - z * (bend + (1 - bend) * far)) / (far + (1 - far) * bend**3)
            z += step
            if not abs(step) > 1e-7 * abs(z):
                break
        found[i] = z
    return found


def expected(mean: np.ndarray, sd: np.ndarray, knee: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The mean of a series whose tamed value is normal."""
    nodes, weights = _normal_nodes(12)
    parts = (w * untame(mean + sd * x, knee, stretch) for x, w in zip(nodes, weights, strict=True))
    return sum(parts, np.zeros(mean.shape))


def autocovariances(stack: np.ndarray, nu: float, stretch: np.ndarray) -> np.ndarray:
    """The stacked autocovariances of the series themselves, from those of the tamed ones.

    Given a firm's scale, each series is a sum of Hermite polynomials of a normal variable. Those
    of two series are correlated only within a degree, by that power of the correlation (Mehler).
    """
    (x, weights), knee = _normal_nodes(40), knees(stack)
    scales, chances = np.ones(1), np.ones(1)
    if np.isfinite(nu):
        # Weighing firms by their variance takes two degrees of freedom off their scale's law.
        at, chances = _normal_nodes(12)
        scales = np.sqrt((nu - 2) / stats.chi2.isf(stats.norm.sf(at), nu - 2).clip(1e-30))
    sd, degrees = knee / KNEE, np.arange(1, 30, 2)
    values = untame(np.outer(scales, x)[..., None] * sd, knee, stretch) / scales[:, None, None]
    polynomials = np.polynomial.hermite_e.hermevander(x, degrees[-1])[:, degrees]
    polynomials /= np.sqrt(weights @ polynomials**2)
    terms = (weights * polynomials.T) @ values
    products = np.einsum("s,sdi,sdj->ijd", chances, terms, terms)
    correlations = stack.reshape(-1, 4, 4) / np.outer(sd, sd)
    return (correlations[..., None] ** degrees * products).sum(axis=-1).reshape(stack.shape)


@cache
def _normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@njit(error_model="numpy")
def log_density(
    stack: np.ndarray,
    nu: float,
    stretch: np.ndarray,
    rows: np.ndarray,
    distances: np.ndarray,
    edges: np.ndarray,
    lengths: np.ndarray,
    shares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """As `likelihood.log_density` for a row per firm, and last the slopes in `stretch`."""
    far, inverse = 1 / stretch, np.empty(4)
    for j in range(4):
        inverse[j] = 1 / (KNEE**2 * stack[j, j])
    tamed, bends, pulls = np.zeros(rows.shape), np.empty(rows.shape), np.empty(rows.shape)
    for row in range(len(rows)):
        for i in range(lengths[row]):
            z = rows[row, i]
            bend = bends[row, i] = 1 / np.sqrt(1 + z * z * inverse[i & 3])
            tamed[row, i] = z * (bend + (1 - bend) * far[i & 3])
    values, slopes, nu_slope = likelihood.log_density(
        stack, nu, tamed, distances, edges, lengths, shares, pulls
    )
    on_far, on_variance = np.zeros(4), np.zeros(4)
    for row in range(len(rows)):
        for first in range(0, lengths[row], 4):
            jacobian = 1.0
            for j in range(4):
                bend, pull = bends[row, first + j], pulls[row, first + j] * rows[row, first + j]
                slope = far[j] + (1 - far[j]) * bend**3
                jacobian *= slope
                on_far[j] += pull * (1 - bend) + (1 - bend**3) / slope
                on_variance[j] += (pull + 3 * bend**2 / slope) * bend * (1 - bend**2)
            values[row] += np.log(jacobian)
    for j in range(4):
        slopes[j, j] += on_variance[j] * (1 - far[j]) / (2 * stack[j, j])
    return values, slopes, nu_slope, -on_far * far**2
