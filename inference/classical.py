"""Put a classical estimator's numbers into the shape that a Fit holds."""

import numpy as np
import xarray as xr

from innobayes.inference.labels import SAMPLE_DIMS, flatten, unflatten

DRAWS = 4_000
FEW_CLUSTERS = 30


def asymptotic(
    estimates: xr.Dataset, covariance: np.ndarray, rng: np.random.Generator
) -> xr.DataTree:
    """Estimates with their covariance, whose order is that of `flatten(estimates, estimates)`.

    An element without a standard error, such as one on a boundary, has NaN on the diagonal.
    """
    centre = flatten(estimates, map(str, estimates))
    errors = np.sqrt(np.diag(covariance))
    varies = errors > 0
    # Working with correlations keeps small parameters exact beside large ones.
    correlation = covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
    roots, vectors = np.linalg.eigh(correlation)
    noise = np.zeros((DRAWS, len(centre)))
    noise[:, varies] = rng.standard_normal((DRAWS, len(roots))) @ (
        (vectors * np.sqrt(roots.clip(0))) @ vectors.T
    )
    return _tree(estimates, errors, centre + errors * noise, "asymptotic")


def bootstrap(estimates: xr.Dataset, replicates: np.ndarray) -> xr.DataTree:
    """Estimates with their bootstrap replicates, (replicate, element), in flattened order."""
    return _tree(estimates, replicates.std(axis=0, ddof=1), replicates, "bootstrap")


def few_clusters(count: int, unit: str = "firms", least: int = FEW_CLUSTERS) -> list[str]:
    """A warning where clustered errors rest on fewer than `least` clusters."""
    return [f"Errors clustered by only {count} {unit} tend to be too small."] * (count < least)


def _tree(estimates: xr.Dataset, errors: np.ndarray, draws: np.ndarray, kind: str) -> xr.DataTree:
    names = [str(name) for name in estimates]
    sample = unflatten(draws[None], estimates, names, SAMPLE_DIMS)
    note = f"Draws from the estimator's {kind} distribution, not a posterior."
    return xr.DataTree.from_dict(
        {
            "posterior": sample.assign_attrs(kind=kind, note=note),
            "estimate": estimates,
            "standard_error": unflatten(errors, estimates, names),
        }
    )
