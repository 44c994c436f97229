"""Several fits' estimates in one table and one plot."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from innobayes.errors import OptionError, require_level
from innobayes.inference.result import Fit, format_table
from innobayes.models.base import require_known

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        **{char: f"{{{char}}}" for char in "[*"},  # After \\, these would start its argument.
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Fits by name. The first is the reference for the others."""

    fits: Mapping[str, Fit]
    level: float
    var_names: Sequence[str] | None = None

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per parameter; columns by fit, then `estimate`, `se`, `lower` and `upper`.

        Each later fit also has `gap`, its estimate less the first fit's in the first fit's
        standard errors, and `width_ratio`, its interval's width over the first fit's. Fits of
        the same data are not independent, so the gap describes and does not test.
        """
        parts = {name: self._summary(fit) for name, fit in self.fits.items()}
        rows = list(dict.fromkeys(label for part in parts.values() for label in part.index))
        parts = {name: part.reindex(rows) for name, part in parts.items()}
        first, *later = parts.values()
        for part in later:
            part["gap"] = (part["estimate"] - first["estimate"]) / first["se"]
            part["width_ratio"] = (part["upper"] - part["lower"]) / (
                first["upper"] - first["lower"]
            )
        return pd.concat(parts, axis=1).replace([np.inf, -np.inf], np.nan)

    @cached_property
    def notes(self) -> list[str]:
        """What a reader of the table must know: simulated data, failed fits, different rows."""
        fits = self.fits.items()
        notes = [
            f"{name} is fitted to simulated data." for name, f in fits if f.model.panel.simulated
        ]
        notes += [f"{name} did not converge." for name, fit in fits if not fit.converged]
        notes += [f"{name} averages over several modes." for name, f in fits if f.modes is not None]
        if len({_rows(fit) for fit in self.fits.values()}) > 1:
            sizes = ", ".join(f"{name} {fit.statistics['n_obs']:,}" for name, fit in fits)
            notes.append(f"The fits do not use the same rows ({sizes}).")
        return notes

    @property
    def caption(self) -> str:
        """How to read the table."""
        first, text = next(iter(self.fits)), f"Intervals are {100 * self.level:g}%."
        if len(self.fits) > 1:
            text += (
                f" gap is the distance from {first} in its standard errors; width_ratio is the "
                "interval's width over its."
            )
        return text

    def plot(self) -> "Figure":
        """A forest plot with a panel for each parameter, since their scales differ."""
        from innobayes.diagnostics.forest import forest_plot

        title = " ".join([f"Estimates and {100 * self.level:g}% intervals.", *self.notes])
        return forest_plot(self.table, title)

    def to_latex(self) -> str:
        """A booktabs `tabular`: estimates, with standard errors and intervals beneath."""
        text, names = format_table(self.table), list(self.fits)
        lines = [rf"\begin{{tabular}}{{l{'c' * len(names)}}}", r"\toprule"]

        def row(cells: list[str]) -> str:
            return " & ".join(cells) + r" \\"

        lines += [row(["", *(name.translate(_LATEX) for name in names)]), r"\midrule"]
        for label, cells in text.iterrows():
            for head, pattern, keys in (
                (str(label).translate(_LATEX), "${}$", ["estimate"]),
                ("", "$({})$", ["se"]),
                ("", "$[{}, {}]$", ["lower", "upper"]),
            ):
                values = [[_math(cells[name, key]) for key in keys] for name in names]
                lines.append(row([head, *(pattern.format(*v) if all(v) else "" for v in values)]))
        lines.append(r"\bottomrule")
        key = f"Standard errors in parentheses, {100 * self.level:g}% intervals in brackets."
        across = rf"\multicolumn{{{len(names) + 1}}}{{l}}"
        for note in (key, *self.notes):
            lines.append(row([rf"{across}{{\footnotesize {note.translate(_LATEX)}}}"]))
        return "\n".join([*lines, r"\end{tabular}", ""])

    @property
    def long(self) -> pd.DataFrame:
        """The table with a row for each parameter and fit."""
        table = self.table.rename_axis(columns=["fit", None]).stack(level=0)
        return table[table["estimate"].notna()]

    def _summary(self, fit: Fit) -> pd.DataFrame:
        names = self.var_names and [name for name in self.var_names if name in fit.variables]
        summary = fit.summary(self.level, names)[["estimate", "se", "lower", "upper"]]
        return summary if names or not self.var_names else summary.iloc[:0]

    @property
    def _footer(self) -> list[str]:
        counts = (
            f"{n} has {len(f.warnings)} warning(s)." for n, f in self.fits.items() if f.warnings
        )
        return [self.caption, " ".join([*self.notes, *counts])]

    def __repr__(self) -> str:
        table = format_table(self.long).to_string(index_names=False)
        return "\n".join([table, *(fill(line, 100) for line in self._footer)]).rstrip()

    def _repr_html_(self) -> str:
        footer = "<br>".join(map(escape, self._footer))
        return f"{format_table(self.long).to_html(index_names=False)}<p>{footer}</p>"


def compare(
    *fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    level: float = 0.95,
    var_names: str | Sequence[str] | None = None,
) -> Comparison:
    """Put fits side by side, named by their methods, or by the keys of one mapping."""
    require_level(level)
    named = name_fits(fits[0] if len(fits) == 1 else fits)
    var_names = [var_names] if isinstance(var_names, str) else var_names
    available = dict.fromkeys(name for fit in named.values() for name in fit.variables)
    require_known("variable", var_names or (), available)
    return Comparison(named, level, var_names)


def name_fits(fits: Any) -> dict[str, Fit]:
    """A name for each fit, from one fit, a sequence of them, or a mapping."""
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    listed = listed if isinstance(listed, Sequence) else [listed]
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise OptionError("Give one or more results of fit(model, method).")
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits.items()}
    repeats = Counter(fit.method for fit in listed)
    return {
        fit.method + (f" ({number})" if repeats[fit.method] > 1 else ""): fit
        for number, fit in enumerate(listed, start=1)
    }


def _rows(fit: Fit) -> tuple[float, frozenset]:
    panel = fit.model.panel
    ids = fit.model.sample.frame[[panel.firm, panel.year]]
    return fit.statistics["n_obs"], frozenset(ids.itertuples(index=False, name=None))


def _math(number: str) -> str:
    mantissa, _, exponent = number.partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else number
