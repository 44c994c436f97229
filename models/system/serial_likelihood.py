"""The likelihood with firm effects and AR(1) errors, and its gradient, from cross-products.

Both the effects and the groups' u are integrated out. What is left is a sum of quadratic forms
in pairs of rows' errors, over blocks of two kinds: all of a group's successive rows, and the first
and last rows of its spells of one length. The second kind suffices for the effects because the
rows are demeaned, so that a spell's other rows add up to minus these.

A name ending in `_slope` is the derivative with respect to the rest of it. Three-dimensional
arrays are stacks of matrices, by group or by block.
"""

import numba
import numpy as np

from ..jit import njit
from .likelihood import add_to, dot, invert
from .stacks import gather, inverses, joined, mix, product, scatter, transposed
from .system import System, cross_product_roots


def blocks(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The blocks, and the roots of their pairs of rows, (row, 2 * variable), end to end.

    The first is (block, 5): the group, the pairs, the spells' steps or 0, and the roots' range.
    """
    spells, values, groups = system.spells, system.within.values, len(system.groups)
    later = np.flatnonzero(~spells.first)
    kinds = np.column_stack([system.group[spells.starts], spells.lengths - 1])
    kinds, kind = np.unique(kinds, axis=0, return_inverse=True)
    block = np.concatenate([system.group[later], groups + kind])
    one = np.concatenate([later, spells.starts])
    other = np.concatenate([later - 1, spells.starts + spells.lengths - 1])
    counts = np.bincount(block)
    roots = cross_product_roots(np.hstack([values[one], values[other]]), block, len(counts))
    sizes = counts.clip(max=roots.shape[1])
    group, steps = np.vstack([np.column_stack([np.arange(groups), [0] * groups]), kinds]).T
    table = np.column_stack([group, counts, steps, np.cumsum(sizes) - sizes, np.cumsum(sizes)])
    return table, np.concatenate([root[:size] for root, size in zip(roots, sizes, strict=True)])


def random_products(system: System) -> np.ndarray:
    """(block, 2 * random, 2 * random): the cross-products of the random coefficients' columns."""
    table, roots = blocks(system)
    columns = system.column[system.random]
    x = roots[:, np.concatenate([columns, len(system.variables) + columns])]
    return np.array([x[start:stop].T @ x[start:stop] for start, stop in table[:, 3:]])


@njit(error_model="numpy")
def log_density(
    beta: np.ndarray,
    omega_root: np.ndarray,
    departures: np.ndarray,
    delta_root: np.ndarray,
    rho: np.ndarray,
    roots: np.ndarray,
    table: np.ndarray,
    products: np.ndarray,
    left: np.ndarray,
    layout: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density of all rows, and its slopes in the first five arguments.

    The arguments are those of `likelihood.log_density`, `blocks` and `random_products`.
    """
    size, variables = len(left), roots.shape[1] // 2
    entries = size * (size + 1) // 2
    groups = len(departures) // entries
    structure = np.zeros((variables, size))
    for k in range(size):
        structure[left[k], k] = 1
    for at in range(len(beta)):
        structure[layout[at, 1], layout[at, 0]] = -beta[at]
    reduce, unmix = invert(structure[variables - size :])[0], invert(omega_root)[0]

    # From a pair's structural errors to the first one's reduced-form error, and to the shock.
    opening, shock = np.zeros((1, 2 * size, size)), np.zeros((1, 2 * size, size))
    rest, whiten = np.zeros((1, size, size)), unmix.reshape(1, size, size)
    triangle = np.zeros((groups, size, size))
    value, pairs = 0.0, 0.0
    for i in range(size):
        rest[0, i, i] = 1 - rho[i]
        for j in range(size):
            opening[0, i, j] = shock[0, i, j] = reduce[i, j]
            shock[0, size + i, j] = -reduce[i, j] * rho[j]
        for g in range(groups):
            first = g * entries + i * (i + 1) // 2
            triangle[g, i, i] = np.exp(departures[first + i])
            for j in range(i):
                triangle[g, i, j] = triangle[g, i, i] * departures[first + j]
            value += table[g, 1] * np.log(triangle[g, i, i] / omega_root[i, i] / np.sqrt(2 * np.pi))
    standardise = product(triangle, whiten)
    precision = product(transposed(standardise), standardise)
    omega = inverses(precision)[0]
    variance = omega.copy()
    for g in range(groups):
        pairs += table[g, 1]
        for i in range(size):
            for j in range(size):
                variance[g, i, j] /= 1 - rho[i] * rho[j]
    start, start_logs = inverses(variance)

    count = len(table) - groups
    group, each = np.empty(count, np.int64), np.empty(count, np.int64)
    ones, spells, steps = np.empty(count), np.empty(count), np.empty(count)
    for b in range(count):
        group[b], each[b], ones[b] = table[groups + b, 0], b, 1
        spells[b], steps[b] = table[groups + b, 1], table[groups + b, 2]
    weighted, opened = product(shock, precision), product(opening, start)
    damped = product(precision, rest)
    score = mix(1.0, opened, -1.0, product(weighted, rest))
    doubt, logs = inverses(
        mix(1.0, gather(start, group, ones), 1.0, gather(product(rest, damped), group, steps))
    )
    for b in range(count):
        value -= spells[b] * (logs[b] + start_logs[group[b]]) / 2
    scores = gather(score, group, ones)
    gain = product(scores, doubt)
    whole = gather(product(opened, transposed(opening)), group, ones)
    weights = joined(
        product(weighted, transposed(shock)),
        mix(1.0, whole, -1.0, product(gain, transposed(scores))),
    )

    found, weight_slope, structure_slope, delta_slope = _integrate(
        structure, weights, delta_root, roots, table, products, layout
    )
    value += found

    pair_slope, spell_slope = weight_slope[:groups], weight_slope[groups:]
    pulled, whole_slope = product(spell_slope, gain), scatter(spell_slope, group, ones, groups)
    score_slope = scatter(pulled, group, ones, groups)
    score_slope = mix(-2.0, score_slope, 0.0, score_slope)
    inner = mix(1.0, product(transposed(gain), pulled), -0.5, gather(doubt, each, spells))
    step_slope = scatter(inner, group, steps, groups)
    opened_slope = mix(1.0, product(whole_slope, opening), 1.0, score_slope)
    start_slope = mix(
        1.0, product(transposed(opening), opened_slope), 1.0, scatter(inner, group, ones, groups)
    )
    counted = scatter(gather(start, group, spells), group, ones, groups)
    omega_slope = mix(-1.0, product(product(start, start_slope), start), -0.5, counted)
    weighted_slope = mix(1.0, product(pair_slope, shock), -1.0, product(score_slope, rest))
    shock_slope = mix(1.0, product(weighted_slope, precision), 1.0, product(pair_slope, weighted))
    opening_slope = mix(1.0, product(opened_slope, start), 1.0, product(whole_slope, opened))
    rest_slope = mix(
        2.0, product(damped, step_slope), -1.0, product(transposed(weighted), score_slope)
    )
    rho_slope, reduce_slope = np.zeros(size), np.zeros((size, size))
    for g in range(groups):
        for i in range(size):
            rho_slope[i] -= rest_slope[g, i, i]
            for j in range(size):
                omega_slope[g, i, j] /= 1 - rho[i] * rho[j]
                rho_slope[i] += omega_slope[g, i, j] * variance[g, i, j] * rho[j]
                rho_slope[j] += omega_slope[g, i, j] * variance[g, i, j] * rho[i]
                rho_slope[j] -= shock_slope[g, size + i, j] * reduce[i, j]
                reduce_slope[i, j] += opening_slope[g, i, j] + shock_slope[g, i, j]
                reduce_slope[i, j] -= shock_slope[g, size + i, j] * rho[j]
    direct = mix(
        1.0,
        product(transposed(shock), weighted_slope),
        1.0,
        product(product(rest, step_slope), rest),
    )
    slope = mix(1.0, direct, -1.0, product(product(omega, omega_slope), omega))
    slope = product(standardise, mix(1.0, slope, 1.0, transposed(slope)))
    triangle_slope = product(slope, transposed(whiten))
    through = product(product(transposed(standardise), slope), transposed(whiten))

    departure_slope, root_slope = np.zeros(departures.shape), np.zeros((size, size))
    for i in range(size):
        root_slope[i, i] = -pairs / omega_root[i, i]
    for g in range(groups):
        add_to(root_slope, -1.0, through[g])
        for i in range(size):
            first = g * entries + i * (i + 1) // 2
            departure_slope[first + i] = table[g, 1] + triangle_slope[g, i, i] * triangle[g, i, i]
            for j in range(i):
                departure_slope[first + j] = triangle_slope[g, i, j] * triangle[g, i, i]
                departure_slope[first + i] += triangle_slope[g, i, j] * triangle[g, i, j]
    back = reduce.T.copy()
    add_to(structure_slope[variables - size :], -1.0, dot(dot(back, reduce_slope), back))
    beta_slope = np.empty(beta.shape)
    for at in range(len(beta)):
        beta_slope[at] = -structure_slope[layout[at, 1], layout[at, 0]]
    value = value if np.isfinite(value) else -np.inf
    return value, beta_slope, root_slope, departure_slope, delta_slope, rho_slope


@njit(error_model="numpy")
def _integrate(
    structure: np.ndarray,
    weights: np.ndarray,
    delta_root: np.ndarray,
    roots: np.ndarray,
    table: np.ndarray,
    products: np.ndarray,
    layout: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean over u of exp(-the blocks' quadratic forms / 2).

    Its slopes follow: in `weights`, (block, 2 * equation, 2 * equation), and in the next two.
    """
    (variables, size), count = structure.shape, products.shape[1] // 2
    single = roots.reshape(-1, variables)
    errors = dot(single, structure).reshape(-1, 2 * size)
    value, delta_slope, moments = 0.0, np.zeros(delta_root.shape), np.zeros(weights.shape)
    if count:
        # For both rows of a pair, where each random coefficient finds its error and its column.
        error, column, i = np.empty(2 * count, np.int64), np.empty(2 * count, np.int64), 0
        for side in range(2):
            for at in range(len(layout)):
                if layout[at, 2]:
                    error[i], column[i] = (
                        layout[at, 0] + side * size,
                        layout[at, 1] + side * variables,
                    )
                    i += 1
        groups, weighted = table[-1, 0] + 1, _weigh(errors, weights, table)
        score, information = np.zeros((groups, count, 1)), np.zeros((groups, count, count))
        for b in range(len(table)):
            g = table[b, 0]
            for i in range(2 * count):
                own, total = i % count, 0.0
                for row in range(table[b, 3], table[b, 4]):
                    total += roots[row, column[i]] * weighted[row, error[i]]
                score[g, own, 0] += total
                for j in range(count):
                    information[g, own, j] += (
                        products[b, i, j] * weights[b, error[i], error[j]]
                        + products[b, i, count + j] * weights[b, error[i], error[count + j]]
                    )
        u, doubt, across = np.empty((groups, count)), information.copy(), delta_root.T.copy()
        for g in range(groups):
            precision = dot(across, dot(information[g], delta_root))
            for i in range(count):
                precision[i, i] += 1
            covariance, log_determinant = invert(precision)
            spread = dot(delta_root, covariance)
            z = dot(spread.T.copy(), score[g])
            mean, second = dot(delta_root, z), dot(spread, across)
            value -= log_determinant / 2
            for i in range(count):
                value -= z[i, 0] ** 2 / 2
                u[g, i] = mean[i, 0]
                for j in range(count):
                    doubt[g, i, j] = second[i, j]
            add_to(score[g], -1.0, dot(information[g], mean))
            add_to(delta_slope, 1.0, dot(score[g], z.reshape(1, count)))
            add_to(delta_slope, -1.0, dot(information[g], spread))
        for b in range(len(table)):
            g = table[b, 0]
            for i in range(2 * count):
                own = i % count
                for row in range(table[b, 3], table[b, 4]):
                    errors[row, error[i]] -= roots[row, column[i]] * u[g, own]
                for j in range(count):
                    half = doubt[g, own, j] / 2
                    moments[b, error[i], error[j]] -= half * products[b, i, j]
                    moments[b, error[i], error[count + j]] -= half * products[b, i, count + j]

    weighted = _weigh(errors, weights, table)
    for b in range(len(table)):
        for row in range(table[b, 3], table[b, 4]):
            for i in range(2 * size):
                value -= errors[row, i] * weighted[row, i] / 2
                for j in range(2 * size):
                    moments[b, i, j] -= errors[row, i] * errors[row, j] / 2
    structure_slope = np.zeros(structure.shape)
    add_to(structure_slope, -1.0, dot(single.T, weighted.reshape(-1, size)))
    return value, moments, structure_slope, delta_slope


@numba.njit
def _weigh(errors: np.ndarray, weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Each row of `errors` times its block's weights."""
    result = np.empty(errors.shape)
    for b in range(len(table)):
        for row in range(table[b, 3], table[b, 4]):
            for i in range(errors.shape[1]):
                total = 0.0
                for j in range(errors.shape[1]):
                    total += weights[b, i, j] * errors[row, j]
                result[row, i] = total
    return result
