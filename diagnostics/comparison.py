"""Several fits' estimates in one table and one plot."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import OptionError, require_level
from ..inference.display import Displayed, Section
from ..inference.result import Fit, basis
from ..inference.sampling.convergence import Verdict
from ..inference.uncertainty import honesty
from ..models.base import require_known
from . import exports
from .disagreement import disagreements, same_rows
from .foreign import as_fit
from .ranking import Ranking, rank

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Destination = str | os.PathLike[str] | None
type Draws = Fit | xr.DataTree
_MOST_PRINTED = 6
_JACKKNIFE = ", jackknife"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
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
        return _side_by_side({name: self._summary(fit) for name, fit in self.fits.items()})

    @cached_property
    def notes(self) -> list[str]:
        """What a reader of the table must know: simulated data, failed fits, different rows."""
        fits = self.fits.items()
        simulated = [name for name, fit in fits if fit.model.panel.simulated]
        if 1 < len(simulated) == len(fits):
            simulated = ["Each"]
        notes = [f"{name} is fitted to simulated data." for name in simulated]
        notes += [f"{name} did not converge." for name, fit in fits if not fit.converged]
        notes += [f"{name} averages over several modes." for name, f in fits if f.modes is not None]
        counted = [fit for _, fit in fits if np.isfinite(fit.statistics["n_obs"])]
        if not all(same_rows(counted[0], fit) for fit in counted[1:]):
            sizes = ", ".join(f"{name} {fit.statistics['n_obs']:,}" for name, fit in fits)
            notes.append(f"The fits do not use the same rows ({sizes}).")
        return notes

    @property
    def caption(self) -> str:
        """How to read the table."""
        first, text = next(iter(self.fits)), f"Intervals are {100 * self.level:g}%."
        if len(self.fits) > 1:
            text += (
                f" gap is an estimate less that of {first}, in the standard errors of {first}. "
                f"width_ratio is an interval's width divided by that of {first}."
            )
        return text

    def plot(self) -> "Figure":
        """A forest plot with a panel for each parameter that two or more fits have, if any do."""
        from .forest import forest_plot

        shared = self.table.xs("estimate", axis=1, level=1).notna().sum(axis=1) > 1
        table = with_jackknives(self)
        if shared.any() and not self.var_names:
            table = table[shared]
        # A covariance matrix has each of its other elements twice.
        cells = [sorted(label.replace("[", ", ").strip("]").split(", ")) for label in table.index]
        twice = (
            pd.DataFrame(table.to_numpy().round(12)).assign(cell=list(map(str, cells))).duplicated()
        )
        return forest_plot(table[~twice.to_numpy()], self.heading)

    @property
    def heading(self) -> str:
        """A plot's title: the intervals and the `notes`, without counts of rows."""
        notes = (re.sub(r"(?<=same rows) \(.*\)", "", note) for note in self.notes)
        return " ".join([f"Estimates and {100 * self.level:g}% intervals.", *notes])

    @cached_property
    def disagreements(self) -> pd.DataFrame:
        """Each parameter on which the schools differ, with the `evidence` at hand for why.

        They differ when the estimates are more than the larger standard error apart, or one
        standard error is over 1.5 times the other.
        """
        return disagreements(self.fits, self.table, self.var_names)

    @cached_property
    def verdicts(self) -> tuple[Verdict, ...]:
        """Whether each Bayesian fit agrees with the classical fits of its model."""
        found = [
            Verdict(f"{label}, {bayes} against {other}", False, f"{what}. Evidence: {why}.")
            for (label, bayes, other), (what, why) in self.disagreements.iterrows()
        ]
        schools = {
            (type(fit.model), label, fit.bayesian)
            for name, fit in self.fits.items()
            for label in self.table[name]["se"].dropna().index
        }
        if not found and any((*key, not bayesian) in schools for *key, bayesian in schools):
            message = "The Bayesian and classical fits agree on every parameter that they share."
            found = [Verdict("Agreement", True, message)]
        return tuple(found)

    @cached_property
    def ranking(self) -> Ranking:
        """The Bayesian fits by LOO, and by SMC's marginal likelihood."""
        return rank(self.fits)

    def to_latex(self, path: Destination = None) -> str:
        """A booktabs `tabular`: estimates, with standard errors and intervals beneath."""
        return exports.written(exports.latex(with_jackknives(self), *self._foot), path)

    def to_markdown(self, path: Destination = None) -> str:
        """The same layout as a Markdown table."""
        return exports.written(exports.markdown(with_jackknives(self), *self._foot), path)

    def to_csv(self, path: Destination = None) -> str:
        """`long` in full precision, safe to open in a spreadsheet."""
        return exports.written(exports.comma_separated(self.long), path)

    @property
    def _foot(self) -> tuple[list[str], list[str]]:
        bayesian = any(fit.bayesian for fit in self.fits.values())
        spread = "Standard errors" + " or posterior standard deviations" * bayesian
        key = f"{spread} in parentheses, {100 * self.level:g}% intervals in brackets."
        sizes = {name: f"{fit.statistics['n_obs']:,}" for name, fit in self.fits.items()}
        columns = with_jackknives(self).columns.unique(0)
        counts = [sizes.get(name) or sizes[name.removesuffix(_JACKKNIFE)] for name in columns]
        return counts, [key, *bases(self), *self.notes]

    @property
    def long(self) -> pd.DataFrame:
        """The table with a row for each parameter and fit."""
        return stacked(self.table)

    def _summary(self, fit: Fit) -> pd.DataFrame:
        names = self.var_names and [name for name in self.var_names if name in fit.variables]
        summary = fit.summary(self.level, names)[["estimate", "se", "lower", "upper"]]
        return summary if names or not self.var_names else summary.iloc[:0]

    @property
    def _footer(self) -> list[str]:
        counts = (
            f"{n} has {len(f.warnings)} warning(s)." for n, f in self.fits.items() if f.warnings
        )
        said = [v.message if v.passed else f"{v.name}: {v.message}" for v in self.verdicts]
        if len(said) > _MOST_PRINTED:
            said[_MOST_PRINTED:] = [f"`disagreements` has {len(said) - _MOST_PRINTED} more."]
        return [self.caption, *bases(self), " ".join([*self.notes, *counts]), *said]

    def _sections(self) -> list[Section]:
        return [
            Section((), stacked(with_jackknives(self)), [line for line in self._footer if line])
        ]


