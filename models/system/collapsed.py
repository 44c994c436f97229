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

from ..cautions import warn_of_fast_draws
from ..priors import Prior
from ..tensors import Whitened
from .distributions import NOISE_ETA, correlation_root
from .moments import inverse_root
from .ops import CrossProductRoots, LogDensity, SerialLogDensity
from .predictive import DIMS, sigma_roots
from .scaling import Guess, shifts
from .serial_likelihood import blocks, random_products
from .simulate import solve_equations
from .system import System


def add_system(system: System, priors: Mapping[str, Prior], eta: float, guess: Guess) -> None:
    """Add the parameters and the observed endogenous variables to the model in context."""
    parts, size = [], len(system.endogenous)
    for name, (centre, root) in guess.blocks().items():
        unbounded = np.isinf(priors[name].scipy().support()).all()
        more = {"default_transform": Whitened(centre, root)} if unbounded else {}
        parts.append(priors[name].create(name, DIMS[name], **more))
    if "year_change" in priors:
        parts.insert(1, _year_change(priors["year_change"], parts[0], guess))

    noise = priors["noise"].create("noise", "endogenous")
    omega_root = noise[:, None] * correlation_root("noise", size, NOISE_ETA)
    omega_root = pm.Deterministic("Omega_root_raw", omega_root)
    departures = np.zeros(size * (size + 1) // 2)
    if len(system.groups) > 1:
        departures = _departures(omega_root, priors["noise_spread"].create("noise_spread"), guess)
    delta_root = np.zeros((1, 1))
    if system.random.any():
        spread = priors["spread"].create("spread", "random")
        centred = spread[:, None] * correlation_root("Delta", int(system.random.sum()), eta)
        delta_root = pm.Deterministic("Delta_root_raw", system.uncentre @ centred)

    serial = [priors["rho"].create("rho", "endogenous")] if "rho" in priors else []

    pm.CustomDist(
        "Y",
        pt.concatenate(parts),
        omega_root,
        departures,
        delta_root,
        *serial,
        system.group,  # Only its length is read: PyMC takes the number of rows from it.
        logp=partial(_serial_log_density if serial else _log_density, system),
        random=partial(_draw, system),
        signature=f"(c),(k,k),(d),(u,u),{'(k),' * len(serial)}(r)->(r,k)",
        observed=system.values[:, len(system.exogenous) :],
        dims=("row", "endogenous"),
    )


def _log_density(system: System, y: Any, *parameters: Any) -> Any:
    roots = CrossProductRoots(system, lambda each: each.roots)(y)
    data = roots, system.rows.astype(float), system.left, _layout(system)
    return LogDensity()(*parameters[:-1], *data)[0]


def _serial_log_density(system: System, y: Any, *parameters: Any) -> Any:
    roots = CrossProductRoots(system, lambda each: blocks(each)[1])(y)
    data = roots, blocks(system)[0], random_products(system), system.left, _layout(system)
    return SerialLogDensity()(*parameters[:-1], *data)[0]


def _layout(system: System) -> np.ndarray:
    return np.column_stack([system.equation, system.column, system.random])


def _draw(
    system: System,
    beta: np.ndarray,
    omega_root: np.ndarray,
    departures: np.ndarray,
    delta_root: np.ndarray,
    *more: np.ndarray,
    rng: np.random.Generator,
    size: Any = None,
) -> np.ndarray:
    """Y for new draws of the groups' coefficients and of the errors.

    With firm effects, `more` starts with rho, and each spell keeps its observed means.
    """
    count, random = len(system.exogenous), system.random.sum()
    shocks = rng.standard_normal((len(system.groups), random))
    coefficients = system.by_group(
        beta, beta[system.random] + shocks @ delta_root[:random, :random].T
    )
    roots, x = sigma_roots(system, beta, omega_root, departures)[system.group], system.values
    if len(more) == 1:
        errors = np.einsum("rij,rj->ri", roots, rng.standard_normal(roots.shape[:2]))
        return solve_equations(system, x[:, :count], coefficients, errors)
    warn_of_fast_draws()
    b, spells = system.structure(beta)[count:], system.spells
    roots = np.linalg.inv(b.T) @ roots
    errors = spells.paths(more[0], roots @ roots.mT, rng) @ b
    y = solve_equations(system, x[:, :count], coefficients, errors)
    return y + spells.means(x[:, count:] - y)[spells.index]


def _year_change(prior: Prior, beta: Any, guess: Guess) -> Any:
    """Sampled net of what `beta` implies for it, since most regressors have a trend."""
    if not shifts(prior):
        return prior.create("year_change", DIMS["year_change"])
    centre, slopes, root = guess.years_given_beta()
    shift = slopes @ beta
    raw = getattr(pm, prior.distribution)(
        "year_change_raw",
        **{**prior.arguments, "mu": prior.arguments["mu"] - shift},
        default_transform=Whitened(centre, root),
    )
    return pm.Deterministic("year_change", raw + shift, dims=DIMS["year_change"])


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
