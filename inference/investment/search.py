"""What both classical estimators share: many starts, and the way back to the paper's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from innobayes.data_prep.progress import progress_bar
from innobayes.errors import EstimationError, require_count
from innobayes.inference.classical import asymptotic
from innobayes.inference.registry import Outcome, Run
from innobayes.models.investment import dynamics
from innobayes.models.investment.model import InvestmentFactorModel
from innobayes.models.investment.starts import scattered, units

_NOISES = ("sigma_z", "sigma_e")


@dataclass(frozen=True)
class Minimum:
    """Where one search ended."""

    coordinates: np.ndarray
    loss: float
    finished: bool


@dataclass(frozen=True)
class Search:
    """The minima from all starts, best first."""

    minima: Sequence[Minimum]
    tolerance: float

    @property
    def best(self) -> Minimum:
        return self.minima[0]

    @property
    def agreeing(self) -> int:
        return sum(each.loss < self.best.loss + self.tolerance for each in self.minima)

    def rivals(self, margin: float, name: str, gestation: int) -> list[str]:
        """A warning if another minimum is within `margin` of the best, in units called `name`."""
        others = [each for each in self.minima[self.agreeing :] if each.finished]
        if not others or (gap := others[0].loss - self.best.loss) > margin:
            return []
        rival = dynamics.to_parameters(others[0].coordinates, gestation)
        return [
            f"Another optimum, with a = {rival[0]:.3g} and rho = {rival[-1]:.3g}, fits almost as "
            f"well ({name} differs by {gap:.2g}). The standard errors ignore it; 'nuts' does not."
        ]


def search(
    model: InvestmentFactorModel,
    descend: Callable[[np.ndarray], Minimum],
    starts: int,
    tolerance: float,
    run: Run,
) -> Search:
    """Descend from `starts` points. They do not depend on the seed, so neither does the result."""
    require_count("starts", starts)
    minima = []
    with progress_bar("Searching", starts, show=run.progress) as advance, np.errstate(all="ignore"):
        for point in scattered(model.z.std(axis=0), model.gestation, starts):
            minima.append(descend(point))
            advance(len(minima))
    minima = sorted((each for each in minima if np.isfinite(each.loss)), key=lambda m: m.loss)
    if not minima:
        raise EstimationError("No start led to a finite criterion. Check the data for outliers.")
    minima = [replace(m, coordinates=_preferred(m.coordinates, model.gestation)) for m in minima]
    first = minima[0]
    close = (each.finished for each in minima if each.loss < first.loss + tolerance)
    return Search([replace(first, finished=any(close)), *minima[1:]], tolerance)


def _preferred(point: np.ndarray, gestation: int) -> np.ndarray:
    """Of the points that give the same process, the one whose `a` is nearest to one half."""
    nearest = min([point, *dynamics.twins(point, gestation)], key=lambda each: abs(each[0] - 0.5))
    return dynamics.normalise(nearest, gestation)


def interior(model: InvestmentFactorModel, coordinates: np.ndarray) -> np.ndarray:
    """A mask over the coordinates: all but a noise of zero, and an `a` that meets its twin."""
    relative = np.abs(coordinates) / units(model.z.std(axis=0), model.gestation)
    parts = dynamics.split(relative, model.gestation)
    free = np.hstack([(size > 1e-3) | (name not in _NOISES) for name, size in parts.items()])
    twins = dynamics.twins(coordinates, model.gestation)
    free[0] = all(abs(twin[0] - coordinates[0]) > 1e-3 for twin in twins)
    return free


def invert(information: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric matrix; NaN unless it is positive definite."""
    scale = np.sqrt(np.abs(np.diag(information))) + 1e-300
    scaled = information / np.outer(scale, scale)
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-11:
        return np.full_like(information, np.nan)
    return np.linalg.inv(scaled) / np.outer(scale, scale)


def outcome(
    model: InvestmentFactorModel,
    found: Search,
    covariance: np.ndarray,
    statistics: Mapping[str, float],
    warnings: Sequence[str],
    run: Run,
) -> Outcome:
    """The fit, by the delta method. `covariance` is that of the `interior` coordinates."""
    gestation, point = model.gestation, found.best.coordinates
    free = interior(model, point)

    def reported(coordinates: np.ndarray) -> np.ndarray:
        part = dynamics.split(coordinates, gestation)
        sizes = (part[name] * np.sign(part[name].real) for name in ("impact", "trend"))
        return np.hstack([dynamics.to_parameters(coordinates, gestation), *sizes, coordinates])

    values, slopes = dynamics.jacobian(reported, point)
    count, slopes = len(point), slopes[:, free]
    estimates = dynamics.as_dataset(values[:count], gestation).assign(
        rd_impact=values[count], trend_sd=values[count + 1], coordinates_raw=("coordinate", point)
    )
    joint = slopes @ covariance @ slopes.T
    fixed = np.flatnonzero(~free)
    joint[fixed, fixed] = np.nan
    idata = asymptotic(estimates, joint, run.rng)

    failures = []
    if not found.best.finished:
        failures.append("The optimiser stopped before it reached a minimum.")
    if np.isnan(covariance).any():
        failures.append(
            "The criterion is flat in some direction at the estimates, so they are not identified "
            "and have no standard errors. Try another gestation lag, more lags, or 'nuts'."
        )
    notes = [*failures, *warnings]
    if found.agreeing < 3:
        notes.append(
            f"Only {found.agreeing} of {len(found.minima)} starts reached the best optimum, so a "
            "better one may have been missed. Raise starts."
        )
    notes += _irregular(point, np.sqrt(np.diag(joint)), free, gestation)
    more = {"starts_agreeing": found.agreeing}
    return Outcome(idata, {**statistics, **more}, notes, converged=not failures)


def _irregular(point: np.ndarray, errors: np.ndarray, free: np.ndarray, tau: int) -> list[str]:
    """Where the normal approximation fails."""
    value, error, inside = (
        dynamics.split(each, tau, dynamics.PARAMETERS)
        for each in (dynamics.to_parameters(point, tau), errors, free)
    )
    notes = [
        f"{name} is on the boundary at zero, so it has no standard error, and the others' hold "
        "only with it fixed there."
        for name in _NOISES
        if not inside[name][0]
    ]
    if not free[0]:
        notes.append(
            "a is on a boundary, where two of its equivalent values meet, so it has no standard "
            "error. The others' hold only with it fixed there, and are too small for beta, eta, "
            "gamma0 and delta0. Use 'nuts'."
        )
    elif twins := dynamics.twins(point, tau):
        others = " or ".join(f"{twin[0]:.3g}" for twin in twins)
        notes.append(
            f"a = {others} fits exactly as well, with other beta, eta, gamma0 and delta0. The "
            "value nearest to 0.5 is reported."
        )
    if 1 - value["rho"][0] < 2 * error["rho"][0]:
        notes.append(
            f"rho is {value['rho'][0]:.4f}, within two standard errors of its bound of 1, so its "
            "interval is unreliable. Technology may be a random walk, and trend_sd the spread "
            "of firms' permanent growth rates."
        )
    if -value["delta0"][0] < 2 * error["delta0"][0]:
        notes.append(
            "delta0 is within two standard errors of zero, so gamma0 is weakly identified and so "
            "is the sign of the shock y. Their product, rd_impact, is not affected."
        )
    return notes
