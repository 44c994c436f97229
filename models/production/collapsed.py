"""The production function in PyMC, with eta and omega integrated out. See `likelihood`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold

from ..cautions import warn_of_fast_draws
from ..priors import Prior
from ..tensors import CompiledDensity, Softplus
from . import kernel
from .kernel import log_density
from .layout import Layout
from .likelihood import DIMS, System
from .priors import rough_values
from .spells import Spells
from .waves import add_common_shocks

# The data fix an elasticity plus a multiple of its input's response, and the noise's variance
# plus a multiple of productivity's.
_LINEAR_IN = {"response": 1, "sigma_v": 2}


class _Density(CompiledDensity):
    parameters, source = 3, kernel

    @staticmethod
    def evaluate(vector, shocks, nu, a, b, c, d, e, f, g, h):  # type: ignore[no-untyped-def]
        values, slopes, shock_slopes, nu_slope = log_density(
            np.ascontiguousarray(vector),
            np.ascontiguousarray(shocks),
            nu.item(),
            np.ascontiguousarray(a),
            np.ascontiguousarray(b),
            np.ascontiguousarray(c),
            np.ascontiguousarray(d),
            np.ascontiguousarray(e),
            np.ascontiguousarray(f),
            np.ascontiguousarray(g),
            np.ascontiguousarray(h),
        )
        return np.array(values.sum()), slopes, shock_slopes, np.array(nu_slope)


def add_production_model(spells: Spells, priors: Mapping[str, Prior]) -> None:
    """Add the parameters, and the observed inputs and output, to the model in context."""
    system = System(spells)
    values = {}
    for name, prior in priors.items():
        more = {}
        low, high = prior.scipy().support()
        if name in _LINEAR_IN and np.all(low == 0) and np.all(high == np.inf):
            more["default_transform"] = Softplus(rough_values(spells)[name] / 3, _LINEAR_IN[name])
        values[name] = prior.create(name, DIMS[name] or None, **more)
    if spells.common_shocks:
        values["common"] = add_common_shocks(spells, values)
    if spells.data.inputs.any():
        pm.Deterministic("returns_to_scale", spells.data.returns_to_scale(values["beta"]))

    def logp(observed: Any, vector: Any, template: Any) -> Any:
        (rows,) = constant_fold([pt.as_tensor(observed)])
        layout = Layout(system, np.asarray(rows), compress=not spells.student)
        first, shocks, nu = layout.parameters(vector, pt)
        density = _Density()(first, shocks, pt.as_tensor(nu, dtype="float64"), *layout.arguments)
        return density[0] + (layout.constants(nu, pt, pt.gammaln) * layout.endings).sum()

    def random(vector: np.ndarray, template: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        vectors = np.broadcast_to(vector, (*(size or vector.shape[:-1]), vector.shape[-1]))
        draws = [system.draw(each, rng)[0] for each in vectors.reshape(-1, vectors.shape[-1])]
        warn_of_fast_draws()  # Last, since PyMC first tries this function on symbols.
        return np.reshape(draws, (*vectors.shape[:-1], *spells.values.shape))

    pm.CustomDist(
        "inputs_and_output",
        system.pack(values, pt),
        spells.centres,
        logp=logp,
        random=random,
        signature="(parameter),(row,variable)->(row,variable)",
        observed=spells.values,
        dims=("row", "variable"),
    )
