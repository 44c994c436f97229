"""The log-likelihood and its gradient with common shocks, Student-t shocks, or both.

A Student-t firm is a normal one whose precision is multiplied by a gamma `weight`. Either the
weights or an industry's shocks integrate out exactly. With both, they are taken to be independent
given the data, and are updated in turn until they settle. The gradient of that variational
approximation is the complete data's, averaged over both.

Independence alone would overstate what the firms say about the shocks, and so shrink the shocks'
size. A Student-t firm with n numbers has only `share` = (nu + n) / (nu + n + 2) of the information
that its weight implies. So the shocks' covariance counts by that share in every firm's density,
which restores the leading term that independence leaves out.

An industry's `states` are its AR(1) paths, by year and variable, then its levels, all in units of
their own scales, so that a scale of zero is an ordinary point.
"""

from math import lgamma

import numpy as np

from ..jit import njit
from .likelihood import _compiled
from .precision import add_block, collect, crossed, precision, pull_back, steps, times

_MATRIX, _MOST_ROUNDS = "f8[:, ::1]", 200
_vectorised = {"fastmath": {"reassoc", "contract"}, **_compiled}


@njit("f8(f8)", **_compiled)
def _digamma(x: float) -> float:
    total = 0.0
    for _ in range(12):
        total, x = total - 1 / x, x + 1
    y = 1 / x**2
    return total + np.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))


@njit(f"f8({_MATRIX}, {_MATRIX}, i8, i8)", **_vectorised)
def _overlap(history: np.ndarray, years: np.ndarray, k: int, start: int) -> float:
    """The sum of products of history[k:, k:] and the block of `years` that begins at `start`."""
    total, size, skip, at = 0.0, len(history) - k, np.uint64(k), np.uint64(start)
    for i in range(size):
        for j in range(np.uint64(size)):
            total += history[k + i, skip + j] * years[start + i, at + j]
    return total


