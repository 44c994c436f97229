"""The distributions that the system's graphs need and PyMC lacks."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .spells import Spells

NOISE_ETA = 2.0
"""The shape of the LKJ prior on the errors' correlations."""


def correlation_root(name: str, size: int, eta: float, dims: str | None = None) -> Any:
    """The Cholesky factor of an LKJ(eta) correlation matrix, from its partial correlations."""
    if size == 1:
        return pt.ones((1, 1))
    i, j = np.tril_indices(size, -1)
    shape = eta + (size - 2 - j) / 2
    shares = pm.Beta(f"{name}_correlation_raw", shape, shape, dims=dims)
    partials = pt.zeros(size * size)[i * size + j].set(2 * shares - 1).reshape((size, size))
    unexplained = pt.exp(pt.log1p(-(partials**2)) @ np.triu(np.ones((size, size)), 1) / 2)
    return (partials + np.eye(size)) * unexplained


def autoregressive_normal(
    name: str, mean: Any, rho: Any, omega: Any, spell: Any, **options: Any
) -> Any:
    """Rows that are `mean` plus v, where v = `rho` v[the row before] + N(0, `omega`).

    A row that starts a `spell` draws v from its stationary law. The log density is by row, given
    the rows before it.
    """

    def logp(y: Any, mean: Any, rho: Any, omega: Any, spell: Any) -> Any:
        first = pt.concatenate([np.ones(1, bool), pt.neq(spell[1:], spell[:-1])])[:, None]
        carried = pt.where(first, 0, rho * pt.roll(y - mean, 1, axis=0))
        covariance = omega / (1 - first[..., None] * pt.outer(rho.ravel(), rho.ravel()))
        return pm.logp(pm.MvNormal.dist(mean + carried, covariance), y)

    def random(mean: Any, rho: Any, omega: Any, spell: Any, rng: Any, size: Any) -> np.ndarray:
        return mean + Spells(np.diff(spell, prepend=-1) != 0).paths(rho.ravel(), omega, rng)

    signature = "(k),(k),(k,k),()->(k)"
    return pm.CustomDist(
        name, mean, rho, omega, spell, logp=logp, random=random, signature=signature, **options
    )
