"""The pre-sample mean of a count, which stands in for a firm's fixed effect."""

import pandas as pd

from .. import columns as col
from ..errors import DataError, OptionError
from ..panel import Panel
from . import link
from .counts import patent_panel
from .data import PatentData
from .link import Years


def presample_mean(
    panel: Panel,
    counts: str | PatentData,
    years: Years | None = None,
    *,
    name: str | None = None,
) -> Panel:
    """Add each firm's mean count over years before the sample, as `<counts>_presample`.

    The mean is over the years in which the count is known, and is missing for a firm with none.
    Use its log with a dummy for zeros, as `zero_dummy` makes them.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    counts
        A column of the panel, which then still has its early years; or patent data, which give
        `patents_presample` even where the panel has no such rows.
    years
        The first and last year. With patent data, by default all safe years before the panel's.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the mean, which is the same in all a firm's rows.

    Examples
    --------
    >>> accounts = dp.presample_mean(accounts, patents, years=(1970, 1979))
    >>> accounts = dp.zero_dummy(accounts, "patents_presample")
    """
    start, notes = panel.calendar.year(int(panel.years[0])), []
    if isinstance(counts, PatentData):
        first, last = link.require_years(years) if years else (counts.safe_years()[0], start - 1)
        if first > last:
            raise DataError(f"The patents start in {first}, so none precede the panel's {start}.")
        grid = pd.MultiIndex.from_product([panel.firms, range(first, last + 1)], names=["id", "t"])
        early = Panel._restored(grid.to_frame(index=False), _bare(panel))
        early = patent_panel(counts, early, years=(first, last), truncation="none")
        column, panel = "patents", link.inherit(panel, counts)
        notes += [note for note in early.notes if "safety lags" in note]
        if last >= start:
            notes.append(f"patents_presample: uses patents up to {last}, so it is not pre-sample")
    elif years is None:
        raise OptionError("Give the pre-sample years of a column, as in years=(1970, 1979).")
    else:
        (first, last), early, column = link.require_years(years), panel, counts
    name = name or f"{column}_presample"
    inside = early.calendar.year(col.year_of(early)).between(first, last)
    by_firm = col.amounts(early, column).where(inside).groupby(col.firm_of(early))
    means, known = by_firm.mean(), by_firm.count()
    if not known.any():
        raise DataError(f"No firm has a value of {column} in {first}-{last}.")
    short = known.between(1, (last - first + 1) * early.calendar.per_year // early.step - 1)
    return col.add(
        panel,
        {name: col.firm_of(panel).map(means)},
        f"{name}: the mean of {first}-{last}",
        *notes,
        *col.counted(short, f"{name}: over fewer years for {{}} firm(s)"),
        *col.counted(known == 0, f"{name}: missing for {{}} firm(s) with no value then"),
    )


def _bare(panel: Panel) -> dict[str, object]:
    """The settings of a yearly panel of the same firms."""
    ids = {"firm": "id", "year": "t", "industry": None}
    return panel._settings | ids | {"step": 1, "frequency": "annual", "notes": ()}
