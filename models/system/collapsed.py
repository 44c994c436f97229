"""The PyMC model: the full-information likelihood, with the random coefficients integrated out.

The sampler works with the reduced form's error covariance Omega[g], and Sigma[g] = B' Omega[g] B.
The data fix Omega whatever B is, so the two are nearly independent in the posterior, where Sigma
and B are not.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..priors import Prior
from .moments import inverse_root
from .ops import CrossProductRoots, LogDensity, Whitened
from .predictive import DIMS, sigma_roots
from .scaling import Guess
from .simulate import solve_equations
from .system import System

_NOISE_ETA = 2.0


def add_system(system: System, priors: Mapping[str, Prior], eta: float, guess: Guess) -> None:
    """Add the parameters and the observed endogenous variables to the model in context."""
    parts, size = [], len(system.endogenous)
    for name, (centre, root) in guess.blocks().items():
        unbounded = np.isinf(priors[name].scipy().support()).all()
        more = {"default_transform": Whitened(centre, root)} if unbounded else {}
        parts.append(priors[name].create(name, DIMS[name], **more))

    noise = priors["noise"].create("noise", "endogenous")
    omega_root = noise[:, None] * _correlation_root("noise", size, _NOISE_ETA)
    omega_root = pm.Deterministic("Omega_root_raw", omega_root)
    departures = np.zeros(size * (size + 1) // 2)
    if len(system.groups) > 1:
        departures = _departures(omega_root, priors["noise_spread"].create("noise_spread"), guess)
    delta_root = np.zeros((1, 1))
    if system.random.any():
        spread = priors["spread"].create("spread", "random")
        centred = spread[:, None] * _correlation_root("Delta", int(system.random.sum()), eta)
        delta_root = pm.Deterministic("Delta_root_raw", system.uncentre @ centred)

    pm.CustomDist(
        "Y",
        pt.concatenate(parts),
        omega_root,
        departures,
        delta_root,
        system.group,  # Only its length is read: PyMC takes the number of rows from it.
        logp=partial(_log_density, system),
        random=partial(_draw, system),
        signature="(c),(k,k),(d),(u,u),(r)->(r,k)",
        observed=system.values[:, len(system.exogenous) :],
        dims=("row", "endogenous"),
    )


def _log_density(system: System, y: Any, *parameters: Any) -> Any:
    layout = np.column_stack([system.equation, system.column, system.random])
    data = CrossProductRoots(system)(y), system.rows.astype(float), system.left, layout
    return LogDensity()(*parameters[:-1], *data)[0]


def _draw(
    system: System,
    beta: np.ndarray,
    omega_root: np.ndarray,
    departures: np.ndarray,
    delta_root: np.ndarray,
    group: np.ndarray,
    rng: np.random.Generator,
    size: Any = None,
) -> np.ndarray:
    """Y for new draws of the groups' coefficients and of the errors."""
    count, random = len(system.exogenous), system.random.sum()
    shocks = rng.standard_normal((len(system.groups), random))
    coefficients = system.by_group(
        beta, beta[system.random] + shocks @ delta_root[:random, :random].T
    )
    roots = sigma_roots(system, beta, omega_root, departures)[group]
    errors = np.einsum("rij,rj->ri", roots, rng.standard_normal(roots.shape[:2]))
    return solve_equations(system, system.values[:, :count], coefficients, errors)


def _departures(omega_root: Any, spread: Any, guess: Guess) -> Any:
    """How each group's Omega departs from the typical one: N(0, spread) entries for `triangles`.

    Each is sampled in units of its approximate posterior given the rest, which avoids a funnel
    whether a group has five rows or fifty thousand.
    """
    size = len(guess.omega)
    i, j = np.tril_indices(size)
    # A group's own estimate of its triangle is linear in omega_root.
    linear = np.kron(inverse_root(guess.group_omega), np.eye(size))
    entry, diagonal = (np.concatenate(linear[:, i * size + k]) for k in (j, i))
    typical = (linear @ np.linalg.cholesky(guess.omega).ravel())[:, :: size + 1]
    per_row = np.where(i == j, 2, (typical[:, i] / typical[:, j]) ** 2)
    information = (guess.spare_rows[:, None] * per_row).ravel()

    scale, on_diagonal = diagonal @ omega_root.ravel(), np.tile(i == j, len(linear))
    own = pt.where(on_diagonal, pt.log(scale), entry @ omega_root.ravel() / scale)
    width = (spread**-2 + information) ** -0.5
    centre = width**2 * information * own
    raw = pm.Normal("departure_steps_raw", -centre / width, spread / width, shape=len(information))
    return pm.Deterministic("departures_raw", centre + width * raw)


def _correlation_root(name: str, size: int, eta: float) -> Any:
    """The Cholesky factor of an LKJ(eta) correlation matrix, from its partial correlations."""
    if size == 1:
        return pt.ones((1, 1))
    i, j = np.tril_indices(size, -1)
    shape = eta + (size - 2 - j) / 2
    shares = pm.Beta(f"{name}_correlation_raw", shape, shape)
    partials = pt.zeros(size * size)[i * size + j].set(2 * shares - 1).reshape((size, size))
    unexplained = pt.exp(pt.log1p(-(partials**2)) @ np.triu(np.ones((size, size)), 1) / 2)
    return (partials + np.eye(size)) * unexplained
