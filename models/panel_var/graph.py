"""The panel VAR in PyMC, with the firm effects integrated out.

Real data often put the effects' covariance near zero. On a log scale its diagonal would then
have a long flat tail beside a cliff, so it moves on a scale that is logarithmic only where the
data cannot tell it from zero.
"""

from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.raise_op import Assert

from innobayes.models.panel_var import guesses, kernel
from innobayes.models.panel_var.simulate import draw_variables

if TYPE_CHECKING:
    from innobayes.models.panel_var.model import PanelVAR


class LogLikelihood(Op):
    """`kernel.evaluate` in a graph: (theta, rows, table) to the value and its gradient."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor(each) for each in inputs], [pt.dscalar(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        theta, rows, table = inputs
        value, gradient, _ = kernel.evaluate(theta.copy(), rows.copy(), table.astype(np.int64))
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        from pytensor.gradient import DisconnectedType, grad_not_implemented

        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("The panel VAR's likelihood has first derivatives only.")
        data = (grad_not_implemented(self, at, inputs[at]) for at in (1, 2))
        return [cotangents[0] * outputs[1], *data]


@register_funcify_default_op_cache_key(LogLikelihood)
def _in_numba(op: Any, **_: Any) -> tuple[Any, int]:
    evaluate = kernel.evaluate

    @numba_njit
    def loglik(theta: np.ndarray, rows: np.ndarray, table: np.ndarray) -> Any:
        value, gradient, _ = evaluate(theta.copy(), rows.copy(), table.astype(np.int64))
        return np.array(value if np.isfinite(value) else -np.inf), gradient

    # PyTensor's cache of compiled graphs must not outlive a change to the kernel.
    return loglik, int(sha256(Path(kernel.__file__).read_bytes()).hexdigest()[:12], 16)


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
        return prior.create(name, dims, default_transform=_Softplus(width))
    return prior.create(name, dims)


class _Softplus(Transform):
    """Maps the real line onto the positive numbers: linear above `width`, exponential below."""

    name = "softplus"

    def __init__(self, width: np.ndarray) -> None:
        self.width = width

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.width + pt.log1mexp(-value / self.width)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.width * pt.softplus(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.width) - pt.softplus(-value)
