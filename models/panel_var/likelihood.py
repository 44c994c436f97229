"""The panel VAR's log-likelihood and its gradient, compiled, for every method.

Measured from a firm's first observation, y[t] = z[t] - z[0], the model is

    y[t] = zeta y[t-1] + drift + tilt (z[0] - level) + psi + e[t],     z[0] ~ N(level, omega_0)

where psi ~ N(0, F F') is the part of the firm's effect that z[0] does not predict. A step of g
years has slope zeta**g, takes the effect C[g] = I + ... + zeta**(g-1) times, and has shock
covariance V[g]. Given psi the steps are independent, so psi is integrated out with matrices of
the VAR's own size. The gradient is that of the complete data, averaged over psi's posterior.

Automatic differentiation of the same algebra would call LAPACK for each 3 x 3 matrix.
"""

import numpy as np

from ..jit import njit

_compiled = {"nogil": True, "error_model": "numpy"}
_LOG_2PI = float(np.log(2 * np.pi))


@njit("void(f8[:, :], f8[:, :], f8[:, :], f8)", **_compiled)
def _add(out: np.ndarray, a: np.ndarray, b: np.ndarray, weight: float) -> None:
    """out += weight * a @ b"""
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] += weight * total


@njit("void(f8[:, :], f8[:, :], f8)", **_compiled)
def _shift(out: np.ndarray, a: np.ndarray, weight: float) -> None:
    """out += weight * a"""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] += weight * a[i, j]


@njit("f8[:, ::1](f8[:, :], f8[:, :])", **_compiled)
def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.zeros((a.shape[0], b.shape[1]))
    _add(out, a, b, 1.0)
    return out


@njit("f8(f8[:, ::1])", **_compiled)
def _invert(a: np.ndarray) -> float:
    """Invert a positive definite matrix in place. Returns its log determinant, or else NaN."""
    log_det = 0.0
    for k in range(len(a)):
        pivot, a[k, k] = a[k, k], 1.0
        log_det += np.log(pivot)
        for j in range(len(a)):
            a[k, j] /= pivot
        for i in range(len(a)):
            if i != k:
                factor, a[i, k] = a[i, k], 0.0
                for j in range(len(a)):
                    a[i, j] -= factor * a[k, j]
    return log_det


@njit("void(f8[::1], f8[:, ::1], f8[:, ::1], i8)", fastmath={"reassoc", "contract"}, **_compiled)
def _apply(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray, row: int) -> None:
    """out += matrix @ rows[row]"""
    for i in range(len(out)):
        total = 0.0
        for j in range(rows.shape[1]):
            total += matrix[i, j] * rows[row, j]
        out[i] += total


@njit("void(f8[:, ::1], f8[::1], f8[:, ::1], i8)", **_compiled)
def _outer(out: np.ndarray, vector: np.ndarray, rows: np.ndarray, row: int) -> None:
    """out += vector rows[row]'"""
    for i in range(len(vector)):
        for j in range(rows.shape[1]):
            out[i, j] += vector[i] * rows[row, j]


@njit("f8(f8[::1], f8[:, ::1], f8[::1])", **_compiled)
def _quadratic(out: np.ndarray, matrix: np.ndarray, vector: np.ndarray) -> float:
    """Set out = matrix @ vector, and return vector' out."""
    total = 0.0
    for i in range(len(out)):
        out[i] = 0.0
        for j in range(len(out)):
            out[i] += matrix[i, j] * vector[j]
        total += out[i] * vector[i]
    return total


