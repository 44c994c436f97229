"""The endogenous regressors' regressions on the instruments, and the outcome's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models.effects import Projection
from ...models.regression.data import RegressionData
from ...models.regression.likelihood import Solution, maximise
from ..classical.covariance import Covariance, covariance
from ..classical.errors import Errors
from ..classical.scores import Scores


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regressors `at` these positions are endogenous, and `z` are the outside instruments."""

    data: RegressionData
    at: list[int]
    exogenous: np.ndarray
    z: np.ndarray

    @property
    def names(self) -> list[str]:
        return [self.data.terms[each] for each in self.at]

    @cached_property
    def residuals(self) -> np.ndarray:
        """(row, endogenous)"""
        return self._unexplained(self.data.x[:, self.at])

    def correction(self, found: Solution, control: np.ndarray) -> np.ndarray:
        """(row, term): what the error in `residuals` adds to the scores of a fit that uses them."""
        weights = self.data.weights[:, None]
        moved = found.left * found.projection.weights[:, None] / weights
        return (moved - self._unexplained(moved)) * weights * (self.residuals @ control)[:, None]

    def reduced_forms(self, errors: Errors) -> tuple[np.ndarray, Covariance]:
        """The instruments' coefficients, (equation, instrument), and their covariance.

        The outcome's equation is first. If the model is right, it is beta times the others.
        """
        data, count = self.data, self.z.shape[1]
        x, root = np.hstack([self.z, self.exogenous]), np.sqrt(data.weights)[:, None]
        inverse = np.linalg.pinv(self._scaled).T[:, :count] / self._lengths[:count]
        slopes = (self._projection.residuals(data.x[:, self.at]) * root).T @ inverse
        errors_by_row = [each[:, None] * root for each in self.residuals.T]
        if data.counts:
            found = maximise(
                data.y,
                np.hstack([x, self.residuals]),
                data.offset,
                data.weights,
                data.effects,
                "poisson",
            )
            bread = np.linalg.inv(found.left.T @ (found.left * found.projection.weights[:, None]))
            scores = found.left * found.scores[:, None] + self.correction(
                found, found.beta[x.shape[1] :]
            )
            own = scores @ bread[:, :count]
        else:
            found = maximise(data.y, x, data.offset, data.weights, data.effects, "normal")
            errors_by_row.insert(0, found.scores[:, None] / root)
            own = inverse * errors_by_row[0]
        influence = np.hstack([own, *(inverse * each for each in errors_by_row[not data.counts :])])
        firms = len(data.sample.firms) if data.firms else 0
        used = x.shape[1] + data.effects.rank
        standard = influence.T @ influence
        if not data.counts:
            stacked = np.hstack(errors_by_row)
            standard = np.kron(stacked.T @ stacked / (len(root) - used), inverse.T @ inverse)
        scores = Scores(
            influence,
            data.sample.rows,
            np.eye(len(standard)),
            standard=standard,
            size=used - firms,
            firm_effects=firms,
        )
        return np.vstack([found.beta[:count], slopes]), covariance(scores, errors)

    @cached_property
    def _projection(self) -> Projection:
        return self.data.effects.weighted(self.data.weights)

    @cached_property
    def _weighted(self) -> np.ndarray:
        left = self._projection.residuals(np.hstack([self.z, self.exogenous]))
        return left * np.sqrt(self.data.weights)[:, None]

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self._weighted, axis=0)

    @property
    def _scaled(self) -> np.ndarray:
        return self._weighted / self._lengths

    def _unexplained(self, values: np.ndarray) -> np.ndarray:
        root = np.sqrt(self.data.weights)[:, None]
        left, basis = self._projection.residuals(values) * root, np.linalg.qr(self._scaled)[0]
        return (left - basis @ (basis.T @ left)) / root
