"""The compiled log density of the spells, and its gradient. `layout` arranges its arguments.

A year's *terms* are eta, last year's omega, this year's omega, and each variable's fitted less
its observed value. Given them all, the log density is a quadratic form, one for a spell's first
year and one for the later ones. A forward pass over the years integrates out eta and omega. A
backward pass finds their means and covariances, and so the gradient, which is the expected
gradient given them. Spells are sorted longest first, and each step works on all at once.
"""

from typing import Any

import numba
import numpy as np

from ..jit import njit

ETA, PAST, NOW, STATES = 0, 1, 2, 3
EFFECTS, CARRIERS, LINKS, SIZES, MIXING, CARRIED = range(6)

# As a shock's size nears zero, the squares are differences of huge numbers. Past this ratio of a
# state's precision to what is left of it, rounding could pass for a high density, so it is zero.
_MOST_CANCELLED = 1e8

_compiled = njit(error_model="numpy")


def _array(kind: Any, dimensions: int) -> Any:
    # Writable arrays pass as read-only ones, so one compilation serves, and nothing is copied.
    return numba.types.Array(kind, dimensions, "C", readonly=True)


@_compiled
def _gather(vector: np.ndarray, index: np.ndarray) -> np.ndarray:
    found = np.empty(index.shape)
    for i in range(index.shape[0]):
        for j in range(index.shape[1]):
            found[i, j] = vector[index[i, j]]
    return found


@_compiled
def _scatter(total: np.ndarray, index: np.ndarray, values: np.ndarray, factor: float) -> None:
    for i in range(index.shape[0]):
        for j in range(index.shape[1]):
            total[index[i, j]] += factor * values[i, j]


@_compiled
def _add(total: np.ndarray, values: np.ndarray, factor: float) -> None:
    """Add to the leading block that the two have in common."""
    for i in range(min(total.shape[0], values.shape[0])):
        into, row = total[i], values[i]
        for j in range(min(len(into), len(row))):
            into[j] += factor * row[j]


@_compiled
def _inverse(lower: np.ndarray) -> np.ndarray:
    found = np.eye(len(lower))
    for i in range(len(lower)):
        for j in range(i + 1):
            for k in range(j, i):
                found[i, j] -= lower[i, k] * found[k, j]
            found[i, j] /= lower[i, i]
    return found


