"""Draws from a model's priors, and the data that they predict."""

from collections.abc import Sequence
from contextvars import copy_context
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...models.cautions import OWN_DRAWS
from ..labels import SAMPLE_DIMS
from .evaluation import labelled, observations

if TYPE_CHECKING:
    import pymc as pm


def draw_prior(
    graph: "pm.Model", count: int, seed: int, *, data: bool = False, parameters: Sequence[str] = ()
) -> xr.Dataset:
    """One chain of `count` draws of the parameters or, with `data`, of the observed variables.

    Data that overflow are infinite, and the `parameters` that are drawn beside them are then
    missing. The first draws do not depend on `count`.
    """
    extra = [graph[name] for name in parameters if name in graph.named_vars]
    variables = [*graph.observed_RVs, *extra] if data else graph.unobserved_RVs
    draw, rows = _sampler(variables, seed), []
    for _ in range(count):
        try:
            with np.errstate(all="ignore"):
                rows.append([np.array(value, dtype=float) for value in draw()])
        except (ValueError, OverflowError):  # NumPy refuses huge means and singular matrices.
            if not data:
                raise
            rows.append([])
    if not all(rows):
        blank = [np.full(x.shape, np.inf) for x in observations(graph).values()]
        blank += [np.full(np.shape(x), np.nan) for x in (_sampler(extra, seed)() if extra else ())]
        rows = [row or blank for row in rows]
    return xr.Dataset(
        {
            variable.name: labelled(graph, variable.name, np.array([column]), SAMPLE_DIMS)
            for variable, column in zip(variables, zip(*rows, strict=True), strict=True)
        }
    )


def improper(graph: "pm.Model") -> list[str]:
    """The free variables whose priors cannot be drawn from."""
    flat = ("flat", "half_flat")
    return [x.name for x in graph.free_RVs if getattr(x.owner.op, "name", "") in flat]


def _sampler(variables: Sequence[Any], seed: int) -> Any:
    from pymc.pytensorf import compile, replace_rng_nodes

    # A few hundred draws take less time in Python than compiling would.
    draw = compile([], replace_rng_nodes(list(variables)), random_seed=seed, mode="FAST_COMPILE")
    context = copy_context()
    context.run(OWN_DRAWS.set, True)
    return partial(context.run, draw)
