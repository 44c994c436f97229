"""The patent model's data on a firm-by-year grid, and its arithmetic on plain arrays.

The observable component `o` starts, in a firm's first year, at the level that the year's
regressors would sustain, x[first]' beta / (1 - kappa1). Across a gap the regressors stay at
their last values while `o` goes on by the calendar. So

    o[t] = x[first]' beta / (1 - kappa1) + sum over s <= t of kappa1**(t - s) * impulse[s],
    impulse[s] = (x[s] - x[first])' beta + kappa0 * n[first]     after the first year.

The first term is constant for a firm and joins its effect. Any other start would make the
estimates depend on the units of x.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ...data_prep.formulas.collinearity import dependences
from ...data_prep.formulas.formula import Formula
from ...data_prep.sample import Sample
from ..counts import draw_counts as draw_counts
from ..priors import Prior
from ..shocks import ShockedCounts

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
    offset: np.ndarray
    """(firm, year)"""
    own_shocks: bool = False

    @cached_property
    def totals(self) -> np.ndarray:
        """(firm,)"""
        return self.counts.sum(axis=1)

    @cached_property
    def periods(self) -> np.ndarray:
        """(firm,): the number of years observed."""
        return self.observed.sum(axis=1)

    @cached_property
    def mean_counts(self) -> np.ndarray:
        """(firm,)"""
        return self.totals / self.periods

    @property
    def flat_prior(self) -> Prior:
        """A prior on a firm's log mean intensity, wide enough to stand for a flat one."""
        return Prior("Normal", mu=np.log(self.mean_counts).mean(), sigma=5)

    @cached_property
    def arrangements(self) -> np.ndarray:
        """(firm,): the log of the multinomial coefficient of the firm's counts."""
        return gammaln(self.totals + 1) - gammaln(self.counts + 1).sum(axis=1)

    @cached_property
    def distinct_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts that occur, and each observed row's place among them."""
        return np.unique(self.counts[self.observed], return_inverse=True)

    @cached_property
    def shocked(self) -> ShockedCounts:
        """For integrating out each firm's effect and own shock."""
        return ShockedCounts(self.counts, self.observed)

    @cached_property
    def x(self) -> np.ndarray:
        """(firm, year, term): the regressors, held at their last values across gaps."""
        return self.impulses[..., : len(self.terms)] + self.first_regressors[:, None]

    @cached_property
    def anchor(self) -> np.ndarray:
        """(firm, year): the weights of the years at which a firm's level is measured.

        That is its average year, or its first if it has own shocks, which start from there.
        """
        if self.own_shocks:
            return np.eye(len(self.years))[self.observed.argmax(axis=1)]
        return self.observed / self.periods[:, None]

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """(firm, term): the regressors at the anchor, centred, where they tell firms apart."""
        raw = np.einsum("ft,ftk->fk", self.anchor, self.x)
        table = pd.DataFrame(raw - raw.mean(axis=0), columns=list(self.terms))
        spare = [self.terms[each.column] for each in dependences(table.to_numpy(), raw)]
        return table.drop(columns=spare)

    def index(self, values: Mapping[Any, Any]) -> np.ndarray:
        """(firm, year): `o` and the offset, for `values` under their reported names."""
        beta, kappa1 = np.asarray(values.get("beta", [])), float(values.get("kappa1", 0))
        moving = self.observable(np.append(beta, values.get("kappa0", [])), kappa1)
        return self.starting_level(beta, kappa1)[:, None] + moving + self.offset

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
        flat = self.impulses.reshape(self.counts.size, len(coefficients)) @ coefficients
        direct = flat.reshape(self.counts.shape)
        return direct @ decay(kappa1, self.counts.shape[1]) if kappa1 else direct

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


def select_counts(formula: Formula, sample: Sample, dynamic: bool, pooled: bool = False) -> Sample:
    """Keep the rows that say something once each firm has its own effect, flat or `pooled`."""
    sample = formula.complete(sample)
    firm = sample.panel.column(sample.panel.firm)
    if dynamic:
        sample = sample.drop(~firm.where(sample.keep).duplicated(), INITIAL)
    if pooled:
        return sample
    totals = np.bincount(sample.firm_index, formula.response(sample))
    reason = f"{formula.response_name} is zero in all the firm's usable years"
    sample = sample.drop_firms(totals == 0, reason)
    single = np.bincount(sample.firm_index) == 1
    return sample.drop_firms(single, "the firm has one usable year, which its effect fits exactly")


def with_first_years(sample: Sample) -> Sample:
    """The sample and the rows that start its firms' dynamics."""
    ours = sample.panel.column(sample.panel.firm).isin(sample.firms).to_numpy()
    return Sample(sample.panel, np.where((sample.reasons == INITIAL) & ours, "", sample.reasons))


def arrange_counts(
    formula: Formula,
    sample: Sample,
    groups: pd.Series,
    omitted: Collection[str] = (),
    own_shocks: bool = False,
) -> CountData:
    """Lay the sample on its grid. `groups` names each firm's loading, in the firms' order."""
    wider = with_first_years(sample)
    regressors = formula.regressors(wider, absorbed=True).drop(columns=list(omitted))
    columns = np.column_stack([formula.response(wider), formula.offset(wider), regressors])
    terms, dynamic = tuple(regressors.columns), len(wider) > len(sample)
    return lay_out(wider.grid(columns), wider.years, terms, dynamic, groups, own_shocks)


def lay_out(
    grid: np.ndarray,
    years: pd.Index,
    terms: tuple[str, ...],
    dynamic: bool,
    groups: pd.Series,
    own_shocks: bool,
) -> CountData:
    """From (firm, year, column): the count, the offset and the terms, all NaN in gaps."""
    observed, firms, start = np.isfinite(grid[..., 1]), np.arange(len(grid)), int(dynamic)
    first = observed.argmax(axis=1)
    first_count, first_regressors = grid[firms, first, 0], grid[firms, first, 2:]
    impulses = _hold_across_gaps(grid[..., 2:] - first_regressors[:, None])
    if dynamic:
        # kappa0 acts from the year after the first, even if that year is a gap.
        after_first = np.arange(len(years)) > first[:, None]
        impulses = np.dstack([impulses, after_first * first_count[:, None]])
        observed &= after_first
    codes, labels = pd.factorize(groups, sort=True)
    counts, offset = (np.nan_to_num(grid[:, start:, k]) * observed[:, start:] for k in (0, 1))
    return CountData(
        terms=terms,
        counts=counts,
        observed=observed[:, start:],
        impulses=np.ascontiguousarray(impulses[:, start:]),
        first_regressors=first_regressors,
        groups=codes,
        group_labels=labels,
        years=years[start:],
        offset=offset,
        own_shocks=own_shocks,
    )


def _hold_across_gaps(grid: np.ndarray) -> np.ndarray:
    for year in range(1, grid.shape[1]):
        grid[:, year] = np.where(np.isnan(grid[:, year]), grid[:, year - 1], grid[:, year])
    return np.nan_to_num(grid)
