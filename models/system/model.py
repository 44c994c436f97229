"""Simultaneous equations whose coefficients vary by industry (Negassi).

Y[g] B + X[g] (Gamma + U[g]) = E[g],   vec U[g] ~ N(0, Delta),   rows of E[g] ~ N(0, Sigma[g])

`beta` holds the free elements of B and Gamma, with the signs that they have on the right side
of a formula. With firm effects, E inv(B) is a firm effect plus an AR(1): see spells.py.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from ...data_prep.errors import EstimationError, OptionError, listing, require_choice
from ...data_prep.formulas.collinearity import made_exact
from ...data_prep.formulas.formula import INTERCEPT
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ..base import Discrepancy, Model, Regressor, Simulation, require_known
from ..cautions import Caution
from ..priors import PriorSlot
from ..scenario import Change, Prediction, Roles, Scenario
from . import firm_effects as effects
from . import own, paper, predictive, scaling, serial, simulate, strength, validation
from .equations import Equations
from .forecast import Forecaster
from .moments import Moments
from .specification import Specification, texts, with_random
from .system import System

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, eq=False, repr=False)
class RandomCoefficientSystem(Model):
    """Linear simultaneous equations, with random coefficients on the exogenous variables.

    Parameters
    ----------
    panel
        Its industries are the groups. Without industries there is one group, and this is the
        textbook system.
    equations
        Formulas, each named by its left side, or a mapping from names to formulas.
    endogenous
        Endogenous regressors that are on no left side. A term computed from an endogenous
        variable of the same year is endogenous too.
    instruments
        Instruments that are in no equation. Every exogenous regressor is one already.
    random
        The coefficients that vary by group, as terms (`"Intercept"`, `"log(k)"`) or as
        `"equation, term"`. By default, all on exogenous variables that vary within groups.
    lkj_eta
        The shape of the LKJ prior on Delta's correlations: larger is nearer to none. By
        default half the number of random coefficients, and at least 2.
    firm_effects
        Whether each firm has a fixed effect and AR(1) errors, and each year an effect. Levels
        in a panel need this: the paper's form takes a firm's years as independent.
    simultaneous
        False takes every regressor as given, so the equations need not be identified. They then
        take only `ols`, `within` and `between`, which are all least squares.
    priors
        Replacements for the default priors, by name.

    Examples
    --------
    >>> equations = ["log(sales) ~ log(capital)", "log(rd) ~ log(sales) + lag(log(tobinq))"]
    >>> model = ib.RandomCoefficientSystem(example_panel(), equations, firm_effects=True)
    >>> ib.fit(model, "3sls").summary().index[1]
    'beta[log(rd), log(sales)]'
    """

    equations: Sequence[str] | Mapping[str, str] = ()
    endogenous: Sequence[str] = ()
    instruments: Sequence[str] = ()
    random: Sequence[str] | None = None
    lkj_eta: float | None = field(default=None, kw_only=True)
    firm_effects: bool = field(default=False, kw_only=True)
    simultaneous: bool = field(default=True, kw_only=True)

    @classmethod
    def paper(cls, panel: Panel, terms: Mapping[str, str] | None = None, **options: Any) -> Self:
        """The paper's equations for value added, innovation, national spillovers and R&D.

        As printed, the innovation equation is not identified, so it leaves out market share and
        patents. With `simultaneous=False` it keeps them, for `ols`, `within` and `between`.

        Parameters
        ----------
        panel
            It has columns with the paper's names, already logged and lagged.
        terms
            Replacements for those columns, such as `{"lnsh": "lag(log(share))"}`.
        options
            The class's other arguments.

        Returns
        -------
        RandomCoefficientSystem

        Examples
        --------
        >>> panel, truth = ib.RandomCoefficientSystem.simulate_paper(seed=1, scale=0.1)
        >>> list(ib.RandomCoefficientSystem.paper(panel).equations)
        ['lny', 'lninno', 'lnspillext', 'lnrd']
        """
        require_known("variable of the paper", terms or {}, paper.VARIABLES)
        as_printed = not options.get("simultaneous", True)
        return cls(panel, paper.equations(terms or {}, as_printed), **options)

    @classmethod
    def simulate_paper(
        cls, seed: int | None = None, scale: float = 1, noise: float = 0.15
    ) -> Simulation:
        """Simulated firms for `paper`: Table II's coefficients, `scale` times Table IX's firms.

        Parameters
        ----------
        seed
            Fixes the data.
        scale
            Multiplies the number of firms in each sector.
        noise
            The errors' typical standard deviation. The default makes the instruments strong in
            every sector; from about 0.4 they are weak.

        Returns
        -------
        Simulation
            The `panel`, and the true `parameters`.

        Examples
        --------
        >>> panel, truth = ib.RandomCoefficientSystem.simulate_paper(seed=1, scale=0.1)
        >>> panel.simulated
        True
        """
        _require_positive("scale", scale)
        _require_positive("noise", noise)
        rng = np.random.default_rng(seed)
        model = cls.paper(paper.template(float(scale), rng))
        truth = paper.calibration(model.system.random, noise, rng)
        return model.simulate(int(rng.integers(2**31)), **truth)

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("beta",)

    @property
    def system(self) -> System:
        """The stated equations and the sample, as arrays."""
        return self._arranged[0]

    @property
    def square(self) -> System:
        """The system that has a likelihood: with first stages added until B is square."""
        self.require_simultaneous()
        square = self._solvable
        validation.require_no_identities(square, self.firm_effects)
        return square

    def require_simultaneous(self) -> None:
        """Refuse a method that needs the equations to be identified, if they need not be."""
        if not self.simultaneous:
            raise OptionError(
                "With simultaneous=False every regressor is taken as given, so the methods are "
                "'ols', 'within' and 'between'. Leave that option out for the others."
            )

    @property
    def _solvable(self) -> System:
        if self._square is None:
            system = self.system
            raise EstimationError(
                f"The {len(system.equations)} equations cannot be solved for the endogenous "
                f"variables ({listing(system.endogenous)}), so they have no likelihood. "
                "Is a regressor missing from endogenous?"
            )
        return self._square

    @cached_property
    def filtered(self) -> System:
        """`system` as instrumental variables need it: free of any firm effects and AR(1)."""
        return self._filter(self.system)

    @cached_property
    def rho(self) -> np.ndarray | None:
        """(endogenous,): the classical estimates of the errors' persistence, with firm effects."""
        return effects.estimate_rho(self.system) if self.firm_effects else None

    @property
    def coords(self) -> dict[str, list]:
        """The labels along each dimension of the Bayesian results."""
        square, parts = self.square, self.square.parts(len(self.system.column))
        coords = predictive.coordinates(square)
        coords |= {predictive.DIMS[name][0]: list(square.labels[x]) for name, x in parts.items()}
        if self.firm_effects:
            rows = self.sample.frame[[self.panel.firm, self.panel.year]].iloc[square.spells.starts]
            coords["spell"] = [f"{firm} from {year}" for firm, year in rows.itertuples(index=False)]
        return {"first_stage_coefficient": [], **coords}

    def _generative(self) -> "pm.Model":
        import pymc as pm

        from . import generative

        coords = self.coords | generative.coordinates(self.square) | {"row": self.sample.rows}
        with pm.Model(coords={name: list(x) for name, x in coords.items() if len(x)}) as model:
            generative.add_equations(self.square, self.priors, self._eta)
        return model

    def _collapsed(self) -> "pm.Model":
        coords = {**self.coords, "row": self.sample.frame.index.tolist()}
        import pymc as pm

        from .collapsed import add_system

        with pm.Model(coords={name: each for name, each in coords.items() if each}) as model:
            add_system(self.square, self.priors, self._eta, self._guess)
        return model

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw new endogenous variables for the sample's rows, keeping the exogenous ones.

        Give any of `beta`, `first_stage`, `Delta`, `Sigma` and `group_beta` as arrays, the
        first two also as mappings from labels. The defaults are the pooled 2SLS estimates, with
        a modest Delta. Firm effects add `rho`, `year_change` and `firm_effect`, which by default
        keeps each firm at its observed level.
        """
        rng, system = np.random.default_rng(seed), self.square
        stated = len(self.system.column)
        truth = simulate.choose_parameters(system, stated, parameters, rng, self.rho)
        panel = simulate.simulate_panel(self.specification, self.sample, system, truth, rng)
        return Simulation(panel, truth)

    def simulate_draw(self, draw: xr.Dataset, seed: int) -> Simulation:
        draw = draw.assign(predictive.recover(self.square, draw, np.random.default_rng(seed)))
        names = {"beta", "year_change", "first_stage", "Delta", "Sigma", "rho"} & set(draw)
        return self.simulate(seed, **{name: draw[name].to_numpy()[0, 0] for name in sorted(names)})

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self.square, self._filter(self.square), draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        found = predictive.recover(self.square, posterior, rng)
        if self.firm_effects:
            given, labels = posterior.assign(found), self.coords["spell"]
            found["firm_effect"] = serial.firm_effect(self.square, labels, given, rng)
        return found

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        source = serial if self.firm_effects else predictive
        return source.log_likelihood(self.square, self.sample.firms, posterior)

    @property
    def effects_in_words(self) -> str:
        random = f"random coefficients by {self.panel.industry}" * bool(self.system.random.any())
        return ", ".join(filter(None, [self.common_effects, random])) or "none"

    @property
    def common_effects(self) -> str:
        """The effects that methods without random coefficients allow for too."""
        return f"firm{' and year' * bool(self.system.years)}, AR(1) errors" * self.firm_effects

    @property
    def remedy(self) -> str:
        if self.firm_effects:
            return ""
        return "fit with firm_effects=True" + " in place of lagged outcomes" * bool(
            self.specification.lagged
        )

    @property
    def conditioning(self) -> str:
        return "each firm's mean of the endogenous variables" * self.firm_effects

    @property
    def assumption(self) -> str:
        return "the instruments are valid, and the groups' coefficients come from one distribution"

    def regressors(self) -> list[Regressor]:
        system = self.system
        return [
            Regressor(name, values, [f"beta[{x}]" for x in system.labels[system.column == at]])
            for at, (name, values) in enumerate(zip(system.variables, system.values.T, strict=True))
            if at in system.column and name not in (INTERCEPT, *system.years)
        ]

    def with_regressors(self, panel: Panel, columns: Sequence[str], like: str) -> Self:
        system = self.system
        where = {system.equations[at] for at in system.equation[system.terms == like]}
        equations = {
            name: " + ".join([formula.text, *(columns if name in where else ())])
            for name, formula in self.specification.formulas.items()
        }
        varies = system.random[system.terms == like].any()
        random = self.random
        if random is not None or not varies:
            random = [*system.labels[system.random], *(columns if varies else ())]
        return self._widened(panel=panel, equations=equations, random=random)

    @property
    def roles(self) -> Roles:
        return self._equations.roles

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        return Forecaster(self._equations, self.filtered, scenario, draws, rng).predictions()

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        return Forecaster(self._equations, self.filtered, scenario, draws, rng).changes()

    @cached_property
    def _equations(self) -> Equations:
        system = self.system
        given = self._solvable.left[len(system.equations) :]
        outcomes = np.setdiff1d(np.arange(len(system.exogenous), len(system.variables)), given)
        industry = self.panel.industry if len(system.groups) > 1 else None
        return Equations(self.specification, system, outcomes, industry)

    def nuts_settings(self) -> dict[str, Any]:
        # With weak instruments, a chain can settle beyond the point where the system is singular.
        simultaneous = len(self.system.endogenous) > 1
        return {"target_accept": 0.95, "tune": 500, "scouts": 8 * simultaneous}

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        starts = [self._guess.start(self.priors, rng) for _ in range(chains)]
        if self.rho is None:
            return starts
        for start in starts:
            rho = np.tanh(np.arctanh(self.rho) + 0.2 * rng.standard_normal(np.shape(self.rho)))
            start["rho"] = np.clip(
                rho, *(self.priors["rho"].scipy().ppf(q) for q in (1e-6, 1 - 1e-6))
            )
        return starts

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        notes = list(self._arranged[1])
        if "noise" not in estimates:  # The classical estimators judge their own assumptions.
            return notes
        system, square = self.filtered, self._filter(self.square)
        moments = Moments.of(system)
        if len(system.groups) > 1 and (obstacles := own.own_regressions(moments).obstacles):
            notes.append(
                Caution(
                    f"No regression of its own exists for {own.describe(obstacles)}. Those rows "
                    "count here, and the other groups supply what they cannot.",
                    "weakly_identified",
                )
            )
        pooled = strength.first_stage_f(Moments.of(system.pooled()))
        separate = strength.first_stage_f(moments) if system.random.any() else {}
        # The likelihood pools the first stages partly, so the stronger of the two views counts.
        best = {label: max(f, separate.get(label, f)) for label, f in pooled.items()}
        residuals = square.residuals(simulate.group_coefficients(square, estimates))
        return notes + strength.weak_instruments(best) + strength.dependent_rows(square, residuals)

    @property
    def _heading(self) -> str:
        return type(self).__name__

    @property
    def notation(self) -> str:
        system, square = self.system, self._square or self.system
        formulas = self.specification.formulas
        lines = [
            f.text if name == f.response_name else f"{name}: {f.text}"
            for name, f in formulas.items()
        ]
        if added := square.equations[len(formulas) :]:
            lines.append(f"Added for nuts and smc, on all instruments: {listing(added, 12)}")
        lines += ["", f"Endogenous: {listing(system.endogenous, 20)}"]
        instruments = [name for name in system.exogenous if name not in system.years]
        lines.append(f"Instruments: {listing(instruments, 20)}")
        if self.firm_effects:
            lines.append(f"Effects: {self.common_effects}")
        if len(system.groups) > 1:
            random = listing(dict.fromkeys(system.terms[system.random]), 20) or "none"
            lines.append(f"Vary over {len(system.groups)} groups ({self.panel.industry}): {random}")
        if (level := system.group_level[system.column]).any():
            lines.append(
                "Constant within groups, so common and identified between them: "
                + listing(dict.fromkeys(system.terms[level]), 12)
            )
        if square.random.any():
            lines.append(f"Delta: standard deviations spread, correlations LKJ({self._eta:g})")
        if not self.simultaneous:
            lines.append("simultaneous=False: every method takes all regressors as given")
        return "\n".join([*lines, *paper.omissions(formulas), *self._arranged[1]])

    @cached_property
    def specification(self) -> Specification:
        """The parsed formulas."""
        return Specification(self.equations, self.endogenous, self.instruments, self.panel)

    @cached_property
    def _arranged(self) -> tuple[System, Sequence[str]]:
        system, notes = self.specification.arrange(self.sample), list[Caution]()
        if self.firm_effects:
            system = replace(system, values=made_exact(system.values))
            system, notes = effects.absorb(with_random(system, self.random), self.sample.years)
        checked, more = validation.without_redundancy(self._varying(system))
        if self.simultaneous:
            validation.require_identified(checked, " within firms" * self.firm_effects)
        if self.firm_effects:
            return replace(checked, values=system.values), notes + more
        return with_random(checked, self.random), more

    @cached_property
    def _square(self) -> System | None:
        system, square = self.system, validation.completed(self._varying(self.system))
        if square is None or square is system:
            return square
        # An added first stage varies in the terms that vary in any stated equation.
        square = replace(square, values=system.values)
        added = with_random(square, None).random
        if self.random is not None:
            added &= np.isin(square.column, system.column[system.random])
        return replace(square, random=np.concatenate([system.random, added[len(system.column) :]]))

    def _varying(self, system: System) -> System:
        """The variation that the estimates rest on."""
        return system.within if self.firm_effects else system

    def _filter(self, system: System) -> System:
        return system if self.rho is None else effects.filtered(system, self.rho)

    @cached_property
    def _guess(self) -> scaling.Guess:
        square, stated, rho = self.square, len(self.system.column), self.rho
        if rho is None:
            return scaling.guess(square, stated)
        return scaling.guess(
            self._filter(square),
            stated,
            lambda own: square.spells.innovations(square.reduced_errors(own), rho),
        )

    @property
    def _eta(self) -> float:
        return self.lkj_eta or max(2.0, (self._square or self.system).random.sum() / 2)

    def _validate(self) -> None:
        given = self.equations
        if isinstance(given, Mapping):
            names = texts("The equations' names", list(given))
            self._settle(equations=dict(zip(names, given.values(), strict=True)))
        else:
            self._settle(equations=texts("equations", given))
        for name in ("endogenous", "instruments", "random"):
            if name != "random" or self.random is not None:
                self._settle(**{name: texts(name, getattr(self, name))})
        if self.lkj_eta is not None:
            _require_positive("lkj_eta", self.lkj_eta)
        for name in ("firm_effects", "simultaneous"):
            require_choice(name, getattr(self, name), (True, False))
        if self.firm_effects:
            effects.require_static(self.specification.lagged)
        if self.random and self.panel.industry is None:
            raise OptionError("random needs groups: make the panel with industry=<column>.")

    def _select_sample(self) -> Sample:
        sample = self.specification.select(self.panel)
        return effects.without_lone_rows(sample) if self.firm_effects else sample

    def _prior_slots(self) -> dict[str, PriorSlot]:
        system = self._square or self.system
        return scaling.prior_slots(system, len(self.system.column), self.firm_effects)


def _require_positive(option: str, value: object) -> None:
    if not isinstance(value, int | float | np.integer) or not 0 < value < np.inf:
        raise OptionError(f"{option} must be a positive number, not {value!r}.")
