"""Laplace's approximation to each firm's counts with its own shock integrated out, compiled.

The notation is that of `shocks`. Times sigma**2, the curvature of a firm's path is a tridiagonal
matrix `A` less `c v v'`, so a Newton step costs a few operations a year. Firms of similar length
go through together, one to a lane, so that the inner loops use the processor's vector units.
"""

import math
from typing import Any

import numpy as np

from .jit import njit

LANES = 32
LEAST_VARIANCE = 1e-8  # added to sigma**2, so that the curvature has an inverse without a shock
_LONGEST_STEP = 1.5  # Since |f'''| <= |f''| in both families, such a Newton step always climbs.
_TABULATED = 256

_compiled = njit(error_model="numpy", nogil=True, fastmath={"contract"})


@_compiled
def _exp_of_step(step: float) -> float:
    """Exact to rounding for a Newton step, and unlike the library's it can be vectorised."""
    x = min(max(step, -_LONGEST_STEP), _LONGEST_STEP) / 8
    tail = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x / 3628800)))
    root = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * tail)))))
    return ((root * root) ** 2) ** 2


@_compiled
def _solve(pivots: Any, rho: float, x: Any, years: int) -> None:
    """Replace `x` by inv(A) x. `pivots` are the reciprocals of A's."""
    for t in range(1, years):
        for j in range(x.shape[1]):
            x[t, j] += rho * pivots[t - 1, j] * x[t - 1, j]
    x[years] = 0
    for t in range(years - 1, -1, -1):
        for j in range(x.shape[1]):
            x[t, j] = pivots[t, j] * (x[t, j] + rho * x[t + 1, j])


@_compiled
def _along_v(x: Any, rho: float, years: int, out: Any) -> None:
    """Set `out` to v'x."""
    for j in range(len(out)):
        out[j] = x[0, j] + x[years - 1, j]
    for t in range(1, years - 1):
        for j in range(len(out)):
            out[j] += (1 - rho) * x[t, j]


@_compiled
def _constants(alpha: float) -> Any:
    """For small counts n: the sum of log(1 + k alpha) over k < n, and its slope in alpha."""
    table = np.zeros((_TABULATED + 1, 2))
    for k in range(_TABULATED if alpha else 0):
        table[k + 1, 0] = table[k, 0] + math.log1p(k * alpha)
        table[k + 1, 1] = table[k, 1] + k / (1 + k * alpha)
    return table


@_compiled
def _overdispersed(n: float, mean: float, alpha: float, table: Any) -> tuple[float, float]:
    """A negative binomial log density less n log(mean) - log(n!), and its slope in alpha."""
    k, size = int(min(n, _TABULATED)), 1 / alpha
    value, slope = table[k, 0], table[k, 1]
    if n > _TABULATED:
        high, low = n + size, k + size
        value += math.lgamma(high) - math.lgamma(low) + (n - k) * math.log(alpha)
        digammas = math.log1p((n - k) / low) + (1 / low - 1 / high) / 2
        slope += size * (n - k - size * (digammas + (1 / low**2 - 1 / high**2) / 12))
    log = math.log1p(alpha * mean)
    return value - (n + size) * log, slope + size**2 * log - (n + size) * mean / (1 + alpha * mean)