@njit("UniTuple(f8[:, ::1], 8)(f8[:, ::1], i8)", **_compiled)
def _split(theta: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """Transposes of zeta, tilt, the three roots, level, drift and the regressors' slopes."""
    end = 5 * k
    return (
        theta[:k],
        theta[k : 2 * k],
        theta[2 * k : 3 * k],
        theta[3 * k : 4 * k],
        theta[4 * k : end],
        theta[end : end + 1],
        theta[end + 1 : end + 2],
        theta[end + 6 :],
    )


@njit("Tuple((f8, f8[:, ::1], f8[::1]))(f8[:, ::1], f8[:, ::1], i8[:, ::1])", **_compiled)
def evaluate(
    theta: np.ndarray, rows: np.ndarray, table: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, its gradient in `theta`, and its terms.

    `theta` is `Layout.theta`'s; `rows` and `table` are those of `Products`. The terms are one
    for each row, then one for each pattern, which every firm of that pattern adds.
    """
    k, width, gaps = theta.shape[1], rows.shape[1], table.shape[1] - 1
    d = (width - 1) // 3
    zeta_t, tilt_t, shock_t, initial_t, effect_t, level, drift, slopes = _split(theta, k)
    gradient, terms = np.zeros(theta.shape), np.zeros(len(rows) + len(table) - 1)
    d_zeta, d_tilt, d_shock, d_initial, d_effect, d_level, d_drift, d_slopes = _split(gradient, k)

    # By gap, with the first observation at 0: a row's residual is to_residual[g] @ row.
    to_residual, to_score = np.zeros((gaps, k, width)), np.zeros((gaps, k, width))
    power, carry, variance = np.zeros((gaps, k, k)), np.zeros((gaps, k, k)), np.zeros((gaps, k, k))
    precision, information = np.zeros((gaps, k, k)), np.zeros((gaps, k, k))
    constants, counts, eye = np.zeros(gaps), np.zeros(gaps), np.zeros((k, k))
    for i in range(k):
        eye[i, i] = power[0, i, i] = to_residual[0, i, 2 * d + i] = 1.0
    first = to_residual[0, :, 2 * d :]
    _shift(first[:, k:d], slopes.T, -1.0)
    _shift(first[:, d:], level.T, -1.0)
    to_z, to_effect = first[:, :d], _dot(tilt_t.T, first)
    _shift(to_effect[:, d:], drift.T, 1.0)
    for g in range(1, gaps):
        _add(power[g], zeta_t.T, power[g - 1], 1.0)
        _shift(carry[g], eye, 1.0)
        _add(carry[g], zeta_t.T, carry[g - 1], 1.0)
        _add(variance[g], shock_t.T, shock_t, 1.0)
        _add(variance[g], _dot(zeta_t.T, variance[g - 1]), zeta_t, 1.0)
        _shift(to_residual[g, :, :d], to_z, 1.0)
        _add(to_residual[g, :, d : 2 * d], power[g], to_z, -1.0)
        _add(to_residual[g, :, 2 * d :], carry[g], to_effect, -1.0)

    # The steps, as if psi were zero.
    loglik, row = 0.0, 0
    by_data, squares = np.zeros((gaps, k, width)), np.zeros((gaps, k, k))
    vector, solved = np.zeros(k), np.zeros(k)
    as_row = vector.reshape(1, k)
    for g in range(gaps):
        if table[0, g + 1] == 0:
            continue
        weight, residual_of, moment, square = precision[g], to_residual[g], by_data[g], squares[g]
        _shift(weight, variance[g] if g else _dot(initial_t.T, initial_t), 1.0)
        constants[g] = -(_invert(weight) + k * _LOG_2PI) / 2
        weighted = _dot(carry[g].T, weight)
        _add(information[g], weighted, carry[g], 1.0)
        _add(to_score[g], weighted, residual_of, 1.0)
        for _ in range(table[0, g + 1]):
            vector[:] = 0.0
            _apply(vector, residual_of, rows, row)
            terms[row] = -_quadratic(solved, weight, vector) / 2
            _outer(moment, vector, rows, row)
            _outer(square, vector, as_row, 0)
            loglik += terms[row]
            row += 1

    # psi, for each pattern of steps.
    psi_by_data, psi_squares = np.zeros((gaps, k, width)), np.zeros((gaps, k, k))
    d_psi = np.zeros((k, k))
    for p in range(1, len(table)):
        firms, total, scores = table[p, 0], np.zeros((k, k)), np.zeros((k, k))
        constant = constants[0]
        for g in range(1, gaps):
            _shift(total, information[g], table[p, g + 1])
            constant += table[p, g + 1] * constants[g]
            counts[g] += firms * table[p, g + 1]
        inner = _dot(_dot(effect_t, total), effect_t.T)
        _shift(inner, eye, 1.0)
        terms[len(rows) + p - 1] = constant - _invert(inner) / 2
        loglik += firms * terms[len(rows) + p - 1]
        counts[0] += firms
        posterior = _dot(_dot(effect_t.T, inner), effect_t)
        for _ in range(table[p, 1]):
            vector[:], start = 0.0, row
            for g in range(1, gaps):
                if table[p, g + 1]:
                    _apply(vector, to_score[g], rows, row)
                    row += 1
            terms[start] = _quadratic(solved, posterior, vector) / 2
            loglik += terms[start]
            _outer(scores, vector, as_row, 0)
            for g in range(1, gaps):
                if table[p, g + 1]:
                    _outer(psi_by_data[g], solved, rows, start)
                    start += 1
        second = _dot(_dot(posterior, scores), posterior)
        _shift(second, posterior, firms)
        for g in range(1, gaps):
            _shift(psi_squares[g], second, table[p, g + 1])
        left = eye.copy()
        _add(left, total, posterior, -1.0)
        _add(d_psi, _dot(left, scores), left.T, 1.0)
        _add(d_psi, left, total, -firms)
    _add(d_effect, effect_t, d_psi, 1.0)

    # Back through the recursions, from the longest gap.
    d_first, d_to_effect = np.zeros((k, d + 1)), np.zeros((k, d + 1))
    d_power, d_carry, d_variance = np.zeros((k, k)), np.zeros((k, k)), np.zeros((k, k))
    for g in range(gaps - 1, -1, -1):
        weight, cross = precision[g], _dot(to_residual[g], psi_by_data[g].T)
        _add(squares[g], carry[g], cross.T, -1.0)
        _add(cross, carry[g], psi_squares[g], -1.0)
        _add(squares[g], cross, carry[g].T, -1.0)
        own = _dot(_dot(weight, squares[g]), weight)
        _shift(own, weight, -counts[g])
        _add(by_data[g], carry[g], psi_by_data[g], -1.0)
        pull = _dot(weight, by_data[g])  # minus the gradient in to_residual[g]
        if g == 0:
            _add(d_initial, initial_t, own, 1.0)
            _shift(d_first, pull[:, 2 * d :], -1.0)
            break
        _shift(d_first[:, :d], pull[:, :d], -1.0)
        _add(d_first[:, :d], power[g].T, pull[:, d : 2 * d], 1.0)
        _add(d_to_effect, carry[g].T, pull[:, 2 * d :], 1.0)
        _add(d_power, pull[:, d : 2 * d], to_z.T, 1.0)
        _add(d_carry, pull[:, 2 * d :], to_effect.T, 1.0)
        _add(d_carry, weight, cross, 1.0)
        _shift(d_variance, own, 1.0)  # twice the gradient
        _add(d_shock, shock_t, d_variance, 1.0)
        _add(d_zeta, power[g - 1], d_power.T, 1.0)
        _add(d_zeta, carry[g - 1], d_carry.T, 1.0)
        _add(d_zeta, _dot(variance[g - 1], zeta_t), d_variance, 1.0)
        d_power, d_carry = _dot(zeta_t, d_power), _dot(zeta_t, d_carry)
        d_variance = _dot(_dot(zeta_t, d_variance), zeta_t.T)
    _add(d_tilt, first, d_to_effect.T, 1.0)
    _add(d_first, tilt_t, d_to_effect, 1.0)
    _shift(d_drift, d_to_effect[:, d:].T, 1.0)
    _shift(d_level, d_first[:, d:].T, -1.0)
    _shift(d_slopes, d_first[:, k:d].T, -1.0)
    return loglik, gradient, terms
