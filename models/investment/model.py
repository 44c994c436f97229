"""R&D as an investment: a dynamic factor model of a firm's growth (Hall and Hayashi, 1989).

u[t]  = rho * u[t-1] + delta0 * y[t]                           technology
b[t]  = sum(beta[j] * x[t+tau-j], j = tau..3)                  expected profitability
m[t]  = sum(eta[j]  * x[t+tau-j], j = tau..3) + gamma0 * u[t]  shadow price of knowledge
g[t]  = u[t] + a * m[t]                                        growth of knowledge
q[t]  = sigma_x * x[t] + sigma_y * y[t] + sigma_z * w[t]
ds[t] = diff(sum(lambda[j] * x[t-j], j < tau) + b[t-tau]) + g[t-tau]
dk[t] = g[t] + diff(b[t]) + sigma_e * e[t]
dr[t] = g[t-1] + diff(m[t])
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...data_prep.errors import OptionError
from ..base import Discrepancy, Simulation
from ..priors import Prior, PriorSlot
from ..scenario import Change, Prediction, Roles, Scenario
from . import dynamics, forecast, predictive, starts, validation
from .arguments import InvestmentArguments

if TYPE_CHECKING:
    import pymc as pm

_EQUATIONS = """\
u[t]  = rho * u[t-1] + delta0 * y[t]
b[t]  = sum(beta[j] * x[t+{tau}-j], j = {tau}..3)
m[t]  = sum(eta[j] * x[t+{tau}-j], j = {tau}..3) + gamma0 * u[t]
g[t]  = u[t] + a * m[t]
q[t]  = sigma_x * x[t] + sigma_y * y[t] + sigma_z * w[t]
ds[t] = diff(sum(lambda[j] * x[t-j], j < {tau}) + b[t-{tau}]) + g[t-{tau}]
dk[t] = g[t] + diff(b[t]) + sigma_e * e[t]
dr[t] = g[t-1] + diff(m[t])
x, y, w, e: uncorrelated, of variance 1, {law}
rd_impact = |gamma0 * delta0|;  trend_sd = |(1 + a * gamma0) * delta0| / sqrt(1 - rho^2)"""
_WILD = """
for nuts and smc, each series z is tamed first, with a knee at twice its tamed sd:
z / stretch + (1 - 1 / stretch) * z / sqrt(1 + (z / knee)^2)"""


@dataclass(frozen=True, eq=False, repr=False)
class InvestmentFactorModel(InvestmentArguments):
    """Returns and the growth of sales, capital and R&D, driven by profitability and technology.

    Year means are removed first, by industry if the panel has industries.

    Parameters
    ----------
    panel
        The firms.
    returns
        The column of stock returns.
    sales, capital, rd
        The columns of sales, the capital stock and R&D spending, in levels.
    gestation
        The years until new capital produces: 1, 2 or 3.
    lags
        The longest lag whose covariances `minimum-distance` matches and the checks show.
        The likelihood uses all lags.
    return_lag
        q[t] is the return earned in year t - `return_lag`.
    family
        `"normal"`, or `"student"` for shocks whose size differs by firm, which gives heavy
        tails. The classical estimators assume neither.
    wild_years
        Stretch each series' large changes, as by a merger or a restatement, by a factor that is
        estimated. The equations then describe ordinary years. Only `nuts` and `smc` use it.
    priors
        Replacements for the default priors, by name. `rd_impact` and `trend_sd`, which the data
        identify, take priors in place of `gamma0` and `delta0`.

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(1999), "value", log=True)
    >>> model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
    >>> model.z.shape[1]  # the return, and the growth of sales, capital and R&D
    4
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if "nu" in self.priors and self.priors["nu"].scipy().support()[0] < 2:
            raise OptionError(
                "nu must exceed 2 for the shocks to have a variance. Give it a Uniform or "
                "TruncatedNormal prior with lower=2."
            )
        if np.ravel(self.priors["lambda"].scipy().sf(0))[0] < 1e-6:
            raise OptionError("lambda[0] is positive by convention, but its prior is not.")

    @property
    def equations(self) -> str:
        """The model in plain text."""
        law = "Student-t(nu) by firm" if self.family == "student" else "normal"
        means = "industry-year" if self.panel.industry else "year"
        return (
            f"{_EQUATIONS.format(tau=self.gestation, law=law)}\n"
            f"q: {self.returns} of t-{self.return_lag};  ds, dk, dr: growth of log "
            f"{', '.join(self.levels)};  all less {means} means"
            f"{_WILD * self.wild_years}"
        )

    def _collapsed(self) -> "pm.Model":
        import pymc as pm

        from .collapsed import add_factor_model

        coords = {
            **dynamics.lag_labels(self.gestation),
            "row": self.sample.frame.index.tolist(),
            "coordinate": list(range(dynamics.size(self.gestation))),
            "series": list(dynamics.VARIABLES),
        }
        with pm.Model(coords=coords) as model:
            add_factor_model(self.z, self.patterns, self.gestation, self.priors)
        return model

    def _generative(self) -> "pm.Model":
        import pymc as pm

        from .generative import add_growth

        coords = {
            **dynamics.lag_labels(self.gestation),
            "firm": self.sample.firms.tolist(),
            "year": self.sample.years.tolist(),
            "series": list(dynamics.VARIABLES),
        }
        with pm.Model(coords=coords) as model:
            add_growth(self)
        return model

    @property
    def roles(self) -> Roles:
        inputs = [self.panel.industry] if self.panel.industry else []
        return Roles(inputs, [self.returns, *self.levels], settable=[self.rd])

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        return forecast.predictions(self, scenario, draws, rng)

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        return forecast.changes(self, scenario, draws)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        return predictive.recover(posterior)

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw new returns and levels for the panel's firms and years, keeping its gaps.

        Give any of the model's `parameters` by name; the rest take moderate defaults. Python
        reserves one name, so write `**{"lambda": [0.1, 0.08, 0.05]}`.
        """
        from .simulate import choose, simulate_panel

        truth = choose(self.gestation, self.parameters, parameters)
        columns, rng = (self.returns, *self.levels), np.random.default_rng(seed)
        return Simulation(simulate_panel(self.panel, columns, self.return_lag, truth, rng), truth)

    def simulate_draw(self, draw: xr.Dataset, seed: int) -> Simulation:
        values = {name: draw[name].to_numpy()[0, 0] for name in self.parameters}
        return self.simulate(seed, **values)

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self, draws, rng)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        return predictive.log_likelihood(self, posterior)

    @property
    def effects_in_words(self) -> str:
        return "industry-year" if self.panel.industry else "year"

    @property
    def assumption(self) -> str:
        ordinary = "the equations hold in ordinary years, whose loadings are the smaller"
        return ordinary if self.wild_years else super().assumption

    @property
    def remedy(self) -> str:
        options = ["family='student'"] * (self.family == "normal")
        options += ["wild_years=True"] * (not self.wild_years)
        return f"fit with {' and '.join(options)}" if options else ""

    def nuts_settings(self) -> dict[str, Any]:
        return {"target_accept": 0.9, "adaptation": "low_rank", "scouts": 24}

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        from .collapsed import start_at

        points = starts.scattered(self.z.std(axis=0), self.gestation, chains)
        return [start_at(point, self.gestation, self.priors) for point in points]

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        return validation.cautions(self, estimates)

    def _validate(self) -> None:
        validation.require_usable(self)

    def _prior_slots(self) -> dict[str, PriorSlot]:
        q, ds, dk, dr = self.z.std(axis=0)
        lags = dynamics.lag_labels(self.gestation)

        def loading(name: str, scale: float) -> PriorSlot:
            labels = [list(map(str, lags[dynamics.DIMS[name]]))] if name in dynamics.DIMS else []
            return PriorSlot(Prior("Normal", sigma=scale), labels=labels)

        def positive(scale: float) -> PriorSlot:
            return PriorSlot(Prior("HalfNormal", sigma=scale), "positive")

        slots = {
            "a": PriorSlot(Prior("Normal", mu=0.5, sigma=0.5)),
            "lambda": loading("lambda", ds),
            "beta": loading("beta", dk).long_tailed(0.3),
            "eta": loading("eta", dr).long_tailed(0.5),
            "rd_impact": positive(dr),
            "trend_sd": positive(dk),
            "sigma_x": loading("sigma_x", q),
            "sigma_y": loading("sigma_y", q),
            "sigma_z": positive(q),
            "sigma_e": positive(dk),
            "rho": PriorSlot(Prior("Beta", alpha=1, beta=0.5), "correlation"),
        }
        if self.family == "student":
            slots["nu"] = PriorSlot(Prior("TruncatedNormal", mu=2, sigma=30, lower=2), "positive")
        if self.wild_years:
            prior = Prior("LogNormal", mu=1, sigma=1)
            slots["stretch"] = PriorSlot(prior, "positive", [dynamics.VARIABLES])
        return slots
