"""The production function in PyMC. The equations are in `system`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..priors import Prior
from ..tensors import Softplus
from .likelihood import DIMS, System
from .priors import rough_values
from .spells import Spells

# The data fix an elasticity plus a multiple of its input's response, and the noise's variance
# plus a multiple of productivity's.
_LINEAR_IN = {"response": 1, "sigma_v": 2}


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
    if spells.data.inputs.any():
        pm.Deterministic("returns_to_scale", spells.data.returns_to_scale(values["beta"]))

    def logp(observed: Any, vector: Any, template: Any) -> Any:
        # The cross-products fold into constants, so the cost does not grow with the firms.
        stacked = system.stack(observed, pt)
        products = (spells.inside.T[:, None, :] * stacked.T) @ stacked
        root = system.root(vector, pt)
        whitening = pt.linalg.solve_triangular(
            root, system.to_residuals(vector), lower=True, check_finite=False
        ).reshape((system.length, system.width, -1))
        squares = ((whitening @ products) * whitening).sum()
        return system.log_scale(root, pt) @ spells.inside.sum(axis=0) - squares / 2

    def random(vector: np.ndarray, template: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        vectors = np.broadcast_to(vector, (*(size or vector.shape[:-1]), vector.shape[-1]))
        draws = [system.draw(each, rng)[0] for each in vectors.reshape(-1, vectors.shape[-1])]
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
