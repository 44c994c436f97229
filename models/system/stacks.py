"""Compiled arithmetic on stacks of small matrices, (stack, row, column).

Numba compiles these loops far faster than array expressions, and they beat a call to BLAS for
each matrix. Nothing here raises, so a sampler's thread may call it.
"""

import numba
import numpy as np


@numba.njit
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a @ b`. Either may be a stack of one."""
    result = np.empty((max(len(a), len(b)), a.shape[1], b.shape[2]))
    for at in range(len(result)):
        one, other = min(at, len(a) - 1), min(at, len(b) - 1)
        for i in range(a.shape[1]):
            for j in range(b.shape[2]):
                total = 0.0
                for k in range(a.shape[2]):
                    total += a[one, i, k] * b[other, k, j]
                result[at, i, j] = total
    return result


@numba.njit
def transposed(a: np.ndarray) -> np.ndarray:
    result = np.empty((len(a), a.shape[2], a.shape[1]))
    for at in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[2]):
                result[at, j, i] = a[at, i, j]
    return result


@numba.njit
def mix(x: float, a: np.ndarray, y: float, b: np.ndarray) -> np.ndarray:
    """`x * a + y * b`"""
    result = np.empty(a.shape)
    for at in range(a.size):
        result.flat[at] = x * a.flat[at] + y * b.flat[at]
    return result


@numba.njit
def joined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The stack `a`, and then `b`."""
    result = np.empty((len(a) + len(b), a.shape[1], a.shape[2]))
    for at in range(result.size):
        result.flat[at] = a.flat[at] if at < a.size else b.flat[at - a.size]
    return result


@numba.njit
def gather(a: np.ndarray, which: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The matrices `which`, each times its factor."""
    result = np.empty((len(which), a.shape[1], a.shape[2]))
    for at in range(len(which)):
        for i in range(a.shape[1]):
            for j in range(a.shape[2]):
                result[at, i, j] = factors[at] * a[which[at], i, j]
    return result


@numba.njit
def scatter(a: np.ndarray, which: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
    """`count` sums, to one of which each matrix is added, times its factor."""
    result = np.zeros((count, a.shape[1], a.shape[2]))
    for at in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[2]):
                result[which[at], i, j] += factors[at] * a[at, i, j]
    return result


@numba.njit(error_model="numpy")
def inverses(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and log determinants of positive definite matrices; NaN for any other."""
    result, logs, size = a.copy(), np.zeros(len(a)), a.shape[1]
    for at in range(len(a)):
        for k in range(size):
            pivot, result[at, k, k] = result[at, k, k], 1
            logs[at] += np.log(pivot)
            for j in range(size):
                result[at, k, j] /= pivot
            for i in range(size):
                if i != k:
                    factor, result[at, i, k] = result[at, i, k], 0
                    for j in range(size):
                        result[at, i, j] -= factor * result[at, k, j]
    return result, logs
