"""Calls from a tape to a model's `CompiledDensity`, through a C function that is cached."""

import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from ....models.jit import cfunc
from ....models.tensors import CompiledDensity
from ..pointers import doubles, integers, pointer_to
from .machine import KERNEL, KERNEL_CALL
from .recorder import Cells, Recorder, Unsupported, Value

# The table lists where the result goes, and then each input's address and shape. A parameter's
# address counts from the tape's own values, of which each chain has a copy.
_TEMPLATE = """
def {name}(base, address):
    table = integers(carray(address, 1, np.int64).ctypes.data)
    try:
        found = evaluate({arguments})
    except Exception:
        return 1
    out = doubles(base + 8 * table[0])
    out[0], at = found[0].item(), 1
{copies}
    return 0
"""
_COPY = """    for slope in found[{at}].flat:
        out[at] = slope
        at += 1"""


def call(tape: Recorder, op: CompiledDensity, inputs: Sequence[Value]) -> list[Value]:
    """Record the kernel's call, and give its value."""
    parameters, given = inputs[: op.parameters], inputs[op.parameters :]
    data = [np.array(each, order="C") for each in given if not isinstance(each, Cells)]
    if len(data) < len(given) or type(op).pullback is not CompiledDensity.pullback:
        raise Unsupported(type(op).__name__)
    joined = np.concatenate([tape.cells(each).ravel() for each in parameters])
    start = place = tape.run(joined)
    table = []
    for each in parameters:
        table += [place, *each.shape]
        place += int(np.prod(each.shape))
    for each in data:
        table += [each.ctypes.data, *each.shape]
    kinds = [("", len(x.shape)) for x in parameters] + [(x.dtype.name, x.ndim) for x in data]
    tape.kept_alive.append(data)
    kind: Any = type(op)
    table = [_function(kind, tuple(kinds)).address, tape.size, *table]
    operands = [(start, 1), (0, 0), (tape.table(np.array(table)), 0)]
    return [Cells(np.asarray(tape.emit(KERNEL, 1 + joined.size, operands, [joined])[0]))]


@cache
def _function(op: Any, kinds: tuple[tuple[str, int], ...]) -> Any:
    """`kinds` has each input's type, which is empty for a parameter, and its number of axes."""
    names = {"__name__": __name__, "np": np, "carray": numba.carray}
    names |= {"doubles": doubles, "integers": integers}
    names["evaluate"] = numba.njit(error_model="numpy")(op.evaluate)
    arguments, at = [], 1
    for dtype, axes in kinds:
        pointer = f"to_{dtype}(table[{at}])" if dtype else f"doubles(base + 8 * table[{at}])"
        names[f"to_{dtype}"] = dtype and pointer_to(numba.from_dtype(np.dtype(dtype)))
        shape = "".join(f"table[{at + 1 + axis}], " for axis in range(axes))
        arguments.append(f"carray({pointer}, ({shape}))")
        at += 1 + axes
    name = "_".join([*op.__module__.split(".")[-2:], op.__name__, *(f"{x}{n}" for x, n in kinds)])
    copies = "\n".join(_COPY.format(at=1 + at) for at in range(op.parameters))
    text = _TEMPLATE.format(name=name, arguments=", ".join(arguments), copies=copies)
    exec(text, names)
    code = op.evaluate.__code__
    loaded = code.co_code, code.co_names, [x for x in code.co_consts if np.isscalar(x)]
    sources = [op.source, sys.modules[op.__module__]]
    return cfunc(names[name], KERNEL_CALL, text=text + repr(loaded), modules=sources)
