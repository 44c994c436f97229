"""The likelihood of common or Student-t shocks in a graph."""

from typing import Any

import numpy as np
from numba import objmode

from ..tensors import CompiledDensity
from . import shock_likelihood


def _evaluate(*arguments: np.ndarray) -> tuple[float, np.ndarray]:
    return shock_likelihood.evaluate(*arguments)[:2]


class ShockLikelihood(CompiledDensity):
    """`shock_likelihood.evaluate`, called through Python.

    A direct call would have the whole kernel optimised again for each new graph, which takes
    longer than sampling does. The kernel releases the interpreter's lock while it runs.
    """

    parameters = 1
    source = shock_likelihood

    @staticmethod
    def evaluate(theta: Any, design: Any, patterns: Any, firms: Any, start: Any, how: Any) -> Any:
        at, rows, weights, settings = theta.copy(), design.copy(), start.copy(), how.copy()
        kinds, members = patterns.astype(np.int64), firms.astype(np.int64)
        with objmode(value="f8", gradient="f8[:, ::1]"):
            value, gradient = _evaluate(at, rows, kinds, members, weights, settings)
        return np.array(value if np.isfinite(value) else -np.inf), gradient
