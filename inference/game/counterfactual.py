"""One draw's pair of simulated industries, with and without the credit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data_prep.errors import EstimationError
from ...models.game import profit
from ...models.game.credit import credit
from ...models.game.industry import Industry
from ...models.game.terms import States
from .consistency import market_in
from .forward import REACH
from .profits import Profits

GROUPS = ("all", "large", "small")
MEASURES = (
    "R&D",
    "knowledge",
    "extra R&D",
    "extra knowledge",
    "profits",
    "revenue forgone",
    "consumer surplus",
    "welfare",
)


@dataclass(frozen=True)
class Scenario:
    """The credit, and how firms respond to it."""

    start: int
    rates: Sequence[float]
    """By year, times the share that qualifies."""
    without: Callable[[States], Any] | None
    """What is added to log R&D without the credit; `under` is what is added under it."""
    under: Callable[[States], Any] | None
    estimated: bool
    """Whether the formulas' own subsidy terms are switched on under the credit."""
    paths: int


def compare_worlds(profits: Profits, draw: int, scenario: Scenario, seed: int) -> np.ndarray:
    """(measure, group, year): means over paths of sums over firms, NaN where a group has none.

    R&D and knowledge are levels without the credit, and the rest are what it changes. Profits
    are before R&D and the credit. Every draw meets the same shocks.
    """
    model, stage, rng = profits.model, profits.stages[draw], np.random.default_rng(seed)
    industry = Industry(model.terms, stage, model.market.size, model.threshold)
    frame = model.market.frame
    rows, first = market_in(model, stage, scenario.start, scenario.paths, rng)
    shape, large = first["F"].shape, first["F"][0] > np.median(first["F"][0])
    groups = np.column_stack([np.ones(len(rows)), large, ~large])
    economy = frame.groupby("year")["Y"].first().dropna()
    spent = frame["R"].where(frame["R"] > 0)
    earlier = [
        np.broadcast_to(model.panel.lag(spent, k).to_numpy()[rows], shape) for k in (3, 2, 1)
    ]

    worlds = [first | {"subsidy": np.array(on)} for on in (0.0, 1.0 * scenario.estimated)]
    table = np.full((len(MEASURES), len(GROUPS), len(scenario.rates)), np.nan)
    for at, rate in enumerate(scenario.rates):
        shocks, uniform = rng.standard_normal((2, *shape)), rng.random(shape)
        outcomes = []
        for which, response in enumerate((scenario.without, scenario.under)):
            states = worlds[which] | {"Y": np.array(economy.loc[: scenario.start + at].iloc[-1])}
            rd, innovations = industry.play(states, shocks, response)
            _require_bounded(rd, states["F"], REACH * model.observed["F"].max())
            outcomes.append(np.array([rd, states["F"], _profits(profits, draw, states)]))
            worlds[which] = industry.advance(states, innovations, uniform)
        before, after = outcomes
        claimed = credit(after[0], np.array(earlier[-3:]), rate)
        earlier.append(after[0])
        table[:6, :, at] = np.array([*before[:2], *(after - before), claimed]).mean(axis=1) @ groups
        if profits.structural is not None:
            surplus = profit.consumer_surplus(after[2]) - profit.consumer_surplus(before[2])
            welfare = profit.welfare(after[2], after[0]) - profit.welfare(before[2], before[0])
            table[6:, 0, at] = surplus.mean(), welfare.mean()
    return table


def _profits(profits: Profits, draw: int, states: States) -> np.ndarray:
    at = profit.variables(*(states[name] for name in "FMLY"))
    if profits.structural is None:
        return profit.profit(profits.forms[draw], at)
    root = profit.cournot_root(profits.structural[draw], profits.model.market.size)
    return (at @ root).clip(0) ** 2


def _require_bounded(rd: np.ndarray, F: np.ndarray, ceiling: float) -> None:
    if not (np.all(rd < 1e100) and np.all(F < 1e100) and np.mean(F.max(axis=1) > ceiling) < 0.1):
        raise EstimationError(
            f"The simulated industry is explosive: its largest firm passes {REACH} times the "
            "largest knowledge in the data. Simulate fewer years, check the size of the response, "
            "or use first-stage formulas that level off."
        )
