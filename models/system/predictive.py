"""What follows from posterior draws: group coefficients, the likelihood by firm, checks."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import SAMPLE_DIMS
from ..base import Discrepancy
from . import serial
from .likelihood import triangles
from .moments import Moments, inverse_root
from .simulate import all_coefficients, group_coefficients
from .strength import persistence
from .system import System

DIMS = {
    "beta": ("coefficient",),
    "year_change": ("year_coefficient",),
    "rho": ("endogenous",),
    "first_stage": ("first_stage_coefficient",),
    "spread": ("random",),
    "Delta": ("random", "random_2"),
    "group_beta": ("group", "random"),
    "Sigma": ("group", "equation", "equation_2"),
    "total_effect": ("endogenous", "exogenous"),
}
_MOST_DOUBLES = 20_000_000


def coordinates(system: System) -> dict[str, list[str]]:
    """The labels along each dimension of the results."""
    random, equations = list(system.labels[system.random]), list(system.equations)
    return {
        "coefficient": list(system.labels[~system.yearly]),
        "year_coefficient": list(system.labels[system.yearly]),
        "random": random,
        "random_2": random,
        "group": list(system.groups),
        "equation": equations,
        "equation_2": equations,
        "endogenous": list(system.endogenous),
        "exogenous": list(system.exogenous[: len(system.exogenous) - len(system.years)]),
    }


def labelled(
    system: System, values: Mapping[str, np.ndarray], leading: tuple[str, ...] = ()
) -> dict[str, xr.DataArray]:
    """Results by name, with their dimensions after the `leading` ones."""
    coords, values = coordinates(system), dict(values)
    if "total_effect" in values:
        values["total_effect"] = values["total_effect"][..., : len(coords["exogenous"])]
    return {
        name: xr.DataArray(array, {dim: coords[dim] for dim in DIMS[name]}, (*leading, *DIMS[name]))
        for name, array in values.items()
    }


def sigma_roots(
    system: System, beta: np.ndarray, omega_root: np.ndarray, departures: np.ndarray
) -> np.ndarray:
    """Square roots of Sigma, (..., group, equation, equation), from the sampler's parameters."""
    b = system.structure(beta)[..., len(system.exogenous) :, :]
    entries = departures.reshape(*departures.shape[:-1], len(system.groups), -1)
    return (b.mT @ omega_root)[..., None, :, :] @ np.linalg.inv(triangles(entries, b.shape[-1]))


