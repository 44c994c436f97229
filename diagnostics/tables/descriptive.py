"""Descriptive statistics of a panel, or of the rows that a model uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_count
from ...data_prep.formulas.formula import Formula
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ...models.base import Model
from ..figures import PALETTE, new_figure, plain
from .layout import Row, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHOLE = {
    "count": "Observations",
    "mean": "Mean",
    "std": "Std. dev.",
    "min": "Minimum",
    "median": "Median",
    "max": "Maximum",
}
_MOST_GROUPS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Description(Table):
    """A table of descriptive statistics, with a plot."""

    values: pd.DataFrame
    """The rows that it describes."""
    groups: pd.Series | None
    simulated: bool

    def plot(self) -> "Figure":
        """Each variable's histogram or, by group, its median and quartiles."""
        count = self.values.shape[1]
        rows, columns = -(-count // 3), min(count, 3)
        size = (3.8 * max(columns, 1.4), 3.0 * rows)
        figure, axes = new_figure(rows, columns, size, simulated=self.simulated)
        for panel, (name, values) in zip(axes.flat, self.values.items(), strict=False):
            panel.set_title(plain(str(name)), fontsize=10)
            if self.groups is None:
                panel.hist(values.dropna(), 30, color=PALETTE[0])
                panel.set_ylabel("observations")
                continue
            low, middle, high = (
                values.groupby(self.groups, observed=True).quantile(x) for x in (0.25, 0.5, 0.75)
            )
            at = np.arange(len(middle))
            panel.errorbar(at, middle, [middle - low, high - middle], fmt="o", color=PALETTE[0])
            step = -(-len(at) // 20)
            panel.set_xticks(at[::step], [plain(str(x)) for x in middle.index[::step]], rotation=90)
            panel.set(xlabel=plain(str(self.groups.name)), ylabel="median and quartiles")
        for unused in axes.flat[count:]:
            unused.set_visible(False)
        return figure


def describe(
    panel_or_model: Panel | Model,
    columns: str | Sequence[str],
    by: str | None = None,
    *,
    quantiles: int | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 2,
) -> Description:
    """A table of descriptive statistics, overall or by group.

    Parameters
    ----------
    panel_or_model
        A panel, or a model for only the rows that it uses.
    columns
        Columns, or terms such as `"log(rd)"`. Each is described where it has a value.
    by
        A column whose values are the groups. `"industry"` and `"year"` also stand for the panel's.
    quantiles
        For groups by size: sorts firms by their mean of `by` into this many groups of equal number.
    labels
        Readable names for the columns.
    digits
        Decimal places.

    Returns
    -------
    Description
        A table with the exports of `table`, its numbers in `frame`, and `plot()`.

    Examples
    --------
    >>> ib.describe(panel, ["patents", "log(rd)"], by="sales", quantiles=4).to_latex("sizes.tex")
    """
    if not isinstance(panel_or_model, Panel | Model):
        raise OptionError(f"describe takes a Panel or a model, not {panel_or_model!r:.60}.")
    require_count("digits", digits)
    sample = (
        Sample.of(panel_or_model) if isinstance(panel_or_model, Panel) else panel_or_model.sample
    )
    panel, names = sample.panel, [columns] if isinstance(columns, str) else list(columns)
    if not names or (quantiles is not None and by is None):
        raise OptionError("describe needs one or more columns, and quantiles needs by=<column>.")
    values = pd.DataFrame({name: _values(panel, name) for name in names})[sample.keep]
    values = values.rename(columns=dict(labels or {}))

    def show(number: float) -> str:
        return "" if np.isnan(number) else f"{number:z,.{digits}f}"

    body: list[Row] = []
    notes = [f"{len(sample.firms):,} firms, {sample.years[0]} to {sample.years[-1]}."]
    if by is None:
        groups, frame, heads = None, values.agg(list(_WHOLE)).T, list(_WHOLE.values())
        body = [
            (str(name), [f"{row.iloc[0]:,.0f}", *map(show, row.iloc[1:])])
            for name, row in frame.iterrows()
        ]
    else:
        groups = _groups(sample, by, quantiles)
        frame = values.groupby(groups, observed=True).agg(["count", "mean", "std"])
        sizes = sample.frame[panel.firm].groupby(groups, observed=True).agg(["nunique", "size"])
        heads = ["Firms", "Observations", *values.columns]
        for group, row in frame.iterrows():
            counts = [f"{x:,}" for x in sizes.loc[group]]
            body.append((str(group), [*counts, *(show(row[x, "mean"]) for x in values)]))
            body.append(
                ("", ["", "", *(f"({s})" if (s := show(row[x, "std"])) else "" for x in values)])
            )
        notes.append(f"Means by {groups.name}, with standard deviations in parentheses.")
        notes += [f"{groups.isna().sum():,} observations have no group."] * bool(
            groups.isna().any()
        )
        notes += [
            f"{x} is missing in {n:,} observations." for x, n in values.isna().sum().items() if n
        ]
    notes += ["The data are simulated."] * panel.simulated
    return Description(frame, heads, body, [], notes, values, groups, panel.simulated)


def _values(panel: Panel, name: str) -> pd.Series:
    if name in panel.frame:
        return panel.numeric(name).replace([np.inf, -np.inf], np.nan)
    factors = list(Formula(f"I({name})", response=False).factors.values())
    return factors[0].evaluate(panel).values


def _groups(sample: Sample, by: str, quantiles: int | None) -> pd.Series:
    panel = sample.panel
    if quantiles is not None:
        require_count("quantiles", quantiles, least=2)
        firm = sample.frame[panel.firm]
        means = _values(panel, by)[sample.keep].groupby(firm, observed=True).mean()
        group = np.ceil(means.rank(method="max", pct=True) * quantiles - 1e-9)
        return firm.map(group).astype("Int64").rename(f"quantile of {by}")
    roles = {"industry": panel.industry, "year": panel.year}
    groups = panel.column(by if by in panel.frame else roles.get(by) or by)[sample.keep]
    if groups.nunique() > _MOST_GROUPS:
        raise OptionError(
            f"{by} has {groups.nunique():,} values, too many for a table. For groups by size, add "
            "quantiles=4."
        )
    return groups