def with_jackknives(comparison: Comparison) -> pd.DataFrame:
    """Its `table`, where a posterior that is too narrow has its jackknife beside it."""
    parts = {}
    for name, fit in comparison.fits.items():
        parts[name] = own = comparison.table[name][["estimate", "se", "lower", "upper"]]
        if (honest := honesty.beside(fit, comparison.level, own.index)) is not None:
            parts[name + _JACKKNIFE] = honest[honest.index.isin(own.index)]
    return _side_by_side(parts)


def bases(comparison: Comparison) -> list[str]:
    """Each fit's effects and kind of error."""
    return [f"{name}. {basis(fit)}" for name, fit in comparison.fits.items()]


def stacked(table: pd.DataFrame) -> pd.DataFrame:
    """A comparison's table with a row for each parameter and fit."""
    table = table.rename_axis(columns=["fit", None]).stack(level=0)
    return table[table["estimate"].notna()]


def _side_by_side(parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = list(dict.fromkeys(label for part in parts.values() for label in part.index))
    parts = {name: part.reindex(rows) for name, part in parts.items()}
    first, *later = parts.values()
    for part in later:
        part["gap"] = (part["estimate"] - first["estimate"]) / first["se"]
        part["width_ratio"] = (part["upper"] - part["lower"]) / (first["upper"] - first["lower"])
    return pd.concat(parts, axis=1).replace([np.inf, -np.inf], np.nan)


def compare(
    *fits: Draws | Sequence[Draws] | Mapping[str, Draws],
    level: float = 0.95,
    var_names: str | Sequence[str] | None = None,
) -> Comparison:
    """Put fits side by side, named by their methods, or by the keys of one mapping.

    A fit may also be the DataTree that `pm.sample` or bambi returns. Its variables line up with
    the others' by name, and bambi's terms with the elements of `beta`.

    Parameters
    ----------
    fits
        The fits, or one mapping from names to fits. The first is the reference.
    level
        The probability of the intervals.
    var_names
        The variables or labels to show; by default all parameters.

    Returns
    -------
    Comparison
        It prints the estimates and says where they disagree. It has `table`, `disagreements`,
        `ranking` and `plot()`.

    Examples
    --------
    >>> plain = ib.fit(model, "ml", errors="standard")
    >>> comparison = ib.compare({"jackknife": fit, "standard": plain})
    """
    require_level(level)
    named = name_fits(fits[0] if len(fits) == 1 else fits)
    return Comparison(named, level, chosen_variables(named, var_names))


def name_fits(fits: Any) -> dict[str, Fit]:
    """A name for each fit, from one fit, a sequence of them, or a mapping."""
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    listed = listed if isinstance(listed, Sequence) else [listed]
    if not listed or not all(isinstance(fit, Fit | xr.DataTree) for fit in listed):
        raise OptionError("Give one or more results of fit(model, method).")
    ours = [fit for fit in listed if isinstance(fit, Fit)]
    listed = [fit if isinstance(fit, Fit) else as_fit(fit, ours) for fit in listed]
    if isinstance(fits, Mapping):
        return dict(zip(map(str, fits), listed, strict=True))
    repeats = Counter(fit.method for fit in listed)
    return {
        fit.method + (f" ({number})" if repeats[fit.method] > 1 else ""): fit
        for number, fit in enumerate(listed, start=1)
    }


def chosen_variables(fits: Mapping[str, Fit], var_names: Any) -> list[str] | None:
    """`var_names` as a list, each of which some fit has."""
    names = [var_names] if isinstance(var_names, str) else list(var_names or ())
    available = dict.fromkeys(name for fit in fits.values() for name in fit.variables)
    require_known("variable", names, available)
    return names or None
