"""Points from which optimisers and chains set out."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from . import dynamics


def units(spread: np.ndarray, gestation: int) -> np.ndarray:
    """Each coordinate's rough size, from the standard deviations of q, ds, dk and dr."""
    q, ds, dk, dr = spread
    sizes = {"a": 1, "lambda": ds, "beta": dk, "eta": dr, "impact": dr, "trend": dk, "turn": 1}
    parts = dynamics.split(np.ones(dynamics.size(gestation)), gestation)
    sizes["sigma_e"] = dk
    return np.hstack([ones * sizes.get(name, q) for name, ones in parts.items()])


def scattered(spread: np.ndarray, gestation: int, count: int) -> np.ndarray:
    """(start, coordinate), evenly scattered, and the same on every call."""
    laws = {  # centre and standard deviation, in `units`
        "a": (0.5, 0.7),
        "lambda": (0.5, 0.25),
        "beta": (0.1, 0.2),
        "eta": (0.15, 0.2),
        "impact": (0.7, 0.2),
        "trend": (0.0, 0.4),
        "sigma_x": (0.1, 0.1),
        "sigma_y": (0.0, 0.1),
        "sigma_z": (0.9, 0.05),
        "sigma_e": (0.7, 0.1),
        "turn": (0.3, 0.2),
    }
    noise = ndtri(qmc.Halton(dynamics.size(gestation), rng=0).random(count))
    parts = dynamics.split(noise, gestation)
    points = {name: laws[name][0] + laws[name][1] * part for name, part in parts.items()}
    # Some optima swap the shocks' roles: y explains returns, and x explains R&D.
    for name, centre in {"eta": 0.35, "impact": 0.15, "sigma_y": 0.7, "sigma_z": 0.5}.items():
        points[name][4::5] += centre - laws[name][0]
    return np.hstack(list(points.values())) * units(spread, gestation)
