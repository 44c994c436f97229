"""Errors from estimating again on other samples of firms, for estimators that have no scores."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...data_prep.errors import EstimationError, OptionError
from ...data_prep.sample import Sample
from ...models.cautions import Caution
from ..labels import flatten
from . import draws
from .covariance import Covariance
from .errors import Errors

_PIECE = 20  # samples in one piece of work

type Refit = Callable[[np.ndarray], Any]
"""From the numbers of the firms drawn, with repeats, to plain estimates, or None on failure."""


@dataclass(frozen=True, eq=False)
class Resampled:
    """The estimates from each sample that gave any."""

    results: list[Any]
    keys: list[int]
    """Each result's seed, or the number of the cluster that it left out."""
    errors: Errors
    clusters: int
    warnings: list[str]

    def tree(
        self, estimates: xr.Dataset, replicates: np.ndarray, rng: np.random.Generator
    ) -> xr.DataTree:
        """A fit's `idata`, given the `results` as (replicate, element)."""
        words, count = self.errors.describe([self.clusters]), self.clusters
        if self.errors.kind == "bootstrap":
            return draws.bootstrap(estimates, replicates, words, count)
        tree = draws.asymptotic(estimates, jackknife(replicates, words, count), rng)
        moves = flatten(estimates, map(str, estimates)) - replicates
        tree["left_out"] = xr.Dataset(
            {"moves": (("cluster", "element"), moves)}, {"cluster": self.keys}
        )
        return tree


def jackknife(replicates: np.ndarray, description: str, clusters: int) -> Covariance:
    """From the estimates without each cluster, (replicate, element)."""
    matrix = (clusters - 1) * np.atleast_2d(np.cov(replicates, rowvar=False, ddof=0))
    return Covariance(matrix, description, clusters)


def resample(
    refit: Refit,
    sample: Sample,
    errors: Errors,
    seeds: np.ndarray,
    run_pieces: Callable[..., Any],
    remedy: str,
) -> Resampled:
    """A bootstrap of clusters with a sample for each of `seeds`, or their jackknife.

    `refit` must pickle, and `run_pieces` is that of `execution`, with its keywords bound. Samples
    that fail are left out and counted. Fewer than a quarter that succeed are an error.
    """
    if errors.kind in ("robust", "clustered"):
        errors = Errors(errors.panel, "bootstrap", errors.cluster, pool_missing=errors.pool_missing)
    if errors.kind not in ("bootstrap", "jackknife") or len(errors.cluster) > 1:
        raise OptionError(
            "This method's errors come from resampling firms, so it takes errors='bootstrap' or "
            "'jackknife', with one cluster column at most."
        )
    (cluster,) = errors.clusters(sample.first_rows, whole_firms=True)
    count, drawn = int(cluster.max()) + 1, errors.kind == "bootstrap"
    keys = seeds if drawn else np.arange(count)
    pieces = {
        at: (refit, cluster, drawn, keys[at : at + _PIECE]) for at in range(0, len(keys), _PIECE)
    }
    done = run_pieces(_refits, pieces)
    results = [each for piece in done.results.values() for each in piece]
    cause = next(iter(done.failures.values()), remedy)
    if len(results) < max(2, len(keys) / 4):
        raise EstimationError(
            f"Only {len(results)} of {len(keys)} {errors.kind} draws could be estimated. {cause}"
        )
    lost = len(keys) - len(results)
    text = f"{lost} of {len(keys)} {errors.kind} draws were left out, as they gave no estimate."
    warnings: list[str] = [Caution(f"{text} {cause}", "failed_draws")] if lost else []
    return Resampled([x for _, x in results], [key for key, _ in results], errors, count, warnings)


def _refits(refit: Refit, cluster: np.ndarray, drawn: bool, keys: np.ndarray) -> list[Any]:
    members = [np.flatnonzero(cluster == at) for at in range(cluster.max() + 1)]
    found = []
    for key in keys:
        if drawn:
            chosen = np.random.default_rng(key).integers(len(members), size=len(members))
            firms = np.concatenate([members[at] for at in chosen])
        else:
            firms = np.flatnonzero(cluster != key)
        with suppress(np.linalg.LinAlgError):
            found.append((int(key), refit(firms)))
    return [each for each in found if each[1] is not None]
