"""The compiled likelihood as a PyTensor operation. All data are its inputs."""

from typing import Any

import numpy as np

from ..tensors import CompiledDensity
from . import likelihood


class GameDensity(CompiledDensity):
    """`likelihood.log_density` in a graph."""

    parameters = 3
    source = likelihood

    @staticmethod
    def evaluate(
        mean: Any, index: Any, scalars: Any, outcomes: Any, rows: Any, threshold: Any
    ) -> Any:
        log_rd, innovations = outcomes[:, 0].copy(), outcomes[:, 1].copy()
        found = likelihood.log_density(
            mean.copy(),
            index.copy(),
            scalars.copy(),
            log_rd,
            innovations,
            rows.copy(),
            threshold[0],
        )
        return np.array(found[0]), found[1], found[2], found[3]
