"""A PyMC graph's densities and replicated data at a posterior's draws."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import copy_context
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...data_prep.errors import OptionError, listing
from ...data_prep.sample import Sample
from ...models.cautions import OWN_DRAWS
from ..labels import SAMPLE_DIMS
from .points import evaluate

if TYPE_CHECKING:
    import pymc as pm

_WORTH_COMPILING = 1000  # draws


def labelled(
    graph: "pm.Model", name: str, values: np.ndarray, leading: tuple[str, ...] = ()
) -> xr.DataArray:
    """`values` of the PyMC variable `name`, with its dimensions and their labels.

    A multivariate density has only the first of its variable's dimensions.
    """
    count = np.ndim(values) - len(leading)
    known = graph.named_vars_to_dims.get(name) or [None] * count
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(known[:count])]
    coords = {
        dim: np.arange(size) if graph.coords.get(dim) is None else list(graph.coords[dim])
        for dim, size in zip([*leading, *dims], np.shape(values), strict=True)
    }
    return xr.DataArray(values, coords, [*leading, *dims])


def observations(graph: "pm.Model") -> xr.Dataset:
    """The values of the observed variables."""
    variables = graph.observed_RVs
    values = evaluate([graph.rvs_to_values[each] for each in variables])
    pairs = zip(variables, values, strict=True)
    return xr.Dataset({x.name: labelled(graph, x.name, np.array(value)) for x, value in pairs})


def covers(posterior: xr.Dataset, graph: "pm.Model") -> bool:
    """Whether `posterior` has every free variable of `graph`, in its shape."""
    if not all(each.name in posterior for each in graph.free_RVs):
        return False
    shapes = evaluate([_shape(each) for each in graph.free_RVs])
    pairs = zip(graph.free_RVs, shapes, strict=True)
    return all(posterior[x.name].shape[2:] == tuple(shape) for x, shape in pairs)


def log_densities(graph: "pm.Model", posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """Of every variable and Potential, on the variable's own scale, by chain and draw."""
    from pymc.logprob.basic import transformed_conditional_logp
    from pymc.logprob.utils import replace_rvs_by_values

    given = {each: each.type(each.name) for each in graph.free_RVs}
    values = graph.rvs_to_values | given
    plain = {"rvs_to_values": values, "rvs_to_transforms": dict.fromkeys(values)}
    terms = transformed_conditional_logp(graph.basic_RVs, **plain)
    terms += replace_rvs_by_values(graph.potentials, **plain)
    names = [each.name for each in (*graph.basic_RVs, *graph.potentials)]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    mode = "FAST_COMPILE" if count < _WORTH_COMPILING else None
    return _over_draws(graph, given, dict(zip(names, terms, strict=True)), posterior, mode=mode)


def replicates(
    graph: "pm.Model", posterior: xr.Dataset, seed: int, *, means: bool = False
) -> xr.Dataset:
    """The observed variables drawn again, or their `means`, given each draw's free variables."""
    from pymc.distributions.moments.means import mean
    from pymc.pytensorf import replace_rng_nodes
    from pytensor.graph.replace import graph_replace

    outputs = list(graph.observed_RVs)
    given = {each: each.type(each.name) for each in graph.free_RVs}
    if means:
        try:
            outputs = [mean(each) for each in outputs]
        except NotImplementedError as error:
            raise OptionError(
                f"PyMC does not know the mean of {listing(x.name for x in outputs)}. Use "
                "kind='outcome', or fit.with_predictions()."
            ) from error
        given_too = {each: graph.rvs_to_values[each] for each in graph.observed_RVs}
        outputs = graph_replace(outputs, given_too, strict=False)
    outputs = replace_rng_nodes(graph_replace(outputs, given, strict=False))
    named = {x.name: each for x, each in zip(graph.observed_RVs, outputs, strict=True)}
    context = copy_context()
    context.run(OWN_DRAWS.set, True)
    options = {"mode": "FAST_COMPILE", "random_seed": seed}
    return xr.Dataset(context.run(_over_draws, graph, given, named, posterior, **options))


def by_row(values: xr.DataArray, sample: Sample) -> xr.DataArray | None:
    """`values` in the sample's rows, where their labels say which those are."""
    if "row" in values.dims:
        return values if np.isin(values["row"], sample.rows).all() else None
    if not {"firm", "year"} <= set(values.dims):
        return None
    ids = sample.frame[[sample.panel.firm, sample.panel.year]]
    firm, year = (
        values.indexes[dim].astype(str).get_indexer(ids[name].astype(str))
        for dim, name in zip(("firm", "year"), ids, strict=True)
    )
    if not (inside := (firm >= 0) & (year >= 0)).any():
        return None
    at = {"firm": xr.Variable("row", firm[inside]), "year": xr.Variable("row", year[inside])}
    found = values.drop_vars(["firm", "year"]).isel(at).assign_coords(row=sample.rows[inside])
    return found.transpose(*SAMPLE_DIMS, "row", ..., missing_dims="ignore")


def _shape(variable: Any) -> Any:
    from pymc.pytensorf import resolve_shapes
    from pytensor.tensor import as_tensor

    return as_tensor(resolve_shapes(list(variable.shape)), dtype="int64")


def _over_draws(
    graph: "pm.Model",
    given: Mapping[Any, Any],
    outputs: Mapping[str, Any],
    posterior: xr.Dataset,
    **options: Any,
) -> dict[str, xr.DataArray]:
    from pymc.pytensorf import compile

    function: Callable[..., Sequence[np.ndarray]] = compile(
        list(given.values()), list(outputs.values()), on_unused_input="ignore", **options
    )
    draws = [np.asarray(posterior[each.name], dtype=each.dtype) for each in given]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    arrays: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        for at in np.ndindex(shape):
            values = function(*(each[at] for each in draws))
            arrays = arrays or [np.empty((*shape, *x.shape), x.dtype) for x in values]
            for array, value in zip(arrays, values, strict=True):
                array[at] = value
    numbers = {dim: posterior[dim].to_numpy() for dim in SAMPLE_DIMS}
    return {
        name: labelled(graph, name, array, SAMPLE_DIMS).assign_coords(numbers)
        for name, array in zip(outputs, arrays, strict=True)
    }
