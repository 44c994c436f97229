"""Put a classical estimator's numbers into the shape that a Fit holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..labels import SAMPLE_DIMS, flatten, labels, unflatten
from .covariance import Covariance, covariance
from .errors import Errors
from .scores import Scores

DRAWS = 4_000
_MOST_ELEMENTS = 200  # of a variable by firm or group, if a fit is to keep its covariance


def sandwich(
    estimates: xr.Dataset, scores: Scores, errors: Errors, rng: np.random.Generator
) -> xr.DataTree:
    """Estimates with errors of the chosen kind, and the scores that give the other kinds.

    The scores' elements are in the order of `flatten(estimates, estimates)`.
    """
    return with_scores(asymptotic(estimates, complete(estimates, scores, errors), rng), scores)


def complete(estimates: xr.Dataset, scores: Scores, errors: Errors) -> Covariance:
    """`covariance`, where elements that have no error, or only the model's own, stay so."""
    if scores.standard is None or errors.kind == "standard":
        return covariance(scores, errors)
    own = np.diag(scores.standard)
    free = np.setdiff1d(np.flatnonzero(np.isfinite(own)), _positions(estimates, scores.fixed))
    found, scale = covariance(scores.of_elements(free), errors), np.ones(len(own))
    scale[free] = np.sqrt(np.diag(found.matrix) / (own[free] + 1e-300))
    matrix = scores.standard * np.outer(scale, scale)
    matrix[np.ix_(free, free)] = found.matrix
    return replace(found, matrix=matrix)


def with_scores(tree: xr.DataTree, scores: Scores) -> xr.DataTree:
    """Keep the scores, but for variables by firm or group that would fill the file."""
    estimates = tree["estimate"].to_dataset()
    kept = kept_variables(estimates)
    dataset = scores.of_elements(_positions(estimates, kept)).to_dataset()
    tree["scores"] = dataset.assign_attrs(variables=" ".join(kept))
    return tree


def with_independent(
    tree: xr.DataTree, name: str, values: xr.DataArray, errors: np.ndarray, rng: np.random.Generator
) -> xr.DataTree:
    """Add a long variable whose covariance with the other estimates is not kept."""
    draws = values.expand_dims({dim: tree["posterior"][dim] for dim in SAMPLE_DIMS})
    noise = rng.standard_normal(draws.shape)
    noise *= errors  # in place, since it may be most of the fit's memory
    noise += values.to_numpy()
    more = {
        "estimate": values,
        "standard_error": values.copy(data=errors),
        "posterior": draws.copy(data=noise),
    }
    for group, each in more.items():
        tree[group] = tree[group].to_dataset().assign({name: each})
    return tree


def asymptotic(
    estimates: xr.Dataset, covariance: np.ndarray | Covariance, rng: np.random.Generator
) -> xr.DataTree:
    """Estimates with their covariance, whose order is that of `flatten(estimates, estimates)`.

    An element without a standard error, such as one on a boundary, has NaN on the diagonal.
    """
    if not isinstance(covariance, Covariance):
        covariance = Covariance(covariance, "asymptotic")
    centre = flatten(estimates, map(str, estimates))
    draws = centre + normal_noise(covariance.matrix, rng)
    return _tree(estimates, covariance, draws, "asymptotic")


def normal_noise(matrix: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, element), with this covariance. An element whose variance is NaN is NaN."""
    errors = np.sqrt(np.diag(matrix))
    varies = errors > 0
    # Working with correlations keeps small parameters exact beside large ones.
    correlation = matrix[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
    roots, vectors = np.linalg.eigh(correlation)
    noise = np.zeros((DRAWS, len(errors)))
    noise[:, varies] = rng.standard_normal((DRAWS, len(roots))) @ (
        (vectors * np.sqrt(roots.clip(0))) @ vectors.T
    )
    return errors * noise


def bootstrap(
    estimates: xr.Dataset, replicates: np.ndarray, description: str = "bootstrap", clusters: int = 0
) -> xr.DataTree:
    """Estimates with their bootstrap replicates, (replicate, element), in flattened order."""
    matrix = np.atleast_2d(np.cov(replicates, rowvar=False))
    return _tree(estimates, Covariance(matrix, description, clusters), replicates, "bootstrap")


def kept_variables(estimates: xr.Dataset) -> list[str]:
    """The variables whose covariance a fit keeps."""
    return [
        str(name)
        for name, each in estimates.items()
        if each.size <= _MOST_ELEMENTS or not {"firm", "group"} & set(each.dims)
    ]


def _positions(estimates: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    every = np.repeat(list(estimates), [each.size for each in estimates.values()])
    return np.flatnonzero(np.isin(every, names))


def _tree(estimates: xr.Dataset, found: Covariance, draws: np.ndarray, kind: str) -> xr.DataTree:
    names, kept = [str(name) for name in estimates], kept_variables(estimates)
    sample = unflatten(draws[None], estimates, names, SAMPLE_DIMS)
    note = f"Draws from the estimator's {kind} distribution, not a posterior."
    at, elements = _positions(estimates, kept), labels(estimates, kept)
    return xr.DataTree.from_dict(
        {
            "posterior": sample.assign_attrs(kind=kind, note=note),
            "estimate": estimates,
            "standard_error": unflatten(np.sqrt(np.diag(found.matrix)), estimates, names),
            "covariance": xr.Dataset(
                {"matrix": (("element", "other"), found.matrix[np.ix_(at, at)])},
                {"element": elements},
                {"errors": found.description, "clusters": found.clusters},
            ),
        }
    )
