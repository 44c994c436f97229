"""Draws from `pm.sample` or bambi, as a fit that `compare` can read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import OptionError
from ..data_prep.panel import Panel
from ..inference.labels import SAMPLE_DIMS, flatten, unflatten
from ..inference.result import Fit
from ..inference.sampling import convergence, posterior
from ..models.custom import MOST_SHOWN, UNITS, Detached

METHOD = "pymc"
_ADVICE = "These draws came without their graph. Fit model.with_graph(graph) to do more with them."


def is_foreign(fit: Fit) -> bool:
    """Whether `fit` came from `as_fit`, and so has no panel."""
    return isinstance(fit.model, Detached) and fit.model.about.get("advice") == _ADVICE


def as_fit(tree: xr.DataTree, beside: Sequence[Fit]) -> Fit:
    """`tree`, showing the parameters of the fits `beside` it and its own small variables."""
    if "posterior" not in tree or not set(SAMPLE_DIMS) <= set(tree["posterior"].dims):
        raise OptionError("A DataTree needs a posterior group with chains and draws.")
    groups = {
        name: tree[name].to_dataset().transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")
        for name in ("posterior", "log_likelihood", "log_prior", "observed_data", "sample_stats")
        if name in tree
    }
    draws = groups["posterior"] = _with_terms(groups["posterior"], beside)
    names = [str(name) for name in draws if not str(name).endswith("_raw")]
    known = {name for fit in beside for name in fit.parameters}
    shown = [
        name
        for name in names
        if name in known
        or (draws[name][0, 0].size <= MOST_SHOWN and not UNITS & set(draws[name].dims))
    ] or names
    for group, values in convergence.mixing(flatten(draws, names)).items():
        groups[group] = unflatten(values, draws, names)
    tails = convergence.mixing(flatten(draws, shown), ["ess_tail"])["ess_tail"]
    stats = groups.get("sample_stats", xr.Dataset())
    groups["ess_tail"] = unflatten(tails, draws, shown)
    groups["sample_stats"] = stats.assign_attrs(divergences=int(np.sum(stats.get("diverging", 0))))

    about = {"title": "A PyMC model", "text": "A PyMC model, known only by its draws."}
    about |= {"effects": "", "conditioning": "", "advice": _ADVICE}
    nobody = Panel(pd.DataFrame({"firm": [0], "year": [0]}), "firm", "year")
    model = Detached(nobody, about={**about, "parameters": shown})
    outcome = posterior.judged(model, xr.DataTree.from_dict(groups), {})
    sizes = [_rows(each) for each in groups.get("observed_data", {}).values()]
    statistics = {"n_obs": max(sizes, default=np.nan)}
    warnings = tuple(outcome.warnings)
    return Fit(model, METHOD, {}, outcome.idata, statistics, warnings, outcome.converged, (*shown,))


def _rows(values: xr.DataArray) -> int:
    if {"firm", "year"} <= set(values.dims):
        return values.sizes["firm"] * values.sizes["year"]
    return len(values) if values.ndim else 1


def _with_terms(draws: xr.Dataset, beside: Sequence[Fit]) -> xr.Dataset:
    """bambi names a coefficient by its term, such as `np.log(rd)` for our `beta[log(rd)]`."""
    ours = (fit.posterior["beta"] for fit in beside if "beta" in fit.parameters)
    terms = {str(x) for each in ours if each.ndim == 3 for x in each[each.dims[2]].to_numpy()}
    theirs = {str(x).replace("np.", ""): x for x in draws if draws[x].dims == SAMPLE_DIMS}
    shared = {term: name for term, name in theirs.items() if term in terms}
    if "beta" in draws or "term" in draws.dims or not shared:
        return draws
    beta = draws[list(shared.values())].to_dataarray("term").assign_coords(term=list(shared))
    return draws.drop_vars(shared.values()).assign(beta=beta.transpose(*SAMPLE_DIMS, "term"))
