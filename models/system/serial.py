"""What follows from posterior draws when there are firm effects and AR(1) errors."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import SAMPLE_DIMS
from .serial_likelihood import blocks, random_products
from .simulate import group_coefficients
from .spells import Effects, Spells, stationary
from .system import System

_MOST_NUMBERS = 2**19  # in one array of draws by rows


def reduced_covariance(system: System, beta: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Omega from Sigma, both (..., group, size, size), and `beta`, (..., coefficient)."""
    reduce = np.linalg.inv(system.structure(beta)[..., None, len(system.exogenous) :, :])
    return reduce.mT @ sigma @ reduce


def evidence(
    system: System, beta: np.ndarray, rho: np.ndarray, sigma: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group, the information on its u and the score at zero, effects integrated out."""
    (table, roots), products = blocks(system), random_products(system)
    structure, omega = system.structure(beta), reduced_covariance(system, beta, sigma)
    (variables, size), count = structure.shape[-2:], int(system.random.sum())
    reduce, rest = np.linalg.inv(structure[..., -size:, :]), 1 - rho[..., None, :]
    opening = np.concatenate([reduce, 0 * reduce], axis=-2)
    shock = np.concatenate([reduce, -reduce * rho[..., None, :]], axis=-2)
    error = np.add.outer([0, size], system.equation[system.random]).ravel()
    column = np.add.outer([0, variables], system.column[system.random]).ravel()
    for group in range(len(system.groups)):
        own, chosen = omega[..., group, :, :], np.flatnonzero(table[:, 0] == group)
        precision, start = np.linalg.inv(own), np.linalg.inv(stationary(rho, own))
        effect = opening @ start - shock @ precision * rest
        weights, score = [shock @ precision @ shock.mT], 0
        for steps in table[chosen[1:], 2]:
            doubt = np.linalg.inv(start + steps * rest.mT * precision * rest)
            weights.append(opening @ start @ opening.mT - effect @ doubt @ effect.mT)
        for weight, (first, last) in zip(weights, table[chosen, 3:], strict=True):
            cross = (roots[first:last, column].T @ roots[first:last]).reshape(-1, variables)
            errors = (cross @ structure).reshape(*beta.shape[:-1], 2 * count, 2 * size)
            score = score + np.vecdot(errors, weight[..., error, :])
        # Each product of two columns takes one element of its block's weights.
        where = np.eye(2 * size)[error].reshape(2, count, -1)
        paired = products[chosen].reshape(-1, 2, count, 2, count)
        mapping = np.einsum("bsitj,sik,tjl->bklij", paired, where, where, optimize=True)
        information = np.tensordot(np.stack(weights, axis=-3), mapping, 3)
        yield information, np.reshape(score, (*beta.shape[:-1], 2, count)).sum(axis=-2)


def firm_effect(
    system: System, labels: list[str], posterior: xr.Dataset, rng: np.random.Generator
) -> xr.DataArray:
    """A draw of each spell's effect, given each draw of the rest."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    result = np.empty((np.prod(shape), len(labels), len(system.endogenous)))
    for draws, spells, effects in _effects(system, posterior):
        result[draws, spells] = effects.draw(rng)
    coords = {"spell": labels, "endogenous": list(system.endogenous)}
    return xr.DataArray(result.reshape(*shape, *result.shape[1:]), coords, (*SAMPLE_DIMS, *coords))


def log_likelihood(system: System, firms: pd.Index, posterior: xr.Dataset) -> xr.Dataset:
    """Each firm's log density given its group's coefficients, its effects integrated out."""
    shape, starts = (posterior.sizes["chain"], posterior.sizes["draw"]), system.spells.starts
    result = np.empty((np.prod(shape), len(starts)))
    for draws, spells, effects in _effects(system, posterior):
        result[draws, spells] = effects.log_density
    result = np.add.reduceat(result, np.unique(system.firm[starts], return_index=True)[1], axis=1)
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "firm": firms.tolist()}
    return xr.Dataset({"Y": ((*SAMPLE_DIMS, "firm"), result.reshape(*shape, -1))}, coords)


def replicates(
    system: System, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each draw, the standardised innovations of the errors and of fresh ones."""
    spells, coefficients = system.spells, group_coefficients(system, draws)
    omegas = reduced_covariance(system, coefficients[:, 0], draws["Sigma"].to_numpy())
    for own, omega, rho in zip(coefficients, omegas, draws["rho"].to_numpy(), strict=True):
        scale = np.sqrt(np.diagonal(omega, axis1=1, axis2=2))[system.group[~spells.first]]
        errors, fresh = system.reduced_errors(own), spells.paths(rho, omega[system.group], rng)
        yield spells.innovations(errors, rho) / scale, spells.innovations(fresh, rho) / scale


def _effects(system: System, posterior: xr.Dataset) -> Iterator[tuple[slice, np.ndarray, Effects]]:
    """Some draws and one group's spells at a time, with those spells' effects."""
    coefficients = np.concatenate(group_coefficients(system, posterior))
    rho, sigma = (np.concatenate(posterior[name].to_numpy()) for name in ("rho", "Sigma"))
    omega, count = reduced_covariance(system, coefficients[:, 0], sigma), len(system.exogenous)
    for group, rows in enumerate(system.group_rows):
        spells, values = Spells(system.spells.first[rows]), system.values[rows]
        structure = system.structure(coefficients[:, group])
        reduced = structure @ np.linalg.inv(structure[:, count:])
        width = max(1, _MOST_NUMBERS // len(rows))
        for draws in (slice(at, at + width) for at in range(0, len(rho), width)):
            effects = spells.effects(values @ reduced[draws], rho[draws], omega[draws, group])
            yield draws, system.spells.index[rows[spells.starts]], effects
