"""Blazsek and Escribano's equations for patent counts, in ordinary PyMC distributions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..priors import Prior
from ..tensors import stationary_paths
from .data import CountData, decay


def add_counts(data: CountData, priors: Mapping[str, Prior]) -> None:
    """Fill the PyMC model in context. The priors' names say which parts it has."""
    dims = {"beta": "term", "effect_slope": "effect_term"}
    p = {name: x.create(name, dims.get(name)) for name, x in priors.items() if name != "log_mean"}
    grid, years = ("firm", "year"), len(data.years)

    x = pm.Data("x", data.x, dims=(*grid, "term"))
    x_first, n_first = data.first_regressors, None
    if "kappa1" in p:
        x_first = pm.Data("x_first", x_first, dims=("firm", "term"))
        n_first = pm.Data("n_first", data.impulses[..., -1], dims=grid)  # zero until then
    o = pm.Deterministic("o", observable(p, x, x_first, n_first, years), dims=grid)

    start = pm.Normal.dist(0, 1 / pt.sqrt(1 - p["rho"] ** 2))
    factor = pm.AR("factor", p["rho"][None], sigma=1, init_dist=start, ar_order=1, dims="year")
    loading = p["sigma"]
    if "sigma_spread" in p:
        loading = pm.Normal("loadings", loading, p["sigma_spread"], dims="group")[data.groups, None]

    u = pt.zeros(())
    if "own_sigma" in p:  # It is zero in a firm's first year, where mu sets the level.
        u = stationary_paths(p["own_rho"], pm.Normal("own_noise", dims=grid), years)
        u = p["own_sigma"] * (u - (data.anchor * u).sum(axis=1, keepdims=True))
        u = pm.Deterministic("own_shock", u, dims=grid)

    mu = _effects(data, priors, p, loading * factor, u)
    offset = pm.Data("offset", data.offset, dims=grid) if data.offset.any() else 0
    log_intensity = (mu[:, None] + o + offset + loading * factor + u)[np.nonzero(data.observed)]
    intensity = pm.Deterministic("intensity", pt.exp(log_intensity), dims="row")
    n = pm.Data("n", data.counts[data.observed].astype("int64"), dims="row")
    if "alpha" in p:
        pm.NegativeBinomial("counts", intensity, 1 / p["alpha"], observed=n, dims="row")
    else:
        pm.Poisson("counts", intensity, observed=n, dims="row")


def observable(p: Mapping[str, Any], x: Any, x_first: Any, n_first: Any, years: int) -> Any:
    """o[t] = kappa0 * n[first] + kappa1 * o[t-1] + x[t]' beta, from the level x[first] sustains."""
    beta = p.get("beta", np.zeros(0))
    if "kappa1" not in p:
        return (x * beta).sum(axis=-1)
    first = (x_first * beta).sum(axis=-1)[:, None]
    impulses = (x * beta).sum(axis=-1) - first + p["kappa0"] * n_first
    return first / (1 - p["kappa1"]) + impulses @ decay(p["kappa1"], years, pt)


def _effects(
    data: CountData, priors: Mapping[str, Prior], p: Mapping[str, Any], common: Any, u: Any
) -> Any:
    """mu. Its prior is on the firm's level at the fitted regressors, so their units do not matter.

    Those regressors are constants here. If they were `pm.Data`, mu would cancel any change in them.
    """
    n_first = data.impulses[..., -1] if "kappa1" in p else None
    o = observable(p, data.x, data.first_regressors, n_first, len(data.years))
    if "effect_sd" in p:
        level = p["effect_mean"] - (data.anchor * o).sum(axis=1) - common.mean(axis=-1)
        if "effect_slope" in p:
            level += data.covariates.to_numpy() @ p["effect_slope"]
        return pm.Normal("mu", level, p["effect_sd"], dims="firm")
    # Poisson counts say nothing of the other parameters through a firm's mean intensity, so any
    # prior on that gives them the posterior of a flat effect.
    rest = pt.logsumexp(data.masked(o + data.offset + common + u, pt), axis=1)
    prior = priors.get("log_mean", data.flat_prior)
    return prior.shifted("mu", np.log(data.periods) - rest, "firm")
