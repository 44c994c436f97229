"""The likelihood under firm effects, with the effects and the hidden states integrated out.

    log R       = mean(s) + b + u,   u = rho * u[t-1] + Normal(0, sd), stationary
    innovations ~ Gamma(exp(index(s) + a)),   a = c0 * z1,   b = c1 * z1 + c2 * z2

Given a firm's standard normal z1 and z2, the forward algorithm runs on pairs of states: this
year's, and that of the last year seen. The effects are summed on an even grid that is fitted to
each firm. A firm that was always high looks like a better firm that was always low, so the grid
spans both, where Laplace's method would see one peak. On a bell curve an even grid with steps of
1.25 standard deviations is exact to 1e-5.

`scalars` are sd, dispersion, p_first, p_stay, p_rise, rho, c0, c1 and c2. A pair is numbered
`2 * earlier state + state`. Gradients are expected gradients with known effects and states.
"""

import math
from typing import Any

import numpy as np

from ..jit import njit
from .likelihood import gamma_term

_compiled = njit(error_model="numpy", nogil=True)
_vectorised = njit(error_model="numpy", nogil=True, fastmath={"contract", "reassoc"})
_STEP, _REACH, _NEGLIGIBLE, _MOST = 1.25, 4.0, 10.0, 40


@_compiled
def _links(years: np.ndarray, scalars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What carries over from the last year seen.

    (row, 4): the shock's persistence and its new variance, and their slopes in rho. And
    (row, earlier state, 4): the chance of state 1, and its slopes in the chain's probabilities.
    """
    sd, stay, rise, rho = scalars[0], scalars[3], scalars[4], scalars[5]
    shock, chance = np.zeros((len(years), 4)), np.zeros((len(years), 2, 4))
    whole = sd * sd / (1 - rho * rho)
    for t in range(len(years)):
        r, slope = 1.0 if t else 0.0, 0.0
        chance[t, 1, 0] = 1
        for _ in range(years[t] - years[t - 1] if t else 0):
            r, slope = r * rho, slope * rho + r
            for p in range(2):
                high = chance[t, p, 0]
                chance[t, p, 0] = rise + (stay - rise) * high
                chance[t, p, 2] = (stay - rise) * chance[t, p, 2] + high
                chance[t, p, 3] = (stay - rise) * chance[t, p, 3] + 1 - high
        shock[t, 0], shock[t, 1], shock[t, 2] = r, whole * (1 - r * r), slope
        shock[t, 3] = 2 * whole * (rho * (1 - r * r) / (1 - rho * rho) - r * slope)
    for p in range(2):
        chance[0, p, 0], chance[0, p, 1] = scalars[2], 1
    return shock, chance


@_compiled
def _productivity_grid(
    index: np.ndarray,
    amounts: np.ndarray,
    dispersion: float,
    threshold: float,
    c0: float,
    precision: float,
    pull: float,
    play: float,
) -> tuple[float, float, float]:
    """z1's centre, its step, and how far the path of states can move its peak.

    The prior and R&D give it a normal part, with `precision`, and a `pull` within +- `play`.
    """
    z, curvature, spread = 0.0, precision, 0.0
    for _ in range(30):
        slope, curvature, spread = pull - precision * z, precision, play
        for t in range(len(amounts)):
            middle = (index[t, 0] + index[t, 1]) / 2 + c0 * z
            score = gamma_term(middle, dispersion, amounts[t], threshold)[1]
            shape = math.exp(middle) / dispersion
            information = shape + 0.5 + 0.5 / (1 + 2.5 * shape)
            if amounts[t] < threshold:
                information = min(information, -2 * score)
            slope += c0 * score
            curvature += c0 * c0 * (information - min(score, 0.0))
            spread += abs(c0) * information * abs(index[t, 1] - index[t, 0]) / 2
        step = slope / curvature
        z += step / max(1.0, abs(c0 * step))
        if not abs(step) * math.sqrt(curvature) > 0.3:
            break
    # The second term narrows the step where few years leave the density skewed.
    step = 1 / math.sqrt(curvature / _STEP**2 + 5 * c0 * c0)
    return z, max(step, spread / curvature / _MOST), spread / curvature


@_vectorised
def _forward(
    common: np.ndarray, tilt: np.ndarray, high: np.ndarray, totals: np.ndarray, logs: np.ndarray
) -> None:
    """Filter at every node of z2 at once, and add each node's log-likelihood to `logs`.

    A pair's weight is `common`, (row, pair), times `tilt`, (row, pair, node).
    """
    nodes, product = len(logs), np.ones(len(logs))
    for t in range(len(common)):
        a, b, c, d = common[t, 0], common[t, 1], common[t, 2], common[t, 3]
        for j in range(nodes):
            was_low, was_high = high[t, 0, j], high[t, 1, j]
            to_low = was_low * a * tilt[t, 0, j] + was_high * c * tilt[t, 2, j]
            to_high = was_low * b * tilt[t, 1, j] + was_high * d * tilt[t, 3, j]
            inverse = 1 / max(to_low + to_high, 1e-300)
            high[t + 1, 0, j], high[t + 1, 1, j] = to_low * inverse, to_high * inverse
            totals[t, j] = inverse
            product[j] *= to_low + to_high
        for j in range(nodes):
            if product[j] < 1e-50 or t == len(common) - 1:
                logs[j] += math.log(product[j]) if product[j] > 1e-290 else -np.inf
                product[j] = 1


@_vectorised
def _backward(
    common: np.ndarray,
    tilt: np.ndarray,
    high: np.ndarray,
    totals: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`sums`, (row, pair, 2): each pair's probability over the nodes, plain and times `offsets`."""
    later_low, later_high = weights.copy(), weights.copy()
    for t in range(len(common) - 1, -1, -1):
        s0 = s1 = s2 = s3 = o0 = o1 = o2 = o3 = 0.0
        for j in range(len(weights)):
            low, up, at = later_low[j] * totals[t, j], later_high[j] * totals[t, j], offsets[j]
            a, b = common[t, 0] * tilt[t, 0, j] * low, common[t, 1] * tilt[t, 1, j] * up
            c, d = common[t, 2] * tilt[t, 2, j] * low, common[t, 3] * tilt[t, 3, j] * up
            later_low[j], later_high[j] = a + b, c + d
            a, b, c, d = a * high[t, 0, j], b * high[t, 0, j], c * high[t, 1, j], d * high[t, 1, j]
            s0, s1, s2, s3 = s0 + a, s1 + b, s2 + c, s3 + d
            o0, o1, o2, o3 = o0 + a * at, o1 + b * at, o2 + c * at, o3 + d * at
        sums[t, 0, 0], sums[t, 1, 0], sums[t, 2, 0], sums[t, 3, 0] = s0, s1, s2, s3
        sums[t, 0, 1], sums[t, 1, 1], sums[t, 2, 1], sums[t, 3, 1] = o0, o1, o2, o3


@_compiled
def _one_firm(
    left: np.ndarray,
    index: np.ndarray,
    amounts: np.ndarray,
    years: np.ndarray,
    scalars: np.ndarray,
    threshold: float,
    luck: np.ndarray,
    by_row: np.ndarray,
    by_firm: np.ndarray,
) -> float:
    """The log-likelihood, given log R&D less its mean, `left`. See `integrate` for the rest."""
    size, sd, dispersion = len(years), scalars[0], scalars[1]
    c0, c1, c2 = scalars[6], scalars[7], scalars[8]
    shock, chance = _links(years, scalars)

    # Given the states, R&D measures b as a weighted mean of `left`, with this precision.
    precision = middle = play = constant = 0.0
    for t in range(size):
        r, variance = shock[t, 0], shock[t, 1]
        weight = (1 - r) / variance
        if t + 1 < size:
            weight -= shock[t + 1, 0] * (1 - shock[t + 1, 0]) / shock[t + 1, 1]
        precision += weight
        middle += weight * (left[t, 0] + left[t, 1]) / 2
        play += abs(weight * (left[t, 0] - left[t, 1])) / 2
        constant -= math.log(2 * math.pi * variance) / 2
    middle, shrink = middle / precision, 1 / (1 + c2 * c2 * precision)
    seen = c1 * precision * shrink
    centre, step, reach = _productivity_grid(
        index, amounts, dispersion, threshold, c0, 1 + c1 * seen, seen * middle,
        abs(c1) * play * shrink,
    )  # fmt: skip
    width = abs(c2) * play * shrink + _REACH * math.sqrt(shrink)
    if not math.isfinite(centre + step + width + constant):
        return -np.inf
    gap = max(_STEP * math.sqrt(shrink), width / _MOST)
    half = math.ceil(width / gap)
    nodes = 2 * half + 1
    offsets, tilted = np.empty(nodes), np.zeros(nodes)
    errors, tilt, parts = np.empty((size, 4)), np.empty((size, 4, nodes)), np.empty(4)
    for j in range(nodes):
        offsets[j] = gap * (j - half + luck[1])
    for t in range(size):
        r, least, most = shock[t, 0], np.inf, -np.inf
        for pair in range(4):
            errors[t, pair] = left[t, pair % 2] - middle - r * (left[t - 1, pair // 2] - middle)
            parts[pair] = errors[t, pair] * (1 - r) * c2 / shock[t, 1]
            least, most = min(least, parts[pair]), max(most, parts[pair])
        for j in range(nodes):
            top = max(least * offsets[j], most * offsets[j])
            tilted[j] += top
            for pair in range(4):
                below = parts[pair] * offsets[j] - top
                tilt[t, pair, j] = math.exp(below) if below < 0 else 1.0

    high, totals = np.zeros((size + 1, 2, nodes)), np.empty((size, nodes))
    high[0, 0] = 1
    common, gammas, sums = np.empty((size, 4)), np.empty((size, 2, 3)), np.empty((size, 4, 2))
    logs, weights = np.empty(nodes), np.empty(nodes)
    best, mass, uniform, drawn = -np.inf, 0.0, luck[2], (0.0, 0.0)
    for side in (1, -1):
        for node in range(0 if side == 1 else 1, 5 * _MOST):
            z1 = centre + step * (side * node + luck[0])
            z2, moved = c2 * precision * shrink * (middle - c1 * z1), (c1 * z1 - middle) * shrink
            level = constant - z1 * z1 / 2
            for t in range(size):
                found = gamma_term(index[t, 0] + c0 * z1, dispersion, amounts[t], threshold)
                gammas[t, 0, 0], gammas[t, 0, 1], gammas[t, 0, 2] = found
                if index[t, 1] != index[t, 0]:
                    found = gamma_term(index[t, 1] + c0 * z1, dispersion, amounts[t], threshold)
                gammas[t, 1, 0], gammas[t, 1, 1], gammas[t, 1, 2] = found
                top = -1e300
                for pair in range(4):
                    error = errors[t, pair] - (1 - shock[t, 0]) * moved
                    parts[pair] = gammas[t, pair % 2, 0] - error * error / (2 * shock[t, 1])
                    top = max(top, parts[pair])
                level += top
                for pair in range(4):
                    up = chance[t, pair // 2, 0]
                    common[t, pair] = math.exp(parts[pair] - top) * (up if pair % 2 else 1 - up)
            for j in range(nodes):
                away = c2 * offsets[j]
                logs[j] = level + tilted[j] - precision * away * (moved + away / 2)
                logs[j] -= (z2 + offsets[j]) ** 2 / 2
            _forward(common, tilt, high, totals, logs)
            top = logs.max()
            if not top > best - _NEGLIGIBLE:
                if node * step > reach:
                    break
                continue
            if top > best:
                scale, best = math.exp(best - top), top
                mass *= scale
                by_row *= scale
                by_firm *= scale
            w0 = w1 = w2 = 0.0
            for j in range(nodes):
                weights[j] = weight = math.exp(logs[j] - best)
                w0, w1, w2 = w0 + weight, w1 + weight * offsets[j], w2 + weight * offsets[j] ** 2
                # One uniform picks among the nodes as they come, and is stretched for the next.
                if weight > 0 and uniform > 0:
                    share = weight / (mass + w0)
                    if uniform <= share:
                        uniform, drawn = uniform / share, (z1, z2 + offsets[j])
                    else:
                        uniform = (uniform - share) / (1 - share)
            mass += w0
            by_firm[9] += w0 * z1
            by_firm[10] += w0 * z2 + w1
            _backward(common, tilt, high, totals, weights, offsets, sums)
            for t in range(size):
                r, variance = shock[t, 0], shock[t, 1]
                q, squares, lagged, plain, tilts = 1 - r, 0.0, 0.0, 0.0, 0.0
                for pair in range(4):
                    p, s, share, off = pair // 2, pair % 2, sums[t, pair, 0], sums[t, pair, 1]
                    error = errors[t, pair] - q * moved
                    mean = error * share - q * c2 * off
                    squares += error * (mean - q * c2 * off)
                    lagged += (left[t - 1, p] - middle - moved) * mean - c2 * error * off
                    plain, tilts = plain + mean, tilts + error * off
                    by_row[t, s] += mean / variance
                    by_row[t - 1, p] -= r * mean / variance
                    by_row[t, 2 + s] += share * gammas[t, s, 1]
                    by_row[t, 4] += share * s
                    by_firm[1] += share * gammas[t, s, 2] / dispersion
                    by_firm[6] += share * gammas[t, s, 1] * z1
                    for at in range(3):
                        by_firm[2 + at] += share / (chance[t, p, 0] + s - 1) * chance[t, p, 1 + at]
                by_variance = ((squares + (q * c2) ** 2 * w2) / variance - w0) / (2 * variance)
                by_firm[0] += by_variance * 2 * variance / sd
                by_firm[5] += by_variance * shock[t, 3]
                by_firm[5] += (lagged + q * c2 * c2 * w2) / variance * shock[t, 2]
                by_firm[7] += q / variance * plain * z1
                by_firm[8] += q / variance * (plain * z2 + tilts - q * c2 * w2)
    if not mass > 0:
        return -np.inf
    by_row /= mass
    by_firm /= mass
    if luck[2] > 0:
        by_firm[9], by_firm[10] = drawn
    return best + math.log(mass * step * gap / (2 * math.pi))


@_compiled
def integrate(
    mean: np.ndarray,
    index: np.ndarray,
    scalars: np.ndarray,
    log_rd: np.ndarray,
    innovations: np.ndarray,
    rows: np.ndarray,
    threshold: float,
    luck: np.ndarray,
) -> Any:
    """Each firm's log-likelihood, and what its data imply. A firm's rows must be consecutive.

    The second result is (row, 5): the slopes in `mean` and `index`, by state, and the chance of
    state 1. The third is (firm, 11): the slopes in `scalars`, and the means of z1 and z2. Where
    `luck`, (firm, 3), is uniform and not zero, it shifts the grid and draws z1 and z2 instead.
    """
    values, years = np.empty(len(rows)), np.empty(rows.shape[1], np.int64)
    by_row, by_firm, left = np.zeros((len(mean), 5)), np.zeros((len(rows), 11)), np.empty_like(mean)
    for row in range(len(mean)):
        left[row, 0], left[row, 1] = log_rd[row] - mean[row, 0], log_rd[row] - mean[row, 1]
    for firm in range(len(rows)):
        size = 0
        for year in range(rows.shape[1]):
            if rows[firm, year] >= 0:
                years[size], size = year, size + 1
        first = rows[firm, years[0]]
        own = slice(first, first + size)
        values[firm] = _one_firm(
            left[own], index[own], innovations[own], years[:size], scalars, threshold,
            luck[firm], by_row[own], by_firm[firm],
        )  # fmt: skip
    return values, by_row, by_firm
