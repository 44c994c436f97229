"""Find a posterior's separate modes, weigh them and mix their draws.

NUTS does not cross deep valleys, so the share of chains in a mode says where they started,
not how probable it is. Short scouting chains find the modes, full chains sample each one that
may matter, and bridge sampling gives each its weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import softmax

from ...models.cautions import Caution
from ..labels import flatten, labels
from .bridge import Density, log_mass
from .chains import Chains
from .convergence import mixing

MOST_MODES = 4
JUDGED_WEIGHT = 0.05
_NEGLIGIBLE_LOG_MASS = 20
_NEGLIGIBLE_WEIGHT = 1e-3
_APART = 2.5  # robust standard deviations between the medians of distinct modes


@dataclass(frozen=True)
class Mode:
    """One mode's draws and its share of the posterior."""

    chains: Chains
    weight: float
    log_error: float
    """The Monte Carlo error of its log mass."""


def promising(scouts: Chains, names: Sequence[str]) -> tuple[list[int], int]:
    """One scout for each mode that may matter, best first, and how many ended near the best."""
    values = flatten(scouts.posterior, names)
    spreads = scouts.points.std(axis=1).clip(1e-300)
    # Most coordinates' spreads differ between scouts by noise alone, which would add up.
    relative = np.log(spreads) - np.median(np.log(spreads), axis=0)
    volume = np.where(np.abs(relative) > 1, relative, 0).sum(axis=1)
    height = scouts.stats["lp"].to_numpy().mean(axis=1)
    close = np.zeros(len(height), dtype=bool)
    for score in (height, height + volume):
        close |= score > score.max() - _NEGLIGIBLE_LOG_MASS
    moving = scouts.stats["diverging"].to_numpy().mean(axis=1) < 0.5
    order = [int(i) for i in np.lexsort((-height, ~moving)) if close[i]]
    leaders: list[int] = []
    for scout in order:
        if all(_apart(values[scout], values[leader]) for leader in leaders):
            leaders.append(scout)
    return leaders, sum(not _apart(values[scout], values[order[0]]) for scout in order)


def weigh(
    runs: Sequence[Chains], names: Sequence[str], density: Density, rng: np.random.Generator
) -> list[Mode]:
    """The distinct modes among `runs` that have some weight, heaviest first."""
    distinct: list[Chains] = []
    for run in runs:
        values = np.concatenate(flatten(run.posterior, names))
        if all(_apart(values, np.concatenate(flatten(d.posterior, names))) for d in distinct):
            distinct.append(run)
    if len(distinct) == 1:
        return [Mode(distinct[0], 1.0, 0.0)]

    region = _partition([np.concatenate(run.points) for run in distinct])
    confined = [_confine(run, region(run.points) == k) for k, run in enumerate(distinct)]

    def mass(k: int) -> tuple[float, float]:
        return log_mass(confined[k].points, density, lambda points: region(points) == k, rng)

    masses, errors = np.transpose([mass(k) for k in range(len(confined))])
    kept = [
        k
        for k in np.argsort(-masses)
        if softmax(masses + 3 * errors * (masses < masses.max()))[k] > _NEGLIGIBLE_WEIGHT
    ]
    kept = kept or [int(np.argmax(masses))]
    if len(kept) == 1:
        return [Mode(distinct[kept[0]], 1.0, 0.0)]
    weights = softmax(masses[kept])
    return [Mode(confined[k], w, errors[k]) for k, w in zip(kept, weights, strict=True)]


def mix(modes: Sequence[Mode], draws: int, rng: np.random.Generator) -> Chains:
    """Chains that visit each mode in proportion to its weight. `mode` joins their statistics."""
    count = len(modes[0].chains.points)
    edges = np.cumsum([mode.weight for mode in modes])[:-1]
    which = np.searchsorted(edges, (np.arange(draws) + 0.5) / draws)
    order = rng.permuted(np.tile(which, (count, 1)), axis=1)
    chain = np.tile(np.arange(count)[:, None], (1, draws))
    parts = []
    for k, mode in enumerate(modes):
        turn = (np.cumsum(order == k, axis=1) - 1).clip(0)
        evenly = turn * mode.chains.points.shape[1] // max(np.sum(which == k), 1)
        parts.append(mode.chains.take(chain, evenly))
    mixed = Chains.join(parts).take(order * count + chain, np.tile(np.arange(draws), (count, 1)))
    mixed.stats["mode"] = (("chain", "draw"), order + 1)
    return mixed


