"""The mass of one region of a density, by bridge sampling (Meng and Wong, 1996)."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ...data_prep.errors import EstimationError
from .convergence import mixing
from .geometry import covariance_root

type Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_PROPOSALS_PER_DRAW = 4


def log_mass(
    points: np.ndarray,
    density: Density,
    inside: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log integral of `density` where `inside` holds, and its Monte Carlo error.

    `points` are (chain, draw, coordinate), drawn from that region. Each half of the draws is
    bridged to a normal fitted to the other half, since fitting to the same draws is biased.
    """
    half = points.shape[1] // 2
    first, second = points[:, :half], points[:, half : 2 * half]
    masses, errors = np.transpose(
        [_bridge(a, b, density, inside, rng) for a, b in ((first, second), (second, first))]
    )
    return float(masses.mean()), float(np.linalg.norm(errors) / 2)


def _bridge(
    training: np.ndarray,
    chains: np.ndarray,
    density: Density,
    inside: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> tuple[float, float]:
    training, draws = np.concatenate(training), np.concatenate(chains)
    # At the edge of what a likelihood can compute, a draw may have no gradient when it is redone.
    gradients = density(training)[1]
    usable = np.isfinite(gradients).all(axis=1)
    centre, root = training.mean(axis=0), covariance_root(training[usable], gradients[usable])
    constant = np.linalg.slogdet(root)[1] + len(centre) * np.log(2 * np.pi) / 2

    def log_ratio(points: np.ndarray, standard: np.ndarray) -> np.ndarray:
        ratio = density(points)[0] + (standard**2).sum(axis=1) / 2 + constant
        return np.where(inside(points) & np.isfinite(ratio), ratio, -np.inf)

    at_draws = log_ratio(draws, np.linalg.solve(root, (draws - centre).T).T)
    noise = (rng.standard_normal(draws.shape) for _ in range(_PROPOSALS_PER_DRAW))
    at_proposals = np.concatenate([log_ratio(centre + z @ root.T, z) for z in noise])

    def terms(mass: float) -> tuple[np.ndarray, np.ndarray]:
        shift = mass + np.log(_PROPOSALS_PER_DRAW)
        return expit(shift - at_draws), expit(at_proposals - shift)

    def imbalance(mass: float) -> float:
        return float(np.subtract(*(part.sum() for part in terms(mass))))

    if not np.isfinite(middle := np.median(at_draws)):
        raise EstimationError(
            "The posterior has several modes, and the chains in one of them did not move well "
            "enough to weigh it. Raise tune and target_accept, or rule that mode out by a prior."
        )
    mass = brentq(imbalance, middle - 1e4, middle + 1e4)
    # The relative error of Fruhwirth-Schnatter (2004), with the chains' autocorrelation.
    from_draws, from_proposals = terms(mass)
    ess = mixing(from_draws.reshape(*chains.shape[:2], 1))["ess"][0]
    with np.errstate(all="ignore"):
        variance = from_draws.var() / from_draws.mean() ** 2 / np.fmin(ess, len(draws))
        variance += from_proposals.var() / from_proposals.mean() ** 2 / len(from_proposals)
    return mass, float(np.sqrt(np.nan_to_num(variance, nan=100.0)))
