"""Forward simulation: the discounted terms of profit from each start, under each policy."""

from dataclasses import dataclass

import numpy as np

from ...data_prep.errors import EstimationError
from ...models.game.gamma import quantile_table
from ...models.game.model import InnovationGame
from ...models.game.profit import variables
from ...models.game.stage import FirstStage
from ...models.game.terms import LOGGED, STATES, Terms
from ..execution.threads import Report, in_threads
from . import kernel
from .transitions import Transitions

BLOCK = 128
REACH = 10
"""How many times the data's least and greatest knowledge a simulated firm may go."""
_EXPLOSIVE = 0.02


@dataclass(frozen=True, eq=False)
class Experiment:
    """What is simulated."""

    rows: np.ndarray
    """The sample's row that gives each starting state."""
    multiples: np.ndarray
    """Each policy's R&D over the estimated policy's, which comes first."""
    paths: int
    years: int
    discount: float
    seed: int


@dataclass(frozen=True, eq=False)
class Values:
    """Means over the paths of discounted sums."""

    sums: np.ndarray
    """(start, policy, `kernel.SUMS`)"""
    strays: np.ndarray
    """(F M L Y, 3): the share of discounted years outside the data, at the floor and at the
    ceiling, under the estimated policy."""


def draw_experiment(
    model: InnovationGame, starts: int, alternatives: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Starting rows, and multiples from N(1, 0.3) above zero.

    Both are drawn one from each of equally likely slices, the rows in order of knowledge, so that
    neither side of the policy is missed, nor the few largest firms.
    """
    from scipy.stats import truncnorm

    places = (np.arange(starts) + rng.random(starts)) * len(model.sample) / starts
    rows = np.argsort(model.observed["F"], kind="stable")[places.astype(int)]
    ranks = (np.arange(alternatives) + rng.random(alternatives)) / alternatives
    return rows, np.append(1.0, truncnorm.ppf(ranks, -1 / 0.3, np.inf, 1, 0.3))


def typical_firm(model: InnovationGame) -> np.ndarray:
    """The profit function's `variables` at the sample's medians."""
    return variables(*(np.median(model.observed[name]) for name in "FMLY"))


def relative_effects(model: InnovationGame, stage: FirstStage) -> np.ndarray:
    """(row of the panel, effect): firms' effects, less those usual at the median knowledge."""
    if not stage.effects:
        return np.zeros((len(model.panel), 0))
    effects, F = model.own_effects(stage).T, model.observed["F"]
    return effects - np.polyfit(np.log(F / np.median(F)), effects[model.sample.keep], 1)[1]


def make_rules(
    model: InnovationGame, stage: FirstStage, transitions: Transitions, discount: float
) -> kernel.Rules:
    """The kernel's rules. M, L and Y may pass the data's range by its own width on each side."""
    seen = model.observed
    logs = np.array([np.log(seen["F"]), np.log(seen["M"]), seen["L"], np.log(seen["Y"])])
    ranges = np.column_stack([logs.min(axis=1), logs.max(axis=1)])
    margins = np.append(np.log(REACH), np.ptp(ranges[1:], axis=1))
    return kernel.Rules(
        _program(model.terms[0], stage.policy),
        _program(model.terms[1], stage.innovation),
        float(stage.sd),
        float(stage.dispersion),
        float(model.threshold),
        stage.chain,
        transitions.coefficients,
        np.ascontiguousarray(transitions.root),
        float(model.market.size - 1),
        float(discount),
        typical_firm(model)[1:],
        ranges,
        ranges + np.outer(margins, [-1, 1]),
    )


def starting_states(model: InnovationGame, stage: FirstStage, rows: np.ndarray) -> np.ndarray:
    """(start, input). An unknown lag is taken to equal this year's value."""
    states = model.observed | {"s": model.smooth(stage)[1]}
    for name in "ML":
        lagged = states[f"lag({name})"]
        states[f"lag({name})"] = np.where(np.isnan(lagged), states[name], lagged)
    columns = [states[name] for name in STATES] + [np.log(states[name]) for name in LOGGED]
    return np.column_stack(columns)[rows]


def draw_shocks(rng: np.random.Generator, years: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's normal and uniform shocks. Half the paths mirror the others."""
    half = -(-paths // 2)
    normal, uniform = rng.standard_normal((years, 5, half)), rng.random((years, half))
    mirrored = -normal[..., : paths - half], 1 - uniform[..., : paths - half]
    return np.concatenate([normal, mirrored[0]], -1), np.concatenate([uniform, mirrored[1]], -1)


def simulate_values(
    model: InnovationGame,
    stage: FirstStage,
    transitions: Transitions,
    experiment: Experiment,
    *,
    cores: int | None = None,
    progress: bool = False,
) -> Values:
    """Each start has its own stream of shocks, so the number of `cores` changes nothing.

    Only the year's surprise in R&D is an error. What a firm could foresee of a persistent shock
    is its answer to passing changes in the value of knowledge, and both are simulated at zero.
    """
    rules, table = make_rules(model, stage, transitions, experiment.discount), quantile_table()
    starts, shifts = starting_states(model, stage, experiment.rows), np.log(experiment.multiples)
    paths, years = experiment.paths, experiment.years
    productivity, spending = model.own_effects(stage)[:, model.sample.keep][:, experiment.rows]
    intercept = np.eye(len(stage.innovation))[0]

    def from_start(at: int, report: Report) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([experiment.seed, at])
        sums, strays = np.zeros((len(shifts), kernel.SUMS)), np.zeros((4, 3))
        yields = stage.innovation + productivity[at] * intercept
        own = rules._replace(innovation=rules.innovation._replace(coefficients=yields))
        for done in range(0, paths, BLOCK):
            shocks = draw_shocks(rng, years, min(BLOCK, paths - done))
            planned = shifts + spending[at]
            kernel.simulate_block(own, table, starts[at], planned, *shocks, sums, strays)
            report(done / paths)
        return sums / paths, strays / paths

    label = "bbl: simulating"
    found = in_threads(from_start, range(len(starts)), label, cores=cores, progress=progress)
    sums, strays = (np.array(each) for each in zip(*found, strict=True))
    values = Values(sums, strays.mean(axis=0) / (experiment.discount ** np.arange(years)).sum())
    _require_stable(values)
    return values


def _require_stable(values: Values) -> None:
    if (share := values.strays[0, 2]) > _EXPLOSIVE:
        raise EstimationError(
            f"The first stage is explosive: simulated firms spend {share:.0%} of their discounted "
            f"future at {REACH} times the largest knowledge in the data, so profits would rest on "
            "that bound. Use formulas that level off, such as a policy that is linear in log(F)."
        )
    if not (np.abs(values.sums) < 1e100).all():
        raise EstimationError(
            "The first stage is explosive, or a formula has no value just outside the data's "
            "range: simulated R&D is not finite. Write the formulas in logs of the states."
        )


def _program(terms: Terms, coefficients: np.ndarray) -> kernel.Program:
    steps = np.array(terms.steps)
    return kernel.Program(
        np.ascontiguousarray(steps[:, :3], dtype=np.int64),
        steps[:, 3].copy(),
        np.array(terms.registers, dtype=np.int64),
        np.array(coefficients, dtype=float),
    )
