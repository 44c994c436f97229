"""What follows from posterior draws: each firm's likelihood and the predictive checks."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ..base import Discrepancy
from . import common
from .likelihood import COMMON, System
from .spells import Spells

_TAILS = (
    "The shocks have heavier tails than the model's, so its intervals may be too narrow. {} "
    "summary(errors='jackknife'). drop_jumps removes mergers and miscoded years."
)
_ADVICE = {
    "kurtosis of output's shocks": _TAILS,
    "kurtosis of the inputs' shocks": _TAILS,
    "autocorrelation of output's shocks": (
        "Productivity is not a firm effect, an AR(1) and noise. Try lagged output in the formula."
    ),
    "autocorrelation of the inputs' shocks": (
        "The inputs adjust more slowly than the model's. Use momentum=True if you have not, and "
        "compare with GMM, which leaves them unmodelled."
    ),
}


def each_draw(draws: xr.Dataset, names: Sequence[str]) -> Iterator[dict[str, np.ndarray]]:
    """The values of `names` in each draw, along `draw` and any `chain`."""
    leading = [dim for dim in ("chain", "draw") if dim in draws.dims]
    arrays = {name: draws[name].transpose(*leading, ...).to_numpy() for name in names}
    for index in np.ndindex(*(draws.sizes[dim] for dim in leading)):
        yield {name: values[index] for name, values in arrays.items()}


def vectors(system: System, draws: xr.Dataset) -> Iterator[np.ndarray]:
    """The parameter vector of each draw."""
    return map(system.pack, each_draw(draws, system.names))


def common_log_density(spells: Spells, posterior: xr.Dataset) -> np.ndarray:
    """(chain, draw, firm): that of each industry's shocks, shared among its firms by their rows."""
    t, firm = common.periods(spells), spells.data.sample.firm_index
    rows = np.zeros((len(spells.industries), firm.max() + 1))
    np.add.at(rows, (spells.cells // len(t), firm), 1)
    found = [common.log_density(each, t) for each in each_draw(posterior, [*COMMON, "common"])]
    shared = np.array(found) @ (rows / rows.sum(axis=1, keepdims=True))
    return shared.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)


def log_likelihood(spells: Spells, posterior: xr.Dataset) -> xr.Dataset:
    """By firm, of its inputs and output together, given any common shocks."""
    from .layout import Layout

    system = System(spells)
    layout, firm = Layout(system, spells.values), spells.opening[0]
    rows = [np.bincount(firm, layout.log_density(v)) for v in vectors(system, posterior)]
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
        errors = system.innovations(vector, stacked)[0]
        errors /= system.scales(vector, errors, rng)[:, None]
        observed.append(features(spells.unpadded(errors)))
        replicated.append(features(rng.standard_normal(spells.values.shape)))
    remedy = "Report" if spells.student else "Try family='student', or report"
    return [
        Discrepancy(
            name,
            np.array([each[name] for each in observed]),
            np.array([each[name] for each in replicated]),
            _ADVICE[name].format(remedy),
        )
        for name in observed[0]
    ]
