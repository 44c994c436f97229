"""The shocks that an industry's firms share.

common[j,t] = common_level * a[j] + common_trend * b[j] * t + c[j,t]
c[j,t]      = common_rho * c[j,t-1] + common_sigma * e[j,t],  stationary

a, b and e are standard normal, and t counts years from the middle of the sample. Spillover pools
are close to straight lines, so an industry's level and trend are what they are most easily
mistaken for.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .spells import Spells


def periods(spells: Spells) -> np.ndarray:
    """The sample's years, counted from their middle."""
    count = len(spells.data.sample.years)
    return np.arange(count) - (count - 1) / 2


def covariance(values: Mapping[str, Any], t: np.ndarray, xp: Any = np) -> Any:
    """(year, year): of one industry's shocks at the times `t`."""
    rho, lag = values["common_rho"], np.abs(t[:, None] - t).round().astype(int)
    powers = xp.concatenate([np.ones(1), rho ** np.arange(1.0, lag.max() + 1)])
    passing = (values["common_sigma"] ** 2 / (1 - rho**2) * powers)[lag.ravel()].reshape(lag.shape)
    return values["common_level"] ** 2 + values["common_trend"] ** 2 * np.outer(t, t) + passing


def draw(
    values: Mapping[str, Any], t: np.ndarray, industries: int, rng: np.random.Generator
) -> np.ndarray:
    """(industry, year)"""
    return rng.multivariate_normal(np.zeros(len(t)), covariance(values, t), industries)


def log_density(values: Mapping[str, Any], t: np.ndarray) -> np.ndarray:
    """(industry,): of the shocks `values["common"]`."""
    root = np.linalg.cholesky(covariance(values, t))
    squares = (np.linalg.solve(root, values["common"].T) ** 2).sum(axis=0)
    return -np.log(np.diag(root)).sum() - (squares + len(t) * np.log(2 * np.pi)) / 2
