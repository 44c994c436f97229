"""Between the free parameters, the likelihood's matrix `theta`, and the reported quantities.

Every option is a linear restriction on `theta`, in the notation of `likelihood`:

    initial="correlated"    tilt is free
    initial="independent"   tilt = zeta - I, so that the effect does not depend on z[0]
    effects="fixed"         tilt = 0, and z[0] is not modelled: the first-differenced likelihood
    intercept=False         level = drift = 0
    unit_diagonals=True     the three Cholesky factors have ones on their diagonals
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

SLOPES = ("zeta", "zeta_leader", "B")
LOGGED = ("shock_scale", "initial_scale")
COMMON = ("common_sigma", "common_rho", "common_level")
_SQUARE = ("equation", "regressor")
_PAIR = ("equation", "other")


class Parts(NamedTuple):
    """The blocks of `theta`, each (..., equation, column), as views."""

    zeta: np.ndarray
    tilt: np.ndarray
    shock: np.ndarray
    initial: np.ndarray
    effect: np.ndarray
    level: np.ndarray
    drift: np.ndarray
    common: np.ndarray
    """A column for each of `COMMON`."""
    nu: np.ndarray
    """Only the first equation's is used."""
    slopes: np.ndarray

    @classmethod
    def of(cls, theta: np.ndarray) -> "Parts":
        k = theta.shape[-1]
        edges = [*range(k, 5 * k + 1, k), 5 * k + 1, 5 * k + 2, 5 * k + 5, 5 * k + 6]
        return cls(*np.split(theta.mT, edges, axis=-1))


