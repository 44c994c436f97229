"""R&D competition with hidden productivity: the first stage of Finger's (2007) dynamic game.

s[i,t] in {0, 1}:  P(s = 1) = p_first at the start, p_stay after 1, p_rise after 0
log R[i,t]       ~ Normal(policy(F, M, L, Y, subsidy, s), sd)
innovations[i,t] ~ Gamma(mean = exp(innovation(R, F, M, s)), variance = dispersion * mean)
F[i,t+1]         = 0.85 * F[i,t] + innovations[i,t]

M is the rivals' mean knowledge, L the sum of their logs, and Y the economy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from innobayes.data_prep.panel import Panel
from innobayes.data_prep.sample import Sample
from innobayes.models.base import Discrepancy, Model, Simulation
from innobayes.models.compiler import load_compiler
from innobayes.models.game import checks, starts
from innobayes.models.game import draws as posterior_draws
from innobayes.models.game.equation import ANCHORED, Equation, Innovation
from innobayes.models.game.market import RETENTION, Market, read_market, select_rows
from innobayes.models.game.priors import prior_slots
from innobayes.models.game.simulate import choose, simulate_panel
from innobayes.models.game.stage import CHAIN, Decisions, FirstStage
from innobayes.models.game.terms import INNOVATION, POLICY, STATES, Terms
from innobayes.models.priors import PriorSlot

if TYPE_CHECKING:
    import pymc as pm

_HELD = "held_knowledge"
_KNOWN = ("F", "M", "L", "Y", "subsidy", "s")


@dataclass(frozen=True, eq=False, repr=False)
class InnovationGame(Model):
    """Firms in one market choose R&D, and innovate, at a productivity that only they observe.

    Parameters
    ----------
    panel
        The firms, all rivals of each other.
    rd, innovations
        The columns of R&D spending and of what that year's R&D yields.
    knowledge
        The column of knowledge at the start of the year. By default it is built from earlier
        innovations, from a steady state in each firm's first year.
    economy
        A column with one value a year, such as manufacturing output.
    policy, innovation
        Right-hand sides for log R&D and log expected innovations, in F, M, L, Y, subsidy, s,
        lag(M), lag(L) and, for innovations, R.
    subsidy_from
        The first year of the subsidy.
    states
        2, or 1 to leave out every term in s.
    threshold
        The least innovation that can be recorded: one uncited patent. Less is recorded as zero.
    anchors
        Another model's `ranges`, to which the priors and bounds then refer.
    priors
        Replacements for the default priors, by name.
    """

    rd: str
    innovations: str
    knowledge: str | None = None
    economy: str | None = None
    policy: str | None = None
    innovation: str | None = None
    subsidy_from: int | None = None
    states: int = 2
    threshold: float = 1.0
    anchors: Mapping[str, Sequence[float]] | None = None

    @property
    def equations(self) -> str:
        policy, innovation = (" + ".join(terms.names) for terms in self.terms)
        typical = ", ".join(f"{name} = {self.ranges[name][1]:.4g}" for name in ("R", "F", "M"))
        hidden = "P(s = 1) = p_first at the start, p_stay after 1, p_rise after 0\n"
        return (
            f"{hidden * self.two_states}log R ~ Normal(policy, sd)\n"
            "innovations ~ Gamma(mean = exp(innovation), variance = dispersion * mean), "
            f"zero below {self.threshold:g}\npolicy: {policy}\ninnovation: {innovation}\n"
            f"F[t+1] = {RETENTION} F[t] + innovations[t];  M, L: the mean and the sum of logs of "
            f"{self.market.size - 1} rivals' F\nCentred coefficients refer to a firm with {typical}"
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("policy", "innovation", "sd", "dispersion", *(CHAIN if self.two_states else ()))

    @property
    def two_states(self) -> bool:
        """Whether productivity is hidden, or the same for all."""
        return "s" in self.terms[1].used

    @cached_property
    def spans_subsidy(self) -> bool:
        """Whether the sample has years both before the subsidy and under it."""
        return bool(np.ptp(self.observed["subsidy"]))

    @cached_property
    def market(self) -> Market:
        """The states in every row of the panel."""
        return read_market(self, self.panel)

    @cached_property
    def observed(self) -> dict[str, np.ndarray]:
        """The sample's states, all but `s`."""
        return {name: self.market.frame[name].to_numpy()[self.sample.keep] for name in STATES[:-1]}

    @cached_property
    def ranges(self) -> dict[str, list[float]]:
        """The least, typical (median) and greatest R, F, M, L and Y, or else `anchors`."""
        if self.anchors is not None:
            return {name: [float(each) for each in self.anchors[name]] for name in ANCHORED}
        return {name: np.quantile(self.observed[name], [0, 0.5, 1]).tolist() for name in ANCHORED}

    @cached_property
    def terms(self) -> tuple[Terms, Terms]:
        """The terms of the policy and of the innovation function."""
        return self._terms(() if self.spans_subsidy else ("subsidy",))

    @cached_property
    def policy_equation(self) -> Equation:
        return Equation(self.terms[0], self.ranges, self.market.size - 1)

    @cached_property
    def innovation_equation(self) -> Innovation:
        return Innovation(self.terms[1], self.ranges, self.market.size - 1)

    @cached_property
    def decisions(self) -> Decisions:
        """The sample, laid out for the likelihood."""
        rows = self.sample.grid(np.arange(len(self.sample)))
        return Decisions(
            np.log(self.observed["R"]),
            self.market.frame["innovations"].to_numpy()[self.sample.keep],
            self.policy_equation.design(self.observed),
            self.innovation_equation.design(self.observed),
            np.nan_to_num(rows, nan=-1).astype(np.int64),
            float(self.threshold),
        )

    def smooth(self, stage: FirstStage) -> tuple[np.ndarray, np.ndarray]:
        """Each firm's log-likelihood, and each row's probability of the high state."""
        by_firm, smoothed, _ = self.decisions.smooth(
            self.policy_equation.centring @ stage.policy,
            self.innovation_equation.centring @ stage.innovation,
            stage.sd,
            stage.dispersion,
            stage.chain.clip(1e-12, 1 - 1e-12),
        )
        return by_firm, smoothed[:, 1]

    def build(self) -> "pm.Model":
        load_compiler()
        import pymc as pm

        from innobayes.models.game.graph import add_first_stage

        coords = {
            "policy_term": self.terms[0].names,
            "innovation_term": self.terms[1].names,
            "free_term": self.innovation_equation.free_names,
            "row": self.sample.frame.index.tolist(),
            "outcome": ["log R", "innovations"],
        }
        with pm.Model(coords=coords) as model:
            add_first_stage(self)
        return model

    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw productivity, R&D and innovations in the sample's rows.

        Knowledge that the model builds follows the new innovations. A `knowledge` column is
        held at its values, as in the likelihood. Give parameters under the priors' names or the
        summary's; coefficients as a list, or as a mapping from terms.
        """
        truth = choose(self, parameters)
        rng = np.random.default_rng(seed)
        return Simulation(simulate_panel(self, FirstStage.of(truth), rng), truth)

    def simulate_draw(self, draw: xr.Dataset, seed: int) -> Simulation:
        """Built knowledge is held at its values, since many prior draws would make it explode."""
        if self.knowledge:
            return super().simulate_draw(draw, seed)
        held = self.panel.assign(**{_HELD: self.market.frame["F"]})
        return self.with_panel(held).simulate_draw(draw, seed)

    def with_panel(self, panel: Panel) -> Self:
        knowledge = self.knowledge or (_HELD if _HELD in panel.frame else None)
        return self.replace(panel=panel, knowledge=knowledge, priors=self.priors)

    def replace(self, **changes: Any) -> Self:
        """This model with other arguments. Its own priors keep the typical firm they refer to."""
        same = "priors" in changes and changes["priors"] == self.priors
        return super().replace(**({"anchors": self.ranges} if same else {}) | changes)

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return posterior_draws.discrepancies(self, draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        if not self.two_states:
            return {}
        return {"labels_reversed": posterior_draws.reversed_labels(self, posterior)}

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior_draws.log_likelihood(self, posterior)

    def nuts_settings(self) -> dict[str, Any]:
        # Near its bound an elasticity is about twice as stiff, and rare visits need short steps.
        return {"target_accept": 0.97, "adaptation": "low_rank", "scouts": 12 * self.two_states}

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        from innobayes.models.game.graph import start_at

        return [start_at(self, point) for point in starts.scattered(self, chains, rng)]

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        return checks.cautions(self, estimates)

    def _terms(self, absent: tuple[str, ...]) -> tuple[Terms, Terms]:
        """Default formulas lose the terms in what is `absent`, and in a missing economy."""
        cut = ("s",) if self.states == 1 else ()
        absent += ("Y",) if self.economy is None else ()

        def read(given: str | None, default: str, role: str, allowed: tuple[str, ...]) -> Terms:
            if given is None:
                return Terms(default, role, allowed, cut + absent)
            return Terms(given, role, allowed, cut)

        return (
            read(self.policy, POLICY, "policy", _KNOWN),
            read(self.innovation, INNOVATION, "innovation", ("R", *_KNOWN)),
        )

    def _validate(self) -> None:
        checks.require_options(self)
        checks.require_estimable(self)

    def _select_sample(self) -> Sample:
        lags = any("lag" in name for terms in self._terms(()) for name in terms.used)
        return select_rows(self, lags)

    def _prior_slots(self) -> dict[str, PriorSlot]:
        return prior_slots(self)
