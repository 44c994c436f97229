"""Linear and count regressions with any fixed effects.

index[i,t] = x[i,t]' beta + the row's effects + offset[i,t]
y[i,t]     ~ Normal(index, sigma), Poisson(exp(index)) or NegBin(exp(index), alpha)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, FormulaError, OptionError, listing, require_choice
from ...data_prep.formulas.formula import INTERCEPT, Formula
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from .. import degenerate
from ..arrays import demean
from ..base import Discrepancy, Model, Regressor, Simulation
from ..effects import Effects
from ..priors import Prior, PriorSlot
from ..scenario import Change, Prediction, Roles, Scenario
from . import predictive, validation
from .data import RegressionData
from .factors import Factor, split
from .forecast import Forecast
from .simulate import simulate_outcome

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, eq=False, repr=False)
class PanelRegression(Model):
    """A linear, Poisson or negative binomial regression with any fixed effects, or none.

    Fit it by `"ml"`, `"iv"`, `"nuts"` or `"smc"`.

    Parameters
    ----------
    panel
        The firms.
    formula
        The outcome, the regressors and, after a bar, the effects:
        `"cites ~ log(sales) + offset(log(n)) | firm + industry^year"`.
    family
        `"normal"`, `"poisson"` or `"negbin"`.
    weights
        A column of weights, which are scaled to a mean of one.
    endogenous, instruments
        For `"iv"`: the regressors to instrument, and the outside instruments.
    effects
        For a posterior: `"flat"` priors, like fixed effects, or partly `"pooled"` ones.
    varying
        For a posterior: the regressors whose slopes vary by industry.
    own_shocks
        For a posterior: whether each firm has a persistent shock of its own.
    priors
        Replacements for the default priors, by name.

    Examples
    --------
    >>> model = ib.PanelRegression(panel, "patents ~ log(rd) | firm + year", family="poisson")
    >>> estimates = ib.fit(model, "ml").summary()
    """

    formula: str
    family: str = "normal"
    weights: str | None = None
    endogenous: Sequence[str] = ()
    instruments: Sequence[str] = ()
    effects: str = "flat"
    varying: Sequence[str] = ()
    own_shocks: bool = False

    @property
    def equations(self) -> str:
        """The model in plain text."""
        data = self.data
        laws = {"normal": "Normal(index, sigma)", "poisson": "Poisson(exp(index))"}
        parts = ["x[i,t]' beta", *(each.variable for each in data.factors), *self.parsed.offsets]
        parts += ["x[i,t]' slope_deviation[industry]"] * bool(data.varying) + [
            "u[i,t]"
        ] * self.own_shocks
        lines = [
            f"y[i,t] ~ {laws.get(self.family, 'NegBin(exp(index), alpha)')}",
            f"index  = {' + '.join(parts)}",
            *["u[i,t] = own_rho * u[i,t-1] + N(0, own_sigma)"] * self.own_shocks,
            f"y: {self.parsed.response_name};  x: {listing(data.terms, 12)}",
        ]
        return "\n".join(lines)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.priors)

    @cached_property
    def parsed(self) -> Formula:
        """The formula before the bar."""
        return Formula(self._split[0], offsets=True, panel=self.panel)

    @cached_property
    def outside(self) -> Formula | None:
        """The instruments."""
        text = " + ".join(self.instruments)
        return Formula(text, response=False, panel=self.panel) if text else None

    @cached_property
    def data(self) -> RegressionData:
        """The sample as arrays."""
        sample, x, written = self.sample, self._design[0], self._split[1]
        added = self.own_shocks and not any(each.is_firm for each in written)
        weights = (
            self.panel.numeric(self.weights).to_numpy()[sample.keep]
            if self.weights
            else np.ones(len(sample))
        )
        return RegressionData(
            sample=sample,
            family=self.family,
            y=self.parsed.response(sample).to_numpy(float),
            x=x.to_numpy(),
            terms=tuple(x.columns),
            offset=self.parsed.offset(sample),
            weights=weights / weights.mean(),
            factors=[*written, *[Factor.of(self.panel, [self.panel.firm])] * added],
            pooled=self.effects == "pooled",
            own_shocks=self.own_shocks,
            correlated=not added,
            varying=validation.among("varying", self.varying, list(x.columns)),
            industries=Factor.of(self.panel, [str(self.panel.industry)]) if self.varying else None,
        )

    def classical(self, **changes: Any) -> Self:
        """This regression with fixed effects and one set of slopes, as `ml` and `iv` fit it."""
        changes |= {"effects": "flat", "varying": (), "own_shocks": False}
        same = all(getattr(self, name) == value for name, value in changes.items())
        return self if same else self.replace(**changes, priors={})

    def _generative(self) -> "pm.Model":
        from .generative import add_regression

        return self._graph(add_regression)

    def _collapsed(self) -> "pm.Model":
        from .collapsed import add_regression

        return self._graph(add_regression)

    def _graph(self, fill: Callable[..., None]) -> "pm.Model":
        import pymc as pm

        data, sample = self.data, self.sample
        if self.endogenous:
            raise OptionError(
                f"A posterior of this model would take {listing(self.endogenous)} as exogenous. "
                "Use 'iv', or RandomCoefficientSystem for a Bayesian model with instruments."
            )
        if self.weights and (data.counts or self.own_shocks):
            raise OptionError(
                "A posterior takes weights only for a normal outcome without own shocks, where "
                "they are precisions. For counts, put the exposure in an offset()."
            )
        rule = (
            "must be whole numbers for a posterior, but {}. 'ml' takes any outcome of zero or more."
        )
        validation.require_values(
            sample, self.parsed.response_name, data.y, data.counts & (data.y % 1 != 0), rule
        )
        coords = {
            "term": data.terms,
            "row": sample.rows,
            "firm": sample.firms,
            "year": sample.years,
        }
        coords |= {each.dim: data.labels(each) for each in data.factors if not each.is_firm}
        more = {
            "effect": [x.name for x in data.pooled_factors],
            "effect_term": list(data.covariates),
            "varying": data.varying,
        }
        coords |= more | ({"industry": data.labels(data.industries)} if data.industries else {})
        with pm.Model(
            coords={k: pd.Index(v).tolist() for k, v in coords.items() if len(v)}
        ) as graph:
            fill(data, self.priors)
        return graph

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw a new outcome for the sample's rows, keeping their regressors.

        Give any of the model's `parameters`, or effects such as `firm_effect`, by name; the rest
        take moderate defaults. The outcome must be a column or the log of one.
        """
        left, panel = self.parsed.left, self.panel
        assert left is not None
        column, name = (
            str(panel.column(left.columns[0]).name),
            self.parsed.response_name.replace("`", ""),
        )
        if (
            name not in (left.columns[0], f"log({left.columns[0]})")
            or left.columns[0] in self.parsed.columns
        ):
            raise OptionError(
                f"Cannot simulate {name}: the outcome must be a column or the log of one, and must "
                "not appear on the right side."
            )
        y, truth = simulate_outcome(
            self.data, self.parameters, parameters, np.random.default_rng(seed)
        )
        values = panel.numeric(column).to_numpy(copy=True)
        values[self.sample.keep] = y if name == left.columns[0] else np.exp(y)
        values[~self.sample.keep] = np.nan
        return Simulation(
            panel.with_frame(panel.frame.assign(**{column: values}), simulated=True), truth
        )

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self.data, draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        return predictive.recover(self.data, posterior, rng)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        return predictive.log_likelihood(self.data, posterior)

    def firm_log_likelihood(self, posterior: xr.Dataset, pointwise: xr.Dataset) -> np.ndarray:
        own = super().firm_log_likelihood(posterior, pointwise)
        return own + predictive.effect_density(self.data, posterior)

    def approximation(self, draws: xr.Dataset) -> tuple[dict[str, float], list[str]]:
        return predictive.approximation(self.data, draws)

    def nuts_settings(self) -> dict[str, Any]:
        rich = self.own_shocks or self.varying or self.effects == "pooled"
        return (
            {"tune": 600, "adaptation": "low_rank", "target_accept": 0.9} if rich else {"tune": 500}
        )

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        # A classical method has flat effects whatever the model's, and gives its own account.
        sampled = "effect_sd" in estimates or self.effects == "flat"
        return self.left_out() if sampled else []

    def left_out(self) -> list[str]:
        """Warnings of separated rows and of regressors without a coefficient."""
        return degenerate.cautions(self.sample, self._design[1], self._absorbing)

    @property
    def conditioning(self) -> str:
        data = self.data
        flat = data.firms is not None and not data.is_pooled(data.firms)
        return "each firm's total count" if self.own_shocks and data.counts and flat else ""

    @property
    def effects_in_words(self) -> str:
        data = self.data
        names = [each.name + " (pooled)" * data.is_pooled(each) for each in data.factors]
        return (", ".join(names) or "none") + ", with firms' own shocks" * self.own_shocks

    @property
    def assumption(self) -> str:
        return "the regressors are exogenous, and the outcome's distribution is right"

    @property
    def remedy(self) -> str:
        return "" if self.own_shocks else "fit the model with own_shocks=True"

    def regressors(self) -> list[Regressor]:
        pairs = zip(self.data.terms, self.data.x.T, strict=True)
        return [Regressor(x, values, [f"beta[{x}]"]) for x, values in pairs if x != INTERCEPT]

    def with_regressors(self, panel: Panel, columns: Sequence[str], like: str) -> Self:
        main = " + ".join([self._split[0], *columns])
        return self._widened(
            panel=panel, formula=main + self.formula.strip()[len(self._split[0]) :]
        )

    @property
    def roles(self) -> Roles:
        assert self.parsed.left is not None
        grouping = [x for each in self._split[1] for x in each.columns] + [
            str(self.panel.industry)
        ] * bool(self.varying)
        ids = (self.panel.firm, self.panel.year)
        return Roles(
            [*self.parsed.columns, *(x for x in grouping if x not in ids)], self.parsed.left.columns
        )

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        return self._forecast(scenario).predictions(draws, rng)

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        return self._forecast(scenario).changes(draws, rng)

    def _forecast(self, scenario: Scenario) -> Forecast:
        given = {k: v for k in ("endogenous", "instruments") if (v := scenario.settings.get(k))}
        return Forecast(
            scenario, self.parsed, (self if scenario.bayesian else self.classical(**given)).data
        )

    @cached_property
    def _split(self) -> tuple[str, list[Factor]]:
        return split(self.formula, self.panel)

    @property
    def _flat(self) -> list[Factor]:
        return self._split[1] if self.effects == "flat" else []

    @property
    def _absorbing(self) -> str:
        return (
            f"the effects of {listing(x.name for x in self._flat)}"
            if self._flat
            else "the intercept"
        )

    @cached_property
    def _design(self) -> tuple[pd.DataFrame, list[str], np.ndarray]:
        """The regressors with a coefficient, the others' names, and the triangle of the former."""
        raw = self.parsed.regressors(self.sample, absorbed=bool(self._flat))
        if raw.empty:
            raise FormulaError(f"{self.formula!r} has no regressor to estimate.")
        groups = [each.codes(self.panel)[self.sample.keep] for each in self._flat]
        left = Effects(groups, len(raw)).weighted().residuals(raw.to_numpy())
        keep = degenerate.estimable(raw, left, self._absorbing, drop_absorbed=True)
        return raw.loc[:, keep], list(raw.columns[~keep]), np.linalg.qr(left[:, keep], mode="r")

    def _validate(self) -> None:
        require_choice("family", self.family, ("normal", "poisson", "negbin"))
        require_choice("effects", self.effects, ("flat", "pooled"))
        require_choice("own_shocks", self.own_shocks, (True, False))
        names = ("endogenous", "instruments", "varying")
        self._settle(**{name: validation.as_terms(name, getattr(self, name)) for name in names})
        if not (self.weights is None or isinstance(self.weights, str)):
            raise OptionError("weights must name a column. Add one with panel.assign.")
        if self.varying and self.panel.industry is None:
            raise OptionError("varying needs a panel made with industry=<column>.")
        data = self.data
        validation.among("endogenous", self.endogenous, data.terms)
        if len(data.y) <= len(data.terms) + (data.effects.rank if self._flat else 0):
            raise DataError(
                f"{len(data.y):,} row(s) are too few for these terms and effects.\n{self.sample}"
            )
        if self.own_shocks and len(self.sample.years) < 3:
            raise DataError("own_shocks=True needs at least 3 usable years.")

    def _select_sample(self) -> Sample:
        sample, counts = self.parsed.complete(Sample.of(self.panel)), self.family != "normal"
        sample = self.outside.complete(sample) if self.outside else sample
        sample = validation.with_weights(sample, self.weights) if self.weights else sample
        grouping = [x for each in self._split[1] for x in each.columns]
        for name in dict.fromkeys([*grouping, *[str(self.panel.industry)] * bool(self.varying)]):
            sample = sample.drop(self.panel.column(name).isna().to_numpy(), f"{name} is missing")
        y = self.parsed.response(sample).to_numpy()
        rule = "cannot be negative in a count model, but {}. If that code means missing, blank it."
        validation.require_values(sample, self.parsed.response_name, y, counts & (y < 0), rule)
        groups = {each.name: each.codes(self.panel).clip(0) for each in self._flat}
        # A linear model keeps its singletons, as xtreg does. They move no coefficient.
        return degenerate.informative(sample, self.parsed, groups, counts) if counts else sample

    def _flat_effects(self) -> dict[str, Any]:
        # The fast form measures an effect from its best fit, given beta.
        return {f"{each.variable}_raw": 0.0 for each in self._flat}

    def _explained(self, values: xr.DataArray) -> xr.DataArray:
        # With own shocks the firms' flat effects are integrated out, so they cannot be held.
        firms = self.data.firms
        if self.data.counts or not self.own_shocks or firms not in self._flat:
            return values
        rows = values.transpose("row", ...)
        left = demean(rows.to_numpy().reshape(len(rows), -1), self.data.codes(firms))
        within = rows.copy(data=left.reshape(rows.shape)).transpose(*values.dims)
        return within.rename(f"{values.name} within firms")

    def _prior_slots(self) -> dict[str, PriorSlot]:
        data, scale = self.data, self.data.scale
        if self._flat and not data.counts:
            groups = Effects([data.codes(each) for each in self._flat], len(data.y))
            scale = float(groups.weighted().residuals(data.y - data.offset).std()) or scale
        # Scaled by the variation that the effects and the other regressors leave.
        spread = np.linalg.norm(np.linalg.inv(self._design[2]), axis=1) * np.sqrt(len(data.y))
        intercept = np.array(data.terms) == INTERCEPT
        beta = Prior("Normal", mu=data.centre * intercept, sigma=2.5 * scale * spread)
        positive = PriorSlot(Prior("HalfNormal", sigma=2 * scale), "positive")
        slots = {
            "beta": PriorSlot(beta, labels=[data.terms]).long_tailed(np.where(intercept, 1, 0.2))
        }
        if self.family != "poisson":
            slots["alpha" if data.counts else "sigma"] = positive.long_tailed(0.5)
        if self.own_shocks:
            slots["own_rho"] = PriorSlot(Prior("Uniform", lower=-1, upper=1), "correlation")
            slots["own_sigma"] = positive.long_tailed(0.25)
        if names := [each.name for each in data.pooled_factors]:
            slots["effect_sd"] = replace(positive, labels=[names]).long_tailed(0.5)
        if self.effects == "pooled" and (z := data.covariates).size:
            wide = Prior("Normal", sigma=2.5 * scale / z.std(ddof=0).to_numpy())
            slots["effect_slope"] = PriorSlot(wide, labels=[list(z)]).long_tailed(0.2)
        if data.varying:
            wide = Prior("HalfNormal", sigma=scale / data.varying_x(data.x).std(axis=0))
            slots["slope_sd"] = PriorSlot(wide, "positive", [data.varying])
        return slots