@dataclass(frozen=True, eq=False)
class Layout:
    """One model's free parameters, in the order of a flat vector."""

    variables: tuple[str, ...]
    exogenous: tuple[str, ...]
    leader_terms: tuple[str, ...]
    start: str
    """`"correlated"`, `"independent"` or `"fixed"`."""
    intercept: bool
    unit_diagonals: bool
    origin: np.ndarray
    """(column,): where the first observations are measured from."""
    order: tuple[int, ...]
    """The order of the variables in which the effects' factor is triangular."""
    common: tuple[str, ...] = ()
    """Those of `COMMON` that are free."""
    student: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """Of `theta`."""
        return 4 * len(self.variables) + 6 + len(self.origin), len(self.variables)

    @cached_property
    def coords(self) -> dict[str, list[str]]:
        names = list(self.variables)
        below = list(zip(*np.tril_indices(len(names), -1), strict=True))
        ordered = [names[at] for at in self.order]
        return {
            **dict.fromkeys(("equation", "regressor", "other"), names),
            "exogenous": list(self.exogenous),
            "leader_term": list(self.leader_terms),
            "pair": [f"{names[i]}, {names[j]}" for i, j in below],
            "effect_pair": [f"{ordered[i]}, {ordered[j]}" for i, j in below],
        }

    @cached_property
    def free(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Each free parameter's dimensions, and its elements' places in the flattened `theta`."""
        at, split = Parts.of(self._places), len(self.exogenous)
        below, random = np.tril_indices(len(self.variables), -1), self.start != "fixed"
        scaled, row = not self.unit_diagonals, ("equation",)
        candidates = {
            "zeta": (True, _SQUARE, at.zeta),
            "zeta_leader": (True, ("equation", "leader_term"), at.slopes[:, split:]),
            "B": (True, ("equation", "exogenous"), at.slopes[:, :split]),
            "drift": (self.intercept, row, at.drift[:, 0]),
            "level": (self.intercept and random, row, at.level[:, 0]),
            "tilt": (self.start == "correlated", _SQUARE, at.tilt),
            "shock_scale": (scaled, row, at.shock.diagonal()),
            "shock_root": (True, ("pair",), at.shock[below]),
            "initial_scale": (scaled and random, row, at.initial.diagonal()),
            "initial_root": (random, ("pair",), at.initial[below]),
            "effect_scale": (scaled, row, at.effect.diagonal()),
            "effect_root": (
                True,
                ("effect_pair",),
                at.effect[np.ix_(self.order, self.order)][below],
            ),
            **{name: (name in self.common, row, at.common[:, j]) for j, name in enumerate(COMMON)},
            "nu": (self.student, (), at.nu[0, 0]),
        }
        return {name: (dims, at) for name, (on, dims, at) in candidates.items() if on and at.size}

    @cached_property
    def places(self) -> np.ndarray:
        """(element,): where each element of the vector goes in the flattened `theta`."""
        return self.flatten({name: at for name, (_, at) in self.free.items()})

    def among(self, *names: str) -> np.ndarray:
        """(element,): whether it belongs to one of these parameters."""
        return self.flatten({name: name in names for name in self.free})

    @cached_property
    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """`offset` and `matrix` such that the flattened `theta` is offset + vector @ matrix."""
        offset, eye = np.zeros(self.shape), np.eye(len(self.variables))
        matrix = np.eye(offset.size)[self.places].reshape(-1, *self.shape)
        constant, linear = Parts.of(offset), Parts.of(matrix)
        if self.start == "independent":
            constant.tilt[:], linear.tilt[:] = -eye, linear.zeta
        if self.unit_diagonals:
            constant.shock[:] = constant.initial[:] = constant.effect[:] = eye
        return offset.ravel(), matrix.reshape(len(matrix), -1)

    def theta(self, vector: np.ndarray) -> np.ndarray:
        """(..., row, equation), from (..., element)."""
        offset, matrix = self.affine
        return (offset + vector @ matrix).reshape(*vector.shape[:-1], *self.shape)

    def flatten(self, values: Mapping[str, Any]) -> np.ndarray:
        """(element,), from one value of each free parameter, broadcast to its shape."""
        parts = (np.broadcast_to(values[name], at.shape) for name, (_, at) in self.free.items())
        return np.concatenate([part.ravel() for part in parts])

    def vector(self, draws: xr.Dataset) -> np.ndarray:
        """(..., element), from draws of the free parameters."""
        leading = draws["zeta"].shape[:-2]
        return np.concatenate([draws[n].to_numpy().reshape(*leading, -1) for n in self.free], -1)

    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters' values in `theta`."""
        flat = theta.reshape(*theta.shape[:-2], -1)
        return {name: flat[..., at] for name, (_, at) in self.free.items()}

    def derived(self, theta: np.ndarray) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The paper's covariances and the like, with their dimensions."""
        at, k = Parts.of(theta), len(self.variables)
        shock, initial, effect = (root @ root.mT for root in (at.shock, at.initial, at.effect))
        result: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            "max_eigenvalue": ((), np.abs(np.linalg.eigvals(at.zeta)).max(axis=-1)),
            "omega_e": (_PAIR, shock),
        }
        if self.start == "fixed":
            return result | {"omega_difference": (_PAIR, effect + shock)}
        reversion = np.eye(k) - at.zeta
        on_initial = at.tilt + reversion
        result["omega_0"] = _PAIR, initial
        result["omega_a"] = _PAIR, effect
        if self.start == "correlated":
            result["omega_a"] = _PAIR, effect + on_initial @ initial @ on_initial.mT
            result["omega_0a"] = _PAIR, initial @ on_initial.mT
        if self.intercept:
            mean = at.level + self.origin[:k, None] - at.slopes @ self.origin[k:, None]
            result["initial_mean"] = ("equation",), mean[..., 0]
            result["intercept"] = ("equation",), (at.drift + reversion @ mean)[..., 0]
        return result

    def dataset(self, theta: np.ndarray, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """The reported quantities, labelled. `leading` names `theta`'s first dimensions."""
        own = (*SLOPES, *["drift"] * (self.start == "fixed"), *COMMON, "nu")
        values = self.named(theta)
        # The likelihood does not depend on the signs of scales.
        values |= {name: np.abs(values[name]) for name in self.common if name != "common_rho"}
        free = {name: (self.free[name][0], values[name]) for name in own if name in values}
        both = free | self.derived(theta)
        result = xr.Dataset({name: ((*leading, *dims), x) for name, (dims, x) in both.items()})
        return result.assign_coords({d: x for d, x in self.coords.items() if d in result.dims})

    @property
    def _places(self) -> np.ndarray:
        return np.arange(np.prod(self.shape)).reshape(self.shape)
