"""The regression in ordinary PyMC distributions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..priors import Prior
from ..tensors import stationary_paths
from .data import RegressionData
from .factors import Factor

DIMS = {"beta": "term", "effect_sd": "effect", "effect_slope": "effect_term", "slope_sd": "varying"}


def add_regression(data: RegressionData, priors: Mapping[str, Prior]) -> None:
    """Fill the PyMC model in context. The priors' names say which parts it has."""
    p = {name: prior.create(name, DIMS.get(name)) for name, prior in priors.items()}
    x = pm.Data("x", data.x, dims=("row", "term"))
    index = x @ p["beta"]
    if data.offset.any():
        index += pm.Data("offset", data.offset, dims="row")
    for factor in data.factors:
        index += effects(data, factor, p)[data.codes(factor)]
    if data.industries:
        slopes = pm.Normal("slope_deviation", 0, p["slope_sd"], dims=("industry", "varying"))
        index += (slopes[data.codes(data.industries)] * data.varying_x(x)).sum(axis=1)
    if (
        data.own_shocks
    ):  # A shock is zero in the firm's first year, where its effect sets the level.
        noise = pm.Normal("own_noise", dims=("firm", "year"))
        u = p["own_sigma"] * stationary_paths(p["own_rho"], noise, len(data.sample.years))
        first = data.cells[0], data.shocked.first[data.cells[0]]
        index += pm.Deterministic("own_shock", u[data.cells] - u[first], dims="row")
    index = pm.Deterministic("linear_predictor", index, dims="row")
    observe(data, index, p, pm.Data("outcome", outcome(data), dims="row"))


def effects(data: RegressionData, factor: Factor, p: Mapping[str, Any]) -> Any:
    """Flat effects have a wide prior. Pooled ones, but for the firms', sum to zero."""
    mean, sd = data.effect_prior(factor, p)
    if data.pooled and not factor.is_firm:
        return pm.ZeroSumNormal(factor.variable, sd, dims=factor.dim)
    return pm.Normal(factor.variable, mean, sd, dims=factor.dim)


def observe(data: RegressionData, index: Any, p: Mapping[str, Any], y: Any) -> None:
    """The outcome's distribution around the linear predictor."""
    if not data.counts:
        pm.Normal("y", index, p["sigma"] / np.sqrt(data.weights), observed=y, dims="row")
    elif "alpha" in p:
        pm.NegativeBinomial("y", pt.exp(index), 1 / p["alpha"], observed=y, dims="row")
    else:
        pm.Poisson("y", pt.exp(index), observed=y, dims="row")


def outcome(data: RegressionData) -> np.ndarray:
    return data.y.astype("int64") if data.counts else data.y
