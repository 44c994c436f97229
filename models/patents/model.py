"""Patent counts with an observable and a latent source of intensity (Blazsek and Escribano).

n[i,t] ~ Poisson(exp(mu[i] + o[i,t] + sigma[i] * l[t]))
o[i,t] = kappa0 * n[i,first] + kappa1 * o[i,t-1] + x[i,t]' beta
l[t]   = rho * l[t-1] + N(0, 1),  started from its stationary law

With own shocks the log intensity also has u[i,t] = own_rho * u[i,t-1] + N(0, own_sigma).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, OptionError, listing, require_choice
from ...data_prep.formulas.formula import Formula, require_independent
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from .. import degenerate
from ..base import Discrepancy, Model, Regressor, Simulation
from ..cautions import Caution
from ..effects import Effects
from ..priors import Prior, PriorSlot
from ..scenario import Change, Prediction, Roles, Scenario
from . import predictive, validation
from .data import CountData, arrange_counts, select_counts, with_first_years
from .forecast import Forecast
from .simulate import simulate_counts, simulate_same_firms
from .values import integrated

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, eq=False, repr=False)
class LatentFactorPoisson(Model):
    """Patent counts driven by regressors, firm effects and one latent AR(1) factor.

    Parameters
    ----------
    panel
        The firms. One firm will do.
    formula
        The counts and their regressors, such as `"patents ~ log(rd)"`.
    dynamic
        Whether the regressors' effect persists. Each firm's first year then only starts
        the dynamics. False drops `kappa0` and `kappa1`.
    loadings
        Who has a loading on the factor: each `"firm"`, each `"industry"`, or one `"common"`.
    family
        `"poisson"`, or `"negbin"` for a variance of mean + alpha * mean**2.
    own_shocks
        Whether each firm also has a persistent shock of its own, as real firms do. Without it,
        the posterior's intervals are too narrow on real data.
    effects
        The firm effects' prior: `"flat"`, like fixed effects, or `"pooled"` around a regression
        on the firm's regressors. Pooled effects keep the firms that never patent.
    priors
        Replacements for the default priors, by name.

    Examples
    --------
    >>> model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", dynamic=False, loadings="common")
    >>> estimates = ib.fit(model, "fixed-effects").summary()
    """

    formula: str
    dynamic: bool = True
    loadings: str = "firm"
    family: str = "poisson"
    own_shocks: bool = False
    effects: str = "flat"
    _years_free: ClassVar[bool | None] = None
    """Set in the copy that `estimable` makes."""

    @classmethod
    def paper(
        cls, panel: Panel, patents: str, rd: str, intra: str, inter: str, **options: Any
    ) -> Self:
        """The paper's regressors: log R&D, its square, and log R&D times each of two pools.

        The arguments name columns: counts, R&D spending, and the intra- and inter-industry
        spillover pools.
        """
        n, r, intra, inter = (
            x if x.isidentifier() else f"`{x}`" for x in (patents, rd, intra, inter)
        )
        terms = f"log({r}) + I(log({r})**2) + log({r}):{intra} + log({r}):{inter}"
        return cls(panel, f"{n} ~ {terms}", **options)

    @property
    def equations(self) -> str:
        """The model in plain text."""
        parts = ["mu[i]", "o[i,t]", f"{'loadings[i]' if self.pooled else 'sigma'} * l[t]"]
        mean = f"exp({' + '.join([*parts, *['u[i,t]'] * self.own_shocks, *self._formula.offsets])})"
        law = f"NegBin({mean}, alpha)" if self.family == "negbin" else f"Poisson({mean})"
        dynamics = "kappa0 * n[i,first] + kappa1 * o[i,t-1] + " if self.dynamic else ""
        lines = [
            f"n[i,t] ~ {law}",
            f"o[i,t] = {dynamics}x[i,t]' beta",
            "l[t]   = rho * l[t-1] + N(0, 1)",
            *["u[i,t] = own_rho * u[i,t-1] + N(0, own_sigma)"] * self.own_shocks,
            *["firm's level ~ N(effect_mean + x[i]' effect_slope, effect_sd)"]
            * self._pooled_effects,
            *([f"loadings ~ N(sigma, sigma_spread), by {self.loadings}"] if self.pooled else []),
            f"n: {self._formula.response_name};  x: {listing(self.data.terms, 12) or 'none'}",
        ]
        return "\n".join(lines)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.priors if name != "log_mean")

    @property
    def pooled(self) -> bool:
        """Whether there is more than one loading."""
        return len(self.data.group_labels) > 1

    @cached_property
    def data(self) -> CountData:
        """The sample as arrays."""
        groups = self._groups(self.sample)
        return arrange_counts(self._formula, self.sample, groups, self._omitted, self.own_shocks)

    def estimable(self, year_effects: bool) -> Self:
        """This model less the rows and regressors for which a likelihood has no finite maximum.

        A prior keeps the posterior finite there, so only the classical methods need this.
        """
        if self._pooled_effects:
            return self
        fresh = object.__new__(type(self))
        fresh._settle(
            panel=self.panel, priors=self.priors, **self.options, _years_free=year_effects
        )
        return fresh

    def left_out(self) -> list[str]:
        """Warnings of separated rows and of regressors without a coefficient."""
        return degenerate.cautions(self.sample, self._omitted, self._absorbing)

    def require_whole_counts(self) -> None:
        """Every method but Poisson pseudo-ML takes the counts' distribution at its word."""
        validation.require_counts(self._formula, self.sample)

    @property
    def coords(self) -> dict[str, list]:
        """The labels along each dimension of the results."""
        return {
            "term": list(self.data.terms),
            "firm": self.sample.firms.tolist(),
            "year": self.data.years.tolist(),
            "group": self.data.group_labels.tolist(),
        } | ({"effect_term": list(self.data.covariates)} if "effect_slope" in self.priors else {})

    def _generative(self) -> "pm.Model":
        from .generative import add_counts

        return self._graph(add_counts)

    def _collapsed(self) -> "pm.Model":
        from .collapsed import add_counts_model

        return self._graph(add_counts_model)

    def _graph(self, fill: Callable[..., None]) -> "pm.Model":
        import pymc as pm

        self.require_whole_counts()
        with pm.Model(coords={**self.coords, "row": self.sample.frame.index.tolist()}) as model:
            fill(self.data, self.priors)
        return model

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw new counts for the sample's firms and years, keeping their regressors.

        Rows outside the sample, such as the first year of a dynamic model, keep their counts.

        Give any of the model's `parameters`, `loadings`, `factor`, `own_shock`, and `mu` or
        `log_mean` by name; the rest take moderate defaults.
        """
        rng = np.random.default_rng(seed)
        return self._simulation(*simulate_counts(self.data, self.parameters, parameters, rng))

    def simulate_draw(self, draw: xr.Dataset, seed: int) -> Simulation:
        given = {name: draw[name].to_numpy()[0, 0] for name in self.priors}
        rng = np.random.default_rng(seed)
        return self._simulation(*simulate_same_firms(self.data, self.priors, given, rng))

    def _simulation(self, counts: np.ndarray, truth: dict[str, Any]) -> Simulation:
        name, panel = self._formula.response_name, self.panel
        column, name = panel.numeric(name).copy(), str(panel.column(name).name)
        column[self.sample.keep] = counts[self.data.observed]
        frame = panel.frame.assign(**{name: column})
        frame = frame[frame[panel.firm].isin(self.sample.firms)]
        dims = {"beta": "term", "loadings": "group", "factor": "year", "mu": "firm"}
        truth |= {k: pd.Series(truth[k], self.coords[d]) for k, d in dims.items() if k in truth}
        return Simulation(panel.with_frame(frame, simulated=True), truth)

    @property
    def conditioning(self) -> str:
        return "" if {"log_mean", "effect_sd"} & set(self.priors) else "each firm's total count"

    @property
    def roles(self) -> Roles:
        grouping = [str(self.panel.industry)] * (self.loadings == "industry")
        return Roles([*self._formula.columns, *grouping], [self._formula.response_name])

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        return self._forecast(scenario).predictions(draws, rng)

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        return self._forecast(scenario).changes(draws, rng)

    def _forecast(self, scenario: Scenario) -> Forecast:
        model = self if scenario.bayesian else self.estimable(scenario.method == "fixed-effects")
        groups = self._groups(scenario.everything)
        return Forecast(scenario, self._formula, model.sample, model.data, self.dynamic, groups)

    def approximation(self, draws: xr.Dataset) -> tuple[dict[str, float], list[str]]:
        return predictive.approximation(self.data, draws)

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self.data, draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        return predictive.recover(self.data, self.coords, posterior, rng)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        rows = self.sample.frame.index
        return predictive.log_likelihood(self.data, rows, posterior)

    @property
    def effects_in_words(self) -> str:
        effects = "pooled firm effects" if self._pooled_effects else "firm"
        return f"{effects}, and a latent factor" + ", with firms' own shocks" * self.own_shocks

    @property
    def remedy(self) -> str:
        return "" if self.own_shocks else "fit the model with own_shocks=True"

    def regressors(self) -> list[Regressor]:
        return [Regressor(x, v.to_numpy(), [f"beta[{x}]"]) for x, v in self._regressors.items()]

    def with_regressors(self, panel: Panel, columns: Sequence[str], like: str) -> Self:
        return self._widened(panel=panel, formula=" + ".join([self.formula, *columns]))

    def nuts_settings(self) -> dict[str, Any]:
        if not (self.dynamic or self.pooled):
            return {"target_accept": 0.9, "tune": 300 if integrated(self.priors) else 400}
        if integrated(self.priors):
            # The loadings' spread crosses its long tail towards zero only on long trajectories.
            depth = {"min_depth": 5, "tune": 300} if self.pooled else {"tune": 500}
            return {"target_accept": 0.9, "scouts": 8 * self.dynamic, **depth}
        return {
            "target_accept": 0.95,
            "tune": 500,
            "min_depth": 6 if self.pooled else 5,
            "scouts": 24,
        }

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        if not self.dynamic:
            return super().starting_points(chains, rng)
        # Real panels have modes near 0, near 1 and in between.
        quantiles = np.sqrt((np.arange(chains) + 0.5) / chains)
        return [{"kappa1": value} for value in self.priors["kappa1"].scipy().ppf(quantiles)]

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        industries = self._industries if self.loadings == "industry" else None
        found = validation.cautions(self.data, self.dynamic, industries, estimates)
        return [*found, *self.left_out(), *self._separation(estimates)]

    def _separation(self, estimates: xr.Dataset) -> list[str]:
        """Of regressors that an estimator kept although they only mark rows with no patents."""
        x, counts = self._regressors, self.data.counts[self.data.observed]
        if self._pooled_effects or "beta" not in estimates or counts.all():
            return []
        rows = degenerate.separated(counts, x.to_numpy(), [self.sample.firm_index])
        spread = x[~rows].groupby(self.sample.firm_index[~rows]).nunique().max()
        terms = [name for name in spread.index[spread < 2] if name in estimates["term"]]
        text = (
            f"Separation: {listing(terms)} varies only in {rows.sum():,} row(s) with no patents. "
            "The likelihood has no finite maximum in it, so the data give its coefficient a sign "
            "and no size."
        )
        return [Caution(text, "separation", *(f"beta[{x}]" for x in terms))] * bool(terms)

    @cached_property
    def _formula(self) -> Formula:
        return Formula(self.formula, offsets=True, panel=self.panel)

    @property
    def _pooled_effects(self) -> bool:
        return self.effects == "pooled"

    @property
    def _absorbing(self) -> str:
        return "firm and year effects" if self._years_free else "firm effects"

    def _groups(self, sample: Sample) -> pd.Series:
        """The label of each firm's loading."""
        if self.loadings == "industry":
            codes = sample.frame.groupby(self.panel.firm)[self.panel.industry]
            groups = codes.agg(lambda each: next(iter(each.mode()), np.nan))
            if not pd.api.types.is_numeric_dtype(groups):
                groups = groups.astype(str)
            return groups.fillna(np.inf if pd.api.types.is_numeric_dtype(groups) else "")
        return pd.Series(sample.firms if self.loadings == "firm" else ["all"] * len(sample.firms))

    @cached_property
    def _omitted(self) -> list[str]:
        """Redundant dummies and, in an estimable copy, regressors that only marked separation."""
        sample = with_first_years(self.sample)
        raw = self._formula.regressors(sample, absorbed=True)[self.sample.keep[sample.keep]]
        if raw.empty:
            return []
        groups = [self.sample.firm_index, *[self.sample.year_index] * bool(self._years_free)]
        left = Effects(groups, len(raw)).weighted().residuals(raw.to_numpy())
        separated = degenerate.SEPARATED in self.sample.reasons
        if not separated and (zero := [x for x in raw if ")[" not in x and not raw[x].any()]):
            require_independent(raw[zero], raw[zero], self._absorbing)
        keep = degenerate.estimable(raw, left, self._absorbing, drop_absorbed=separated)
        return list(raw.columns[~keep])

    @property
    def _industries(self) -> Any:
        return self.sample.frame.groupby(self.panel.firm)[self.panel.industry]

    def _validate(self) -> None:
        require_choice("dynamic", self.dynamic, (True, False))
        require_choice("loadings", self.loadings, ("firm", "industry", "common"))
        require_choice("family", self.family, ("poisson", "negbin"))
        require_choice("own_shocks", self.own_shocks, (True, False))
        require_choice("effects", self.effects, ("flat", "pooled"))
        if self.loadings == "industry" and self.panel.industry is None:
            raise OptionError("loadings='industry' needs a panel made with industry=<column>.")
        if len(self.data.years) < 3:
            raise DataError(
                f"The factor needs at least 3 usable years, but there are {len(self.data.years)}."
                f"\n{self.sample}"
            )
        if self.dynamic and not self.data.impulses.any():
            raise DataError("Nothing moves o[i,t]: add a regressor, or use dynamic=False.")
        if (self.own_shocks or self._pooled_effects) and len(self.sample.firms) < 2:
            raise DataError(
                "own_shocks=True and effects='pooled' need several firms. With one, the factor "
                "already is the firm's own shock."
            )

    def _select_sample(self) -> Sample:
        sample = Sample.of(self.panel)
        if self.loadings == "industry" and self.panel.industry:
            known = self.panel.column(self.panel.industry).notna()
            known = known.groupby(self.panel.column(self.panel.firm)).transform("any")
            sample = sample.drop(
                ~known, f"{self.panel.industry} is missing in all the firm's years"
            )
        pseudo = self.family == "poisson" and not (self.own_shocks or self._pooled_effects)
        validation.require_counts(self._formula, sample, whole=not pseudo)
        sample = select_counts(self._formula, sample, self.dynamic, self._pooled_effects)
        if self._years_free is None or self.dynamic:  # With dynamics, every row moves later ones.
            return sample
        ids = {"firm": self.panel.firm} | ({"year": self.panel.year} if self._years_free else {})
        groups = {name: pd.factorize(self.panel.column(x))[0] for name, x in ids.items()}
        return degenerate.informative(sample, self._formula, groups, counts=True)

    @cached_property
    def _regressors(self) -> pd.DataFrame:
        return pd.DataFrame(self.data.x[self.data.observed], columns=list(self.data.terms))

    def _flat_effects(self) -> dict[str, Any]:
        prior = self.priors.get("log_mean")
        if prior is None or np.min(prior.spread) < 0.99 * self.data.flat_prior.arguments["sigma"]:
            return {}
        return {"log_mean": np.log(self.data.mean_counts)}

    def _prior_slots(self) -> dict[str, PriorSlot]:
        data, slots = self.data, {}
        persistence = PriorSlot(Prior("Uniform", lower=-1, upper=1), "correlation")
        if data.terms:
            # Scaled by the variation that the other regressors leave, so that a polynomial's
            # prior is as weak in dollars as in millions.
            x = self._regressors.to_numpy()
            triangle = np.linalg.qr((x - x.mean(axis=0)) / np.sqrt(len(x)), mode="r")
            scale = 2.5 * np.linalg.norm(np.linalg.inv(triangle), axis=1)
            beta = PriorSlot(Prior("Normal", sigma=scale), labels=[data.terms])
            # With dynamics it adds up over the years, so one year's share is smaller.
            slots["beta"] = beta.long_tailed(0.4) if self.dynamic else beta
        if self.dynamic:
            typical_first = max(np.sqrt(np.mean(data.impulses[:, -1, -1] ** 2)), 1)
            slots["kappa0"] = PriorSlot(Prior("Normal", sigma=1 / typical_first)).long_tailed(0.2)
            slots["kappa1"] = persistence
        slots["rho"] = persistence
        slots["sigma"] = PriorSlot(Prior("HalfNormal", sigma=0.5), "positive")
        if self.pooled:
            slots["sigma_spread"] = slots["sigma"]
        if self.family == "negbin":
            slots["alpha"] = PriorSlot(Prior("HalfNormal", sigma=1), "positive")
        if self.own_shocks:
            slots["own_rho"], slots["own_sigma"] = persistence, slots["sigma"].long_tailed(0.5)
        if self._pooled_effects:
            exposure = np.exp(data.masked(data.offset)).sum(axis=1)
            centre = np.log((data.totals + 0.5) / exposure).mean()
            slots["effect_mean"] = PriorSlot(Prior("Normal", mu=centre, sigma=2))
            if (z := data.covariates).size:
                wide = Prior("Normal", sigma=2.5 / z.std(ddof=0).to_numpy())
                slots["effect_slope"] = PriorSlot(wide, labels=[list(z)])
            slots["effect_sd"] = PriorSlot(Prior("HalfNormal", sigma=2), "positive")
        elif self.family == "negbin" and not self.own_shocks:
            slots["log_mean"] = PriorSlot(data.flat_prior)
        return slots
