"""The interpreter of tapes.

All numbers lie in one array, `values`, and their adjoints at the same places in another. An
instruction is a row of integers. It writes `size` consecutive values from `out`, and reads its
operands `a`, `b` and `c`, each with a stride of 1, or of 0 for a single number. An operand's bit
in `active` says that it needs an adjoint. A tape's `state` holds addresses and sizes: see `STATE`.
"""

import math
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types

from ....models.jit import cfunc, njit
from ..pointers import EXPAND, LOGP, caller, doubles, integers

FIELDS = ("op", "out", "size", "a", "sa", "b", "sb", "c", "sc", "active")
STATE = ("values", "adjoints", "code", "length", "indices", "prior", "likelihood")
_WIDTH = len(FIELDS)
ADD, SUB, MUL, DIV, POW, LESS, LESS_OR_EQUAL, EQUAL, SWITCH = range(9)
GATHER, SCATTER, SUM, LARGEST, MATMUL, KERNEL = range(9, 15)
EXP, LOG, LOG1P, EXPM1, SQRT, ABS, SIGN, TANH, SINH, COSH = range(15, 25)
SIGMOID, SOFTPLUS, LOG1MEXP, GAMMALN, ERF, ERFC, SIN, COS, ARCSINH = range(25, 34)
KERNEL_CALL = types.int64(types.int64, types.voidptr)
# Below this many multiplications, a call to BLAS costs more than it saves.
_WORTH_BLAS = 2000

_compiled = njit(error_model="numpy", nogil=True)
_inlined = numba.njit(error_model="numpy", inline="always")
_call = caller(KERNEL_CALL)


@_compiled
def _digamma(x: float) -> float:
    if not x > 0:
        if not x > -1e6 or x == math.floor(x):
            return np.nan
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    else:
        total = 0.0
    while x < 12:
        total, x = total - 1 / x, x + 1
    s = 1 / (x * x)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + math.log(x) - 0.5 / x - series


@_inlined
def _unary(op: int, x: float) -> float:
    if op == EXP:
        return math.exp(x)
    if op == LOG:
        return np.log(x)
    if op == LOG1P:
        return np.log1p(x)
    if op == SQRT:
        return np.sqrt(x)
    if op == SIGMOID:
        return 1 / (1 + math.exp(-x))
    if op == SOFTPLUS:
        return (x if x > 0 else 0.0) + np.log1p(math.exp(-abs(x)))
    if op == GAMMALN:
        return math.lgamma(x)
    if op == ABS:
        return abs(x)
    if op == SIGN:
        return np.sign(x)
    if op == EXPM1:
        return math.expm1(x)
    if op == LOG1MEXP:
        return np.log1p(-math.exp(x)) if x < -0.7 else np.log(-math.expm1(x))
    if op == TANH:
        return math.tanh(x)
    if op == SINH:
        return math.sinh(x)
    if op == COSH:
        return math.cosh(x)
    if op == ARCSINH:
        return math.asinh(x)
    if op == ERF:
        return math.erf(x)
    if op == ERFC:
        return math.erfc(x)
    return math.sin(x) if op == SIN else math.cos(x)


@_inlined
def _slope(op: int, x: float, y: float) -> float:
    """The derivative at `x`, where the function's value is `y`."""
    if op == EXP:
        return y
    if op == LOG:
        return 1 / x
    if op == LOG1P:
        return 1 / (1 + x)
    if op == SQRT:
        return 0.5 / y
    if op == SIGMOID:
        return y / (1 + math.exp(x))
    if op == SOFTPLUS:
        return 1 / (1 + math.exp(-x))
    if op == GAMMALN:
        return _digamma(x)
    if op == ABS:
        return np.sign(x)
    if op == EXPM1:
        return y + 1
    if op == LOG1MEXP:
        return -1 / math.expm1(-x)
    if op == TANH:
        return 1 - y * y
    if op == SINH:
        return math.cosh(x)
    if op == COSH:
        return math.sinh(x)
    if op == ARCSINH:
        return 1 / math.hypot(1, x)
    if op in (ERF, ERFC):
        return (2.0 if op == ERF else -2.0) / math.sqrt(math.pi) * math.exp(-x * x)
    return math.cos(x) if op == SIN else -math.sin(x)


