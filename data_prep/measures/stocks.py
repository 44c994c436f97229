"""Stocks from flows, flows from stocks, and constant prices.

stock[t] = (1 - depreciation) * stock[t-1] + flow[t]
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from .. import columns as col
from .. import ids
from ..errors import DataError, OptionError, listing, require_choice, unknown
from ..panel import Panel
from ..periods import ANNUAL, Calendar
from .series import by_period

# Stata keeps seven digits, so a year without spending leaves a residue of about this share.
_ROUNDING = 1e-6


def perpetual_inventory(
    panel: Panel,
    flow: str,
    *,
    name: str | None = None,
    depreciation: float = 0.15,
    start: str = "steady-state",
    growth: float = 0.05,
    gaps: str = "interpolate",
) -> Panel:
    """Add the stock of `flow`, as `name` (by default `<flow>_stock`).

    The stock is missing where the flow is, and never depends on a later year. `depreciation` and
    `growth` are yearly rates, in a quarterly or monthly panel too.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    flow
        The column of spending.
    name
        The new column's name.
    depreciation
        The yearly rate of depreciation.
    start
        The stock in a firm's first year with a flow. `"steady-state"` is
        `flow / (depreciation + growth)`; `"zero"` starts from nothing, so it is the flow itself;
        any other text names a column that holds it.
    growth
        The yearly growth of the flow before the sample, for the steady state.
    gaps
        The flow in years that are absent or missing between two known years: `"interpolate"`
        draws a straight line, `"carry"` repeats the last flow and `"zero"` only depreciates.
        `"restart"` begins again from `start`.

    Returns
    -------
    Panel
        The panel with the stock.

    Examples
    --------
    >>> panel = dp.perpetual_inventory(panel, "rd", depreciation=0.15)
    """
    name = name or f"{flow}_stock"
    flows = col.amounts(panel, flow)
    first = starting_stock(panel, flows, start, depreciation, growth)
    stock, notes = accumulate(panel, flows, first, depreciation, gaps, name)
    notes += col.counted(flows.isna(), f"{name}: missing in {{}} row(s) with no {flow}")
    return col.add(panel, {name: stock}, *notes)


def starting_stock(
    panel: Panel, flows: pd.Series, start: str, depreciation: float, growth: float
) -> pd.Series:
    """What each row's stock would be if it were the firm's first."""
    col.require_between("depreciation", depreciation, 0, 1)
    col.require_between("growth", growth, -1, 1)
    if start == "zero":
        return flows
    if start == "steady-state":
        if depreciation + growth <= 0:
            raise OptionError("A steady state needs depreciation + growth above zero.")
        return flows / (col.per_period(panel, growth) - col.per_period(panel, -depreciation))
    if start not in panel.frame.columns:
        raise OptionError(unknown("start", start, ["steady-state", "zero", *panel.frame.columns]))
    return col.amounts(panel, start)


def accumulate(
    panel: Panel, flows: pd.Series, first: pd.Series, depreciation: float, gaps: str, name: str
) -> tuple[pd.Series, list[str]]:
    """Run the recursion for all firms at once, and count the gaps that it crossed."""
    require_choice("gaps", gaps, ("interpolate", "carry", "zero", "restart"))
    col.require_consecutive(panel, "A stock")
    firms = pd.factorize(col.firm_of(panel))[0]
    years = panel.calendar.count(col.year_of(panel).to_numpy())
    flow, opening = flows.to_numpy(), first.to_numpy()
    kept = 1 + col.per_period(panel, -depreciation)
    stock, crossed = np.full(len(panel), np.nan), np.zeros(len(panel), dtype=bool)
    last_row = np.full(len(panel.firms), -1)
    for year in np.unique(years):
        rows = np.flatnonzero((years == year) & ~np.isnan(flow))
        before = last_row[firms[rows]]
        started = (before >= 0) & ~np.isnan(stock[before])
        span = np.where(started, year - years[before], 1)
        inherited = stock[before] * kept**span
        if gaps in ("interpolate", "carry"):
            slope = (flow[rows] - flow[before]) / span if gaps == "interpolate" else 0
            for offset in range(1, span.max(initial=1)):
                filled = (flow[before] + slope * offset) * kept ** np.maximum(span - offset, 0)
                inherited += np.where(offset < span, filled, 0)
        crossed[rows] = span > 1
        continues = started & (span == 1) if gaps == "restart" else started
        stock[rows] = np.where(continues, inherited + flow[rows], opening[rows])
        last_row[firms[rows]] = rows
    notes = col.counted(crossed, f"{name}: met {{}} gap(s), with the rule {gaps!r}")
    unstarted = np.isnan(stock) & ~np.isnan(flow)
    notes += col.counted(unstarted, f"{name}: missing in {{}} row(s) with no starting stock")
    return pd.Series(stock), notes


def implied_flow(
    panel: Panel,
    stock: str,
    *,
    name: str | None = None,
    depreciation: float = 0.15,
    negative: str = "missing",
) -> Panel:
    """Add the flow behind a stock, such as the R&D spending behind an R&D stock.

    It is missing in a firm's first year and after a gap. A flow within a millionth of the stock is
    rounding, and becomes zero.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    stock
        The stock's column.
    name
        The new column's name; by default `<stock>_flow`.
    depreciation
        The yearly rate of depreciation.
    negative
        A stock that fell faster than it depreciates implies a negative flow. Make that `"missing"`
        or `"zero"`, or `"keep"` it.

    Returns
    -------
    Panel
        The panel with the flow.

    Examples
    --------
    >>> panel = dp.implied_flow(panel, "capital", name="investment", depreciation=0.1)
    """
    col.require_between("depreciation", depreciation, 0, 1)
    require_choice("negative", negative, ("missing", "zero", "keep"))
    col.require_consecutive(panel, "A flow")
    name = name or f"{stock}_flow"
    stocks = col.amounts(panel, stock)
    flows = stocks - (1 + col.per_period(panel, -depreciation)) * panel.lag(stocks)
    flows = flows.mask(flows.abs() <= _ROUNDING * stocks, 0.0)
    fate = "kept" if negative == "keep" else f"made {negative}"
    notes = [
        *col.counted(flows.isna(), f"{name}: missing in {{}} row(s) without two years of {stock}"),
        *col.counted(flows < 0, f"{name}: {{}} negative value(s) {fate}"),
    ]
    if negative != "keep":
        flows = flows.mask(flows < 0, 0.0 if negative == "zero" else np.nan)
    return col.add(panel, {name: flows}, *notes)


def deflate(
    panel: Panel,
    columns: str | Iterable[str],
    prices: str | pd.Series | Mapping[int, float],
    *,
    base_year: int,
) -> Panel:
    """Add `<column>_real` for each of `columns`, in the prices of `base_year`.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    columns
        The columns in current prices.
    prices
        An index by year or date, a series indexed by (industry, year), or the name of a column
        that holds an index for each year or each industry and year. An index that is more
        frequent than the panel is averaged over each period that it covers whole.
    base_year
        The year whose prices are used.

    Returns
    -------
    Panel
        The panel with the deflated columns.

    Examples
    --------
    >>> prices = {year: 1.03 ** (year - 1991) for year in panel.years}
    >>> panel = dp.deflate(panel, ["rd", "sales"], prices, base_year=1995)
    """
    index = _index_from_column(panel, prices) if isinstance(prices, str) else pd.Series(prices)
    index = pd.to_numeric(index, errors="coerce")
    years = col.year_of(panel)
    now = _prices_in(panel, *by_period(index, panel.calendar, "prices"), years, panel.calendar)
    base_years = pd.Series(base_year, index=years.index)
    base = _prices_in(panel, *by_period(index, ANNUAL, "prices"), base_years, ANNUAL)
    real = {f"{name}_real": col.finite(panel, name) * base / now for name in col.names(columns)}
    return col.add(panel, real)


def _index_from_column(panel: Panel, prices: str) -> pd.Series:
    values = panel.numeric(prices)
    groups = [col.year_of(panel)]
    if panel.industry and values.groupby(groups).nunique().max() > 1:
        groups.insert(0, panel.column(panel.industry))
    varies = values.groupby(groups).transform("nunique") > 1
    col.refuse(panel, varies, values, f"{prices} must have one value for each industry and year")
    return values.groupby(groups).first()


def _prices_in(
    panel: Panel, index: pd.Series, calendar: Calendar, periods: pd.Series, theirs: Calendar
) -> np.ndarray:
    """The `index`, which is on `calendar`, in `periods`, which are on `theirs`."""
    keys = pd.Index(calendar.period(theirs.count(periods) * calendar.per_year // theirs.per_year))
    if index.index.nlevels > 1:
        col.industry_of(panel, "A price index by industry")
        industries, known = panel.column(str(panel.industry)), index.index.unique(0)
        found = ids.find(industries, known)
        keys = pd.MultiIndex.from_arrays(
            [industries.astype(object).mask(found >= 0, known.astype(object)[found]), keys]
        )
    prices = index.reindex(keys).to_numpy(float, na_value=np.nan)
    if (lacking := ~((prices > 0) & np.isfinite(prices))).any():
        raise DataError(
            f"prices has no positive value for {listing(keys[lacking].unique())}. "
            "Extend the index, or leave those rows out."
        )
    return prices
