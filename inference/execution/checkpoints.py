"""Finished pieces of a long run on disk, found again by what went into them. No pickle."""

import dataclasses
import hashlib
import json
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import joblib
import numpy as np
import pandas as pd
import xarray as xr
from platformdirs import user_cache_path

from ...data_prep.errors import FileError
from ...data_prep.files.writing import replacing
from ...data_prep.panel import Panel
from ..result import Fit
from ..storage import load


class Checkpoints:
    """A file for each piece, named by its function, its arguments and this release's code."""

    def __init__(self, work: Callable[..., Any], pieces: Mapping[Any, tuple], folder: Any) -> None:
        self._required = folder is not None
        place = Path(folder).expanduser() if self._required else user_cache_path("innobayes")
        try:
            place.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            if self._required:
                raise FileError(f"Cannot make the folder {place}: {error.strerror}") from error
        seen: dict[int, tuple[Any, str]] = {}
        self._paths = {
            name: place / f"{_digest((_code(), work, name, arguments), seen)}.npz"
            for name, arguments in pieces.items()
        }

    def finished(self) -> dict[Any, Any]:
        """The results on disk. A damaged file counts as unfinished."""
        found = {}
        for name, path in self._paths.items():
            with (
                suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
                path.open("rb") as file,
                np.load(file, allow_pickle=False) as arrays,
            ):
                found[name] = _decode(json.loads(str(arrays["layout"])), arrays)
        return found

    def keep(self, name: Any, result: Any) -> None:
        """Write one result. An unwritable cache only loses the chance to resume."""
        arrays: dict[str, Any] = {}
        try:
            layout = json.dumps(_encode(result, arrays))
            with replacing(self._paths[name]) as temporary, temporary.open("wb") as file:
                np.savez(file, layout=layout, allow_pickle=False, **arrays)
        except OSError:
            if self._required:
                raise

    def clear(self) -> None:
        """Remove this run's files."""
        for path in self._paths.values():
            with suppress(OSError):
                path.unlink()


def fingerprint(value: Any) -> str:
    """A digest that is equal for equal models, data and settings, in any process."""
    return _digest(value, {})


@cache
def _code() -> str:
    """A digest of the layers that compute, so that no piece outlives a change to them."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for layer in ("data_prep", "models", "inference", "diagnostics"):
        for path in sorted((root / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _digest(value: Any, seen: dict[int, tuple[Any, str]]) -> str:
    if id(value) not in seen:
        parts = _parts(value)
        if parts is None:
            text = joblib.hash(value, "sha1")
        else:
            inner = [type(value).__name__, *(_digest(part, seen) for part in parts)]
            text = hashlib.sha1(" ".join(inner).encode()).hexdigest()
        seen[id(value)] = value, text  # Holding the value keeps its id from being reused.
    return seen[id(value)][1]


def _parts(value: Any) -> list[Any] | None:
    """What defines `value`, without what it has cached; None for a value hashed whole."""
    match value:
        case Panel():
            names = ("frame", "firm", "year", "industry", "step", "simulated", "frequency")
            return [getattr(value, name) for name in names]
        case pd.DataFrame():
            rows = pd.util.hash_pandas_object(value).to_numpy()
            levels = [list(map(str, getattr(kind, "categories", ()))) for kind in value.dtypes]
            return [list(map(str, value.columns)), list(map(str, value.dtypes)), levels, rows]
        case xr.DataTree():
            return [(node.path, node.to_dataset()) for node in value.subtree]
        case xr.Dataset():
            return [(str(k), v.dims, v.to_numpy()) for k, v in value.variables.items()]
        case FunctionType():
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return [value.__qualname__, value.__code__, value.__defaults__, cells]
        case CodeType():
            return [value.co_code, value.co_names, value.co_consts]
        case type():
            return [value.__module__, value.__qualname__]
        case frozenset():
            return sorted(map(repr, value))
        case property() | cached_property():
            return [value.fget if isinstance(value, property) else value.func]
        case partial():
            return [value.func, value.args, value.keywords]
        case Mapping():
            return list(value.items())
        case list() | tuple():
            return list(value)
    if hasattr(type(value), "compile_logp"):  # A PyMC model, which holds local functions.
        return [import_module("cloudpickle").dumps(value)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, each.name) for each in dataclasses.fields(value)]
        return [fields, *_users_methods(type(value))]
    return None


def _users_methods(kind: type) -> list[Any]:
    """The code of a model that its user wrote, and may have mended since the last run."""
    own = (each for each in kind.__mro__ if not each.__module__.startswith("innobayes."))
    return [
        member
        for each in own
        for name, member in vars(each).items()
        if isinstance(member, FunctionType | property | cached_property) and name[:2] != "__"
    ]


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """A JSON layout whose large parts go into `arrays`."""
    key = str(len(arrays))
    match value:
        case Fit():
            with tempfile.TemporaryDirectory() as folder:
                value.save(Path(folder, "fit.nc"))
                arrays[key] = np.fromfile(Path(folder, "fit.nc"), np.uint8)
            return {"fit": key}
        case np.ndarray():
            arrays[key] = value
            return {"array": key}
        case np.generic():
            return value.item()
        case Mapping():
            return {"mapping": [[_encode(x, arrays) for x in pair] for pair in value.items()]}
        case tuple():
            return {"tuple": [_encode(each, arrays) for each in value]}
        case list():
            return [_encode(each, arrays) for each in value]
    return value


def _decode(layout: Any, arrays: Any) -> Any:
    match layout:
        case {"fit": key}:
            with tempfile.TemporaryDirectory() as folder:
                arrays[key].tofile(Path(folder, "fit.nc"))
                return load(Path(folder, "fit.nc"))
        case {"array": key}:
            return arrays[key]
        case {"mapping": pairs}:
            return dict(_decode(pairs, arrays))
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case list():
            return [_decode(each, arrays) for each in layout]
    return layout
