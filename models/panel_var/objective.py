"""The likelihood as a function of one unconstrained vector, and the search for a peak."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from . import starts
from .arguments import VarArguments
from .histories import Histories
from .layout import LOGGED
from .products import Products

MOST_NU = 1000

type Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A point to a value and its gradient."""


class Objective:
    """The log-likelihood.

    A point holds the parameters in units of their natural sizes, with the logs of the shocks'
    and first observations' scales. Every boundary is an ordinary point: the other scales may take
    either sign, `common_rho` is a sine, and `nu` is one over a square.
    """

    def __init__(self, model: VarArguments, products: Products | Histories | None = None) -> None:
        layout, self.products = model.layout, products or model.likelihood()
        self.model, self.layout, self.logged = model, layout, layout.among(*LOGGED)
        self.rho, self.nu = layout.among("common_rho"), layout.among("nu")
        self.units = starts.scales(model.data, layout).ravel()[layout.places]
        self.offset, self.matrix = layout.affine[0], self.units[:, None] * layout.affine[1]

    def theta(self, points: np.ndarray) -> np.ndarray:
        """The likelihood's matrix at each of `points`, (..., element)."""
        return self.layout.theta(self._natural(points) * self.units)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        natural = self._natural(point)
        theta = (self.offset + natural @ self.matrix).reshape(self.layout.shape)
        value, gradient = self.products.loglik(theta)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(len(point))
        slopes = np.where(self.logged, natural, 1)
        slopes[self.rho] = np.cos(point[self.rho])
        slopes[self.nu] = -2 * point[self.nu] * natural[self.nu] ** 2
        return value, (self.matrix @ gradient.ravel()) * slopes

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(start, element): points from which to search."""
        thetas = starts.scattered(self.model.data, self.layout, count, rng)
        points = np.array([theta.ravel()[self.layout.places] for theta in thetas]) / self.units
        points[:, self.logged] = np.log(points[:, self.logged])
        points[:, self.rho] = np.arcsin(points[:, self.rho])
        points[:, self.nu] **= -0.5
        return points

    def _natural(self, points: np.ndarray) -> np.ndarray:
        natural = np.where(self.logged, np.exp(np.minimum(points, 200)), points)
        natural[..., self.rho] = np.sin(points[..., self.rho])
        natural[..., self.nu] = 1 / (points[..., self.nu] ** 2 + 1 / MOST_NU)
        return natural


@dataclass(frozen=True)
class Peak:
    """Where a search ended."""

    point: np.ndarray
    height: float
    curvature: np.ndarray
    """Minus the Hessian."""
    proper: bool
    """Whether the slope is nil and no direction curves upward."""


def climb(function: Function, point: np.ndarray, tolerance: float = 1e-6) -> Peak:
    """L-BFGS in coordinates that are whitened afresh every so often.

    It stops when a Newton step would move less than `tolerance` standard errors.
    """

    def loss(step: np.ndarray, origin: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(origin + root @ step)
        return min(-value, 1e15), -gradient @ root

    moves = 1e-6 * np.eye(len(point))
    for length in (15, 30, *[60] * 10, 0):
        height, slope = function(point)
        if tolerance < 1e-3:
            rows = np.array([function(point - h)[1] - function(point + h)[1] for h in moves]) / 2
        else:
            rows = np.array([function(point - h)[1] - slope for h in moves])
        curvature = (rows + rows.T) / 2e-6
        root, lowest = whiten(curvature, floor=1e-2)
        if (distance := np.abs(slope @ root).max()) < tolerance or not length:
            break
        options = {"maxiter": length, "maxcor": 15, "ftol": 0, "gtol": tolerance / 3}
        found = minimize(loss, 0 * point, (point, root), "L-BFGS-B", jac=True, options=options)
        if not -found.fun > height:
            break
        point = point + root @ found.x
    proper = np.isfinite(height) and distance < max(tolerance, 1e-3) and lowest > -1e-2
    return Peak(point, height, curvature, bool(proper))


def whiten(curvature: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """`R` with `R R'` the inverse of `curvature` made positive, and its lowest eigenvalue."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors / np.sqrt(np.abs(values).clip(floor)), float(values[0])