@_compiled
def _product(out: int, left: int, right: int, m: int, k: int, n: int, turned: int) -> None:
    """Add (m, k) @ (k, n) to `out`. The left (`turned` 1) or right (2) one is stored transposed."""
    o, x, y = doubles(out), doubles(left), doubles(right)
    if m * k * n < _WORTH_BLAS or k == 1:
        (xi, xj), (yj, yl) = (1, m) if turned == 1 else (k, 1), (1, k) if turned == 2 else (n, 1)
        for i in range(m):
            for j in range(k):
                weight = x[i * xi + j * xj]
                for at in range(n):
                    o[i * n + at] += weight * y[j * yj + at * yl]
        return
    if n == 1:
        vector = numba.carray(y, k)
        if turned == 1:
            found = np.dot(vector, numba.carray(x, (k, m)))
        else:
            found = np.dot(numba.carray(x, (m, k)), vector)
    elif m == 1:
        vector = numba.carray(x, k)
        if turned == 2:
            found = np.dot(numba.carray(y, (n, k)), vector)
        else:
            found = np.dot(vector, numba.carray(y, (k, n)))
    elif turned == 1:
        found = np.dot(numba.carray(x, (k, m)).T, numba.carray(y, (k, n))).ravel()
    elif turned == 2:
        found = np.dot(numba.carray(x, (m, k)), numba.carray(y, (n, k)).T).ravel()
    else:
        found = np.dot(numba.carray(x, (m, k)), numba.carray(y, (k, n))).ravel()
    for at in range(m * n):
        o[at] += found[at]


