"""The panel VAR in PyMC, with the firm effects integrated out.

Real data often put the effects' covariance near zero. On a log scale its diagonal would then
have a long flat tail beside a cliff, so it moves on a scale that is logarithmic only where the
data cannot tell it from zero.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.raise_op import Assert

from innobayes.models.panel_var import guesses, kernel
from innobayes.models.panel_var.simulate import draw_variables
from innobayes.models.tensors import CompiledDensity, Softplus, cache_key

if TYPE_CHECKING:
    from innobayes.models.panel_var.model import PanelVAR


class LogLikelihood(CompiledDensity):
    """`kernel.evaluate` in a graph: (theta, rows, table) to the value and its gradient."""

    parameters = 1

    def evaluate(self, *inputs: np.ndarray) -> Sequence[Any]:
        theta, rows, table = inputs
        return kernel.evaluate(theta, rows, table.astype(np.int64))[:2]


@register_funcify_default_op_cache_key(LogLikelihood)
def _in_numba(op: Any, **_: Any) -> tuple[Any, int]:
    evaluate = kernel.evaluate

    @numba_njit
    def loglik(theta: np.ndarray, rows: np.ndarray, table: np.ndarray) -> Any:
        value, gradient, _ = evaluate(theta.copy(), rows.copy(), table.astype(np.int64))
        return np.array(value if np.isfinite(value) else -np.inf), gradient

    return loglik, cache_key(kernel, loglik)


def build(model: "PanelVAR") -> pm.Model:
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


def _parameter(model: "PanelVAR", name: str, dims: tuple[str, ...]) -> Any:
    prior = model.priors[name]
    low, high = prior.scipy().support()
    if name == "effect_scale" and np.all(low == 0) and np.all(high == np.inf):
        width = guesses.faint_effect(model.data, model.layout)
        return prior.create(name, dims, default_transform=Softplus(width))
    return prior.create(name, dims)
