"""A warning for any fit whose columns hold a value far from all the others."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..data_prep.codes import as_numbers, wild
from ..data_prep.errors import listing
from ..data_prep.spelling import folded
from .base import Model
from .cautions import Caution


def wild_values(model: Model) -> list[Caution]:
    """A warning for each column that the model names and that has wild values in its firms."""
    panel, cautions = model.panel, []
    named = {folded(name) for name in (*_names(model.options), *model.roles.inputs)}
    rows = np.flatnonzero(panel.column(panel.firm).isin(model.sample.firms))
    for name, column in panel.frame.items():
        if folded(name) not in named or name in panel._ids or column.dtype.kind not in "iufO":
            continue
        if column.dtype == "category" or (column.dtype.kind == "O" and as_numbers(column)[1].size):
            continue
        values = panel.numeric(name).to_numpy()[rows]
        if found := wild(values):
            marked = np.isin(values, found)
            rest, first = values[~marked & np.isfinite(values)], marked.argmax()
            text = (
                f"{name} has {marked.sum():,} extreme value(s), "
                f"{listing(f'{x:.10g}' for x in found)}, while the others lie between "
                f"{rest.min():.4g} and {rest.max():.4g}: "
                f"{panel.describe(rows[first], float(values[first]))}. If they are codes for "
                "missing or mistakes, blank them and fit again."
            )
            cautions.append(Caution(text, "wild_values"))
    return cautions


def _names(option: Any) -> Iterator[str]:
    """What may be a column's name in a model's options, apart from the categories in C()."""
    if isinstance(option, str):
        yield option
        text = re.sub(r"\bC\([^()]*\)", "", option)
        yield from (quoted or word for quoted, word in re.findall(r"`([^`]*)`|(\w+)", text))
    elif isinstance(option, Mapping | list | tuple):
        for each in option.values() if isinstance(option, Mapping) else option:
            yield from _names(each)
