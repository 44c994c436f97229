"""The Gamma's inverse distribution function from a table, for simulations that share shocks.

A draw over its mean depends only on the shape and on a standard normal shock. Its cube root is
nearly linear in the shock (Wilson and Hilferty, 1931), so that is what the table interpolates.
Outside the table's shapes, the mean stays exact and only the spread is that of the edge.
"""

from functools import cache

import numpy as np
from scipy import special

from ..jit import njit

_LOG_SHAPES, _PER_LOG = (-12, 14), 16
_LARGEST_SHOCK, _PER_SHOCK = 6, 32
_ROWS = (_LOG_SHAPES[1] - _LOG_SHAPES[0]) * _PER_LOG + 1
_COLUMNS = 2 * _LARGEST_SHOCK * _PER_SHOCK + 1


@cache
def quantile_table() -> np.ndarray:
    """(log shape, shock), flattened."""
    shapes = np.exp(np.linspace(*_LOG_SHAPES, _ROWS))[:, None]
    shocks = np.linspace(-_LARGEST_SHOCK, _LARGEST_SHOCK, _COLUMNS)
    quantiles = special.gammainccinv(shapes, special.ndtr(-shocks))
    return np.cbrt(quantiles / shapes).ravel()


@njit(error_model="numpy", nogil=True, fastmath={"contract"})
def over_mean(table: np.ndarray, log_shape: np.ndarray, shock: np.ndarray, out: np.ndarray) -> None:
    """Write the Gamma's quantiles at normal `shock`s, over its mean, to `out`.

    `log_shape` is overwritten. Two loops, since the compiler vectorises only the first.
    """
    for at in range(len(out)):
        down = (log_shape[at] - _LOG_SHAPES[0]) * _PER_LOG
        across = (shock[at] + _LARGEST_SHOCK) * _PER_SHOCK
        # Written so that NaN, too, stays inside the table.
        down = min(down if down > 0 else 0.0, _ROWS - 1.001)
        across = min(across if across > 0 else 0.0, _COLUMNS - 1.001)
        log_shape[at], out[at] = down - np.floor(down), np.floor(down) * _COLUMNS + across
    one, row = np.uint64(1), np.uint64(_COLUMNS)
    for at in range(len(out)):
        cell, across = np.uint64(np.int64(out[at])), out[at] - np.floor(out[at])
        upper = table[cell] + across * (table[cell + one] - table[cell])
        lower = table[cell + row] + across * (table[cell + row + one] - table[cell + row])
        root = upper + log_shape[at] * (lower - upper)
        out[at] = root * root * root


def gamma_draws(log_mean: np.ndarray, dispersion: float, shock: np.ndarray) -> np.ndarray:
    """Draws with variance `dispersion` times the mean, which rise with the normal `shock`."""
    log_mean, out = np.broadcast_to(log_mean, shock.shape), np.empty(shock.size)
    over_mean(quantile_table(), (log_mean - np.log(dispersion)).ravel(), shock.flatten(), out)
    return np.exp(log_mean) * out.reshape(shock.shape)
