"""What both classical estimators of the patent model say about their errors and boundaries."""

import numpy as np
import xarray as xr

from ...models.cautions import Caution
from ...models.degenerate import SEPARATED
from ...models.patents.data import CountData
from ...models.patents.model import LatentFactorPoisson
from ..estimators import Outcome
from ..labels import labels
from .regression import MIN_ALPHA

MAX_PERSISTENCE = 0.999


def on_boundary(name: str, value: float) -> bool:
    """Whether an estimate sits at the end of its range."""
    if name in ("kappa1", "rho"):
        return abs(value) > MAX_PERSISTENCE - 1e-5
    return name in ("alpha", "sigma") and abs(value) < 100 * MIN_ALPHA


def at_boundary(estimates: xr.Dataset) -> list[str]:
    """The estimates at the end of their range."""
    scalars = (str(name) for name, values in estimates.items() if not values.ndim)
    return [name for name in scalars if on_boundary(name, float(estimates[name]))]


def boundary_warnings(estimates: xr.Dataset, edges: list[str]) -> list[str]:
    """A warning for each of `edges`, the estimates at the end of its range."""
    return [
        Caution(
            f"{name} is on the boundary of its range ({float(estimates[name]):.3f}), so it has no "
            "standard error. The other standard errors treat it as fixed there."
            + " Without a factor, rho is not identified." * (name == "sigma")
            + " Without own shocks, own_rho is not identified." * (name == "own_sigma"),
            "boundary",
            name,
            *["rho"] * (name == "sigma"),
        )
        for name in edges
    ]


def blank(
    data: CountData, estimates: xr.Dataset, covariance: np.ndarray | None, edges: list[str]
) -> np.ndarray:
    """`covariance` with no variance for `edges`, or for what the data say nothing of."""
    names = edges + ["rho"] * ("sigma" in edges) + ["kappa0"] * (not data.impulses[..., -1:].any())
    at = np.flatnonzero(np.isin(labels(estimates, map(str, estimates)), names))
    covariance = np.array(covariance)
    covariance[at, at] = np.nan
    return covariance


def assess(
    data: CountData, inside: np.ndarray, log_mean: np.ndarray, alpha: float, free: int, errors: str
) -> tuple[dict[str, float], list[str]]:
    """Pearson's statistic per degree of freedom, and why the errors may be too small."""
    counts, mean = data.counts[inside], np.exp(log_mean[inside])
    freedom = max(len(counts) - free, 1)
    dispersion = np.sum((counts - mean) ** 2 / (mean + alpha * mean**2 + 1e-300)) / freedom
    warnings: list[str] = []
    if errors == "standard" and alpha and free > 0.1 * len(counts):
        warnings.append(
            Caution(
                f"With {free:,} parameters for {len(counts):,} rows, maximum likelihood "
                "understates alpha, and so the standard errors. Use errors='jackknife', or 'nuts'.",
                "narrow",
                "alpha",
            )
        )
    elif errors == "standard" and not alpha and dispersion > 1.1 + 3 * np.sqrt(2 / freedom):
        warnings.append(
            Caution(
                f"The counts are overdispersed (Pearson statistic {dispersion:.2f} per degree of "
                "freedom), so these Poisson errors are too small. Use errors='jackknife' or "
                "own_shocks=True.",
                "narrow",
            )
        )
    return {"dispersion": dispersion}, warnings


def with_losses(
    outcome: Outcome, model: LatentFactorPoisson, usable: LatentFactorPoisson
) -> Outcome:
    """The outcome of fitting `usable`, with an account of what that leaves out of `model`."""
    said = model.left_out()
    warnings = [*outcome.warnings, *(each for each in usable.left_out() if each not in said)]
    lost = usable.sample.reasons[model.sample.keep & ~usable.sample.keep]
    for reason in sorted(set(lost) - {SEPARATED}):
        text = f"This method leaves out {np.sum(lost == reason):,} more row(s): {reason}."
        warnings.append(Caution(text, "left_out"))
    sizes = {"n_obs": len(usable.sample), "n_firms": len(usable.sample.firms)}
    # A regressor that the user named has run off to infinity, though the others are sound.
    whole = not any(Caution.of(each).code == "absorbed" for each in usable.left_out())
    return Outcome(
        outcome.idata, {**sizes, **outcome.statistics}, warnings, outcome.converged and whole
    )
