"""The market played forward: forecasts, and what other R&D would have done to all the firms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ...data_prep.errors import DataError
from ...data_prep.panel import Panel
from ..scenario import Change, Prediction, Scenario
from . import likelihood
from .arguments import GameArguments
from .effects import draw_pairs, shock_densities
from .market import RETENTION, read_market
from .predictive import stages
from .simulate import draw_given
from .stage import by_state
from .terms import States


@dataclass(frozen=True, eq=False)
class _Play:
    """The draws' two equations, and their hidden states, (draw, firm, year), in a scenario."""

    model: GameArguments
    draws: xr.Dataset
    high: np.ndarray
    effects: np.ndarray
    """(productivity spending, draw, firm)"""

    def spread(self, name: str) -> np.ndarray:
        return self.draws[name].to_numpy()[:, None]

    def index(self, name: str, states: States, year: int) -> np.ndarray:
        """(draw, firm): planned log R&D, or log expected innovations."""
        terms = self.model.terms[name == "innovation"]
        coefficients = self.draws[name].to_numpy().T[..., None]
        with np.errstate(all="ignore"):
            found = terms.index({**states, "s": 1.0 * self.high[..., year]}, coefficients)
        return found + self.effects[int(name == "policy")]


def predictions(
    model: GameArguments, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
) -> dict[str, Prediction]:
    """Log R&D and innovations.

    In the fit's years, each row has its own knowledge and rivals, and innovations have its own
    R&D. Later, the firms of the fit's last year play on together, and new firms face them.
    """
    rows, panel = scenario.everything, scenario.panel
    grid = _states(model, scenario, panel)
    play = _Play(model, draws, *_hidden(model, scenario, grid, draws, rng))
    last = rows.years.get_loc(model.sample.years[-1])
    old = rows.firms.isin(model.panel.firms)
    incumbent = old & (grid["F"][:, last] > 0)
    found = np.full((4, *play.high.shape), np.nan)
    states: dict[str, Any] = {}
    closing = np.full(play.high.shape[:2], np.nan)
    used, sd = rows.grid(1.0 * (scenario.sample_row >= 0)) == 1, play.spread("sd")
    rho = play.spread("rho") if model.firm_effects else 0.0
    # What is known of this year's shock to R&D: its mean and variance.
    shock, variance = np.zeros(closing.shape), sd**2 / (1 - rho**2)
    for year in range(len(rows.years)):
        before, states = states, {name: each[:, year] for name, each in grid.items()}
        if year > last:
            # A new firm sets out from its own first knowledge.
            states["F"] = np.where(np.isnan(closing) & ~old, states["F"], closing)
            states |= _rivals(states["F"], incumbent, model.market.size)
            states |= {f"lag({name})": before[name] for name in "ML"}
        policy = play.index("policy", states, year)
        planned = policy + shock
        log_rd = rng.normal(planned, np.sqrt(variance))
        known = (states["R"] > 0) & (year <= last)
        with np.errstate(all="ignore"):
            news = np.where(used[:, year], np.log(states["R"]), np.nan) if year <= last else log_rd
            told = np.isfinite(news - policy)
            shock = rho * np.where(told, news - policy, shock)
            variance = sd**2 + rho**2 * np.where(told, 0, variance)
            spent = np.where(known, states["R"], np.exp(log_rd))
            mean = np.exp(play.index("innovation", states | {"R": spent}, year))
        shape, scale = mean / play.spread("dispersion"), play.spread("dispersion")
        drawn = rng.gamma(shape, scale)
        drawn = np.where(drawn < model.threshold, 0, drawn)
        recorded = mean * special.gammaincc(shape + 1, model.threshold / scale)
        found[..., year] = np.where(states["F"] > 0, (planned, log_rd, recorded, drawn), np.nan)
        seen = np.isfinite(states["innovations"]) & (year <= last)
        closing = RETENTION * states["F"] + np.where(seen, states["innovations"], drawn)
    planned, log_rd, recorded, drawn = found[..., rows.firm_index, rows.year_index]
    rd, innovations = panel.numeric(model.rd), panel.numeric(model.innovations).to_numpy()
    return {
        f"log({model.rd})": Prediction(np.log(rd.where(rd > 0).to_numpy()), planned, log_rd),
        model.innovations: Prediction(innovations, recorded, drawn),
    }


