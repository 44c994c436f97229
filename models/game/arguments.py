"""The game's arguments, and the data that they select."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data_prep.sample import Sample
from ..base import Model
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
