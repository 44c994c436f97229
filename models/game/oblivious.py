"""An oblivious equilibrium (Weintraub, Benkard and Van Roy, 2008), and panels drawn from it.

Each firm does its best against the long-run mean of its rivals' knowledge, M, and of the sum of
their logs, L. In equilibrium the firms' plans bring those means about.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...data_prep.errors import EstimationError, OptionError, require_count
from ..base import FROM_ZERO, require_numbers
from .bellman import FirmProblem, Solution, Technology, interpolate
from .market import RETENTION

RESIDUAL = 1e-4
"""The largest Bellman residual of a solution."""
_SPACING = 0.2
_AGREED = 1e-6
_AT_CEILING = 0.02


@dataclass(frozen=True, eq=False)
class Primitives:
    """An industry whose profits and technology are known, for `solve_industry`.

    Parameters
    ----------
    profit
        Yearly profit before R&D, as a function of arrays `(F, M, L)`: own knowledge, the rivals'
        mean knowledge, and the sum of their logs.
    innovation
        Expected innovations, as a function of arrays `(R, F, M, L, s)`.
    knowledge
        The least and greatest knowledge that a firm can have. The solver refuses a solution in
        which firms stay near the greatest.
    dispersion
        The variance of innovations over their mean.
    firms
        The number of firms.
    sd
        The standard deviation of log R&D around the firm's plan.
    p_stay, p_rise
        The chance of the high state, `s = 1`, after a high and after a low year.
    productivity, value
        For each firm, the logs of permanent multiples of its innovations and of its profit.
    discount, threshold
        As in `bbl` and `InnovationGame`.

    Examples
    --------
    >>> known = ib.Primitives(
    ...     profit=lambda F, M, L: 100 * np.log(F),
    ...     innovation=lambda R, F, M, L, s: 1.7 * R**0.3 * F**0.55 * np.exp(0.4 * s),
    ...     knowledge=(50, 100_000),
    ...     dispersion=40,
    ... )
    >>> ib.solve_industry(known).residual < 1e-4
    True
    """

    profit: Callable[..., Any]
    innovation: Callable[..., Any]
    knowledge: tuple[float, float]
    dispersion: float
    firms: int = 50
    sd: float = 0.3
    p_stay: float = 0.8
    p_rise: float = 0.2
    productivity: Any = 0.0
    value: Any = 0.0
    discount: float = 0.95
    threshold: float = 1.0

    def __post_init__(self) -> None:
        require_count("firms", self.firms, least=2)
        for name in ("profit", "innovation"):
            if not callable(getattr(self, name)):
                raise OptionError(f"{name} must be a function, not {getattr(self, name)!r}.")
        low, high = require_numbers("knowledge", self.knowledge, (2,), 0)
        if high < 2 * low:
            raise OptionError(f"knowledge must be (least, greatest), not {self.knowledge!r}.")
        for name in ("dispersion", "threshold"):
            require_numbers(name, getattr(self, name), (), 0)
        for name in ("p_stay", "p_rise"):
            require_numbers(name, getattr(self, name), (), FROM_ZERO, np.nextafter(1, 2))
        require_numbers("sd", self.sd, (), FROM_ZERO)
        require_numbers("discount", self.discount, (), 0, 1)
        for name in ("productivity", "value"):
            values = require_numbers(name, getattr(self, name), (self.firms,))
            object.__setattr__(self, name, values)

    @classmethod
    def example(
        cls, firms: int = 50, productivity_sd: float = 0.35, value_sd: float = 0.0, seed: int = 0
    ) -> Self:
        """A Cournot industry in which knowledge lowers costs, of about the paper's firms' size.

        Parameters
        ----------
        firms
            The number of firms.
        productivity_sd, value_sd
            The spread of the firms' permanent differences, which are drawn as normal.
        seed
            For those draws.

        Returns
        -------
        Primitives
            Profit is `(20 + 2.6 * (log F - rivals' mean log F))**2`, and expected innovations
            are `1.6 * R**0.3 * F**0.55 * exp(0.4 * s)`.

        Examples
        --------
        >>> ib.Primitives.example(firms=20).productivity.shape
        (20,)
        """
        require_count("firms", firms, least=2)
        draws = np.random.default_rng(seed).standard_normal((2, firms))
        return cls(
            profit=lambda F, M, L: np.maximum(20 + 2.6 * (np.log(F) - L / (firms - 1)), 0) ** 2,
            innovation=lambda R, F, M, L, s: 1.6 * R**0.3 * F**0.55 * np.exp(0.4 * s),
            knowledge=(10, 1e6),
            dispersion=40,
            firms=firms,
            productivity=productivity_sd * draws[0],
            value=value_sd * draws[1],
        )

    @cached_property
    def types(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct pairs of productivity and value, (type, 2), and each firm's type."""
        pairs = np.column_stack([self.productivity, self.value])
        distinct, which = np.unique(pairs, axis=0, return_inverse=True)
        return distinct, which.ravel()

    @cached_property
    def technology(self) -> Technology:
        low, high = np.log(self.knowledge)
        grid = np.linspace(low, high, max(int((high - low) / _SPACING), 30))
        chain = np.array([[1 - self.p_rise, self.p_rise], [1 - self.p_stay, self.p_stay]])
        return Technology(grid, self.sd, self.dispersion, self.threshold, chain, self.discount)

    def grouped(self, halvings: int) -> Self:
        """With the firms in at most `2**halvings` groups, each at its members' mean."""
        pairs, groups = np.column_stack([self.productivity, self.value]), [np.arange(self.firms)]
        for _ in range(halvings):
            halves = []
            for members in groups:
                centred = pairs[members] - pairs[members].mean(axis=0)
                order = np.argsort(centred @ np.linalg.svd(centred)[2][0], kind="stable")
                halves += [each for each in np.array_split(members[order], 2) if each.size]
            groups = halves
        for members in groups:
            pairs[members] = pairs[members].mean(axis=0)
        return replace(self, productivity=pairs[:, 0], value=pairs[:, 1])


