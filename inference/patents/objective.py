"""The simulated log-likelihood as a function of one flat parameter vector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular
from scipy.special import digamma

from ...models.patents import factor
from ...models.patents.data import CountData
from ...models.patents.likelihood import density_constant, density_slopes
from . import eis
from .arrow import Root
from .regression import MIN_ALPHA, alpha_slopes
from .reporting import MAX_PERSISTENCE


@dataclass(frozen=True)
class Point:
    """The parameters. `effects` include each firm's starting level of `o`."""

    coefficients: np.ndarray
    kappa1: float
    rho: float
    alpha: float
    loadings: np.ndarray
    """(group,)"""
    effects: np.ndarray


@dataclass(frozen=True)
class Linearised:
    """The model around the factor's most probable path, by observed row."""

    path: np.ndarray
    log_mean: np.ndarray
    scores: np.ndarray
    in_vector: sparse.csr_array
    """(row, parameter): the log mean's derivatives, apart from those through tied loadings."""
    in_mean_loading: np.ndarray
    """(row,): its derivative in the mean loading, which the tied groups take."""
    in_path: sparse.csr_array
    """(row, year)"""
    response: np.ndarray
    """(year, parameter): how the most probable path moves with the parameters."""
    root: Root
    """Of Gauss-Newton's approximation to minus the Hessian."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The vector holds the coefficients, kappa1, rho, alpha, the free loadings and the effects.

    kappa1 and rho enter as arcsines and alpha as a square root, so that an optimum on the
    boundary is an ordinary stationary point. Parts that the model lacks take no room.
    """

    data: CountData
    dynamic: bool
    overdispersed: bool
    tied: np.ndarray
    """(group,): the groups that are given the mean of the other loadings."""
    noise: np.ndarray
    rounds: int

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each part lies in the vector."""
        sizes = {
            "coefficients": self.data.impulses.shape[2],
            "kappa1": int(self.dynamic),
            "rho": 1,
            "alpha": int(self.overdispersed),
            "loadings": int(np.sum(~self.tied)),
            "effects": len(self.data.counts),
        }
        ends = np.cumsum(list(sizes.values()))
        return {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}

    def tie(self, free: np.ndarray) -> np.ndarray:
        """(group, ...): every loading, from the free ones along the first axis."""
        every = np.empty((len(self.tied), *free.shape[1:]))
        every[~self.tied], every[self.tied] = free, free.mean(axis=0)
        return every

    @cached_property
    def averaging(self) -> np.ndarray:
        """(parameter,): the weights that give the mean loading."""
        weights = np.zeros(self.at["effects"].stop)
        weights[self.at["loadings"]] = 1 / np.sum(~self.tied)
        return weights

    def pack(self, point: Point) -> np.ndarray:
        kappa1, rho = np.arcsin(
            np.clip(np.array([point.kappa1, point.rho]) / MAX_PERSISTENCE, -1, 1)
        )
        alpha = [np.sqrt(max(point.alpha - MIN_ALPHA, 0))] * self.overdispersed
        scalars = [kappa1] * self.dynamic + [rho] + alpha
        return np.concatenate(
            [point.coefficients, scalars, point.loadings[~self.tied], point.effects]
        )

    def unpack(self, vector: np.ndarray) -> Point:
        part = {name: vector[where] for name, where in self.at.items()}
        return Point(
            coefficients=part["coefficients"],
            kappa1=MAX_PERSISTENCE * np.sin(part["kappa1"]).sum(),
            rho=MAX_PERSISTENCE * np.sin(part["rho"]).sum(),
            alpha=(MIN_ALPHA + part["alpha"] ** 2).sum(),
            loadings=self.tie(part["loadings"]),
            effects=part["effects"],
        )

    def chain(self, vector: np.ndarray) -> np.ndarray:
        """Each parameter's derivative in its own element of the vector."""
        slopes = np.ones(len(vector))
        for name in ("kappa1", "rho"):
            slopes[self.at[name]] = MAX_PERSISTENCE * np.cos(vector[self.at[name]])
        slopes[self.at["alpha"]] = 2 * vector[self.at["alpha"]]
        return slopes

    def with_noise(self, rng: np.random.Generator) -> "Objective":
        """The same likelihood under other random numbers."""
        paths, years = self.noise.shape
        return replace(self, noise=eis.common_random_numbers(paths, years, rng))

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient; minus infinity where it overflows."""
        try:
            with np.errstate(all="ignore"):
                value, gradient = self._evaluate(self.unpack(vector))
        except np.linalg.LinAlgError:
            value, gradient = np.nan, vector
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient * self.chain(vector)
        return -np.inf, np.zeros(len(vector))

    def _evaluate(self, point: Point) -> tuple[float, np.ndarray]:
        data, cells, alpha = self.data, self.cells(point), point.alpha
        if alpha:
            value, slopes = eis.log_likelihood(cells, point.rho, self.noise, self.rounds)
            d_base, d_loadings = slopes.base.T, self._members @ slopes.loadings
        else:
            # Poisson counts that share a loading add up; their split does not involve the factor.
            counts = self._members @ data.counts
            log_sums = np.log(self._members @ np.exp(cells.base.T) + 1e-300)
            log_shares = cells.base.T - log_sums[data.groups]
            sums = eis.Cells(counts.T.copy(), log_sums.T.copy(), point.loadings, 0.0)
            value, slopes = eis.log_likelihood(sums, point.rho, self.noise, self.rounds)
            value += np.sum(data.counts * log_shares)
            d_base = data.counts + (slopes.base.T - counts)[data.groups] * np.exp(log_shares)
            d_loadings = slopes.loadings

        values, places = data.distinct_counts
        times = np.bincount(places)
        d_alpha = []
        if alpha:
            in_constant = (
                values / alpha - (digamma(values + 1 / alpha) - digamma(1 / alpha)) / alpha**2
            )
            d_alpha = [slopes.alpha + times @ in_constant]
        d_index = np.tensordot(d_base, self._index_slopes(point))
        d_free = d_loadings[~self.tied] + d_loadings[self.tied].sum() / np.sum(~self.tied)
        parts: list = [d_index, [slopes.rho], d_alpha, d_free, d_base.sum(axis=1)]
        return value + times @ density_constant(values, alpha), np.concatenate(parts)

    def linearise(self, vector: np.ndarray) -> Linearised:
        point, data = self.unpack(vector), self.data
        cells, prior = self.cells(point), factor.precision(point.rho, len(data.years))
        path = eis.mode(cells, prior)
        firm, year = np.nonzero(data.observed)
        counts, log_mean = data.counts[firm, year], cells.log_mean(path)[year, firm]
        scores, weights = density_slopes(counts, log_mean, point.alpha)

        def columns(values: np.ndarray, index: np.ndarray, width: int) -> sparse.csr_array:
            return sparse.csr_array((values, (np.arange(len(firm)), index)), (len(firm), width))

        blocks = [
            sparse.csr_array(self._index_slopes(point)[firm, year]),
            sparse.csr_array((len(firm), 1 + self.overdispersed)),
            columns(path[year], data.groups[firm], len(self.tied))[:, ~self.tied],
            columns(np.ones(len(firm)), firm, len(data.counts)),
        ]
        in_vector = (sparse.hstack(blocks) @ sparse.diags_array(self.chain(vector))).tocsr()
        in_path = columns(cells.loadings[firm], year, len(path))
        in_mean = self.tied[data.groups[firm]] * path[year]
        weighted = sparse.diags_array(weights) @ in_vector
        cross = (in_path.T @ weighted).toarray()
        cross += np.outer(in_path.T @ (weights * in_mean), self.averaging)
        curvature = prior + np.diag(cells.slopes(path)[1])
        direct = (in_vector.T @ weighted).tocsr()

        # What the log mean does not see, and a floor for directions that the data leave flat.
        extra = 1e-10 * direct.diagonal() + 1e-8
        extra[self.at["kappa1"]] += 4
        extra[self.at["rho"]] += len(path)
        extra[self.at["loadings"]] += 1 + len(path) / np.sum(point.loadings**2 + 1e-4) / 10
        if point.alpha:
            in_log_alpha = alpha_slopes(counts, log_mean, point.alpha)[0]
            extra[self.at["alpha"]] += 100 + 4 * np.sum(in_log_alpha**2) / point.alpha

        # Only a firm's own effect and loading form a block. The other parameters are shared.
        by_firm = len(self.tied) == len(data.counts) > 1
        shared = self.at["loadings" if by_firm else "effects"].start
        own = sparse.block_diag(
            [sparse.diags_array(direct.diagonal()[:shared]), direct[shared:, shared:]]
        )
        # Each pair of columns (u, v) adds u v' + v u'. Their lengths are made alike.
        edges = np.triu(direct[:shared].toarray(), 1).T
        to_mean = weighted.T @ in_mean + weights @ in_mean**2 / 2 * self.averaging
        size = np.sqrt(direct.diagonal() + extra)[:shared]
        reach = np.sqrt(weights @ in_mean**2) + 1
        left = np.column_stack([np.eye(len(vector), shared) * size, self.averaging * reach])
        right = np.column_stack([edges / size, to_mean / reach])
        pairs = np.kron([[0, 1], [1, 0]], np.eye(shared + 1))
        through_path = solve_triangular(np.linalg.cholesky(curvature), cross, lower=True)
        root = Root.of(
            (own + sparse.diags_array(extra)).tocsr(),
            np.hstack([left, right, through_path.T]),
            block_diag(pairs, -np.eye(len(path))),
        )
        response = -np.linalg.solve(curvature, cross)
        return Linearised(path, log_mean, scores, in_vector, in_mean, in_path, response, root)

    def cells(self, point: Point) -> eis.Cells:
        data = self.data
        base = point.effects[:, None] + data.observable(point.coefficients, point.kappa1)
        base += data.offset
        loadings = point.loadings[data.groups]
        return eis.Cells(data.counts.T.copy(), data.masked(base).T.copy(), loadings, point.alpha)

    def _index_slopes(self, point: Point) -> np.ndarray:
        """(firm, year, coefficient and then kappa1)"""
        if not self.dynamic:
            return self.data.impulses
        slope = self.data.persistence_slope(point.coefficients, point.kappa1)
        return np.concatenate([self.data.regressors(point.kappa1), slope[..., None]], axis=2)

    @cached_property
    def _members(self) -> sparse.csr_array:
        """(group, firm)"""
        groups = self.data.groups
        return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
