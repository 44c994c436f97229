"""A value for each draw and each row or firm, which a large fit computes only when it is read."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from .arrays import SAMPLE_DIMS

_MOST_KEPT = 2**25  # numbers, or 256 MiB
type OfDraw = Callable[[Mapping[Any, np.ndarray]], np.ndarray]


def pointwise(function: OfDraw, posterior: xr.Dataset, dim: str, labels: Any) -> xr.DataArray:
    """(chain, draw, `dim`): `function` of each draw. It must pickle, since a fit may travel."""
    table = _Table(function, posterior, len(labels))
    whole = np.prod(table.shape) <= _MOST_KEPT
    data = table.part((slice(None),) * 3) if whole else indexing.LazilyIndexedArray(table)
    coords = {dim: labels, **{name: posterior[name] for name in SAMPLE_DIMS}}
    return xr.DataArray(xr.Variable((*SAMPLE_DIMS, dim), data), coords)


class _Table(BackendArray):
    def __init__(self, function: OfDraw, posterior: xr.Dataset, size: int) -> None:
        self._function, self._draws = function, {k: x.to_numpy() for k, x in posterior.items()}
        self.shape = (*(posterior.sizes[dim] for dim in SAMPLE_DIMS), size)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.part)

    def part(self, key: tuple) -> np.ndarray:
        """The values at three slices or integers."""
        chains, draws, units = (np.arange(n)[at] for n, at in zip(self.shape, key, strict=True))
        found = np.empty((chains.size, draws.size, units.size))
        for i, j in np.ndindex(found.shape[:2]):
            at = chains.flat[i], draws.flat[j]
            found[i, j] = self._function({k: x[at] for k, x in self._draws.items()})[key[2]]
        return found.reshape(*chains.shape, *draws.shape, *units.shape)
