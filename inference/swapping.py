"""One compilation of a PyMC model for many data sets.

A model's graph holds its data as constants. Laying several graphs of one model side by side
shows which constants are data: those that differ. They become slices of one vector, which the
compiled code takes as an argument. A graph that does not match is compiled afresh, so a
mismatch costs time and never gives a wrong density.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pymc as pm


def evaluate(variables: Sequence[Any], given: Mapping[Any, Any] | None = None) -> list[Any]:
    """The values of PyTensor `variables`, computed in Python without compiling anything."""
    from pytensor.graph.traversal import toposort

    cells = {variable: [value] for variable, value in (given or {}).items()}

    def cell(variable: Any) -> list[Any]:
        if variable not in cells:
            shared = hasattr(variable, "get_value")
            cells[variable] = [variable.get_value() if shared else variable.data]
        return cells[variable]

    for node in toposort(variables, blockers=list(cells)):
        storage = {each: cell(each) for each in node.inputs}
        cells |= {each: [None] for each in node.outputs}
        storage |= {each: cells[each] for each in node.outputs}
        with np.errstate(all="ignore"):
            node.op.make_thunk(node, storage, {each: [True] for each in storage}, [], "py")()
    return [cell(variable)[0] for variable in variables]


type Parts = dict[str, tuple[slice, tuple[int, ...]]]
"""Each free variable's place in the flat unconstrained point, and its shape."""


def jittered_start(graph: "pm.Model") -> tuple[Callable[[int], np.ndarray], Parts]:
    """A function from a seed to PyMC's flat starting point, and that point's layout."""
    return flat_points(graph, jitter_rvs=set(graph.free_RVs))


def flat_points(graph: "pm.Model", **how: Any) -> tuple[Callable[[int], np.ndarray], Parts]:
    """PyMC's initial points as flat vectors, evaluated in Python."""
    from pymc.initial_point import make_initial_point_fn

    named = make_initial_point_fn(model=graph, return_transformed=True, **how)
    example, parts, start = named(0), {}, 0
    for name in (value.name for value in graph.value_vars):
        parts[name] = slice(start, start := start + np.size(example[name])), np.shape(example[name])

    def flat(seed: int) -> np.ndarray:
        values = named(seed)
        return np.concatenate([np.ravel(values[name]) for name in parts], dtype=float)

    return flat, parts


def split_point(point: Any, parts: Parts) -> list[Any]:
    """The free variables' values in a symbolic flat point."""
    return [point[place].reshape(shape) for place, shape in parts.values()]


def densities_and_variables(graph: "pm.Model") -> list[Any]:
    """The log prior, the log-likelihood and every named variable, of the value variables."""
    import pytensor.tensor as pt

    terms = [term.sum() for term in graph.logp(graph.basic_RVs + graph.potentials, sum=False)]
    free = len(graph.free_RVs)
    densities = [pt.add(0.0, *part) for part in (terms[:free], terms[free:])]
    return [*densities, *graph.replace_rvs_by_values(graph.unobserved_RVs)]


class Tracing:
    """A model's log prior, log-likelihood and named variables, as steps and constants."""

    def __init__(self, graph: "pm.Model") -> None:
        from pytensor.graph.traversal import toposort

        self.graph, outputs = graph, densities_and_variables(graph)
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

    def __init__(self, examples: Sequence["pm.Model"]) -> None:
        self._examples = [Tracing(graph) for graph in examples]
        self._programs: list[Program] = []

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
        if kind not in program.compiled:
            program.compiled[kind] = compile(program)
        return program.compiled[kind], data
