"""What is computed from posterior draws without PyMC: densities by firm, and predictive checks."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..arrays import demean
from ..base import Discrepancy
from . import dynamics, growth, wild_years
from .arguments import InvestmentArguments

_TAILS = (
    "Intervals from the wrong tails are too narrow. Use family='student' and wild_years=True if "
    "you have not, and compare with qml's errors."
)
_DYNAMICS = "Try another gestation lag, and see covariance_fit for the other covariances."
_SCALE = (
    "The series' tails may be heavier than the model's. Use wild_years=True if you have not; "
    "covariance_fit shows the variance."
)


def recover(posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each form's own variables from the other's, so that either one's draws serve for both."""
    if "rho_raw" in posterior:
        return {"trend_raw": posterior["trend_sd"] * np.sign(posterior["rho_raw"])}
    values = {name: posterior[name].to_numpy() for name in dynamics.PARAMETERS}
    shape = values["a"].shape
    points = [
        dynamics.to_coordinates({k: v[at] for k, v in values.items()}) for at in np.ndindex(shape)
    ]
    dims = (*posterior["a"].dims, "coordinate")
    return {"coordinates_raw": xr.DataArray(np.reshape(points, (*shape, -1)), dims=dims)}


def log_likelihood(model: InvestmentArguments, posterior: xr.Dataset) -> xr.Dataset:
    """The log-likelihood by chain, draw and firm."""
    chains = [posterior.isel(chain=at) for at in range(posterior.sizes["chain"])]
    values = [_by_firm(model, chain) for chain in chains]
    coords = {dim: posterior[dim] for dim in ("chain", "draw")}
    coords |= {"firm": model.sample.firms.tolist()}
    return xr.Dataset({"z": (("chain", "draw", "firm"), np.array(values))}, coords)


def discrepancies(
    model: InvestmentArguments, draws: xr.Dataset, rng: np.random.Generator
) -> list[Discrepancy]:
    """Sizes, tails and dynamics of the data, and of a replicate from each draw."""
    cell = growth.cells(model.sample)
    replicated = [_features(model, demean(z, cell)) for z in _replicates(model, draws, rng)]
    return [
        Discrepancy(
            name,
            np.full(len(replicated), value),
            np.array([r[name][0] for r in replicated]),
            advice,
        )
        for name, (value, advice) in _features(model, model.z).items()
    ]


def _by_firm(model: InvestmentArguments, draws: xr.Dataset) -> np.ndarray:
    """(draw, firm)"""
    if not model.wild_years:
        return model.patterns.pointwise(model.z, *_laws(model, draws))
    rows, layout = model.patterns.by_firm(model.z)
    laws = zip(*_laws(model, draws), draws["stretch"].to_numpy().copy(), strict=True)
    values = [wild_years.log_density(*law, rows, *layout.arrays)[0] for law in laws]
    return np.array(values)[:, np.argsort(model.patterns.order)]


def _replicates(
    model: InvestmentArguments, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    for at, (stack, nu) in enumerate(zip(*_laws(model, draws), strict=True)):
        z = model.patterns.draw(stack, nu, rng)
        if model.wild_years:
            z = wild_years.untame(z, wild_years.knees(stack), draws["stretch"].to_numpy()[at])
        yield z


def _laws(model: InvestmentArguments, draws: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's stacked autocovariances and `nu`."""
    coordinates = draws["coordinates_raw"].to_numpy()
    stacks = dynamics.autocovariances(coordinates, model.gestation, model.patterns.lags)
    nu = draws["nu"].to_numpy() if "nu" in draws else np.full(len(stacks), np.inf)
    return np.ascontiguousarray(stacks), nu


def _features(model: InvestmentArguments, z: np.ndarray) -> dict[str, tuple[float, str]]:
    # Quantiles and signs, because a heavy-tailed replicate's moments would accept anything.
    typical, extreme = np.quantile(np.abs(z), [0.5, 0.99], axis=0)
    features = {
        f"median size of {name}": (size, _SCALE)
        for name, size in zip(dynamics.VARIABLES, typical, strict=True)
    }
    features["tails (99th percentile over median size)"] = np.mean(extreme / typical), _TAILS
    signs = model.sample.grid(np.sign(z))
    for now, before, lag in ((1, 2, 0), (1, 1, 1), (2, 2, 1), (3, 3, 1)):
        products = signs[:, lag:, now] * signs[:, : signs.shape[1] - lag, before]
        if np.isfinite(products).any():
            pair = f"{dynamics.VARIABLES[now]} and {dynamics.VARIABLES[before]}{'[t-1]' * lag}"
            features[f"sign correlation of {pair}"] = np.nanmean(products), _DYNAMICS
    return features
