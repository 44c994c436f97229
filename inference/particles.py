"""A PyMC model as functions of many unconstrained points at once, for SMC."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from innobayes.inference.labels import SAMPLE_DIMS
from innobayes.inference.posterior import labelled

if TYPE_CHECKING:
    import pymc as pm


class ParticleModel:
    """Draws from the prior, the tempered density, and the way back to named variables."""

    def __init__(self, graph: "pm.Model") -> None:
        from pymc.initial_point import make_initial_point_fn

        self._graph = graph
        self._prior = make_initial_point_fn(
            model=graph, overrides=dict.fromkeys(graph.free_RVs, "prior"), return_transformed=True
        )
        self._example = self._prior(0)
        self.size = sum(np.size(value) for value in self._example.values())

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(particle, coordinate)"""
        names = [variable.name for variable in self._graph.value_vars]
        draws = (self._prior(int(seed)) for seed in rng.integers(2**62, size=count))
        return np.array([np.concatenate([np.ravel(draw[n]) for n in names]) for draw in draws])

    def compile_density(self) -> Callable[[np.ndarray, float], Any]:
        """The log prior, log-likelihood and tempered gradient, free of Python's lock."""
        import numba
        import pytensor.tensor as pt
        from pymc.pytensorf import rewrite_pregrad

        (prior, likelihood), point = self._of_point([self._graph.varlogp, self._graph.datalogp])
        prior, likelihood = rewrite_pregrad([prior, likelihood])
        temperature = pt.dscalar("temperature")
        gradient = pt.grad(prior + temperature * likelihood, point)
        single = self._compile([point, temperature], [prior, likelihood, gradient]).vm.jit_fn

        @numba.njit(nogil=True)
        def density(points: np.ndarray, temperature: float) -> Any:
            priors, likelihoods = np.full(len(points), -np.inf), np.full(len(points), -np.inf)
            gradients = np.zeros(points.shape)
            for row in range(len(points)):
                if np.isfinite(points[row]).all():
                    values = single(points[row].copy(), np.array(temperature))
                    priors[row], likelihoods[row] = values[0].item(), values[1].item()
                    gradients[row] = values[2]
            return priors, likelihoods, gradients

        density(np.zeros((0, self.size)), 1.0)
        return density

    def expand(self, particles: np.ndarray) -> xr.Dataset:
        """Every named variable at `particles`, (chain, draw, coordinate)."""
        variables = self._graph.unobserved_RVs
        outputs, point = self._of_point(self._graph.replace_rvs_by_values(variables))
        function = self._compile([point], outputs)
        rows = [[np.array(value) for value in function(row)] for row in np.concatenate(particles)]
        arrays = {}
        for variable, column in zip(variables, zip(*rows, strict=True), strict=True):
            values = np.reshape(column, (*particles.shape[:2], *column[0].shape))
            arrays[variable.name] = labelled(self._graph, variable.name, values, SAMPLE_DIMS)
        return xr.Dataset(arrays)

    def _of_point(self, outputs: list[Any]) -> tuple[list[Any], Any]:
        """`outputs` as functions of one flat vector, with the model's data as constants."""
        import pytensor.tensor as pt
        from pymc.pytensorf import join_nonshared_inputs
        from pytensor.graph import ancestors, clone_replace
        from pytensor.tensor.sharedvar import TensorSharedVariable

        shared = (each for each in ancestors(outputs) if isinstance(each, TensorSharedVariable))
        outputs = clone_replace(outputs, {each: pt.constant(each.get_value()) for each in shared})
        return join_nonshared_inputs(self._example, outputs, self._graph.value_vars)

    @staticmethod
    def _compile(inputs: list[Any], outputs: list[Any]) -> Any:
        from pymc.pytensorf import compile

        return compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore")
