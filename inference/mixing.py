"""R-hat and effective sample sizes of plain arrays."""

from collections.abc import Sequence

import numpy as np


def mixing(draws: np.ndarray, figures: Sequence[str] = ("r_hat", "ess")) -> dict[str, np.ndarray]:
    """`r_hat`, `ess` or `ess_tail` of `draws`, (chain, draw, element). Constants get NaN."""
    from arviz_stats.base import array_stats

    result = {name: np.full(draws.shape[-1], np.nan) for name in figures}
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    moving = np.moveaxis(draws[..., varies], -1, 0)
    formulas = {
        "r_hat": lambda: array_stats.rhat(moving) if len(draws) > 1 else np.nan,
        "ess": lambda: array_stats.ess(moving, method="bulk"),
        "ess_tail": lambda: array_stats.ess(moving, method="tail", prob=(0.05, 0.95)),
    }
    for name in figures if varies.any() else ():
        result[name][varies] = formulas[name]()
    return result
