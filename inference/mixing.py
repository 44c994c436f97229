"""R-hat and effective sample sizes of plain arrays.

These are the rank-normalised figures of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
and equal ArviZ's. ArviZ takes one element at a time, which for thousands of firms' effects costs
more than the sampling does.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.special import ndtri

_BLOCK = 2**17  # numbers at a time, so that they stay in the processor's cache


def mixing(draws: np.ndarray, figures: Sequence[str] = ("r_hat", "ess")) -> dict[str, np.ndarray]:
    """`r_hat`, `ess` or `ess_tail` of `draws`, (chain, draw, element). Constants get NaN."""
    chains, length, elements = draws.shape
    result = {name: np.full(elements, np.nan) for name in figures}
    step = max(1, _BLOCK // (chains * length))
    for start in range(0, elements * (length >= 4), step):
        block = np.ascontiguousarray(np.moveaxis(draws[..., start : start + step], -1, 0), float)
        varies = np.ptp(block, axis=(1, 2)) > 1e-12 * np.abs(block).max(axis=(1, 2))
        if varies.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                found = _figures(block[varies], figures)
            for name, values in found.items():
                result[name][start + np.flatnonzero(varies)] = values
    return result


def _figures(draws: np.ndarray, wanted: Sequence[str]) -> dict[str, np.ndarray]:
    """`draws` are (element, chain, draw), here and below."""
    half, found = draws.shape[2] // 2, {}
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    scores = normal_scores(split) if {"r_hat", "ess"} & {*wanted} else split
    if "r_hat" in wanted and draws.shape[1] > 1:
        folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
        found["r_hat"] = np.fmax(_r_hat(scores), _r_hat(normal_scores(folded)))
    if "ess" in wanted:
        found["ess"] = _ess(scores)
    if "ess_tail" in wanted:
        ends = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
        found["ess_tail"] = np.minimum(*(_ess(1.0 * (split <= end)) for end in ends))
    return found


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each element's draws, mapped by rank onto a standard normal. Ties share their mean rank."""
    rows = draws.reshape(len(draws), -1)
    size = rows.shape[1]
    order = (np.argsort(rows, axis=1) + size * np.arange(len(rows))[:, None]).ravel()
    ordered = rows.ravel()[order]
    opens = np.append(True, ordered[1:] != ordered[:-1])
    opens[::size] = True
    first = np.flatnonzero(opens)
    ties = np.diff(first, append=len(order))
    by_half_rank = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(len(order))
    scores[order] = by_half_rank[2 * (first % size) + ties - 1].repeat(ties)
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _ess(draws: np.ndarray) -> np.ndarray:
    """From the autocorrelations, summed in pairs for as long as those are positive and falling."""
    (_, chains, length), means = draws.shape, draws.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    waves = fft.rfft(draws - means, padded)
    lagged = fft.irfft((waves.real**2 + waves.imag**2).mean(axis=1), padded)[:, :length] / length
    within = lagged[:, :1] * length / (length - 1)
    rho = 1 - (within - lagged) / (lagged[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0], count = 1, max((length - 1) // 2, 1)
    even = rho[:, : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    going = np.logical_and.accumulate((pairs > 0) & (np.arange(count) < count - 1), axis=1)
    end = np.arange(len(draws)), going.sum(axis=1)
    last = even[end] * ((even[end] > 0) | (pairs[end] >= 0))
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * going).sum(axis=1) + last - 1
    ess = chains * length / np.maximum(time, 1 / np.log10(chains * length))
    return np.where(np.ptp(draws, axis=(1, 2)) > 0, ess, chains * length)
