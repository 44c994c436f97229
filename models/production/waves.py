"""The common shocks in PyMC, and the coordinates in which samplers move them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from . import common
from .likelihood import DIMS
from .priors import rough_values
from .spells import Spells


class _Waves(Transform):
    """Common shocks as waves over the years, each in units of its rough posterior spread.

    The data fix a large industry's shocks, and the prior a small one's, so neither the centred
    nor the non-centred form suits all. `precision`, (industry, wave), is roughly the data's.
    """

    name, ndim_supp = "waves", 1

    def __init__(self, basis: np.ndarray, precision: np.ndarray) -> None:
        self.basis, self.precision = basis, precision

    def _spread(self, covariance: Any) -> Any:
        prior = ((covariance.reshape(self.basis.shape) @ self.basis) * self.basis).sum(axis=0)
        return (self.precision + 1 / prior) ** -0.5

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value @ self.basis / self._spread(inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return (value * self._spread(inputs[-1])) @ self.basis.T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._spread(inputs[-1])).sum(axis=-1)


def add_common_shocks(spells: Spells, values: Mapping[str, Any]) -> Any:
    """Add `common`, (industry, year), to the model in context."""
    t, rough = common.periods(spells), rough_values(spells)
    shapes = np.cos(np.pi * np.outer(t / len(t) + 0.5, np.arange(len(t))))
    shapes[:, 1] = t  # The trend must be one wave, or the others could not shrink without it.
    basis = np.linalg.qr(shapes)[0]
    own = {"common_level": rough["sigma_eta"], "common_sigma": rough["sigma_xi"]}
    own |= {"common_rho": rough["rho"], "common_trend": np.zeros(())}
    noise = common.covariance(own, t) + rough["sigma_v"] ** 2 * np.eye(len(t))
    firms = np.bincount(spells.cells // len(t)) / len(t)
    waves = _Waves(basis, firms[:, None] / np.diag(basis.T @ noise @ basis))
    law = np.zeros(len(t)), common.covariance(values, t, pt)
    return pm.MvNormal("common", *law, dims=DIMS["common"], default_transform=waves)
