"""Simultaneous equations whose coefficients vary by industry (Negassi).

Y[g] B + X[g] (Gamma + U[g]) = E[g],   vec U[g] ~ N(0, Delta),   rows of E[g] ~ N(0, Sigma[g])

`beta` holds the free elements of B and Gamma, with the signs that they have on the right side
of a formula.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from ...data_prep.errors import EstimationError, OptionError, listing
from ...data_prep.formulas.formula import INTERCEPT
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ..base import Discrepancy, Model, Regressor, Simulation, require_known
from ..cautions import Caution
from ..priors import PriorSlot
from . import own, paper, predictive, scaling, simulate, strength, validation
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
    priors
        Replacements for the default priors, by name.
    """

    equations: Sequence[str] | Mapping[str, str] = ()
    endogenous: Sequence[str] = ()
    instruments: Sequence[str] = ()
    random: Sequence[str] | None = None
    lkj_eta: float | None = field(default=None, kw_only=True)

    @classmethod
    def paper(cls, panel: Panel, terms: Mapping[str, str] | None = None, **options: Any) -> Self:
        """The paper's equations for value added, innovation, national spillovers and R&D.

        They read columns with the paper's names, already logged and lagged, unless `terms`
        replaces them: `{"lny": "log(value_added)", "lnsh": "lag(log(share))"}`.
        """
        require_known("variable of the paper", terms or {}, paper.VARIABLES)
        return cls(panel, paper.equations(terms or {}), **options)

    @classmethod
    def simulate_paper(
        cls, seed: int | None = None, scale: float = 1, noise: float = 0.15
    ) -> Simulation:
        """Simulated firms for `paper`: Table II's coefficients, `scale` times Table IX's firms.

        `noise` is the errors' typical standard deviation. The default makes the instruments
        strong in every sector; from about 0.4 they are weak.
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
        if self._square is None:
            system = self.system
            raise EstimationError(
                f"The {len(system.equations)} equations cannot be solved for the endogenous "
                f"variables ({listing(system.endogenous)}), so they have no likelihood. "
                "Is a regressor missing from endogenous?"
            )
        validation.require_no_identities(self._square)
        return self._square

    @property
    def coords(self) -> dict[str, list]:
        """The labels along each dimension of the Bayesian results."""
        coords, stated = predictive.coordinates(self.square), len(self.system.column)
        labels = coords["coefficient"]
        return coords | {"coefficient": labels[:stated], "first_stage_coefficient": labels[stated:]}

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
        a modest Delta.
        """
        rng, system = np.random.default_rng(seed), self.square
        truth = simulate.choose_parameters(system, len(self.system.column), parameters, rng)
        panel = simulate.simulate_panel(self.specification, self.sample, system, truth, rng)
        return Simulation(panel, truth)

    def simulate_draw(self, draw: xr.Dataset, seed: int) -> Simulation:
        draw = draw.assign(self.recover(draw, np.random.default_rng(seed)))
        names = (name for name in ("beta", "first_stage", "Delta", "Sigma") if name in draw)
        return self.simulate(seed, **{name: draw[name].to_numpy()[0, 0] for name in names})

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return predictive.discrepancies(self.square, draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        return predictive.recover(self.square, posterior, rng)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        return predictive.log_likelihood(self.square, self.sample.firms, posterior)

    @property
    def effects_in_words(self) -> str:
        return (
            f"random coefficients by {self.panel.industry}" * bool(self.system.random.any())
            or "none"
        )

    @property
    def assumption(self) -> str:
        return "the instruments are valid, and the groups' coefficients come from one distribution"

    def regressors(self) -> list[Regressor]:
        system = self.system
        return [
            Regressor(name, values, [f"beta[{x}]" for x in system.labels[system.column == at]])
            for at, (name, values) in enumerate(zip(system.variables, system.values.T, strict=True))
            if at in system.column and name != INTERCEPT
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

    def nuts_settings(self) -> dict[str, Any]:
        return {"target_accept": 0.95, "tune": 500}

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        return [self._guess.start(self.priors, rng) for _ in range(chains)]

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        notes = list(self._arranged[1])
        if "noise" not in estimates:  # The classical estimators judge their own assumptions.
            return notes
        system, square = self.system, self.square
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
        random = estimates["group_beta"].to_numpy() if square.random.any() else np.empty(0)
        residuals = square.residuals(square.by_group(simulate.all_coefficients(estimates), random))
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
        lines.append(f"Instruments: {listing(system.exogenous, 20)}")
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
        return "\n".join([*lines, *self._arranged[1]])

    @cached_property
    def specification(self) -> Specification:
        """The parsed formulas."""
        return Specification(self.equations, self.endogenous, self.instruments, self.panel)

    @cached_property
    def _arranged(self) -> tuple[System, Sequence[str]]:
        system, notes = validation.without_redundancy(self.specification.arrange(self.sample))
        validation.require_identified(system)
        return with_random(system, self.random), notes

    @cached_property
    def _square(self) -> System | None:
        system, square = self.system, validation.completed(self.system)
        if square is None or square is system:
            return square
        # An added first stage varies in the terms that vary in any stated equation.
        added = with_random(square, None).random
        if self.random is not None:
            added &= np.isin(square.column, system.column[system.random])
        return replace(square, random=np.concatenate([system.random, added[len(system.column) :]]))

    @cached_property
    def _guess(self) -> scaling.Guess:
        return scaling.guess(self.square, len(self.system.column))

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
        if self.random and self.panel.industry is None:
            raise OptionError("random needs groups: make the panel with industry=<column>.")

    def _select_sample(self) -> Sample:
        return self.specification.select(self.panel)

    def _prior_slots(self) -> dict[str, PriorSlot]:
        return scaling.prior_slots(self._square or self.system, len(self.system.column))


def _require_positive(option: str, value: object) -> None:
    if not isinstance(value, int | float | np.integer) or not 0 < value < np.inf:
        raise OptionError(f"{option} must be a positive number, not {value!r}.")