@dataclass(frozen=True, eq=False)
class Solved:
    """Each type's plans, and the rivals against which they are best."""

    primitives: Primitives
    solution: Solution
    rivals: np.ndarray
    """log M, and the mean of log F."""
    steps: int

    @property
    def moments(self) -> tuple[float, float]:
        """M and L."""
        return _moments(self.primitives, self.rivals)

    def plan(self, F: Any, s: Any, firm: Any) -> np.ndarray:
        """Planned log R&D, for arrays that broadcast together."""
        plans, grid = self.solution.plans, self.primitives.technology.grid
        row = 2 * self.primitives.types[1][firm] + np.asarray(s, dtype=np.int64)
        return interpolate(plans.reshape(-1, len(grid)), grid, np.log(F), row)

    def by_firm(self, values: np.ndarray) -> np.ndarray:
        """(firm,): the long-run mean of `values`, which are given by state."""
        return (self.solution.long_run() * values).sum(axis=(1, 2))[self.primitives.types[1]]

    def history(
        self, years: int, rho: float, rng: np.random.Generator, burn_in: int = 100
    ) -> np.ndarray:
        """(R innovations F s, year, firm), in the long run. Errors have the persistence `rho`."""
        known, firm = self.primitives, np.arange(self.primitives.firms)
        F = np.exp(self.by_firm(known.technology.grid))
        s, error = rng.random(known.firms) < 0.5, rng.normal(0, known.sd, known.firms)
        found = np.empty((4, burn_in + years, known.firms))
        for year in range(burn_in + years):
            R, others = np.exp(self.plan(F, s, firm) + error), known.firms - 1
            mean = known.innovation(R, F, (F.sum() - F) / others, np.log(F).sum() - np.log(F), s)
            made = rng.gamma(mean * np.exp(known.productivity) / known.dispersion, known.dispersion)
            made[made < known.threshold] = 0
            found[:, year] = R, made, F, s
            F = (RETENTION * F + made).clip(*known.knowledge)
            s = rng.random(known.firms) < np.where(s, known.p_stay, known.p_rise)
            error = rng.normal(rho * error, known.sd * np.sqrt(1 - rho**2))
        return found[:, burn_in:]


