"""Hall and Hayashi's equations in PyMC.

Sales and R&D have no noise of their own, so the shocks cannot be sampled as latent variables. Each
series is instead a matrix, (year, shock), of its loadings on independent unit shocks. The
equations hold for these matrices as they do for the series, and give a firm's covariance.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..priors import Prior
from ..tensors import stationary_paths
from .arguments import InvestmentArguments
from .distributions import either_sign, firm_history, first_positive
from .dynamics import DIMS, ORDER

PRESAMPLE = ORDER + 2


def add_growth(model: InvestmentArguments) -> None:
    """Fill the PyMC model in context."""
    p, tau, grid = parameters(model.priors), model.gestation, model.sample.grid
    years = PRESAMPLE + len(model.sample.years)
    x, y, w, e = np.eye(4 * years).reshape(4, years, -1)

    def lag(series: Any, periods: int) -> Any:
        return np.eye(years, k=-periods) @ series

    def diff(series: Any) -> Any:
        return series - lag(series, 1)

    def average(weights: Any, count: int) -> Any:
        return sum(weights[j] * lag(x, j) for j in range(count))

    u = p["delta0"] * stationary_paths(p["rho"], y.T, years).T
    b = average(p["beta"], ORDER + 1 - tau)
    m = average(p["eta"], ORDER + 1 - tau) + p["gamma0"] * u
    g = u + p["a"] * m
    q = p["sigma_x"] * x + p["sigma_y"] * y + p["sigma_z"] * w
    ds = diff(average(p["lambda"], tau) + lag(b, tau)) + lag(g, tau)
    dk = g + diff(b) + p["sigma_e"] * e
    dr = lag(g, 1) + diff(m)

    dims, rates = ("firm", "year", "series"), grid(model.rates)
    means = pm.Data("means", np.nan_to_num(rates - grid(model.z)), dims=dims)
    growth = pm.Data("rates", np.nan_to_num(rates), dims=dims)
    loadings = pt.stack([q, ds, dk, dr], axis=1)[PRESAMPLE:]
    seen, nu, stretch = np.isfinite(rates[..., 0]), p.get("nu"), p.get("stretch")
    firm_history("growth", means, loadings, nu, seen, stretch, observed=growth, dims=dims)


def parameters(priors: Mapping[str, Prior]) -> dict[str, Any]:
    """The paper's parameters. Two combinations take the priors of gamma0 and delta0."""
    plain = (name for name in priors if name not in ("lambda", "trend_sd"))
    p = {name: priors[name].create(name, DIMS.get(name)) for name in plain}
    p["lambda"] = first_positive("lambda", priors["lambda"], DIMS["lambda"])
    trend = either_sign("trend_raw", priors["trend_sd"])
    pm.Deterministic("trend_sd", abs(trend))
    signed = trend * pt.sqrt(1 - p["rho"] ** 2) - p["a"] * p["rd_impact"]
    p["delta0"] = pm.Deterministic("delta0", -abs(signed))
    p["gamma0"] = pm.Deterministic("gamma0", p["rd_impact"] / signed)
    return p
