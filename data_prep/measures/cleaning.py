"""Rules that select a sample from company accounts. Each leaves a note of what it removed."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import DataError, OptionError, require_choice, require_count
from ..panel import Panel


def drop_missing(panel: Panel, columns: str | Iterable[str]) -> Panel:
    """Remove the rows where any of `columns` is missing.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    columns
        The columns that must have a value.

    Returns
    -------
    Panel
        The other rows. The notes count those removed.

    Examples
    --------
    >>> panel = dp.drop_missing(panel, ["rd", "sales"])
    """
    columns = col.names(columns)
    keep = pd.Series(np.ones(len(panel), dtype=bool))
    for name in columns:
        keep &= panel.column(name).notna()
    return _keep(panel, keep, f"missing {' or '.join(columns)}")


def keep_runs(panel: Panel, length: int = 5, *, keep: str = "runs") -> Panel:
    """Keep the firms, or the parts of their histories, with enough consecutive observations.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    length
        How many consecutive observations are needed.
    keep
        `"runs"` keeps every run that long, `"longest"` each firm's longest such run (the latest, in
        a tie), and `"firms"` all the rows of a firm that has one.

    Returns
    -------
    Panel
        The rows kept. The notes count those removed.

    Examples
    --------
    >>> panel = dp.keep_runs(panel, 5, keep="longest")
    """
    require_count("length", length)
    require_choice("keep", keep, ("runs", "longest", "firms"))
    firms = col.firm_of(panel)
    run = panel.lag(panel.year).isna().cumsum()
    size = run.groupby(run).transform("size")
    longest = size.groupby(firms).transform("max")
    rows = (longest if keep == "firms" else size) >= length
    rule = f"fewer than {length} consecutive observations"
    if keep == "longest":
        rows &= run == run.where(size == longest).groupby(firms).transform("max")
        rule += ", or not the firm's longest run"
    return _keep(panel, rows, rule)


def drop_jumps(
    panel: Panel, columns: str | Iterable[str], cap: float = 1.5, *, falls: bool = True
) -> Panel:
    """Remove the firms in which a column jumps, as it does after a merger or a typing error.

    A move from zero is a jump. Changes across a gap are not judged.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    columns
        The columns to look at.
    cap
        The largest growth allowed in one period: 1.5 is 150%.
    falls
        Whether the mirror image counts too: at 150%, a fall to less than 1 / 2.5 of the year
        before.

    Returns
    -------
    Panel
        The other firms. The notes count those removed.

    Examples
    --------
    >>> panel = dp.drop_jumps(panel, ["sales", "capital"])
    """
    col.require_between("cap", cap, 0)
    columns = col.names(columns)
    jumped = pd.Series(np.zeros(len(panel), dtype=bool))
    for name in columns:
        now = col.amounts(panel, name)
        before = panel.lag(now)
        jumped |= now > (1 + cap) * before
        if falls:
            jumped |= before > (1 + cap) * now
    rows = ~jumped.groupby(col.firm_of(panel)).transform("any")
    return _keep(panel, rows, f"a jump above {cap:.0%} in {' or '.join(columns)}")


def balance(panel: Panel, first: int | None = None, last: int | None = None) -> Panel:
    """Keep the years `first` to `last` (by default all), and the firms seen in each of them.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    first, last
        The first and last year to keep.

    Returns
    -------
    Panel
        The balanced panel. Its notes count the rows that were removed.

    Examples
    --------
    >>> balanced = dp.balance(panel, 1992, 1996)
    """
    first = panel.years[0] if first is None else first
    last = panel.years[-1] if last is None else last
    if first not in panel.years or last not in panel.years or first > last:
        raise OptionError(
            f"first and last must be years of the panel ({panel.years[0]}-{panel.years[-1]}), "
            f"in order, not {first!r} and {last!r}."
        )
    inside = col.year_of(panel).between(first, last)
    complete = (
        col.total(inside, col.firm_of(panel)) == panel.years.to_series().between(first, last).sum()
    )
    return _keep(panel, inside & complete, f"balancing on {first}-{last}")


def zero_dummy(panel: Panel, column: str, *, missing_is_zero: bool = False) -> Panel:
    """Add the log of a column that has zeros, with a dummy that marks them.

    Use the two together: the dummy absorbs the arbitrary value given to the zeros, so the
    coefficient on the log does not depend on units.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    column
        A column with no negative value.
    missing_is_zero
        Whether to read unreported values as zeros.

    Returns
    -------
    Panel
        The panel with `<column>_zero`, and `log_<column>`, which is 0 where the dummy is 1.

    Examples
    --------
    >>> panel = dp.zero_dummy(panel, "randd")
    """
    values = col.amounts(panel, column)
    name, notes = f"{column}_zero", []
    if missing_is_zero:
        notes = col.counted(values.isna(), f"{name}: {{}} missing value(s) read as zero")
        values = values.fillna(0)
    zero = values == 0
    columns = {
        name: zero.astype(float).where(values.notna()),
        f"log_{column}": np.log(values.mask(zero, 1)),
    }
    return col.add(panel, columns, *notes, f"{name}: marks {zero.sum():,} row(s)")


def value_added(
    panel: Panel,
    *,
    wages: str,
    profit: str,
    depreciation: str,
    interest: str,
    name: str = "value_added",
) -> Panel:
    """Add the sum of employment costs, operating profit, depreciation and interest paid.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    wages, profit, depreciation, interest
        The columns of the four parts.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with value added.

    Examples
    --------
    >>> survey = dp.value_added(
    ...     survey, wages="pay", profit="profit", depreciation="wear", interest="interest"
    ... )
    """
    parts = [col.finite(panel, part) for part in (wages, profit, depreciation, interest)]
    added = pd.concat(parts, axis=1).sum(axis=1, skipna=False)
    return col.add(
        panel,
        {name: added},
        *col.counted(added.isna(), f"{name}: missing in {{}} row(s) that lack a part"),
        *col.counted(added <= 0, f"{name}: zero or negative in {{}} row(s), which have no log"),
    )


def stock_returns(
    panel: Panel,
    price: str,
    dividends: str | None = None,
    *,
    name: str = "stock_return",
    log: bool = False,
) -> Panel:
    """Add `(price[t] + dividends[t]) / price[t-1] - 1`, or with `log` the log of the ratio.

    Prices are at the year's end, and both columns must be adjusted for splits.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    price, dividends
        The columns of the share price and of dividends per share.
    name
        The new column's name.
    log
        Whether to give the log of one plus the return.

    Returns
    -------
    Panel
        The panel with the return, which is missing in a firm's first year and after a gap.

    Examples
    --------
    >>> panel = dp.stock_returns(panel, "value", log=True)
    """
    prices = col.amounts(panel, price)
    payoff = prices + (col.amounts(panel, dividends) if dividends else 0)
    gross = payoff / panel.lag(prices.where(prices > 0))
    returns = np.log(gross.where(gross > 0)) if log else gross - 1
    notes = col.counted(returns.isna(), f"{name}: missing in {{}} row(s) that lack an input")
    if not dividends:
        notes.append(f"{name}: the growth of {price}, without dividends")
    return col.add(panel, {name: returns}, *notes)


def pool_small_industries(panel: Panel, min_firms: int, *, label: str = "other") -> Panel:
    """Give one `label` to the industries with fewer than `min_firms` firms. Codes become text.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    min_firms
        The fewest firms with which an industry keeps its own code.
    label
        The code of the pooled industries.

    Returns
    -------
    Panel
        The panel with the new codes in its industry column.

    Examples
    --------
    >>> panel = dp.pool_small_industries(panel, 20)
    """
    require_count("min_firms", min_firms)
    codes = col.industry_of(panel, "Pooling small industries")
    firms = col.firm_of(panel)
    small = firms.groupby(codes).transform("nunique") < min_firms
    frame = panel.frame
    frame[panel.industry] = frame[panel.industry].convert_dtypes().astype("str").mask(small, label)
    note = (
        f"{panel.industry}: {codes[small].nunique():,} with fewer than {min_firms} firms "
        f"pooled as {label!r} ({firms[small].nunique():,} firm(s))"
    )
    return panel.with_frame(frame, note)


def _keep(panel: Panel, rows: pd.Series, rule: str) -> Panel:
    if not rows.any():
        raise DataError(f"No rows are left after the rule: {rule}. Loosen it.")
    lost = len(panel.firms) - col.firm_of(panel)[rows].nunique()
    note = f"Removed {(~rows).sum():,} row(s), and with them {lost:,} whole firm(s): {rule}"
    return panel.with_frame(panel.frame[rows], note)
