"""A fit as one netCDF file: its draws, its data and its settings as JSON. Nothing is pickled."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from innobayes.data_prep.files import replacing
from innobayes.data_prep.panel import Panel
from innobayes.errors import FileError, InnobayesError
from innobayes.inference.result import Fit
from innobayes.models.base import make_model
from innobayes.models.priors import Prior

FORMAT_VERSION = 1
_PANEL_SETTINGS = ("firm", "year", "industry", "step", "simulated", "notes")


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write `fit` to `path`. An earlier file there stays whole unless this succeeds."""
    model = fit.model
    description = {
        "panel": {name: getattr(model.panel, name) for name in _PANEL_SETTINGS},
        "model": type(model).__name__,
        "options": model.options,
        # The defaults too, so that a later change to them cannot alter this fit.
        "priors": {name: prior.to_dict() for name, prior in model.priors.items()},
        "chosen_priors": {name: prior.to_dict() for name, prior in model.chosen_priors.items()},
        "method": fit.method,
        "settings": fit.settings,
        "statistics": fit.statistics,
        "warnings": fit.warnings,
        "converged": fit.converged,
        "parameters": fit.parameters,
    }
    tree = fit.idata.copy()
    tree["panel"] = xr.Dataset({"parquet": ("byte", _to_bytes(model.panel.frame))})
    tree.attrs = {
        "innobayes_format": FORMAT_VERSION,
        "innobayes_fit": json.dumps(description, default=_plain),
    }
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileError(f"There is no file {file}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            tree = opened.load()
        version = tree.attrs.get("innobayes_format")
        if version is None:
            raise FileError(f"{file.name} is a netCDF file, but not a fit saved by innobayes.")
        if version > FORMAT_VERSION:
            raise FileError(
                f"{file.name} has format version {version}, and this innobayes reads up to "
                f"{FORMAT_VERSION}. Upgrade innobayes."
            )
        return _restore(tree)
    except InnobayesError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise FileError(
            f"{file.name} is not a saved fit, or it is cut short or damaged: {error}"
        ) from error


def _restore(tree: xr.DataTree) -> Fit:
    saved = json.loads(tree.attrs["innobayes_fit"])
    frame = pd.read_parquet(io.BytesIO(tree["panel"]["parquet"].to_numpy().tobytes()))
    priors, chosen = (
        {name: Prior(**values) for name, values in saved[key].items()}
        for key in ("priors", "chosen_priors")
    )
    model = make_model(saved["model"], Panel(frame, **saved["panel"]), saved["options"], priors)
    model.__dict__["_chosen_priors"] = chosen
    idata = tree.drop_nodes("panel")
    idata.attrs = {}
    return Fit(
        model=model,
        method=saved["method"],
        settings=saved["settings"],
        idata=idata,
        statistics=saved["statistics"],
        warnings=tuple(saved["warnings"]),
        converged=saved["converged"],
        parameters=tuple(saved["parameters"]),
    )


def _to_bytes(frame: pd.DataFrame) -> np.ndarray:
    # Parquet has no column of mixed types, so those are kept as text.
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name]) in ("mixed", "mixed-integer", "unknown-array"):
            frame[name] = frame[name].astype(str)
    return np.frombuffer(frame.to_parquet(), dtype=np.uint8)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | pd.Index):
        return value.tolist()
    raise FileError(f"The setting {value!r:.60} is not a plain value, so it cannot be saved.")
