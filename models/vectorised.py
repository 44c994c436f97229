"""Exponentials and logarithms that the compiler can spread over the processor's vector units.

The C library's functions take one number at a time. These agree with them to a few roundings.
"""

import numba
import numpy as np

_inlined = numba.njit(error_model="numpy", inline="always")
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # The first has trailing zero bits.
_ROUNDER = 1.5 * 2**52  # Adding this leaves the nearest integer in the lowest bits.
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


@_inlined
def exp(x: float) -> float:
    """For x up to 709. Below -708 it is zero."""
    shifted = x * 1.4426950408889634 + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LOG_2[0] - k * _LOG_2[1]
    tail = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r / 479001600))
    tail = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * tail)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * tail))))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < -708 else float(series * power)


@_inlined
def log1p(x: float) -> float:
    """For finite x that is not negative."""
    whole = 1 + x
    bits = np.float64(whole).view(np.int64)
    k = (bits - _ROOT_HALF) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    q = s * s
    tail = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q / 19)))
    series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * tail))))
    lost = (x - (whole - 1)) / whole
    return float(k * _LOG_2[0] + (2 * s * series + (lost + k * _LOG_2[1])))
