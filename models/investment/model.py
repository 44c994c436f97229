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
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import stats

from innobayes.data_prep.sample import Sample
from innobayes.errors import DataError, OptionError, require_choice, require_count
from innobayes.models.arrays import demean
from innobayes.models.base import Discrepancy, Model, Simulation
from innobayes.models.compiler import load_compiler
from innobayes.models.investment import draws as posterior_draws
from innobayes.models.investment import dynamics, growth, starts
from innobayes.models.priors import Prior, PriorSlot

if TYPE_CHECKING:
    import pymc as pm

    from innobayes.models.investment.likelihood import Patterns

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


@dataclass(frozen=True, eq=False, repr=False)
class InvestmentFactorModel(Model):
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
    priors
        Replacements for the default priors, by name. `rd_impact` and `trend_sd`, which the data
        identify, take priors in place of `gamma0` and `delta0`.
    """

    returns: str
    sales: str
    capital: str
    rd: str
    gestation: int = 3
    lags: int = 4
    return_lag: int = 1
    family: str = "normal"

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
        law = "Student-t(nu) by firm" if self.family == "student" else "normal"
        means = "industry-year" if self.panel.industry else "year"
        return (
            f"{_EQUATIONS.format(tau=self.gestation, law=law)}\n"
            f"q: {self.returns} of t-{self.return_lag};  ds, dk, dr: growth of log "
            f"{', '.join(self._levels)};  all less {means} means"
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*dynamics.PARAMETERS, *(["nu"] if self.family == "student" else []))

    @cached_property
    def z(self) -> np.ndarray:
        """(row, variable): the sample's q, ds, dk and dr, less their means."""
        return demean(self._rates, growth.cells(self.sample))

    @cached_property
    def patterns(self) -> "Patterns":
        """The firms, grouped by their observed years for the likelihood."""
        from innobayes.models.investment.likelihood import Patterns

        return Patterns(np.isfinite(self.sample.grid(self.z[:, 0])))

    def build(self) -> "pm.Model":
        load_compiler()
        import pymc as pm

        from innobayes.models.investment.graph import add_factor_model

        coords = {
            **dynamics.lag_labels(self.gestation),
            "row": self.sample.frame.index.tolist(),
            "coordinate": list(range(dynamics.size(self.gestation))),
            "series": list(dynamics.VARIABLES),
        }
        with pm.Model(coords=coords) as model:
            add_factor_model(self.z, self.patterns, self.gestation, self.priors)
        return model

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw new returns and levels for the panel's firms and years, keeping its gaps.

        Give any of the model's `parameters` by name; the rest take moderate defaults. Python
        reserves one name, so write `**{"lambda": [0.1, 0.08, 0.05]}`.
        """
        from innobayes.models.investment.simulate import choose, simulate_panel

        truth = choose(self.gestation, self.parameters, parameters)
        columns, rng = (self.returns, *self._levels), np.random.default_rng(seed)
        return Simulation(simulate_panel(self.panel, columns, self.return_lag, truth, rng), truth)

    def simulate_draw(self, draw: xr.Dataset, seed: int) -> Simulation:
        values = {name: draw[name].to_numpy()[0, 0] for name in self.parameters}
        return self.simulate(seed, **values)

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return posterior_draws.discrepancies(self, draws, rng)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior_draws.log_likelihood(self, posterior)

    def nuts_settings(self) -> dict[str, Any]:
        return {"target_accept": 0.9, "adaptation": "low_rank", "scouts": 24}

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        from innobayes.models.investment.graph import start_at

        points = starts.scattered(self.z.std(axis=0), self.gestation, chains)
        return [start_at(point, self.gestation, self.priors) for point in points]

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        cautions = []
        if (lost := (growth.cells(self.sample).max() + 1) / len(self.sample)) > 0.05:
            remedy = " Use broader industries, or none." if self.panel.industry else ""
            cautions.append(
                f"Each mean that is removed rests on {1 / lost:.0f} firms on average, which makes "
                f"variances about {lost:.0%} too small.{remedy}"
            )
        if self.gestation < dynamics.ORDER:
            cautions.append(
                f"With gestation={self.gestation}, up to {4 - self.gestation} values of a imply "
                "the same data, so only a prior or a convention can choose among them. Variance "
                "shares and responses, apart from the sign of y, are the same for all."
            )
        if not 0 <= (a := float(estimates["a"])) <= 1:
            cautions.append(
                f"a is {a:.3g}, but as the weight of new R&D in knowledge it should lie between "
                "0 and 1. If its interval lies outside too, the data contradict that reading."
            )
        sampled = "rho_raw" in estimates
        if sampled and self.family == "normal" and (kurtosis := stats.kurtosis(self.z).max()) > 2:
            cautions.append(
                f"The data have heavy tails (excess kurtosis up to {kurtosis:.0f}), so this normal "
                "posterior is too narrow. Use family='student', and compare with qml's errors."
            )
        if "nu" in estimates and (nu := float(estimates["nu"])) < 4:
            cautions.append(
                f"nu is {nu:.2f}: the tails are so heavy that the shocks' variance rests on rare "
                "firms. All loadings share that scale, so they may exceed the classical ones by a "
                "common factor; a, gamma0, rho and the variance shares are free of it. Classical "
                "errors need fourth moments, which such tails lack."
            )
        return cautions

    @property
    def _levels(self) -> tuple[str, str, str]:
        return self.sales, self.capital, self.rd

    @cached_property
    def _rates(self) -> np.ndarray:
        rates = growth.growth_rates(self.panel, self.returns, self._levels, self.return_lag)
        return rates[self.sample.keep]

    def _validate(self) -> None:
        require_count("gestation", self.gestation)
        require_choice("gestation", self.gestation, (1, 2, 3))
        require_count("lags", self.lags)
        require_count("return_lag", self.return_lag, least=0)
        require_choice("family", self.family, ("normal", "student"))
        if self.panel.step != 1:
            raise DataError(
                f"Gestation lags are in years, but this panel steps by {self.panel.step}."
            )
        years = self.sample.frame.groupby(self.panel.firm)[self.panel.year]
        if self.lags >= (span := int((years.max() - years.min()).max()) + 1):
            remedy = f"Lower lags to {span - 1} or less" if span > 1 else "Add years"
            raise DataError(
                f"lags={self.lags} needs a firm whose growth rates span {self.lags + 1} years, "
                f"but the longest span is {span}. {remedy}.\n{self.sample}"
            )
        self._require_variation()

    def _require_variation(self) -> None:
        names = (self.returns, *(f"the growth of {name}" for name in self._levels))
        left = np.abs(np.diag(np.linalg.qr(self.z, mode="r")))
        for name, residual, raw in zip(names, left, self._rates.T, strict=False):
            if residual <= 1e-8 * max(np.linalg.norm(raw), 1e-4):
                raise DataError(
                    f"Nothing is left of {name} once the year means and the other variables are "
                    "removed. The model needs four distinct series that vary across firms."
                )

    def _select_sample(self) -> Sample:
        return growth.select_years(self.panel, self.returns, self._levels, self.return_lag)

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
            "beta": loading("beta", dk),
            "eta": loading("eta", dr),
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
        return slots
