"""The density of a count, and its derivatives."""

from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, polygamma

MIN_ALPHA = 1e-6
MAX_COUNT = 10**9


def log_density(counts: np.ndarray, log_mean: np.ndarray, alpha: float) -> np.ndarray:
    """Negative binomial log density with variance mean + alpha * mean**2; Poisson at zero."""
    kernel = counts * log_mean - density_penalty(counts, np.exp(log_mean), alpha)
    return density_constant(counts, alpha) + kernel


def density_penalty(counts: np.ndarray, mean: np.ndarray, alpha: float) -> np.ndarray:
    """What `log_density` subtracts from counts * log(mean)."""
    return (counts + 1 / alpha) * np.log1p(alpha * mean) if alpha else mean


def density_constant(counts: np.ndarray, alpha: float) -> np.ndarray:
    """The part of `log_density` without the mean."""
    if not alpha:
        return -gammaln(counts + 1)
    ratio = gammaln(counts + 1 / alpha) - gammaln(1 / alpha) + counts * np.log(alpha)
    return ratio - gammaln(counts + 1)


def density_slopes(
    counts: np.ndarray, log_mean: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first derivative of `log_density` in the log mean, and minus the second."""
    mean = np.exp(log_mean)
    if not alpha:
        return counts - mean, mean
    damping = 1 / (1 + alpha * mean)
    return (counts - mean) * damping, mean * (1 + alpha * counts) * damping**2


def alpha_slopes(
    counts: np.ndarray, log_mean: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log density's derivative in log alpha, and minus its second derivative."""
    size, mean = 1 / alpha, np.exp(log_mean)
    first = digamma(counts + size) - digamma(size) - np.log1p(alpha * mean)
    first += (mean - counts) / (size + mean)
    second = polygamma(1, counts + size) - polygamma(1, size) + 1 / size - 1 / (size + mean)
    second -= (mean - counts) / (size + mean) ** 2
    return -size * first, -size * first - size**2 * second


def better_alpha(counts: np.ndarray, log_mean: np.ndarray, alpha: float, weights: Any = 1) -> float:
    """One Newton step in log alpha."""
    slope, curvature = (np.sum(weights * part) for part in alpha_slopes(counts, log_mean, alpha))
    step = np.clip(slope / curvature, -1, 1) if curvature > 0 else np.sign(slope)
    return float(np.exp(np.clip(np.log(alpha) + step, np.log(MIN_ALPHA), 5)))


def draw_counts(mean: np.ndarray, alpha: float, rng: np.random.Generator) -> np.ndarray:
    """Counts with that mean and overdispersion."""
    return rng.poisson(mean * rng.gamma(1 / alpha, alpha, mean.shape) if alpha else mean)