@_compiled
def _whitener(mixing: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of I + mixing mixing'. LAPACK's would raise on overflow."""
    square, root = mixing @ mixing.T, np.zeros(mixing.shape)
    for i in range(len(root)):
        for j in range(i + 1):
            left = square[i, j]
            for k in range(j):
                left -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(1 + left) if i == j else left / root[j, j]
    return _inverse(root)


@_compiled
def _shocks(vector: np.ndarray, index: np.ndarray) -> tuple:
    """The terms' map to independent standard shocks, and the factors that make it."""
    carriers, links = _gather(vector, index[CARRIERS]), _gather(vector, index[LINKS])
    sizes, mixing = _gather(vector, index[SIZES]), _gather(vector, index[MIXING])
    whitener = _whitener(mixing)
    mixed = whitener @ mixing
    _add(mixed, whitener, 1.0)
    inverse = _inverse(carriers @ links @ sizes @ mixed)
    standard = inverse @ _gather(vector, index[EFFECTS])
    return standard, inverse, carriers, links, sizes, mixing, whitener, mixed


@_compiled
def _through_shocks(
    gradient: np.ndarray, index: np.ndarray, parts: tuple, moments: np.ndarray, rows: float
) -> None:
    """Add the slopes of `_shocks`'s parameters, given the terms' summed second `moments`."""
    standard, inverse, carriers, links, sizes, mixing, whitener, mixed = parts
    effects = inverse.T @ (standard @ moments)
    _scatter(gradient, index[EFFECTS], effects, -1.0)
    root = effects @ standard.T
    for i in range(len(root)):
        root[i, i] -= rows * inverse[i, i]
    _scatter(gradient, index[CARRIERS], root @ (links @ sizes @ mixed).T, 1.0)
    root = carriers.T @ root
    _scatter(gradient, index[LINKS], root @ (sizes @ mixed).T, 1.0)
    root = links.T @ root
    _scatter(gradient, index[SIZES], root @ mixed.T, 1.0)
    root = sizes.T @ root
    turn = root @ mixed.T
    for i in range(len(turn)):
        for j in range(i):
            turn[j, i] = turn[i, j]
    _add(root, turn @ whitener @ mixing, -1.0)
    _scatter(gradient, index[MIXING], whitener.T @ root, 1.0)


@_compiled
def _pivots(first: np.ndarray, later: np.ndarray, length: int) -> np.ndarray:
    """By position: last year's omega given eta and this year's, and those two's covariance.

    The columns are the former's precision and two slopes, the latter's three entries, and the
    log determinant of the precision of eta and all the omegas so far.
    """
    found = np.zeros((length, 7))
    eta, cross, now, logs = first[ETA, ETA], first[ETA, NOW], first[NOW, NOW], 0.0
    for t in range(length):
        if t:
            pivot = now + later[PAST, PAST]
            a, b = (cross + later[ETA, PAST]) / pivot, later[PAST, NOW] / pivot
            eta += later[ETA, ETA] - a * a * pivot
            cross, now = later[ETA, NOW] - a * b * pivot, later[NOW, NOW] - b * b * pivot
            found[t, 0], found[t, 1], found[t, 2] = pivot, a, b
            logs += np.log(pivot)
        size = eta * now - cross * cross
        found[t, 3], found[t, 4], found[t, 5] = now / size, -cross / size, eta / size
        found[t, 6] = logs + np.log(size)
    return found


@_compiled
def _add_uncertainty(moments: np.ndarray, pivots: np.ndarray, ending: np.ndarray) -> None:
    """Add the states' covariances given the data. `ending` counts the spells by last position."""
    eta = cross = now = spells = 0.0
    for t in range(len(ending) - 1, -1, -1):
        eta, spells = eta + ending[t] * pivots[t, 3], spells + ending[t]
        cross, now = cross + ending[t] * pivots[t, 4], now + ending[t] * pivots[t, 5]
        a, b, total = pivots[t, 1], pivots[t, 2], moments[min(t, 1)]
        with_eta, with_now = -a * eta - b * cross, -a * cross - b * now
        past = spells / pivots[t, 0] - a * with_eta - b * with_now if t else 0.0
        block = (eta, with_eta, cross, with_eta, past, with_now, cross, with_now, now)
        for at in range(STATES**2):
            total[at // STATES, at % STATES] += block[at]
        cross, now = with_eta, past


_REALS = _array(numba.float64, 1)
_PLACES = tuple(_array(numba.int64, dimensions) for dimensions in (4, 3, 3, 2, 1))
_SIGNATURE = (_REALS, _REALS, numba.float64, _REALS, _REALS, _REALS, *_PLACES)


@njit(_SIGNATURE, error_model="numpy")
def log_density(
    vector: np.ndarray,
    common: np.ndarray,
    nu: float,
    data: np.ndarray,
    ones: np.ndarray,
    shares: np.ndarray,
    squares: np.ndarray,
    slopes: np.ndarray,
    levels: np.ndarray,
    positions: np.ndarray,
    cells: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Each spell's log density but for its constant, and the sum's slopes in the first three.

    An infinite `nu` is the normal. `Layout` describes the other arguments.
    """
    length, spells, years = len(positions), len(ones), levels.shape[1]
    width, columns = slopes.shape[1:]
    size = STATES + width
    shocks = (_shocks(vector, squares[0]), _shocks(vector, squares[1]))
    forms = (shocks[0][0].T @ shocks[0][0], shocks[1][0].T @ shocks[1][0])
    pivots = _pivots(forms[0], forms[1], length)
    carried = _gather(vector, squares[1, CARRIED])[STATES:, STATES:].copy()
    tables = np.empty((2, len(common), width))
    for phase in range(2):
        for cell in range(len(common)):
            for j in range(width):
                tables[phase, cell, j] = vector[levels[phase, cell % years, j]]
            tables[phase, cell, width - 1] += common[cell]

    store = np.empty(size * len(data) // columns)
    sums, lasting = np.zeros((3, spells)), np.zeros((width, spells))
    on_eta, on_now, distance = sums[0], sums[1], sums[2]
    for t in range(length):
        start, n, phase = positions[t, 0], positions[t, 1], min(t, 1)
        x = data[start * columns : (start + n) * columns].reshape((columns, n))
        terms = store[start * size : (start + n) * size].reshape((size, n))
        gaps, places = terms[STATES:], cells[start : start + n]
        np.dot(_gather(vector, slopes[phase]), x, gaps)
        for j in range(width):
            gap, level = gaps[j], tables[phase, :, j]
            for i in range(n):
                gap[i] += ones[i] * level[np.uint64(places[i])]
        if t:
            _add(gaps, lasting, -1.0)
        else:
            lasting = carried @ gaps
        pulls = forms[phase][STATES:].T @ gaps
        for j in range(width):
            gap, pull = gaps[j], pulls[STATES + j]
            for i in range(n):
                distance[i] += gap[i] * pull[i]
        variance, a, b = 1 / pivots[t, 0] if t else 0.0, pivots[t, 1], pivots[t, 2]
        past, pull = terms[PAST], pulls[PAST]
        for i in range(n):
            past[i] = on_now[i] - pull[i]
        pull, other = pulls[ETA], pulls[NOW]
        for i in range(n):
            on_eta[i] -= pull[i] + a * past[i]
            on_now[i] = -other[i] - b * past[i]
        for i in range(n):
            distance[i] -= variance * past[i] ** 2

    scales = np.zeros(2)
    for j in range(size):
        scales[0] += np.log(shocks[0][1][j, j])
        scales[1] += np.log(shocks[1][1][j, j])
    values, weights, ending = np.empty(spells), np.ones(spells), np.zeros(length)
    eta, omega, nu_slope = np.empty(spells), np.empty(spells), 0.0
    for t in range(length):
        volume, count = scales[0] + t * scales[1] - pivots[t, 6] / 2, positions[t, 2]
        form = forms[min(t, 1)]
        for ratio in (form[ETA, ETA] * pivots[t, 3], form[NOW, NOW] * pivots[t, 5]):
            if not 0 <= ratio < _MOST_CANCELLED:
                volume = -np.inf
        for i in range(positions[t + 1, 1] if t + 1 < length else 0, positions[t, 1]):
            eta[i] = pivots[t, 3] * on_eta[i] + pivots[t, 4] * on_now[i]
            omega[i] = pivots[t, 4] * on_eta[i] + pivots[t, 5] * on_now[i]
            square = distance[i] - eta[i] * on_eta[i] - omega[i] * on_now[i]
            if nu < np.inf:
                tail, weights[i] = np.log1p(square / nu), (nu + count) / (nu + square)
                nu_slope += (weights[i] * square / nu - tail) / 2
                square = (nu + count) * tail
            values[i] = shares[i] * volume - square / 2 if square > -1e-6 else -np.inf
            ending[t] += shares[i]

    gradient, moments = np.zeros(len(vector)), np.zeros((2, size, size))
    table_slopes, lasting = np.zeros(tables.shape), np.zeros((width, spells))
    for t in range(length - 1, -1, -1):
        start, n, phase = positions[t, 0], positions[t, 1], min(t, 1)
        x = data[start * columns : (start + n) * columns].reshape((columns, n))
        terms = store[start * size : (start + n) * size].reshape((size, n))
        variance, a, b = 1 / pivots[t, 0] if t else 0.0, pivots[t, 1], pivots[t, 2]
        own, past, now = terms[ETA], terms[PAST], terms[NOW]
        for i in range(n):
            own[i], now[i] = eta[i], omega[i]
        for i in range(n):
            omega[i] = past[i] = variance * past[i] - a * eta[i] - b * omega[i]
        weighted = np.empty((size, n))
        for j in range(size):
            into, row = weighted[j], terms[j]
            for i in range(n):
                into[i] = weights[i] * row[i]
        _add(moments[phase], weighted @ terms.T, 1.0)
        pulls = forms[phase][STATES:] @ weighted
        if t:
            _add(lasting, pulls, 1.0)
        else:
            through = np.ascontiguousarray(squares[1, CARRIED, STATES:, STATES:])
            _scatter(gradient, through, lasting @ terms[STATES:].T, 1.0)
            _add(pulls, carried.T @ lasting, -1.0)
        _scatter(gradient, slopes[phase], pulls @ x.T, -1.0)
        table, places = table_slopes[phase], cells[start : start + n]
        for i in range(n):
            place, one = np.uint64(places[i]), ones[i]
            for j in range(width):
                table[place, j] -= one * pulls[j, i]

    _add_uncertainty(moments, pivots, ending)
    common_slopes = np.zeros(len(common))
    for phase in range(2):
        total = 0.0
        for t in range(length):
            total += ending[t] * (t if phase else 1)
        _through_shocks(gradient, squares[phase], shocks[phase], moments[phase], total)
        for cell in range(len(common)):
            common_slopes[cell] += table_slopes[phase, cell, width - 1]
            for j in range(width):
                gradient[levels[phase, cell % years, j]] += table_slopes[phase, cell, j]
    return values, gradient, common_slopes, nu_slope