@njit(f"f8({_MATRIX})", **_vectorised)
def _sweep(a: np.ndarray) -> float:
    """Invert a large positive definite matrix in place. Returns its log determinant, or NaN."""
    size, log_det = len(a), 0.0
    column = np.zeros(size)
    for k in range(size):
        for i in range(size):
            column[i] = a[max(i, k), min(i, k)]
        log_det, inverse = log_det + np.log(column[k]), 1 / column[k]
        for i in range(size):
            factor = column[i] * inverse
            for j in range(np.uint64(min(size, (i + 8) // 8 * 8))):  # whole vector registers
                a[i, j] -= factor * column[j]
        for i in range(size):
            a[max(i, k), min(i, k)] = column[i] * inverse
        a[k, k] = -inverse
    for i in range(size):
        for j in range(i + 1):
            a[j, i] = a[i, j] = -a[i, j]
    return log_det


@njit(f"{_MATRIX}({_MATRIX}, {_MATRIX}, b1)", **_compiled)
def _mapped(a: np.ndarray, common: np.ndarray, forward: bool) -> np.ndarray:
    """(Z a)' if `forward`, or else (Z' a)', where Z takes an industry's states to its shocks."""
    k, width = common.shape[1], a.shape[1]
    size = len(a) - k * forward
    out = np.zeros((width, size + k * (not forward)))
    for i in range(size):
        sigma, level, last = common[0, i % k], common[2, i % k], size + i % k
        for j in range(width):
            out[j, i] = sigma * a[i, j]
            if forward:
                out[j, i] += level * a[last, j]
            else:
                out[j, last] += level * a[i, j]
    return out


@njit(f"UniTuple(f8, 2)({', '.join([_MATRIX] * 5)}, f8)", **_vectorised)
def _update(
    states: np.ndarray,
    slope: np.ndarray,
    common: np.ndarray,
    curve: np.ndarray,
    pull: np.ndarray,
    share: float,
) -> tuple[float, float]:
    """One industry's posterior, given its firms' `curve` and `pull`, (shock, 1), on its shocks.

    `common` holds sigma, rho and the level's scale, and `slope` is set to the gradient in them.
    `states` is set to the states' second moments, with `share` of their covariance, and then
    their means, which start from those that it holds. Returns the posterior's divergence from
    the prior, and the trace of its covariance times the firms' curvature.
    """
    k, size = common.shape[1], len(curve)
    half, second, mean = _mapped(curve, common, False), states[:-1], states[-1]
    firms, pulled = _mapped(half, common, False), _mapped(pull, common, False)[0]
    inverse = share * firms
    for i in range(size + k):
        inverse[i, i] += 1.0
        if k <= i < size:
            rho = common[1, i % k]
            inverse[i - k, i - k] += rho**2
            inverse[i, i - k] -= rho
    divergence, trace = _sweep(inverse) - size - k, 0.0
    # The mean needs all of the curvature. These damped steps reach it without another inverse.
    for _ in range(1 if share == 1 else 3):
        target = inverse @ (pulled - (1 - share) * (firms @ mean))
        for i in range(size + k):
            mean[i] += 2 * share / (1 + share) * (target[i] - mean[i])
    for i in range(size + k):
        for j in range(size + k):
            second[i, j] = share * inverse[i, j] + mean[i] * mean[j]
            trace += firms[i, j] * inverse[i, j]
        divergence += inverse[i, i] + mean[i] ** 2
    slope[:] = 0.0
    for i in range(size):
        e = i % k
        own, level = pull[i, 0] * mean[i], pull[i, 0] * mean[size + e]
        for j in range(size + k):
            own, level = own - half[i, j] * second[i, j], level - half[i, j] * second[size + e, j]
        slope[0, e] += own
        slope[2, e] += level
        if i >= k:
            rho, before = common[1, e], inverse[i - k, i - k] + mean[i - k] ** 2
            across = inverse[i, i - k] + mean[i] * mean[i - k]
            slope[1, e] += across - rho * before
            divergence += rho * (rho * before - 2 * across)
    return divergence / 2, trace


@njit(
    f"Tuple((f8, {_MATRIX}, f8[::1], f8[::1], f8[:, :, ::1]))"
    f"({_MATRIX}, {_MATRIX}, i8[:, ::1], i8[:, ::1], f8[::1], f8[::1])",
    **_compiled,
)
def evaluate(
    theta: np.ndarray,
    design: np.ndarray,
    patterns: np.ndarray,
    firms: np.ndarray,
    start: np.ndarray,
    settings: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood, its gradient, the firms' terms and weights, and the industries' states.

    The arguments after `theta` are those of `Histories`.
    """
    k, count = theta.shape[1], len(firms)
    initial, shared, student = settings[0] > 0, settings[1] > 0, settings[2] > 0
    common, nu, size = (
        theta[5 * k + 2 : 5 * k + 5],
        theta[5 * k + 5, 0],
        (patterns.shape[1] - 2) * k,
    )
    gradient, longest = np.zeros(theta.shape), 1
    for p in range(len(patterns)):
        for age in range(patterns[p, 1]):
            longest = max(longest, patterns[p, 2 + age])
    maps, variance, weight, forms, logs = steps(theta, longest, initial)

    to_z = np.zeros((design.shape[1], k))
    for i in range(k):
        to_z[i, i], to_z[-1, i] = 1.0, -theta[5 * k, i]
    add_block(to_z, k, 0, theta, 5 * k + 6, 0, len(to_z) - k - 1, k, -1.0)
    z = times(design, to_z).reshape(-1)
    solved, edges = np.zeros(len(z)), np.zeros(len(patterns) + 1, np.int64)
    parts = [precision(theta, patterns[p], forms, weight[0], logs) for p in range(len(patterns))]
    for p in range(len(patterns)):
        width = len(parts[p][0])
        edges[p + 1] = edges[p] + patterns[p, 0] * width
        block = z[edges[p] : edges[p + 1]].reshape(-1, width)
        out = solved[edges[p] : edges[p + 1]].reshape(-1, width)
        add_block(out, 0, 0, times(block, parts[p][0]), 0, 0, len(block), width, 1.0)
    plain, forms_of, weights, terms = (
        np.zeros(count),
        np.zeros(count),
        np.ones(count),
        np.zeros(count),
    )
    for f in range(count):
        for j in range(firms[f, 3], firms[f, 3] + (patterns[firms[f, 1], 1] + 1) * k):
            plain[f] += z[j] * solved[j]
        forms_of[f] = plain[f]
        if student:
            weights[f] = start[f] if shared else (nu + firms[f, 4]) / (nu + plain[f])

    # Each industry's shocks and its firms' weights. A run of firms has the same years.
    squares = [np.zeros(part[0].shape) for part in parts]
    states = np.zeros((firms[-1, 0] + 1 if shared else 0, size + k + 1, size + k))
    slope, high, run = np.zeros((3, k)), 0, 0.0
    for industry in range(len(states)):
        low, state, rounds = high, states[industry], 0
        total, squared = 1e-300, 0.0
        while high < count and firms[high, 0] == industry:
            total, squared, high = total + firms[high, 4], squared + firms[high, 4] ** 2, high + 1
        lost = 2 / (nu + squared / total + 2) if student else 0.0  # One share serves an industry.
        while True:
            curve, pull = np.zeros((size, size)), np.zeros((size, 1))
            for f in range(low, high):
                at, width = firms[f, 2], patterns[firms[f, 1], 1] * k
                for j in range(width):
                    pull[at + j, 0] += weights[f] * solved[firms[f, 3] + k + j]
                run += weights[f]
                if firms[f, 5]:
                    add_block(curve, at, at, parts[firms[f, 1]][0], k, k, width, width, run)
                    run = 0.0
            divergence, trace = _update(state, slope, common, curve, pull, 1 - lost)
            both = _mapped(state[:-1], common, True)
            second = _mapped(both, common, True)
            mean = _mapped(state[-1].reshape(-1, 1), common, True)[0]
            change, overlap, rounds = 0.0, 0.0, rounds + 1
            for f in range(high - 1, low - 1, -1):
                at = firms[f, 2]
                if firms[f, 5]:
                    overlap = _overlap(parts[firms[f, 1]][0], second, k, at)
                form = plain[f] + overlap
                for j in range(patterns[firms[f, 1], 1] * k):
                    form -= 2 * mean[at + j] * solved[firms[f, 3] + k + j]
                forms_of[f] = form
                change = max(change, abs((nu + firms[f, 4]) / (nu + form) / weights[f] - 1))
            if not student or rounds == _MOST_ROUNDS or (rounds > 1 and not change > settings[3]):
                break
            for f in range(low, high):
                weights[f] = (nu + firms[f, 4]) / (nu + forms_of[f])
        add_block(gradient, 5 * k + 2, 0, slope, 0, 0, 3, k, 1.0)
        gradient[5 * k + 5, 0] -= trace * lost**2 / 4
        for i in range(size + k):
            for j in range(size + k):
                state[i, j] = (state[i, j] - lost * state[-1, i] * state[-1, j]) / (1 - lost)
        for i in range(size):
            for j in range(size):
                second[i, j] -= mean[i] * mean[j]
        for f in range(low, high):
            at, width = firms[f, 2], patterns[firms[f, 1], 1] * k
            for j in range(width):
                z[firms[f, 3] + k + j] -= mean[at + j]
            terms[f], run = -divergence / (high - low), run + weights[f]
            if firms[f, 5]:
                add_block(squares[firms[f, 1]], k, k, second, at, at, width, width, run)
                run = 0.0

    # The firms' terms. `solved` becomes the histories, net of common shocks, times their weights.
    loglik, numbers, constant, d_constant = 0.0, -1, 0.0, 0.0
    for f in range(count):
        form = forms_of[f]
        if student:
            if firms[f, 4] != numbers:
                numbers = firms[f, 4]
                constant = (
                    lgamma((nu + numbers) / 2) - lgamma(nu / 2) - numbers * np.log(nu / 2) / 2
                )
                d_constant = _digamma((nu + numbers) / 2) - _digamma(nu / 2) + 1
            spread = np.log1p(form / nu)
            gradient[5 * k + 5, 0] += (d_constant - spread - (nu + numbers) / (nu + form)) / 2
            form = (nu + numbers) * spread - 2 * constant
        terms[f] += parts[firms[f, 1]][3] - form / 2
        loglik += terms[f]
        for j in range(firms[f, 3], firms[f, 3] + (patterns[firms[f, 1], 1] + 1) * k):
            solved[j] = weights[f] * z[j]

    moments, counts, d_z = np.zeros(forms.shape), np.zeros(len(forms)), np.zeros(len(z))
    for p in range(len(patterns)):
        matrix, effect_maps, spreads, _ = parts[p]
        width = len(matrix)
        block = z[edges[p] : edges[p + 1]].reshape(-1, width)
        weighted = solved[edges[p] : edges[p + 1]].reshape(-1, width)
        out = d_z[edges[p] : edges[p + 1]].reshape(-1, width)
        add_block(out, 0, 0, times(weighted, matrix), 0, 0, len(block), width, 1.0)
        add_block(squares[p], 0, 0, crossed(weighted, block), 0, 0, width, width, 1.0)
        collect(gradient, moments, counts, theta, patterns[p], squares[p], effect_maps, spreads)
    pull_back(gradient, moments, counts, theta, maps, variance, weight)
    by_column = crossed(design, d_z.reshape(-1, k))
    add_block(gradient, 5 * k + 6, 0, by_column, k, 0, len(to_z) - k - 1, k, 1.0)
    add_block(gradient, 5 * k, 0, by_column, len(to_z) - 1, 0, 1, k, 1.0)
    return loglik, gradient, terms, weights, states
