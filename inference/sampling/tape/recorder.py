"""Arithmetic on arrays of addresses, which records the instructions of a tape.

A quantity that depends on the point is an array of `Cells`, each the address of one number. Any
other quantity is a NumPy array. Reshaping, indexing and broadcasting only rearrange addresses, so
they cost nothing when the tape runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from . import machine
from .machine import ADD, DIV, EXP, GATHER, LOG, MATMUL, MUL, POW, SCATTER, SUB, SUM, SWITCH

_NO_GRADIENT = (machine.LESS, machine.LESS_OR_EQUAL, machine.EQUAL, machine.SIGN)
_NEUTRAL = {ADD: 0, SUB: 0, MUL: 1, DIV: 1, POW: 1}


class Unsupported(Exception):
    """The graph has an operation that a tape cannot hold."""


@dataclass(frozen=True, eq=False)
class Cells:
    """An array of addresses."""

    at: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(np.asarray(self.at[index]))


type Value = Cells | np.ndarray


class Recorder:
    """Collects instructions, and records a repeated one only once."""

    def __init__(self, size: int) -> None:
        self.point = Cells(np.arange(size))
        self.size = size
        self.code: list[tuple[int, ...]] = []
        self.constants: list[tuple[int, np.ndarray]] = []
        self.indices = [np.zeros(1, dtype=np.int64)]
        self.kept_alive: list[Any] = []
        self._starts, self._active, self._reads = [0], [True], list[np.ndarray]()
        self._blocks: list[int] = []
        self._index_size = 1
        self._known: dict[Any, int] = {}
        self._made: dict[tuple[int, int], tuple[int, int]] = {}

    def cells(self, value: Value) -> np.ndarray:
        """The addresses of a value. A constant is stored first."""
        if isinstance(value, Cells):
            return value.at
        numbers = np.asarray(value, dtype=float)
        same = numbers.size > 1 and (numbers == numbers.flat[0]).all()
        start = self._store(numbers.ravel()[: 1 if same else None])
        return (start + np.arange(numbers.size) * (not same)).reshape(numbers.shape)

    def rearrange(self, how: Callable[..., Any], *values: Value) -> Cells:
        """What a function that only moves numbers makes of the values."""
        return Cells(np.asarray(how(*map(self.cells, values))))

    def apply(self, op: int, *values: Value) -> Cells:
        """An elementwise instruction, with NumPy's broadcasting."""
        shape = np.broadcast_shapes(*(each.shape for each in values))
        if (simpler := self._simplified(op, values)) is not None:
            return Cells(np.broadcast_to(self.cells(simpler), shape))
        arrays = [np.broadcast_to(self.cells(each), shape) for each in values]
        arrays, back = self._distinct(values, arrays)
        out = self.emit(op, arrays[0].size, [self._operand(each) for each in arrays], arrays)
        return Cells(out[back].reshape(shape))

    def _distinct(self, values: Sequence[Value], arrays: list[np.ndarray]) -> tuple[list, Any]:
        """Each combination of operands once, if most are repeats, and the way back to them all.

        So a function of a parameter and of counts is evaluated for each distinct count.
        """
        flat, size = [each.ravel() for each in arrays], arrays[0].size
        kinds = np.zeros(size, dtype=np.int64)
        for value, at in zip(values, flat, strict=True):
            known = at if isinstance(value, Cells) else np.broadcast_to(value, arrays[0].shape)
            codes, distinct = pd.factorize(np.ravel(known), use_na_sentinel=False)
            kinds, found = pd.factorize(kinds * len(distinct) + codes)
            if 2 * len(found) > size:
                return flat, slice(None)
        first = np.unique(kinds, return_index=True)[1]
        return [at[first] for at in flat], kinds

    def _simplified(self, op: int, values: Sequence[Value]) -> Value | None:
        first, last = values[0], values[-1]
        if op in _NEUTRAL and _equals(last, _NEUTRAL[op]):
            return first
        if op in (ADD, MUL) and _equals(first, _NEUTRAL[op]):
            return last
        if op == POW and _equals(last, 2):
            return self.apply(MUL, first, first)
        if op == SWITCH and not isinstance(first, Cells):
            if first.all() or not first.any():
                return values[1 if first.all() else 2]
            return self.rearrange(lambda x, y: np.where(first, x, y), *values[1:])
        if op == LOG and isinstance(first, Cells) and _is_run(first.at):
            # These two overflow if they are taken literally.
            inner, start = self._made.get((int(first.at.flat[0]), first.at.size), (-1, 0))
            x = Cells(first.at - first.at.flat[0] + start)
            if inner == machine.SIGMOID:
                return self.negate(self.apply(machine.SOFTPLUS, self.negate(x)))
            return x if inner == EXP else None
        return None

    def negate(self, value: Value) -> Cells:
        """Minus the value."""
        return self.apply(MUL, value, np.array(-1.0))

    def reduce(self, op: int, value: Value, axes: Sequence[int] | None) -> Cells:
        """The `SUM` or the `LARGEST` along some axes, or all."""
        at = self.cells(value)
        axes = range(at.ndim) if axes is None else sorted(x % at.ndim for x in axes)
        moved = np.moveaxis(at, list(axes), list(range(-len(axes), 0)))
        shape = moved.shape[: at.ndim - len(axes)]
        size = int(np.prod(shape))
        if not at.size:
            return Cells(self.cells(np.full(shape, 0 if op == SUM else -np.inf)))
        if at.size == size:
            return Cells(moved.reshape(shape))
        operands = [(self.run(moved), 1), (0, 0), (0, at.size // size)]
        return Cells(self.emit(op, size, operands, [moved]).reshape(shape))

    def scatter(self, value: Value, places: np.ndarray, shape: tuple[int, ...]) -> Cells:
        """An array of zeros, with each of the values added at its flat position."""
        at = np.broadcast_to(self.cells(value), places.shape)
        operands = [(self.run(at), 1), (0, 0), (self.table(places), places.size)]
        return Cells(self.emit(SCATTER, int(np.prod(shape)), operands, [at]).reshape(shape))

    def matmul(self, left: Value, right: Value) -> Cells:
        """(..., m, k) @ (..., k, n)"""
        a, b = self.cells(left), self.cells(right)
        (m, k), n = a.shape[-2:], b.shape[-1]
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        if not (a.size and b.size):
            return Cells(self.cells(np.zeros((*batch, m, n))))
        operands = []
        for at in (a, b):
            shared = at.size == at.shape[-2] * at.shape[-1]
            whole = at if shared else np.broadcast_to(at, (*batch, *at.shape[-2:]))
            operands.append((self.run(whole), 0 if shared else at.shape[-2] * at.shape[-1]))
        count = int(np.prod(batch))
        if not operands[1][1] and operands[0][1]:  # One tall product is faster than many.
            m, count = m * count, 1
        operands.append((self.table(np.array([m, k, n])), 0))
        out = self.emit(MATMUL, count * m * n, operands, [a, b])
        return Cells(out.reshape(*batch, a.shape[-2], n))

    def run(self, at: np.ndarray) -> int:
        """Where the numbers at these addresses lie one after another, if need be as copies."""
        if not at.size or (_is_run(at) and len(self._owners(at.flat[0], at.flat[-1])) == 1):
            return int(at.flat[0]) if at.size else 0
        stored = dict(self.constants)
        starts = [self._starts[each] for each in self._owners(at)]
        if not all(start in stored for start in starts):
            return int(self.emit(GATHER, at.size, [(0, 0), (0, 0), (self.table(at), 0)], [at])[0])
        numbers, flat = np.empty(at.size), at.ravel()
        for start in starts:
            inside = (flat >= start) & (flat < start + len(stored[start]))
            numbers[inside] = stored[start][flat[inside] - start]
        return self._store(numbers)

    def _store(self, numbers: np.ndarray) -> int:
        if (key := ("constant", _digest(numbers))) not in self._known:
            self._known[key] = self._allocate(numbers.size, active=False)
            self.constants.append((self._known[key], numbers.copy()))
        return self._known[key]

    def table(self, numbers: np.ndarray) -> int:
        """Store integers that an instruction needs, and give their position."""
        flat = np.array(numbers, dtype=np.int64).ravel()
        if (key := ("table", _digest(flat))) not in self._known:
            self._known[key], self._index_size = self._index_size, self._index_size + flat.size
            self.indices.append(flat)
        return self._known[key]

    def emit(
        self, op: int, size: int, operands: Sequence[tuple[int, int]], sources: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Add an instruction, and give its result's addresses. It depends on the `sources`."""
        fields = tuple(x for pair in [*operands, (0, 0), (0, 0)][:3] for x in pair)
        if not size:
            return np.zeros(0, dtype=int)
        if (key := (op, size, fields)) not in self._known:
            owners = [self._owners(each) for each in sources]
            active = sum(any(self._active[x] for x in each) << k for k, each in enumerate(owners))
            active = 0 if op in _NO_GRADIENT else active & ~int(op == SWITCH)
            starts = [] if op == GATHER else [start for start, _ in operands[: len(sources)]]
            self._reads.append(np.union1d(self._owners(*starts), np.concatenate(owners)))
            self._blocks.append(len(self._starts))
            self._known[key] = out = self._allocate(size, bool(active))
            self.code.append((op, out, size, *fields, active))
            if fields[1] or size == 1:
                self._made[out, size] = op, fields[0]
        return self._known[key] + np.arange(size)

    def needed_for(self, places: np.ndarray) -> np.ndarray:
        """(instruction, field): the instructions that lead to these addresses."""
        wanted, kept = set(self._owners(places).tolist()), []
        for at in reversed(range(len(self.code))):
            if self._blocks[at] in wanted:
                wanted.update(self._reads[at].tolist())
                kept.append(self.code[at])
        return np.array(kept[::-1], dtype=np.int64).reshape(-1, len(machine.FIELDS))

    def _operand(self, at: np.ndarray) -> tuple[int, int]:
        single = at.size and (at == at.flat[0]).all()
        return (int(at.flat[0]), 0) if single else (self.run(at), 1)

    def _allocate(self, size: int, active: bool) -> int:
        start, self.size = self.size, self.size + max(size, 1)
        self._starts.append(start)
        self._active.append(active)
        return start

    def _owners(self, *places: Any) -> np.ndarray:
        """The blocks of memory that hold these addresses."""
        flat = np.concatenate([np.zeros(0, dtype=int), *map(np.ravel, places)])
        if not flat.size:
            return flat
        low, high = np.searchsorted(self._starts, [flat.min(), flat.max()], "right") - 1
        if low == high:
            return np.array([low])
        return np.flatnonzero(np.bincount(np.searchsorted(self._starts, flat, "right") - 1))


def _equals(value: Value, number: float) -> bool:
    return not isinstance(value, Cells) and bool(np.all(value == number))


def _is_run(at: np.ndarray) -> bool:
    return bool(at.size) and bool((np.diff(at.ravel()) == 1).all())


def _digest(flat: np.ndarray) -> bytes:
    return blake2b(np.ascontiguousarray(flat).data, digest_size=20).digest()