def changes(
    model: GameArguments, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
) -> dict[str, Change]:
    """R&D is as given where it was changed, and elsewhere follows the policy with its own error.

    Innovations keep their quantile. The change in knowledge reaches the firm and its rivals.
    """
    rows, size = scenario.everything, model.market.size
    grid, given = (_states(model, scenario, each) for each in (model.panel, scenario.panel))
    play = _Play(model, draws, *_hidden(model, scenario, grid, draws, rng))
    used = rows.grid(1.0 * model.sample.keep) == 1
    fixed = rows.grid(1.0 * scenario.changed(model.rd)) == 1
    if (stray := np.argwhere(used & ~(given["R"] > 0))).size:
        raise DataError(
            f"The game has no equation for a year without R&D, but firm {rows.firms[stray[0, 0]]} "
            f"now has no positive {model.rd} in {rows.years[stray[0, 1]]}."
        )
    found, gain = np.full((3, *play.high.shape), np.nan), np.zeros(play.high.shape[:2])
    shift: dict[str, Any] = dict.fromkeys("ML", 0.0)
    for year in range(len(rows.years)):
        old = {name: each[:, year] for name, each in grid.items()}
        new = old | {"F": old["F"] + gain, "Y": given["Y"][:, year]}
        new |= {f"lag({name})": old[f"lag({name})"] + shift[name] for name in shift}
        now, then = (_rivals(each["F"], old["F"] > 0, size) for each in (new, old))
        shift = {name: now[name] - then[name] for name in shift}
        new |= {name: old[name] + shift[name] for name in shift}
        with np.errstate(all="ignore"):
            response = play.index("policy", new, year) - play.index("policy", old, year)
            new["R"] = np.where(fixed[:, year], given["R"][:, year], old["R"] * np.exp(response))
            means = [np.exp(play.index("innovation", each, year)) for each in (old, new)]
            made = _same_quantile(old["innovations"], means, play.spread("dispersion"), model, rng)
        found[..., year] = new["R"], made, new["F"]
        gain = RETENTION * gain + np.where(used[:, year], made - old["innovations"], 0)
    names = {"R": model.rd, "innovations": model.innovations, "F": model.knowledge or "knowledge"}
    at = (..., rows.firm_index, rows.year_index)
    return {
        name: Change(np.where(used, grid[state], np.nan)[at], after[at], logged=False)
        for (state, name), after in zip(names.items(), np.where(used, found, np.nan), strict=True)
    }


def _states(model: GameArguments, scenario: Scenario, panel: Panel) -> dict[str, np.ndarray]:
    """Each observed state in `panel`, (firm, year), on the scale of the fit."""
    rows, market = scenario.everything, read_market(model, panel)
    frame, fitted = market.frame.drop(columns=["firm", "year"]), model.market
    frame[["L", "lag(L)"]] *= (fitted.size - 1) / (market.size - 1)
    grid = {str(name): rows.grid(each.to_numpy(float)) for name, each in frame.items()}
    if model.economy:
        base = (model.panel.numeric(model.economy) / fitted.frame["Y"]).median()
        grid["Y"] = rows.grid(panel.numeric(model.economy).to_numpy() / base)
    # Firms without a row in a later year still play in it.
    for name, value in (("Y", pd.DataFrame(grid["Y"]).max().to_numpy()), ("subsidy", 0.0)):
        grid[name] = np.broadcast_to(value, grid[name].shape)
    if model.subsidy_from is not None:
        grid["subsidy"] = grid["subsidy"] + (rows.years.to_numpy() >= model.subsidy_from)
    return grid


