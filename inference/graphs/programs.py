"""One compilation for many data sets, of a PyMC model that does not fit on a tape.

A model's graph holds its data as constants. Laying several graphs of one model side by side
shows which constants are data: those that differ. They become slices of one vector, which the
compiled code takes as an argument. A graph that does not match is compiled afresh, so a
mismatch costs time and never gives a wrong density.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .points import evaluate, in_both_forms

if TYPE_CHECKING:
    import pymc as pm


class Tracing:
    """A model's log prior, log-likelihood and named variables, as steps and constants."""

    def __init__(self, graph: "pm.Model") -> None:
        from pytensor.graph.traversal import toposort

        self.graph, outputs = graph, in_both_forms(graph)[0]
        self.names = [variable.name for variable in graph.unobserved_RVs]

        places: dict[Any, Any] = {value: at for at, value in enumerate(graph.value_vars)}
        self.leaves: list[Any] = []

        def place(variable: Any) -> Any:
            if variable in places:
                return places[variable]
            self.leaves.append(variable)
            return None

        self.nodes, steps = [], []
        for node in toposort(outputs):
            if any(each in places for each in node.inputs):
                self.nodes.append(node)
                steps.append((node.op, [(place(each), each.type) for each in node.inputs]))
                places |= {each: len(places) + at for at, each in enumerate(node.outputs)}
        self.outputs = [place(each) for each in outputs]
        self.constants = evaluate(self.leaves)
        self.steps = steps
        self.structure = (self.names, steps, self.outputs, [np.shape(x) for x in self.constants])

    def differences(self, other: "Tracing") -> set[int]:
        """The positions of the constants that differ in a graph of the same structure."""
        pairs = enumerate(zip(self.constants, other.constants, strict=True))
        return {at for at, (mine, theirs) in pairs if not np.array_equal(mine, theirs)}


@dataclass(eq=False)
class Program:
    """A tracing whose constants at `open_places` are left as an argument."""

    tracing: Tracing
    open_places: list[int]
    compiled: dict[str, Any] = field(default_factory=dict)
    """Each sampler keeps its compiled code here."""

    def once(self, kind: str, compile: Callable[["Program"], Any]) -> Any:
        """What `compile` makes of this program, made once for each `kind`."""
        if kind not in self.compiled:
            self.compiled[kind] = compile(self)
        return self.compiled[kind]

    def data(self, tracing: Tracing) -> np.ndarray:
        """The argument that turns this program into that tracing's model."""
        parts = [np.ravel(tracing.constants[at]) for at in self.open_places]
        return np.concatenate([np.zeros(0), *parts], dtype=float)

    def outputs(self, values: Sequence[Any], data: Any) -> list[Any]:
        """The log prior, the log-likelihood and the named variables, of symbolic arguments."""
        import pytensor.tensor as pt

        tracing, start = self.tracing, 0
        constants = []
        for at, (leaf, value) in enumerate(zip(tracing.leaves, tracing.constants, strict=True)):
            if at in self.open_places:
                part = data[start : start + np.size(value)].reshape(np.shape(value))
                constants.append(pt.specify_shape(part, np.shape(value)).astype(leaf.dtype))
                start += np.size(value)
            elif isinstance(leaf.type, pt.TensorType):
                constants.append(pt.constant(value, dtype=leaf.dtype))
            else:
                constants.append(leaf)
        found, unused = list(values), iter(constants)

        def take(place: int | None) -> Any:
            return next(unused) if place is None else found[place]

        for node, (_, inputs) in zip(tracing.nodes, tracing.steps, strict=True):
            arguments = [take(place) for place, _ in inputs]
            found += node.clone_with_new_inputs(arguments, strict=False).outputs
        return [take(place) for place in tracing.outputs]


class Swapper:
    """Finds the program for each graph of a family, given a few `examples` of it.

    The program depends on the examples and the graph alone, and not on what came before, so
    that every process computes the same numbers.
    """

    def __init__(self, examples: Iterable["pm.Model"]) -> None:
        self._graphs = examples
        self._programs: list[Program] = []

    @cached_property
    def _examples(self) -> list[Tracing]:
        """Most graphs fit on a tape, so the examples are not even built until one does not."""
        return [Tracing(graph) for graph in self._graphs]

    def program(self, graph: "pm.Model") -> tuple[Program, np.ndarray]:
        """A program, and the data that make it this graph's."""
        from pytensor.tensor import TensorType

        tracing = Tracing(graph)
        alike = [each for each in self._examples if each.structure == tracing.structure]
        places = sorted(set().union(*map(tracing.differences, alike)))
        if not alike or not all(isinstance(tracing.leaves[at].type, TensorType) for at in places):
            program = Program(tracing, [])
            return program, program.data(tracing)
        for program in self._programs:
            if program.tracing is alike[0] and program.open_places == places:
                break
        else:
            program = Program(alike[0], places)
            self._programs.append(program)
        return program, program.data(tracing)

    def compiled(
        self, graph: "pm.Model", kind: str, compile: Callable[[Program], Any]
    ) -> tuple[Any, np.ndarray]:
        """What `compile` makes of the graph's program, made once for each `kind`, and its data."""
        program, data = self.program(graph)
        return program.once(kind, compile), data
