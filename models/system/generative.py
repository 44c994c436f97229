"""The paper's equations in ordinary PyMC distributions.

    Y[g] B + X[g] Gamma[g] = E[g],   so   Y[g] = -X[g] Gamma[g] inv(B) + E[g] inv(B)

The rows of E[g] inv(B) have the covariance Omega[g], and Sigma[g] = B' Omega[g] B. Variables that
end in `_raw` keep the names that they have in a fit, so that its draws can be used here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..priors import Prior
from .distributions import NOISE_ETA, autoregressive_normal, correlation_root
from .predictive import DIMS
from .system import System

FLAT = 100
"""The firm effects' prior has this many times their variable's root mean square."""


def coordinates(system: System) -> dict[str, Any]:
    """The dimensions that only this form has."""
    size, random = len(system.endogenous), int(system.random.sum())
    counts = {
        "noise_pair": size * (size - 1) // 2,
        "Delta_pair": random * (random - 1) // 2,
        "departure": len(system.groups) * size * (size + 1) // 2,
    }
    return {"instrument": system.exogenous} | {name: range(x) for name, x in counts.items()}


def add_equations(system: System, priors: Mapping[str, Prior], eta: float) -> None:
    """Add the data, the parameters and the observed Y to the model in context."""
    count = len(system.exogenous)
    x = pm.Data("X", system.values[:, :count], dims=("row", "instrument"))
    y = pm.Data("Y_data", system.values[:, count:], dims=("row", "endogenous"))
    group = pm.Data("row_group", system.group, dims="row")

    names = [name for name in ("beta", "year_change", "first_stage") if name in priors]
    beta = pt.concatenate([priors[name].create(name, DIMS[name]) for name in names])
    own = pt.tile(beta, (len(system.groups), 1))
    if (random := np.flatnonzero(system.random)).size:
        spread = priors["spread"].create("spread", "random")
        root = spread[:, None] * correlation_root("Delta", len(random), eta, "Delta_pair")
        root = system.uncentre @ root  # An intercept's spread is taken at the regressors' means.
        delta = pm.Deterministic("Delta", root @ root.T, dims=DIMS["Delta"])
        group_beta = pm.MvNormal("group_beta", beta[random], delta, dims=DIMS["group_beta"])
        own = own[:, random].set(group_beta)

    # Each equation has 1 for its left side and minus its coefficients for its right side.
    ones = np.eye(len(system.variables))[:, system.left]
    structure = pt.tile(ones, (len(system.groups), 1, 1))[:, system.column, system.equation].set(
        -own
    )
    gamma = pm.Deterministic(
        "Gamma", structure[:, :count], dims=("group", "instrument", "equation")
    )
    b = pm.Deterministic("B", structure[0, count:], dims=("endogenous", "equation"))
    omega = group_covariances(system, priors)
    pm.Deterministic("Sigma", b.T @ omega @ b, dims=DIMS["Sigma"])

    mean = -(x[:, :, None] * gamma[group]).sum(axis=1) @ pt.linalg.inv(b)
    observed = {"observed": y, "dims": ("row", "endogenous")}
    if "rho" not in priors:
        pm.MvNormal(
            "Y", pm.Deterministic("mu", mean, dims=observed["dims"]), omega[group], **observed
        )
        return
    spell = pm.Data("row_spell", system.spells.index, dims="row")
    wide = FLAT * np.sqrt(np.mean(system.values[:, count:] ** 2, axis=0))
    wide = pm.Data("firm_effect_scale", wide, dims="endogenous")
    firm_effect = pm.Normal("firm_effect", 0, wide, dims=("spell", "endogenous"))
    mean = pm.Deterministic("mu", mean + firm_effect[spell], dims=observed["dims"])
    rho = priors["rho"].create("rho", "endogenous")
    autoregressive_normal("Y", mean, rho, omega[group], spell, **observed)


def group_covariances(system: System, priors: Mapping[str, Prior]) -> Any:
    """Omega, (group, endogenous, endogenous): each group's departs from a typical one."""
    size, groups = len(system.endogenous), len(system.groups)
    noise = priors["noise"].create("noise", "endogenous")
    root = (noise[:, None] * correlation_root("noise", size, NOISE_ETA, "noise_pair"))[None]
    if groups > 1:
        spread = priors["noise_spread"].create("noise_spread")
        departures = pm.Normal("departures_raw", 0, spread, dims="departure").reshape((groups, -1))
        i, j = np.tril_indices(size)
        slopes = pt.zeros((groups, size, size))[:, i, j].set(pt.where(i == j, 1, departures))
        root = root @ pt.linalg.inv(slopes * pt.exp(departures[:, np.flatnonzero(i == j), None]))
    return root @ root.mT
