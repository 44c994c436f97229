"""What follows from posterior draws: each firm's likelihood and the predictive checks."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..base import Discrepancy
from .likelihood import System
from .spells import Spells

_TAILS = (
    "The posterior takes shocks as normal, so its intervals are too narrow. The report gives "
    "errors clustered by firm; drop_jumps removes mergers and miscoded years."
)
_ADVICE = {
    "kurtosis of output's shocks": _TAILS,
    "kurtosis of the inputs' shocks": _TAILS,
    "autocorrelation of output's shocks": (
        "Productivity is not a firm effect, an AR(1) and noise. Try lagged output in the formula."
    ),
    "autocorrelation of the inputs' shocks": (
        "One lag does not describe the inputs. Compare with GMM, which leaves them unmodelled."
    ),
}


def vectors(system: System, draws: xr.Dataset) -> Iterator[np.ndarray]:
    """The parameter vector of each draw, along `draw` and any `chain`."""
    leading = [dim for dim in ("chain", "draw") if dim in draws.dims]
    arrays = {name: draws[name].transpose(*leading, ...).to_numpy() for name in system.names}
    for index in np.ndindex(*(draws.sizes[dim] for dim in leading)):
        yield system.pack({name: values[index] for name, values in arrays.items()})


def log_likelihood(spells: Spells, posterior: xr.Dataset) -> xr.Dataset:
    """By firm, of its inputs and output together."""
    system = System(spells)
    stacked, firm = system.stack(spells.values), spells.opening[0]
    rows = [np.bincount(firm, system.log_density(v, stacked)) for v in vectors(system, posterior)]
    values = np.reshape(rows, (posterior.sizes["chain"], posterior.sizes["draw"], -1))
    coords = {dim: posterior[dim] for dim in ("chain", "draw")}
    return xr.Dataset(
        {"inputs_and_output": (("chain", "draw", "firm"), values)},
        coords | {"firm": spells.data.sample.firms.tolist()},
    )


def discrepancies(spells: Spells, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
    """Features of the standardised one-step errors, which the model makes independent normals."""
    system = System(spells)
    stacked, later = system.stack(spells.values), np.flatnonzero(spells.places[1] > 1)
    groups = {"output's": np.array([system.width - 1]), "the inputs'": spells.chosen}

    def features(errors: np.ndarray) -> dict[str, float]:
        found = {}
        for name, columns in groups.items():
            if len(columns):
                now, before = errors[later][:, columns], errors[later - 1][:, columns]
                variance = np.mean(now**2)
                found[f"kurtosis of {name} shocks"] = np.mean(now**4) / variance**2
                found[f"autocorrelation of {name} shocks"] = np.mean(now * before) / variance
        return found

    observed, replicated = [], []
    for vector in vectors(system, draws):
        observed.append(features(spells.unpadded(system.innovations(vector, stacked)[0])))
        replicated.append(features(rng.standard_normal(spells.values.shape)))
    return [
        Discrepancy(
            name,
            np.array([each[name] for each in observed]),
            np.array([each[name] for each in replicated]),
            _ADVICE[name],
        )
        for name in observed[0]
    ]
