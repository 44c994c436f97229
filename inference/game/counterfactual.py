"""One draw's pair of simulated industries, with and without the credit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data_prep.errors import EstimationError
from ...models.game import profit
from ...models.game.credit import credit
from ...models.game.industry import Industry
from ...models.game.terms import States
from .consistency import market_in
from .forward import REACH
from .profits import Profits
from .responses import Response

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
READINGS = ("without D_F", "with D_F")
ACCOUNTS = ("profits", "consumer surplus", "welfare")


@dataclass(frozen=True)
class Scenario:
    """The credit, and what is simulated."""

    start: int
    rates: Sequence[float]
    """By year, times the share that qualifies."""
    base: str
    prices: np.ndarray
    """The price index, from three years before the start."""
    paths: int
    small_firms_cut: bool


def compare_worlds(
    profits: Profits, draw: int, scenario: Scenario, response: Response, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Means over paths of sums over firms, NaN where a group has none. Draws share their shocks.

    The first is (measure, group, year). R&D and knowledge are levels without the credit, and the
    rest are what it changes. Profits are before R&D and the credit. The second is (least and
    greatest level of profit, reading, level and change, account, group, year).
    """
    model, stage, rng = profits.model, profits.stages[draw], np.random.default_rng(seed)
    industry = Industry(model.terms, stage, model.market.size, model.threshold)
    frame, years = model.market.frame, len(scenario.rates)
    rows, first = market_in(model, stage, scenario.start, scenario.paths, rng)
    shape, large = first["F"].shape, first["F"][0] > np.median(first["F"][0])
    groups = np.column_stack([np.ones(len(rows)), large, ~large])
    economy = frame.groupby("year")["Y"].first().dropna()
    spent, value = frame["R"].where(frame["R"] > 0), np.exp(profits.log_values(draw)[rows])
    nominal = [
        np.broadcast_to(model.panel.lag(spent, 3 - k).to_numpy()[rows] * scenario.prices[k], shape)
        for k in range(3)
    ]

    worlds = [first | {"row": rows}] * 2
    table = np.full((len(MEASURES), len(GROUPS), years), np.nan)
    ranges = np.full((2, len(READINGS), 2, len(ACCOUNTS), len(GROUPS), years), np.nan)
    for at, rate in enumerate(scenario.rates):
        shocks, uniform = rng.standard_normal((2, *shape)), rng.random(shape)
        Y = np.array(economy.loc[: scenario.start + at].iloc[-1])
        old, new = (
            states | {"Y": Y, "subsidy": np.array(on)}
            for states, on in zip(
                worlds, (0.0, response.subsidy[at] if response.subsidy else 0.0), strict=True
            )
        )
        before, made = industry.play(old, shocks, response.without)
        after, more = industry.play(new, shocks, partial(_under, response, old, at))
        if not scenario.small_firms_cut:
            after = np.where(large, after, np.maximum(after, before))
            more = industry.innovate(new, after, shocks)
        for rd, states in ((before, old), (after, new)):
            _require_bounded(rd, states["F"], REACH * model.observed["F"].max())
        worlds = [industry.advance(*each, uniform, shocks) for each in ((old, made), (new, more))]

        price = scenario.prices[3 + at]
        nominal.append(after * price)
        claimed = _claimed(scenario.base, nominal, before * price, rate) / price
        where = [profit.variables(*(states[name] for name in "FMLY")) for states in (old, new)]
        gain = value * (profits.earned(draw, where[1]) - profits.earned(draw, where[0]))
        amounts = before, old["F"], after - before, new["F"] - old["F"], gain, claimed
        table[:6, :, at] = np.mean(amounts, axis=1) @ groups
        if profits.structural is not None:
            market = partial(_accounts, model.market.size, where, value, (before, after), groups)
            changes = market(profits.structural[draw])[1, 1]
            table[4, :, at], table[6:, :, at] = changes[0], changes[1:]
            ends = profits.structural[:, None] if profits.extremes is None else profits.extremes
            ranges[..., at] = [market(each) for each in ends[draw]]
    return table, ranges


def _under(response: Response, without: States, year: int, states: States) -> np.ndarray:
    return np.asarray(response.under(states, without, year))


def _claimed(base: str, nominal: list[np.ndarray], unaided: np.ndarray, rate: float) -> np.ndarray:
    """The credit on the last of each year's `nominal` R&D, which begin three years early."""
    if base == "rolling":
        return credit(nominal[-1], np.array(nominal[-4:-1]), rate)
    if base == "none":
        return rate * nominal[-1]
    # A firm without earlier R&D takes as its base what it would have spent in the first year.
    if len(nominal) == 4:
        nominal[0] = np.where(np.isnan(nominal[:3]).all(axis=0), unaided, nominal[0])
    return rate * np.maximum(nominal[-1] - np.nanmean(nominal[:3], axis=0), 0)


def _accounts(
    size: int,
    where: list[np.ndarray],
    value: np.ndarray,
    rd: tuple[np.ndarray, np.ndarray],
    groups: np.ndarray,
    structural: np.ndarray,
) -> np.ndarray:
    """(reading, level and change, account, group), from each world's profit `variables`.

    With D_F, a firm's knowledge raises everyone's demand. Without it, the same marginal profit
    comes from the firm's own lower costs, at its rivals' expense. Its own choices are the same
    under both. A firm whose knowledge is worth `value` times more has that much more output.
    """
    root, found = profit.cournot_root(structural, size), np.full((2, 2, 3, 3), np.nan)
    output, change = value * (where[0] @ root), (where[1] - where[0]) @ root
    spillover = root[3] * (1 + 1 / size) * (where[1] - where[0])[..., 3]
    for reading, moved in enumerate((change - spillover, change)):
        for world, earned in enumerate((output.clip(0) ** 2, (output + moved).clip(0) ** 2)):
            totals = profit.consumer_surplus(earned), profit.welfare(earned, rd[world])
            found[reading, world, 0] = earned.mean(axis=0) @ groups
            found[reading, world, 1:, 0] = np.mean(totals, axis=1)
    found[:, 1] -= found[:, 0]
    return found


def _require_bounded(rd: np.ndarray, F: np.ndarray, ceiling: float) -> None:
    if not (np.all(rd < 1e100) and np.all(F < 1e100) and np.mean(F.max(axis=1) > ceiling) < 0.1):
        raise EstimationError(
            f"The simulated industry is explosive: its largest firm passes {REACH} times the "
            "largest knowledge in the data. Simulate fewer years, check the size of the response, "
            "or use first-stage formulas that level off."
        )
