"""The likelihood of common or Student-t shocks in a graph."""

from typing import Any

import numpy as np

from ..tensors import CompiledDensity
from . import shock_likelihood


class ShockLikelihood(CompiledDensity):
    """`shock_likelihood.evaluate` in a graph."""

    parameters = 1
    source = shock_likelihood

    @staticmethod
    def evaluate(theta: Any, design: Any, patterns: Any, firms: Any, start: Any, how: Any) -> Any:
        kinds, members = patterns.astype(np.int64), firms.astype(np.int64)
        found = shock_likelihood.evaluate(
            theta.copy(), design.copy(), kinds, members, start.copy(), how.copy()
        )
        return np.array(found[0] if np.isfinite(found[0]) else -np.inf), found[1]
