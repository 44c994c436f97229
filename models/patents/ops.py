"""The patent model's compiled likelihood in a PyMC graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..tensors import CompiledDensity
from . import kernel
from .data import CountData


class Shares(CompiledDensity):
    """`kernel.shares` in a graph."""

    parameters = 5
    source = kernel

    @staticmethod
    def evaluate(
        index: Any, loadings: Any, shape: Any, level: Any, size: Any, counts: Any, mask: Any
    ) -> Any:
        value, d_index, d_loadings, d_shape, d_level, d_size = kernel.shares(
            index, loadings, shape, level, size, counts, mask
        )
        total = np.array(value if np.isfinite(value) else -np.inf)
        return total, d_index, d_loadings, d_shape, d_level, d_size


def log_density(
    data: CountData, index: Any, loadings: Any, shape: Any, level: Any = None, size: Any = 0.0
) -> Any:
    """Of all the counts: multinomial, or negative binomial given `level` and `size`."""
    zeros = np.zeros(len(data.counts))
    arrays = data.counts.astype(float), np.where(data.observed, 0, -1e100)
    given = zeros + loadings, shape, zeros if level is None else level, np.zeros(1) + size
    total = Shares()(index, *given, *arrays)[0]
    if level is None:
        return total + data.arrangements.sum()
    counts, places = data.distinct_counts
    return total + (np.bincount(places) * without_means(counts, size)).sum()


def without_means(counts: Any, size: Any) -> Any:
    """The terms of each count's negative binomial log density that do not depend on its mean."""
    ways = pt.gammaln(counts + size) - pt.gammaln(size) - pt.gammaln(counts + 1.0)
    return ways - counts * pt.log(size)
