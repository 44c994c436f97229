"""Replicated data in the groups that ArviZ plots, and fitted values from a user's graph."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import OptionError, listing, require_count
from ..models.base import Model
from ..models.custom import WithGraph, has_own_graph, origin, wrote
from ..models.scenario import Prediction, Scenario
from .graphs.evaluation import by_row, covers, log_densities, observations, replicates
from .graphs.prior_draws import draw_prior, improper
from .labels import SAMPLE_DIMS
from .record import SAMPLED, Record

if TYPE_CHECKING:
    import pymc as pm

_MOST_CELLS, _FEWEST_DRAWS, _PRIOR_DRAWS = 20_000_000, 100, 500
_OUTCOMES = {"observed_data", "log_likelihood", "prior_predictive", "posterior_predictive"}


def with_predictions(fit: Record, draws: int | None, seed: int) -> xr.DataTree:
    """`Fit.with_predictions`, which documents the arguments."""
    if not fit.bayesian:
        raise OptionError(
            f"with_predictions needs a fit by nuts or smc, not {fit.method}. Use fit.predict()."
        )
    require_count("seed", seed, least=0)
    groups = {name: each.to_dataset() for name, each in fit.sampled.children.items()}
    cells = sum(each.size for each in groups["observed_data"].values())
    if draws is None:
        draws = max(_MOST_CELLS // max(cells, 1), _FEWEST_DRAWS)
    require_count("draws", draws, least=_FEWEST_DRAWS)
    step = -(-fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] // draws)
    thin = {"draw": slice(None, None, step)}
    posterior = fit.posterior.isel(thin)

    graph, likelihood = fit.model.build(), groups["log_likelihood"].isel(thin)
    if (plain := generative_form(fit)) is not None and _is_elementwise(plain, posterior):
        terms = log_densities(graph := plain, posterior)
        likelihood = xr.Dataset({each.name: terms[each.name] for each in graph.observed_RVs})
    if not graph.observed_RVs:
        raise OptionError("This model's graph has no observed variable to predict.")
    observed = _in_rows(observations(graph), fit.model)
    shown = {
        "posterior": _only(posterior, fit.parameters),
        "sample_stats": groups["sample_stats"].isel(thin, missing_dims="ignore"),
        "log_prior": groups["log_prior"].isel(thin, missing_dims="ignore"),
        "observed_data": observed,
        "log_likelihood": _by_observation(_in_rows(likelihood, fit.model), observed, fit.model),
    }
    drawn = {"posterior_predictive": _in_rows(replicates(graph, posterior, seed), fit.model)}
    if not improper(graph):
        count = min(draws, _PRIOR_DRAWS)
        prior = draw_prior(graph, count, seed, data=True, parameters=fit.parameters)
        drawn["prior"] = _only(prior, fit.parameters)
        drawn["prior_predictive"] = _in_rows(_only(prior, tuple(observed)), fit.model)
    for each in (shown, drawn):
        each |= {name: _by_series(each[name], observed) for name in each.keys() & _OUTCOMES}
    kept = {SAMPLED + name: groups[name] for name in shown}
    return xr.DataTree.from_dict(groups | shown | drawn | kept)


def generative_form(fit: Record) -> "pm.Model | None":
    """A library model's generative form, if the fit has draws of all its free variables."""
    if has_own_graph(fit.model):
        return None
    try:
        graph = fit.model.build("generative")
    except OptionError:
        return None
    return graph if covers(fit.posterior, graph) else None


def predictor(fit: Record, hook: str) -> Model | None:
    """The model whose member `hook` describes this fit, or None if only its graph does."""
    model = fit.model
    if isinstance(model, WithGraph):
        return None if fit.changed_equations else model.original
    return None if fit.changed_equations and not wrote(model, hook) else model


def require_equations(fit: Record, hook: str) -> Model:
    """`predictor`, which must exist."""
    if (model := predictor(fit, hook)) is None:
        fit.model.build()  # A fit that was opened without its model says how to give it back.
        name = (origin(fit.model) or fit.model)._title
        raise OptionError(
            f"This graph's equations are not those of {name}, so the library cannot carry other "
            "data through them. Take graph = fit.model.build(), change its data with pm.set_data, "
            "and call pm.sample_posterior_predictive(fit.posterior, model=graph)."
        )
    return model