@_compiled
def forward(state: Any) -> None:
    """Run the tape on the point that stands first in its values."""
    base = state[0]
    for step in range(state[3]):
        row = integers(state[2] + 8 * _WIDTH * step)
        op, size, sa, sb, sc = row[0], row[2], row[4], row[6], row[8]
        o, x = doubles(base + 8 * row[1]), doubles(base + 8 * row[3])
        y, z = doubles(base + 8 * row[5]), doubles(base + 8 * row[7])
        table = integers(state[4] + 8 * row[7])
        if op == ADD:
            for i in range(size):
                o[i] = x[i * sa] + y[i * sb]
        elif op == MUL:
            for i in range(size):
                o[i] = x[i * sa] * y[i * sb]
        elif op == SUB:
            for i in range(size):
                o[i] = x[i * sa] - y[i * sb]
        elif op == DIV:
            for i in range(size):
                o[i] = x[i * sa] / y[i * sb]
        elif op >= EXP:
            for i in range(size):
                o[i] = _unary(op, x[i * sa])
        elif op == GATHER:
            values = doubles(base)
            for i in range(size):
                o[i] = values[table[i]]
        elif op == SWITCH:
            for i in range(size):
                o[i] = y[i * sb] if x[i * sa] != 0 else z[i * sc]
        elif op == POW:
            for i in range(size):
                o[i] = x[i * sa] ** y[i * sb]
        elif op == LESS:
            for i in range(size):
                o[i] = x[i * sa] < y[i * sb]
        elif op == LESS_OR_EQUAL:
            for i in range(size):
                o[i] = x[i * sa] <= y[i * sb]
        elif op == EQUAL:
            for i in range(size):
                o[i] = x[i * sa] == y[i * sb]
        elif op == SUM:  # of rows of `sc` numbers
            for i in range(size):
                total = 0.0
                for j in range(i * sc, (i + 1) * sc):
                    total += x[j]
                o[i] = total
        elif op == LARGEST:
            for i in range(size):
                o[i] = -np.inf
                for j in range(i * sc, (i + 1) * sc):
                    o[i] = x[j] if x[j] > o[i] or np.isnan(x[j]) else o[i]
        elif op == KERNEL:
            if _call(table[0], (base, state[4] + 8 * row[7] + 8)):
                o[0] = np.nan
        else:
            for i in range(size):
                o[i] = 0.0
            if op == SCATTER:  # of `sc` numbers
                for j in range(sc):
                    o[table[j]] += x[j]
            else:
                m, k, n = table[0], table[1], table[2]
                for i in range(size // (m * n)):
                    left, right = base + 8 * (row[3] + i * sa), base + 8 * (row[5] + i * sb)
                    _product(base + 8 * (row[1] + i * m * n), left, right, m, k, n, 0)
        if row[9]:
            adjoint = doubles(state[1] + 8 * row[1])
            for i in range(size):
                adjoint[i] = 0.0


@_inlined
def _times(adjoint: float, slope: float) -> float:
    """A branch that is not taken adds nothing, even if its slope is not finite."""
    return adjoint * slope if adjoint != 0 else 0.0


@_compiled
def backward(state: Any) -> None:
    """Carry the adjoints from the outputs, where the caller has set them, to the point."""
    base, twin = state[0], state[1]
    for step in range(state[3] - 1, -1, -1):
        row = integers(state[2] + 8 * _WIDTH * step)
        op, size, sa, sb, sc, active = row[0], row[2], row[4], row[6], row[8], row[9]
        if not active:
            continue
        o, x, y = doubles(base + 8 * row[1]), doubles(base + 8 * row[3]), doubles(base + 8 * row[5])
        w, dx = doubles(twin + 8 * row[1]), doubles(twin + 8 * row[3])
        dy, dz = doubles(twin + 8 * row[5]), doubles(twin + 8 * row[7])
        table = integers(state[4] + 8 * row[7])
        if op <= SUB:
            for i in range(size if active & 1 else 0):
                dx[i * sa] += w[i]
            for i in range(size if active & 2 else 0):
                dy[i * sb] += w[i] if op == ADD else -w[i]
        elif op == MUL:
            for i in range(size if active & 1 else 0):
                dx[i * sa] += _times(w[i], y[i * sb])
            for i in range(size if active & 2 else 0):
                dy[i * sb] += _times(w[i], x[i * sa])
        elif op == DIV:
            for i in range(size if active & 1 else 0):
                dx[i * sa] += _times(w[i], 1 / y[i * sb])
            for i in range(size if active & 2 else 0):
                dy[i * sb] -= _times(w[i], o[i] / y[i * sb])
        elif op >= EXP:
            for i in range(size):
                if w[i] != 0:
                    dx[i * sa] += w[i] * _slope(op, x[i * sa], o[i])
        elif op == GATHER:
            adjoints = doubles(twin)
            for i in range(size):
                adjoints[table[i]] += w[i]
        elif op == SWITCH:
            for i in range(size if active & 2 else 0):
                dy[i * sb] += w[i] if x[i * sa] != 0 else 0.0
            for i in range(size if active & 4 else 0):
                dz[i * sc] += w[i] if x[i * sa] == 0 else 0.0
        elif op == POW:
            for i in range(size if active & 1 else 0):
                dx[i * sa] += _times(w[i] * y[i * sb], x[i * sa] ** (y[i * sb] - 1))
            for i in range(size if active & 2 else 0):
                dy[i * sb] += _times(w[i] * o[i], np.log(x[i * sa]))
        elif op == SUM:
            for i in range(size):
                for j in range(i * sc, (i + 1) * sc):
                    dx[j] += w[i]
        elif op == LARGEST:
            for i in range(size):
                for j in range(i * sc, (i + 1) * sc):
                    if x[j] == o[i]:
                        dx[j] += w[i]
                        break
        elif op == SCATTER:
            for j in range(sc):
                dx[j] += w[table[j]]
        elif op == KERNEL:  # It has left its slopes after its value, in the order of its operand.
            for i in range(size - 1):
                dx[i] += _times(w[0], o[i + 1])
        elif op == MATMUL:
            m, k, n = table[0], table[1], table[2]
            for i in range(size // (m * n)):
                left, right, out = 8 * (row[3] + i * sa), 8 * (row[5] + i * sb), row[1] + i * m * n
                if active & 1:
                    _product(twin + left, twin + 8 * out, base + right, m, n, k, 2)
                if active & 2:
                    _product(twin + right, base + left, twin + 8 * out, k, m, n, 1)


@_compiled
def _gradient(state: Any, size: int, point: Any, temperature: float, slope: Any) -> None:
    values, adjoints = doubles(state[0]), doubles(state[1])
    for i in range(size):
        values[i], adjoints[i] = point[i], 0.0
    forward(state)
    adjoints[state[5]] += 1.0
    adjoints[state[6]] += temperature
    backward(state)
    for i in range(size):
        slope[i] = adjoints[i]


@_compiled
def densities(address: int, points: np.ndarray, temperature: float) -> Any:
    """At each finite point: the log prior, the log-likelihood, and the tempered sum's gradient."""
    state, size, slopes = integers(address), points.shape[1], np.zeros(points.shape)
    priors, likelihoods = np.full(len(points), -np.inf), np.full(len(points), -np.inf)
    for row in range(len(points)):
        if np.isfinite(points[row]).all():
            point, slope = doubles(points[row].ctypes.data), doubles(slopes[row].ctypes.data)
            _gradient(state, size, point, temperature, slope)
            priors[row], likelihoods[row] = doubles(state[0])[state[5]], doubles(state[0])[state[6]]
    return priors, likelihoods, slopes


@_compiled
def read(address: int, points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(point, place): the values that the tape leaves at `places`."""
    state, found = integers(address), np.empty((len(points), len(places)))
    values = doubles(state[0])
    for row in range(len(points)):
        for i in range(points.shape[1]):
            values[i] = points[row, i]
        forward(state)
        for i in range(len(places)):
            found[row, i] = values[places[i]]
    return found


@partial(cfunc, signature=LOGP)
def logp(size: Any, point: Any, slope: Any, value: Any, data: Any) -> int:
    """For nutpie, which takes a positive result as a point to turn back from."""
    state = integers(numba.carray(data, 1, np.int64).ctypes.data)
    _gradient(state, np.int64(size), point, 1.0, slope)
    value[0] = doubles(state[0])[state[5]] + doubles(state[0])[state[6]]
    for i in range(np.int64(size)):
        if not np.isfinite(slope[i]):
            return 3
    return 0 if np.isfinite(value[0]) else 4


@partial(cfunc, signature=EXPAND)
def expand(size: Any, expanded: Any, point: Any, out: Any, data: Any) -> int:
    """nutpie asks for this at every step of the warm-up too, so `read` does the work afterwards."""
    out[0] = 0.0
    return 0
