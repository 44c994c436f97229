"""PyTensor's operations in terms of a `Recorder`'s. Importing this imports PyTensor."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.subtensor import unflatten_index_variables

from ....models.tensors import CompiledDensity
from ...graphs.points import evaluate
from . import kernels, machine
from .machine import ADD, DIV, EQUAL, LARGEST, LESS, LESS_OR_EQUAL, MUL, SUB, SUM, SWITCH
from .recorder import Cells, Recorder, Unsupported, Value

_ZERO, _ONE = np.array(0.0), np.array(1.0)
_UNARY = (
    "Exp Log Log1p Expm1 Sqrt Abs Sign Tanh Sinh Cosh ArcSinh Sigmoid Softplus Log1mexp GammaLn "
    "Erf Erfc Sin Cos"
)
_DIRECT = {name: getattr(machine, name.upper()) for name in _UNARY.split()}
_DIRECT |= {"Sub": SUB, "TrueDiv": DIV, "Pow": machine.POW, "Switch": SWITCH}
_DIRECT |= {"LT": LESS, "LE": LESS_OR_EQUAL, "EQ": EQUAL}
# These move the numbers of their first input as the other inputs say.
_MOVES = ("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "Alloc", "ExtractDiag")
_SAME = ("ViewOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar")
# A factorisation is recorded column by column, so its tape grows with the cube of its order.
_LARGEST_MATRIX = 80
_MOST_CHOICES = 64


def record(tape: Recorder, outputs: Sequence[Any], given: Mapping[Any, Value]) -> list[Value]:
    """Record the `outputs` as functions of the `given` variables."""
    known = dict(given)

    def value(variable: Any) -> Any:
        return known[variable] if variable in known else evaluate([variable])[0]

    for node in toposort(outputs, blockers=list(known)):
        inputs = [value(each) for each in node.inputs]
        if isinstance(node.op, RNGConsumerOp):
            raise Unsupported("a random draw")
        if any(isinstance(each, Cells) for each in inputs):
            inputs = [np.asarray(x) if isinstance(x, np.generic) else x for x in inputs]
            found = _operation(tape, node, inputs)
        else:
            found = evaluate(node.outputs, dict(zip(node.inputs, inputs, strict=True)))
        known |= zip(node.outputs, found if isinstance(found, list) else [found], strict=False)
    return [value(each) for each in outputs]


def _operation(tape: Recorder, node: Any, inputs: list[Any]) -> Any:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    name, (x, *rest) = type(op).__name__, inputs
    if name in ("Dot", "Cholesky", "SolveTriangular"):
        return _linear_algebra(tape, op, inputs)
    if isinstance(node.op, Blockwise):
        raise Unsupported(name)
    if isinstance(op, CompiledDensity):
        return kernels.call(tape, op, inputs)
    if isinstance(op, Elemwise):
        return _elementwise(tape, node, inputs)
    if name in _SAME:
        return x
    if name in ("Shape", "Shape_i"):
        return np.array(x.shape[op.i] if name == "Shape_i" else x.shape, dtype=np.int64)
    if name in _MOVES and not any(isinstance(each, Cells) for each in rest):
        result: list[list[Any]] = [[None]]
        op.perform(node, [x.at, *rest], result)
        return Cells(np.asarray(result[0][0]))
    if (
        name == "Subtensor"
        and len(rest) == 1
        and op.idx_list == (0,)
        and x.shape[0] <= _MOST_CHOICES
    ):
        return _chosen(tape, x, rest[0])
    if name == "Join":
        return tape.rearrange(lambda *parts: np.concatenate(parts, op.axis), *inputs)
    if name == "MakeVector":
        return tape.rearrange(lambda *parts: np.array(parts), *inputs)
    if name in ("IncSubtensor", "AdvancedIncSubtensor"):
        return _assignment(tape, op, inputs)
    if name == "CheckParameterValue":
        holds = _fold(tape, MUL, [_ONE, *rest])
        return tape.apply(SWITCH, holds, x, np.array(-np.inf))
    if name == "Assert" and not any(isinstance(each, Cells) for each in rest) and all(rest):
        return x
    if name in ("Sum", "Max", "All", "Any", "Prod", "LogSumExp", "Argmax"):
        return _reduction(tape, name, x, op.axis)
    if isinstance(op, OpFromGraph):
        return record(tape, op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    raise Unsupported(name)


def _fold(tape: Recorder, op: int, values: list[Value]) -> Value:
    return reduce(lambda a, b: tape.apply(op, a, b), values)


def _elementwise(tape: Recorder, node: Any, inputs: list[Value]) -> Value:
    name, do, (x, y, *_) = type(node.op.scalar_op).__name__, tape.apply, [*inputs, _ZERO]
    if name in _DIRECT:
        return do(_DIRECT[name], *inputs)
    if name in ("Add", "Mul"):
        return _fold(tape, ADD if name == "Add" else MUL, inputs)
    source, target = (np.dtype(each[0].dtype).kind for each in (node.inputs, node.outputs))
    if name == "Identity" or (name == "Cast" and (target in ("f", source) or source == "b")):
        return x
    if name == "Second":
        shape = np.broadcast_shapes(x.shape, y.shape)
        return Cells(np.broadcast_to(y.at, shape)) if isinstance(y, Cells) else np.full(shape, y)
    composed: dict[str, Callable[[], Value]] = {
        "Neg": lambda: tape.negate(x),
        "Sqr": lambda: do(MUL, x, x),
        "Reciprocal": lambda: do(DIV, _ONE, x),
        "GT": lambda: do(LESS, y, x),
        "GE": lambda: do(LESS_OR_EQUAL, y, x),
        "NEQ": lambda: do(SUB, _ONE, do(EQUAL, x, y)),
        "IsNan": lambda: do(SUB, _ONE, do(EQUAL, x, x)),
        "IsInf": lambda: do(EQUAL, do(machine.ABS, x), np.array(np.inf)),
        "Clip": lambda: do(
            SWITCH, do(LESS, x, y), y, do(SWITCH, do(LESS, inputs[2], x), inputs[2], x)
        ),
    }
    if target == "b":  # On integers these are bitwise.
        composed["AND"] = lambda: do(MUL, x, y)
        composed["OR"] = lambda: do(LESS, _ZERO, do(ADD, x, y))
        composed["Invert"] = lambda: do(SUB, _ONE, x)
    if name not in composed:
        raise Unsupported(name)
    return composed[name]()


def _reduction(tape: Recorder, name: str, x: Cells, axes: Any) -> Value:
    do = tape.apply
    axes = tuple(range(x.at.ndim)) if axes is None else tuple(axes)
    if name in ("Sum", "Max"):
        return tape.reduce(SUM if name == "Sum" else LARGEST, x, axes)
    if name == "All":
        return do(EQUAL, tape.reduce(SUM, do(EQUAL, x, _ZERO), axes), _ZERO)
    if name == "Any":
        return do(LESS, _ZERO, tape.reduce(SUM, do(machine.ABS, x), axes))
    if name == "LogSumExp":
        top = tape.reduce(LARGEST, x, axes)
        top = do(SWITCH, do(LESS, do(machine.ABS, top), np.array(np.inf)), top, _ZERO)
        shifted = do(machine.EXP, do(SUB, x, Cells(np.expand_dims(top.at, axes))))
        return do(ADD, do(machine.LOG, tape.reduce(SUM, shifted, axes)), top)
    rows = np.moveaxis(x.at, axes, tuple(range(len(axes))))
    rows = rows.reshape(-1, *rows.shape[len(axes) :])
    if name == "Prod":
        parts = (Cells(np.asarray(each)) for each in rows)
        return _fold(tape, MUL, [np.ones(rows.shape[1:]), *parts])
    # Argmax: the first place that holds the largest value.
    places = -np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1))
    at_top = do(EQUAL, Cells(rows), tape.reduce(LARGEST, Cells(rows), [0]))
    return tape.negate(tape.reduce(LARGEST, do(SWITCH, at_top, places, np.array(-np.inf)), [0]))


def _chosen(tape: Recorder, x: Value, index: Cells) -> Value:
    """`x[index]`, where the index depends on the point."""
    found: Value = np.full(x.shape[1:], np.nan)
    for at in range(-x.shape[0], x.shape[0]):
        found = tape.apply(SWITCH, tape.apply(EQUAL, index, np.array(at)), x[at, ...], found)
    return found


def _assignment(tape: Recorder, op: Any, inputs: list[Value]) -> Value:
    x, y, *indices = inputs
    if any(isinstance(each, Cells) for each in indices) or getattr(op, "ignore_duplicates", False):
        raise Unsupported("an index that depends on the parameters")
    index = unflatten_index_variables(indices, op.idx_list)
    if op.set_instead_of_inc:
        at = tape.cells(x).copy()
        at[index] = tape.cells(y)
        return Cells(at)
    places = np.asarray(np.arange(np.prod(x.shape, dtype=int)).reshape(x.shape)[index])
    return tape.apply(ADD, x, tape.scatter(y, places, x.shape))


def _linear_algebra(tape: Recorder, op: Any, inputs: list[Value]) -> Value:
    name, x = type(op).__name__, inputs[0]
    if name == "Dot":
        return tape.matmul(*inputs)
    if x.shape[-1] > _LARGEST_MATRIX:
        raise Unsupported(f"a {name} of order {x.shape[-1]}")
    at = tape.cells(x)
    if name == "Cholesky":
        root = _cholesky(tape, at if op.lower else at.swapaxes(-1, -2))
        return Cells(root if op.lower else root.swapaxes(-1, -2))
    right = tape.cells(inputs[1])[(..., None) if op.b_ndim == 1 else ...]
    order = slice(None, None, 1 if op.lower else -1)
    found = _substitute(tape, at[..., order, order], right[..., order, :], op.unit_diagonal)
    return Cells(found[..., order, 0] if op.b_ndim == 1 else found[..., order, :])


def _cholesky(tape: Recorder, at: np.ndarray) -> np.ndarray:
    root = tape.cells(np.zeros(at.shape)).copy()
    for j in range(at.shape[-1]):
        done = tape.matmul(Cells(root[..., j:, :j]), Cells(root[..., j, :j, None]))
        column = tape.apply(SUB, Cells(at[..., j:, j]), done[..., 0])
        root[..., j:, j] = tape.apply(DIV, column, tape.apply(machine.SQRT, column[..., :1])).at
    return root


def _substitute(tape: Recorder, lower: np.ndarray, right: np.ndarray, unit: bool) -> np.ndarray:
    batch = np.broadcast_shapes(lower.shape[:-2], right.shape[:-2])
    found = np.broadcast_to(right, (*batch, *right.shape[-2:])).copy()
    for j in range(lower.shape[-1]):
        done = tape.matmul(Cells(lower[..., j, None, :j]), Cells(found[..., :j, :]))
        row = tape.apply(SUB, Cells(found[..., j, :]), done[..., 0, :])
        found[..., j, :] = tape.apply(DIV, row, _ONE if unit else Cells(lower[..., j, j, None])).at
    return found
