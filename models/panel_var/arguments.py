"""The panel VAR's arguments, and the data that they select."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...data_prep.sample import Sample
from ..base import Model
from . import starts
from .data import Leadership, VarData, columns, complete, led, origins, usual_industries
from .histories import Histories
from .layout import COMMON, SLOPES, Layout
from .products import Products


@dataclass(frozen=True, eq=False, repr=False)
class VarArguments(Model):
    """What the other modules read of `PanelVAR`, which documents the fields."""

    variables: Sequence[str]
    exogenous: Sequence[str] = ()
    leaders: str | None = None
    effects: str = "random"
    initial: str = "correlated"
    _: KW_ONLY
    leader_variables: Sequence[str] | None = None
    leader_lags: int = 1
    intercept: bool = True
    unit_diagonals: bool = False
    year_effects: bool = False
    effect_order: Sequence[str] | None = None
    origin: Sequence[Sequence[float]] | None = None
    common_shocks: bool = False
    family: str = "normal"

    @property
    def parameters(self) -> tuple[str, ...]:
        slopes = (name for name in SLOPES if name in self.priors)
        covariances = ("omega_a", "omega_0") if self.effects == "random" else ()
        shocks = (name for name in (*COMMON, "nu") if name in self.priors)
        return (*slopes, "max_eigenvalue", "omega_e", *covariances, *shocks)

    @property
    def plain(self) -> bool:
        """Whether the shocks are the paper's: normal, and independent between firms."""
        return not self.common_shocks and self.family == "normal"

    @cached_property
    def firm_industries(self) -> pd.Series:
        """Each of the sample's firms' industry, as text."""
        return usual_industries(self.sample)

    @cached_property
    def industries(self) -> pd.Index:
        """The groups of firms that share shocks."""
        return pd.Index(sorted(set(self.firm_industries)), dtype=object)

    @cached_property
    def industry(self) -> np.ndarray:
        """(firm,): positions in `industries`."""
        return self.industries.get_indexer(pd.Index(self.firm_industries))

    @cached_property
    def columns(self) -> np.ndarray:
        """(row of the panel, column): the variables, then the exogenous regressors."""
        return columns(self.panel, [*self.variables, *self.exogenous])

    @cached_property
    def leadership(self) -> Leadership:
        """Who leads whom, if the model has leaders."""
        return Leadership.of(self.panel, str(self.leaders), self.leader_lags)

    @property
    def leading(self) -> list[int]:
        """The positions of the variables through which leaders act."""
        names = self.leader_variables or self.variables
        return [self.variables.index(name) for name in names] if self.leaders else []

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """From an array like `columns` to the sample's rows, with the leaders' lags added."""
        values = self._with_leaders(values)
        return values - self.centres[self.sample.year_index] if self.year_effects else values

    @cached_property
    def centres(self) -> np.ndarray:
        """`origin`, or its default."""
        return origins(
            self._with_leaders(self.columns), self.sample, self.year_effects, self.origin
        )

    @cached_property
    def data(self) -> VarData:
        """The sample as arrays."""
        firm, year = self.sample.firm_index, self.sample.year_index
        return VarData(self.arrange(self.columns), len(self.variables), firm, year)

    @cached_property
    def layout(self) -> Layout:
        """The free parameters."""
        # An industry's level cancels in differences, and a lone one is the intercept.
        levels = self.common_shocks and self.effects == "random" and len(self.industries) > 1
        layout = Layout(
            variables=tuple(self.variables),
            exogenous=tuple(self.exogenous),
            leader_terms=self.leader_terms,
            start="fixed" if self.effects == "fixed" else self.initial,
            intercept=self.intercept,
            unit_diagonals=self.unit_diagonals,
            origin=self.centres[-1] * self.intercept,
            order=tuple(map(self.variables.index, self.effect_order or self.variables)),
            common=COMMON[: 2 + levels] * self.common_shocks,
            student=self.family == "student",
        )
        if self.effect_order or self.unit_diagonals:
            return layout
        return replace(layout, order=starts.strongest_first(self.data, layout))

    def products(self, *, compress: bool = True) -> Products:
        """The likelihood's data. Compressed, their size does not grow with the firms."""
        data, origin, initial = self.data, self.layout.origin, self.effects == "random"
        return Products.of(
            data.values, data.firm, data.year, origin, initial=initial, compress=compress
        )

    def histories(self, only: int | None = None) -> Histories:
        """The data for the likelihood of shocks that are not `plain`, or `only` one industry's."""
        return Histories.of(self.data, self.layout, self.industry, only)

    def likelihood(self, *, by_firm: bool = False) -> Products | Histories:
        """The data in the form that this model's likelihood reads."""
        return self.products(compress=not by_firm) if self.plain else self.histories()

    @property
    def leader_terms(self) -> tuple[str, ...]:
        """The leaders' variables at each lag."""
        names = [self.variables[at] for at in self.leading]
        older = (f"lag({n}, {lag})" for lag in range(2, self.leader_lags + 1) for n in names)
        return (*names, *older)

    def _with_leaders(self, values: np.ndarray) -> np.ndarray:
        if self.leaders:
            values = np.hstack([values, self.leadership.regressors(values[:, self.leading])])
        return values[self.sample.keep]

    def _select_sample(self) -> Sample:
        sample = complete(Sample.of(self.panel), [*self.variables, *self.exogenous])
        if self.common_shocks and (name := self.panel.industry):
            known = self.panel.column(name).notna().groupby(self.panel.column(self.panel.firm))
            sample = sample.drop(~known.transform("any"), f"{name} is missing")
        if self.leaders:
            lagged = self.leadership.regressors(self.columns[:, self.leading])
            sample = led(sample, self.leaders, self.leadership, lagged)
        return sample.drop_firms(
            np.bincount(sample.firm_index) == 1, "the firm has one usable year"
        )
