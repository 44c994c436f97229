"""The panel VAR's posterior predictive checks."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import demean
from ..base import Discrepancy
from .arguments import VarArguments
from .data import VarData
from .layout import Parts
from .simulate import draw_z, reported, true_theta

_ADVICE = {
    "kurtosis of the shocks": (
        "The shocks' tails are not the model's, so the posterior's intervals may be too narrow. "
        "Use family='student', compare with summary(errors='jackknife'), and look for outliers."
    ),
    "autocorrelation of the shocks": "One lag and a firm effect do not capture the dynamics.",
    "share of the shocks common to a year": (
        "Firms are not independent, so intervals are too narrow, above all those of B and "
        "zeta_leader. Use common_shocks=True in one industry, and year_effects=True in several."
    ),
    "share of the shocks common to an industry-year": (
        "An industry's firms share shocks that the model lacks, so the intervals of zeta_leader "
        "are too narrow. Use common_shocks=True."
    ),
}


def discrepancies(
    model: VarArguments, draws: xr.Dataset, rng: np.random.Generator
) -> list[Discrepancy]:
    """Features of the shocks, each the largest over the equations, observed and replicated."""
    data, results = model.data, []
    cell = pd.factorize(
        (model.industry[data.firm] * (data.year.max() + 1) + data.year)[data.pairs]
    )[0]
    shown = True, True, not model.year_effects, len(model.industries) > 1
    for theta in thetas(model, draws):
        at, replicate = Parts.of(theta), draw_z(model, theta, rng)
        replicate = demean(replicate, data.year) if model.year_effects else replicate
        results.append([_features(data, z, at.zeta, cell) for z in (data.z(at.slopes), replicate)])
    observed, replicated = np.transpose(results, (1, 2, 0))
    return [
        Discrepancy(name, observed[k], replicated[k], advice)
        for k, (name, advice) in enumerate(_ADVICE.items())
        if shown[k]
    ]


def thetas(model: VarArguments, draws: xr.Dataset) -> Iterable[np.ndarray]:
    """A pooled posterior has only the reported quantities, which do not depend on `origin`."""
    layout = model.layout
    if set(layout.free) <= set(draws):
        return layout.theta(layout.vector(draws))
    values = {name: draws[name].to_numpy() for name in reported(layout, np.zeros(layout.shape))}
    count = draws.sizes["draw"]
    return (true_theta(model, {k: x[at] for k, x in values.items()}) for at in range(count))


def _features(data: VarData, z: np.ndarray, zeta: np.ndarray, cell: np.ndarray) -> list[float]:
    now = data.pairs
    shocks = demean(z[now] - z[now - 1] @ zeta.T, data.firm[now])
    shocks /= shocks.std(axis=0)
    serial = (shocks[1:] * shocks[:-1])[np.diff(now) == 1].mean(axis=0)
    by_year, by_cell = (demean(shocks, each).var(axis=0) for each in (data.year[now], cell))
    return [
        np.mean(shocks**4, axis=0).max(),
        serial.max(),
        (1 - by_year).max(),
        (by_year - by_cell).max(),
    ]
