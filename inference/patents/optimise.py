"""Maximise the simulated likelihood, and invert its Hessian where that matters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize

from .arrow import Inverse
from .objective import Objective


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    objective: Objective
    vector: np.ndarray
    loglik: float
    finished: bool


class _Whitened:
    """The objective in coordinates where its Hessian is roughly minus the identity."""

    def __init__(self, objective: Objective, origin: np.ndarray) -> None:
        self.objective, self.origin = objective, origin
        self.root = objective.linearise(origin).root
        self.outward, self.inward = self.root.outward, self.root.inward

    def loss(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.objective(self.origin + self.outward(step))
        return min(-value, 1e15), -self.inward(gradient)


def maximise(
    objective: Objective, vector: np.ndarray, gain_left: float = 1e-7, restarts: int = 20
) -> Optimum:
    """L-BFGS, whitened afresh every so often, until about `gain_left` is left to gain."""
    loglik = objective(vector)[0]
    for length in [10, 20, *[40] * restarts][:restarts]:
        space = _Whitened(objective, vector)
        options = {"maxiter": length, "maxcor": 40, "ftol": 0, "gtol": np.sqrt(gain_left) / 5}
        found = minimize(space.loss, 0 * vector, jac=True, method="L-BFGS-B", options=options)
        vector, gain, loglik = vector + space.outward(found.x), -found.fun - loglik, -found.fun
        if found.status == 0 or gain < gain_left:
            return Optimum(objective, vector, loglik, finished=True)
    return Optimum(objective, vector, loglik, finished=False)


def inverse_hessian(optimum: Optimum, wanted: np.ndarray) -> tuple[Inverse, bool]:
    """The inverse of minus the Hessian, and whether the optimum is a proper maximum.

    Differencing the exact gradient along every parameter would take hundreds of evaluations.
    Block Lanczos instead makes the inverse exact for the `wanted` combinations,
    (parameter, combination), and leaves Gauss-Newton's approximation for single firms' values.
    """
    space, size = _Whitened(optimum.objective, optimum.vector), len(optimum.vector)
    slope, targets = space.loss(np.zeros(size))[1], space.inward(wanted)
    targets /= np.linalg.norm(targets, axis=0) + 1e-300
    block = np.eye(size) if size <= 60 else orth(targets)
    basis, images, variances = np.zeros((size, 0)), np.zeros((size, 0)), np.zeros(targets.shape[1])
    for _ in range(25):
        fresh = np.transpose([(space.loss(1e-4 * each)[1] - slope) / 1e-4 for each in block.T])
        basis, images = np.hstack([basis, block]), np.hstack([images, fresh])
        values, vectors = np.linalg.eigh((basis.T @ images + images.T @ basis) / 2)
        directions, sizes = basis @ vectors, np.abs(values).clip(1e-10)
        before, variances = variances, (targets.T @ directions) ** 2 @ (1 / sizes)
        for _ in range(2):
            fresh -= basis @ (basis.T @ fresh)
        if np.allclose(before, variances, rtol=1e-4, atol=0) or np.abs(fresh).max() < 1e-8:
            break
        block = orth(fresh, rcond=1e-6)[:, : size - basis.shape[1]]
    return Inverse(space.root, directions, 1 / sizes - 1), bool(values.min() > -1e-4)
