"""The densities of a graph that a user wrote or changed.

They always come from the graph. What the library knows of its own model, such as the likelihood
by firm and the forecasts, is used only where it is shown to give the graph's numbers.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import stats

from ...data_prep.errors import InnobayesError
from ...models.base import Model
from ...models.custom import (
    MOST_SHOWN,
    UNITS,
    WithGraph,
    has_own_graph,
    nearest_form,
    origin,
    wrote,
)
from ..labels import SAMPLE_DIMS
from .evaluation import covers, labelled, log_densities, observations
from .points import evaluate

if TYPE_CHECKING:
    import pymc as pm

type Terms = Mapping[str, xr.DataArray]


def groups(
    model: Model, graph: "pm.Model", posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The posterior with what can be recovered, both densities, and the data.

    The attribute `equations` of `log_prior` is `"changed"` where the graph differs from the
    library's model in more than its priors.
    """
    terms, paper = log_densities(graph, posterior), origin(model)
    fitting = _likelihood_terms(graph, terms)
    likelihood = xr.Dataset({name: terms[name] for name in fitting})
    known = model.original if isinstance(model, WithGraph) else model
    few = posterior.isel(chain=[0], draw=np.linspace(0, posterior.sizes["draw"] - 1, 3).astype(int))

    trusted = known is model and (paper is None or wrote(model, "log_likelihood"))
    agrees = _agrees(known, few, _total(terms, fitting, few))
    if trusted or agrees or (known is model and wrote(model, "recover")):
        recovered = known.recover(posterior, rng)
        posterior = posterior.assign({k: v for k, v in recovered.items() if k not in posterior})
    if (trusted or agrees) and (own := known.log_likelihood(posterior)) is not None:
        likelihood = own
    parent = paper or (None if known is model else known)
    kept = parent is None or _same_equations(parent, graph, few, terms, fitting)

    rest = {name: each for name, each in terms.items() if name not in fitting}
    log_prior = xr.Dataset(dict(_prior(known, graph, posterior, *each) for each in rest.items()))
    return {
        "posterior": posterior,
        "log_likelihood": likelihood,
        "log_prior": log_prior.assign_attrs(equations="kept" if kept else "changed"),
        "observed_data": observations(graph),
    }


def starting_points(
    model: Model, graph: "pm.Model", count: int, rng: np.random.Generator
) -> list[dict[str, Any]]:
    """The model's own starts. For a graph made from its generative form, what they imply."""
    from pymc.initial_point import make_initial_point_fn

    starts, paper = model.starting_points(count, rng), origin(model)
    if paper is None or not has_own_graph(model) or wrote(model, "starting_points"):
        return starts
    if nearest_form(paper, graph)[0] != "generative":
        return starts
    fast = paper.build()
    usual = make_initial_point_fn(model=fast, return_transformed=False)(0)
    rows = []
    for start in starts:
        given = {x: np.asarray(start.get(x.name, usual[x.name]), float) for x in fast.free_RVs}
        rows.append(evaluate(fast.unobserved_RVs, given))
    draws = xr.Dataset(
        {
            x.name: labelled(fast, x.name, np.array([column]), SAMPLE_DIMS)
            for x, column in zip(fast.unobserved_RVs, zip(*rows, strict=True), strict=True)
        }
    )
    draws = draws.assign(paper.recover(draws, rng))
    return [{str(k): v.to_numpy()[0, at] for k, v in draws.items()} for at in range(count)]


def describes(
    graph: "pm.Model", posterior: xr.Dataset, saved: Sequence[xr.Dataset], *, likelihood: bool
) -> bool:
    """Whether `graph` gives a few draws the `saved` log prior and, if asked, log-likelihood."""
    if not covers(posterior, graph):
        return False
    few = posterior.isel(chain=[0], draw=[0, -1])
    terms = log_densities(graph, few)
    fitting = _likelihood_terms(graph, terms)
    units = sum(_log_unit(graph, few, x.name).sum(axis=2).ravel() for x in graph.free_RVs)
    found = [_total(terms, terms.keys() - fitting, few) - units, _total(terms, fitting, few)]
    wanted = [_total(each, list(each), few) for each in saved]
    return _close(found[: 1 + likelihood], wanted[: 1 + likelihood])


def _likelihood_terms(graph: "pm.Model", terms: Terms) -> list[str]:
    """A Potential is a prior, unless it is by firm or row, or nothing is observed."""
    observed = [each.name for each in graph.observed_RVs]
    others = [each.name for each in graph.potentials]
    return observed + [x for x in others if not observed or {"firm", "row"} & set(terms[x].dims)]


