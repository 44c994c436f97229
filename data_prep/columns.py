"""Checks and group sums that the panel-level measures share."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from . import ids
from .errors import DataError, OptionError, listing
from .panel import Panel


def finite(panel: Panel, name: str) -> pd.Series:
    """A numeric column with no infinite value."""
    values = panel.numeric(name)
    refuse(panel, np.isinf(values), values, f"{name} must be finite")
    return values


def amounts(panel: Panel, name: str) -> pd.Series:
    """A numeric column with no infinite or negative value."""
    values = finite(panel, name)
    refuse(panel, values < 0, values, f"{name} cannot be negative")
    return values


def refuse(panel: Panel, rows: pd.Series, values: pd.Series, rule: str) -> None:
    """Raise an error that states `rule` and shows the first of `rows`, if there is any."""
    if rows.any():
        row = int(np.flatnonzero(rows)[0])
        raise DataError(
            f"{rule}, but {panel.describe(row, float(values.iloc[row]))} "
            f"({rows.sum():,} such row(s)). Correct or blank those values."
        )


def require_between(option: str, value: object, low: float, high: float = np.inf) -> None:
    """Refuse a value of `option` that is no finite number from `low` to `high`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (low <= number <= high and np.isfinite(number)):
        span = f"from {low:g} to {high:g}" if np.isfinite(high) else f"of at least {low:g}"
        raise OptionError(f"{option} must be a number {span}, not {value!r}.")


def require_consecutive(panel: Panel, measure: str) -> None:
    if panel.step != 1:
        raise DataError(
            f"{measure} needs {panel.frequency} data, but this panel steps by {panel.step} "
            f"{panel.calendar.unit}s."
        )


def require_years(panel: Panel, measure: str) -> None:
    if panel.frequency != "annual":
        raise DataError(f"{measure} goes by year, but this panel is {panel.frequency}.")


def per_period(panel: Panel, rate: float) -> float:
    """A yearly rate of growth, or minus one of decay, over one of the panel's periods."""
    return rate if panel.frequency == "annual" else (1 + rate) ** (1 / panel.calendar.per_year) - 1


def names(columns: str | Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [columns] if isinstance(columns, str) else list(columns)


def firm_of(panel: Panel) -> pd.Series:
    return panel.column(panel.firm)


def year_of(panel: Panel) -> pd.Series:
    return panel.column(panel.year)


def industry_of(panel: Panel, measure: str | None = None) -> pd.Series:
    """Each row's industry as a number, NaN where unknown.

    A panel without industries is one industry, unless a `measure` that needs them is named.
    """
    if panel.industry is None:
        if measure:
            raise DataError(f"{measure} needs industries. Give the panel an industry column.")
        return pd.Series(np.zeros(len(panel)))
    codes = pd.Series(pd.factorize(panel.column(panel.industry))[0], dtype=float)
    return codes.where(codes >= 0)


def total(values: pd.Series, *groups: pd.Series) -> pd.Series:
    """The sum of the known values in each row's group; missing where the group is."""
    return values.astype(float).groupby(list(groups)).transform("sum")


def others(values: pd.Series, *groups: pd.Series) -> pd.Series:
    """The sum over the other rows of each row's group.

    It is zero for a row that stands alone, and missing where none of the others has a value.
    """
    known, one = values.notna(), pd.Series(1.0, index=values.index)
    unreported = (total(known, *groups) == known) & (total(one, *groups) > 1)
    return (total(values, *groups) - values.fillna(0)).mask(unreported)


def share(part: pd.Series, whole: pd.Series) -> pd.Series:
    """`part / whole`, where no part of nothing is zero and some part of nothing is missing."""
    return (part / whole.where(whole != 0)).mask((part == 0) & (whole == 0), 0.0)


def counted(rows: pd.Series | np.ndarray, what: str) -> list[str]:
    """A note that counts `rows`, or no note if there is none. `{}` in `what` takes the count."""
    count = int(np.sum(rows))
    return [f"{count:,}".join(what.rsplit("{}", 1))] if count else []


def no_industry(panel: Panel, name: str) -> list[str]:
    return counted(industry_of(panel).isna(), f"{name}: missing in {{}} row(s) with no industry")


def add(panel: Panel, columns: dict[str, pd.Series | np.ndarray], *notes: str) -> Panel:
    """A new panel with `columns`, and a note of any that they replace."""
    frame = panel.frame
    for name, values in columns.items():
        if not isinstance(name, str) or name in (panel.firm, panel.year, panel.industry):
            raise OptionError(f"A new column cannot be named {name!r}. Choose another name.")
        if name in frame:
            notes = (*notes, f"{name}: replaced an earlier column of that name")
        frame[name] = values
    return panel.with_frame(frame, *notes)


def flags(panel: Panel, name: str) -> pd.Series:
    """A column of zeros and ones, as a mask."""
    values = panel.numeric(name)
    if (stray := np.flatnonzero(~values.isin([0, 1]))).size:
        found = panel.describe(stray[0], float(values.iloc[stray[0]]))
        raise DataError(f"{name} must be 0 or 1 in every row, but {found}.")
    return values == 1


def positions(firms: pd.Index, among: pd.Index, source: str) -> np.ndarray:
    """Each firm's position in `among`, or -1. The ids 1004 and "001004" are the same firm."""
    ours, theirs = ids.keys(firms), ids.keys(among)
    exact = [pd.Index(each.to_series().convert_dtypes().astype(str)) for each in (firms, among)]
    if theirs.has_duplicates and (exact[1].has_duplicates or not ours.has_duplicates):
        raise DataError(
            f"{source} has more than one spelling or row for the same firm: "
            f"{listing(among[theirs.duplicated(keep=False)])}. Give each firm one."
        )
    found = exact[1].get_indexer(exact[0]) if ours.has_duplicates else theirs.get_indexer(ours)
    if (found < 0).all():
        raise DataError(
            f"No firm is in both tables. One has ids like {listing(firms[:3])}; "
            f"{source.lower()} has {listing(among[:3]) or 'none'}."
        )
    return found