def fitted_values(
    fit: Record, scenario: Scenario, draws: xr.Dataset, seed: int, exact: bool
) -> dict[str, Prediction]:
    """The graph's observed variables in the fitted rows. Unless `exact`, means are simulated."""
    graph, posterior = fit.model.build(), draws.expand_dims("chain")
    drawn = replicates(graph, posterior, seed)
    try:
        expected = replicates(graph, posterior, seed, means=True)
    except OptionError:
        if exact:
            raise
        expected = drawn
    found = {}
    for name, values in observations(graph).items():
        parts = [by_row(each, fit.model.sample) for each in (values, expected[name], drawn[name])]
        if not (known := [each for each in parts if each is not None]):
            continue
        known = [each.reindex(row=np.arange(len(scenario.panel))) for each in known]
        others = [dim for dim in known[0].dims if dim != "row"]
        for at in np.ndindex(*(known[0].sizes[dim] for dim in others)):
            seen, mean, new = (each.isel(dict(zip(others, at, strict=True))) for each in known)
            label = ", ".join(str(seen[dim].item()) for dim in others) or str(name)
            found[label] = Prediction(seen.to_numpy(), mean.to_numpy()[0], new.to_numpy()[0])
    if not found:
        raise OptionError(
            f"No row of {listing(x.name for x in graph.observed_RVs)} can be traced to a firm and "
            "year. Give it the dimension 'row', with the labels model.sample.rows."
        )
    return found


def _only(draws: xr.Dataset, names: tuple) -> xr.Dataset:
    return draws[[name for name in names if name in draws]]


def _is_elementwise(graph: "pm.Model", posterior: xr.Dataset) -> bool:
    terms = log_densities(graph, posterior.isel(chain=[0], draw=[0]))
    return all(
        terms[str(name)].shape[2:] == each.shape for name, each in observations(graph).items()
    )


def _in_rows(values: xr.Dataset, model: Model) -> xr.Dataset:
    """Grids of firms and years as rows, so that their gaps are not taken for data."""
    rows = {name: by_row(each, model.sample) for name, each in values.items()}
    if not all(x is not None and x.sizes["row"] == len(model.sample) for x in rows.values()):
        return values
    return xr.Dataset(rows)


def _by_series(values: xr.Dataset, observed: xr.Dataset) -> xr.Dataset:
    """A variable for each series, since a plot would pool those of one variable."""
    found: dict[str, xr.DataArray] = {}
    for name, each in values.items():
        dims = observed[name].dims if name in observed else ()
        if len(dims) == 2 and dims[0] == "row":
            labels = each[dims[1]].to_numpy()
            found |= {
                str(x).replace("/", " over "): each.sel({dims[1]: x}, drop=True) for x in labels
            }
        else:
            found[str(name)] = each
    return xr.Dataset(found)


def _by_observation(likelihood: xr.Dataset, observed: xr.Dataset, model: Model) -> xr.Dataset:
    """For each observation, the log-likelihood of the least part of the data that holds it.

    That is often its firm. The unrepeated values stay beside it, so that ArviZ's `loo` must be
    told which to use.
    """
    found: dict[str, xr.DataArray] = {}
    for name, values in observed.items():
        part = likelihood[name] if name in likelihood else likelihood.to_dataarray().sum("variable")
        if part.shape[2:] == values.shape:
            found[str(name)] = part
            continue
        unit = next((str(dim) for dim in part.dims if dim not in SAMPLE_DIMS), "all")
        found[f"{name}_by_{unit}"] = part
        if unit == "firm" and "firm" not in values.dims and "row" in values.dims:
            ids = model.panel.column(model.panel.firm).iloc[values["row"].to_numpy()]
            firm = part.get_index("firm").astype(str).get_indexer(pd.Index(ids).astype(str))
            part = part.drop_vars("firm").isel(firm=xr.Variable("row", firm))
        if set(part.dims) <= {*SAMPLE_DIMS, *values.dims}:
            found[str(name)] = part.broadcast_like(values).transpose(*SAMPLE_DIMS, *values.dims)
    return xr.Dataset(found)
