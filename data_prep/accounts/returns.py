"""Monthly returns, compounded over each firm's fiscal year."""

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import DataError, OptionError
from ..files.database import MEMORY_LIMIT, Database, Source
from ..measures.series import by_period
from ..panel import Panel
from ..periods import MONTHLY
from .links import read_links
from .tables import days


def fiscal_returns(
    panel: Panel,
    returns: Panel | pd.Series,
    links: Source | None = None,
    *,
    end: str | None = None,
    name: str | None = None,
    log: bool = False,
) -> Panel:
    """Add the return over the months of each row's fiscal year, or quarter.

    It is missing unless every month has a return, or every month up to a delisting.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    returns
        Securities from `read_crsp`, which give `stock_return` and the `market_equity` of the last
        month; or one monthly series, such as `read_french(...)["Mkt"]`, which gives
        `market_return`.
    links
        CRSP's link table to Compustat, as a file or data frame; it adds `permno`. A row takes the
        standard link (type LU or LC, primary P or C) that holds at its end, or else the last one
        in its period. Without `links`, the panel's firms are permnos.
    end
        The column of the days on which fiscal periods end; by default `datadate`. A panel without
        it goes by the calendar.
    name, log
        The new column's name, and whether it is the log of one plus the return.

    Returns
    -------
    Panel
        The panel with the returns.

    Examples
    --------
    >>> firms = dp.read_compustat("funda.csv")
    >>> firms = dp.fiscal_returns(firms, dp.read_crsp("crsp.csv"), "ccm.csv")
    """
    col.require_consecutive(panel, "A return")
    name = name or ("stock_return" if isinstance(returns, Panel) else "market_return")
    length = 12 // panel.calendar.per_year
    last, notes = _last_months(panel, end, name)
    columns = {}
    if isinstance(returns, pd.Series):
        if links is not None:
            raise OptionError("links go with the securities of read_crsp, not with one series.")
        series, calendar = by_period(returns, MONTHLY, "returns")
        if calendar is not MONTHLY:
            raise DataError(f"returns must be monthly, but they are {calendar.frequency}.")
        months = pd.DataFrame({"permno": 0, "month": series.index, "ret": series.to_numpy()})
        security = pd.Series(0.0, last.index)
    elif isinstance(returns, Panel) and returns.frequency == "monthly":
        months = pd.DataFrame({"month": col.year_of(returns), "ret": returns.numeric("ret")})
        months = months.join(returns.frame.filter(["delisted", "market_equity"]))
        months["permno"] = pd.factorize(col.firm_of(returns))[0]
        ours = col.firm_of(panel)
        if links is not None:
            ours = columns["permno"] = _linked(panel, links, last, length, notes)
            notes += col.counted(ours.isna(), f"{name}: {{}} row(s) have no link to CRSP")
        codes, distinct = pd.factorize(ours)
        found = np.r_[col.positions(distinct, returns.firms, "The CRSP file"), -1][codes]
        security, notes = pd.Series(found, dtype=float), [*returns.notes, *notes]
    else:
        raise OptionError("returns must be the panel that read_crsp gives, or a monthly series.")
    if (months["ret"] < -1).any():
        raise DataError(
            f"Returns are fractions, but one is {months['ret'].min():g}. Divide by 100."
        )
    keys = pd.Index(_key(months["permno"], MONTHLY.count(months["month"])))
    months = months.set_axis(keys)
    gross, ended = np.ones(len(panel)), np.zeros(len(panel), dtype=bool)
    for back in reversed(range(length)):
        month = months.reindex(_key(security, last - back))
        gross *= np.where(ended, 1, 1 + month["ret"].to_numpy())
        ended |= np.asarray(month.get("delisted", 0) == 1)
    if "market_equity" in month:
        columns["market_equity"] = month["market_equity"].to_numpy()
    growth = pd.Series(gross)
    values = np.log(growth.where(growth > 0)) if log else growth - 1
    notes += col.counted(ended & growth.notna(), f"{name}: {{}} row(s) end at a delisting")
    notes += col.counted(values.isna(), f"{name}: missing in {{}} row(s) in all")
    return col.add(panel, {name: values, **columns}, *(x for x in notes if x not in panel.notes))


def _key(security: pd.Series, month: pd.Series) -> np.ndarray:
    return (security * 100_000 + month).fillna(-1).to_numpy("int64")


def _last_months(panel: Panel, end: str | None, name: str) -> tuple[pd.Series, list[str]]:
    """The last month of each row's period, counted from the year zero."""
    if end is None and "datadate" not in map(str.lower, panel.frame.columns):
        periods = panel.calendar.count(col.year_of(panel))
        note = f"{name}: by calendar {panel.calendar.unit}, since the panel has no datadate"
        return (periods + 1) * (12 // panel.calendar.per_year) - 1, [note]
    dates = days(panel.column(end or "datadate"), end or "datadate")
    # A year of 52 or 53 weeks may end a few days into the next month.
    return 12 * dates.dt.year + dates.dt.month - 1 - (dates.dt.day <= 7), []


def _linked(
    panel: Panel, source: Source, last: pd.Series, length: int, notes: list[str]
) -> pd.Series:
    """Each row's permno."""
    links, counts = read_links(Database(MEMORY_LIMIT, progress=False), source)
    notes += [f"{count:,} {rule}" for rule, count in counts.items() if count]
    codes, gvkeys = pd.factorize(links["gvkey"])
    found = col.positions(panel.firms, gvkeys, "The link table")
    rows = pd.DataFrame({"firm": found[panel.firms.get_indexer(col.firm_of(panel))], "end": last})
    spells = {end: 12 * links[end].dt.year + links[end].dt.month - 1 for end in ("first", "last")}
    pairs = rows.reset_index().merge(links.assign(firm=codes, **spells), on="firm")
    pairs = pairs[(pairs["first"] <= pairs["end"]) & (pairs["last"] > pairs["end"] - length)]
    pairs = pairs.assign(last=pairs[["last", "end"]].min(axis=1))
    pairs = pairs.sort_values(["index", "last", "first", "permno"])
    several = pairs.groupby("index")["permno"].nunique() > 1
    notes += col.counted(several, "permno: {} row(s) have several links, and take the latest")
    return pairs.groupby("index")["permno"].last().reindex(rows.index).astype("Int64")
