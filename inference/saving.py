"""A fit as one netCDF file: its draws, its data and its settings as JSON. Nothing is pickled."""

import io
import json
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import FileError
from ..data_prep.files.writing import replacing
from ..models.cautions import Caution
from ..models.custom import Detached, WithGraph, origin
from ..models.register import MODELS
from .estimators import methods
from .record import Record

FORMAT_VERSION = 1


def save(fit: Record, path: str | os.PathLike[str]) -> None:
    """Write `fit` to `path`. An earlier file there stays whole unless this succeeds."""
    model, frame = fit.model, fit.model.panel.frame
    custom = MODELS.get(type(model).__name__) is not type(model)
    plain = origin(model) if custom else model
    priors = (plain.priors, plain.chosen_priors) if plain else ({}, {})
    description = {
        "panel": model.panel._settings,
        # Parquet keeps the order of categories only if they are text.
        "categories": {
            name: column.cat.categories for name, column in frame.items() if _is_coded(column)
        },
        "model": type(model).__name__,
        "options": plain.options if plain else {},
        # The defaults too, so that a later change to them cannot alter this fit.
        "priors": {name: prior.to_dict() for name, prior in priors[0].items()},
        "chosen_priors": {name: prior.to_dict() for name, prior in priors[1].items()},
        "method": fit.method,
        "settings": fit.settings,
        "tuples": [name for name, value in fit.settings.items() if isinstance(value, tuple)],
        "statistics": fit.statistics,
        "warnings": fit.warnings,
        "cautions": [[each.code, *each.parameters] for each in map(Caution.of, fit.warnings)],
        "converged": fit.converged,
        "parameters": fit.parameters,
    }
    stored = {"parquet": ("byte", _to_bytes(frame))}
    if custom:
        codes, reasons = pd.factorize(model.sample.reasons)
        stored["reason"] = "row", codes
        origins = {"origin": plain and type(plain).__name__, "reasons": reasons}
        description |= {"model": model._title, "custom": _about(fit) | origins}
    tree = fit.idata.copy()
    tree["panel"] = xr.Dataset(stored)
    tree.attrs = {
        "innobayes_format": FORMAT_VERSION,
        "innobayes_fit": json.dumps(description, default=_plain),
    }
    with replacing(path) as temporary, io.BytesIO() as content, _without_cluster():
        # Built in memory, since HDF5 ends the process if the disk fills while it writes.
        tree.to_netcdf(content, engine="h5netcdf", encoding=_compression(tree))
        temporary.write_bytes(content.getvalue())


def _compression(tree: xr.DataTree) -> dict[str, Any]:
    """Lossless, and only for arrays that are large enough to repay HDF5's overhead."""
    how = {"zlib": True, "complevel": 1, "shuffle": True}
    return {
        node.path: {
            name: how
            for name, x in node.data_vars.items()
            if x.dtype.kind in "fiu" and x.size > 5000
        }
        for node in tree.subtree
    }


def _about(fit: Record) -> dict[str, Any]:
    """What tables and reports need of a user's model, whose code a file cannot hold."""
    model = fit.model
    if isinstance(model, Detached):
        return dict(model.about)
    method = methods(model).get(fit.method)
    how = "model.with_graph(graph)" if isinstance(model, WithGraph) else f"{model._title}(...)"
    return {
        "title": model._title,
        "text": repr(model),
        "parameters": fit.parameters,
        "effects": method.effects_of(model, fit.settings) if method else model.effects_in_words,
        "conditioning": model.conditioning,
        "advice": (
            f"This needs the graph and code of {model._title}, which a saved fit does not hold. "
            f"Make the model again, and open the file with ib.load(path, model={how})."
        ),
    }


def _without_cluster() -> AbstractContextManager[object]:
    """While a Dask client is open, xarray asks it for a lock, which fails for a file in memory."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler="synchronous") if dask else nullcontext()


def _to_bytes(frame: pd.DataFrame) -> np.ndarray:
    columns = {name: _storable(column) for name, column in frame.items()}
    return np.frombuffer(pd.DataFrame(columns).to_parquet(), dtype=np.uint8)


def _is_coded(column: pd.Series) -> bool:
    return column.dtype == "category" and column.cat.categories.dtype.kind in "biuf"


def _storable(column: pd.Series) -> pd.Series:
    """The column itself, or its values as text if Parquet cannot hold them, as for mixed types."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype == "category" and not _is_coded(column):
        labels = [str(each) for each in column.cat.categories]
        if len(set(labels)) == len(labels):
            return column.cat.rename_categories(labels)
    if column.dtype.kind in "biufmM" or column.dtype == "str":
        return column
    try:
        pd.read_parquet(io.BytesIO(column.to_frame().to_parquet()))
    except (TypeError, ValueError, OverflowError, NotImplementedError):
        return column.astype(str)
    return column


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | pd.Index):
        return value.tolist()
    raise FileError(f"The setting {value!r:.60} is not a plain value, so it cannot be saved.")
