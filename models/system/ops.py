"""The pieces that join the compiled likelihoods to PyTensor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from ..tensors import CompiledDensity
from . import likelihood, serial_likelihood
from .system import System


class LogDensity(CompiledDensity):
    """`likelihood.log_density` in a graph."""

    parameters = 4
    source = likelihood

    @staticmethod
    def evaluate(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> Any:
        found = likelihood.log_density(
            a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy(), g.copy(), h.copy()
        )
        return np.array(found[0]), found[1], found[2], found[3], found[4]


class SerialLogDensity(CompiledDensity):
    """`serial_likelihood.log_density` in a graph."""

    parameters = 5
    source = serial_likelihood

    @staticmethod
    def evaluate(
        a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any, j: Any
    ) -> Any:
        found = serial_likelihood.log_density(
            a.copy(), b.copy(), c.copy(), d.copy(), e.copy(),
            f.copy(), g.copy(), h.copy(), i.copy(), j.copy(),
        )  # fmt: skip
        return np.array(found[0]), found[1], found[2], found[3], found[4], found[5]


class CrossProductRoots(Op):
    """A system's `roots` with another Y. Observed Y is a constant, so this runs only once."""

    def __init__(self, system: System, roots: Callable[[System], np.ndarray]) -> None:
        self.system, self.roots = system, roots

    def make_node(self, y: Any) -> Apply:
        return Apply(self, [pt.as_tensor(y)], [pt.tensor(shape=self.roots(self.system).shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list]) -> None:
        system = self.system
        values = np.hstack([system.values[:, : len(system.exogenous)], inputs[0]])
        outputs[0][0] = self.roots(replace(system, values=values))
