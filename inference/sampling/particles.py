"""A PyMC model as functions of many unconstrained points at once, for SMC."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..graphs.evaluation import labelled
from ..labels import SAMPLE_DIMS
from ..swapping import Program, Swapper, flat_points, split_point

if TYPE_CHECKING:
    import pymc as pm


class ParticleModel:
    """Draws from the prior, the tempered density, and the way back to named variables."""

    def __init__(self, graph: "pm.Model", swapper: Swapper | None) -> None:
        self._graph, self._swapper = graph, swapper or Swapper([])
        from_prior = dict.fromkeys(graph.free_RVs, "prior")
        self._prior, self._parts = flat_points(graph, overrides=from_prior)
        self.size = max(place.stop for place, _ in self._parts.values())

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(particle, coordinate)"""
        return np.array([self._prior(int(seed)) for seed in rng.integers(2**62, size=count)])

    def compile_density(self) -> Any:
        """The log prior, log-likelihood and tempered gradient, free of Python's lock."""
        (density, _), data = self._compiled
        return lambda points, temperature: density(points, temperature, data)

    def expand(self, particles: np.ndarray) -> xr.Dataset:
        """Every named variable at `particles`, (chain, draw, coordinate)."""
        (_, function), data = self._compiled
        rows = [[np.array(x) for x in function(row, data)] for row in np.concatenate(particles)]
        arrays = {}
        for variable, column in zip(
            self._graph.unobserved_RVs, zip(*rows, strict=True), strict=True
        ):
            values = np.reshape(column, (*particles.shape[:2], *column[0].shape))
            arrays[variable.name] = labelled(self._graph, variable.name, values, SAMPLE_DIMS)
        return xr.Dataset(arrays)

    @cached_property
    def _compiled(self) -> tuple[Any, np.ndarray]:
        return self._swapper.compiled(self._graph, "smc", self._compile)

    def _compile(self, program: Program) -> tuple[Any, Any]:
        import numba
        import pytensor.tensor as pt
        from pymc.pytensorf import compile, rewrite_pregrad

        point, data = pt.vector("point", shape=(self.size,)), pt.dvector("data")
        temperature, options = pt.dscalar(), {"mode": "NUMBA", "on_unused_input": "ignore"}
        prior, likelihood, *named = program.outputs(split_point(point, self._parts), data)
        prior, likelihood = rewrite_pregrad([prior, likelihood])
        outputs = [prior, likelihood, pt.grad(prior + temperature * likelihood, point)]
        single = compile([point, temperature, data], outputs, **options).vm.jit_fn

        @numba.njit(nogil=True)
        def density(points: np.ndarray, temperature: float, data: np.ndarray) -> Any:
            priors, likelihoods = np.full(len(points), -np.inf), np.full(len(points), -np.inf)
            gradients = np.zeros(points.shape)
            for row in range(len(points)):
                if np.isfinite(points[row]).all():
                    values = single(points[row].copy(), np.array(temperature), data)
                    priors[row], likelihoods[row] = values[0].item(), values[1].item()
                    gradients[row] = values[2]
            return priors, likelihoods, gradients

        density(np.zeros((0, self.size)), 1.0, np.zeros(0))
        return density, compile([point, data], named, **options)
