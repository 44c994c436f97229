"""The full-information likelihood and its gradient, from each group's cross-products.

Given a group's u, each row of Y has the log density

    log |det B| - log |Sigma| / 2 - e' inv(Sigma) e / 2 + constant,

where the first term is the Jacobian from errors to Y. With Sigma = B' Omega B, the first two
terms together are -log |Omega| / 2. The integral over u = L z, z ~ N(0, I), is normal too.

The gradient is written out, because differentiating the groups' factorisations symbolically takes
minutes to compile. A name ending in `_slope` is the derivative with respect to the rest of it.
"""

import numba
import numpy as np

from ..jit import njit

type Result = tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def triangles(departures: np.ndarray, size: int) -> np.ndarray:
    """From (..., entry) to each group's T, (..., size, size), with inv(Omega[g]) = W'T'TW.

    W is the inverse of the typical Omega's Cholesky factor. The entries run along the rows of
    a lower triangle: the log of the diagonal, and the rest relative to their row's diagonal.
    """
    i, j = np.tril_indices(size)
    result = np.zeros((*departures.shape[:-1], size, size))
    result[..., i, j] = np.where(i == j, 1, departures)
    return result * np.exp(departures[..., i == j, None])


@njit(error_model="numpy")
def log_density(
    beta: np.ndarray,
    omega_root: np.ndarray,
    departures: np.ndarray,
    delta_root: np.ndarray,
    roots: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    layout: np.ndarray,
) -> Result:
    """The log density of all rows, and its slopes in the first four arguments.

    `departures` are every group's entries for `triangles`, end to end. `layout` is (coefficient,
    3): the equation, the variable, and whether it is random. The rest are as in `System`.
    """
    beta_slope, omega_slope = np.zeros(beta.shape), np.zeros(omega_root.shape)
    departure_slope, delta_slope = np.zeros(departures.shape), np.zeros(delta_root.shape)
    size, variables = len(left), roots.shape[1]
    structure = np.zeros((variables, size))
    for k in range(size):
        structure[left[k], k] = 1
    for at in range(len(beta)):
        structure[layout[at, 1], layout[at, 0]] = -beta[at]
    b = structure[variables - size :]
    inverse = invert(dot(omega_root.T, b))[0]
    structure_slope, inverse_slope = np.zeros(structure.shape), np.zeros(b.shape)

    value, entries = 0.0, size * (size + 1) // 2
    for g in range(len(roots)):
        triangle = np.zeros((size, size))
        for i in range(size):
            first = g * entries + i * (i + 1) // 2
            triangle[i, i] = np.exp(departures[first + i])
            for j in range(i):
                triangle[i, j] = triangle[i, i] * departures[first + j]
            # The Jacobian, less half of log |Sigma|.
            value += rows[g] * np.log(triangle[i, i] / omega_root[i, i] / np.sqrt(2 * np.pi))
            omega_slope[i, i] -= rows[g] / omega_root[i, i]
        standardise = dot(inverse, triangle.T)
        raw_errors = dot(roots[g], structure)
        errors, standardise_slope = dot(raw_errors, standardise), np.zeros(b.shape)
        value += _integrate(
            errors, standardise, delta_root, roots[g], layout, standardise_slope, delta_slope
        )
        add_to(standardise_slope, -1.0, dot(raw_errors.T, errors))
        add_to(structure_slope, -1.0, dot(dot(roots[g].T, errors), standardise.T))
        add_to(inverse_slope, 1.0, dot(standardise_slope, triangle))
        triangle_slope = dot(standardise_slope.T, inverse)
        for i in range(size):
            first = g * entries + i * (i + 1) // 2
            departure_slope[first + i] = rows[g] + triangle_slope[i, i] * triangle[i, i]
            for j in range(i):
                departure_slope[first + j] = triangle_slope[i, j] * triangle[i, i]
                departure_slope[first + i] += triangle_slope[i, j] * triangle[i, j]

    back = dot(dot(inverse.T, inverse_slope), inverse.T)
    add_to(omega_slope, -1.0, dot(b, back.T))
    add_to(structure_slope[variables - size :], -1.0, dot(omega_root, back))
    for at in range(len(beta)):
        beta_slope[at] = -structure_slope[layout[at, 1], layout[at, 0]]
    value = value if np.isfinite(value) else -np.inf
    return value, beta_slope, omega_slope, departure_slope, delta_slope