@_compiled
def laplace(base: Any, centre: Any, scalars: Any, counts: Any, start: Any, spans: Any) -> Any:
    """By firm: the log density less the counts' factorials, its slopes, and the path's mode.

    base, counts: (firm, year). centre: (firm,), the prior mean of the path's first value.
    scalars: rho, sigma, alpha and that prior's precision, which is zero for a flat one.
    start: (2, firm, year), a first guess of the mean count, zero where unobserved, and its log.
    spans: (firm, 3), each firm's number, first year and length, in order of length.

    The slopes are in base, centre and scalars. The mode has values within each firm's span only.
    """
    firms, width = base.shape
    rho, alpha, prior = scalars[0], scalars[2], scalars[3]
    variance = scalars[1] ** 2 + LEAST_VARIANCE
    value, d_centre, d_scalars = np.zeros(firms), np.zeros(firms), np.zeros((firms, 4))
    d_base, mode, table = np.zeros((firms, width)), np.zeros((firms, width)), _constants(alpha)
    lanes = min(LANES, firms)
    grids, rows = np.zeros((10, max(width, 2) + 2, lanes)), np.zeros((8, lanes))
    n, mean, shape, score, weight = grids[0], grids[1], grids[2], grids[3], grids[4]
    pivots, step, z, spread, skew = grids[5], grids[6], grids[7], grids[8], grids[9]
    level, target, v_shape, v_step, v_z, scale = (
        rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    )  # fmt: skip
    traced, ahead = rows[6], rows[7]

    for block in range(0, firms, lanes):
        last = min(block + lanes, firms) - 1
        # Unobserved years beyond a firm's own change nothing, so all lanes can be equally long.
        years = max(spans[last, 2], 2)
        ends = 2 + (years - 2) * (1 - rho)
        c = (1 - rho) / ends
        grids[:3, : years + 1] = 0
        for j in range(lanes):
            i, first, length = spans[min(block + j, last)]
            level[j], target[j] = start[1, i, first] - base[i, first], centre[i]
            for t in range(length):
                n[t, j], mean[t, j] = counts[i, first + t], start[0, i, first + t]
                if mean[t, j]:
                    shape[t, j] = start[1, i, first + t] - base[i, first + t] - level[j]

        for iteration in range(200):
            _along_v(shape, rho, years, v_shape)
            for t in range(years):
                inner = 0 < t < years - 1
                diagonal, v = (1 + rho * rho, 1 - rho) if inner else (1.0, 1.0)
                before, link = max(t - 1, 0), rho * (t > 0)
                site = 0.0 if t else prior
                for j in range(lanes):
                    damping = 1 / (1 + alpha * mean[t, j])
                    score[t, j] = (n[t, j] - mean[t, j]) * damping
                    weight[t, j] = mean[t, j] * (1 + alpha * n[t, j]) * damping * damping
                for j in range(lanes):
                    pull = diagonal * shape[t, j] - link * shape[before, j] - rho * shape[t + 1, j]
                    push = score[t, j] - site * (level[j] - target[j])
                    step[t, j] = variance * push - pull + c * v * v_shape[j]
                for j in range(lanes):
                    traced[j] = link * rho * pivots[before, j]
                for j in range(lanes):
                    pivots[t, j] = 1 / (diagonal + variance * (weight[t, j] + site) - traced[j])
                    z[t, j] = v
            _solve(pivots, rho, step, years)
            _solve(pivots, rho, z, years)
            _along_v(step, rho, years, v_step)
            _along_v(z, rho, years, v_z)
            for j in range(lanes):
                v_step[j] *= c / (1 - c * v_z[j])
                scale[j] = 0
            for t in range(years):
                for j in range(lanes):
                    step[t, j] += v_step[j] * z[t, j]
                    size = abs(step[t, j]) if mean[t, j] else 0.0
                    scale[j] = size if size > scale[j] else scale[j]
            if not scale.max() > 1e-9 or iteration == 199:
                break
            for j in range(lanes):
                scale[j] = _LONGEST_STEP / max(scale[j], _LONGEST_STEP)
                ahead[j] = scale[j] * step[0, j]
                level[j] += ahead[j]
            for t in range(years):
                for j in range(lanes):
                    shape[t, j] += scale[j] * step[t, j] - ahead[j]
                    mean[t, j] *= _exp_of_step(scale[j] * step[t, j])

        # The path's variances, and the trace of its covariance times Q's slope in rho.
        for j in range(lanes):
            scale[j], ahead[j], traced[j] = c / (1 - c * v_z[j]), 0.0, 0.0
        for t in range(years - 1, -1, -1):
            bend = 2 * rho * (0 < t < years - 1)
            for j in range(lanes):
                beside = rho * pivots[t, j] * ahead[j]
                ahead[j] = pivots[t, j] * (1 + rho * beside)
                own = ahead[j] + scale[j] * z[t, j] ** 2
                traced[j] += bend * own - 2 * (beside + scale[j] * z[t, j] * z[t + 1, j])
                spread[t, j] = variance * own
            for j in range(lanes):
                tilt = alpha * mean[t, j]
                skew[t, j] = -0.5 * spread[t, j] * weight[t, j] * (1 - tilt) / (1 + tilt)
                step[t, j] = variance * skew[t, j]
        # The determinant moves with the mode. `step` becomes the adjoint that carries this.
        _solve(pivots, rho, step, years)
        _along_v(step, rho, years, v_step)
        for t in range(years):
            for j in range(lanes):
                step[t, j] += scale[j] * v_step[j] * z[t, j]
        _along_v(step, rho, years, v_step)

        for j in range(last + 1 - block):
            i, first, length = spans[block + j]
            total, d_alpha, used, product = 0.0, 0.0, prior * spread[0, j], 1.0
            for t in range(length):
                count, expected, path = n[t, j], mean[t, j], level[j] + shape[t, j]
                mode[i, first + t] = path
                d_base[i, first + t] = score[t, j] + skew[t, j] - weight[t, j] * step[t, j]
                used += weight[t, j] * spread[t, j]
                if not expected:
                    continue
                total += count * (path + base[i, first + t])
                if alpha:
                    part, slope = _overdispersed(count, expected, alpha, table)
                    share = expected / (1 + alpha * expected)
                    flatter = weight[t, j] * (count / (1 + alpha * count) - 2 * share)
                    total += part
                    d_alpha += slope - flatter * spread[t, j] / 2 - score[t, j] * share * step[t, j]
                else:
                    total -= expected

            # The prior's quadratic form and its slope in rho, between shape and shape + 2 step.
            square, cross, bent, inner_shape, inner_both, inner_z = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            for t in range(years):
                product *= pivots[t, j]
                if not 1e-200 < product < 1e200:
                    total, product = total + math.log(product) / 2, 1.0
                beside = shape[t + 1, j] + (shape[t - 1, j] if t else 0.0)
                both, pull = shape[t, j] + 2 * step[t, j], shape[t, j] - rho * beside
                bent -= both * beside
                if 0 < t < years - 1:
                    pull += rho * rho * shape[t, j]
                    bent += 2 * rho * both * shape[t, j]
                    inner_shape, inner_both = inner_shape + shape[t, j], inner_both + both
                    inner_z += z[t, j]
                square, cross = square + shape[t, j] * pull, cross + both * pull
            v_both, left = v_shape[j] + 2 * v_step[j], 1 - c * v_z[j]
            square, cross = square - c * v_shape[j] ** 2, cross - c * v_shape[j] * v_both
            bent += 2 * v_shape[j] * v_both / ends**2
            bent += c * (v_shape[j] * inner_both + v_both * inner_shape)
            trace = traced[j] + 2 * (v_z[j] / ends**2 + c * inner_z) / left

            volume = product * variance * (1 + rho) / (ends * left)
            value[i] = total + (math.log(volume * (prior or 2 * np.pi)) - square / variance) / 2
            d_scalars[i, 0] = (1 / (1 + rho) + (years - 2) / ends - bent / variance - trace) / 2
            d_scalars[i, 1] = (cross / variance + 1 - used) * scalars[1] / variance
            d_scalars[i, 2] = d_alpha
            if prior:
                gap = level[j] - target[j]
                value[i] -= prior * gap**2 / 2
                d_centre[i] = prior * (gap + step[0, j])
                d_scalars[i, 3] = (1 / prior - gap**2 - spread[0, j]) / 2 - gap * step[0, j]
    return value, d_base, d_centre, d_scalars, mode


