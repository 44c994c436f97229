"""R&D competition with hidden productivity: the first stage of Finger's (2007) dynamic game.

s[i,t] in {0, 1}:  P(s = 1) = p_first at the start, p_stay after 1, p_rise after 0
log R[i,t]       ~ Normal(policy(F, M, L, Y, subsidy, s), sd)
innovations[i,t] ~ Gamma(mean = exp(innovation(R, F, M, s)), variance = dispersion * mean)
F[i,t+1]         = 0.85 * F[i,t] + innovations[i,t]

M is the rivals' mean knowledge, L the sum of their logs, and Y the economy.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from ...data_prep.panel import Panel
from ..base import Discrepancy, Simulation
from ..priors import PriorSlot
from ..scenario import Change, Prediction, Roles, Scenario
from . import forecast, predictive, starts, validation
from .arguments import GameArguments
from .market import RETENTION
from .priors import prior_slots
from .simulate import choose, simulate_panel
from .stage import FirstStage

if TYPE_CHECKING:
    import pymc as pm

_HELD = "held_knowledge"
_WITH_EFFECTS = (
    "productivity[firm], spending[firm] ~ Normal around multiples of first log F, correlated\n"
    "log R = policy + spending[firm] + u;  u ~ Normal(rho * last year's u, sd)"
)


@dataclass(frozen=True, eq=False, repr=False)
class InnovationGame(GameArguments):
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
    firm_effects
        Whether firms also differ permanently, in their yield of innovations and in their
        spending, and the policy's shock is an AR(1). Real firms need this.
    priors
        Replacements for the default priors, by name.

    Examples
    --------
    >>> industry = ib.simulate_industry(seed=1).panel
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", firm_effects=True)
    >>> len(model.sample)
    988
    """

    @property
    def equations(self) -> str:
        """The model in plain text."""
        policy, innovation = (" + ".join(terms.names) for terms in self.terms)
        typical = ", ".join(f"{name} = {self.ranges[name][1]:.4g}" for name in ("R", "F", "M"))
        hidden = "P(s = 1) = p_first at the start, p_stay after 1, p_rise after 0\n"
        rd, own = "log R ~ Normal(policy, sd)", ""
        if self.firm_effects:
            rd, own = _WITH_EFFECTS, " + productivity[firm]"
        return (
            f"{hidden * self.two_states}{rd}\n"
            f"innovations ~ Gamma(mean = exp(innovation{own}), variance = dispersion * mean), "
            f"zero below {self.threshold:g}\npolicy: {policy}\ninnovation: {innovation}\n"
            f"F[t+1] = {RETENTION} F[t] + innovations[t];  M, L: the mean and the sum of logs of "
            f"{self.market.size - 1} rivals' F\nCentred coefficients refer to a firm with {typical}"
        )

    def _collapsed(self) -> "pm.Model":
        import pymc as pm

        from .collapsed import add_first_stage

        coords = {"row": self.sample.frame.index.tolist(), "outcome": ["log R", "innovations"]}
        with pm.Model(coords=self._term_labels | coords) as model:
            add_first_stage(self)
        return model

    def _generative(self) -> "pm.Model":
        import pymc as pm

        from .generative import add_decisions

        coords = {"firm": self.sample.firms.tolist(), "year": self.sample.years.tolist()}
        with pm.Model(coords=self._term_labels | coords) as model:
            add_decisions(self)
        return model

    @property
    def _term_labels(self) -> dict[str, Any]:
        return {
            "policy_term": self.terms[0].names,
            "innovation_term": self.terms[1].names,
            "free_term": self.innovation_equation.free_names,
        }

    @property
    def roles(self) -> Roles:
        outcomes = [self.rd, self.innovations, *([self.knowledge] if self.knowledge else [])]
        return Roles([self.economy] if self.economy else [], outcomes, settable=[self.rd])

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        return forecast.predictions(self, scenario, draws, rng)

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        return forecast.changes(self, scenario, draws, rng)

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
        return predictive.discrepancies(self, draws, rng)

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        found = predictive.drawn_effects(self, posterior, rng) if self.firm_effects else {}
        if self.two_states:
            found["labels_reversed"] = predictive.reversed_labels(self, posterior)
        return found

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        return predictive.log_likelihood(self, posterior)

    @property
    def effects_in_words(self) -> str:
        parts = ["two hidden states"] * self.two_states
        parts += ["firm effects in both equations", "an AR(1) shock to R&D"] * self.firm_effects
        return ", ".join(parts) or "none"

    @property
    def remedy(self) -> str:
        return "" if self.firm_effects else "fit with firm_effects=True"

    def nuts_settings(self) -> dict[str, Any]:
        if self.firm_effects:  # Each gradient integrates over every firm's effects, and is dear.
            lengths = {"tune": 150, "draws": 750, "scouts": 4 * self.two_states}
            return {"target_accept": 0.9, "adaptation": "laplace", **lengths}
        # Near its bound an elasticity is about twice as stiff, and rare visits need short steps.
        return {"target_accept": 0.97, "adaptation": "low_rank", "scouts": 12 * self.two_states}

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        from .collapsed import start_at

        return [start_at(self, point) for point in starts.scattered(self, chains, rng)]

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        return validation.cautions(self, estimates)

    def _validate(self) -> None:
        validation.require_options(self)
        validation.require_estimable(self)

    def _prior_slots(self) -> dict[str, PriorSlot]:
        return prior_slots(self)
