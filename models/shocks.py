"""A firm's own persistent shock, on a grid of firms by calendar years.

    u[i,t] = rho * u[i,t-1] + N(0, sigma),  started from its stationary law

Beside a firm effect the data show only how the shock changes, so it is measured from the firm's
first observed year. Those changes have a law for every rho in (-1, 1], the random walk included.
The shock moves on through years without a row.

A firm's `path` is its effect plus its shock. With Q the AR(1)'s tridiagonal precision and
v = (1, 1 - rho, ..., 1 - rho, 1), the path's precision under a flat effect is
(Q - c v v') / sigma**2, where c = (1 - rho) / sum(v).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv, gammaln, logsumexp, softmax

from .cautions import Caution
from .counts import density_penalty, density_slopes


def shape_precision(rho: float, years: int) -> np.ndarray:
    """(year, year): a path's precision for sigma = 1 and a flat effect."""
    inner = np.pad(np.ones(years - 2), 1)
    v, beside = 1 - rho * inner, np.eye(years, k=1) + np.eye(years, k=-1)
    return np.diag(1 + rho**2 * inner) - rho * beside - (1 - rho) / v.sum() * np.outer(v, v)


def draw_shocks(
    rho: float, sigma: float, observed: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(firm, year): shocks that are zero in each firm's first `observed` year."""
    noise = sigma * rng.standard_normal(observed.shape)
    # What the stationary start adds to the later changes vanishes as rho nears 1.
    drift = noise[:, 0] * np.sqrt((1 - rho) / (1 + rho))
    shocks = np.zeros(observed.shape)
    for year in range(1, observed.shape[1]):
        shocks[:, year] = rho * shocks[:, year - 1] - drift + noise[:, year]
    return shocks - np.take_along_axis(shocks, observed.argmax(axis=1)[:, None], axis=1)


@dataclass(frozen=True)
class ShockLaw:
    """The law of firms' paths, and of counts around them."""

    rho: float
    sigma: float
    alpha: float = 0.0
    """The negative binomial's overdispersion; zero for Poisson counts."""
    effect_precision: float = 0.0
    """One over the variance of a firm's effect; zero for a flat prior."""
    effect_mean: Any = 0.0
    """A number, or (firm,)."""

    @property
    def scalars(self) -> np.ndarray:
        return np.array([self.rho, self.sigma, self.alpha, self.effect_precision], dtype=float)


class Integrated(NamedTuple):
    """Each firm's log density with its path integrated out, and that density's slopes."""

    value: np.ndarray
    """(firm,)"""
    d_base: np.ndarray
    """(firm, year)"""
    d_effect_mean: np.ndarray
    """(firm,)"""
    d_scalars: np.ndarray
    """(firm, 4): in rho, sigma, alpha and the effect's precision."""
    mode: np.ndarray
    """(firm, year): the most probable path, in the observed years."""


@dataclass(frozen=True, eq=False)
class ShockedCounts:
    """Counts whose log mean is `base + path`. Every firm has at least one observed year.

    Under flat effects every firm needs a positive total, and densities are given that total.
    """

    counts: np.ndarray
    """(firm, year), zero where unobserved."""
    observed: np.ndarray
    """(firm, year), boolean"""

    @cached_property
    def first(self) -> np.ndarray:
        """(firm,): the position of the first observed year."""
        return self.observed.argmax(axis=1)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's `counts`, `start` and `spans`."""
        counts = np.ascontiguousarray(self.counts, dtype=float)
        typical = (counts.sum(axis=1) + 0.1) / self.observed.sum(axis=1)
        trust = (typical / (typical + 5))[:, None]
        guess = trust * counts + (1 - trust) * typical[:, None]
        length = counts.shape[1] - self.observed[:, ::-1].argmax(axis=1) - self.first
        order = np.argsort(length, kind="stable")
        spans = np.column_stack([order, self.first[order], length[order]]).astype("int64")
        return counts, np.stack([guess * self.observed, np.log(guess)]), spans

    def constant(self, flat: bool) -> np.ndarray:
        """(firm,): what the kernel leaves out of the log density."""
        return self._given_total - self._factorials if flat else -self._factorials

    def integrate(self, base: np.ndarray, law: ShockLaw) -> Integrated:
        """Laplace's approximation, with its exact gradient. `base` is (firm, year)."""
        from .shock_kernel import laplace

        centre = np.zeros(len(base)) + law.effect_mean
        value, *rest = laplace(np.array(base, float, order="C"), centre, law.scalars, *self.arrays)
        return Integrated(value + self.constant(not law.effect_precision), *rest)

    def information(self, base: np.ndarray, law: ShockLaw) -> np.ndarray:
        """(firm, year, year): about minus the Hessian of each firm's log density in `base`."""
        weights = self._peak(base, law)[-1]
        prior = shape_precision(law.rho, base.shape[1]) / (law.sigma**2 + 1e-8)
        own, firms = weights[..., None] * np.eye(len(prior)), np.arange(len(base))
        curvature = prior + own
        curvature[firms, self.first, self.first] += law.effect_precision
        return own - own @ np.linalg.solve(curvature, own)

    def mode(self, base: np.ndarray, law: ShockLaw) -> np.ndarray:
        """(firm, year): the most probable paths given the counts, in unobserved years too."""
        mode, _, scores, weights = self._peak(base, law)
        none = np.zeros((0, len(base), base.shape[1] + 1))
        return _normal_paths(law, *self._sites(law, mode, scores, weights), none)[0]

    def propose(
        self, base: np.ndarray, law: ShockLaw, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Paths given the counts, (count, firm, year), and their log weights, (count, firm).

        Unobserved years get values too. A firm's mean weight is its exact density over Laplace's.
        The shapes are normal, in antithetic pairs. The level is the log of a Gamma variable,
        which is its exact law for Poisson counts with a flat effect. A lone path has no weight.
        """
        mode, peak, scores, weights = self._peak(base, law)
        held, pull = self._sites(law, mode, scores, weights)
        half = rng.standard_normal(((count + 1) // 2, len(base), base.shape[1] + 1))
        mode, moves = _normal_paths(law, held, pull, half)
        moves, size = np.concatenate([moves, -moves])[:count], held.sum(axis=1)
        moves -= (held * moves).sum(axis=2, keepdims=True) / size[:, None]
        # A normal prior has a thinner left tail than the Gamma of its precision would.
        scale = np.sqrt(1 + 10 * law.effect_precision / size**2)
        shape = size * scale**2
        gamma = _gamma_draws(shape, count, rng)
        level = scale * np.log(gamma / shape)
        level -= np.log((held * np.exp(moves * (held > 0))).sum(axis=2) / size)
        moves += level[..., None]
        if count == 1:
            return mode + moves, np.zeros(level.shape)

        inside, counts = moves[:, self.observed], self.counts[self.observed]
        peak, scores, weights = (each[self.observed] for each in (peak, scores, weights))
        excess = (counts - scores + weights * inside / 2) * inside
        excess -= density_penalty(counts, np.exp(peak + inside), law.alpha)
        excess += density_penalty(counts, np.exp(peak), law.alpha)
        starts = np.concatenate([[0], np.cumsum(self.observed.sum(axis=1))[:-1]])
        log_weights = np.add.reduceat(excess, starts, axis=1)
        log_weights += (np.log(size / (2 * np.pi)) - size * level**2) / 2
        log_weights -= shape * np.log(gamma) - gamma - gammaln(shape) - np.log(scale)
        return mode + moves, log_weights - (0 if law.effect_precision else self._stirling)

    def draw(
        self, base: np.ndarray, law: ShockLaw, rng: np.random.Generator, proposals: int = 6
    ) -> np.ndarray:
        """(firm, year): paths given the counts, each chosen by its weight from a few proposals."""
        paths, log_weights = self.propose(base, law, proposals, rng)
        chosen = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=0)
        return paths[chosen, np.arange(len(base))]

    def given_totals(
        self, log_mean: np.ndarray, alpha: float, rng: np.random.Generator
    ) -> np.ndarray:
        """(firm, year): new counts with each firm's own total, as under a flat effect."""
        if alpha:
            log_mean = log_mean + np.log(rng.gamma(1 / alpha, size=log_mean.shape) + 1e-300)
        shares = softmax(np.where(self.observed, log_mean, -np.inf), axis=1)
        return rng.multinomial(self.counts.sum(axis=1).astype(int), shares)

    def filter(self, base: np.ndarray, law: ShockLaw) -> tuple[np.ndarray, np.ndarray]:
        """(firm, year): the shock's mean and variance given earlier years. `base` has the effect.

        It is a Kalman filter of the shock and of the drift that its unseen start gives it, with
        each count's density taken as normal around the mode.
        """
        firms, years = base.shape
        mean, variance = np.zeros((2, firms, years))
        state, spread = np.zeros((firms, 2)), np.zeros((firms, 2, 2))
        spread[:, 1, 1] = law.sigma**2 * (1 - law.rho) / (1 + law.rho)
        move = np.array([[law.rho, -1], [0, 1]])
        for year in range(1, years):
            live = year > self.first
            state[live] = state[live] @ move.T
            spread[live] = move @ spread[live] @ move.T + np.diag([law.sigma**2, 0])
            mean[:, year], variance[:, year] = state[:, 0], spread[:, 0, 0]
            known = np.where(self.observed[:, year], base[:, year] + state[:, 0], -np.inf)
            gap, prior = np.zeros(firms), spread[:, 0, 0] + 1e-300
            for _ in range(12):
                score, weight = density_slopes(self.counts[:, year], known + gap, law.alpha)
                gap += np.clip((prior * score - gap) / (1 + prior * weight), -1, 1)
            column = spread[:, 0].copy()
            state += column * (gap / prior)[:, None]
            shrink = (weight / (1 + prior * weight))[:, None, None]
            spread -= shrink * column[:, None] * column[..., None]
        return mean, variance

    def correction(self, base: np.ndarray, law: ShockLaw, seed: int, count: int = 100) -> float:
        """The exact log-likelihood less Laplace's, by simulation. It is smooth for a given seed."""
        rng, batch = np.random.default_rng(seed), 2 * max(1, min(count, 2**21 // base.size) // 2)
        parts = [self.propose(base, law, batch, rng)[1] for _ in range(-(-count // batch))]
        log_weights = np.concatenate(parts)
        return float(np.sum(logsumexp(log_weights, axis=0) - np.log(len(log_weights))))

    def _peak(self, base: np.ndarray, law: ShockLaw) -> tuple[np.ndarray, ...]:
        """The paths' mode, and the counts' log mean, scores and weights there."""
        mode = self.integrate(base, law).mode
        peak = np.where(self.observed, base + mode, -np.inf)
        return mode, peak, *density_slopes(self.counts, peak, law.alpha)

    def _sites(
        self, law: ShockLaw, mode: np.ndarray, scores: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the counts and the effect's prior add to a path's precision, and their pull."""
        held, pull, firms = weights.copy(), weights * mode + scores, np.arange(len(mode))
        held[firms, self.first] += law.effect_precision
        pull[firms, self.first] += law.effect_precision * law.effect_mean
        return held, pull

    @cached_property
    def _factorials(self) -> np.ndarray:
        return gammaln(self.counts + 1).sum(axis=1)

    @cached_property
    def _stirling(self) -> np.ndarray:
        """Laplace's error in the integral over a Poisson firm's effect, which is known."""
        total = self.counts.sum(axis=1)
        return gammaln(total) - (total - 0.5) * np.log(total) + total - np.log(2 * np.pi) / 2

    @cached_property
    def _given_total(self) -> np.ndarray:
        # Over a flat effect, any mixture of Poisson laws gives a total n the weight 1 / n.
        return np.log(self.counts.sum(axis=1)) + self._stirling


def draw_normal_paths(
    values: np.ndarray, observed: np.ndarray, noise: float, law: ShockLaw, rng: np.random.Generator
) -> np.ndarray:
    """(firm, year): paths, given `values` that measure them with normal `noise` where observed."""
    held, first = observed / noise**2, (np.arange(len(values)), observed.argmax(axis=1))
    pull = held * values
    held[first] += law.effect_precision
    pull[first] += law.effect_precision * law.effect_mean
    mean, moves = _normal_paths(
        law, held, pull, rng.standard_normal((1, len(held), held.shape[1] + 1))
    )
    return mean + moves[0]


def _gamma_draws(shape: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, firm). Many are stratified quantiles, which move smoothly with the shape."""
    if count < 10:
        return np.maximum(rng.gamma(shape, size=(count, len(shape))), 1e-300)
    strata = rng.permuted(np.tile(np.arange(count), (len(shape), 1)), axis=1).T
    return np.maximum(gammaincinv(shape, (strata + rng.random(strata.shape)) / count), 1e-300)


def _normal_paths(
    law: ShockLaw, weights: np.ndarray, pull: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of paths with precision prior + diag(weights), and deviations from it.

    The mean is the covariance times `pull`. `noise` is (draw, firm, year + 1), standard normal.
    """
    from .shock_kernel import normal_paths

    arrays = (np.ascontiguousarray(each, dtype=float) for each in (weights, pull, noise))
    mean, moves = normal_paths(float(law.rho), float(law.sigma), *arrays)
    return mean, moves


def approximation_warning(corrections: Iterable[float]) -> tuple[float, list[str]]:
    """The most that Laplace's method moves any estimate, in standard errors, and a warning.

    `corrections` are at draws from the estimates' distribution. To first order a mean moves by
    its covariance with them, which their standard deviation bounds. Each is costly, so eight are
    taken, and the rest only if those leave the warning in doubt.
    """
    rest = iter(corrections)
    found = list(islice(rest, 8))
    found += rest if 0.3 < np.std(found, ddof=1) < 0.9 else []
    bound = float(np.std(found, ddof=1))
    text = (
        "Laplace's approximation, which integrates out the firms' effects and shocks, may move an "
        f"estimate by up to {bound:.1f} standard errors. Many small counts do this, and mostly to "
        "the variances. For the exact posterior, fit model.with_graph(model.build('generative'))."
    )
    return bound, [Caution(text, "approximation")] * (bound > 0.5)