def _hidden(
    model: GameArguments,
    scenario: Scenario,
    grid: dict[str, np.ndarray],
    draws: xr.Dataset,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The states, (draw, firm, year), and the effects, (2, draw, firm), given the fitted data."""
    rows, data, each = scenario.everything, model.decisions, stages(draws)
    evidence = np.zeros((len(each), len(rows.firms), len(rows.years)))
    effects, inside = np.zeros((2, *evidence.shape[:2])), scenario.sample_row >= 0
    at, source = (rows.firm_index[inside], rows.year_index[inside]), scenario.sample_row[inside]
    first = pd.DataFrame(np.where(grid["F"] > 0, grid["F"], np.nan)).bfill(axis=1)[0].to_numpy()
    for draw, stage in enumerate(each):
        policy, innovation = model.centred(stage)[:2]
        planned, index = by_state(data.policy, policy), by_state(data.innovation, innovation)
        own = model.own_effects(stage, rng)[:, model.sample.keep]
        amounts = data.innovations, data.threshold
        logs = likelihood.gamma_terms(index + own[0, :, None], stage.dispersion, *amounts)[0]
        if not stage.effects:
            likelihood.add_normal(logs, planned, stage.sd, data.log_rd)
            evidence[draw][at] = (logs[:, 1] - logs[:, 0])[source]
            continue
        normals = rng.standard_normal((2, len(first)))
        effects[:, draw] = stage.effects.given(np.log(first / model.ranges["F"][1]), *normals)
        effects[:, draw, at[0]] = own[:, source]
        seen, left = data.rows >= 0, (data.log_rd - own[1])[:, None] - planned
        told = shock_densities(left[data.rows], stage.rho, stage.sd, seen)
        high = draw_pairs(told + logs[data.rows][:, :, None], stage.chain, seen, rng)
        # These states are now certain, and only gaps and later years remain to be drawn.
        evidence[draw][at] = np.where(high[seen], 500, -500)[source]
    started = rows.grid(1.0 * (inside | (scenario.firm < 0))) == 1
    chains = np.array([stage.chain for stage in each])
    return draw_given(evidence, chains, np.logical_or.accumulate(started, axis=1), rng), effects


def _rivals(knowledge: np.ndarray, active: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """M and L of each firm, whose rivals are the other `active` ones."""
    active = active & ~np.isnan(knowledge)
    others = active.sum(axis=-1, keepdims=True) - active

    def mean(values: np.ndarray) -> np.ndarray:
        own = np.where(active, values, 0)
        return (own.sum(axis=-1, keepdims=True) - own) / others

    with np.errstate(all="ignore"):
        return {"M": mean(knowledge), "L": (size - 1) * mean(np.log(knowledge))}


def _same_quantile(
    seen: np.ndarray, means: list, scale: np.ndarray, model: GameArguments, rng: Any
) -> np.ndarray:
    """(draw, firm): innovations under the second mean, with the luck that they had under the first.

    A recorded zero may have been anywhere below the threshold.
    """
    old, new = (each / scale for each in means)
    zero, x = seen < model.threshold, np.maximum(seen, model.threshold) / scale
    share = np.where(zero, rng.random(old.shape), 1)
    made = np.where(new == old, seen, np.nan)
    for upper in (False, True):  # Each tail from its own side, where it does not round to one.
        at = (new != old) & np.isfinite(new + x) & ((~zero & (x > old)) == upper)
        tail = (special.gammaincc if upper else special.gammainc)(old[at], x[at]) * share[at]
        value = (special.gammainccinv if upper else special.gammaincinv)(new[at], tail)
        value = np.where(tail > 1e-300, value * (scale + 0 * old)[at], (seen * new / old)[at])
        made[at] = np.where(value < model.threshold, 0, value)
    return made
