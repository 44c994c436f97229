"""A PyMC model as functions of many unconstrained points at once, for SMC."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..graphs.points import flat_points
from ..graphs.programs import Swapper
from .compiled import Compiled, ready
from .tape.program import Taped

if TYPE_CHECKING:
    import pymc as pm


class ParticleModel:
    """Draws from the prior, the tempered density, and the way back to named variables."""

    def __init__(self, graph: "pm.Model", swapper: Swapper | None) -> None:
        self._graph, self._swapper = graph, swapper
        from_prior = dict.fromkeys(graph.free_RVs, "prior")
        self._prior, self._parts = flat_points(graph, overrides=from_prior)
        self.size = max(place.stop for place, _ in self._parts.values())

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(particle, coordinate)"""
        return np.array([self._prior(int(seed)) for seed in rng.integers(2**62, size=count)])

    def compile_density(self) -> Any:
        """The log prior, log-likelihood and tempered gradient, free of Python's lock."""
        return self._target.density

    def expand(self, particles: np.ndarray) -> xr.Dataset:
        """Every named variable at `particles`, (chain, draw, coordinate)."""
        return self._target.variables(particles)

    @cached_property
    def _target(self) -> Taped | Compiled:
        return ready(self._graph, self._parts, self._prior(0), self._swapper, tempered=True)
