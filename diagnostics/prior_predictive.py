"""The level and spread of each modelled variable, in the data and as a graph replicates them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..data_prep.errors import OptionError
from ..inference.graphs.evaluation import by_row, observations, replicates
from ..inference.graphs.prior_draws import draw_prior, improper
from ..inference.result import Fit
from ..models.base import Discrepancy, Model

if TYPE_CHECKING:
    import pymc as pm

_ROW_DIMS = ("chain", "draw", "row", "firm", "year")
_MOST_CELLS = 20_000_000
_ADVICE = "Check the priors' scales against the units of the data, and see `sensitivity`."
GIVEN = " given the fixed effects"


def prior_features(model: Model, draws: int, seed: int) -> list[Discrepancy]:
    """Each observed variable's mean and standard deviation, beside `draws` from the priors.

    A feature that the model holds fixed, such as a mean that it removes, is left out. Fixed effects
    are held at the data's.
    """
    graph, held = _given_effects(model)
    data = {name: each.to_numpy() for name, each in observations(graph).items()}
    if not data or improper(graph):
        return []
    draws = int(np.clip(_MOST_CELLS // sum(map(np.size, data.values())), 100, draws))
    features = []
    for name, copies in draw_prior(graph, draws, seed, data=True).items():
        observed = copies.isel(draw=[0]).copy(data=data[name][None, None].astype(float))
        both = (_series(model._explained(each)) for each in (observed, copies))
        for (label, seen), (_, drawn) in zip(*both, strict=True):
            for statistic, function in (("mean", np.mean), ("standard deviation", np.std)):
                with np.errstate(all="ignore"):
                    own, values = function(seen), function(drawn, axis=1)
                values = np.where(np.isnan(values), np.inf, values)
                trivial = statistic == "mean" and abs(own) < 1e-9 * seen.std()
                if not trivial and not np.allclose(values, own, rtol=1e-9, atol=0):
                    title = f"{statistic} of {label}{GIVEN * held}"
                    features.append(Discrepancy(title, np.full(draws, own), values, _ADVICE))
    return features


def _given_effects(model: Model) -> tuple["pm.Model", bool]:
    import pymc as pm

    graph = model.build()
    free = {each.name: each for each in graph.free_RVs}
    held = {
        name: np.broadcast_to(value, free[name].shape.eval(mode="FAST_COMPILE"))
        for name, value in model._flat_effects().items()
        if name in free
    }
    return pm.do(graph, held) if held else graph, bool(held)


def graph_features(fit: Fit, draws: int, seed: int) -> list[Discrepancy]:
    """Posterior predictive checks that suit any graph: dispersion, zeros and persistence."""
    graph, sample = fit.model.build(), fit.model.sample
    data = observations(graph)
    cells = sum(each.size for each in data.values())
    chosen = fit.thinned(int(np.clip(_MOST_CELLS // max(cells, 1), 100, draws))).expand_dims(
        "chain"
    )
    copies = replicates(graph, chosen, seed)
    try:
        means = replicates(graph, chosen, seed, means=True)
    except OptionError:
        means = copies.mean("draw")
    features = []
    for name, drawn in copies.items():
        parts = [
            x.broadcast_like(drawn).transpose(*drawn.dims) for x in (data[name], drawn, means[name])
        ]
        pairs = np.empty((2, 0), dtype=int)
        if rows := [x for x in (by_row(each, sample) for each in parts) if x is not None]:
            parts, place = rows, np.full(len(sample.panel), np.nan)
            place[rows[0]["row"]] = np.arange(rows[0].sizes["row"])
            grid = sample.grid(place[sample.keep])
            pairs = np.array([grid[:, :-1].ravel(), grid[:, 1:].ravel()])
            pairs = pairs[:, np.isfinite(pairs).all(axis=0)].astype(int)
        for (label, seen), (_, new), (_, mean) in zip(*map(_series, parts), strict=True):
            usable = pairs if seen.shape[1] == parts[0].sizes.get("row") else pairs[:, :0]
            for (feature, advice), each in _measures(np.array([seen, new]), mean, usable).items():
                features.append(Discrepancy(f"{feature} of {label}", each[0], each[1], advice))
    return features


def _measures(
    values: np.ndarray, mean: np.ndarray, pairs: np.ndarray
) -> dict[tuple[str, str], np.ndarray]:
    """Each feature and its advice, from `values`, (data or replicate, draw, cell)."""
    residuals = values - mean
    spread = residuals[1].std(axis=0)
    residuals /= np.where(spread > 0, spread, np.inf)
    squares = np.mean(residuals**2, axis=-1) + 1e-300
    found = {("dispersion", "Try another distribution for it, or another variance."): squares}
    if (values[0, 0] == 0).any():
        advice = "Its distribution does not give zeros as often as the data do."
        found["share of zeros", advice] = np.mean(values == 0, axis=-1)
    if pairs.size:
        advice = (
            "Firms' shocks are more or less persistent than in the graph, so its intervals may be "
            "too narrow. Compare with summary(errors='jackknife')."
        )
        products = np.mean(residuals[..., pairs[0]] * residuals[..., pairs[1]], axis=-1)
        found["residual autocorrelation", advice] = products / squares
    return found


def _series(array: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable in `array`, by name, as (draw, cell)."""
    last, count = array.dims[-1], array.sizes["draw"]
    if last in _ROW_DIMS or array.ndim < 4:
        yield str(array.name), array.to_numpy().reshape(count, -1)
    else:
        for at, label in enumerate(array[last].to_numpy()):
            yield str(label), array.to_numpy()[..., at].reshape(count, -1)
