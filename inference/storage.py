"""Open a saved fit, of this release or an earlier one."""

import io
import json
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import FileError, InnobayesError, OptionError
from ..data_prep.panel import Panel
from ..models.base import Model
from ..models.cautions import OTHER, Caution
from ..models.custom import Detached, wrote
from ..models.priors import Prior
from ..models.register import MODELS, make_model
from .graphs.own_graph import describes
from .labels import labels
from .result import Fit
from .saving import FORMAT_VERSION, save

__all__ = ["FORMAT_VERSION", "load", "save"]


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote.

    Parameters
    ----------
    path
        The file.
    model
        The model that was fitted, if it is your own class or has your own graph. A file holds no
        code, so without it such a fit has its draws and tables, but cannot predict or be refitted.

    Returns
    -------
    Fit
        The fit, with its data and settings.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> ib.load("fit.nc").method
    'ml'
    """
    if not isinstance(model, Model | None):
        raise OptionError(
            f"model must be a model, such as model.with_graph(graph), not {type(model).__name__}."
        )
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
        fit = _restore(file, json.loads(description), model)
    except InnobayesError:
        raise
    except Exception as error:  # Each layer of the file has its own exceptions for damage.
        raise FileError(
            f"{file.name} is not a saved fit, or it is cut short or damaged: {error}"
        ) from error
    return fit if model is None else _given_back(fit, model)


def _restore(file: Path, saved: dict[str, Any], given: Model | None) -> Fit:
    with h5netcdf.File(file, "r") as root:
        frame = pd.read_parquet(io.BytesIO(root["panel/parquet"][:].tobytes()))
        codes = root["panel/reason"][:] if "custom" in saved else None
    for name, categories in saved.get("categories", {}).items():
        frame[name] = pd.Categorical(frame[name], categories)
    priors, chosen = (
        {name: Prior(**values) for name, values in saved[key].items()}
        for key in ("priors", "chosen_priors")
    )
    panel = Panel._restored(frame, saved["panel"])
    model: Model
    if about := saved.get("custom"):
        original = None
        if about["origin"]:
            with suppress(InnobayesError):  # A subclass may accept what its parent refuses.
                original = make_model(about["origin"], panel, saved["options"], priors)
        reasons = np.array(about["reasons"], dtype=object)[codes]
        original = original and original.restored(chosen)
        model = Detached(panel, original, about=about, reasons=reasons)
    elif given is not None and saved["model"] not in MODELS:  # A subclass, saved by release 0.1.0.
        model = Detached(panel, about={"title": saved["model"]}, reasons=given.sample.reasons)
    else:
        model = make_model(saved["model"], panel, saved["options"], priors).restored(chosen)
    with xr.open_datatree(file, engine="h5netcdf") as opened:
        idata = opened.drop_nodes("panel").load()
    idata.attrs = {}
    return Fit(
        model=model,
        method=saved["method"],
        settings=saved["settings"]
        | {k: tuple(saved["settings"][k]) for k in saved.get("tuples", ())},
        idata=idata,
        statistics=saved["statistics"],
        warnings=_cautions(saved, idata),
        converged=saved["converged"],
        parameters=tuple(saved["parameters"]),
    )


def _given_back(fit: Fit, model: Model) -> Fit:
    """`fit` with `model`, which must be the one that was fitted."""
    saved, groups = fit.model, fit.sampled
    if model._title != saved._title:
        raise OptionError(f"This is a fit of {saved._title}, not of {model._title}.")
    first, second = (each.panel.frame.select_dtypes("number") for each in (saved, model))
    shared = first.columns.intersection(second.columns)
    same = len(first) == len(second) and np.array_equal(saved.sample.keep, model.sample.keep)
    if not (same and first[shared].astype(float).equals(second[shared].astype(float))):
        raise OptionError("This model has other rows or values than the one that was fitted.")
    if fit.bayesian and "equations" in groups["log_prior"].attrs:
        densities = [groups[name].to_dataset() for name in ("log_prior", "log_likelihood")]
        trusted = wrote(model, "log_likelihood")
        same = describes(model.build(), fit.posterior, densities, likelihood=not trusted)
    else:
        same = isinstance(saved, Detached) and saved.about.get("text") in (None, repr(model))
        same = same or repr(saved) == repr(model)
    if not same:
        raise OptionError(
            "This is not the model that was fitted: its options, priors, equations or data "
            "differ. ib.load(path).model prints the one that was."
        )
    return replace(fit, model=model)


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
