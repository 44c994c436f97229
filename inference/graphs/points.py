"""A PyMC model as a function of one flat, unconstrained point, without compiling it."""

from collections.abc import Callable, Mapping, Sequence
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


def in_both_forms(graph: "pm.Model") -> tuple[list[Any], list[Any]]:
    """The log prior, the log-likelihood and every named variable, of the value variables.

    The first list has them as PyMC does, and the second uses any quicker sums that are offered.
    """
    import pytensor.tensor as pt

    from ...models.tensors import offered_sum

    variables, free = graph.basic_RVs + graph.potentials, len(graph.free_RVs)
    terms = [term.sum() for term in graph.logp(variables, sum=False)]
    offers = {at: x for at, each in enumerate(variables) if (x := offered_sum(each)) is not None}
    valued = graph.replace_rvs_by_values([*offers.values(), *graph.unobserved_RVs])
    quick = dict(enumerate(terms)) | dict(zip(offers, valued, strict=False))
    prior, named = pt.add(0.0, *terms[:free]), valued[len(offers) :]
    literal, fast = (pt.add(0.0, *each[free:]) for each in (terms, list(quick.values())))
    return [prior, literal, *named], [prior, fast, *named]
