"""One value of every parameter of the patent model."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from ..arrays import each_draw as each_draw
from ..shocks import ShockLaw
from .data import CountData


@dataclass(frozen=True)
class CountValues:
    """A posterior draw, an estimate or a simulation's truth, on the model's grid."""

    index: np.ndarray
    """(firm, year): o and the offset."""
    mu: np.ndarray
    """(firm,)"""
    loadings: np.ndarray
    """(firm,)"""
    factor: np.ndarray
    """(year,)"""
    rho: float
    law: ShockLaw
    """Of mu and the own shock, and of the counts around their mean."""

    @classmethod
    def of(cls, data: CountData, values: Mapping[Any, Any]) -> Self:
        """From values under their reported names. An absent `mu` or `factor` counts as zero.

        Year effects stand as a factor with a loading of one.
        """
        index = data.index(values)
        loadings = np.atleast_1d(values.get("loadings", values.get("sigma", 1.0)))
        loadings = np.broadcast_to(loadings, len(data.group_labels))[data.groups]
        factor = values.get("factor", values.get("year_effect", np.zeros(len(data.years))))
        law = ShockLaw(*(float(values.get(x, 0)) for x in ("own_rho", "own_sigma", "alpha")))
        if "effect_sd" in values:
            slopes = np.asarray(values.get("effect_slope", []))
            level = float(values["effect_mean"]) + data.covariates.to_numpy() @ slopes
            mean = level - level_without_effect(data, index, loadings, np.asarray(factor))
            precision = 1 / (float(values["effect_sd"]) ** 2 + 1e-12)
            law = replace(law, effect_precision=precision, effect_mean=mean)
        mu = np.zeros(len(index)) + np.asarray(values.get("mu", 0))
        return cls(index, mu, loadings, np.asarray(factor), float(values.get("rho", 0)), law)

    @classmethod
    def each(cls, data: CountData, draws: xr.Dataset) -> Iterator[Self]:
        """Every draw in turn, chain by chain."""
        return (cls.of(data, values) for values in each_draw(draws))

    @property
    def alpha(self) -> float:
        return self.law.alpha

    @property
    def base(self) -> np.ndarray:
        """(firm, year): the log intensity without mu and the own shock."""
        return self.index + self.loadings[:, None] * self.factor

    @property
    def log_observable(self) -> np.ndarray:
        """(firm, year): mu + o"""
        return self.mu[:, None] + self.index

    @property
    def log_intensity(self) -> np.ndarray:
        """(firm, year), without the own shock."""
        return self.log_observable + self.loadings[:, None] * self.factor


def level_without_effect(
    data: CountData, index: np.ndarray, loadings: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """(firm,): what mu is added to, to give the level that a pooled prior describes."""
    return np.sum(data.anchor * (index - data.offset), axis=1) + loadings * factor.mean()


def integrated(names: Container[Any]) -> bool:
    """Whether a model with these parameters integrates the firms out by Laplace's method."""
    return "own_sigma" in names or "effect_sd" in names
