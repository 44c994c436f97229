"""Each group's own two-stage least squares (equations 8 and 11), where it has one."""

from dataclasses import dataclass

import numpy as np

from ...data_prep.errors import listing
from ...data_prep.formulas.formula import INTERCEPT
from ..arrays import lengths
from .moments import Moments, error_products, smallest_eigenvalue
from .system import TOLERANCE, System


@dataclass(frozen=True, eq=False)
class OwnRegressions:
    """The groups' separate estimates. Those of a group with an obstacle mean nothing."""

    beta: np.ndarray
    """(group, coefficient). A random intercept includes the group-level regressors' effect."""
    influence: np.ndarray
    """(group, coefficient, moment)"""
    sigma: np.ndarray
    """(group, equation, equation)"""
    obstacles: dict[str, str]
    """Why a group has no regression of its own, by its name."""

    def covariance(self, noise: np.ndarray) -> np.ndarray:
        """(group, coefficient, coefficient), from the variance of each group's moments."""
        return self.influence @ noise @ self.influence.mT


def own_regressions(moments: Moments, df_correction: bool = False) -> OwnRegressions:
    """Fit every equation in every group."""
    system = moments.system
    influence = np.zeros_like(moments.design.mT)
    resolved = np.zeros(influence.shape[:2])
    sizes = lengths(system.roots)[:, system.column]
    free = ~absorbed(system).any(axis=0)
    for members in system.members & free:
        scaled = moments.design[..., members] / sizes[:, None, members]
        inverse = np.linalg.pinv(scaled, rtol=TOLERANCE)
        influence[:, members] = inverse / sizes[:, members, None]
        # 1 where the group's data pin the coefficient down; the sum is the regressors' rank.
        resolved[:, members] = np.einsum("gcm,gmc->gc", inverse, scaled)
    beta = np.einsum("gcm,gm->gc", influence, moments.response)
    used = np.rint(resolved @ system.members.T) * df_correction
    divisor = np.sqrt((system.rows[:, None] - used).clip(1))
    products = error_products(system, beta)

    obstacles = {}
    for at, name in enumerate(system.groups):
        needed = len(system.equations) + moments.rank[at]
        loose = (system.random | system.instrumented) & (resolved[at] < 1 - 1e-6)
        if system.rows[at] < needed:
            obstacles[name] = f"too small, with {system.rows[at]} row(s)"
        elif loose.any():
            terms = listing(dict.fromkeys(system.terms[loose]))
            obstacles[name] = f"its rows cannot separate {terms}"
        elif smallest_eigenvalue(products[at], lengths(system.roots[at])[system.left]) < 1e-14:
            obstacles[name] = "an equation, or a combination of them, fits exactly"
    sigma = products / divisor[:, None] / divisor[..., None]
    return OwnRegressions(beta, influence, sigma, obstacles)


def absorbed(system: System) -> np.ndarray:
    """(random, coefficient): the group-level regressors that a random intercept absorbs."""
    intercept = system.terms[system.random] == INTERCEPT
    same = system.equation[system.random][:, None] == system.equation
    return intercept[:, None] & same & system.group_level[system.column]


def expected_own(system: System) -> np.ndarray:
    """(group, random, coefficient): from `beta` to the mean of a group's own estimates."""
    levels = system.values[[rows[0] for rows in system.group_rows]][:, system.column]
    return np.eye(len(system.column))[system.random] + absorbed(system) * levels[:, None]


def describe(obstacles: dict[str, str]) -> str:
    """The groups without a regression of their own, for a message."""
    return listing((f"{name} ({why})" for name, why in obstacles.items()), 20)
