"""Array helpers that several models share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")


def demean(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`values`, (row, column), less their group's mean."""
    sums = np.zeros((groups.max() + 1, values.shape[1]))
    np.add.at(sums, groups, values)
    return values - sums[groups] / np.bincount(groups)[groups, None]


def lengths(columns: np.ndarray) -> np.ndarray:
    """Each column's length, with 1 for a column of zeros, to divide by."""
    norms = np.linalg.norm(columns, axis=-2)
    return np.where(norms > 0, norms, 1)


def each_draw(draws: xr.Dataset) -> Iterator[dict[Any, np.ndarray]]:
    """Every draw's values by name, chain by chain."""
    arrays = {name: variable.to_numpy() for name, variable in draws.items()}
    for at in np.ndindex(*(draws.sizes[dim] for dim in SAMPLE_DIMS if dim in draws.dims)):
        yield {name: array[at] for name, array in arrays.items()}
