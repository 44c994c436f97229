"""The factor's predicted and smoothed laws for given parameters, by quadrature.

The state is one number, so each year's law is carried on a grid placed where its mass is. That
evaluates the ratio of integrals in the paper's equation 21 without simulation error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from ...models.patents.data import CountData
from ...models.patents.values import CountValues
from .eis import Cells, mode

_REACH = 8  # standard deviations on each side


@dataclass(frozen=True)
class Law:
    """A mixture of normals with one common variance, which may be zero."""

    nodes: np.ndarray
    log_weights: np.ndarray
    noise: float = 0.0

    @property
    def mean(self) -> float:
        return float(np.exp(self.log_weights) @ self.nodes)

    @property
    def variance(self) -> float:
        return float(np.exp(self.log_weights) @ (self.nodes - self.mean) ** 2 + self.noise)

    def expected_exp(self, loadings: np.ndarray) -> np.ndarray:
        """E[exp(loading * l)] for each loading."""
        exponents = np.outer(loadings, self.nodes) + self.log_weights
        with np.errstate(over="ignore"):
            return np.exp(exponents + loadings[:, None] ** 2 * self.noise / 2).sum(axis=1)

    def log_joint(self, points: np.ndarray) -> np.ndarray:
        """(point, node): each component's weighted log density, up to a constant."""
        return self.log_weights - (points[:, None] - self.nodes) ** 2 / (2 * self.noise)


def filter_factor(data: CountData, values: CountValues) -> tuple[list[Law], list[Law]]:
    """Each year's law of the factor given the earlier years, and given those and its own."""
    base, rho = data.masked(values.log_observable), values.rho
    law = Law(np.zeros(1), np.zeros(1), 1 / (1 - rho**2))
    predicted, updated = [], []
    for year in range(len(data.years)):
        predicted.append(law)
        cells = Cells(
            data.counts[None, :, year], base[None, :, year], values.loadings, values.alpha
        )
        centre = mode(cells, np.array([[1 / law.variance]]), law.mean)
        spread = (1 / law.variance + cells.slopes(centre)[1][0]) ** -0.5
        half = int(_REACH / min(0.6, 0.7 / spread))
        nodes = centre + spread * np.linspace(-_REACH, _REACH, 2 * half + 1)
        with np.errstate(over="ignore"):
            heights = cells.kernel(nodes[:, None])[:, 0] + logsumexp(law.log_joint(nodes), axis=1)
        updated.append(Law(nodes, heights - logsumexp(heights)))
        law = Law(rho * nodes, updated[-1].log_weights, 1.0)
    return predicted, updated


def smooth_factor(predicted: list[Law], updated: list[Law]) -> list[Law]:
    """Each year's law of the factor given all years, from `filter_factor`'s output."""
    smoothed = [updated[-1]]
    for now, ahead in zip(updated[-2::-1], predicted[:0:-1], strict=True):
        backward = softmax(ahead.log_joint(smoothed[-1].nodes), axis=1)
        with np.errstate(divide="ignore"):
            smoothed.append(Law(now.nodes, np.log(np.exp(smoothed[-1].log_weights) @ backward)))
    return smoothed[::-1]