@njit(error_model="numpy")
def _integrate(
    errors: np.ndarray,
    standardise: np.ndarray,
    delta_root: np.ndarray,
    root: np.ndarray,
    layout: np.ndarray,
    standardise_slope: np.ndarray,
    delta_slope: np.ndarray,
) -> float:
    """The log of the mean of exp(-errors**2 / 2) over one group's u.

    It adds to the slopes, and leaves in `errors` what remains of them at u's posterior mean.
    """
    random = [at for at in range(len(layout)) if layout[at, 2]]
    count, size = len(random), len(standardise)
    value = 0.0
    if count:
        x, loading = np.empty((count, len(root))), np.empty((count, size))
        for i, at in enumerate(random):
            for v in range(len(root)):
                x[i, v] = root[v, layout[at, 1]]
            for k in range(size):
                loading[i, k] = standardise[layout[at, 0], k]
        products, information = dot(x, x.T), dot(loading, loading.T)
        _scale(information, products)
        weighted = dot(information, delta_root)
        precision = dot(delta_root.T, weighted)
        for i in range(count):
            precision[i, i] += 1
        covariance, log_determinant = invert(precision)
        value -= log_determinant / 2
        spread = dot(delta_root, covariance)
        score = _row_sums(dot(x, errors), loading)
        z = dot(spread.T, score)
        u = dot(delta_root, z)
        for i in range(count):
            value -= z[i, 0] ** 2 / 2
            for v in range(len(root)):
                for k in range(size):
                    errors[v, k] -= x[i, v] * u[i, 0] * loading[i, k]

        remaining = dot(x, errors)
        add_to(delta_slope, 1.0, dot(_row_sums(remaining, loading), z.T))
        add_to(delta_slope, -1.0, dot(information, spread))
        _scale(products, dot(spread, delta_root.T))
        doubt = dot(products, loading)
        for i, at in enumerate(random):
            for k in range(size):
                standardise_slope[layout[at, 0], k] += remaining[i, k] * u[i, 0] - doubt[i, k]
    for each in errors.flat:
        value -= each**2 / 2
    return value


@njit(error_model="numpy")
def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and log |det|, by Gauss-Jordan elimination with partial pivoting.

    NumPy's routines raise on a singular or overflowing matrix, which compiled code must not do in
    a sampler's thread. This gives NaN, and the sampler rejects the point.
    """
    size, log_determinant = len(matrix), 0.0
    work, pivots = matrix.copy(), np.zeros(size, np.int64)
    for k in range(size):
        best = k
        for i in range(k, size):
            if abs(work[i, k]) > abs(work[best, k]):
                best = i
        pivots[k], pivot, row = best, work[best, k], work[best].copy()
        log_determinant += np.log(abs(pivot))
        row[k] = 1
        for j in range(size):
            row[j] /= pivot
            work[best, j] = work[k, j]
        for i in range(size):
            factor, work[i, k] = work[i, k], 0
            for j in range(size):
                work[i, j] -= factor * row[j]
        for j in range(size):
            work[k, j] = row[j]
    for k in range(size - 1, -1, -1):
        for i in range(size):
            work[i, k], work[i, pivots[k]] = work[i, pivots[k]], work[i, k]
    return work, log_determinant


# Numba compiles these few loops far faster than it does array expressions.


@numba.njit
def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.dot(a, b)


@numba.njit
def add_to(total: np.ndarray, factor: float, more: np.ndarray) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += factor * more[i, j]


@numba.njit
def _scale(values: np.ndarray, factors: np.ndarray) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            values[i, j] *= factors[i, j]


@numba.njit
def _row_sums(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The rows' inner products, as a column."""
    sums = np.zeros((a.shape[0], 1))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            sums[i, 0] += a[i, j] * b[i, j]
    return sums
