"""Open a saved fit, of this release or an earlier one."""

import io
import json
import os
import re
from pathlib import Path
from typing import Any

import h5netcdf
import pandas as pd
import xarray as xr

from ..data_prep.errors import FileError, InnobayesError
from ..data_prep.panel import Panel
from ..models.cautions import OTHER, Caution
from ..models.priors import Prior
from ..models.register import make_model
from .labels import labels
from .result import Fit
from .saving import FORMAT_VERSION, save

__all__ = ["FORMAT_VERSION", "load", "save"]


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileError(f"There is no file {file}.")
    try:
        # The version comes first: a newer layout may not open as this one does.
        with h5netcdf.File(file, "r") as root:
            version = root.attrs.get("innobayes_format")
            description = root.attrs.get("innobayes_fit")
        if version is None:
            raise FileError(f"{file.name} is a netCDF file, but not a fit saved by innobayes.")
        if version > FORMAT_VERSION:
            raise FileError(
                f"{file.name} has format version {version}, and this innobayes reads up to "
                f"{FORMAT_VERSION}. Upgrade innobayes."
            )
        return _restore(file, json.loads(description))
    except InnobayesError:
        raise
    except Exception as error:  # Each layer of the file has its own exceptions for damage.
        raise FileError(
            f"{file.name} is not a saved fit, or it is cut short or damaged: {error}"
        ) from error


def _restore(file: Path, saved: dict[str, Any]) -> Fit:
    with h5netcdf.File(file, "r") as root:
        frame = pd.read_parquet(io.BytesIO(root["panel/parquet"][:].tobytes()))
    for name, categories in saved.get("categories", {}).items():
        frame[name] = pd.Categorical(frame[name], categories)
    priors, chosen = (
        {name: Prior(**values) for name, values in saved[key].items()}
        for key in ("priors", "chosen_priors")
    )
    panel = Panel._restored(frame, saved["panel"])
    model = make_model(saved["model"], panel, saved["options"], priors)
    with xr.open_datatree(file, engine="h5netcdf") as opened:
        idata = opened.drop_nodes("panel").load()
    idata.attrs = {}
    return Fit(
        model=model.restored(chosen),
        method=saved["method"],
        settings=saved["settings"]
        | {k: tuple(saved["settings"][k]) for k in saved.get("tuples", ())},
        idata=idata,
        statistics=saved["statistics"],
        warnings=_cautions(saved, idata),
        converged=saved["converged"],
        parameters=tuple(saved["parameters"]),
    )


def _cautions(saved: dict[str, Any], idata: xr.DataTree) -> tuple[Caution, ...]:
    if "cautions" in saved:
        pairs = zip(saved["warnings"], saved["cautions"], strict=True)
        return tuple(Caution(text, *details) for text, details in pairs)
    # Release 0.1.0 kept only the text. `a` is a parameter, and also an English word.
    known = labels(idata["posterior"].to_dataset(), saved["parameters"])
    found = []
    for text in saved["warnings"]:
        words = {*re.findall(r"\w{2,}", text), text.split(" ")[0]}
        named = (label for label in known if label in (text if "[" in label else words))
        code = "weak_instruments" if text.startswith("Weak instruments") else OTHER
        found.append(Caution(text, code, *named))
    return tuple(found)
