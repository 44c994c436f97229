"""Means across firms of their own average products, with errors robust to any distribution."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...models.investment import moving_average
from ...models.investment.growth import lagged_products


@dataclass(frozen=True)
class Moments:
    """Sample moments. Each is a mean over the firms that have it."""

    mean: np.ndarray
    """(moment,)"""
    influence: np.ndarray
    """(firm, moment): its cross-product is the covariance of `mean`."""

    @classmethod
    def of(cls, by_firm: np.ndarray) -> "Moments":
        """From (firm, moment), with NaN where a firm lacks one. One with under two firms is NaN."""
        firms = np.isfinite(by_firm).sum(axis=0)
        firms = np.where(firms > 1, firms, np.nan)
        mean = np.nansum(by_firm, axis=0) / firms
        return cls(mean, np.nan_to_num(by_firm - mean) / np.sqrt(firms * (firms - 1)))

    @property
    def covariance(self) -> np.ndarray:
        return self.influence.T @ self.influence

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.influence, axis=0)


@cache
def distinct(lags: int) -> np.ndarray:
    """The flat positions in (lag, variable, variable) of all but lag 0's lower triangle."""
    wanted = np.ones((lags + 1, 4, 4), dtype=bool)
    wanted[0] = np.triu(wanted[0])
    return np.flatnonzero(wanted)


def products(grid: np.ndarray, lags: int, now: np.ndarray | None = None) -> np.ndarray:
    """(firm, lag, variable, variable): each firm's mean of z[t] z[t-h]', for the t in `now`.

    `grid` is (firm, year, variable), and `now` a mask over its firms and years.
    """
    current = grid if now is None else np.where(now[..., None], grid, np.nan)
    return np.stack([lagged_products(current, grid, lag) for lag in range(lags + 1)], axis=1)


def common_window(grid: np.ndarray, lags: int) -> np.ndarray:
    """(firm, year): the years whose every lag is observed too."""
    observed = np.pad(np.isfinite(grid[..., 0]), ((0, 0), (lags, 0)))
    return np.lib.stride_tricks.sliding_window_view(observed, lags + 1, axis=1).all(axis=2)


def firm_moments(grid: np.ndarray, lags: int, now: np.ndarray | None = None) -> np.ndarray:
    """(firm, moment): the distinct `products`."""
    return products(grid, lags, now).reshape(len(grid), -1)[:, distinct(lags)]


def implied(coordinates: np.ndarray, gestation: int, lags: int) -> np.ndarray:
    """(..., moment): what the model says of the same moments."""
    stack = moving_average.autocovariances(coordinates, gestation, lags)
    return stack.reshape(*stack.shape[:-2], -1)[..., distinct(lags)]
