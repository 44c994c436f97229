"""The panel VAR's arguments, and the data that they select."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from ...data_prep.sample import Sample
from ..base import Model
from . import starts
from .data import Leadership, VarData, columns, complete, led, origins
from .layout import SLOPES, Layout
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

    @property
    def parameters(self) -> tuple[str, ...]:
        slopes = (name for name in SLOPES if name in self.priors)
        covariances = ("omega_a", "omega_0") if self.effects == "random" else ()
        return (*slopes, "max_eigenvalue", "omega_e", *covariances)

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
        layout = Layout(
            variables=tuple(self.variables),
            exogenous=tuple(self.exogenous),
            leader_terms=self.leader_terms,
            start="fixed" if self.effects == "fixed" else self.initial,
            intercept=self.intercept,
            unit_diagonals=self.unit_diagonals,
            origin=self.centres[-1] * self.intercept,
            order=tuple(map(self.variables.index, self.effect_order or self.variables)),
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
        if self.leaders:
            lagged = self.leadership.regressors(self.columns[:, self.leading])
            sample = led(sample, self.leaders, self.leadership, lagged)
        return sample.drop_firms(
            np.bincount(sample.firm_index) == 1, "the firm has one usable year"
        )
