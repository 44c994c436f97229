"""The first stage's likelihood, with the hidden states summed out, and its gradient.

Innovations below a threshold are censored: the data say only that the Gamma draw fell short of
it. `chain` is (p_first, p_stay, p_rise). `rows` is (firm, year): each firm-year's row, or -1.
"""

import math
from typing import Any

import numpy as np

from ..jit import njit

_compiled = njit(error_model="numpy", nogil=True)


@_compiled
def _digamma(x: float) -> float:
    total = 0.0
    while x < 8:
        total -= 1 / x
        x += 1
    f = 1 / (x * x)
    tail = f * (1 / 12 - f * (1 / 120 - f * (1 / 252 - f * (1 / 240 - f / 132))))
    return total + math.log(x) - 0.5 / x - tail


@_compiled
def _censored(shape: float, x: float) -> tuple[float, float, float]:
    """The log of P(Gamma(shape) < x), and its slopes in log shape and log scale."""
    if x > shape + 10 * math.sqrt(shape) + 40:
        return 0.0, 0.0, 0.0
    term, series, harmonic, slope = 1.0, 1.0, 0.0, 0.0
    for n in range(1, 100_000):
        term *= x / (shape + n)
        harmonic += 1 / (shape + n)
        series += term
        slope -= term * harmonic
        if not term > 1e-16 * series:
            break
    value = shape * math.log(x) - x - math.lgamma(shape + 1) + math.log(series)
    return value, shape * (math.log(x) - _digamma(shape + 1) + slope / series), -shape / series


@_compiled
def gamma_term(
    index: float, dispersion: float, amount: float, threshold: float
) -> tuple[float, float, float]:
    """The log density of innovations, and its slopes in `index` and in log dispersion."""
    x, shape = max(amount, threshold) / dispersion, math.exp(index) / dispersion
    if amount < threshold:
        value, by_shape, by_scale = _censored(shape, x)
    else:
        log_x = math.log(x)
        value = shape * log_x - x - math.lgamma(shape) - math.log(amount)
        by_shape, by_scale = shape * (log_x - _digamma(shape)), x - shape
    if math.isfinite(value + by_shape):
        return value, by_shape, by_scale - by_shape
    return -np.inf, 0.0, 0.0


@_compiled
def gamma_terms(
    index: np.ndarray, dispersion: float, innovations: np.ndarray, threshold: float
) -> np.ndarray:
    """(3, row, state): `gamma_term`, where `index`, (row, state), is log expected innovations."""
    terms = np.empty((3, len(index), 2))
    for row in range(len(index)):
        for state in range(2):
            found = gamma_term(index[row, state], dispersion, innovations[row], threshold)
            terms[0, row, state], terms[1, row, state], terms[2, row, state] = found
    return terms


@_compiled
def forward_backward(
    emissions: np.ndarray, chain: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum over each firm's paths of states, given log `emissions`, (row, state).

    Returns each firm's log-likelihood; each row's probability of each state; and the expected
    counts, (3, state), of arriving in a state at the start, from state 1 and from state 0.
    Each year's scale is carried in logs, so neither outliers nor long panels underflow.
    """
    firms, years = rows.shape
    by_firm, smoothed, counts = np.zeros(firms), np.zeros((len(emissions), 2)), np.zeros((3, 2))
    filtered, ahead = np.empty((years, 2)), np.empty((years, 2))
    stay, rise = chain[1], chain[2]
    for firm in range(firms):
        first, last = 0, years - 1
        while rows[firm, first] < 0:
            first += 1
        while rows[firm, last] < 0:
            last -= 1
        low, high = 1 - chain[0], chain[0]
        for year in range(first, last + 1):
            ahead[year, 0], ahead[year, 1] = low, high
            row = rows[firm, year]
            if row >= 0:
                top = max(emissions[row, 0], emissions[row, 1])
                low *= math.exp(emissions[row, 0] - top)
                high *= math.exp(emissions[row, 1] - top)
                total = low + high
                by_firm[firm] += top + math.log(total)
                low, high = low / total, high / total
            filtered[year, 0], filtered[year, 1] = low, high
            low, high = low * (1 - rise) + high * (1 - stay), low * rise + high * stay
        low, high = filtered[last, 0], filtered[last, 1]
        for year in range(last, first - 1, -1):
            row = rows[firm, year]
            if row >= 0:
                smoothed[row, 0], smoothed[row, 1] = low, high
            if year > first:
                to_low, to_high = low / ahead[year, 0], high / ahead[year, 1]
                was_low, was_high = filtered[year - 1, 0], filtered[year - 1, 1]
                fell, stayed = was_high * (1 - stay) * to_low, was_high * stay * to_high
                lingered, rose = was_low * (1 - rise) * to_low, was_low * rise * to_high
                counts[1, 0] += fell
                counts[1, 1] += stayed
                counts[2, 0] += lingered
                counts[2, 1] += rose
                low, high = lingered + rose, fell + stayed
        counts[0, 0] += low
        counts[0, 1] += high
    return by_firm, smoothed, counts


@_compiled
def add_normal(emissions: np.ndarray, mean: np.ndarray, sd: float, log_rd: np.ndarray) -> None:
    """Add the log density of log R&D to `emissions`; both it and `mean` are (row, state)."""
    constant = math.log(sd * math.sqrt(2 * math.pi))
    for row in range(len(mean)):
        for state in range(2):
            emissions[row, state] -= ((log_rd[row] - mean[row, state]) / sd) ** 2 / 2 + constant


@_compiled
def log_density(
    mean: np.ndarray,
    index: np.ndarray,
    scalars: np.ndarray,
    log_rd: np.ndarray,
    innovations: np.ndarray,
    rows: np.ndarray,
    threshold: float,
) -> Any:
    """The log-likelihood, and its gradients in the first three arguments.

    `scalars` are sd, dispersion and the chain. By Fisher's identity, the gradient is the
    expected gradient with known states.
    """
    sd, dispersion, chain = scalars[0], scalars[1], scalars[2:]
    terms = gamma_terms(index, dispersion, innovations, threshold)
    add_normal(terms[0], mean, sd, log_rd)
    by_firm, smoothed, counts = forward_backward(terms[0], chain, rows)
    by_mean, by_index, by_scalars = np.empty(mean.shape), np.empty(mean.shape), np.zeros(5)
    for row in range(len(mean)):
        for state in range(2):
            weight, z = smoothed[row, state], (log_rd[row] - mean[row, state]) / sd
            by_mean[row, state] = weight * z / sd
            by_index[row, state] = weight * terms[1, row, state]
            by_scalars[0] += weight * (z * z - 1) / sd
            by_scalars[1] += weight * terms[2, row, state] / dispersion
    for at in range(3):
        by_scalars[2 + at] = counts[at, 1] / chain[at] - counts[at, 0] / (1 - chain[at])
    total = by_firm.sum()
    return total if math.isfinite(total) else -np.inf, by_mean, by_index, by_scalars
