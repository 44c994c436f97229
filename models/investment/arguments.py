"""The investment model's arguments, and the data that they select."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...data_prep.sample import Sample
from ..arrays import demean
from ..base import Model
from . import dynamics, growth

if TYPE_CHECKING:
    from .likelihood import Patterns


@dataclass(frozen=True, eq=False, repr=False)
class InvestmentArguments(Model):
    """What the other modules read of `InvestmentFactorModel`, which documents the fields."""

    returns: str
    sales: str
    capital: str
    rd: str
    gestation: int = 3
    lags: int = 4
    return_lag: int = 1
    family: str = "normal"
    _: KW_ONLY
    wild_years: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        tails = ["nu"] * (self.family == "student") + ["stretch"] * self.wild_years
        return (*dynamics.PARAMETERS, *tails)

    @cached_property
    def z(self) -> np.ndarray:
        """(row, variable): the sample's q, ds, dk and dr, less their means."""
        return demean(self.rates, growth.cells(self.sample))

    @cached_property
    def patterns(self) -> "Patterns":
        """The firms, grouped by their observed years for the likelihood."""
        from .likelihood import Patterns

        return Patterns(np.isfinite(self.sample.grid(self.z[:, 0])))

    @property
    def levels(self) -> tuple[str, str, str]:
        """The columns whose growth is modelled."""
        return self.sales, self.capital, self.rd

    @cached_property
    def rates(self) -> np.ndarray:
        """(row, variable): `z` before its means are removed."""
        rates = growth.growth_rates(self.panel, self.returns, self.levels, self.return_lag)
        return rates[self.sample.keep]

    def _select_sample(self) -> Sample:
        return growth.select_years(self.panel, self.returns, self.levels, self.return_lag)
