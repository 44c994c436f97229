"""The panel VAR in PyMC, with the firm effects integrated out.

Real data often put the effects' covariance near zero. On a log scale its diagonal would then
have a long flat tail beside a cliff, so it moves on a scale that is logarithmic only where the
data cannot tell it from zero.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import Assert

from ..cautions import warn_of_fast_draws
from ..tensors import CompiledDensity, Softplus
from . import likelihood, starts
from .arguments import VarArguments
from .simulate import draw_variables


class LogLikelihood(CompiledDensity):
    """`likelihood.evaluate` in a graph."""

    parameters = 1
    source = likelihood

    @staticmethod
    def evaluate(theta: Any, rows: Any, table: Any) -> Any:
        value, gradient, _ = likelihood.evaluate(theta.copy(), rows.copy(), table.astype(np.int64))
        return np.array(value if np.isfinite(value) else -np.inf), gradient


def build(model: VarArguments, near: np.ndarray) -> pm.Model:
    """The priors, and one observed variable `X` for all the sample's rows.

    `near` is a `theta` near the posterior, from which the firms' weights start.
    """
    layout, observed = model.layout, model.data.values[:, : model.data.size]
    data = model.likelihood().for_sampling(near)
    widths = starts.faint_scales(model.data, layout, len(model.industries))

    def logp(value: Any, theta: Any, _: Any) -> Any:
        same = Assert("The likelihood holds its data. For other data, make a new PanelVAR.")
        theta = same(theta, pt.all(pt.eq(value, observed)))
        return density(model)(theta, *data)[0]

    def random(theta: np.ndarray, _: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        warn_of_fast_draws()
        values = model.columns.copy()
        values[:, : model.data.size] = draw_variables(model, theta.reshape(layout.shape), rng)
        return model.arrange(values)[:, : model.data.size]

    coords = {dim: labels for dim, labels in layout.coords.items() if labels}
    with pm.Model(coords={**coords, "row": model.sample.frame.index.tolist()}) as graph:
        free = [
            _parameter(model, name, dims, widths.get(name)).ravel()
            for name, (dims, _) in layout.free.items()
        ]
        offset, matrix = layout.affine
        pm.CustomDist(
            "X",
            (offset + pt.concatenate(free) @ matrix).reshape(layout.shape),
            np.zeros(observed.shape),
            logp=logp,
            random=random,
            signature="(block,equation),(row,equation)->(row,equation)",
            observed=observed,
            dims=("row", "equation"),
        )
    return graph


def density(model: VarArguments) -> CompiledDensity:
    """The likelihood of `theta` and the arrays that its data give `for_sampling`."""
    if model.plain:
        return LogLikelihood()
    from .ops import ShockLikelihood  # Its kernel takes a while to compile.

    return ShockLikelihood()


def _parameter(model: VarArguments, name: str, dims: tuple[str, ...], width: Any) -> Any:
    prior = model.priors[name]
    low, high = prior.scipy().support()
    if width is not None and np.all(low == 0) and np.all(high == np.inf):
        return prior.create(name, dims, default_transform=Softplus(width))
    return prior.create(name, dims)
