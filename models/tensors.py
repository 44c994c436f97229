"""The PyTensor parts that several models' graphs share. Importing this imports PyMC."""

import inspect
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ClassVar
from zlib import crc32

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from .jit import fingerprint


class CompiledDensity(Op):
    """A log density with a hand-written gradient, which is far quicker to compile and to run.

    A subclass gives `evaluate`, which Numba can compile, and the module `source` of the kernel
    that it calls. The outputs are the value as an array, and the slopes in the first `parameters`
    inputs. The rest are data. Pass the kernel copies: they are contiguous and writable, so one
    compilation serves every model.
    """

    __props__ = ()
    parameters: ClassVar[int]
    source: ModuleType
    evaluate: ClassVar[Callable[..., Sequence[np.ndarray]]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(each) for each in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(x.type() for x in tensors[: self.parameters])])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list]) -> None:
        results = type(self).evaluate(*(np.array(each, order="C") for each in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[at < self.parameters] * len(node.outputs) for at in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list:
        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            raise NotImplementedError("This likelihood has first derivatives only.")
        slopes = [cotangents[0] * each for each in outputs[1:]]
        return [*slopes, *(DisconnectedType()() for _ in inputs[self.parameters :])]


@register_funcify_default_op_cache_key(CompiledDensity)
def _in_numba(op: CompiledDensity, **_: Any) -> tuple[Any, int]:
    # PyTensor's cache must not outlive the code.
    key = crc32(fingerprint(op.source) + inspect.getsource(type(op)).encode())
    return numba_njit(type(op).evaluate), key


def offer_sum(observed: Any, total: Any) -> None:
    """Give our samplers a quicker expression for an observed variable's summed log density.

    PyMC keeps the density by observation, against which each fit checks this one.
    """
    observed.tag.summed_logp = observed, total


def offered_sum(variable: Any) -> Any:
    """What `offer_sum` was given for this very variable, and not for one that it is a copy of."""
    owner, total = getattr(variable.tag, "summed_logp", (None, None))
    return total if owner is variable else None


class Softplus(Transform):
    """Maps the real line onto the positive numbers, linearly in their `power` beyond `width`.

    The usual log bends a straight ridge of the posterior, and the sampler diverges at its ends.
    """

    name = "softplus"

    def __init__(self, width: np.ndarray, power: int = 1) -> None:
        self.width, self.power = width, power

    def forward(self, value: Any, *inputs: Any) -> Any:
        scaled = (value / self.width) ** self.power
        return scaled + pt.log1mexp(-scaled)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.width * pt.softplus(value) ** (1 / self.power)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        bend = (1 / self.power - 1) * pt.log(pt.softplus(value))
        return np.log(self.width / self.power) + bend - pt.softplus(-value)


def stationary_paths(rho: Any, noise: Any, years: int) -> Any:
    """(..., year): AR(1) paths whose innovations are `noise`, started from their stationary law."""
    lag = np.arange(years) - np.arange(years)[:, None]
    powers = pt.concatenate([np.ones(1), rho ** np.arange(1.0, years), np.zeros(1)])
    start = pt.concatenate([pt.atleast_1d(1 / pt.sqrt(1 - rho**2)), np.ones(years - 1)])
    return (noise * start) @ powers[np.where(lag >= 0, lag, years)]


class Whitened(Transform):
    """Sample `centre + root @ z` through z. The prior stays on the parameter itself."""

    name = "whitened"
    ndim_supp = 0

    def __init__(self, centre: np.ndarray, root: np.ndarray) -> None:
        self.centre, self.root = centre, root

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - self.centre) @ np.linalg.inv(self.root).T

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.centre + value @ self.root.T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(np.diag(self.root))
