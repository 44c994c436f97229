"""Run a chain in coordinates in which a nearby peak of the posterior is a standard normal.

With hundreds of correlated parameters, learning their covariance from the draws takes most of a
run. The curvature at the peak costs a few thousand gradients. The change of coordinates is
linear, so the posterior is the same whether or not the normal approximation is good.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numba
import numpy as np
from scipy.optimize import minimize

from ...models.jit import cfunc, njit
from .bridge import Density
from .geometry import covariance_root
from .pointers import EXPAND, LOGP, caller, doubles

_ROUNDS, _STEPS, _SETTLED, _FLATTEST = 15, 60, 0.05, 1e-6
_LARGEST = 800  # coordinates, beyond which the change of them costs more than most densities do


@dataclass(frozen=True, eq=False)
class Whitening:
    """The sampler's point is `centre + root @ z`."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def near(cls, start: np.ndarray, density: Density) -> Self | None:
        """At the peak that a climb from `start` reaches, if it reaches one.

        Each round climbs in the coordinates of the curvature where it begins. Far from the peak,
        flat directions would invite wild steps, so the early rounds take them to be steeper.
        """
        point, options = start, {"maxiter": _STEPS, "maxcor": 30}
        for number in range(_ROUNDS):
            here = cls(point, _root(point, density, max(0.1**number, _FLATTEST)))
            end = minimize(here._depth, 0 * point, density, "L-BFGS-B", jac=True, options=options)
            point = here.points(end.x)
            if number and np.linalg.norm(end.jac) < _SETTLED:
                return cls(point, _root(point, density, _FLATTEST))
        return None

    @classmethod
    def of_draws(cls, points: np.ndarray, density: Density) -> Self | None:
        """From an earlier run's `points`, (draw, coordinate), if they are enough to learn from.

        Directions in which the draws spread well beyond what their gradients imply are tails or
        branches that the chains visit slowly. Those get the draws' full spread.
        """
        count, size = points.shape
        if size > _LARGEST or count < 4 * size or not np.ptp(points, axis=0).all():
            return None
        points = points[:: max(1, count // 4000)]
        centre, root = points.mean(axis=0), covariance_root(points, density(points)[1])
        z = np.linalg.solve(root, (points - centre).T)
        variances, axes = np.linalg.eigh(z @ z.T / len(points))
        return cls(centre, root @ axes * np.sqrt(np.where(variances > 2, variances, 1)))

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        """The inverse of `points`."""
        return np.linalg.solve(self.root, point - self.centre)

    def points(self, z: np.ndarray) -> np.ndarray:
        """(..., coordinate)"""
        return self.centre + z @ self.root.T

    def wrap(self, compiled: Any) -> Any:
        """nutpie's `compiled` model as a function of z."""
        functions = compiled.compiled_logp_func, compiled.compiled_expand_func
        table = np.ascontiguousarray(np.vstack([self.centre, self.root]))
        addresses = [*(x.address for x in functions), compiled.user_data.ctypes.data]
        return dataclasses.replace(
            compiled,
            compiled_logp_func=_logp,
            compiled_expand_func=_expand,
            user_data=np.array([*addresses, table.ctypes.data], dtype=np.uint64),
            shared_data={"kept alive": (compiled, table)},
        )

    def _depth(self, z: np.ndarray, density: Density) -> tuple[float, np.ndarray]:
        (value,), (slope,) = density(self.points(z)[None])
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e100, np.zeros(len(z))
        return -value, -slope @ self.root


def _root(point: np.ndarray, density: Density, least: float) -> np.ndarray:
    """Of the inverse curvature, along its own axes, whose lengths the sampler then adapts."""
    steps = 1e-6 * np.maximum(np.abs(point), 0.01)
    slopes = density(np.vstack([point, point + np.diag(steps)]))[1]
    curvature = np.nan_to_num((slopes[0] - slopes[1:]) / steps[:, None], posinf=0, neginf=0)
    size = np.sqrt(np.abs(np.diag(curvature)))
    size = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(size, size))
    return vectors / np.sqrt(np.abs(values).clip(least)) / size[:, None]


_call_logp, _call_expand = caller(LOGP), caller(EXPAND)


@njit()
def _unpack(size: Any, z: Any, data: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The addresses that `wrap` listed, the root, and the point."""
    addresses, count = numba.carray(data, 4, np.uint64), np.int64(size)
    table = numba.carray(doubles(addresses[3]), (count + 1, count))
    point = table[1:] @ numba.carray(z, count)
    for at in range(count):
        point[at] += table[0, at]
    return addresses, table[1:], point


@partial(cfunc, signature=LOGP)
def _logp(size: Any, z: Any, slope: Any, value: Any, data: Any) -> int:
    addresses, root, point = _unpack(size, z, data)
    status = _call_logp(
        addresses[0], (size, doubles(point.ctypes.data), slope, value, addresses[2])
    )
    # Writing to `point` after the call also keeps it from being freed before it.
    result = numba.carray(slope, len(point))
    np.dot(result, root, point)
    for at in range(len(point)):
        result[at] = point[at]
    return status


@partial(cfunc, signature=EXPAND)
def _expand(size: Any, expanded: Any, z: Any, out: Any, data: Any) -> int:
    addresses, _, point = _unpack(size, z, data)
    given = doubles(point.ctypes.data)
    status = _call_expand(addresses[1], (size, expanded, given, out, addresses[2]))
    # Reading `point` after the call keeps it from being freed before it.
    return status if np.isfinite(point[0]) else -2
