"""Operations on arrays, as loops that the compiler can vectorise.

For exp and log, numba calls the C library once for each element, which would take most of a
simulation's time. These are good to 1e-12; `log` takes only positive, normal numbers.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ...models.jit import njit

# For functions that allocate nothing. Counting references to their views would cost a third more.
compiled = njit(error_model="numpy", nogil=True, fastmath={"contract"}, _nrt=False)
_LN2 = math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def _as_float(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@intrinsic
def _as_bits(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@compiled
def exp(values: np.ndarray, out: np.ndarray) -> None:
    """2**k times a Taylor series. Arguments are cut to +-700."""
    for at in range(len(out)):
        x = min(max(values[at], -700.0), 700.0)
        k = np.floor(x * (1 / _LN2) + 0.5)
        r = x - k * _LN2
        series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
        series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series)))))
        # Adding 2**52 leaves a whole number in the lowest bits.
        out[at] = series * _as_float(_as_bits(k + (2.0**52 + 1023)) << 52)


@compiled
def log(values: np.ndarray, out: np.ndarray) -> None:
    """k log 2 plus the inverse hyperbolic tangent's series."""
    for at in range(len(out)):
        bits = _as_bits(values[at])
        k = (bits - _ROOT_HALF_BITS) >> 52
        mantissa = _as_float(bits - (k << 52))
        z = (mantissa - 1) / (mantissa + 1)
        w = z * z
        series = 1 / 7 + w * (1 / 9 + w * (1 / 11 + w * (1 / 13 + w * (1 / 15))))
        out[at] = k * _LN2 + 2 * z * (1 + w * (1 / 3 + w * (1 / 5 + w * series)))


@compiled
def fill(out: np.ndarray, value: float) -> None:
    for at in range(len(out)):
        out[at] = value


@compiled
def copy(source: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(out)):
        out[at] = source[at]


@compiled
def add(out: np.ndarray, multiple: float, values: np.ndarray) -> None:
    for at in range(len(out)):
        out[at] += multiple * values[at]
