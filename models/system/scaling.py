"""The data's scales: for the default priors, and for the units in which the sampler moves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data_prep.formulas.formula import INTERCEPT
from ..arrays import lengths
from ..priors import Prior, PriorSlot
from .moments import Moments, error_products, inverse_root, smallest_eigenvalue, solve, two_stage
from .system import System, span

_ROUNDS = 12


def prior_slots(system: System, stated: int, firm_effects: bool) -> dict[str, PriorSlot]:
    """The default priors. The first `stated` coefficients are those of the user's equations."""
    system = system.within if firm_effects else system
    size, intercept = _natural_sizes(system), system.terms == INTERCEPT
    means = system.values.mean(axis=0)
    # An intercept must be free to undo whatever the slopes add at the regressors' means.
    undo = np.sqrt(system.members @ (size * means[system.column]) ** 2)[system.equation]
    mu = np.where(intercept, means[system.left[system.equation]], 0)
    sigma = 2.5 * np.where(intercept, undo, size)
    if firm_effects:  # Changes add up over the years, so wider priors would give far wilder firms.
        sigma *= np.where(system.yearly, 0.15, 0.3)
    slots = {
        name: PriorSlot(Prior("Normal", mu=mu[part], sigma=sigma[part]), labels=[list(labels)])
        for name, part in system.parts(stated).items()
        if len(labels := system.labels[part])
    }
    if firm_effects:
        slots["rho"] = PriorSlot(
            Prior("Uniform", lower=-1, upper=1), "correlation", [system.endogenous]
        )
    if system.random.any():
        scale = (size * np.where(intercept, 1, 0.25 if firm_effects else 0.5))[system.random]
        labels = system.labels[system.random]
        slots["spread"] = PriorSlot(Prior("HalfNormal", sigma=scale), "positive", [list(labels)])
    noise = Prior("HalfNormal", sigma=_deviations(system)[len(system.exogenous) :])
    slots["noise"] = PriorSlot(noise, "positive", [system.endogenous])
    if len(system.groups) > 1:
        slots["noise_spread"] = PriorSlot(Prior("HalfNormal", sigma=0.5), "positive")
    if not firm_effects:
        shares = {"beta": 0.2, "first_stage": 0.2, "spread": 0.5}
        slots |= {name: slots[name].long_tailed(x) for name, x in shares.items() if name in slots}
    return slots


@dataclass(frozen=True, eq=False)
class Guess:
    """A rough posterior. It sets the sampler's coordinates and starts, and never a prior."""

    parts: dict[str, slice]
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
            for name, part in self.parts.items()
            if name != "year_change"
        }

    def years_given_beta(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`year_change` as an intercept, slopes on `beta`, and the root of what they leave."""
        a, b, covariance = self.parts["beta"], self.parts["year_change"], self.covariance
        whiten = inverse_root(covariance[a, a])
        shared = covariance[b, a] @ whiten.T
        root = np.linalg.cholesky(covariance[b, b] - shared @ shared.T)
        return self.beta[b] - shared @ whiten @ self.beta[a], shared @ whiten, root

    def start(self, priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, Any]:
        """One chain's first values, spread wider than the posterior."""
        values = {
            name: centre + 2 * root @ rng.standard_normal(len(centre))
            for name, (centre, root) in self.blocks().items()
        }
        for name, centre in (("spread", self.spread), ("noise", np.sqrt(np.diag(self.omega)))):
            values[name] = centre * np.exp(0.3 * rng.standard_normal(len(centre)))
        if "year_change" in priors:
            centre, slopes, root = self.years_given_beta()
            net = centre + 2 * root @ rng.standard_normal(len(centre))
            values["year_change"] = net + slopes @ values["beta"]
        result = {
            name: np.clip(value, *(priors[name].scipy().ppf(q) for q in (1e-9, 1 - 1e-9)))
            for name, value in values.items()
            if name in priors
        }
        if "year_change" in priors and shifts(priors["year_change"]):
            result["year_change_raw"] = result.pop("year_change") - slopes @ result["beta"]
        return result


def shifts(prior: Prior) -> bool:
    """Whether adding a number to the parameter only moves the prior's `mu`."""
    return "lower" not in prior.arguments and bool(np.isinf(prior.scipy().support()).all())


def guess(
    system: System, stated: int, shocks: Callable[[np.ndarray], np.ndarray] | None = None
) -> Guess:
    """A few rounds of EM for a diagonal Delta, with one Sigma for all groups.

    For a filtered system, `shocks` takes the groups' coefficients to the reduced form's shocks.
    """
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
    if shocks is not None:
        errors = shocks(coefficients)
        products = np.array([errors[at].T @ errors[at] for at in system.group_rows])
    omega = products.sum(axis=0) / rows
    spare = system.rows - (moments.rank * system.random.mean())
    group_omega = (products + omega) / (spare + 1)[:, None, None]
    parts = system.parts(stated)
    return Guess(parts, found.beta, found.covariance, spread, omega, group_omega, spare)


def _deviations(system: System) -> np.ndarray:
    deviations = system.values.std(axis=0)
    return np.where(deviations > 0, deviations, 1)


def _natural_sizes(system: System) -> np.ndarray:
    """(coefficient,): the left side's deviation over that which other regressors leave in its own.

    For an intercept or a year, the left side's deviation.
    """
    sizes = _deviations(system)[system.left[system.equation]]
    for at in np.flatnonzero((system.terms != INTERCEPT) & ~system.yearly):
        others = system.members[system.equation[at]] & (np.arange(len(sizes)) != at)
        basis, x = span(system.root[:, system.column[others]]), system.root[:, [system.column[at]]]
        sizes[at] *= np.sqrt(len(system.values)) / lengths(x - basis @ (basis.T @ x))[0]
    return sizes
