"""A study: one model, its methods and their options, read from a TOML file and run."""

import inspect
import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import Any

import pandas as pd

from innobayes.data_prep.files.reading import read_panel
from innobayes.data_prep.files.text import Text
from innobayes.data_prep.progress import announce
from innobayes.diagnostics.comparison import compare
from innobayes.diagnostics.figures import Exhibit
from innobayes.diagnostics.html_report import report
from innobayes.errors import EstimationError, FileError, OptionError, require_count
from innobayes.inference.display import format_table
from innobayes.inference.estimators import settings_for
from innobayes.inference.registry import fit
from innobayes.inference.result import Fit
from innobayes.models.base import Model, require_known
from innobayes.models.priors import Prior
from innobayes.models.register import make_model

_KEYS = {
    "title": str,
    "seed": int,
    "methods": list,
    "data": dict,
    "model": dict,
    "priors": dict,
    "options": dict,
}
_KINDS = {str: "text", int: "a whole number", list: "a list", dict: "a table"}
MAX_BYTES = 2**20
_SLIPS = {
    r'"[^"]*\\': "In a path, write / for each backslash.",
    "[\u2018\u2019\u201c\u201d\u201e]": "Use straight quotes, not a word processor's curly ones.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"^\s*```": "Delete the lines that start with ```.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point and no separators.",
    r"=\s*\[?\s*(?!true|false)[A-Za-z]": "Put text in quotes.",
}


@dataclass(frozen=True)
class Study:
    """What `innobayes run` and `innobayes demo` carry out."""

    title: str
    model: Model
    methods: Mapping[str, Mapping[str, Any]]
    """Each method's options, by its name."""
    seed: int = 1
    description: str = ""
    follow_up: Callable[[Mapping[str, Fit]], Sequence[Exhibit]] = field(default=lambda fits: ())
    """Further results from the fits, for the report. Its tables are printed too."""

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        if not self.methods:
            raise OptionError('A study needs methods, such as methods = ["nuts", "msl"].')
        for method, options in self.methods.items():
            settings_for(self.model, method, options)

    def run(self, folder: Path) -> bool:
        """Fit, save, print and report. Returns whether every method converged.

        Each fit is saved as soon as it ends, and one that fails does not stop the others.
        """
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"Cannot make the folder {folder}: {error.strerror}") from error
        print(f"{self.title}\n\n{self.model}\n", flush=True)
        fits, failures = {}, []
        for number, (method, options) in enumerate(self.methods.items(), start=1):
            announce(f"[{number}/{len(self.methods)}] Fitting by {method}")
            try:
                fits[method] = fit(self.model, method, seed=self.seed, **options)
            except EstimationError as error:
                failures.append(f"{method} failed: {error}")
            else:
                fits[method].save(folder / f"{method}.nc")
        if not fits:
            raise EstimationError("\n".join(failures))

        print(f"\n{compare(fits)}")
        notes = [f"{name}: {text}" for name, each in fits.items() for text in each.warnings]
        print(
            *(fill(f"- {text}", 100, subsequent_indent="  ") for text in failures + notes), sep="\n"
        )
        extra = self.follow_up(fits)
        for exhibit in extra:
            if isinstance(exhibit.content, pd.DataFrame):
                print(f"\n{exhibit.title}\n{format_table(exhibit.content).to_string()}")
        description = " ".join([self.description, *failures]).strip()
        page = report(
            fits, folder / "report.html", title=self.title, description=description, extra=extra
        )
        print(f"\nThe fits are in {folder}, and the report is {page}")
        return not failures and all(each.converged for each in fits.values())


def read_study(path: Path) -> Study:
    """Read a study file. Its data file is found relative to it."""
    text = _parse(path)
    require_known("study setting", text, _KEYS)
    for key, value in text.items():
        if not isinstance(value, _KEYS[key]):
            raise OptionError(f"In {path.name}, {key} must be {_KINDS[_KEYS[key]]}.")
    data, model = dict(text.get("data", {})), dict(text.get("model", {}))
    readable = list(inspect.signature(read_panel).parameters)[1:]
    require_known("setting of [data]", data, ["file", *readable])
    for name, table, keys in (
        ("data", data, ("file", "firm", "year")),
        ("model", model, ("name",)),
    ):
        for key in keys:
            if not isinstance(table.get(key), str):
                raise OptionError(f'In {path.name}, [{name}] needs {key} = "...".')

    for key, value in data.items():
        if key != "step" and not isinstance(value, str):
            raise OptionError(f"In {path.name}, {key} must be text, in quotes.")
    # In TOML's double quotes, the \f of data\firms.csv is a form feed.
    if re.search(r"[\x00-\x1f]", data["file"]):
        raise OptionError(f"In {path.name}, write / for each backslash in the path of file.")

    methods = [str(method) for method in text.get("methods", [])]
    options = text.get("options", {})
    require_known("method under [options]", options, methods)
    if not all(isinstance(each, dict) for each in options.values()):
        raise OptionError(f"In {path.name}, options go by method, as in [options.nuts].")
    priors = {name: _prior(name, each) for name, each in text.get("priors", {}).items()}
    file = os.path.expanduser(data.pop("file").replace("\\", "/"))
    panel = read_panel(path.parent / file, **data)
    return Study(
        title=text.get("title", path.stem),
        model=make_model(model.pop("name"), panel, model, priors),
        methods={method: options.get(method, {}) for method in methods},
        seed=text.get("seed", 1),
    )


def _parse(path: Path) -> dict[str, Any]:
    def require_size(size: int) -> None:
        if size > MAX_BYTES:
            raise FileError(
                f"{path.name} is over the limit of {MAX_BYTES / 2**20:g} MiB for a study file. "
                "If it holds data, name it under [data] in a study file."
            )

    try:
        source = Text.survey(path.name, partial(path.open, "rb"), require_size=require_size)
        # Text pasted from a web page has no-break spaces.
        text = "".join(source.chunks()).replace("\u00a0", " ")
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}") from error
    if not text.strip():
        raise FileError(f"{path.name} is empty.")
    if not source.encoding.startswith("utf"):
        announce(f"{path.name} is not UTF-8, and was read as {source.encoding}.")
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise FileError(f"{path.name} is not valid TOML: its lists nest too deeply.") from error
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:200] if place else ""
        hint = next((hint for slip, hint in _SLIPS.items() if re.search(slip, line)), "")
        shown = f"\n  {line}\n{hint}".rstrip()
        raise FileError(f"{path.name} is not valid TOML: {error}{shown}") from error


def _prior(name: str, table: Any) -> Prior:
    if not isinstance(table, dict) or "distribution" not in table:
        raise OptionError(
            f'Write the prior as {name} = {{ distribution = "Normal", mu = 0, sigma = 1 }}.'
        )
    return Prior(**table)
