"""Where chains start, when the likelihood is too costly for scouting chains to look for modes."""

import numpy as np

from . import starts
from .arguments import VarArguments
from .layout import Parts
from .objective import Objective, Peak, climb, whiten

_STARTS = 5
_NEGLIGIBLE_LOG_HEIGHT = 20
_APART = 2.5  # standard errors


def find(model: VarArguments) -> list[Peak]:
    """The likelihood's peaks that differ in the slopes and may matter, highest first."""
    objective = Objective(model)
    points = objective.starts(_STARTS, np.random.default_rng(0))
    found = (climb(objective, point, tolerance=0.05) for point in points)
    peaks = sorted((peak for peak in found if peak.proper), key=lambda peak: -peak.height)
    slopes, kept = model.layout.among("zeta", "zeta_leader", "B"), list[Peak]()
    for peak in peaks:
        reach = _APART * np.linalg.norm(whiten(peak.curvature, floor=1)[0], axis=1)
        new = all((np.abs(peak.point - other.point) > reach)[slopes].any() for other in kept)
        if new and peak.height > peaks[0].height - _NEGLIGIBLE_LOG_HEIGHT:
            kept.append(peak)
    return kept


def around(
    model: VarArguments, peaks: list[Peak], count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Values of `theta`, scattered about each peak in turn as the posterior would be."""
    if not peaks:
        return starts.scattered(model.data, model.layout, count, rng)
    objective, thetas = Objective(model), []
    for number in range(count):
        peak = peaks[number % len(peaks)]
        step = whiten(peak.curvature, floor=25)[0] @ rng.standard_normal(len(peak.point))
        theta = objective.theta(peak.point + step)
        at = Parts.of(theta)
        at.effect[:] *= np.where(at.effect.diagonal() < 0, -1, 1)
        at.common[:, ::2] = np.abs(at.common[:, ::2])
        at.common[:, 1], at.nu[:] = at.common[:, 1].clip(-0.95, 0.95), at.nu.clip(max=50)
        thetas.append(theta)
    return thetas
