"""The first stage's parameters, and its data laid out for the likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from . import likelihood, quadrature
from .effects import EFFECTS, Effects

CHAIN = ("p_first", "p_stay", "p_rise")


@dataclass(frozen=True, eq=False)
class FirstStage:
    """One value of every parameter. Coefficients are those of the formulas as written."""

    policy: np.ndarray
    innovation: np.ndarray
    sd: float
    dispersion: float
    chain: np.ndarray
    """p_first, p_stay and p_rise. With one state they are 0.5, and have no effect."""
    effects: Effects | None = None

    @classmethod
    def of(cls, values: Mapping[Any, Any]) -> Self:
        """From values under the names that fits use."""
        return cls(
            np.array(values["policy"], dtype=float),
            np.array(values["innovation"], dtype=float),
            float(values["sd"]),
            float(values["dispersion"]),
            np.array([float(values.get(name, 0.5)) for name in CHAIN]),
            Effects(*(float(values[name]) for name in EFFECTS)) if "rho" in values else None,
        )

    @property
    def rho(self) -> float:
        """The persistence of the policy's shock."""
        return self.effects.rho if self.effects else 0.0

    @property
    def long_run_sd(self) -> float:
        """The standard deviation of that shock."""
        return self.sd / float(np.sqrt(1 - self.rho**2))


@dataclass(frozen=True, eq=False)
class Decisions:
    """The sample's R&D and innovations, with the columns that explain them."""

    log_rd: np.ndarray
    innovations: np.ndarray
    policy: np.ndarray
    """(row, state, term), for centred coefficients; so is `innovation`."""
    innovation: np.ndarray
    rows: np.ndarray
    """(firm, year): the row, or -1 in a gap."""
    threshold: float
    start: np.ndarray
    """Each row's firm's first log knowledge, less the typical firm's."""

    def smooth(
        self,
        policy: np.ndarray,
        innovation: np.ndarray,
        sd: float,
        dispersion: float,
        chain: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`likelihood.forward_backward` at centred coefficients."""
        emissions = self.gamma_terms(innovation, dispersion)[0]
        likelihood.add_normal(emissions, by_state(self.policy, policy), sd, self.log_rd)
        return likelihood.forward_backward(emissions, chain, self.rows)

    def integrate(
        self,
        policy: np.ndarray,
        innovation: np.ndarray,
        sd: float,
        dispersion: float,
        chain: np.ndarray,
        effects: np.ndarray,
        rng: np.random.Generator | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`quadrature.integrate` at centred coefficients and an `Effects.vector`."""
        shape = len(self.rows), 3
        return quadrature.integrate(
            by_state(self.policy, policy) + effects[5] * self.start[:, None],
            by_state(self.innovation, innovation) + effects[4] * self.start[:, None],
            np.array([sd, dispersion, *chain, *effects[:4]]),
            self.log_rd.copy(),
            self.innovations.copy(),
            self.rows,
            self.threshold,
            1 - rng.random(shape) if rng else np.zeros(shape),
        )

    def gamma_terms(self, innovation: np.ndarray, dispersion: float) -> np.ndarray:
        """`likelihood.gamma_terms` at centred coefficients."""
        index = by_state(self.innovation, innovation)
        return likelihood.gamma_terms(index, dispersion, self.innovations, self.threshold)

    def of_firms(self, firms: np.ndarray) -> Self:
        """The data of these firms, which may repeat."""
        rows = self.rows[firms]
        taken = rows[rows >= 0]
        rows[rows >= 0] = np.arange(len(taken))
        names = ("log_rd", "innovations", "policy", "innovation", "start")
        return replace(self, rows=rows, **{name: getattr(self, name)[taken] for name in names})


def by_state(design: np.ndarray, coefficients: Any) -> Any:
    """(row, state), from a design, (row, state, term), and an array or tensor."""
    return (coefficients @ design.reshape(-1, design.shape[-1]).T).reshape(design.shape[:2])


def relabelled(chain: Any) -> list[Any]:
    """The chain's probabilities when the states exchange their names."""
    return [1 - chain[0], 1 - chain[2], 1 - chain[1]]
