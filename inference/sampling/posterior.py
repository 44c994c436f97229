"""From a sampler's draws to a complete, judged posterior."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import xarray as xr

from ...models.base import Model
from ...models.cautions import Caution
from ...models.custom import has_own_graph, wrote
from ..estimators import Outcome, Run
from ..graphs import own_graph
from ..graphs.evaluation import observations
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
    if has_own_graph(model) and not run.swapper:
        densities = own_graph.groups(model, graph, posterior, run.rng)
        posterior = densities.pop("posterior")
    else:
        posterior = posterior.assign(model.recover(posterior, run.rng))
        densities = {} if run.swapper else _densities(model, graph, posterior)
    posterior = posterior.assign_attrs(kind="posterior")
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
            **densities,
            **{group: unflatten(values, posterior, names) for group, values in figures.items()},
        }
    )


def _densities(model: Model, graph: "pm.Model", posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    import pymc as pm

    log_likelihood = model.log_likelihood(posterior)
    if log_likelihood is None:
        log_likelihood = pm.compute_log_likelihood(
            xr.DataTree.from_dict({"posterior": posterior}), model=graph, progressbar=False
        )["log_likelihood"].to_dataset()
    log_prior = {
        name: posterior[name].copy(data=prior.scipy().logpdf(posterior[name].to_numpy()))
        for name, prior in model.priors.items()
    }
    return {
        "log_likelihood": log_likelihood,
        "log_prior": xr.Dataset(log_prior),
        "observed_data": observations(graph),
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
    said: list[str] = []
    if not has_own_graph(model) or wrote(model, "approximation"):
        draws = idata["posterior"].to_dataset().isel(chain=0)
        figures, said = model.approximation(draws.thin(draw=max(1, draws.sizes["draw"] // 40)))
        statistics = {**statistics, **figures}
    return Outcome(idata, statistics, [*failures, *warnings, *said], converged=not failures)
