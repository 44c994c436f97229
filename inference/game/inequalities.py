"""The profit function that best makes the estimated policy optimal (Finger's equation 13).

No alternative policy may be worth more than the estimated one. Each violation is the gain from
an alternative: its change in the discounted terms of profit, times their coefficients, less its
change in discounted R&D. The distance is the sum of their squares. Under firm effects a firm's
profit is a multiple of the typical firm's, and the log of that multiple is linear in its effects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from ...models.game.profit import PAIRS, coefficients, cournot_root, form_of

LEVELS = np.geomspace(0.1, 1e4, 26)
"""The typical firm's profits that are tried, as multiples of its R&D."""
_BARELY_MOVED = 1e-3
_RIDGE = 1e-3  # keeps a multiple at one where firms' effects hardly differ


@dataclass(frozen=True, eq=False)
class Inequalities:
    """Each alternative policy less the estimated one, from each start."""

    terms: np.ndarray
    """(inequality, term), about the typical firm."""
    cost: np.ndarray
    typical: np.ndarray
    """The typical firm's `variables`."""

    @classmethod
    def of(cls, sums: np.ndarray, typical: np.ndarray, relative: bool) -> "Inequalities":
        """From `Values.sums`. If `relative`, in units of each start's own discounted R&D."""
        changes = sums[:, 1:] - sums[:, :1]
        if relative:
            changes /= sums[:, :1, -1:]
        changes = changes.reshape(-1, sums.shape[-1])
        return cls(np.ascontiguousarray(changes[:, :-1]), changes[:, -1], typical)

    @property
    def centring(self) -> np.ndarray:
        """The matrix that takes `variables` to their distances from the typical firm's."""
        matrix = np.eye(6)
        matrix[1:, 0] = -self.typical[1:]
        return matrix

    def gains(self, form: np.ndarray) -> np.ndarray:
        """Each alternative's gain under this profit function."""
        back = np.linalg.inv(self.centring)
        return self.terms @ coefficients(back.T @ form @ back) - self.cost

    def distance(self, form: np.ndarray) -> float:
        """Equation 13, as a share of its value when knowledge earns nothing."""
        return float((self.gains(form).clip(0) ** 2).sum() / (self.cost.clip(max=0) ** 2).sum())

    def unrestricted(self, states: np.ndarray, restricted: np.ndarray) -> tuple[np.ndarray, int]:
        """The form with 18 terms, and the number of their combinations that the policies move.

        Combinations are compared at an equal spread over `states`, (state, variable). Left free,
        those that hardly move would grow without limit to fit noise, and take marginal profits
        with them, so they stay as in the `restricted` form.
        """
        first, second = np.transpose(PAIRS)
        centred = states @ self.centring.T
        spread = centred[:, first] * centred[:, second]
        spread -= spread.mean(axis=0)
        size = np.linalg.norm(spread, axis=0)
        size[size == 0] = np.inf
        _, roots, vectors = np.linalg.svd(spread / size, full_matrices=False)
        varies = roots > 1e-7 * roots[0]
        directions = vectors[varies].T / roots[varies] / size[:, None]

        basis, roots, vectors = np.linalg.svd(self.terms @ directions, full_matrices=False)
        moved = roots > _BARELY_MOVED * roots[0]
        basis, base = basis[:, moved], self.gains(restricted) + self.cost
        found = self._minimise(lambda x: base + basis @ x, lambda x: basis, np.zeros(moved.sum()))
        change = form_of(directions @ (found / roots[moved] @ vectors[moved]))
        total = restricted + self.centring.T @ change @ self.centring
        return form_of(coefficients(total)), int(moved.sum())

    def restricted(
        self, firms: int, levels: np.ndarray, economy: bool, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of the typical firm's profits, the best K, D_Y, D_F and gamma, (level, 4), and
        the slopes of a firm's log multiple in its `effects`, which are (inequality, effect).

        The data fix products such as K * gamma, and hardly K. So the search holds the typical
        profit, r**2, and moves what its slopes depend on: D_Y / r, 2 r D_F and 2 r gamma.
        """
        parts = np.array([cournot_root(each, firms) for each in np.eye(4)])
        constant, free = parts[0], slice(0 if economy else 1, 3)
        linear = np.array([self._changes(constant, each) for each in parts[2:]]).T
        size = np.linalg.norm(linear, axis=0)
        point = np.append(0.0, np.linalg.lstsq(linear / size, self.cost)[0] / size)[free]
        count, point = len(point), np.append(point, np.zeros(effects.shape[1]))
        found, slopes = np.zeros((len(levels), 4)), np.zeros((len(levels), effects.shape[1]))
        for at in np.argsort(-levels):
            r = np.sqrt(levels[at])
            units = np.array([r, 1 / (2 * r), 1 / (2 * r)])[free]
            point = self._at_level(r * constant, parts[1:][free] * units[:, None], effects, point)
            found[at, 1:][free], slopes[at] = point[:count] * units, point[count:]
            found[at, 0] = r - cournot_root(found[at], firms) @ self.typical
        return found, slopes

    def valued(self, logs: np.ndarray) -> "Inequalities":
        """With each inequality's profit multiplied by `exp(logs)`."""
        return replace(self, terms=self.terms * np.exp(logs)[:, None])

    def _at_level(
        self, base: np.ndarray, parts: np.ndarray, effects: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        # Profit is quadratic in the parameters, so its terms are combined once.
        roots, count = np.vstack([base, parts]), len(parts)
        pairs = np.array([[self._changes(one, other) for one in roots] for other in roots])

        def parts_at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.append(1.0, x[:count]), np.exp((effects @ x[count:]).clip(-20, 20))

        def value(x: np.ndarray) -> np.ndarray:
            weights, multiples = parts_at(x)
            return weights @ (weights @ pairs) * multiples / 2

        def slopes(x: np.ndarray) -> np.ndarray:
            weights, multiples = parts_at(x)
            return np.vstack([weights @ pairs[1:] * multiples, value(x) * effects.T]).T

        return self._minimise(value, slopes, start, _RIDGE * np.eye(len(start))[count:])

    def _changes(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The change in twice the product of two linear functions of the centred variables."""
        return self.terms @ coefficients(np.outer(first, second) + np.outer(second, first))

    def _minimise(
        self, value: Callable, slopes: Callable, start: np.ndarray, ridge: np.ndarray | None = None
    ) -> np.ndarray:
        unit, rows = (
            np.linalg.norm(self.cost),
            np.zeros((0, len(start))) if ridge is None else ridge,
        )
        sizes = np.linalg.norm(np.vstack([slopes(start) / unit, rows]), axis=0)
        return least_squares(
            lambda x: np.append((value(x) - self.cost).clip(0) / unit, rows @ x),
            start,
            lambda x: np.vstack([slopes(x) * (value(x) > self.cost)[:, None] / unit, rows]),
            method="lm",
            x_scale=1 / (sizes + 1e-12),
            # Where no inequality is violated, the ridge alone would creep along their edges.
            ftol=1e-3 if len(rows) else 1e-8,
            max_nfev=20 if len(rows) else None,
        ).x
