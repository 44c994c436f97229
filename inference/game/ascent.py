"""Maximum likelihood under firm effects.

The E-step gives the likelihood's exact gradient. EM's own step is very slow when variances are
near zero, so each step is a quasi-Newton one within the bounds, halved until it gains.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from ...models.game.stage import Decisions
from ...models.game.starts import Point
from .climbing import EDGE, Climb, bounded_newton

_DIFFERENCE = 1e-4


def ascend(
    data: Decisions,
    bounds: np.ndarray,
    point: Point,
    iterations: int,
    tolerance: float,
    information: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> Climb:
    """Climb from `point`, keeping `bounds @ innovation` from falling below zero.

    `information` is that of a peak nearby, and `weights` count each firm so many times.
    """
    counts = np.ones(len(data.rows)) if weights is None else weights
    by_row = counts[np.nonzero(data.rows >= 0)[0]]

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        return _likelihood(data, _unpacked(vector, point), counts, by_row)

    vector = _packed(point)
    # A unit of each parameter moves its equation by about one in logs.
    sizes = [np.sqrt((each**2).mean(axis=(0, 1))) for each in (data.innovation, data.policy)]
    units = np.concatenate([*(1 / each for each in sizes), np.ones(11)])
    limits = np.pad(bounds, ((0, 0), (0, len(vector) - 1 - bounds.shape[1])))
    (value, slope), fresh = evaluate(vector), False
    path, converged = [value], False
    while np.isfinite(value) and len(path) <= iterations:
        if information is None:
            moved = [evaluate(vector + step)[1] - slope for step in np.diag(_DIFFERENCE * units)]
            scaled = np.nan_to_num(np.array(moved)) * units / _DIFFERENCE
            roots, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
            # Directions that curve upward are turned down, and flat ones get a bounded step.
            floor = max(0.01, min(1.0, np.abs(slope * units).max()))
            information = (vectors * np.abs(roots).clip(floor)) @ vectors.T / np.outer(units, units)
            fresh = True
        step = bounded_newton(information, slope, limits, vector[:-1])
        if converged := bool((promise := step @ slope / 2) < tolerance):
            break
        for length in 0.4 ** np.arange(8) / max(1.0, np.abs(step / units).max() / 2):
            if (found := evaluate(vector + length * step))[0] > value:
                break
        else:
            if fresh:  # What is left to gain is below the error of the quadrature.
                converged = bool(promise < 0.01)
                break
            information = None
            continue
        step, change = length * step, slope - found[1]
        expected = information @ step
        if (bend := step @ change) < 0.2 * (wanted := step @ expected):  # Powell's damping
            change = expected + (change - expected) * 0.8 * wanted / (wanted - bend)
        information = information + np.outer(change, change) / (step @ change)
        information -= np.outer(expected, expected) / wanted
        vector, (value, slope), fresh = vector + step, found, False
        path.append(value)
    return Climb(_unpacked(vector, point), np.array(path), converged, information)


def _packed(point: Point) -> np.ndarray:
    assert point.effects is not None
    scalars = *np.log([point.sd, point.dispersion]), *logit(point.chain)
    rho, *rest = point.effects
    return np.concatenate([point.innovation, point.policy, scalars, [np.arctanh(rho)], rest])


def _unpacked(vector: np.ndarray, like: Point) -> Point:
    innovation, policy, rest = np.split(vector, [len(like.innovation), -11])
    return replace(
        like,
        policy=policy,
        innovation=innovation,
        sd=float(np.exp(rest[0])),
        dispersion=float(np.exp(rest[1])),
        chain=expit(rest[2:5]).clip(EDGE, 1 - EDGE),
        effects=np.append(np.tanh(rest[5].clip(-6, 6)), rest[6:]),
    )


def _likelihood(
    data: Decisions, point: Point, by_firm: np.ndarray, by_row: np.ndarray
) -> tuple[float, np.ndarray]:
    """The weighted log-likelihood, and its gradient in the packed parameters."""
    assert point.effects is not None
    values, rows, firms = data.integrate(**vars(point))
    rows, chain, rho = rows * by_row[:, None], point.chain, point.effects[0]
    stretch = [point.sd, point.dispersion, *chain * (1 - chain), 1 - rho**2, 1, 1, 1]
    slope = np.concatenate(
        [
            np.tensordot(rows[:, 2:4], data.innovation),
            np.tensordot(rows[:, :2], data.policy),
            by_firm @ firms[:, :9] * stretch,
            [data.start @ rows[:, 2:4].sum(axis=1), data.start @ rows[:, :2].sum(axis=1)],
        ]
    )
    total = float(by_firm @ values)
    return total if np.isfinite(total + slope.sum()) else -np.inf, slope
