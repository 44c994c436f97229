"""Join what the patent database computes to a panel's firms and years."""

import pandas as pd

from .. import columns as col
from .. import ids
from ..errors import DataError, OptionError, require_choice, require_count
from ..panel import Panel
from .data import PatentData

type Years = tuple[int, int]


def require_years(years: object) -> Years:
    if not (isinstance(years, tuple | list) and len(years) == 2):
        raise OptionError(
            f"years must be a first and a last year, like (1979, 2000), not {years!r}."
        )
    require_count("The first of years", years[0], least=0)
    require_count("The last of years", years[1], least=years[0])
    return int(years[0]), int(years[1])


def window(data: PatentData, years: Years | None, citation_lag: int = 0) -> tuple[Years, list[str]]:
    """The application years to count, and a note if they go beyond the safe ones."""
    if years is None:
        return data.safe_years(citation_lag=citation_lag), []
    first, last = require_years(years)
    earliest, latest = data._db.row("SELECT min(applied), max(applied) FROM patents")
    if earliest is None:
        raise DataError("No patent has an application year. Check that column.")
    if data._linked_apart:
        earliest, latest = data._db.row(
            "SELECT min(applied), max(applied) FROM patents SEMI JOIN owners USING (key)"
        )
    if last > data._owned_years[1] or earliest is None or first < earliest:
        raise OptionError(
            f"years={years!r} reaches beyond the applications, which run from {earliest} to "
            f"{latest}. Years with no data would look like years with no patents."
        )
    try:
        safe = data.safe_years(citation_lag=citation_lag)
        if safe[0] <= first and last <= safe[1]:
            return (first, last), []
    except DataError:
        pass
    return (first, last), [
        f"{first}-{last} passes the usual safety lags, so its ends may be truncated"
    ]


def weight(shared: str) -> str:
    """The SQL for a firm's part in a patent of `holdings`."""
    require_choice("shared", shared, ("full", "split"))
    return "share" if shared == "split" else "1"


def firm_codes(panel: Panel, data: PatentData) -> pd.Series:
    """Each row's firm as the database numbers it, or -1."""
    found = col.positions(panel.firms, data.firms, "The match")
    return pd.Series(found[panel.firms.get_indexer(col.firm_of(panel))])


def unsearched(panel: Panel, data: PatentData, *, by_year: bool = True) -> pd.Series:
    """The rows in which the source did not look for the firm's patents, so none is not zero."""
    codes, match = firm_codes(panel, data), data._match
    if match.only_linked and by_year:
        spells = data._db.query("SELECT firm, first, last FROM links JOIN firms USING (name)", None)
        rows = pd.DataFrame({"firm": codes, "year": col.year_of(panel)}).reset_index()
        rows = rows.merge(spells, on="firm")
        linked = rows["index"][rows["year"].between(rows["first"], rows["last"])]
        return pd.Series(~codes.index.isin(linked))
    if match.searched is None:
        return (codes < 0) & match.only_linked
    return (codes < 0) & ~ids.keys(col.firm_of(panel)).isin(ids.keys(match.searched))


def attach(
    panel: Panel, data: PatentData, table: pd.DataFrame, years: Years, what: str, *notes: str
) -> Panel:
    """Add the columns of `table`, keyed by firm and year: zero within `years`, missing outside."""
    col.require_years(panel, "A count of patents or citations")
    codes, year = firm_codes(panel, data), col.year_of(panel)
    inside, unknown = year.between(*years), unsearched(panel, data)
    if not inside.any():
        raise DataError(
            f"The panel ({panel.years[0]}-{panel.years[-1]}) has no row in {years[0]}-{years[1]}, "
            f"the years for {what}."
        )
    values = table.set_index(["firm", "year"]).astype(float)
    values = values.reindex(pd.MultiIndex.from_arrays([codes, year])).reset_index(drop=True)
    added = col.add(
        panel,
        dict(values.fillna(0).where(inside & ~unknown).items()),
        *(note for note in notes if note not in panel.notes),
        *col.counted(~inside, f"{what}: missing in {{}} row(s) outside {years[0]}-{years[1]}"),
        *col.counted(
            col.firm_of(panel)[(codes < 0) & ~unknown].nunique(),
            f"{what}: zero for {{}} firm(s) not in the match",
        ),
        *col.counted(
            unknown & inside, f"{what}: missing in {{}} row(s) that the source did not match"
        ),
    )
    return inherit(added, data)


def inherit(panel: Panel, data: PatentData) -> Panel:
    """Pass on the mark of simulated data."""
    return panel.with_frame(panel.frame, simulated=True) if data.simulated else panel
