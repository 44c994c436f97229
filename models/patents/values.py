"""One value of every parameter of the patent model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from .data import CountData


@dataclass(frozen=True)
class CountValues:
    """A posterior draw, an estimate or a simulation's truth, on the model's grid."""

    log_observable: np.ndarray
    """(firm, year): mu + o"""
    loadings: np.ndarray
    """(firm,)"""
    factor: np.ndarray
    """(year,)"""
    rho: float
    alpha: float

    @classmethod
    def of(cls, data: CountData, values: Mapping[Any, Any]) -> Self:
        """From values under their reported names. An absent `mu` or `factor` counts as zero."""
        beta, kappa1 = np.asarray(values.get("beta", [])), float(values.get("kappa1", 0))
        coefficients = np.append(beta, values.get("kappa0", []))
        effects = data.starting_level(beta, kappa1) + np.asarray(values.get("mu", 0))
        return cls(
            log_observable=effects[:, None] + data.observable(coefficients, kappa1),
            loadings=np.atleast_1d(values.get("loadings", values["sigma"]))[data.groups],
            factor=np.asarray(values.get("factor", np.zeros(len(data.years)))),
            rho=float(values["rho"]),
            alpha=float(values.get("alpha", 0)),
        )

    @classmethod
    def each(cls, data: CountData, draws: xr.Dataset) -> Iterator[Self]:
        """Every draw in turn, chain by chain."""
        sample_dims = draws["rho"].shape
        arrays = {name: variable.to_numpy() for name, variable in draws.items()}
        for index in np.ndindex(sample_dims):
            yield cls.of(data, {name: array[index] for name, array in arrays.items()})

    @property
    def log_intensity(self) -> np.ndarray:
        """(firm, year)"""
        return self.log_observable + self.loadings[:, None] * self.factor
