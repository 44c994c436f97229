"""Descriptive statistics of a panel, or of the rows that a model uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_choice, require_count
from ...data_prep.formulas.formula import Formula
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from ...models.base import Model, require_known
from ..figures import PALETTE, new_figure, plain
from .layout import Row, Table
from .statistics import COUNTS, HEADINGS, summarised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHOLE = ("count", "mean", "std", "min", "median", "max")
_MOST_GROUPS = 200
_ALL = "All"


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
    statistics: str | Sequence[str] | None = None,
    per_firm: bool = False,
    total: bool = False,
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
    statistics
        Those to show, from `"count"`, `"mean"`, `"std"`, `"min"`, `"median"`, `"max"`, `"sum"`,
        `"variance"`, `"geometric_mean"`, `"nonzero"` and `"percent_nonzero"`; and the shares of
        the variance that fixed effects leave, `"within_year"`, `"within_year_industry"` and
        `"within_year_firm"`.
    per_firm
        Whether each firm counts once in a group, with its mean over the years.
    total
        With `by`, adds all the groups together as a last one.

    Returns
    -------
    Description
        A table with the exports of `table`, its numbers in `frame`, and `plot()`.

    Examples
    --------
    >>> panel = example_panel()
    >>> sizes = ib.describe(panel, ["patents", "log(rd)"], by="sales", quantiles=4)
    >>> sizes.frame.shape
    (4, 6)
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
    require_choice("per_firm", per_firm, (True, False))
    require_choice("total", total, (False,) if by is None else (True, False))
    chosen = [statistics] if isinstance(statistics, str) else list(statistics or ())
    require_known("statistic", chosen, HEADINGS)
    values = pd.DataFrame({name: _values(panel, name) for name in names})[sample.keep]
    values = values.rename(columns=dict(labels or {}))
    roles = {"firm": panel.firm, "year": panel.year, "industry": panel.industry}
    ids = pd.DataFrame({role: sample.frame[name] for role, name in roles.items() if name})
    groups = None if by is None else _groups(sample, by, quantiles)
    notes = [f"{len(sample.firms):,} firms, {sample.years[0]} to {sample.years[-1]}."]
    notes += ["Each firm counts once, with its mean over the years."] * per_firm

    def units(rows: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        if not per_firm:
            return values[rows], ids[rows]
        means = values[rows].groupby(ids["firm"][rows], observed=True).mean()
        return means, pd.DataFrame({"firm": means.index})

    everything = np.ones(len(values), dtype=bool)
    if groups is None:
        frame = summarised(*units(everything), chosen or _WHOLE)
        heads = [HEADINGS[x] for x in frame.columns]
        body: list[Row] = [
            (str(name), [_shown(x, kind, digits) for kind, x in row.items()])
            for name, row in frame.iterrows()
        ]
    else:
        masks = {
            name: groups.eq(name).fillna(False).to_numpy(bool)
            for name in groups.groupby(groups, observed=True).size().index
        }
        parts = {
            x: units(rows) for x, rows in (masks | {_ALL: everything} if total else masks).items()
        }
        frame, heads, body = _by_group(parts, chosen, digits)
        frame = frame.rename_axis(groups.name)
        default = f"Means by {groups.name}, with standard deviations in parentheses."
        what = HEADINGS[chosen[0]] if len(chosen) == 1 else "Statistics"
        notes.append(f"{what} by {groups.name}." if chosen else default)
        if lacking := groups.isna().sum():
            notes.append(f"{lacking:,} observations have no group.")
        notes += [
            f"{x} is missing in {n:,} observations." for x, n in values.isna().sum().items() if n
        ]
    notes += ["The data are simulated."] * panel.simulated
    if per_firm:
        keys = [ids["firm"], *([] if groups is None else [groups.rename("group")])]
        values = values.groupby(keys, observed=True).mean()
        if groups is not None:
            groups = values.index.to_frame()["group"].rename(groups.name)
    return Description(frame, heads, body, [], notes, values, groups, panel.simulated)


def _shown(number: Any, statistic: object, digits: int) -> str:
    return "" if np.isnan(number) else f"{number:z,.{0 if statistic in COUNTS else digits}f}"


def _by_group(
    parts: Mapping[Any, tuple[pd.DataFrame, pd.DataFrame]], chosen: Sequence[str], digits: int
) -> tuple[pd.DataFrame, list[str], list[Row]]:
    """The numbers, the headings and the rows, from each group's values and ids."""
    rows, body = [], list[Row]()
    for group, (values, ids) in parts.items():
        found = summarised(values, ids, chosen or _WHOLE[:3])
        rows.append(found.stack())
        sizes = [f"{ids['firm'].nunique():,}", f"{len(ids):,}"]
        for at, kind in enumerate(chosen or _WHOLE[1:3]):
            cells = [_shown(x, kind, digits) for x in found[kind]]
            if at and not chosen:
                cells = [x and f"({x})" for x in cells]
            heading = [HEADINGS[kind]] * (len(chosen) > 1)
            first = ["", ""] if at else sizes
            body.append(("" if at else str(group), [*first, *heading, *cells]))
    heads = ["Firms", "Observations", *[""] * (len(chosen) > 1), *values.columns]
    return pd.DataFrame(rows, list(parts)), heads, body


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
