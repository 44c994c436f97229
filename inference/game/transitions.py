"""How a firm expects its rivals and the economy to move (Finger's equations 9 and 10).

The growth of M, of the rivals' mean log knowledge l = L / (N-1) and of Y are regressions. The
paper takes the ratio L[t+1] / L[t], which depends on the unit of knowledge; these take changes
in logs. Rivals and the economy are nearly the same for all firms in a year, so the information
in a panel is its number of years, and a short panel gets fewer regressors.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError
from ...models.game.model import InnovationGame

OUTCOMES = ("log M", "l", "log Y")
REGRESSORS = ("1", "log M", "l", "log Y", "diff(log M)", "diff(l)", "log F")
# For each outcome, the regressors beside the constant, in the order that they are admitted.
_PRIORITY = ((1, 4, 2, 5, 3), (2, 5, 1, 4, 3), (3,))
_YEARS_PER_REGRESSOR = 4


@dataclass(frozen=True, eq=False)
class Transitions:
    """Next year's changes in `OUTCOMES`, as normal with a mean that is linear in `REGRESSORS`."""

    coefficients: np.ndarray
    """(outcome, regressor); zero for a regressor that is left out."""
    root: np.ndarray
    """(outcome, shock): a square root of the covariance. The economy's shock is its own."""

    @property
    def table(self) -> pd.DataFrame:
        """The coefficients and each equation's residual standard deviation."""
        table = pd.DataFrame(self.coefficients, [f"diff({x})" for x in OUTCOMES], list(REGRESSORS))
        return table.assign(sd=np.linalg.norm(self.root, axis=1))


@dataclass(frozen=True, eq=False)
class History:
    """The market's firm-years. Both arrays are NaN where a year before or after is unknown."""

    regressors: np.ndarray
    """(row of the panel, regressor)"""
    changes: np.ndarray
    """(row of the panel, outcome)"""
    years: np.ndarray

    def regress(self, react: bool, rng: np.random.Generator | None = None) -> Transitions:
        """Least squares, with own knowledge if rivals `react`.

        With `rng`, a draw from the Bayesian bootstrap of years.
        """
        known = np.isfinite(self.changes).all(axis=1) & np.isfinite(self.regressors[:, :4]).all(1)
        known &= np.isfinite(self.regressors[:, -1])
        years, position = np.unique(self.years[known], return_inverse=True)
        if len(years) < 3:
            raise DataError(
                f"The rivals' transitions need four years running in which knowledge is known, "
                f"and this panel has {len(years)} change(s) from one year to the next."
            )
        allowed = max(len(years) // _YEARS_PER_REGRESSOR, 1)
        weights = (rng.exponential(size=len(years)) if rng else np.ones(len(years)))[position]
        x, y = self.regressors[known], self.changes[known]
        usable = np.isfinite(x).all(axis=1) if allowed > 1 else np.ones(len(x), dtype=bool)
        if len(set(position[usable])) < len(years) / 2:
            allowed, usable = 1, np.ones(len(x), dtype=bool)
        x, y, weights = x[usable], y[usable], weights[usable] / weights[usable].sum()

        coefficients, residuals = np.zeros((len(OUTCOMES), len(REGRESSORS))), np.empty(y.shape)
        for at, order in enumerate(_PRIORITY):
            columns = [*order[:allowed], *([6] if react and at < 2 else [])]
            means = weights @ x[:, columns]
            centred, target = x[:, columns] - means, y[:, at] - weights @ y[:, at]
            # A constant economy, and a lone rival whose l is log M, leave columns without rank.
            centred[:, np.ptp(centred, axis=0) < 1e-12] = 0
            roots = np.sqrt(weights)
            slopes = np.linalg.lstsq(centred * roots[:, None], target * roots, rcond=1e-8)[0]
            coefficients[at, [0, *columns]] = weights @ y[:, at] - means @ slopes, *slopes
            residuals[:, at] = (target - centred @ slopes) * roots
        covariance = residuals.T @ residuals
        covariance[2, :2] = covariance[:2, 2] = 0
        values, vectors = np.linalg.eigh(covariance)
        return Transitions(coefficients, (vectors * np.sqrt(values.clip(0))) @ vectors.T)


def history(model: InnovationGame) -> History:
    """Every firm-year with knowledge, those without R&D included."""
    frame, lag = model.market.frame, model.panel.lag
    levels = [np.log(frame["M"]), frame["L"] / (model.market.size - 1), np.log(frame["Y"])]
    grown = [each - lag(each) for each in levels[:2]]
    own = np.log(frame["F"].where(frame["F"] > 0))
    return History(
        np.column_stack([np.ones(len(frame)), *levels, *grown, own]),
        np.column_stack([lag(each, -1) - each for each in levels]),
        frame["year"].to_numpy(),
    )


def rivals_can_react(model: InnovationGame) -> bool:
    """Whether the panel can show how rivals respond to one firm: it needs more years than firms.

    A firm's rivals are the industry less itself. With many firms and few years, the coefficient
    of its own knowledge only undoes that subtraction, yet BBL would read it as a strategic effect.
    """
    return len(model.sample.years) > model.market.size
