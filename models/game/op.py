"""The compiled likelihood as a PyTensor operation. All data are its inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from innobayes.models.game import likelihood
from innobayes.models.tensors import CompiledDensity, cache_key


class GameDensity(CompiledDensity):
    """`likelihood.log_density` in a graph."""

    parameters = 3

    def evaluate(self, *inputs: np.ndarray) -> Sequence[Any]:
        mean, index, scalars, outcomes, rows, threshold = inputs
        log_rd, innovations = outcomes.T.copy()
        return likelihood.log_density(mean, index, scalars, log_rd, innovations, rows, *threshold)


@register_funcify_default_op_cache_key(GameDensity)
def _compile(op: Op, **_: Any) -> tuple[Any, int]:
    log_density = likelihood.log_density

    @numba_njit
    def call(mean: Any, index: Any, scalars: Any, outcomes: Any, rows: Any, threshold: Any) -> Any:
        # Copies are contiguous and writable, so one compilation serves every model.
        log_rd, innovations = outcomes[:, 0].copy(), outcomes[:, 1].copy()
        found = log_density(
            mean.copy(),
            index.copy(),
            scalars.copy(),
            log_rd,
            innovations,
            rows.copy(),
            threshold[0],
        )
        return np.array(found[0]), found[1], found[2], found[3]

    return call, cache_key(likelihood, call)
