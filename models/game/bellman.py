"""One firm's R&D problem, with its rivals held at their long-run level.

    V(F, s) = profit(F) + max over plans of E[-price * R + discount * V(0.85 * F + innovations, s')]
    log R   = plan + Normal(0, sd)

V is a cubic spline in log F. Next year's knowledge depends on the plan only through expected
innovations, so one table of moves serves every plan, price and type of firm. Value iteration
evaluates each plan exactly before improving it (Howard's method), and takes about ten steps.
Arrays over states are (type, s, point of the grid).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from .gamma import gamma_draws
from .market import RETENTION

_RATES = np.linspace(-12, 5, 69)
"""The logs of expected innovations over knowledge at which moves are tabulated."""
_STEP = 0.02
_SKEWED = 5.0
"""The Gamma's shape below which it is far from a bell."""


def _normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


_ERRORS, _ERROR_WEIGHTS = _normal_nodes(5)
_LUCK, _LUCK_WEIGHTS = _normal_nodes(11)


@cache
def _to_coefficients(points: int) -> np.ndarray:
    """(points + 2, points): from values on an even grid to a not-a-knot spline's coefficients."""
    shape = points, points + 2
    values = (np.eye(*shape) + 4 * np.eye(*shape, k=1) + np.eye(*shape, k=2)) / 6
    end = np.pad([1.0, -4, 6, -4, 1], (0, points - 3))
    return np.linalg.inv(np.vstack([values, end, end[::-1]]))[:, :points]


def _basis(x: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., 4): the B-splines that are not zero at `x`, and their values. `x` stops at the ends."""
    place = ((x - grid[0]) / (grid[1] - grid[0])).clip(0, len(grid) - 1 - 1e-9)
    cell = place.astype(np.int64)
    t = place - cell
    u = 1 - t
    parts = u * u * u, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t * t * t
    return cell[..., None] + np.arange(4), np.stack(parts, axis=-1) / 6


def _expectation(x: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(..., coefficient): what gives a spline's mean over `x`, (..., node), under `weights`."""
    cells, values = _basis(x, grid)
    size, count = len(grid) + 2, x[..., 0].size
    cells += size * np.arange(count).reshape(*x.shape[:-1], 1, 1)
    sums = np.bincount(cells.ravel(), (values * weights[:, None]).ravel(), size * count)
    return sums.reshape(*x.shape[:-1], size)


