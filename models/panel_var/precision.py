"""The precision matrix of a firm's history, with its effect integrated out, and its gradient.

A history is a vector of blocks of k numbers: first (1, 0, ...), which carries the constant, then
z less its first observations' mean in each year from the firm's first to its last. A missing year
has a block of zeros. A step over g years has the residual

    z[t] - zeta**g z[t-g] - C[g] a,      a = drift + (tilt + I - zeta) z[first] + psi

with C[g] and psi as in `likelihood`. A `pattern` holds a number of firms, the number of years that
they span, and for each of those years the length of the step that ends there, or 0.
"""

import numpy as np

from ..jit import njit
from .likelihood import _LOG_2PI, _add, _compiled, _dot, _invert, _shift

_CUBE, _MATRIX = "f8[:, :, ::1]", "f8[:, ::1]"


@njit(f"void({_MATRIX}, i8, i8, {_MATRIX}, i8, i8, i8, i8, f8)", fastmath={"contract"}, **_compiled)
def add_block(
    out: np.ndarray, i: int, j: int, a: np.ndarray, p: int, q: int, m: int, n: int, weight: float
) -> None:
    """out[i : i + m, j : j + n] += weight * a[p : p + m, q : q + n]"""
    to, of = np.uint64(j), np.uint64(q)  # Unsigned indices let the loop be vectorised.
    for row in range(m):
        for column in range(np.uint64(n)):
            out[i + row, to + column] += weight * a[p + row, of + column]


@njit(f"{_MATRIX}({_MATRIX}, {_MATRIX})", **_compiled)
def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b"""
    return np.dot(a, b)


@njit(f"{_MATRIX}({_MATRIX}, {_MATRIX})", **_compiled)
def crossed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a' @ b"""
    return np.dot(a.T, b)


@njit(f"Tuple(({_CUBE}, {_CUBE}, {_CUBE}, {_CUBE}, f8[::1]))({_MATRIX}, i8, b1)", **_compiled)
def steps(theta: np.ndarray, longest: int, initial: bool) -> tuple[np.ndarray, ...]:
    """What a step needs, by its length. Length 0 is the first observation.

    These are the map from (z[t], z[t-g], a) to its residual, that residual's variance and
    precision, its quadratic form in those three, and the log of its normalising constant.
    """
    k, count = theta.shape[1], longest + 1
    zeta_t, shock_t, initial_t = theta[:k], theta[2 * k : 3 * k], theta[3 * k : 4 * k]
    maps, forms = np.zeros((count, k, 3 * k)), np.zeros((count, 3 * k, 3 * k))
    variance, weight, constants = np.zeros((count, k, k)), np.zeros((count, k, k)), np.zeros(count)
    for i in range(k):
        maps[0, i, k + i] = -1.0
    if initial:
        _add(weight[0], initial_t.T, initial_t, 1.0)
        constants[0] = -(_invert(weight[0]) + k * _LOG_2PI) / 2
    for g in range(1, count):
        _add(maps[g], zeta_t.T, maps[g - 1], 1.0)
        for i in range(k):
            for j in range(k):
                maps[g, i, j] = i == j
            maps[g, i, 2 * k + i] -= 1.0
        _add(variance[g], shock_t.T, shock_t, 1.0)
        _add(variance[g], _dot(zeta_t.T, variance[g - 1]), zeta_t, 1.0)
        _shift(weight[g], variance[g], 1.0)
        constants[g] = -(_invert(weight[g]) + k * _LOG_2PI) / 2
        _add(forms[g], maps[g].T, _dot(weight[g], maps[g]), 1.0)
    return maps, variance, weight, forms, constants


