"""From a sampler's draws to a complete, judged posterior."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...models.base import Model
from ...models.cautions import Caution
from ..estimators import Outcome, Run
from ..labels import flatten, unflatten
from . import convergence

if TYPE_CHECKING:
    import pymc as pm


def complete(
    model: Model,
    graph: "pm.Model",
    posterior: xr.Dataset,
    sample_stats: xr.Dataset,
    run: Run,
) -> xr.DataTree:
    """Add what the model recovers afterwards, the densities, the data and the mixing figures."""
    posterior = posterior.assign(model.recover(posterior, run.rng)).assign_attrs(kind="posterior")
    headline = [name for name in model.parameters if name in posterior]
    names = [str(name) for name in posterior if not str(name).endswith("_raw")]
    names = headline if run.swapper else names
    figures = convergence.mixing(flatten(posterior, names))
    tails = convergence.mixing(flatten(posterior, headline), ["ess_tail"])["ess_tail"]
    return xr.DataTree.from_dict(
        {
            "posterior": posterior,
            "ess_tail": unflatten(tails, posterior, headline),
            "sample_stats": sample_stats,
            **({} if run.swapper else _densities(model, graph, posterior)),
            **{group: unflatten(values, posterior, names) for group, values in figures.items()},
        }
    )


def _densities(model: Model, graph: "pm.Model", posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    import pymc as pm
    from pymc.backends.arviz import find_observations

    log_likelihood = model.log_likelihood(posterior)
    if log_likelihood is None:
        log_likelihood = pm.compute_log_likelihood(
            xr.DataTree.from_dict({"posterior": posterior}), model=graph, progressbar=False
        )["log_likelihood"].to_dataset()
    log_prior = {
        name: posterior[name].copy(data=prior.scipy().logpdf(posterior[name].to_numpy()))
        for name, prior in model.priors.items()
    }
    observed = {
        name: labelled(graph, name, data) for name, data in find_observations(graph).items()
    }
    return {
        "log_likelihood": log_likelihood,
        "log_prior": xr.Dataset(log_prior),
        "observed_data": xr.Dataset(observed),
    }


def judged(
    model: Model,
    idata: xr.DataTree,
    statistics: Mapping[str, float],
    warnings: Sequence[str] = (),
) -> Outcome:
    """The outcome of a Bayesian method, with a warning for each failed check."""
    parameters = [name for name in model.parameters if name in idata["posterior"]]
    failures = [
        Caution(v.message, "not_converged")
        for v in convergence.verdicts(idata, parameters)
        if not v.passed
    ]
    draws = idata["posterior"].to_dataset().isel(chain=0)
    figures, said = model.approximation(draws.thin(draw=max(1, draws.sizes["draw"] // 10)))
    statistics = {**statistics, **figures}
    return Outcome(idata, statistics, [*failures, *warnings, *said], converged=not failures)


def labelled(
    graph: "pm.Model", name: str, values: np.ndarray, leading: tuple[str, ...] = ()
) -> xr.DataArray:
    """`values` of the PyMC variable `name`, with its dimensions and their labels."""
    known = graph.named_vars_to_dims.get(name) or [None] * (np.ndim(values) - len(leading))
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(known)]
    coords = {
        dim: np.arange(size) if graph.coords.get(dim) is None else list(graph.coords[dim])
        for dim, size in zip([*leading, *dims], np.shape(values), strict=True)
    }
    return xr.DataArray(values, coords, [*leading, *dims])
