"""A regression's sample as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.formulas.collinearity import dependences
from ...data_prep.sample import Sample
from ..arrays import demean
from ..effects import Effects
from ..shocks import ShockedCounts, ShockLaw
from .factors import Factor


@dataclass(frozen=True, eq=False)
class RegressionData:
    """Arrays by row of the sample, and the structure of the effects."""

    sample: Sample
    family: str
    y: np.ndarray
    x: np.ndarray
    """(row, term)"""
    terms: tuple[str, ...]
    offset: np.ndarray
    weights: np.ndarray
    factors: Sequence[Factor]
    pooled: bool
    """Whether the effects are drawn from a distribution that is estimated."""
    own_shocks: bool
    correlated: bool
    """Whether pooled firm effects depend on the firm's regressors."""
    varying: tuple[str, ...]
    """The terms whose slopes vary by `industries`."""
    industries: Factor | None

    @property
    def counts(self) -> bool:
        return self.family != "normal"

    @cached_property
    def effects(self) -> Effects:
        return Effects([self.codes(each) for each in self.factors], len(self.y))

    def codes(self, factor: Factor) -> np.ndarray:
        """(row,): each row's level, numbered from 0 without gaps."""
        if factor not in self._codes:
            self._codes[factor] = (
                self.sample.firm_index
                if factor.is_firm
                else pd.factorize(factor.codes(self.sample.panel)[self.sample.keep], sort=True)[0]
            )
        return self._codes[factor]

    def labels(self, factor: Factor) -> list[str]:
        first = np.unique(self.codes(factor), return_index=True)[1]
        return factor.labels(self.sample.panel, self.sample.rows[first])

    @cached_property
    def firms(self) -> Factor | None:
        """The firm effects, if there are any."""
        return next((each for each in self.factors if each.is_firm), None)

    def is_pooled(self, factor: Factor) -> bool:
        """Own shocks need a level to start from, which is pooled if the formula gives none."""
        return self.pooled or (factor.is_firm and not self.correlated)

    @cached_property
    def pooled_factors(self) -> list[Factor]:
        return [each for each in self.factors if self.is_pooled(each)]

    @cached_property
    def carrier(self) -> Factor | None:
        """The flat effects that take the intercept's place: the firms', or else the most."""
        flat = [each for each in self.factors if not self.is_pooled(each)]
        return max(flat, key=lambda x: (x.is_firm, self.codes(x).max()), default=None)

    @cached_property
    def scale(self) -> float:
        """The unit of the linear predictor."""
        return 1.0 if self.counts else float(np.std(self.y - self.offset)) or 1.0

    @cached_property
    def centre(self) -> float:
        """A typical value of the linear predictor, without the offset."""
        if self.counts:
            return float(np.log(self.y.sum() / np.exp(self.offset).sum()))
        return float(np.mean(self.y - self.offset))

    @property
    def wide(self) -> float:
        """The standard deviation of a flat effect's prior."""
        return 10 * self.scale

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """(firm, term): the centred firm means of the regressors on which firm effects depend.

        With own shocks the effect is the first year's level, so they are the first year's values.
        """
        firm = self.sample.firm_index
        within, first = demean(self.x, firm), np.unique(firm, return_index=True)[1]
        moving = np.abs(within).max(axis=0) > 1e-9 * np.abs(self.x).max(axis=0)
        moving &= self.pooled and self.correlated and self.firms is not None
        raw = (self.x if self.own_shocks else self.x - within)[first]
        order = np.argsort(moving, kind="stable")  # What never moves already has a coefficient.
        centred = raw - raw.mean(axis=0)
        moving[[order[each.column] for each in dependences(centred[:, order], raw[:, order])]] = (
            False
        )
        return pd.DataFrame(centred[:, moving], columns=np.array(self.terms)[moving])

    def varying_x(self, x: np.ndarray) -> np.ndarray:
        """(row, varying term): around the sample's means, where the industries' lines cross."""
        at = [self.terms.index(name) for name in self.varying]
        return x[:, at] - self.x[:, at].mean(axis=0)

    def index(self, values: Mapping[Any, Any], firms: bool = True) -> np.ndarray:
        """(row,): the linear predictor without own shocks, and perhaps without the `firms`."""
        total = self.offset + self.x @ np.asarray(values["beta"])
        for each in self.factors:
            if firms or not each.is_firm:
                total = total + np.asarray(values[each.variable])[self.codes(each)]
        if self.industries:
            slopes = np.asarray(values["slope_deviation"])[self.codes(self.industries)]
            total = total + np.sum(slopes * self.varying_x(self.x), axis=1)
        return total

    def effect_prior(self, factor: Factor, values: Mapping[Any, Any]) -> tuple[Any, Any]:
        """The mean and standard deviation of each level's effect, in NumPy or PyTensor."""
        if not self.is_pooled(factor):
            mean = self.centre - self.x.mean(axis=0) @ values["beta"]
            return (mean if factor == self.carrier else 0.0), self.wide
        sd = values["effect_sd"][self.pooled_factors.index(factor)]
        if factor.is_firm and self.covariates.size:
            return self.covariates.to_numpy() @ values["effect_slope"], sd
        return 0.0, sd

    def law(self, values: Mapping[Any, Any]) -> ShockLaw:
        """Of each firm's effect and own shock. Counts take a flat effect as exactly flat."""
        assert self.firms is not None
        mean, sd = self.effect_prior(self.firms, values)
        flat = self.counts and not self.is_pooled(self.firms)
        rho, sigma, alpha = (float(values.get(x, 0)) for x in ("own_rho", "own_sigma", "alpha"))
        return ShockLaw(rho, sigma, alpha, 0.0 if flat else float(sd) ** -2, mean)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place on the grid of firms by years."""
        return self.sample.firm_index, self.sample.year_index

    def grid(self, values: np.ndarray, later: int = 0) -> np.ndarray:
        """(firm, year), with zeros in gaps and in `later` more years."""
        grid = np.zeros((len(self.sample.firms), len(self.sample.years) + later))
        grid[self.cells] = values
        return grid

    @cached_property
    def shocked(self) -> ShockedCounts:
        return ShockedCounts(self.grid(self.y), self.grid(np.ones(len(self.y))) > 0)

    @cached_property
    def _codes(self) -> dict[Factor, np.ndarray]:
        return {}
