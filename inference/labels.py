"""Between labelled arrays and flat vectors with names such as `beta[log(rd)]`."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
import xarray as xr

from ..models.arrays import SAMPLE_DIMS


def labels(dataset: xr.Dataset, names: Iterable[str]) -> list[str]:
    """ArviZ's label for every element of the named variables, in row-major order."""
    result = []
    for name in names:
        axes = [dataset[dim].to_numpy() for dim in dataset[name].dims if dim not in SAMPLE_DIMS]
        for index in product(*axes):
            result.append(f"{name}[{', '.join(map(str, index))}]" if axes else name)
    return result


def flatten(dataset: xr.Dataset, names: Iterable[str]) -> np.ndarray:
    """The named variables as (chain, draw, element), or (element,) if they are not draws."""
    columns = []
    for name in names:
        leading = [dim for dim in SAMPLE_DIMS if dim in dataset[name].dims]
        values = dataset[name].transpose(*leading, ...).to_numpy()
        columns.append(values.reshape(*values.shape[: len(leading)], -1))
    return np.concatenate(columns, axis=-1)


def unflatten(
    values: np.ndarray, like: xr.Dataset, names: Sequence[str], leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """The inverse of `flatten`: `values` are (*leading, element), and `like` has the shapes."""
    variables, start = {}, 0
    for name in names:
        template = like[name].isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True, missing_dims="ignore")
        block = values[..., start : start + template.size]
        block = block.reshape((*values.shape[:-1], *template.shape))
        variables[name] = xr.DataArray(block, template.coords, (*leading, *template.dims))
        start += template.size
    sizes = zip(leading, values.shape, strict=False)
    return xr.Dataset(variables, coords={dim: np.arange(size) for dim, size in sizes})