def honest_mixing(modes: Sequence[Mode], names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS of the mixture, by element, which shuffled draws would flatter.

    R-hat is the worst within any mode of 5% or more. ESS counts the error of each mode's
    mean and of the weights.
    """
    values = [flatten(mode.chains.posterior, names) for mode in modes]
    figures = [mixing(each) for each in values]
    weights = np.array([[mode.weight] for mode in modes])
    errors = np.array([[mode.log_error] for mode in modes])
    means = np.array([each.mean(axis=(0, 1)) for each in values])
    within = np.array([each.var(axis=(0, 1)) for each in values])
    between = (means - (weights * means).sum(axis=0)) ** 2
    ess = np.array([each["ess"] for each in figures])
    noise = (weights**2 * (within / ess + between * errors**2)).sum(axis=0)
    r_hat = np.array([each["r_hat"] for each in figures])[weights[:, 0] >= JUDGED_WEIGHT]
    with np.errstate(invalid="ignore"):  # Constants have no ESS.
        return r_hat.max(axis=0), (weights * (within + between)).sum(axis=0) / noise


def tabulate(modes: Sequence[Mode], names: Sequence[str]) -> pd.DataFrame:
    """A row for each mode: its weight, that weight's Monte Carlo error, and its means."""
    weights = np.array([mode.weight for mode in modes])
    slopes = np.diag(weights) - np.outer(weights, weights)
    errors = np.linalg.norm(slopes * [mode.log_error for mode in modes], axis=1)
    means = [flatten(mode.chains.posterior, names).mean(axis=(0, 1)) for mode in modes]
    return pd.DataFrame(
        np.column_stack([weights, errors, means]),
        index=pd.RangeIndex(1, len(modes) + 1, name="mode"),
        columns=["weight", "weight_error", *labels(modes[0].chains.posterior, names)],
    )


def describe(modes: Sequence[Mode], names: Sequence[str]) -> str:
    """Say where the modes are, by the parameter that separates the two heaviest most."""
    table = tabulate(modes, names)
    pair = (np.concatenate(flatten(mode.chains.posterior, names)) for mode in modes[:2])
    label = table.columns[2 + np.argmax(_separation(*pair))]
    places = "; ".join(
        f"{label} near {row[label]:.3g} with probability {row['weight']:.3f} "
        f"(Monte Carlo error {row['weight_error']:.3f})"
        for _, row in table.iterrows()
    )
    return Caution(
        f"The posterior has {len(modes)} separate modes: {places}. The summary averages over "
        "them, so a mean may lie where the posterior has little mass; see the fit's `modes`.",
        "several_modes",
        label,
    )


def _centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84], axis=0)
    return middle, (high - low) / 2 + 1e-12 * np.abs(middle) + 1e-150


def _separation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    (a, a_spread), (b, b_spread) = _centre_and_spread(first), _centre_and_spread(second)
    return np.abs(a - b) / np.hypot(a_spread, b_spread)


def _apart(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(_separation(first, second).max() > _APART)


def _partition(samples: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Assign any point to its nearest mode, in the coordinates that separate the modes best."""
    axes = sorted({int(np.argmax(_separation(a, b))) for a, b in combinations(samples, 2)})
    centres, spreads = np.transpose([_centre_and_spread(s[:, axes]) for s in samples], (1, 0, 2))

    def region(points: np.ndarray) -> np.ndarray:
        return (((points[..., None, axes] - centres) / spreads) ** 2).sum(axis=-1).argmin(axis=-1)

    return region


def _confine(run: Chains, inside: np.ndarray) -> Chains:
    """The draws that lie in the run's own region, cut into chains of equal length again."""
    chain, draw = np.nonzero(inside)
    shape = (len(inside), len(chain) // len(inside))
    return run.take(*(index[: np.prod(shape)].reshape(shape) for index in (chain, draw)))
