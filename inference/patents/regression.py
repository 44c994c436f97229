"""Poisson and negative binomial regression with firm effects."""

from dataclasses import dataclass

import numpy as np

from ...models.counts import MIN_ALPHA, alpha_slopes, better_alpha, density_slopes, log_density

__all__ = ["MIN_ALPHA", "Regression", "alpha_slopes", "invert", "regress", "within", "year_dummies"]


@dataclass(frozen=True)
class Regression:
    """A count regression with firm effects, at its maximum."""

    coefficients: np.ndarray
    log_mean: np.ndarray
    """(firm, year)"""
    alpha: float
    loglik: float
    converged: bool


def year_dummies(inside: np.ndarray) -> np.ndarray:
    """(firm, year, dummy): year effects, less those that firm effects make redundant."""
    share = inside / inside.sum(axis=1, keepdims=True)
    overlap = np.diag(inside.sum(axis=0)) - inside.T @ share
    values, vectors = np.linalg.eigh(overlap)
    basis = vectors[:, values > 1e-9]
    return np.broadcast_to(basis, (len(inside), *basis.shape))


def within(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`design`, (firm, year, column), less each firm's weighted mean."""
    means = np.einsum("ft,ftk->fk", weights, design) / weights.sum(axis=1)[:, None]
    return design - means[:, None]


def regress(
    counts: np.ndarray,
    inside: np.ndarray,
    design: np.ndarray,
    overdispersed: bool,
    offset: np.ndarray,
) -> Regression:
    """Newton's method with the firm effects swept out of each step."""
    flat = counts.sum(axis=1, keepdims=True) / (inside * np.exp(offset)).sum(axis=1, keepdims=True)
    log_mean = np.log(flat) + offset
    coefficients, alpha = np.zeros(design.shape[2]), 0.1 * overdispersed

    def loglik(log_mean: np.ndarray, alpha: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(log_density(counts[inside], log_mean[inside], alpha).sum())

    for _ in range(60):
        scores, weights = (x * inside for x in density_slopes(counts, log_mean * inside, alpha))
        centred = within(design, weights)
        rows = (centred * np.sqrt(weights)[..., None]).reshape(weights.size, -1)
        step = invert(rows.T @ rows) @ np.einsum("ft,ftk->k", scores, centred)
        change = centred @ step + (scores.sum(axis=1) / weights.sum(axis=1))[:, None]
        length, before = 1.0, loglik(log_mean, alpha)
        floor = before - 1e-9 * abs(before)
        while length > 1e-12 and not loglik(log_mean + length * change, alpha) >= floor:
            length /= 2
        coefficients, log_mean = coefficients + length * step, log_mean + length * change
        if overdispersed:
            alpha = better_alpha(counts[inside], log_mean[inside], alpha)
        if np.abs(change[inside]).max() < 1e-8:
            break
    converged = np.abs(change[inside]).max() < 1e-5 and log_mean[inside].min() > -25
    return Regression(coefficients, log_mean, alpha, loglik(log_mean, alpha), bool(converged))


def invert(information: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that is indifferent to the columns' units."""
    sizes = np.sqrt(np.abs(np.diag(information)))
    unit = np.where(sizes > 0, sizes, np.inf)  # A column of zeros gets no variance.
    return np.linalg.pinv(information / np.outer(unit, unit), 1e-14, True) / np.outer(unit, unit)
