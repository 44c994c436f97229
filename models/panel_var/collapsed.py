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


def build(model: VarArguments) -> pm.Model:
    """The priors, and one observed variable `X` for all the sample's rows."""
    layout, products = model.layout, model.products()
    observed = model.data.values[:, : model.data.size]

    def logp(value: Any, theta: Any, _: Any) -> Any:
        same = Assert("The likelihood holds its data. For other data, make a new PanelVAR.")
        theta = same(theta, pt.all(pt.eq(value, observed)))
        return LogLikelihood()(theta, products.rows, products.table)[0]

    def random(theta: np.ndarray, _: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        values = model.columns.copy()
        values[:, : model.data.size] = draw_variables(model, theta.reshape(layout.shape), rng)
        return model.arrange(values)[:, : model.data.size]

    coords = {dim: labels for dim, labels in layout.coords.items() if labels}
    with pm.Model(coords={**coords, "row": model.sample.frame.index.tolist()}) as graph:
        free = [_parameter(model, name, dims).ravel() for name, (dims, _) in layout.free.items()]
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


def _parameter(model: VarArguments, name: str, dims: tuple[str, ...]) -> Any:
    prior = model.priors[name]
    low, high = prior.scipy().support()
    if name == "effect_scale" and np.all(low == 0) and np.all(high == np.inf):
        width = starts.faint_effect(model.data, model.layout)
        return prior.create(name, dims, default_transform=Softplus(width))
    return prior.create(name, dims)
