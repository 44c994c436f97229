"""A production function with endogenous inputs (Griffith, Harrison and Van Reenen).

y[i,t] = x[i,t]' beta + year[t] + eta[i] + omega[i,t] + v[i,t]

Each estimator makes its own assumption on how the inputs respond to eta and omega. The
Bayesian one is in `likelihood`.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, FormulaError, OptionError, listing, require_choice
from ...data_prep.formulas.expression import Expression
from ...data_prep.formulas.formula import Formula
from ...data_prep.measures.cleaning import zero_dummy
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ..base import Discrepancy, Model, Regressor, Simulation
from ..priors import PriorSlot
from ..scenario import Change, Prediction, Roles, Scenario
from . import forecast, predictive, validation
from . import priors as defaults
from .data import ProductionData, estimable, require_variation
from .likelihood import COMMON, mean_output
from .simulate import simulate_like
from .spells import Spells
from .terms import classify, dated, one_term, quoted

if TYPE_CHECKING:
    import pymc as pm

_HEADLINE = ("rho", "sigma_xi", "sigma_eta", "sigma_v", "response", "timing", *COMMON, "nu")


@dataclass(frozen=True, eq=False, repr=False)
class ProductionFunction(Model):
    """Output on inputs that respond to productivity, with firm effects.

    Parameters
    ----------
    panel
        The firms.
    formula
        Log output and its regressors, such as `"log(sales) ~ log(labour) + log(capital)"`.
    exogenous
        The regressors that are unrelated to productivity; all others are endogenous. Name a
        term, or a variable or column to cover all its lags. Categories are always exogenous.
    state
        The quasi-fixed inputs, chosen before this year's productivity is known.
    investment
        The proxy for productivity, on the log scale. Rows without it leave the sample.
    year_effects
        False fits one constant instead.
    inputs
        The terms that add up to `returns_to_scale`: by default, the endogenous and state ones.
    origin
        By year, what the priors measure the endogenous terms and output from. By default their
        means. Calibration holds it fixed.
    predetermined
        The regressors that respond to past shocks, but not to this year's. GMM instruments them
        from one lag earlier, and `acf` by their current values.
    proxy
        A proxy other than investment, such as `"log(materials)"`, for `levinsohn-petrin`, `acf`
        and `wooldridge`. Rows without it leave the sample.
    common_shocks
        Whether the firms of an industry share persistent shocks to output, as they must for a
        spillover pool's interval to hold. Classical errors are then the jackknife of industries.
    family
        `"student"` gives each firm's shocks a random scale, so that they are Student-t with `nu`
        degrees of freedom. The classical methods assume no distribution, and do not change.
    momentum
        Whether the inputs also follow their change in the year before, as stocks of capital and
        R&D do. The classical methods leave the inputs unmodelled, and do not change.
    priors
        Replacements for the default priors, by name.

    Examples
    --------
    >>> formula = "log(sales) ~ log(employment) + log(capital)"
    >>> model = ib.ProductionFunction(example_panel(), formula, state=["log(capital)"])
    >>> ib.fit(model, "within").summary().index[-1]
    'returns_to_scale'
    """

    formula: str
    exogenous: Sequence[str] = ()
    state: Sequence[str] = ()
    investment: str | None = None
    year_effects: bool = True
    inputs: Sequence[str] | None = None
    _: KW_ONLY
    origin: Sequence[Sequence[float]] | None = None
    predetermined: Sequence[str] = ()
    proxy: str | None = None
    common_shocks: bool = False
    family: str = "normal"
    momentum: bool = False

    @classmethod
    def technology_sourcing(
        cls,
        panel: Panel,
        *,
        value_added: str,
        labour: str,
        capital: str,
        rd_stock: str,
        domestic_pool: str,
        foreign_pool: str,
        domestic_share: str,
        foreign_share: str,
        industry_effects: bool = True,
        controls: Sequence[str] = (),
        **options: Any,
    ) -> Self:
        """The paper's test of technology sourcing, as its appendix describes it.

        Sourcing is a positive coefficient on `log(foreign_pool):foreign_share`.

        Parameters
        ----------
        panel
            The firms. All the columns named here are in levels.
        value_added, labour, capital, rd_stock
            Output and the firm's own inputs. An R&D stock of zero gets a dummy.
        domestic_pool, foreign_pool
            The R&D stock of the firm's industry in each country.
        domestic_share, foreign_share
            The firm's pre-sample shares of inventors in each country.
        industry_effects
            Whether to add a dummy for each industry, if the panel has industries.
        controls
            Further exogenous terms, such as `"log(industry_output)"`.
        options
            The class's other arguments.

        Returns
        -------
        ProductionFunction

        Examples
        --------
        >>> shares = np.random.default_rng(0).random((2, 802))
        >>> panel = example_panel()
        >>> firm = pd.factorize(panel.column("company"))[0]
        >>> model = ib.ProductionFunction.technology_sourcing(
        ...     panel.assign(home=shares[0, firm], abroad=shares[1, firm]),  # made-up shares
        ...     value_added="sales", labour="employment", capital="capital", rd_stock="randd",
        ...     domestic_pool="pool_intra", foreign_pool="pool_inter",
        ...     domestic_share="home", foreign_share="abroad",
        ... )
        >>> "log(pool_inter):abroad" in model.exogenous
        True
        """
        require_choice("industry_effects", industry_effects, (True, False))
        knowledge, given = f"log({quoted(rd_stock)})", []
        if (panel.numeric(rd_stock) == 0).any():
            panel = zero_dummy(panel, rd_stock)
            knowledge, given = quoted(f"log_{rd_stock}"), [quoted(f"{rd_stock}_zero")]
        for pool, share in ((domestic_pool, domestic_share), (foreign_pool, foreign_share)):
            pool, share = f"log({quoted(pool)})", quoted(share)
            given += [pool, share, f"{pool}:{share}"]
        for control in [controls] if isinstance(controls, str) else controls:
            one_term("controls", control, panel)
            given.append(quoted(control) if control in panel.frame else control)
        if industry_effects and panel.industry:
            given.append(f"C({quoted(panel.industry)})")
        state = [f"log({quoted(capital)})", knowledge]
        terms = " + ".join([f"log({quoted(labour)})", *state, *given])
        roles: dict[str, Any] = {"exogenous": given, "state": state}
        return cls(panel, f"log({quoted(value_added)}) ~ {terms}", **roles | options)

    @property
    def equations(self) -> str:
        """The model in plain text."""
        data, terms = self.data, np.array(self.data.terms)
        given, state = data.where("exogenous"), data.where("state")
        roles = {
            "y": [self._formula.response_name],
            "endogenous (w)": terms[~given],
            "state": terms[state],
            "predetermined": terms[data.where("predetermined")],
            "exogenous (z)": terms[given],
            "left out as redundant": data.redundant,
            "returns_to_scale adds up": terms[data.inputs],
        }
        level = "year[t]" if self.year_effects else "constant"
        level += " + common[industry,t]" * self.common_shocks
        momentum = " + momentum (w[i,t-1] - w[i,t-2])" * self.momentum
        options = [
            "common[j,t] = the industry's level and trend + an AR(1)" * self.common_shocks,
            "a firm's shocks share one random scale: Student-t(nu)" * self.spells.student,
        ]
        return "\n".join(
            [
                f"y[i,t]     = x[i,t]' beta + {level} + eta[i] + omega[i,t] + v[i,t]",
                "and for nuts and smc:",
                "omega[i,t] = rho * omega[i,t-1] + xi[i,t]",
                "w[i,t]     = persistence w[i,t-1] + on_exogenous z[i,t] + drift[t]",
                "             + on_eta eta[i] + on_omega omega[i,t-1] + response xi[i,t]",
                f"             + on_first u[i,first]{momentum} + u[i,t]",
                "v[i,t]     = timing u[i,t] + noise",
                *filter(None, options),
                *(f"{role}: {listing(names, 12)}" for role, names in roles.items() if len(names)),
            ]
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        scale = ["returns_to_scale"] if self.data.inputs.any() else []
        return ("beta", *scale, *(name for name in _HEADLINE if name in self.priors), "rd_effect")

    @cached_property
    def data(self) -> ProductionData:
        """The sample as arrays."""
        formula, sample = self._formula, self.sample
        if not formula.has_intercept:
            raise FormulaError("The model always has a constant: remove the formula's 0 or -1.")
        design, y = formula.regressors(sample, absorbed=True), formula.response(sample)
        if design.columns.empty or formula.left is None:
            raise FormulaError(f"{self.formula!r} has no regressor.")
        names = list(design.columns)
        roles = (self.exogenous, self.state, self.inputs, self.predetermined)
        regressors = classify(formula, names, self.panel, *roles)
        require_variation(
            pd.concat([y, design.loc[:, [not each.categorical for each in regressors]]], axis=1)
        )
        output, start = dated([formula.left])
        regressors = [
            replace(each, lag=each.lag - start) if each.variable == output else each
            for each in regressors
        ]
        for each in regressors:
            if each.variable == output and (each.exogenous or each.state or each.lag < 1):
                raise OptionError(
                    f"{each.name} is output itself, so it must be lagged, and can be neither "
                    "exogenous nor a state."
                )
        groups = sample.year_index if self.year_effects else np.zeros(len(sample))
        left = design - design.groupby(groups).transform("mean")
        optional = np.array([each.exogenous and not each.state for each in regressors])
        after = "year effects" if self.year_effects else "the constant"
        keep = estimable(left.to_numpy(), design.to_numpy(), names, optional, after)
        return ProductionData(
            sample,
            sample.grid(y),
            sample.grid(design.loc[:, keep]),
            tuple(each for each, stays in zip(regressors, keep, strict=True) if stays),
            output,
            frozenset(formula.left.columns),
            self.year_effects,
            tuple(design.columns[~keep]),
        )

    @cached_property
    def spells(self) -> Spells:
        """The sample as runs of consecutive years, for the likelihood."""
        student = self.family == "student"
        return Spells(self.data, self.origin, self.common_shocks, student, self.momentum)

    def with_panel(self, panel: Panel) -> Self:
        origin = self.spells.year_centres.tolist()
        return self.replace(panel=panel, priors=self.priors, origin=origin)

    def _generative(self) -> "pm.Model":
        import pymc as pm

        from .generative import production_function

        spells = self.spells
        spells.require_usable()
        more = {"spell": range(len(spells.inside)), "sample_year": self.sample.years.tolist()}
        with pm.Model(coords=spells.coords | more) as model:
            production_function(spells, self.priors)
        return model

    def _collapsed(self) -> "pm.Model":
        import pymc as pm

        from .collapsed import add_production_model

        self.spells.require_usable()
        with pm.Model(coords=self.spells.coords) as model:
            add_production_model(self.spells, self.priors)
        return model

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw new output, endogenous inputs and investment for the sample's firms and years.

        Give any parameter that has a prior by name; the rest take moderate defaults. For a
        panel from nothing, with exit, see `simulate_firms`.
        """
        proxies = list(self._proxies.values())
        return simulate_like(self.spells, proxies, parameters, np.random.default_rng(seed))

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self.spells, draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        shift = mean_output(self.spells, posterior["beta"].to_numpy())
        return {"intercept": posterior["year_effect"] + shift[..., self.spells.period_years]}

    @property
    def roles(self) -> Roles:
        found = forecast.roles(self.data, self._formula)
        return replace(found, inputs=[*found.inputs, *filter(None, [self.default_cluster])])

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        proxy = None
        if "degree" in scenario.settings:
            factors = self._proxies[self.proxy_for(scenario.method)]
            proxy = self.data.history(factors)[:, self.data.window][self.data.observed]
        found = forecast.Forecast(self.spells, self._formula, scenario)
        return found.predictions(draws, proxy, rng)

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        return forecast.Forecast(self.spells, self._formula, scenario).changes(draws)

    def proxy_for(self, method: str) -> str:
        """Which argument, `investment` or `proxy`, a proxy estimator reads."""
        return "proxy" if self.proxy is not None and method != "olley-pakes" else "investment"

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        return predictive.log_likelihood(self.spells, posterior)

    def firm_log_likelihood(self, posterior: xr.Dataset, pointwise: xr.Dataset) -> np.ndarray:
        own = super().firm_log_likelihood(posterior, pointwise)
        if not self.common_shocks:
            return own
        return own + predictive.common_log_density(self.spells, posterior)

    @property
    def effects_in_words(self) -> str:
        shared = ", industry-year shocks" * self.common_shocks
        tails = " (Student-t)" * self.spells.student
        return f"firm{' and year' * self.year_effects}{shared}, and AR(1) productivity{tails}"

    @property
    def remedy(self) -> str:
        options = ["family='student'"] * (not self.spells.student)
        options += ["common_shocks=True"] * bool(self.panel.industry and not self.common_shocks)
        return f"fit with {' and '.join(options)}" if options else ""

    @property
    def default_cluster(self) -> str | None:
        return self.panel.industry if self.common_shocks else None

    @property
    def assumption(self) -> str:
        return "productivity is a firm effect plus an AR(1), to which the inputs respond linearly"

    def regressors(self) -> list[Regressor]:
        data = self.data
        return [
            Regressor(each.name, data.x[data.observed, at], [f"beta[{each.name}]"])
            for at, each in enumerate(data.regressors)
            if not each.categorical
        ]

    def with_regressors(self, panel: Panel, columns: Sequence[str], like: str) -> Self:
        # Another firm's series is exogenous. As a stand-in for an input, it is instrumented too.
        (role,) = (each for each in self.data.regressors if each.name == like)
        return self._widened(
            panel=panel,
            formula=" + ".join([self.formula, *columns]),
            exogenous=[*self.exogenous, *(columns if role.exogenous else ())],
            state=[*self.state, *(columns if role.state else ())],
            predetermined=[*self.predetermined, *(columns if role.predetermined else ())],
            origin=None,
        )

    def nuts_settings(self) -> dict[str, Any]:
        # Where a first input is mostly the firm effect, the posterior curves and needs short steps.
        settings = {"adaptation": "low_rank", "target_accept": 0.97, "tune": 600, "draws": 1500}
        if self.common_shocks or self.spells.student:
            settings = {"adaptation": "laplace", "target_accept": 0.95, "tune": 200}
        return settings | {"scouts": 12 * bool(len(self.spells.chosen))}

    def mode_markers(self) -> tuple[str, ...]:
        return ("on_eta",)

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        return defaults.starting_points(self.spells, self.priors, chains, rng)

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        found = validation.cautions(self.spells, estimates)
        if "common_sigma" in estimates and not self.panel.simulated:
            found += validation.pooled_terms(self.sample, self.regressors())
        return found

    @cached_property
    def _formula(self) -> Formula:
        return Formula(self.formula, panel=self.panel)

    @property
    def _proxies(self) -> dict[str, list[Expression]]:
        given = {"investment": self.investment, "proxy": self.proxy}
        return {k: one_term(k, text, self.panel) for k, text in given.items() if text is not None}

    def _validate(self) -> None:
        for option in ("year_effects", "common_shocks", "momentum"):
            require_choice(option, getattr(self, option), (True, False))
        require_choice("family", self.family, ("normal", "student"))
        if self.common_shocks and self.panel.industry is None:
            raise OptionError("common_shocks needs industries: make the Panel with industry=...")
        for option in ("exogenous", "state", "inputs", "predetermined"):
            given = getattr(self, option)
            if isinstance(given, str | Sequence | pd.Index):
                self._settle(**{option: (given,) if isinstance(given, str) else tuple(given)})
            elif given is not None or option != "inputs":
                raise OptionError(f"{option} must be a list of terms, not {given!r}.")
        centres = self.spells.year_centres  # Arranging the data checks them.
        if self.common_shocks and len(self.spells.industries) < 2:
            raise DataError(
                f"common_shocks needs several industries, but {self.panel.industry} has one value "
                "in the sample. Year effects already hold what all its firms share."
            )
        self._settle(origin=None if self.origin is None else centres.tolist())

    def _select_sample(self) -> Sample:
        sample = self._formula.complete(Sample.of(self.panel))
        for option, factors in self._proxies.items():
            if len(factors) > 1 or factors[0].categorical:
                raise FormulaError(f"{option} must be one number a row, such as 'log(capex)'.")
            reasons = factors[0].evaluate(self.panel).reasons
            for reason in sorted(set(reasons) - {""}):
                sample = sample.drop(reasons == reason, f"no {option}: {reason.split(' (to')[0]}")
        if self.common_shocks:
            unknown = self.panel.column(str(self.panel.industry)).isna().to_numpy()
            sample = sample.drop(unknown, f"no {self.panel.industry}, which common_shocks needs")
        return sample

    def _prior_slots(self) -> dict[str, PriorSlot]:
        return defaults.slots(self.spells)
