"""The game's arguments, and the data that they select."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ...data_prep.sample import Sample
from ..base import Model
from .effects import EFFECTS
from .equation import ANCHORED, Equation, Innovation
from .market import Market, read_market, select_rows
from .stage import CHAIN, Decisions, FirstStage
from .terms import INNOVATION, POLICY, STATES, Terms

_KNOWN = ("F", "M", "L", "Y", "subsidy", "s")


@dataclass(frozen=True, eq=False, repr=False)
class GameArguments(Model):
    """What the other modules read of `InnovationGame`, which documents the fields."""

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
    firm_effects: bool = field(default=False, kw_only=True)

    @property
    def parameters(self) -> tuple[str, ...]:
        optional = CHAIN * self.two_states + EFFECTS * self.firm_effects
        return ("policy", "innovation", "sd", "dispersion", *optional)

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
            self.first_knowledge[self.sample.keep],
        )

    @cached_property
    def first_knowledge(self) -> np.ndarray:
        """In every row of the panel, its firm's first log knowledge less the typical firm's.

        That is in the firm's first row of the sample, or else its first with knowledge.
        """
        frame = self.market.frame
        logs = np.log(frame["F"].where(frame["F"] > 0) / self.ranges["F"][1])
        both = logs.where(self.sample.keep), logs
        used, known = (each.groupby(frame["firm"]).transform("first") for each in both)
        return used.fillna(known).to_numpy()

    def smooth(self, stage: FirstStage) -> tuple[np.ndarray, np.ndarray]:
        """Each firm's log-likelihood, and each row's probability of the high state."""
        if stage.effects:
            by_firm, by_row, _ = self.decisions.integrate(
                *self.centred(stage), stage.effects.vector
            )
            return by_firm, by_row[:, 4].clip(0, 1)
        by_firm, smoothed, _ = self.decisions.smooth(*self.centred(stage))
        return by_firm, smoothed[:, 1]

    def own_effects(self, stage: FirstStage, rng: np.random.Generator | None = None) -> np.ndarray:
        """(2, row of the panel): its firm's productivity and spending, given the firm's data.

        These are means, or with `rng` a draw. They are zero without `firm_effects`.
        """
        if not stage.effects:
            return np.zeros((2, len(self.panel)))
        found = self.decisions.integrate(*self.centred(stage), stage.effects.vector, rng)[2]
        codes, ids = pd.factorize(self.market.frame["firm"])
        normals = rng.standard_normal((len(ids), 2)) if rng else np.zeros((len(ids), 2))
        normals[codes[self.sample.keep]] = found[self.sample.firm_index, 9:]
        return np.array(stage.effects.given(self.first_knowledge, *normals[codes].T))

    def residuals(self, stage: FirstStage) -> np.ndarray:
        """Log R&D less the policy, at each row's expected state and its firm's expected effect."""
        planned = self.terms[0].index(self.observed | {"s": self.smooth(stage)[1]}, stage.policy)
        return self.decisions.log_rd - planned - self.own_effects(stage)[1, self.sample.keep]

    def centred(self, stage: FirstStage) -> tuple[np.ndarray, np.ndarray, float, float, np.ndarray]:
        """The parameters as `decisions` takes them."""
        return (
            self.policy_equation.centring @ stage.policy,
            self.innovation_equation.centring @ stage.innovation,
            stage.sd,
            stage.dispersion,
            stage.chain.clip(1e-12, 1 - 1e-12),
        )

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

    def _select_sample(self) -> Sample:
        lags = any("lag" in name for terms in self._terms(()) for name in terms.used)
        return select_rows(self, self.panel, self.market, lags)
