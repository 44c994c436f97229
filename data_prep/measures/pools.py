"""Sums and shares within an industry and year.

They cover the firms that have a row in that year, so they move with entry and exit.
"""

import pandas as pd

from .. import columns as col
from ..errors import require_count
from ..panel import Panel


def industry_pools(panel: Panel, column: str, *, name: str | None = None) -> Panel:
    """Add `<name>_intra` and `<name>_inter`; `name` is `column` by default.

    The first sums `column` over the other firms of the industry, the second over all other
    industries. A missing value adds nothing, and a pool of only missing values is missing.
    Firms with no industry are in neither pool.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    column
        What spills over, such as the R&D stock.
    name
        The start of the new columns' names.

    Returns
    -------
    Panel
        The panel with both pools.

    Examples
    --------
    >>> panel = dp.industry_pools(panel, "randd")
    """
    name = name or column
    industry, year = col.industry_of(panel, "An industry pool"), col.year_of(panel)
    values = col.amounts(panel, column)
    by_industry = values.groupby([industry, year]).sum(min_count=1)
    elsewhere = col.others(by_industry, by_industry.index.get_level_values(1))
    pools = {
        f"{name}_intra": col.others(values, industry, year),
        f"{name}_inter": elsewhere.reindex(pd.MultiIndex.from_arrays([industry, year])).to_numpy(),
    }
    return col.add(panel, pools, *coverage(panel, f"{name} pools", values))


def market_share(panel: Panel, sales: str, *, name: str = "market_share") -> Panel:
    """Add the firm's share of its industry's `sales` that year.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    sales
        The column of sales.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the share, which lies between 0 and 1.

    Examples
    --------
    >>> panel = dp.market_share(panel, "sales")
    """
    values = col.amounts(panel, sales)
    return col.add(panel, {name: _shares(panel, values)}, *coverage(panel, name, values))


def concentration(
    panel: Panel, column: str, *, top: int | None = None, name: str = "concentration"
) -> Panel:
    """Add the industry's Herfindahl index that year, or the share of its `top` largest firms.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    column
        The measure of size, such as sales.
    top
        How many of the largest firms to add up, in place of the Herfindahl index.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the new column, which lies between 0 and 1.

    Examples
    --------
    >>> panel = dp.concentration(panel, "sales", top=4, name="cr4")
    """
    values = col.amounts(panel, column)
    shares, groups = _shares(panel, values), [col.industry_of(panel), col.year_of(panel)]
    if top is None:
        index = col.total(shares**2, *groups)
    else:
        require_count("top", top)
        largest = shares.groupby(groups).rank(method="first", ascending=False) <= top
        index = col.total(shares.where(largest), *groups)
    return col.add(panel, {name: index.where(index > 0)}, *coverage(panel, name, values))


def herfindahl(panel: Panel, column: str) -> pd.Series:
    """Each industry's Herfindahl index of the firms' totals over all years, from 0 to 1.

    Firms with no industry appear under a missing label, and a panel without industries as "all".

    Parameters
    ----------
    panel
        The panel, which is not changed.
    column
        The measure of size, such as patents.

    Returns
    -------
    Series
        The index by industry.

    Examples
    --------
    >>> index = dp.herfindahl(panel, "patents")
    """
    values = col.amounts(panel, column)
    industry = panel.column(panel.industry) if panel.industry else pd.Series("all", values.index)
    totals = values.groupby([industry, col.firm_of(panel)], dropna=False).sum()
    squares, sums = (part.groupby(level=0, dropna=False).sum() for part in (totals**2, totals))
    return (squares / sums.where(sums > 0) ** 2).rename("herfindahl")


def coverage(panel: Panel, name: str, *values: pd.Series) -> list[str]:
    """Notes on the rows that a sum by industry cannot use."""
    notes = col.no_industry(panel, name)
    for series in values:
        notes += col.counted(
            series.isna(), f"{name}: {{}} row(s) with no {series.name} add nothing"
        )
    return notes


def _shares(panel: Panel, values: pd.Series) -> pd.Series:
    whole = col.total(values, col.industry_of(panel), col.year_of(panel))
    return values / whole.where(whole > 0)
