"""All the firms of a market, simulated together, and an industry like the paper's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import require_count
from ...data_prep.panel import Panel
from ..base import Simulation
from .credit import FIRST_YEAR, PAPER_RESPONSE
from .gamma import gamma_draws
from .market import RETENTION
from .stage import CHAIN, FirstStage
from .terms import INNOVATION, POLICY, STATES, States, Terms

# The paper's: the chain (Table 2), the policy's terms in s and the subsidy (Table 3) and the
# dispersion (Table 4). It prints no others, so they are set to reproduce Table 1.
_PAPER = {
    "policy": {
        "Intercept": -0.39,
        "log(F)": 0.1,
        "I(log(F) ** 2)": 0.034,
        "log(M)": 0.1,
        "log(Y)": 0.3,
        "s:log(F)": 0.3068,
        "s:log(M)": -0.2416,
        **{f"subsidy:{term}": value for term, value in PAPER_RESPONSE.items()},
    },
    "innovation": {
        "Intercept": -0.84,
        "log(R)": 0.2,
        "log(F)": 0.69,
        "log(F):log(M)": 0.007,
        "s": 0.4729,
    },
    "sd": 0.38,
    "dispersion": 106.35,
    "p_first": 0.2997,
    "p_stay": 0.7908,
    "p_rise": 0.4357,
}


@dataclass(frozen=True, eq=False)
class Industry:
    """The rules by which firms decide and innovate. `size` is the N to which L is scaled."""

    terms: tuple[Terms, Terms]
    stage: FirstStage
    size: int
    threshold: float

    def rivals(self, F: np.ndarray) -> dict[str, np.ndarray]:
        """Each firm's M and L, from all firms' knowledge, (..., firm)."""
        others, logs = F.shape[-1] - 1, np.log(F)
        return {
            "M": (F.sum(axis=-1, keepdims=True) - F) / others,
            "L": (logs.sum(axis=-1, keepdims=True) - logs) * (self.size - 1) / others,
        }

    def play(
        self, states: States, shocks: np.ndarray, response: Callable[[States], Any] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One year's R&D and innovations, from two normal `shocks`. `response` adds to log R&D.

        Under firm effects, `states` also hold `productivity`, `spending` and last year's `shock`.
        """
        with np.errstate(all="ignore"):
            log_rd = self.terms[0].index(states, self.stage.policy) + self._shock(states, shocks)
            log_rd = log_rd + states.get("spending", 0)
            rd = np.exp(log_rd + (response(states) if response else 0))
        return rd, self.innovate(states, rd, shocks)

    def innovate(self, states: States, rd: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """What `rd` yields."""
        with np.errstate(all="ignore"):
            index = self.terms[1].index({**states, "R": rd}, self.stage.innovation)
            index = index + states.get("productivity", 0)
            innovations = gamma_draws(index, self.stage.dispersion, shocks[1])
        return np.where(innovations < self.threshold, 0.0, innovations)

    def advance(
        self, states: States, innovations: np.ndarray, uniform: np.ndarray, shocks: np.ndarray
    ) -> dict:
        """Next year's states, but for the economy and the subsidy."""
        F, (_, stay, rise) = RETENTION * states["F"] + innovations, self.stage.chain
        with np.errstate(all="ignore"):
            now = self.rivals(F) | {
                "F": F,
                "s": 1.0 * (uniform < np.where(states["s"], stay, rise)),
                "shock": self._shock(states, shocks),
            }
        return {**states, **now, "lag(M)": states["M"], "lag(L)": states["L"]}

    def _shock(self, states: States, shocks: np.ndarray) -> np.ndarray:
        return self.stage.rho * states.get("shock", 0) + self.stage.sd * shocks[0]


def simulate_industry(firms: int = 52, *, seed: int | None = None) -> Simulation:
    """A simulated industry of 1976-94, calibrated to the paper's chemicals firms.

    Its columns are `rd`, `innovations`, `knowledge`, `economy` and the hidden `productivity`. The
    credit starts in 1981. The parameters are in the order of `InnovationGame`'s default terms.
    The policy is the paper's, and is not solved from profits: for that, see `solve_industry`.

    Parameters
    ----------
    firms
        The number of firms.
    seed
        For the random draws.

    Returns
    -------
    Simulation
        The `panel`, and the true `parameters`.

    Examples
    --------
    >>> len(ib.simulate_industry(firms=10, seed=1).panel)
    190
    """
    require_count("firms", firms, least=3)
    rng = np.random.default_rng(seed)
    terms = Terms(POLICY, "policy", STATES), Terms(INNOVATION, "innovation", STATES)
    truth: dict[str, Any] = dict(_PAPER)
    for each in terms:
        truth[each.role] = np.array([truth[each.role].get(name, 0.0) for name in each.names])
    industry = Industry(terms, FirstStage.of(truth), firms, threshold=1.0)

    ranks = (np.arange(firms) + 0.5) / firms
    logs = np.log([8.3, 300, 1000, 2900, 6200, 11_000, 45_000])
    F = np.exp(np.interp(ranks, [0, 0.06, 0.25, 0.5, 0.75, 0.92, 1], logs))
    states = industry.rivals(F) | {"F": F, "s": 1.0 * (rng.random(firms) < truth[CHAIN[0]])}
    economy, years = 1.0, []
    for year in range(1976, 1995):
        states |= {"Y": np.array(economy), "subsidy": np.array(1.0 * (year >= FIRST_YEAR))}
        shocks = rng.standard_normal((2, firms))
        rd, innovations = industry.play(states, shocks)
        columns = {"firm": np.arange(firms) + 1, "year": year, "rd": rd, "innovations": innovations}
        columns |= {"knowledge": states["F"], "economy": economy, "productivity": states["s"]}
        years.append(pd.DataFrame(columns))
        states = industry.advance(states, innovations, rng.random(firms), shocks)
        economy *= np.exp(rng.normal(0.025, 0.04))
    note = "Simulated, and calibrated to Tables 1-3 of Finger (2007)"
    return Simulation(Panel(pd.concat(years), "firm", "year", simulated=True, notes=[note]), truth)
