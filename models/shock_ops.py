"""Counts with each firm's effect and own shock integrated out, in a PyMC graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from . import shock_kernel
from .shocks import ShockedCounts
from .tensors import CompiledDensity


class Laplace(CompiledDensity):
    """`shock_kernel.laplace`, summed over firms."""

    parameters = 3
    source = shock_kernel

    @staticmethod
    def evaluate(base: Any, centre: Any, scalars: Any, counts: Any, start: Any, spans: Any) -> Any:
        value, d_base, d_centre, d_scalars, _ = shock_kernel.laplace(
            base.copy(), centre.copy(), scalars.copy(), counts.copy(), start.copy(), spans.copy()
        )
        total = value.sum()
        return (
            np.array(total if np.isfinite(total) else -np.inf),
            d_base,
            d_centre,
            d_scalars.sum(0),
        )


def log_density(data: ShockedCounts, base: Any, centre: Any, scalars: Any, flat: bool) -> Any:
    """The log density of all the counts. The arguments are those of the kernel."""
    return Laplace()(base, centre, scalars, *data.arrays)[0] + pt.constant(
        data.constant(flat).sum()
    )