def recover(
    system: System, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Sigma, Delta, the total effects, and a draw of each group's coefficients given the rest."""
    beta = all_coefficients(posterior)
    size = len(system.equations)
    none = np.zeros((*beta.shape[:2], size * (size + 1) // 2))
    departures = np.asarray(posterior.get("departures_raw", none))
    root = sigma_roots(system, beta, posterior["Omega_root_raw"].to_numpy(), departures)
    found = {"Sigma": root @ root.mT, "total_effect": system.total_effects(beta)}
    if system.random.any():
        delta_root = posterior["Delta_root_raw"].to_numpy()
        if "rho" in posterior:
            evidence = serial.evidence(system, beta, posterior["rho"].to_numpy(), found["Sigma"])
        else:
            evidence = _evidence(system, beta, np.linalg.inv(root))
        deviations = []
        for information, score in evidence:
            inner = inverse_root(np.eye(score.shape[-1]) + delta_root.mT @ information @ delta_root)
            centre = inner @ (delta_root.mT @ score[..., None])
            deviations.append(
                delta_root @ (inner.mT @ (centre + rng.standard_normal(centre.shape)))
            )
        found["Delta"] = delta_root @ delta_root.mT
        found["group_beta"] = beta[..., None, system.random] + np.concatenate(deviations, -1).mT
    return labelled(system, found, SAMPLE_DIMS)


def _evidence(
    system: System, beta: np.ndarray, whiten: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group, the information on its u and the score at zero."""
    equation, column = system.equation[system.random], system.column[system.random]
    structure = system.structure(beta)
    for at, data in enumerate(system.roots):
        precision, x = whiten[:, :, at].mT @ whiten[:, :, at], data[:, column]
        information = precision[..., equation[:, None], equation] * (x.T @ x)
        score = (x.T @ data @ structure @ precision)[..., np.arange(len(column)), equation]
        yield information, score


def log_likelihood(system: System, firms: pd.Index, posterior: xr.Dataset) -> xr.Dataset:
    """Each firm's log density given its group's coefficients, from the firm's cross-products."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    coefficients, sigma = group_coefficients(system, posterior), posterior["Sigma"].to_numpy()
    b = system.structure(all_coefficients(posterior))[..., len(system.exogenous) :, :]
    jacobian = np.linalg.slogdet(b)[1]
    size = (shape[0] * shape[1], len(firms))
    result = np.zeros(size, dtype=float if size[0] * size[1] <= _MOST_DOUBLES else np.float32)
    i, j = np.triu_indices(len(system.variables))
    for at, rows in enumerate(system.group_rows):
        own = sigma[:, :, at]
        standardise = system.structure(coefficients[:, :, at]) @ inverse_root(own).mT
        form = (standardise @ standardise.mT)[..., i, j] * np.where(i == j, -0.5, -1)
        per_row = jacobian - np.linalg.slogdet(2 * np.pi * own)[1] / 2
        weights = np.concatenate([form, per_row[..., None]], axis=-1).reshape(size[0], -1)
        members, starts, counts = np.unique(system.firm[rows], True, return_counts=True)
        values = system.values[rows]
        products = np.add.reduceat(values[:, i] * values[:, j], starts)
        result[:, members] += weights @ np.column_stack([products, counts]).T
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "firm": firms.tolist()}
    return xr.Dataset({"Y": ((*SAMPLE_DIMS, "firm"), result.reshape(*shape, -1))}, coords)


def discrepancies(
    system: System, filtered: System, draws: xr.Dataset, rng: np.random.Generator
) -> list[Discrepancy]:
    """The standardised errors against fresh normal ones, in the equation where they differ most.

    With firm effects they are the reduced form's shocks, in the rows of the `filtered` system.
    """
    bases = [each[0] for each in Moments.of(filtered).instruments()]

    def features(errors: np.ndarray) -> list[float]:
        fitted = sum(
            np.sum((q.T @ errors[rows]) ** 2, axis=0)
            for q, rows in zip(bases, filtered.group_rows, strict=True)
        )
        squares = errors**2
        return [
            max(persistence(filtered, errors), key=abs),
            np.max(np.mean(squares**2, axis=0) / np.mean(squares, axis=0) ** 2),
            np.max(fitted / squares.sum(axis=0)),
        ]

    pairs = (serial.replicates if "rho" in draws else _replicates)(system, draws, rng)
    observed, replicated = zip(*((features(a), features(b)) for a, b in pairs), strict=True)
    dependence = (
        "The errors are more than a firm effect and an AR(1). Compare with "
        "summary(errors='jackknife')."
        if "rho" in draws
        else "The intervals take a firm's years as independent. Fit with firm_effects=True, add "
        "lags, or compare with summary(errors='jackknife')."
    )
    advice = {
        "errors' correlation between years": dependence,
        "errors' kurtosis": "The errors are not normal. Look for outliers, and compare with "
        "rcm3sls, which does not assume normality.",
        "share of errors that instruments explain": "An equation may exclude a variable that "
        "belongs in it, or a coefficient taken as common may vary by group.",
    }
    columns = zip(advice.items(), np.transpose(observed), np.transpose(replicated), strict=True)
    return [
        Discrepancy(name, data, copies, text)
        for (name, text), data, copies in columns
        if np.isfinite(data).all()
    ]


def _replicates(
    system: System, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each draw, the standardised errors and fresh ones, both (row, equation)."""
    sigmas = draws["Sigma"].to_numpy()
    for coefficients, sigma in zip(group_coefficients(system, draws), sigmas, strict=True):
        scale = np.sqrt(np.diagonal(sigma, axis1=1, axis2=2))
        roots = np.linalg.cholesky(sigma / scale[:, None] / scale[..., None])
        errors = system.residuals(coefficients) / scale[system.group]
        fresh = rng.standard_normal(errors.shape)
        for rows, root in zip(system.group_rows, roots, strict=True):
            fresh[rows] = fresh[rows] @ root.T
        yield errors, fresh
