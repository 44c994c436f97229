"""The data's scales: for the default priors, and for the units in which the sampler moves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data_prep.formulas.formula import INTERCEPT
from ..arrays import lengths
from ..priors import Prior, PriorSlot
from .moments import Moments, error_products, smallest_eigenvalue, solve, two_stage
from .system import System, span

_ROUNDS = 12


def prior_slots(system: System, stated: int) -> dict[str, PriorSlot]:
    """The default priors. The first `stated` coefficients are `beta`."""
    size, intercept = _natural_sizes(system), system.terms == INTERCEPT
    means = system.values.mean(axis=0)
    # An intercept must be free to undo whatever the slopes add at the regressors' means.
    undo = np.sqrt(system.members @ (size * means[system.column]) ** 2)[system.equation]
    mu = np.where(intercept, means[system.left[system.equation]], 0)
    sigma = 2.5 * np.where(intercept, undo, size)
    slots = {
        name: PriorSlot(Prior("Normal", mu=mu[part], sigma=sigma[part]), labels=[list(labels)])
        for name, part in _parts(stated).items()
        if len(labels := system.labels[part])
    }
    if system.random.any():
        scale = (size * np.where(intercept, 1, 0.5))[system.random]
        labels = system.labels[system.random]
        slots["spread"] = PriorSlot(Prior("HalfNormal", sigma=scale), "positive", [list(labels)])
    noise = Prior("HalfNormal", sigma=_deviations(system)[len(system.exogenous) :])
    slots["noise"] = PriorSlot(noise, "positive", [system.endogenous])
    if len(system.groups) > 1:
        slots["noise_spread"] = PriorSlot(Prior("HalfNormal", sigma=0.5), "positive")
    return slots


@dataclass(frozen=True, eq=False)
class Guess:
    """A rough posterior. It sets the sampler's coordinates and starts, and never a prior."""

    stated: int
    beta: np.ndarray
    covariance: np.ndarray
    spread: np.ndarray
    omega: np.ndarray
    """The reduced form's pooled error covariance."""
    group_omega: np.ndarray
    """(group, endogenous, endogenous)"""
    spare_rows: np.ndarray
    """(group,): the rows behind `group_omega`, less the instruments."""

    def blocks(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The centre and the covariance's root of `beta` and of `first_stage`."""
        return {
            name: (self.beta[part], np.linalg.cholesky(self.covariance[part, part]))
            for name, part in _parts(self.stated).items()
            if len(self.beta[part])
        }

    def start(self, priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, Any]:
        """One chain's first values, spread wider than the posterior."""
        values = {
            name: centre + 2 * root @ rng.standard_normal(len(centre))
            for name, (centre, root) in self.blocks().items()
        }
        for name, centre in (("spread", self.spread), ("noise", np.sqrt(np.diag(self.omega)))):
            values[name] = centre * np.exp(0.3 * rng.standard_normal(len(centre)))
        return {
            name: np.clip(value, *(priors[name].scipy().ppf(q) for q in (1e-9, 1 - 1e-9)))
            for name, value in values.items()
            if name in priors
        }


def guess(system: System, stated: int) -> Guess:
    """A few rounds of EM for a diagonal Delta, with one Sigma for all groups."""
    moments, groups, rows = Moments.of(system), len(system.groups), len(system.values)
    centre, spread = np.linalg.inv(system.uncentre), 0.5 * _natural_sizes(system)[system.random]
    coefficients = two_stage(system.pooled())
    sigma = error_products(system, coefficients).sum(axis=0) / rows
    floor = smallest_eigenvalue(sigma) / 100
    for done in range(_ROUNDS):
        sigma = error_products(system, coefficients).sum(axis=0) / rows
        if done and smallest_eigenvalue(sigma) < floor:
            break  # Weak instruments let two equations slide toward one line.
        delta = (system.uncentre * spread**2) @ system.uncentre.T
        found = solve(moments, np.tile(sigma, (groups, 1, 1)), delta, joint=True)
        coefficients = system.by_group(found.beta, found.beta[system.random] + found.deviations)
        doubt = delta - (found.gain @ moments.design[..., system.random]).mean(axis=0) @ delta
        second = found.deviations.T @ found.deviations / groups + doubt
        spread = np.sqrt(np.diag(centre @ second @ centre.T).clip(1e-4 * spread**2))
    inverse = np.linalg.inv(system.structure(found.beta)[len(system.exogenous) :])
    products = inverse.T @ error_products(system, coefficients) @ inverse
    omega = products.sum(axis=0) / rows
    spare = system.rows - (moments.rank * system.random.mean())
    group_omega = (products + omega) / (spare + 1)[:, None, None]
    return Guess(stated, found.beta, found.covariance, spread, omega, group_omega, spare)


def _parts(stated: int) -> dict[str, slice]:
    return {"beta": slice(stated), "first_stage": slice(stated, None)}


def _deviations(system: System) -> np.ndarray:
    deviations = system.values.std(axis=0)
    return np.where(deviations > 0, deviations, 1)


def _natural_sizes(system: System) -> np.ndarray:
    """(coefficient,): the left side's deviation over that which other regressors leave in its own.

    For an intercept, the left side's deviation.
    """
    sizes = _deviations(system)[system.left[system.equation]]
    for at in np.flatnonzero(system.terms != INTERCEPT):
        others = system.members[system.equation[at]] & (np.arange(len(sizes)) != at)
        basis, x = span(system.root[:, system.column[others]]), system.root[:, [system.column[at]]]
        sizes[at] *= np.sqrt(len(system.values)) / lengths(x - basis @ (basis.T @ x))[0]
    return sizes
