"""The level and spread of each modelled variable, in the data and under the priors."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..inference.sampling.prior_draws import draw_prior
from ..models.base import Discrepancy, Model

_ROW_DIMS = ("chain", "draw", "row", "firm", "year")
_MOST_CELLS = 20_000_000
_ADVICE = "Check the priors' scales against the units of the data, and see `sensitivity`."


def prior_features(model: Model, draws: int, seed: int) -> list[Discrepancy]:
    """Each observed variable's mean and standard deviation, beside `draws` from the priors.

    A feature that the model holds fixed, such as a mean that it removes, is left out.
    """
    graph = model.build()
    data = {each.name: np.asarray(graph.rvs_to_values[each].data) for each in graph.observed_RVs}
    if not data:
        return []
    draws = int(np.clip(_MOST_CELLS // sum(map(np.size, data.values())), 100, draws))
    features = []
    for name, replicates in draw_prior(graph, draws, seed, data=True).items():
        observed = replicates.isel(draw=[0]).copy(data=data[name][None, None].astype(float))
        for (label, seen), (_, drawn) in zip(_series(observed), _series(replicates), strict=True):
            for statistic, function in (("mean", np.mean), ("standard deviation", np.std)):
                with np.errstate(all="ignore"):
                    own, values = function(seen), function(drawn, axis=1)
                values = np.where(np.isnan(values), np.inf, values)
                trivial = statistic == "mean" and abs(own) < 1e-9 * seen.std()
                if not trivial and not np.allclose(values, own, rtol=1e-9, atol=0):
                    title = f"{statistic} of {label}"
                    features.append(Discrepancy(title, np.full(draws, own), values, _ADVICE))
    return features


def _series(array: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable in `array`, by name, as (draw, cell)."""
    last, count = array.dims[-1], array.sizes["draw"]
    if last in _ROW_DIMS or array.ndim < 4:
        yield str(array.name), array.to_numpy().reshape(count, -1)
    else:
        for at, label in enumerate(array[last].to_numpy()):
            yield str(label), array.to_numpy()[..., at].reshape(count, -1)
