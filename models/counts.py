"""The density of a count, and its derivatives."""

import numpy as np
from scipy.special import gammaln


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
