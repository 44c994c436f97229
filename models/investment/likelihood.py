"""Each firm's years as one multivariate normal or Student-t vector, with the shocks integrated out.

The process is stationary, so a firm's covariance depends only on its years' distances from its
first. A firm whose distances begin another's uses the leading block of the same Cholesky factor.
Entry and exit therefore cost nothing; only each distinct pattern of gaps needs a factorisation.
"""

from dataclasses import dataclass
from math import log, log1p, pi

import numpy as np

from ..jit import njit


@dataclass(frozen=True)
class Layout:
    """Rows that hold firms' observed years side by side, ordered by pattern."""

    distances: np.ndarray
    """(pattern, position): each year's distance from the first."""
    edges: np.ndarray
    """(pattern + 1,): where each pattern's rows start. Its first row is its longest."""
    lengths: np.ndarray
    """(row,): the cells in use, four to a year."""
    shares: np.ndarray
    """(row,): how many firms a row stands for."""

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.distances, self.edges, self.lengths, self.shares


class Patterns:
    """The firms of a sample, grouped by their years. `observed` is (firm, year)."""

    def __init__(self, observed: np.ndarray) -> None:
        years = [np.flatnonzero(row) for row in observed]
        keys = [tuple(each - each[0]) for each in years]
        hosts: list[tuple[int, ...]] = []
        host_of: dict[tuple[int, ...], int] = {}
        for key in sorted(set(keys), key=lambda key: (-len(key), key)):
            if key not in host_of:
                host_of = {key[: n + 1]: len(hosts) for n in range(len(key))} | host_of
                hosts.append(key)
        self.observed, self.lags = observed, int(max(key[-1] for key in hosts))
        counts, host = observed.sum(axis=1), np.array([host_of[key] for key in keys])
        self.order = np.lexsort((-counts, host))
        self._host, self._lengths = host[self.order], 4 * counts[self.order]
        self._distances = np.array([np.pad(key, (0, counts.max() - len(key))) for key in hosts])

    def by_firm(self, z: np.ndarray) -> tuple[np.ndarray, Layout]:
        """A row per firm, in `order`. `z` is (firm-year, variable), in the sample's order."""
        counts = self.observed.sum(axis=1)
        rows = np.zeros((len(counts), counts.max(), 4))
        rows[np.arange(counts.max()) < counts[:, None]] = z
        rows = rows.reshape(len(rows), -1)[self.order]
        return rows, self._layout(self._host, self._lengths, np.ones(len(rows)))

    def compressed(self, z: np.ndarray) -> tuple[np.ndarray, Layout]:
        """Fewer rows with the same cross-products, which are all that a normal likelihood needs."""
        rows, _ = self.by_firm(z)
        starts = np.flatnonzero(np.diff(self._host, prepend=-1) | np.diff(self._lengths, prepend=0))
        firms = np.diff(starts, append=len(rows))
        kept = np.minimum(firms, self._lengths[starts])
        blocks = np.split(rows, starts[1:])
        roots = [np.linalg.qr(block, "r")[:n] for block, n in zip(blocks, kept, strict=True)]
        columns = (self._host[starts], self._lengths[starts], firms / kept)
        return np.concatenate(roots), self._layout(*(np.repeat(each, kept) for each in columns))

    def pointwise(self, z: np.ndarray, stacks: np.ndarray, nu: np.ndarray | float) -> np.ndarray:
        """(draw, firm) log-likelihoods, from (draw, ...) stacked autocovariances and `nu`."""
        rows, layout = self.by_firm(z)
        pairs = zip(stacks, np.broadcast_to(nu, len(stacks)), strict=True)
        values = [log_density(stack, each, rows, *layout.arrays)[0] for stack, each in pairs]
        return np.array(values)[:, np.argsort(self.order)]

    def draw(self, stack: np.ndarray, nu: float, rng: np.random.Generator) -> np.ndarray:
        """A new `z` from the stacked autocovariances."""
        counts = self.observed.sum(axis=1)
        rows = rng.standard_normal((len(counts), 4 * counts.max()))
        for host, distances in enumerate(self._distances):
            firms = self.order[self._host == host]
            cells = 4 * counts[firms[0]]
            root = np.linalg.cholesky(covariance(np.ascontiguousarray(stack), distances, cells))
            rows[firms, :cells] = rows[firms, :cells] @ root.T
        rows *= firm_scales(nu, len(rows), rng)[:, None]
        return rows.reshape(len(rows), -1, 4)[np.arange(counts.max()) < counts[:, None]]

    def _layout(self, host: np.ndarray, lengths: np.ndarray, shares: np.ndarray) -> Layout:
        edges = np.searchsorted(host, np.arange(len(self._distances) + 1))
        return Layout(self._distances, edges, lengths, shares)


