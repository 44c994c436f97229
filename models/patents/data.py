"""The patent model's data on a firm-by-year grid, and its arithmetic on plain arrays.

The observable component `o` starts, in a firm's first year, at the level that the year's
regressors would sustain, x[first]' beta / (1 - kappa1). Across a gap the regressors stay at
their last values while `o` goes on by the calendar. So

    o[t] = x[first]' beta / (1 - kappa1) + sum over s <= t of kappa1**(t - s) * impulse[s],
    impulse[s] = (x[s] - x[first])' beta + kappa0 * n[first]     after the first year.

The first term is constant for a firm and joins its effect. Any other start would make the
estimates depend on the units of x.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.formulas.formula import Formula
from ...data_prep.sample import Sample

INITIAL = "the firm's first year, which starts the dynamics"


@dataclass(frozen=True, eq=False)
class CountData:
    """Counts and regressors by firm and year. Cells outside the sample hold zeros."""

    terms: tuple[str, ...]
    counts: np.ndarray
    """(firm, year)"""
    observed: np.ndarray
    """(firm, year), boolean"""
    impulses: np.ndarray
    """(firm, year, coefficient): x - x[first] and, if dynamic, n[first] last."""
    first_regressors: np.ndarray
    """(firm, term)"""
    groups: np.ndarray
    """(firm,): which loading each firm has."""
    group_labels: pd.Index
    years: pd.Index

    @cached_property
    def totals(self) -> np.ndarray:
        """(firm,)"""
        return self.counts.sum(axis=1)

    @cached_property
    def periods(self) -> np.ndarray:
        """(firm,): the number of years observed."""
        return self.observed.sum(axis=1)

    def masked(self, log_intensity: Any, xp: Any = np) -> Any:
        """(firm, year): a log intensity whose cells outside the sample have no weight."""
        return xp.where(self.observed, log_intensity, -1e4)

    def log_total(self, log_intensity: np.ndarray) -> np.ndarray:
        """(firm,): the log of each firm's intensity summed over its years."""
        inside = np.where(self.observed, log_intensity, -np.inf)
        peak = inside.max(axis=1)
        return peak + np.log(np.exp(inside - peak[:, None]).sum(axis=1))

    def regressors(self, kappa1: float) -> np.ndarray:
        """(firm, year, coefficient): `o`'s derivative in beta and kappa0."""
        return decay(kappa1, self.counts.shape[1]).T @ self.impulses

    def observable(self, coefficients: np.ndarray, kappa1: float) -> np.ndarray:
        """(firm, year): `o`, less its starting level."""
        return (self.impulses @ coefficients) @ decay(kappa1, self.counts.shape[1])

    def persistence_slope(self, coefficients: np.ndarray, kappa1: float) -> np.ndarray:
        """(firm, year): `observable`'s derivative in kappa1."""
        last = np.pad(self.observable(coefficients, kappa1)[:, :-1], ((0, 0), (1, 0)))
        return last @ decay(kappa1, self.counts.shape[1])

    def starting_level(self, beta: np.ndarray, kappa1: Any) -> np.ndarray:
        """(..., firm): `o` in each firm's first year, for `beta` of shape (..., term)."""
        return beta @ self.first_regressors.T / (1 - np.asarray(kappa1))[..., None]


def decay(kappa1: Any, years: int, xp: Any = np) -> Any:
    """(year, year): the weight of year s's impulse in year t. `xp` is NumPy or PyTensor."""
    lag = np.arange(years) - np.arange(years)[:, None]
    powers = xp.concatenate([np.ones(1), kappa1 ** np.arange(1.0, years), np.zeros(1)])
    return powers[np.where(lag >= 0, lag, years)]


def draw_counts(mean: np.ndarray, alpha: float, rng: np.random.Generator) -> np.ndarray:
    """Counts with that mean and overdispersion."""
    return rng.poisson(mean * rng.gamma(1 / alpha, alpha, mean.shape) if alpha else mean)


def select_counts(formula: Formula, sample: Sample, dynamic: bool) -> Sample:
    """Keep the rows that say something once each firm has its own effect."""
    sample = formula.complete(sample)
    firm = sample.panel.column(sample.panel.firm)
    if dynamic:
        sample = sample.drop(~firm.where(sample.keep).duplicated(), INITIAL)
    totals = np.bincount(sample.firm_index, formula.response(sample))
    reason = f"{formula.response_name} is zero in all the firm's usable years"
    sample = sample.drop_firms(totals == 0, reason)
    single = np.bincount(sample.firm_index) == 1
    return sample.drop_firms(single, "the firm has one usable year, which its effect fits exactly")


def arrange_counts(formula: Formula, sample: Sample, groups: pd.Series) -> CountData:
    """Lay the sample on its grid. `groups` names each firm's loading, in the firms' order."""
    panel = sample.panel
    initial = (sample.reasons == INITIAL) & panel.column(panel.firm).isin(sample.firms).to_numpy()
    wider = Sample(panel, np.where(initial, "", sample.reasons))
    regressors = formula.regressors(wider, absorbed=True)
    first = np.flatnonzero(np.diff(wider.firm_index, prepend=-1))
    x = regressors.to_numpy()
    impulses = x - x[first][wider.firm_index]
    if initial.any():
        first_count = formula.response(wider).to_numpy()[first][wider.firm_index]
        first_count[first] = 0
        impulses = np.column_stack([impulses, first_count])
    grid = _hold_across_gaps(wider.grid(impulses))
    if initial.any():
        # kappa0 acts from the year after the first, even if that year is a gap.
        after_first = np.arange(len(wider.years)) > wider.year_index[first][:, None]
        grid[..., -1] = after_first * grid[:, -1:, -1]
    counts = wider.grid(np.where(initial[wider.keep], np.nan, formula.response(wider)))
    codes, labels = pd.factorize(groups, sort=True)
    start = int(initial.any())
    return CountData(
        terms=tuple(regressors.columns),
        counts=np.nan_to_num(counts[:, start:]),
        observed=np.isfinite(counts[:, start:]),
        impulses=np.ascontiguousarray(grid[:, start:]),
        first_regressors=x[first],
        groups=codes,
        group_labels=labels,
        years=wider.years[start:],
    )


def _hold_across_gaps(grid: np.ndarray) -> np.ndarray:
    for year in range(1, grid.shape[1]):
        grid[:, year] = np.where(np.isnan(grid[:, year]), grid[:, year - 1], grid[:, year])
    return np.nan_to_num(grid)
