"""The compiled likelihood as a PyTensor operation. All data are its inputs."""

import inspect
from collections.abc import Sequence
from typing import Any
from zlib import crc32

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from innobayes.models.game import likelihood

_PARAMETERS = 3


class GameDensity(Op):
    """`likelihood.log_density` in a graph."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(each) for each in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(x.type() for x in tensors[:_PARAMETERS])])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list]) -> None:
        mean, index, scalars, outcomes, rows, threshold = (each.copy() for each in inputs)
        log_rd, innovations = outcomes.T.copy()
        found = likelihood.log_density(mean, index, scalars, log_rd, innovations, rows, *threshold)
        for output, result in zip(outputs, found, strict=True):
            output[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[at < _PARAMETERS] * len(node.outputs) for at in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list:
        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            raise NotImplementedError("The game's likelihood has first derivatives only.")
        slopes = [cotangents[0] * each for each in outputs[1:]]
        return [*slopes, *(DisconnectedType()() for _ in inputs[_PARAMETERS:])]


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

    # PyTensor's cache must not outlive the code that it compiled.
    return call, crc32((inspect.getsource(likelihood) + inspect.getsource(call)).encode())