def _total(terms: Any, names: Iterable[Any], few: xr.Dataset) -> np.ndarray:
    """`terms` are at all the draws, or at the `few` alone and then perhaps without labels."""
    at = {dim: few[dim] for dim in SAMPLE_DIMS}
    arrays = (terms[name] for name in names)
    chosen = (x if all(x.sizes[dim] == few.sizes[dim] for dim in at) else x.sel(at) for x in arrays)
    parts = (each.to_numpy().reshape(few.sizes["draw"], -1) for each in chosen)
    return sum((each.sum(axis=1, dtype=float) for each in parts), np.zeros(few.sizes["draw"]))


def _close(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-5))


def _agrees(model: Model, few: xr.Dataset, total: np.ndarray) -> bool:
    """Whether the model's own log-likelihood is the graph's."""
    try:
        few = few.assign(model.recover(few, np.random.default_rng(0)))
        own = model.log_likelihood(few)
    except (LookupError, ValueError, InnobayesError):  # The graph has other variables or shapes.
        return False
    return own is not None and _close(_total(own, list(own), few), total)


def _same_equations(
    paper: Model, graph: "pm.Model", few: xr.Dataset, terms: Terms, fitting: list[str]
) -> bool:
    """Whether the data and the latent states have the laws that `paper` gives them."""
    from pytensor.graph.traversal import ancestors

    form, reference = nearest_form(paper, graph)
    if reference is None or not covers(few, reference):
        return False
    theirs = log_densities(reference, few)
    chosen = [reference[x] for x in (*paper.priors, *paper.parameters) if x in reference.named_vars]
    with_priors = set(ancestors(chosen))
    states = [each.name for each in reference.free_RVs if each not in with_priors]
    if not set(states) <= set(terms):
        return False
    same = _close(_total(theirs, states, few), _total(terms, states, few))
    wanted = _total(terms, fitting, few)
    # The units in which a fast form moves depend on the priors, so it is read by its parameters.
    if form == "collapsed" and _agrees(paper, few, wanted):
        return same
    return same and _close(_total(theirs, (x.name for x in reference.observed_RVs), few), wanted)


def _is_scaled(graph: "pm.Model", name: str) -> bool:
    """Whether `name` is a parameter in the sampler's units, as `Prior.create` makes one."""
    from pytensor.scalar import Mul

    plain = graph.named_vars.get(name.removesuffix("_raw"))
    if plain is None or plain.name == name:
        return False
    while plain.owner and len(plain.owner.inputs) == 1:  # A Deterministic is a copy.
        plain = plain.owner.inputs[0]
    product = plain.owner and isinstance(getattr(plain.owner.op, "scalar_op", None), Mul)
    return bool(product and plain.owner.inputs[0] is graph[name])


def _log_unit(graph: "pm.Model", posterior: xr.Dataset, name: str) -> np.ndarray:
    """(chain, draw, element): the log of the parameter over its value in the sampler's units."""
    raw = posterior[name].to_numpy()
    plain = posterior[name.removesuffix("_raw")].to_numpy() if _is_scaled(graph, name) else raw
    ratio = np.divide(plain, raw, out=np.ones(raw.shape), where=raw != 0)
    return np.log(np.abs(ratio)).reshape(*raw.shape[:2], -1)


def _prior(
    model: Model, graph: "pm.Model", posterior: xr.Dataset, name: str, density: xr.DataArray
) -> tuple[str, xr.DataArray]:
    """One term of the log prior. The attribute `latent` marks the law of a latent state."""
    from pymc.pytensorf import rvs_in_graph

    if name not in posterior:
        return name, density
    values, variable = posterior[name], graph[name]
    standard = density.shape == values.shape and np.allclose(density, stats.norm.logpdf(values))
    many = bool(UNITS & set(values.dims)) or values[0, 0].size > MOST_SHOWN
    plain = name.removesuffix("_raw")
    # A parameter's prior never has parents, unless the user has made it hierarchical.
    latent = (many and standard) or (
        values.ndim > 2 and bool(rvs_in_graph(variable.owner.inputs)) and (many or plain != name)
    )
    if _is_scaled(graph, name):
        unit = _log_unit(graph, posterior, name)
        unit = unit.reshape(values.shape) if density.shape == values.shape else unit.sum(axis=2)
        name, density = plain, density - unit
    return name, density.assign_attrs(latent=int(latent and plain not in model.priors))