def equilibrium(
    known: Primitives,
    price: float,
    iterations: int = 100,
    rivals: np.ndarray | None = None,
    plans: np.ndarray | None = None,
) -> Solved:
    """Solve by Broyden's method on the rivals' moments, from `rivals` and `plans` if given."""
    grid = known.technology.grid
    shares = np.bincount(known.types[1]) / known.firms
    rivals = np.full(2, grid.mean()) if rivals is None else rivals
    inverse, step, before = -np.eye(2), np.zeros(2), np.zeros(2)
    for count in range(1, iterations + 1):
        solution = best_response(known, price, rivals, iterations, plans)
        plans, mass = solution.plans, shares @ solution.long_run().sum(axis=1)
        gap = np.array([np.log(max(mass @ np.exp(grid), np.exp(grid[0]))), mass @ grid]) - rivals
        if np.abs(gap).max() < _AGREED:
            _require_inside(grid, solution, shares)
            return Solved(known, solution, rivals, count)
        if count > 1:
            change = inverse @ (gap - before)
            inverse += np.outer(step - change, step @ inverse) / (step @ change)
        # A step against the gap would head for an equilibrium that the industry moves away from.
        if not -inverse @ gap @ gap > 0:
            inverse = -np.eye(2)
        step, before = -inverse @ gap, gap
        step = step / max(1.0, np.abs(step).max() / 2)
        rivals = rivals + step
    _require_inside(grid, solution, shares)
    raise EstimationError(
        f"The industry did not reach an equilibrium in {iterations} steps: the knowledge that "
        f"firms expect of their rivals is still {np.abs(gap).max():.1e} in logs from what their "
        "plans bring about. Raise iterations, or weaken the effect of rivals."
    )


def best_response(
    known: Primitives,
    price: float,
    rivals: np.ndarray,
    iterations: int = 100,
    plans: np.ndarray | None = None,
) -> Solution:
    """Each type's optimal plans against `rivals`."""
    F, (M, L) = np.exp(known.technology.grid), _moments(known, rivals)
    productivity, value = known.types[0].T
    shape, s = (len(value), 2, len(F)), np.arange(2.0)[:, None, None]
    with np.errstate(all="ignore"):
        profit = np.broadcast_to(known.profit(F, M, L), F.shape)
    if not (np.isfinite(profit).all() and np.ptp(profit) > 0):
        raise EstimationError(
            f"Profit must be finite, and vary with knowledge, from F = {F[0]:.3g} to {F[-1]:.3g}. "
            f"With rivals at M = {M:.3g} it does not."
        )

    def log_innovations(log_rd: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            mean = known.innovation(np.exp(log_rd), F[:, None], M, L, s) + 0 * log_rd
        if not (mean >= 0).all():
            raise EstimationError(
                "Expected innovations are negative or have no value at some R&D and knowledge "
                "that the solver tries. Write them in logs or powers of R and F."
            )
        return np.log(mean + 1e-300) + productivity[:, None, None, None]

    # No firm spends a hundred times the range of its profit, and a billionth of that is nothing.
    scale = np.log(np.ptp(profit) / price)
    slope = np.abs(np.gradient(profit, known.technology.grid))
    bounds = np.log(np.median(slope) / price + 1e-9 * np.exp(scale)) - 12, scale + value.max() + 5
    if plans is None:
        plans = np.log(slope / price / 3 + np.exp(bounds[0] + 6)) + value[:, None, None]
    # The level of profit changes no choice, and would cost digits.
    flow = np.exp(value)[:, None, None] * (profit - np.median(profit))
    problem = FirmProblem(known.technology, flow, log_innovations, price, bounds)
    solution = problem.solve(np.broadcast_to(plans, shape).clip(*bounds), iterations)
    if not solution.residual < RESIDUAL:
        raise EstimationError(
            f"The firm's problem did not converge in {iterations} steps: the Bellman residual is "
            f"{solution.residual:.1e} of a year's R&D, above {RESIDUAL:g}. Raise iterations. If "
            "that does not help, returns to R&D may be increasing, so that no plan is best."
        )
    return solution


def _moments(known: Primitives, rivals: np.ndarray) -> tuple[float, float]:
    return float(np.exp(rivals[0])), float((known.firms - 1) * rivals[1])


def _require_inside(grid: np.ndarray, solution: Solution, shares: np.ndarray) -> None:
    near = np.exp(-((np.arange(len(grid))[::-1] / 2) ** 2))
    if (share := shares @ solution.long_run().sum(axis=1) @ near) > _AT_CEILING:
        raise EstimationError(
            f"The industry has no equilibrium below the greatest knowledge allowed, "
            f"{np.exp(grid[-1]):.3g}: in the long run {min(share, 1):.0%} of firms are near it. "
            "Returns to knowledge, in innovations and in profit together, do not diminish enough. "
            "A first stage without firm_effects overstates them."
        )
