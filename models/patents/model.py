"""Patent counts with an observable and a latent source of intensity (Blazsek and Escribano).

n[i,t] ~ Poisson(exp(mu[i] + o[i,t] + sigma[i] * l[t]))
o[i,t] = kappa0 * n[i,first] + kappa1 * o[i,t-1] + x[i,t]' beta
l[t]   = rho * l[t-1] + N(0, 1),  started from its stationary law
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, OptionError, listing, require_choice
from ...data_prep.formulas.formula import Formula, require_independent
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ..base import Discrepancy, Model, Regressor, Simulation
from ..priors import Prior, PriorSlot
from . import predictive, validation
from .data import CountData, arrange_counts, select_counts
from .simulate import simulate_counts, simulate_same_firms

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
    priors
        Replacements for the default priors, by name.
    """

    formula: str
    dynamic: bool = True
    loadings: str = "firm"
    family: str = "poisson"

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
        mean = f"exp(mu[i] + o[i,t] + {'loadings[i]' if self.pooled else 'sigma'} * l[t])"
        law = f"NegBin({mean}, alpha)" if self.family == "negbin" else f"Poisson({mean})"
        dynamics = "kappa0 * n[i,first] + kappa1 * o[i,t-1] + " if self.dynamic else ""
        lines = [
            f"n[i,t] ~ {law}",
            f"o[i,t] = {dynamics}x[i,t]' beta",
            "l[t]   = rho * l[t-1] + N(0, 1)",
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
        if self.loadings == "industry":
            groups = self._industries.agg(lambda codes: codes.mode().iloc[0])
            if not pd.api.types.is_numeric_dtype(groups):
                groups = groups.astype(str)
        else:
            groups = pd.Series(self.sample.firms if self.loadings == "firm" else "all")
        groups = groups if len(groups) > 1 else groups.repeat(len(self.sample.firms))
        return arrange_counts(self._formula, self.sample, groups)

    @property
    def coords(self) -> dict[str, list]:
        """The labels along each dimension of the results."""
        return {
            "term": list(self.data.terms),
            "firm": self.sample.firms.tolist(),
            "year": self.data.years.tolist(),
            "group": self.data.group_labels.tolist(),
        }

    def _collapsed(self) -> "pm.Model":
        import pymc as pm

        from .collapsed import add_counts_model

        with pm.Model(coords={**self.coords, "row": self.sample.frame.index.tolist()}) as model:
            add_counts_model(self.data, self.priors)
        return model

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw new counts for the sample's firms and years, keeping their regressors.

        Rows outside the sample, such as the first year of a dynamic model, keep their counts.

        Give any of `beta`, `kappa0`, `kappa1`, `rho`, `sigma`, `sigma_spread`, `alpha`,
        `loadings`, `factor`, and `mu` or `log_mean` by name; the rest take moderate defaults.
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
        return "each firm's total count" if self.family == "poisson" else ""

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self.data, draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        return predictive.recover(self.data, self.coords, posterior, rng)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        rows = self.sample.frame.index
        return predictive.log_likelihood(self.data, rows, posterior)

    @property
    def effects_in_words(self) -> str:
        return "firm, and a latent factor"

    def regressors(self) -> list[Regressor]:
        return [Regressor(x, v.to_numpy(), [f"beta[{x}]"]) for x, v in self._regressors.items()]

    def with_regressors(self, panel: Panel, columns: Sequence[str], like: str) -> Self:
        return self._widened(panel=panel, formula=" + ".join([self.formula, *columns]))

    def nuts_settings(self) -> dict[str, Any]:
        if not (self.dynamic or self.pooled):
            return {"target_accept": 0.9}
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
        return validation.cautions(self.data, self.dynamic, industries, estimates)

    @cached_property
    def _formula(self) -> Formula:
        return Formula(self.formula)

    @property
    def _industries(self) -> Any:
        return self.sample.frame.groupby(self.panel.firm)[self.panel.industry]

    def _validate(self) -> None:
        require_choice("dynamic", self.dynamic, (True, False))
        require_choice("loadings", self.loadings, ("firm", "industry", "common"))
        require_choice("family", self.family, ("poisson", "negbin"))
        if self.loadings == "industry" and self.panel.industry is None:
            raise OptionError("loadings='industry' needs a panel made with industry=<column>.")
        if len(self.data.years) < 3:
            raise DataError(
                f"The factor needs at least 3 usable years, but there are {len(self.data.years)}."
                f"\n{self.sample}"
            )
        if self.dynamic and not self.data.impulses.any():
            raise DataError("Nothing moves o[i,t]: add a regressor, or use dynamic=False.")
        raw = self._regressors
        within = raw - raw.groupby(self.sample.firm_index).transform("mean")
        require_independent(within, raw, "firm effects")

    def _select_sample(self) -> Sample:
        sample = Sample.of(self.panel)
        if self.loadings == "industry" and self.panel.industry:
            known = self.panel.column(self.panel.industry).notna()
            known = known.groupby(self.panel.column(self.panel.firm)).transform("any")
            sample = sample.drop(
                ~known, f"{self.panel.industry} is missing in all the firm's years"
            )
        validation.require_counts(self._formula, sample)
        return select_counts(self._formula, sample, self.dynamic)

    @cached_property
    def _regressors(self) -> pd.DataFrame:
        data = self.data
        x = data.impulses[..., : len(data.terms)] + data.first_regressors[:, None]
        return pd.DataFrame(x[data.observed], columns=list(data.terms))

    def _prior_slots(self) -> dict[str, PriorSlot]:
        data, slots = self.data, {}
        persistence = PriorSlot(Prior("Uniform", lower=-1, upper=1), "correlation")
        if data.terms:
            # Scaled by the variation that the other regressors leave, so that a polynomial's
            # prior is as weak in dollars as in millions.
            x = self._regressors.to_numpy()
            triangle = np.linalg.qr((x - x.mean(axis=0)) / np.sqrt(len(x)), mode="r")
            scale = 2.5 * np.linalg.norm(np.linalg.inv(triangle), axis=1)
            slots["beta"] = PriorSlot(Prior("Normal", sigma=scale), labels=[data.terms])
        if self.dynamic:
            typical_first = max(np.sqrt(np.mean(data.impulses[:, -1, -1] ** 2)), 1)
            slots["kappa0"] = PriorSlot(Prior("Normal", sigma=1 / typical_first))
            slots["kappa1"] = persistence
        slots["rho"] = persistence
        slots["sigma"] = PriorSlot(Prior("HalfNormal", sigma=0.5), "positive")
        if self.pooled:
            slots["sigma_spread"] = slots["sigma"]
        if self.family == "negbin":
            slots["alpha"] = PriorSlot(Prior("HalfNormal", sigma=1), "positive")
            centre = np.log(data.totals / data.periods).mean()
            slots["log_mean"] = PriorSlot(Prior("Normal", mu=centre, sigma=5))
        return slots