@_compiled
def normal_paths(rho: float, sigma: float, weights: Any, pull: Any, noise: Any) -> Any:
    """`shocks._normal_paths`, firm by firm."""
    (firms, years), variance = weights.shape, sigma**2 + LEAST_VARIANCE
    mean, moves = np.empty((firms, years)), np.empty((len(noise), firms, years))
    v, pivots, z = np.full(years, 1 - rho), np.empty(years), np.empty(years)
    v[0] = v[-1] = 1
    for i in range(firms):
        own = mean[i]
        for t in range(years):
            link = rho * pivots[t - 1] if t else 0.0
            diagonal = 1 + rho * rho * (0 < t < years - 1) + variance * weights[i, t]
            pivots[t] = 1 / (diagonal - rho * link)
            own[t] = variance * pull[i, t] + (link * own[t - 1] if t else 0.0)
            z[t] = v[t] + (link * z[t - 1] if t else 0.0)
        next_own = next_z = v_own = v_z = total = 0.0
        for t in range(years - 1, -1, -1):
            next_own = own[t] = pivots[t] * (own[t] + rho * next_own)
            next_z = z[t] = pivots[t] * (z[t] + rho * next_z)
            v_own, v_z, total = v_own + v[t] * next_own, v_z + v[t] * next_z, total + v[t]
        gain = (1 - rho) / (total - (1 - rho) * v_z)
        for t in range(years):
            own[t] += gain * v_own * z[t]
        for k in range(len(noise)):
            level, ahead = math.sqrt(variance * max(gain, 0.0)) * noise[k, i, 0], 0.0
            for t in range(years - 1, -1, -1):
                ahead = (
                    noise[k, i, t + 1] * math.sqrt(variance * pivots[t]) + rho * pivots[t] * ahead
                )
                moves[k, i, t] = ahead + level * z[t]
    return mean, moves