@njit(
    f"Tuple(({_MATRIX}, {_MATRIX}, {_MATRIX}, f8))"
    f"({_MATRIX}, i8[::1], {_CUBE}, {_MATRIX}, f8[::1])",
    **_compiled,
)
def precision(
    theta: np.ndarray, pattern: np.ndarray, forms: np.ndarray, first: np.ndarray, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """A history's precision, two maps from it, two covariances, and its normalising constant.

    The maps give the effect's posterior mean, and the slope of the log density in its prior
    mean. The covariances, stacked likewise, are the effect's posterior one and that slope's.
    """
    k = theta.shape[1]
    size, constant = (pattern[1] + 1) * k, logs[0]
    matrix, left, total = np.zeros((size, size)), np.zeros((2 * k, size)), np.zeros((k, k))
    add_block(matrix, k, k, first, 0, 0, k, k, 1.0)
    for age in range(1, pattern[1]):
        g = pattern[2 + age]
        if g > 0:
            form = forms[g]
            now, then = (age + 1) * k, (age + 1 - g) * k
            constant += logs[g]
            for i in range(k):
                for j in range(k):
                    matrix[now + i, now + j] += form[i, j]
                    matrix[then + j, now + i] = matrix[now + i, then + j] = form[i, k + j]
                    matrix[then + i, then + j] += form[k + i, k + j]
                    left[i, now + j] -= form[2 * k + i, j]
                    left[i, then + j] -= form[2 * k + i, k + j]
                    total[i, j] += form[2 * k + i, 2 * k + j]
    effect_t = theta[4 * k : 5 * k]
    inner = _dot(_dot(effect_t, total), effect_t.T)
    for i in range(k):
        inner[i, i] += 1.0
        left[k + i, 0] = theta[5 * k + 1, i]
        for j in range(k):
            left[k + i, k + j] = theta[k + j, i] - theta[j, i] + (i == j)
    constant -= _invert(inner) / 2
    right, spreads = np.zeros((2 * k, size)), np.zeros((2 * k, k))
    _add(spreads[:k], _dot(effect_t.T, inner), effect_t, 1.0)
    _shift(spreads[k:], total, 1.0)
    _add(spreads[k:], _dot(total, spreads[:k]), total, -1.0)

    add_block(right, 0, 0, left, k, 0, k, 2 * k, 1.0)
    add_block(right, k, 0, left, 0, 0, k, size, 1.0)
    _add(right[k:, : 2 * k], total, left[k:, : 2 * k], -1.0)
    psi = times(spreads[:k], right[k:])
    add_block(right, 0, 0, psi, 0, 0, k, size, 1.0)
    add_block(right, k, 0, times(total, psi), 0, 0, k, size, -1.0)
    add_block(matrix, 0, 0, crossed(left, right), 0, 0, size, size, -1.0)
    return matrix, right, spreads, constant


@njit(
    f"void({_MATRIX}, {_CUBE}, f8[::1], {_MATRIX}, i8[::1], {', '.join([_MATRIX] * 3)})",
    **_compiled,
)
def collect(
    gradient: np.ndarray,
    moments: np.ndarray,
    counts: np.ndarray,
    theta: np.ndarray,
    pattern: np.ndarray,
    squares: np.ndarray,
    maps: np.ndarray,
    spreads: np.ndarray,
) -> None:
    """From the `squares` of a pattern's histories, add to the effects' part of the `gradient`,
    and to the `moments` of (z[t], z[t-g], a) and the `counts` of each length of step."""
    k, firms = theta.shape[1], pattern[0]
    mapped = times(maps, squares)
    effects, slopes = _dot(mapped[:k], maps[:k].T), _dot(mapped[k:], maps[k:].T)
    _shift(effects, spreads[:k], firms)
    _shift(slopes, spreads[k:], -firms)
    _add(gradient[4 * k : 5 * k], theta[4 * k : 5 * k], slopes, 1.0)
    for i in range(k):
        gradient[5 * k + 1, i] += mapped[k + i, 0]
        for j in range(k):
            gradient[k + j, i] += mapped[k + i, k + j]
            gradient[j, i] -= mapped[k + i, k + j]
    add_block(moments[0], 0, 0, squares, k, k, k, k, 1.0)
    counts[0] += firms
    for age in range(1, pattern[1]):
        g = pattern[2 + age]
        if g > 0:
            moment, now, then = moments[g], (age + 1) * k, (age + 1 - g) * k
            counts[g] += firms
            for i in range(k):
                for j in range(k):
                    moment[i, j] += squares[now + i, now + j]
                    moment[k + i, k + j] += squares[then + i, then + j]
                    moment[2 * k + i, 2 * k + j] += effects[i, j]
                    moment[k + i, j] += squares[then + i, now + j]
                    moment[2 * k + i, j] += mapped[i, now + j]
                    moment[2 * k + i, k + j] += mapped[i, then + j]


@njit(f"void({_MATRIX}, {_CUBE}, f8[::1], {_MATRIX}, {_CUBE}, {_CUBE}, {_CUBE})", **_compiled)
def pull_back(
    gradient: np.ndarray,
    moments: np.ndarray,
    counts: np.ndarray,
    theta: np.ndarray,
    maps: np.ndarray,
    variance: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add the steps' part of the gradient, back through the recursions of `steps`."""
    k = theta.shape[1]
    zeta_t, d_zeta = theta[:k], gradient[:k]
    d_maps, d_variance = np.zeros((k, 2 * k)), np.zeros((k, k))
    for g in range(len(counts) - 1, 0, -1):
        for i in range(3 * k):
            for j in range(i):
                moments[g, j, i] = moments[g, i, j]
        weighted = _dot(weight[g], maps[g])
        pull = _dot(weighted, moments[g])
        _shift(d_maps, pull[:, k:], -1.0)
        _add(d_variance, pull, weighted.T, 1.0)  # twice the gradient
        _shift(d_variance, weight[g], -counts[g])
        _add(gradient[2 * k : 3 * k], theta[2 * k : 3 * k], d_variance, 1.0)
        _add(d_zeta, maps[g - 1, :, k:], d_maps.T, 1.0)
        _add(d_zeta, _dot(variance[g - 1], zeta_t), d_variance, 1.0)
        d_maps, d_variance = _dot(zeta_t, d_maps), _dot(_dot(zeta_t, d_variance), zeta_t.T)
    own = _dot(_dot(weight[0], moments[0, :k, :k]), weight[0])
    _shift(own, weight[0], -counts[0])
    _add(gradient[3 * k : 4 * k], theta[3 * k : 4 * k], own, 1.0)
