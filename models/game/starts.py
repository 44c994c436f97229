"""Scattered starting values: the states may differ in R&D, in innovations, or in slopes."""

from dataclasses import dataclass

import numpy as np

from .arguments import GameArguments


@dataclass(frozen=True, eq=False)
class Point:
    """A `FirstStage` with centred coefficients, as searches use them."""

    policy: np.ndarray
    innovation: np.ndarray
    sd: float
    dispersion: float
    chain: np.ndarray
    effects: np.ndarray | None = None
    """An `Effects.vector`."""


def scattered(model: GameArguments, count: int, rng: np.random.Generator) -> list[Point]:
    """Rough one-state estimates, with random differences between the states."""
    data, policy, innovation = model.decisions, model.policy_equation, model.innovation_equation
    amounts = np.maximum(data.innovations, data.threshold / 2)
    spending, spread = _ridge(data.policy.mean(axis=1), data.log_rd, policy.prior_scales())
    design = data.innovation.mean(axis=1)
    rough, noise = _ridge(design, np.log(amounts), innovation.prior_scales())
    least = {name: max(value, 0.05) for name, value in innovation.positives(rough).items()}
    rough = innovation.assemble(rough[innovation.free], least)
    rough[0] += np.log(amounts.sum() / np.exp(design @ rough).sum())
    expected = np.exp(design @ rough)
    dispersion = float(((amounts - expected) ** 2).sum() / expected.sum()) + data.threshold

    differences = []
    for equation, size in ((policy, spread), (innovation, min(noise, 1.0) / 2)):
        main = np.array([name == "s" for name in equation.names])
        slopes = 0.2 * equation.prior_scales() * equation.odd
        differences.append(size * np.where(main, 1.0, slopes))
    points = []
    for number in range(count):
        first, second = (each * rng.standard_normal(len(each)) for each in differences)
        if model.firm_effects:
            # Productive firms may spend more or less, and the likelihood has a peak for each.
            main = np.array([name == "s" for name in policy.names])
            first = np.where(main, (-1) ** number * (np.abs(first) + min(spread, 0.5)), first)
        moved = rough + second
        positive = least | {name: abs(second[at]) for name, at in innovation.bounded.items()}
        positive |= {name: least[name] for name in innovation.elasticities}
        leave = rng.uniform(0.05, 0.4, 2)
        chain = np.array([rng.uniform(0.2, 0.8), 1 - leave[0], leave[1]])
        effects = None
        if model.firm_effects:
            sizes = np.array([1, 0.5, 0.1 * spread, spread]) * rng.uniform(0.3, 0.8, 4)
            effects = np.append(sizes, [0, 0])
        points.append(
            Point(
                spending + first,
                innovation.assemble(moved[innovation.free], positive),
                spread / (1 + model.firm_effects),
                dispersion,
                chain if model.two_states else np.full(3, 0.5),
                effects,
            )
        )
    return points


def _ridge(design: np.ndarray, y: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients, shrunk where the data say little, and the residuals' spread."""
    scaled = design * scales
    penalty = np.diag([0.0, *np.ones(len(scales) - 1)])
    found = np.linalg.solve(scaled.T @ scaled + penalty, scaled.T @ y) * scales
    return found, float((y - design @ found).std()) + 1e-6
