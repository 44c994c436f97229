"""A PyMC model as a tape, in the forms that the samplers need."""

from threading import local
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from ...graphs.evaluation import labelled
from ...graphs.points import Parts, evaluate, in_both_forms
from ...labels import SAMPLE_DIMS
from . import machine
from .recorder import Cells, Recorder, Unsupported
from .translation import record

if TYPE_CHECKING:
    import pymc as pm


class Taped:
    """A model's log prior, log-likelihood and named variables, of the unconstrained point."""

    def __init__(self, graph: "pm.Model", parts: Parts) -> None:
        self._graph, self._parts = graph, parts
        self.size = max(place.stop for place, _ in parts.values())
        self._tape = tape = Recorder(self.size)
        self._outputs, quick = in_both_forms(graph)
        given = {k: Cells(x) for k, x in self._split(tape.point.at).items()}
        prior, likelihood, *named = map(tape.cells, record(tape, quick, given))
        # Copies, so that each has an adjoint of its own that is cleared on every run.
        operands = [(0, 0), (0, 0), (tape.table(pair := np.array([prior, likelihood])), 0)]
        self._densities = tape.emit(machine.GATHER, 2, operands, [pair])
        self._named = named
        self._indices = np.concatenate(tape.indices)
        self._code = tape.needed_for(self._densities)
        self._threads = local()

    @classmethod
    def of(cls, graph: "pm.Model", parts: Parts, point: np.ndarray) -> Self | None:
        """The tape, if the graph fits on one and it gives PyTensor's own values at `point`."""
        if graph.discrete_value_vars:
            return None
        try:
            taped = cls(graph, parts)
        except Unsupported:
            return None
        return taped if taped._agrees(point) else None

    def _split(self, point: np.ndarray) -> dict[Any, np.ndarray]:
        pairs = zip(self._graph.value_vars, self._parts.values(), strict=True)
        return {variable: point[place].reshape(shape) for variable, (place, shape) in pairs}

    def _agrees(self, point: np.ndarray) -> bool:
        try:
            theirs = np.concatenate([*map(np.ravel, evaluate(self._outputs, self._split(point)))])
        except (ValueError, ArithmeticError):  # The point is impossible, which PyTensor raises.
            return not np.isfinite(np.sum(self.density(point[None])[:2]))
        places = np.concatenate([self._densities, *map(np.ravel, self._named)])
        ours = self._read(point[None], places)[0]
        finite = np.isfinite(theirs)  # PyTensor, unoptimised, can overflow where a tape does not.
        return np.allclose(ours[finite], theirs[finite], rtol=1e-6, atol=1e-9)

    def _state(self, code: np.ndarray) -> tuple[np.ndarray, Any]:
        """Memory for one thread: the machine's state, and what must outlive it."""
        values, adjoints = np.zeros((2, self._tape.size))
        for start, numbers in self._tape.constants:
            values[start : start + len(numbers)] = numbers
        addresses = [each.ctypes.data for each in (values, adjoints, code)]
        state = [*addresses, len(code), self._indices.ctypes.data, *self._densities]
        return np.array(state, dtype=np.int64), (values, adjoints, code, self._tape, self._indices)

    def density(self, points: np.ndarray, temperature: float = 1.0) -> tuple[np.ndarray, ...]:
        """The log prior and the log-likelihood, (point,), and their tempered sum's gradient."""
        if not hasattr(self._threads, "state"):
            self._threads.state = self._state(self._code)
        state = self._threads.state[0]
        points = np.array(points, dtype=float, order="C")
        return tuple(machine.densities(state.ctypes.data, points, float(temperature)))

    def _read(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        state, _kept = self._state(self._tape.needed_for(places))
        return np.asarray(machine.read(state.ctypes.data, np.array(points, order="C"), places))

    def variables(self, points: np.ndarray) -> xr.Dataset:
        """Every named variable at `points`, (chain, draw, coordinate)."""
        places = np.concatenate([*map(np.ravel, self._named)])
        table = self._read(points.reshape(-1, self.size), places)
        columns = np.split(table, np.cumsum([at.size for at in self._named])[:-1], axis=1)
        arrays = {}
        for each, at, values in zip(self._graph.unobserved_RVs, self._named, columns, strict=True):
            values = values.reshape(*points.shape[:2], *at.shape)
            arrays[each.name] = labelled(self._graph, each.name, values, SAMPLE_DIMS)
        return xr.Dataset(arrays)

    def for_nutpie(self) -> Any:
        """A model for one chain. Its draws are those of `store_unconstrained`."""
        from nutpie.compile_pymc import CompiledPyMCModel

        state, kept = self._state(self._code)
        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=machine.logp,
            compiled_expand_func=machine.expand,
            initial_point_func=lambda _: np.zeros(self.size),
            shared_data={"kept alive": kept},
            shared_var_keys={},
            user_data=state,
            n_expanded=1,
            shape_info=(["unused"], [slice(0, 1)], [()]),
            logp_func=None,
            expand_func=None,
            _n_dim=self.size,
            _shapes={"unused": ()},
            _coords={},
        )
