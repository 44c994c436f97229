"""New endogenous variables for a panel's firms, given their exogenous ones."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data_prep.errors import OptionError, listing
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ..base import require_known, require_numbers
from .firm_effects import filtered
from .moments import error_products, smallest_eigenvalue, two_stage
from .specification import Specification
from .spells import square_root
from .system import System

_INVERSES = {"": np.positive, "log": np.exp, "log1p": np.expm1}


def choose_parameters(
    system: System,
    stated: int,
    given: Mapping[str, Any],
    rng: np.random.Generator,
    rho: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The `given` values, and defaults near the data for the rest.

    `system` is square, and its first `stated` coefficients are those of the user's equations.
    With firm effects, `rho` is the data's.
    """
    pooled = (system if rho is None else filtered(system, rho)).pooled()
    beta, parts = two_stage(pooled), system.parts(stated)
    sigma = error_products(pooled, beta) / len(pooled.values)
    truth = {name: beta[part] for name, part in parts.items()}
    truth["Sigma"] = sigma.repeat(len(system.groups), axis=0)
    if rho is not None:
        truth |= {"rho": rho, "firm_effect": np.zeros((len(system.spells.starts), len(rho)))}
    if system.random.any():
        x = system.values[:, system.column[system.random]]
        errors = np.sqrt(np.diag(sigma[0]))[system.equation[system.random]]
        root = system.uncentre * 0.2 * errors / np.where(np.ptp(x, axis=0), x.std(axis=0), 1)
        truth |= {"Delta": root @ root.T, "group_beta": np.zeros((len(system.groups), len(root)))}
    require_known("parameter", given, truth)
    labels = {name: system.labels[part] for name, part in parts.items()}
    labels["rho"] = np.array(system.endogenous)
    for name, value in given.items():
        truth[name] = _checked(name, value, truth[name], list(labels.get(name, ())))
    beta = all_coefficients(truth)
    if np.linalg.cond(system.structure(beta)[len(system.exogenous) :]) > 1e14:
        raise OptionError("At this beta, B is singular: the equations have no single solution.")
    if system.random.any() and "group_beta" not in given:
        shocks = rng.standard_normal(truth["group_beta"].shape)
        truth["group_beta"] = beta[system.random] + shocks @ square_root(truth["Delta"]).T
    if rho is not None and "firm_effect" not in given:
        # Firms keep their levels, which ties the effects to the regressors as in the data.
        coefficients = group_coefficients(system, truth)
        truth["firm_effect"] = system.spells.means(system.reduced_errors(coefficients))
    shown = len(system.exogenous) - len(system.years)
    return truth | {"total_effect": system.total_effects(beta)[:, :shown]}


def all_coefficients(values: Any) -> np.ndarray:
    """`beta`, and then any `year_change` and `first_stage`, along the last axis."""
    names = ("beta", "year_change", "first_stage")
    parts = [np.asarray(values[name]) for name in names if name in values]
    return np.concatenate(parts, axis=-1)


def group_coefficients(system: System, values: Any) -> np.ndarray:
    """(..., group, coefficient): `all_coefficients`, with each group's random ones."""
    random = np.asarray(values["group_beta"]) if "group_beta" in values else np.empty(0)
    return system.by_group(all_coefficients(values), random)


def solve_equations(
    system: System, x: np.ndarray, coefficients: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Y = (E - X Gamma) inv(B), at each group's `coefficients`, (group, coefficient)."""
    y = np.empty_like(errors)
    for rows, structure in zip(system.group_rows, system.structure(coefficients), strict=True):
        gamma, b = np.split(structure, [len(system.exogenous)])
        y[rows] = np.linalg.solve(b.T, (errors[rows] - x[rows] @ gamma).T).T
    return y


def simulate_panel(
    specification: Specification,
    sample: Sample,
    system: System,
    truth: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> Panel:
    """The sample's panel with new endogenous columns. Rows left out keep their values."""
    targets = [_target(name, sample.panel) for name in system.endogenous]
    columns = [column for column, _ in targets]
    if len(set(columns)) < len(columns):
        raise OptionError(
            f"To simulate, each endogenous variable needs its own column: {listing(columns)}."
        )
    errors = _errors(system, truth, rng)
    coefficients = group_coefficients(system, truth)
    dynamic = any(
        name not in system.endogenous and set(expression.columns) & set(columns)
        for name, expression in specification.expressions.items()
    )
    # Where a regressor is a lag of an endogenous variable, each year needs the ones before it.
    steps = system.period if dynamic else np.zeros_like(system.period)
    panel, values, kept = sample.panel, system.values, np.flatnonzero(sample.keep)
    for step in np.unique(steps):
        if step:
            values = specification.arrange(Sample(panel, sample.reasons)).values
        y = solve_equations(system, values[:, : len(system.exogenous)], coefficients, errors)
        frame, now = panel.frame, steps == step
        for (column, inverse), drawn in zip(targets, y.T, strict=True):
            numbers = panel.numeric(column).to_numpy(copy=True)
            numbers[kept[now]] = inverse(drawn[now])
            frame[column] = numbers
        panel = panel.with_frame(frame, simulated=True)
    return panel


def _errors(
    system: System, truth: Mapping[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """(row, equation), with any firm effects."""
    if "rho" not in truth:
        shocks = rng.standard_normal((len(system.values), len(system.equations)))
        return np.einsum("rij,rj->ri", square_root(truth["Sigma"])[system.group], shocks)
    b, spells = system.structure(all_coefficients(truth))[len(system.exogenous) :], system.spells
    omega = np.linalg.inv(b.T) @ truth["Sigma"] @ np.linalg.inv(b)
    paths = spells.paths(truth["rho"], omega[system.group], rng)
    return (truth["firm_effect"][spells.index] + paths) @ b


def _target(name: str, panel: Panel) -> tuple[str, np.ufunc]:
    """The column behind an endogenous variable, and the way back to it."""
    wrapped = None if name in panel.frame else re.fullmatch(r"(log1p|log)\(`?(.*?)`?\)", name)
    function, column = wrapped.groups() if wrapped else ("", name)
    if column not in panel.frame:
        raise OptionError(
            f"To simulate, an endogenous variable must be a column, or its log or log1p, "
            f"not {name}. Make it a column first."
        )
    return column, _INVERSES[function]


def _checked(name: str, value: Any, default: np.ndarray, labels: list[str]) -> np.ndarray:
    if isinstance(value, Mapping):
        require_known(f"element of {name}", value, labels)
        value = [value.get(label, usual) for label, usual in zip(labels, default, strict=False)]
    array = require_numbers(name, value, default.shape, *((-1, 1) if name == "rho" else ()))
    for matrix in array.reshape(-1, *array.shape[-2:]) if name in ("Delta", "Sigma") else ():
        scale = np.sqrt(np.abs(np.diag(matrix)))
        if not np.allclose(matrix, matrix.T) or smallest_eigenvalue(matrix, scale) < -1e-9:
            raise OptionError(f"{name} must be symmetric and positive semidefinite.")
    return array
