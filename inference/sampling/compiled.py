"""A PyMC model compiled by PyTensor, for the graphs that do not fit on a tape.

It has the members of `tape.program.Taped`, and compiles each when it is first needed.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..graphs.evaluation import labelled
from ..graphs.points import Parts, split_point
from ..graphs.programs import Program, Swapper
from ..labels import SAMPLE_DIMS

if TYPE_CHECKING:
    import pymc as pm

    from .tape.program import Taped

_OPTIONS = {"mode": "NUMBA", "on_unused_input": "ignore"}


def ready(
    graph: "pm.Model", parts: Parts, point: np.ndarray, swapper: Swapper | None, *, tempered: bool
) -> "Taped | Compiled":
    """The graph on a tape, if that gives PyTensor's values at `point`, and otherwise compiled."""
    from .tape.program import Taped

    return Taped.of(graph, parts, point) or Compiled(graph, parts, swapper, tempered=tempered)


class Compiled:
    """With a `swapper`, graphs that differ only in their data share the compiled code."""

    def __init__(
        self, graph: "pm.Model", parts: Parts, swapper: Swapper | None, *, tempered: bool
    ) -> None:
        self._graph, self._parts, self._tempered = graph, parts, tempered
        self.size = max(place.stop for place, _ in parts.values())
        self._program, self._data = (swapper or Swapper([])).program(graph)
        kind, compile = ("smc", self._for_smc) if tempered else ("nuts", self._for_nuts)
        self._sampled = self._program.once(kind, compile)

    def density(self, points: np.ndarray, temperature: float = 1.0) -> tuple[np.ndarray, ...]:
        """The log prior, the log-likelihood and the gradient. For NUTS the first is their sum."""
        if self._tempered:
            return tuple(self._sampled(points, temperature, self._data))
        for shared in self._sampled.logp_func.get_shared():
            shared.set_value(self._data)
        pairs = [[np.array(x) for x in self._sampled.logp_func(point)] for point in points]
        values, slopes = (np.array(each) for each in zip(*pairs, strict=True))
        return values, np.zeros(len(points)), slopes

    def variables(self, points: np.ndarray) -> xr.Dataset:
        """Every named variable at `points`, (chain, draw, coordinate)."""
        function = self._program.once("variables", self._for_variables)
        rows = [[np.array(x) for x in function(row, self._data)] for row in np.concatenate(points)]
        arrays = {}
        for each, column in zip(self._graph.unobserved_RVs, zip(*rows, strict=True), strict=True):
            values = np.reshape(column, (*points.shape[:2], *column[0].shape))
            arrays[each.name] = labelled(self._graph, each.name, values, SAMPLE_DIMS)
        return xr.Dataset(arrays)

    def for_nutpie(self) -> Any:
        """A model for one chain."""
        return self._sampled.with_data(data=self._data) if self._data.size else self._sampled

    def _symbolic(self, program: Program) -> tuple[Any, Any, list[Any]]:
        import pytensor.tensor as pt

        point, data = pt.vector("point", shape=(self.size,)), pt.dvector("data")
        return point, data, program.outputs(split_point(point, self._parts), data)

    def _for_variables(self, program: Program) -> Any:
        from pymc.pytensorf import compile

        point, data, outputs = self._symbolic(program)
        return compile([point, data], outputs[2:], **_OPTIONS)

    def _for_nuts(self, program: Program) -> Any:
        """A stand-in model, with one flat variable and one vector of data."""
        import nutpie
        import pymc as pm

        with pm.Model() as model:
            data, point = pm.Data("data", self._data), pm.Flat("point", shape=self.size)
            prior, likelihood, *_ = program.outputs(split_point(point, self._parts), data)
            pm.Potential("density", prior + likelihood)
        return nutpie.compile_pymc_model(model)

    def _for_smc(self, program: Program) -> Any:
        import numba
        import pytensor.tensor as pt
        from pymc.pytensorf import compile, rewrite_pregrad

        (point, data, outputs), temperature = self._symbolic(program), pt.dscalar()
        prior, likelihood = rewrite_pregrad(outputs[:2])
        outputs = [prior, likelihood, pt.grad(prior + temperature * likelihood, point)]
        single = compile([point, temperature, data], outputs, **_OPTIONS).vm.jit_fn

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
        return density
