"""What both classical estimators share: many starts, and the way back to the paper's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data_prep.errors import require_count
from ...models.cautions import Caution
from ...models.investment import dynamics, moving_average
from ..classical import sandwich
from ..classical.scores import Scores
from ..classical.search import Search, search
from ..estimators import Outcome, Run
from ..labels import flatten
from .variants import Variant

_NOISES = ("sigma_z", "sigma_e")


@dataclass(frozen=True)
class Minimum:
    """Where one search ended."""

    coordinates: np.ndarray
    loss: float
    finished: bool


def rivals(found: Search[Minimum], margin: float, name: str, gestation: int) -> list[str]:
    """A warning if another minimum is within `margin` of the best, in units called `name`."""
    for other, gap in found.rivals(lambda end: end.finished)[:1]:
        rival = dynamics.to_parameters(other.coordinates, gestation)
        text = (
            f"Another optimum, with a = {rival[0]:.3g} and rho = {rival[-1]:.3g}, fits almost as "
            f"well ({name} differs by {gap:.2g}). The standard errors ignore it; 'nuts' does not."
        )
        if gap <= margin:
            return [Caution(text, "several_modes", "a", "rho")]
    return []


def minima(
    variant: Variant, descend: Callable[[np.ndarray], Minimum], starts: int, run: Run
) -> Search[Minimum]:
    """Descend from `starts` points. They do not depend on the seed, so neither does the result."""
    require_count("starts", starts)
    points = variant.scattered(starts)
    with np.errstate(all="ignore"):
        found = search(descend, points, lambda end: end.loss, 1e-3, "Searching", run.progress)
    ends = [
        replace(end, coordinates=variant.preferred(end.coordinates))
        for end in found.ends
        if np.isfinite(end.loss)
    ]
    finished = any(end.finished for end in ends[: found.agreeing])
    return replace(found, ends=[replace(ends[0], finished=finished), *ends[1:]])


def interior(variant: Variant, coordinates: np.ndarray) -> np.ndarray:
    """A mask of the free coordinates, but for a noise of zero and an `a` that meets its twin."""
    parts = dynamics.split(np.arange(len(coordinates)), variant.gestation)
    noises, free = np.hstack([parts[name] for name in _NOISES]), variant.free
    free[noises] &= np.abs(coordinates[noises]) > 1e-3 * variant.units[noises]
    free[0] &= all(abs(twin[0] - coordinates[0]) > 1e-3 for twin in variant.twins(coordinates))
    return free


def invert(information: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric matrix; NaN unless it is positive definite."""
    scale = np.sqrt(np.abs(np.diag(information))) + 1e-300
    scaled = information / np.outer(scale, scale)
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-11:
        return np.full_like(information, np.nan)
    return np.linalg.inv(scaled) / np.outer(scale, scale)


def outcome(
    variant: Variant,
    found: Search[Minimum],
    scores: Scores,
    statistics: Mapping[str, float],
    warnings: Sequence[str],
    run: Run,
) -> Outcome:
    """The fit, by the delta method. `scores` are those of the `interior` coordinates."""
    gestation, point = variant.gestation, found.best.coordinates
    free = interior(variant, point)

    def reported(coordinates: np.ndarray) -> np.ndarray:
        part = dynamics.split(coordinates, gestation)
        impact, trend = (part[name] * np.sign(part[name].real) for name in ("impact", "trend"))
        if variant.order:
            growth = np.hstack([trend, moving_average.later(coordinates, gestation)[0]])
            trend = np.sqrt(np.sum(growth**2, axis=1, keepdims=True))
        parameters = moving_average.to_parameters(coordinates, gestation)
        return np.hstack([parameters, impact, trend, coordinates])

    values, slopes = dynamics.jacobian(reported, point)
    count, slopes = len(point), slopes[:, free]
    estimates, added = dynamics.as_dataset(values[:count], gestation), ("delta", "gamma")
    if variant.order:
        later = zip(added, moving_average.later(values[:count], gestation), strict=True)
        estimates = estimates.assign({name: ("technology_lag", each) for name, each in later})
        estimates = estimates.assign_coords(technology_lag=np.arange(variant.order) + 1)
    estimates = estimates.assign(
        rd_impact=values[count], trend_sd=values[count + 1], coordinates_raw=("coordinate", point)
    )
    blank = np.diag(np.pad(np.where(free, 0, np.nan), (0, len(slopes) - count)))
    scores = replace(scores.through(slopes), common=blank)
    if scores.standard is not None:
        scores = replace(scores, standard=scores.standard + blank)
    idata = sandwich(estimates, scores, run.errors, run.rng)

    failures = []
    if not found.best.finished:
        failures.append(
            Caution("The optimiser stopped before it reached a minimum.", "not_converged")
        )
    if np.isnan(scores.influence).any():
        failures.append(
            Caution(
                "The criterion is flat in some direction at the estimates, so they are not "
                "identified and have no standard errors. Try another gestation lag, more lags, or "
                "'nuts'.",
                "not_identified",
            )
        )
    errors = flatten(idata["standard_error"].to_dataset(), map(str, estimates))
    notes = [*failures, *warnings, *found.doubts(least=3)]
    notes += _irregular(variant, point, errors, free | ~variant.free)
    more = {"starts_agreeing": found.agreeing}
    return Outcome(idata, {**statistics, **more}, notes, not failures, added)


def _irregular(
    variant: Variant, point: np.ndarray, errors: np.ndarray, free: np.ndarray
) -> list[str]:
    """Where the normal approximation fails. `free` is false for what ended on a boundary."""
    tau = variant.gestation
    value, error, inside = (
        dynamics.split(each, tau, dynamics.PARAMETERS)
        for each in (dynamics.to_parameters(point, tau), errors, free)
    )
    notes: list[str] = [
        Caution(
            f"{name} is on the boundary at zero, so it has no standard error, and the others' hold "
            "only with it fixed there.",
            "boundary",
            name,
        )
        for name in _NOISES
        if not inside[name][0]
    ]
    if not free[0]:
        notes.append(
            Caution(
                "a is on a boundary, where two of its equivalent values meet, so it has no "
                "standard error. The others' hold only with it fixed there, and are too small for "
                "beta, eta, gamma0 and delta0. Use 'nuts'.",
                "boundary",
                "a",
                "beta",
                "eta",
                "gamma0",
                "delta0",
            )
        )
    elif twins := variant.twins(point):
        others = " or ".join(f"{twin[0]:.3g}" for twin in twins)
        notes.append(
            Caution(
                f"a = {others} fits exactly as well, with other beta, eta, gamma0 and delta0. The "
                "value nearest to 0.5 is reported.",
                "several_modes",
                "a",
                "beta",
                "eta",
                "gamma0",
                "delta0",
            )
        )
    if 1 - value["rho"][0] < 2 * error["rho"][0]:
        notes.append(
            Caution(
                f"rho is {value['rho'][0]:.4f}, within two standard errors of its bound of 1, so "
                "its interval is unreliable. Technology may be a random walk, and trend_sd the "
                "spread of firms' permanent growth rates.",
                "boundary",
                "rho",
                "trend_sd",
            )
        )
    if -value["delta0"][0] < 2 * error["delta0"][0]:
        notes.append(
            Caution(
                "delta0 is within two standard errors of zero, so gamma0 is weakly identified and "
                "so is the sign of the shock y. Their product, rd_impact, is not affected.",
                "weakly_identified",
                "delta0",
                "gamma0",
            )
        )
    return notes
