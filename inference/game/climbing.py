"""One run of the EM algorithm, on centred coefficients.

The policy and the chain have closed-form M-steps. The innovation function takes one scoring
step within its bounds, halved until it gains. No part can lower the expected log-likelihood,
so the likelihood never falls.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from ...models.game import likelihood
from ...models.game.stage import Decisions, by_state
from ...models.game.starts import Point

EDGE = 1e-9
"""How near a probability may come to 0 or 1."""


@dataclass(frozen=True, eq=False)
class Climb:
    """Where a run ended, and its log-likelihood at each iteration."""

    point: Point
    path: np.ndarray
    converged: bool
    information: np.ndarray | None = None
    """Minus the Hessian, if the method kept one."""


def climb(
    data: Decisions, bounds: np.ndarray, point: Point, iterations: int, tolerance: float
) -> Climb:
    """EM from `point`, keeping `bounds @ innovation` from falling below zero."""
    path: list[float] = []
    terms = data.gamma_terms(point.innovation, point.dispersion)
    while True:
        emissions = terms[0].copy()
        likelihood.add_normal(emissions, by_state(data.policy, point.policy), point.sd, data.log_rd)
        by_firm, weights, counts = likelihood.forward_backward(emissions, point.chain, data.rows)
        if not np.isfinite(by_firm.sum()):
            return Climb(point, np.array([*path, -np.inf]), False)
        path.append(by_firm.sum())
        converged = len(path) > 1 and path[-1] - path[-2] < tolerance
        if converged or len(path) > iterations:
            return Climb(point, np.array(path), converged)
        policy, sd = _weighted_least_squares(data, weights)
        chain = ((counts[:, 1] + 1e-300) / (counts.sum(axis=1) + 2e-300)).clip(EDGE, 1 - EDGE)
        point = replace(point, policy=policy, sd=sd, chain=chain)
        point, terms = _scoring_step(data, bounds, point, weights, terms)


def _weighted_least_squares(data: Decisions, weights: np.ndarray) -> tuple[np.ndarray, float]:
    roots = np.sqrt(weights).ravel()
    design = data.policy.reshape(len(roots), -1) * roots[:, None]
    target, size = np.repeat(data.log_rd, 2) * roots, np.linalg.norm(design, axis=0) + 1e-300
    policy = np.linalg.lstsq(design / size, target)[0] / size
    return policy, float(np.sqrt(((target - design @ policy) ** 2).sum() / len(weights))) + 1e-12


def _scoring_step(
    data: Decisions, bounds: np.ndarray, point: Point, weights: np.ndarray, terms: np.ndarray
) -> tuple[Point, np.ndarray]:
    design, weight = data.innovation.reshape(weights.size, -1), weights.ravel()
    value, by_index, by_dispersion = np.where(weights > 0, terms, 0).reshape(3, -1) * weight
    gradient = np.append(by_index @ design, by_dispersion.sum())

    # The information of a log shape is shape + excess; this excess is within 5% of the true one.
    shape = np.exp(design @ point.innovation) / point.dispersion
    excess = weight * (0.5 + 0.5 / (1 + 2.5 * shape))
    information = np.empty((len(gradient),) * 2)
    information[:-1, :-1] = (design.T * (weight * shape + excess)) @ design
    information[-1, :-1] = information[:-1, -1] = -excess @ design
    information[-1, -1] = excess.sum()
    step = bounded_newton(information, gradient, bounds, point.innovation)

    for size in 0.5 ** np.arange(12) / max(1.0, np.abs(design @ step[:-1]).max() / 5):
        innovation = point.innovation + size * step[:-1]
        dispersion = float(point.dispersion * np.exp(np.clip(size * step[-1], -5, 5)))
        trial = data.gamma_terms(innovation, dispersion)
        if np.where(weights > 0, trial[0], 0).ravel() @ weight >= value.sum():
            return replace(point, innovation=innovation, dispersion=dispersion), trial
    return point, terms


def bounded_newton(
    information: np.ndarray, gradient: np.ndarray, bounds: np.ndarray, now: np.ndarray
) -> np.ndarray:
    """The quadratic model's best step within the bounds, by least-distance programming."""
    unit = np.sqrt(np.diag(information)) + 1e-150
    roots, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    root = vectors / np.sqrt(roots.clip(1e-12)) / unit[:, None]
    step = root @ (gradient @ root)
    shortfall = -bounds @ (now + step[:-1])
    if not (shortfall > 0).any():
        return step
    system, target = np.vstack([(bounds @ root[:-1]).T, shortfall]), np.eye(len(step) + 1)[-1]
    residual = system @ nnls(system, target)[0] - target
    return step - root @ residual[:-1] / residual[-1]