def interpolate(values: np.ndarray, grid: np.ndarray, x: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The spline through each `row` of `values`, (row, point), at `x`."""
    cells, weights = _basis(np.asarray(x), grid)
    coefficients = values @ _to_coefficients(len(grid)).T
    return (coefficients[np.asarray(row)[..., None], cells] * weights).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Technology:
    """How plans turn into knowledge. `grid` is even in log F, and knowledge stops at its ends."""

    grid: np.ndarray
    sd: float
    dispersion: float
    threshold: float
    chain: np.ndarray
    """(s, next s)"""
    discount: float

    @cached_property
    def moves(self) -> np.ndarray:
        """(point, coefficient of a spline in the rate, next point)"""
        shapes = np.exp(self.grid[:, None] + _RATES) / self.dispersion
        table = np.where(shapes[..., None] < _SKEWED, self._skewed(shapes), self._bell(shapes))
        return _to_coefficients(len(_RATES)) @ table @ _to_coefficients(len(self.grid))

    def _later(self, innovations: np.ndarray) -> np.ndarray:
        return np.log(RETENTION * np.exp(self.grid)[:, None, None] + innovations)

    def _bell(self, shapes: np.ndarray) -> np.ndarray:
        """Normal quadrature through the Gamma's quantiles, scaled to the mean that is recorded."""
        luck = np.broadcast_to(_LUCK, (*shapes.shape, len(_LUCK)))
        found = gamma_draws(np.log(shapes)[..., None], 1.0, luck) + 1e-300
        recorded = shapes * special.gammaincc(shapes + 1, self.threshold / self.dispersion)
        found *= (self.dispersion * recorded / (found @ _LUCK_WEIGHTS))[..., None]
        return _expectation(self._later(found), _LUCK_WEIGHTS, self.grid)

    def _skewed(self, shapes: np.ndarray) -> np.ndarray:
        """Fixed amounts, weighted by their density. Quantiles would miss the rare large success."""
        low = np.log(max(self.threshold / self.dispersion, 1e-5))
        nodes, weights = np.polynomial.legendre.leggauss(48)
        half, shapes = max(np.log(40) - low, 0) / 2, np.minimum(shapes, _SKEWED)[..., None]
        logs = low + half * (nodes + 1)
        chances = half * weights * np.exp(shapes * logs - np.exp(logs) - special.gammaln(shapes))
        chances = np.concatenate([1 - chances.sum(axis=-1, keepdims=True), chances], axis=-1)
        amounts = np.append(0, self.dispersion * np.exp(logs))[:, None]
        return chances @ _expectation(self._later(amounts), np.ones(1), self.grid)


@dataclass(frozen=True, eq=False)
class Solution:
    """Where value iteration ended."""

    plans: np.ndarray
    values: np.ndarray
    moves: np.ndarray
    """(type, state, next state), with s and the point flattened."""
    residual: float
    """The largest gap in the Bellman equation, as a share of the firm's yearly outlay."""

    def long_run(self) -> np.ndarray:
        """Weights on the states that give a smooth function's long-run mean for each type."""
        size = self.moves.shape[-1]
        # The small leak to every state settles chains in which s never changes.
        system = np.eye(size) - (1 - 1e-9) * self.moves.transpose(0, 2, 1) + 1 / size
        weights = np.linalg.solve(system, np.ones((len(system), size, 1)))[..., 0]
        return (weights / weights.sum(axis=1, keepdims=True)).reshape(self.plans.shape)


@dataclass(frozen=True, eq=False)
class FirmProblem:
    """The problems of several types of firm, side by side."""

    technology: Technology
    profit: np.ndarray
    log_innovations: Callable[[np.ndarray], np.ndarray]
    """From log R&D to log expected innovations, both (type, s, point, node)."""
    price: float
    bounds: tuple[float, float]
    """The least and greatest plan."""

    def solve(self, plans: np.ndarray, iterations: int, tolerance: float = 1e-6) -> Solution:
        """Improve `plans` until none moves by `tolerance`, or `iterations` run out."""
        for left in reversed(range(iterations)):
            moves = self._moves(plans)
            flow = (self.profit - self._outlay(plans)).reshape(len(plans), -1, 1)
            system = np.eye(flow.shape[1]) - self.technology.discount * moves
            values = np.linalg.solve(system, flow).reshape(plans.shape)
            worth, before = self._worth(values), plans
            plans = self._improve(worth, self._improve(worth, plans))
            moved = self._relative(np.abs(self._outlay(plans) - self._outlay(before)), plans)
            if moved > tolerance and left:
                continue
            # Distant plans are tried too, so that a local optimum does not pass for the best.
            trials = np.array([(plans + step).clip(*self.bounds) for step in (0, -3, -1, 1, 3)])
            gains = np.array([worth(each) - self._outlay(each) for each in trials])
            residual = self._relative(np.abs(self.profit + gains.max(axis=0) - values), plans)
            if not (residual > tolerance and left):
                break
            plans = np.take_along_axis(trials, gains.argmax(axis=0)[None], axis=0)[0]
        return Solution(plans, values, moves, residual)

    def _outlay(self, plans: np.ndarray) -> np.ndarray:
        return self.price * np.exp(plans + self.technology.sd**2 / 2)

    def _relative(self, amounts: np.ndarray, plans: np.ndarray) -> float:
        """Where a firm spends next to nothing, its type's median outlay is the measure."""
        outlay = self._outlay(plans)
        return float((amounts / (outlay + np.median(outlay, axis=(1, 2), keepdims=True))).max())

    def _rates(self, plans: np.ndarray) -> np.ndarray:
        spent = plans[..., None] + self.technology.sd * _ERRORS
        return self.log_innovations(spent) - self.technology.grid[:, None]

    def _moves(self, plans: np.ndarray) -> np.ndarray:
        types, states, points = plans.shape
        weights = _expectation(self._rates(plans), _ERROR_WEIGHTS, _RATES)
        by_point = weights.reshape(types * states, points, -1).transpose(1, 0, 2)
        own = (by_point @ self.technology.moves).transpose(1, 0, 2)
        both = own.reshape(types, states, points, 1, points)
        both = both * self.technology.chain[:, None, :, None]
        return both.reshape(types, states * points, states * points)

    def _worth(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From plans to next year's discounted expected value."""
        rules = self.technology
        ahead = rules.discount * (rules.chain @ values).reshape(-1, values.shape[-1])
        table = (ahead @ rules.moves.reshape(-1, values.shape[-1]).T).ravel()
        offsets = (len(_RATES) + 2) * np.arange(values.size).reshape(*values.shape, 1, 1)

        def worth(plans: np.ndarray) -> np.ndarray:
            cells, weights = _basis(self._rates(plans), _RATES)
            return np.einsum("...nk,...nk->...n", table[cells + offsets], weights) @ _ERROR_WEIGHTS

        return worth

    def _improve(self, worth: Callable[[np.ndarray], np.ndarray], plans: np.ndarray) -> np.ndarray:
        """A Newton step on the log of marginal benefit over marginal cost, which is near linear."""
        less, same, more = (worth(plans + step) for step in (-_STEP, 0, _STEP))
        benefit = np.maximum((more - less) / (2 * _STEP), 1e-300)
        bend = ((more - 2 * same + less) / _STEP**2).clip(-20 * benefit, 0.8 * benefit) / benefit
        step = (np.log(benefit) - np.log(self._outlay(plans))) / (1 - bend)
        return (plans + step.clip(-1, 1)).clip(*self.bounds)
