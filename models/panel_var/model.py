"""A panel VAR with market and leader effects (Blazsek and Escribano, equations 2 to 5).

z[i,t] = X[i,t] - B w[t] - sum over leaders j != i and lags k of zeta_leader[k] X[j,t-k]
z[i,t] = a[i] + zeta z[i,t-1] + e[i,t]
e[i,t] ~ N(0, omega_e),  a[i] ~ N(intercept, omega_a),  z[i,first] ~ N(initial_mean, omega_0)
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, OptionError, listing, require_choice, require_count
from ...data_prep.panel import Panel
from ..arrays import SAMPLE_DIMS
from ..base import Discrepancy, Regressor, Simulation, require_known
from ..priors import Prior, PriorSlot
from ..scenario import Change, Prediction, Roles, Scenario
from . import forecast, peaks, predictive, simulate, starts, validation
from .arguments import VarArguments
from .layout import COMMON, LOGGED, Parts
from .objective import Peak

if TYPE_CHECKING:
    import pymc as pm

NU = {"alpha": 2.0, "beta": 0.1}
"""The gamma prior on the degrees of freedom."""
_SHARES = {
    **{"zeta_leader": 0.2, "B": 0.2, "drift": 0.15},
    **dict.fromkeys(("shock_root", "initial_root", "effect_root", "common_sigma"), 0.5),
}
"""For `PriorSlot.long_tailed`. Narrowing `tilt`, `effect_scale` or `common_level` would move the
estimates, and more weight on a tiny `effect_scale` gives `zeta` a tail in which chains linger."""


@dataclass(frozen=True, eq=False, repr=False)
class PanelVAR(VarArguments):
    """A first-order VAR for short panels, with firm effects, regressors and industry leaders.

    Parameters
    ----------
    panel
        The firms. Leaders act within its industries; without any, it is one industry.
    variables
        The columns of X, or arithmetic on columns such as `"log(rd)"`.
    exogenous
        The same for w, such as the market's return. They may differ between firms.
    leaders
        A column that is 1 for a year's leaders and 0 for the others, as from `mark_leaders`.
    effects
        `"random"`, or `"fixed"` for the likelihood of the first differences.
    initial
        Whether random effects are `"correlated"` with a firm's first observation, or
        `"independent"` of it as in the paper.
    leader_variables
        The leaders' variables that affect other firms; by default all. The paper leaves out
        their returns.
    leader_lags
        How many years of the leaders' past matter.
    intercept
        Whether the effects and first observations have free means. The paper's have none.
    unit_diagonals
        Fix the diagonals of the covariances' Cholesky factors at 1, as the paper does.
    year_effects
        Remove each year's mean from the variables and the regressors.
    effect_order
        The order of the variables in the effects' Cholesky factor, which matters only to its
        prior and the sampler. By default the largest effects come first.
    origin
        What the priors measure the variables and regressors from: a row for each year effect,
        then one for the first observations. By default their means. Calibration holds it fixed.
    common_shocks
        Add to each variable a persistent shock that an industry's firms share. Without it, such
        shocks are credited to the leaders, whose effects then look more certain than they are.
    family
        `"normal"`, or `"student"` for Student-t shocks with `nu` degrees of freedom. All of a
        firm's shocks then share one scale, so that volatile firms count for less.
    priors
        Replacements for the default priors, by name.

    Examples
    --------
    >>> model = ib.PanelVAR(example_panel(), ["log(rd)", "log1p(patents)"], leaders="leader_1a")
    >>> ib.fit(model, "within").estimates["zeta_leader"].shape
    (2, 2)
    """

    @property
    def equations(self) -> str:
        """The model in plain text."""
        leaders = " - sum over leaders j != i, lags k of zeta_leader[k] X[j,t-k]"
        common = "common: for each variable, an AR(1) with common_rho and common_sigma"
        common += ", plus N(0, common_level**2)" * ("common_level" in self.layout.common)
        student = "Each firm's covariances are divided by its weight ~ Gamma(nu / 2, nu / 2)"
        lines = [
            f"z[i,t] = X[i,t]{' - B w[t]' * bool(self.exogenous)}{leaders * bool(self.leaders)}"
            + " - common[industry,t]" * self.common_shocks,
            "z[i,t] = a[i] + zeta z[i,t-1] + e[i,t],  e ~ N(0, omega_e)",
            {
                "fixed": "a[i] is removed by differencing",
                "correlated": "a ~ N(., omega_a),  z[first] ~ N(., omega_0),  covariance omega_0a",
                "independent": "a ~ N(., omega_a),  z[first] ~ N(., omega_0),  independently",
            }[self.layout.start],
            *[common] * self.common_shocks,
            *[student] * self.layout.student,
            f"X: {listing(self.variables, 12)};  w: {listing(self.exogenous, 12) or 'none'}",
        ]
        return "\n".join(lines)

    def with_panel(self, panel: Panel) -> Self:
        order, origin = [self.variables[at] for at in self.layout.order], self.centres.tolist()
        return self.replace(panel=panel, priors=self.priors, effect_order=order, origin=origin)

    @property
    def conditioning(self) -> str:
        return "each firm's first observation" if self.effects == "fixed" else ""

    def _generative(self) -> "pm.Model":
        from .generative import build

        return build(self)

    def _collapsed(self) -> "pm.Model":
        from .collapsed import build

        return build(self, peaks.around(self, self._peaks, 1, np.random.default_rng(0))[0])

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw new variables for the sample's rows, keeping the regressors and who leads.

        Give any of `zeta`, `zeta_leader`, `B`, `omega_e`, `omega_a`, `omega_0`, `omega_0a`,
        `intercept` and `initial_mean` by name; with fixed effects, `omega_difference` and `drift`
        replace the last five. The options add `common_sigma`, `common_rho`, `common_level` and
        `nu`. One number for a square matrix means that times the identity. Or give the parameters
        that have priors, under those names.
        """
        for name in self.variables:
            if name not in self.panel.frame:
                raise OptionError(f"To simulate, each variable must be a column, not {name}.")
        theta = simulate.true_theta(self, parameters)
        values = simulate.draw_variables(self, theta, np.random.default_rng(seed))
        frame = self.panel.frame.assign(**dict(zip(self.variables, values.T, strict=True)))
        truth = simulate.reported(self.layout, theta)
        truth |= {name: x for name, x in self.layout.named(theta).items() if name in parameters}
        return Simulation(self.panel.with_frame(frame, simulated=True), truth)

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self, draws, rng)

    @property
    def roles(self) -> Roles:
        return forecast.roles(self)

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        return forecast.predictions(self, scenario, draws, rng)

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        return forecast.changes(self, scenario, draws)

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        return validation.cautions(self, estimates)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        found = self.layout.dataset(self.layout.theta(self.layout.vector(posterior)), SAMPLE_DIMS)
        return {str(name): each for name, each in found.items() if name not in posterior}

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        products, thetas = self.likelihood(by_firm=True), self.layout.vector(posterior)
        values = [[products.by_firm(each) for each in self.layout.theta(chain)] for chain in thetas]
        coords = {"firm": self.sample.firms.tolist(), **{d: posterior[d] for d in SAMPLE_DIMS}}
        return xr.Dataset({"X": ((*SAMPLE_DIMS, "firm"), np.array(values))}, coords)

    @property
    def effects_in_words(self) -> str:
        shocks = [", common shocks"] * self.common_shocks + [", Student-t"] * self.layout.student
        return f"{self.effects} firm" + " and year" * self.year_effects + "".join(shocks)

    @property
    def remedy(self) -> str:
        lacking = ["common_shocks=True"] * (not self.common_shocks)
        lacking += ["family='student'"] * (self.family == "normal")
        return f"fit with {' and '.join(lacking)}" if lacking else ""

    @property
    def default_cluster(self) -> str | None:
        shared = self.common_shocks or self.leaders
        many = shared and len(self.industries) >= validation.FEWEST_INDUSTRIES
        return self.panel.industry if many else None

    def cluster_for(self, kind: str) -> str | None:
        return None if kind == "clustered" and not self.common_shocks else self.default_cluster

    def regressors(self) -> list[Regressor]:
        lagged = (self.panel.lag(pd.Series(each)) for each in self.columns.T[: self.data.size])
        own = np.column_stack(list(lagged))[self.sample.keep]
        values = np.hstack([own, self._with_leaders(self.columns)[:, self.data.size :]])
        terms = [
            *((name, "zeta", name) for name in self.variables),
            *((name, "B", name) for name in self.exogenous),
            *((str(self.leaders), "zeta_leader", name) for name in self.leader_terms),
        ]
        return [
            Regressor(term, column, [f"{slope}[{each}, {name}]" for each in self.variables])
            for (term, slope, name), column in zip(terms, values.T, strict=True)
        ]

    def with_regressors(self, panel: Panel, columns: Sequence[str], like: str) -> Self:
        return self._widened(panel=panel, exogenous=[*self.exogenous, *columns], origin=None)

    def nuts_settings(self) -> dict[str, Any]:
        adaptation = "low_rank" if len(self.layout.places) <= 100 else "diag"
        if self.plain:
            return {"target_accept": 0.95, "adaptation": adaptation, "scouts": 12}
        scouts = {0: 12, 1: 0}.get(len(self._peaks), 2 * len(self._peaks))
        lengths = {"tune": 300, "draws": 800, "max_depth": 7}
        return {"target_accept": 0.9, "adaptation": adaptation, "scouts": scouts, **lengths}

    @cached_property
    def _peaks(self) -> list[Peak]:
        return [] if self.plain else peaks.find(self)

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        points = []
        for theta in peaks.around(self, self._peaks, chains, rng):
            point = {}
            for name, value in self.layout.named(theta).items():
                ends = (self.priors[name].scipy().ppf(tail) for tail in (1e-6, 1 - 1e-6))
                point[name] = value.clip(*ends)
            points.append(point)
        return points

    def _validate(self) -> None:
        for option in ("variables", "exogenous", "leader_variables", "effect_order"):
            if getattr(self, option) is not None or option in ("variables", "exogenous"):
                self._settle(**{option: _names(option, getattr(self, option))})
        if sorted(self.effect_order or self.variables) != sorted(self.variables):
            raise OptionError(f"effect_order must hold each of {listing(self.variables, 12)}.")
        named = Counter([*self.variables, *self.exogenous])
        if twice := [name for name, count in named.items() if count > 1]:
            raise OptionError(f"{listing(twice)} cannot be both a variable and exogenous.")
        require_choice("effects", self.effects, ("random", "fixed"))
        require_choice("initial", self.initial, ("correlated", "independent"))
        for option in ("intercept", "unit_diagonals", "year_effects", "common_shocks"):
            require_choice(option, getattr(self, option), (True, False))
        require_choice("family", self.family, ("normal", "student"))
        require_count("leader_lags", self.leader_lags)
        require_known("leader variable", self.leader_variables or (), self.variables)
        if self.leaders is None and (self.leader_variables or self.leader_lags > 1):
            raise OptionError("leader_variables and leader_lags need leaders=<column>.")
        if self.leaders is not None:
            self.panel.column(self.leaders)
            if self.leader_lags >= len(self.panel.years) > 1:
                raise DataError(f"Too few years for leader_lags={self.leader_lags}.")
        if self.effects == "fixed" and (self.unit_diagonals or self.initial != "correlated"):
            raise OptionError("initial and unit_diagonals restrict random effects, not fixed ones.")
        validation.require_enough(self)
        self._settle(origin=None if self.origin is None else self.centres.tolist())

    def _prior_slots(self) -> dict[str, PriorSlot]:
        layout, sizes = self.layout, starts.scales(self.data, self.layout)
        # Wider priors on zeta would be mostly explosive.
        for narrower in (Parts.of(sizes).zeta, Parts.of(sizes).tilt, Parts.of(sizes).level):
            narrower /= 2
        slots = {}
        for name, size in layout.named(sizes).items():
            labels = [layout.coords[dim] for dim in layout.free[name][0]]
            if name in LOGGED:
                prior = Prior("LogNormal", mu=np.log(size / 5), sigma=1.5)
                slots[name] = PriorSlot(prior, "positive", labels)
            elif name == "nu":
                slots[name] = PriorSlot(Prior("Gamma", **NU), "positive")
            elif name == "common_rho":
                slots[name] = PriorSlot(Prior("Uniform", lower=-1, upper=1), "correlation", labels)
            elif name in ("effect_scale", *COMMON):
                slots[name] = PriorSlot(Prior("HalfNormal", sigma=size), "positive", labels)
            else:
                mean = np.eye(len(size)) / 2 if name == "zeta" else 0
                slots[name] = PriorSlot(Prior("Normal", mu=mean, sigma=size), labels=labels)
        return {k: x.long_tailed(_SHARES[k]) if k in _SHARES else x for k, x in slots.items()}

    def _explained(self, values: xr.DataArray) -> xr.DataArray:
        if self.effects != "fixed" or "row" not in values.dims:
            return values
        changes = values.diff("row").isel(row=self.data.pairs - 1)
        return changes.assign_coords(equation=[f"the change in {x}" for x in self.variables])


def _names(option: str, given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence | pd.Index) or not all(isinstance(n, str) for n in names):
        raise OptionError(f"{option} must be a list of column names, not {given!r:.60}.")
    if len(set(names)) < len(names) or (not len(names) and option != "exogenous"):
        raise OptionError(f"{option} must name one or more columns, each once, not {given!r:.60}.")
    return tuple(names)