def firm_scales(nu: float, firms: int, rng: np.random.Generator) -> np.ndarray:
    """Multipliers that turn normal shocks into Student-t by firm, and keep their variance."""
    return np.ones(firms) if np.isinf(nu) else np.sqrt((nu - 2) / rng.chisquare(nu, firms))


@njit()
def covariance(stack: np.ndarray, distances: np.ndarray, cells: int) -> np.ndarray:
    """The lower triangle of the covariance of the first `cells` cells of a pattern."""
    matrix = np.zeros((cells, cells))
    for i in range(cells):
        for j in range(i + 1):
            matrix[i, j] = stack[4 * (distances[i >> 2] - distances[j >> 2]) + (i & 3), j & 3]
    return matrix


@njit(error_model="numpy")
def _whitener(matrix: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor; NaN, where LAPACK would raise, if there is none."""
    cells = len(matrix)
    inverse = np.zeros((cells, cells))
    for i in range(cells):
        for j in range(i + 1):
            left = matrix[i, j]
            for k in range(j):
                left -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = left * inverse[j, j] if j < i else np.sqrt(left)
        inverse[i, i] = 1 / matrix[i, i]
        for j in range(i):
            factor = matrix[i, j] * inverse[i, i]
            for k in range(j + 1):
                inverse[i, k] -= factor * inverse[j, k]
    return inverse


@njit(error_model="numpy")
def log_density(
    stack: np.ndarray,
    nu: float,
    rows: np.ndarray,
    distances: np.ndarray,
    edges: np.ndarray,
    lengths: np.ndarray,
    shares: np.ndarray,
    pulls: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each row's log density, and their sum's slopes in `stack` and in `nu`.

    `stack` holds the covariances, also of the Student-t. An infinite `nu` is the normal.
    The slopes in `rows` are written into `pulls`, if that is given.
    """
    values, slopes, nu_slope = np.empty(len(rows)), np.zeros(stack.shape), 0.0
    constant = constant_slope = 0.0
    for pattern in range(len(distances)):
        first, count = edges[pattern], edges[pattern + 1] - edges[pattern]
        cells, years = lengths[first], distances[pattern]
        whitener = _whitener(covariance(stack, years, cells))
        white = np.dot(np.ascontiguousarray(rows[first : first + count, :cells]), whitener.T)
        firms, roots, length = np.zeros(cells), np.ones(count), 0
        for row in range(count):
            if lengths[first + row] != length:
                length = lengths[first + row]
                constant, constant_slope = _constant(whitener, length, nu)
            distance = 0.0
            for i in range(length):
                distance += white[row, i] ** 2
                firms[i] += shares[first + row]
            if np.isinf(nu):
                values[first + row] = shares[first + row] * constant - distance / 2
            else:
                tail, weight = log1p(distance / (nu - 2)), (nu + length) / (nu - 2 + distance)
                values[first + row] = constant - (nu + length) * tail / 2
                nu_slope += constant_slope + (weight * distance / (nu - 2) - tail) / 2
                roots[row] = np.sqrt(weight)
            for i in range(cells):
                white[row, i] = white[row, i] * roots[row] if i < length else 0.0
        if pulls is not None:
            back = np.dot(white, whitener)
            for row in range(count):
                for i in range(cells):
                    pulls[first + row, i] = -roots[row] * back[row, i]
        excess = np.dot(white.T, white)
        for i in range(cells):
            excess[i, i] -= firms[i]
        excess = np.dot(whitener.T, np.dot(excess, whitener))
        for i in range(cells):
            for j in range(i + 1):
                slope = excess[i, j] if j < i else excess[i, j] / 2
                slopes[4 * (years[i >> 2] - years[j >> 2]) + (i & 3), j & 3] += slope
    return values, slopes, nu_slope


@njit(error_model="numpy")
def _constant(whitener: np.ndarray, length: int, nu: float) -> tuple[float, float]:
    """The log density at zero of `length` cells, and its slope in `nu`."""
    value = slope = 0.0
    for i in range(length):
        value += log(whitener[i, i])
    value -= length * log(2 * pi) / 2
    if not np.isinf(nu):
        # The length is even, so the ratio of gamma functions is a finite product.
        for k in range(length // 2):
            value += log1p((2 * k + 2) / (nu - 2))
            slope += 1 / (nu + 2 * k) - 1 / (nu - 2)
    return value, slope
