"""The outcomes' reduced-form errors in a scenario's rows, given those in the fitted sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..scenario import Scenario
from .spells import Spells, square_root, stationary
from .system import System


@dataclass(frozen=True, eq=False)
class Disturbances:
    """The effects that a fit allows for, and where a scenario's rows stand among them."""

    scenario: Scenario
    system: System
    fitted_group: np.ndarray
    """(sample row,): the groups that have a covariance of their own."""
    group: np.ndarray
    """(row,)"""
    x: np.ndarray
    """(row, given variable)"""
    given: np.ndarray
    """Those variables' places in the system."""
    spells: Spells | None
    """The sample's rows that share an effect, if there are firm effects."""
    periods: np.ndarray
    """The sample's periods in which the year effect takes a step."""

    def year_steps(self, errors: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """(draw, step, outcome): by GLS on `errors`, (draw, sample row, outcome)."""
        assert self.spells is not None
        found = []
        for column, each in zip(errors.T, rho, strict=True):
            steps, values = (self.spells.innovations(x, each) for x in (self._steps, column))
            found.append(np.linalg.pinv(steps) @ values)
        return np.transpose(found)

    def without_years(self, errors: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return errors - self._steps @ steps

    def covariance(self, errors: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """(draw, group, outcome, outcome): the shocks', with one row's worth of the pooled one."""
        group = self.fitted_group
        if self.spells is not None:
            pairs = zip(errors.T, rho, strict=True)
            errors = np.transpose([self.spells.innovations(*each) for each in pairs])
            group = group[~self.spells.first]
        pooled, parts = errors.mT @ errors / len(group), range(self.fitted_group.max() + 1)
        own = (errors[:, group == at] for at in parts)
        return np.stack([(x.mT @ x + pooled) / (x.shape[1] + 1) for x in own], axis=1)

    def years(self, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draw, row, outcome). After the sample they follow a random walk with drift."""
        level = (self._period[:, None] >= self.periods) @ steps
        ahead, count = (self._period - self.system.period.max()).clip(0), len(self.periods)
        if not (count and ahead.any()):
            return level
        drift = steps.mean(axis=1, keepdims=True)
        root = (steps - drift) / np.sqrt(count - 1) if count > 1 else steps
        shocks = rng.standard_normal((len(steps), ahead.max() + 1, count)) @ root
        later = np.cumsum(drift + shocks[:, :1] / np.sqrt(count) + shocks[:, 1:], axis=1)
        return level + np.concatenate([0 * drift, later], axis=1)[:, ahead]

    def forecast(
        self, errors: np.ndarray, rho: np.ndarray, omega: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """What a firm's effect and its last earlier error lead one to expect, and a surprise.

        Both are (draw, row, outcome).
        """
        anchor, ahead = self._anchors
        surprise = rng.standard_normal((len(errors), len(anchor), errors.shape[2]))
        kinds, kind = np.unique(np.column_stack([self.group, ahead]), axis=0, return_inverse=True)
        for at, (group, years) in enumerate(kinds):
            kept = (rho[:, None] * rho[..., None]) ** years
            variance = stationary(rho, omega[:, int(group)]) * (1 - kept)
            surprise[:, kind == at] = surprise[:, kind == at] @ square_root(variance).mT
        if self.spells is None:
            return np.zeros_like(surprise), surprise

        effect = np.empty((len(errors), len(self.spells.starts), errors.shape[2]))
        for group in np.unique(self.fitted_group):
            rows = self.fitted_group == group
            found = Spells(self.spells.first[rows]).effects(errors[:, rows], rho, omega[:, group])
            effect[:, rows[self.spells.starts]] = (
                found.mean if self.scenario.exact else found.draw(rng)
            )
        effect = effect[:, self.spells.index[anchor]]
        expected = effect + rho[:, None] ** ahead[:, None] * (errors[:, anchor] - effect)
        if (new := (self.scenario.firm < 0) & np.isfinite(self.x).all(axis=1)).any():
            expected[:, new], surprise[:, new] = self._new_firms(errors, new, rng)
        return expected, surprise

    def _new_firms(
        self, errors: np.ndarray, new: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A level from the firm's mean regressors, with a fitted firm's misfit and surprises."""
        assert self.spells is not None
        spells, draw = self.spells, np.arange(len(errors))[:, None]
        firms = Spells(np.diff(self.scenario.everything.firm_index[new], prepend=-1) != 0)
        x = np.column_stack([np.ones(len(self.x)), self.x])
        old = spells.means(self._fitted_x)
        levels = spells.means(errors)
        slopes = np.linalg.pinv(old) @ levels
        donors = rng.integers(len(old), size=(len(errors), len(firms.starts)))
        level = firms.means(x[new]) @ slopes + (levels - old @ slopes)[draw, donors]
        rows = rng.integers(errors.shape[1], size=(len(errors), new.sum()))
        return level[:, firms.index], errors[draw, rows] - levels[draw, spells.index[rows]]

    @cached_property
    def _fitted_x(self) -> np.ndarray:
        return np.column_stack(
            [np.ones(len(self.system.values)), self.system.values[:, self.given]]
        )

    @cached_property
    def _steps(self) -> np.ndarray:
        return (self.system.period[:, None] >= self.periods).astype(float)

    @cached_property
    def _period(self) -> np.ndarray:
        """(row,), counted from the sample's first year."""
        everything = self.scenario.everything
        return everything.year_index - everything.years.get_loc(self.scenario.fitted.years[0])

    @cached_property
    def _anchors(self) -> tuple[np.ndarray, np.ndarray]:
        """The sample row that each row follows, and by how many years: infinite for a first."""
        scenario, system = self.scenario, self.system
        if self.spells is None:
            return np.zeros(len(self.x), dtype=int), np.full(len(self.x), np.inf)
        width = 2 * len(scenario.everything.years)
        keys, firm = system.firm * width + system.period, scenario.firm.clip(0)
        own = np.searchsorted(keys, firm * width + self._period.clip(0))
        opens = (own == 0) | (system.firm[own - 1] != firm)
        opens |= (scenario.sample_row >= 0) & self.spells.first[scenario.sample_row]
        anchor = np.where(opens, own, own - 1)
        return anchor, np.where(opens, np.inf, self._period - system.period[anchor])
