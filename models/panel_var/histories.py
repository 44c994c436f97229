"""The data in the form that `shock_likelihood` reads: each firm's years, whole."""

from dataclasses import dataclass

import numpy as np

from .data import VarData
from .layout import Layout

EXACT, FOR_SAMPLING = 1e-10, 1e-2
"""The relative change in the firms' weights at which they count as settled. The log-likelihood's
error is of the order of its square."""


@dataclass(frozen=True, eq=False)
class Histories:
    """It answers to the same calls as `Products`."""

    design: np.ndarray
    """(block, column): the histories of `precision`, pattern by pattern. The columns are the
    variables and regressors less their origin, then a one in each year that was observed."""
    patterns: np.ndarray
    """(pattern, 2 + year), as in `precision`."""
    firms: np.ndarray
    """(firm, 6), sorted by industry, pattern and first year. Each has its industry, its pattern,
    where it starts among the industry's shocks and in the flattened histories, how many numbers
    its density covers, and whether it is the last of a run with the same industry and years."""
    weights: np.ndarray
    """(firm,): where the search for the firms' weights starts. Each call leaves its own here."""
    settings: np.ndarray
    """Whether first observations are modelled, shocks are common and tails are Student's, and
    the tolerance."""
    order: np.ndarray
    """(firm,): each of the sample's firms' position in `firms`."""

    @classmethod
    def of(
        cls, data: VarData, layout: Layout, industry: np.ndarray, only: int | None = None
    ) -> "Histories":
        """Given each firm's `industry` as a number, for all firms or `only` one industry's."""
        rows = np.flatnonzero(industry[data.firm] == only if only is not None else data.firm >= 0)
        first, year, k = data.first[rows], data.year[rows] - data.year.min(), data.size
        firm = np.cumsum(first) - 1
        industry = np.unique(industry[data.firm[rows][first]], return_inverse=True)[1]
        age = year - year[first][firm]
        table = np.zeros((firm[-1] + 1, np.ptp(data.year) + 2), dtype=np.int64)
        table[firm, 0], table[firm, 1 + age] = age + 1, np.diff(age, prepend=0).clip(0)
        kinds, pattern, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)

        by_pattern, blocks = np.argsort(pattern, kind="stable"), table[:, 0] + 1
        begins = np.empty_like(blocks)
        begins[by_pattern] = np.cumsum(blocks[by_pattern]) - blocks[by_pattern]
        design = np.zeros((blocks.sum(), len(layout.origin) + 1))
        design[begins, 0] = 1
        design[begins[firm] + 1 + age] = np.c_[data.values[rows] - layout.origin, np.ones(len(age))]

        initial = layout.start != "fixed"
        numbers = k * (np.bincount(firm) - (not initial))
        order = np.lexsort((year[first], pattern, industry))
        firms = np.column_stack([industry, pattern, k * year[first], k * begins, numbers])[order]
        last = np.append(np.diff(firms[:, :3], axis=0).any(axis=1), True)
        return cls(
            design=design,
            patterns=np.ascontiguousarray(np.column_stack([counts, kinds]), dtype=np.int64),
            firms=np.ascontiguousarray(np.column_stack([firms, last]), dtype=np.int64),
            weights=np.ones(len(firms)),
            settings=np.array([initial, bool(layout.common), layout.student, EXACT], dtype=float),
            order=np.argsort(order),
        )

    def loglik(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        return self._evaluate(theta)[:2]

    def for_sampling(self, near: np.ndarray) -> list[np.ndarray]:
        """The likelihood's arguments after `theta`, with the weights that it has at `near`."""
        self._evaluate(near)
        settings = np.append(self.settings[:3], FOR_SAMPLING)
        return [self.design, self.patterns, self.firms, self.weights.copy(), settings]

    def by_firm(self, theta: np.ndarray) -> np.ndarray:
        """(firm,): terms that add up to each industry's log-likelihood.

        With common shocks, each is the firm's log density averaged over their posterior, less an
        equal share of that posterior's divergence from their prior.
        """
        return self._evaluate(theta)[2][self.order]

    def hidden(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The firms' mean weights, and the means and covariances of the industries' states."""
        *_, weights, states = self._evaluate(theta)
        means = states[:, -1]
        return weights[self.order], means, states[:, :-1] - means[:, :, None] * means[:, None]

    def _evaluate(self, theta: np.ndarray) -> tuple:
        from .shock_likelihood import evaluate

        data = self.design, self.patterns, self.firms, self.weights, self.settings
        found = evaluate(np.ascontiguousarray(theta), *data)
        self.weights[:] = found[3] if np.all((found[3] > 1e-12) & (found[3] < 1e12)) else 1
        return found
