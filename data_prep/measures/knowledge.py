"""Corrected citations, innovations, knowledge and rivals on a firm-year panel (Finger, section 3).

innovations[t] = patents[t+1] + citations[t+1]
knowledge[t+1] = (1 - depreciation) * knowledge[t] + innovations[t]
"""

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import DataError, listing, require_choice, require_count
from ..panel import Panel
from .stocks import accumulate, starting_stock


def correct_citations(
    panel: Panel,
    citations: str,
    patents: str,
    *,
    by: str | None = None,
    base_year: int | None = None,
    name: str | None = None,
) -> Panel:
    """Add citations free of truncation, as `name` (by default `<citations>_corrected`).

    Citations are divided by the citations per patent of all firms in the same year and, if `by`
    names a column, the same group. The unit is then the average patent; with `base_year`, it is
    a citation to a patent of that year and group. Real differences in quality between years go
    with the truncation. For data on single patents, see `citation_weights`.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    citations, patents
        The columns of citations received and of patents, both by application year.
    by
        A column of groups, such as the industry, that are corrected separately.
    base_year
        The year whose citations are the unit.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the corrected citations.

    Examples
    --------
    >>> panel = dp.correct_citations(panel, "cites", "patents", by="sector", name="weighted")
    """
    name = name or f"{citations}_corrected"
    cited, counts = col.amounts(panel, citations), col.amounts(panel, patents)
    col.refuse(panel, (cited > 0) & (counts == 0), cited, f"{citations} needs {patents} to cite")
    known, year = cited.notna() & counts.notna(), col.year_of(panel)
    group = panel.column(by) if by else pd.Series(0, index=year.index)

    def per_patent(rows: pd.Series, *groups: pd.Series) -> pd.Series:
        return col.share(*(col.total(part.where(rows), *groups) for part in (cited, counts)))

    mean = per_patent(known, group, year)
    corrected = col.share(cited.where(known), mean)
    if base_year is not None:
        require_choice("base_year", base_year, year.unique())
        base = per_patent(known & (year == base_year), group)
        if (lacking := (base == 0) & (corrected > 0)).any():
            where = f" in {by} {listing(group[lacking].unique())}" if by else ""
            raise DataError(
                f"The base year {base_year} has no citations{where}. "
                "Choose another year, or broader groups."
            )
        corrected *= base
    uncited = (mean == 0) & (counts > 0)
    return col.add(
        panel,
        {name: corrected},
        *col.counted(corrected.isna(), f"{name}: missing in {{}} row(s) that lack an input"),
        *col.counted(uncited, f"{name}: zero in {{}} row(s) whose whole cohort is uncited"),
    )


def innovations(
    panel: Panel, patents: str, citations: str | None = None, *, name: str = "innovations"
) -> Panel:
    """Add what each year's R&D yields: 1 + citations, summed over next year's patents.

    It looks one year ahead by definition, so it is missing in a firm's last year and before a gap.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    patents, citations
        The columns of patents and of citations received, by application year. Without citations,
        each patent counts once.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the new column.

    Examples
    --------
    >>> panel = dp.innovations(panel, "patents", "cites_corrected")
    """
    col.require_years(panel, "Dating innovations")
    col.require_consecutive(panel, "Dating innovations")
    applied = col.amounts(panel, patents) + (col.amounts(panel, citations) if citations else 0)
    dated = panel.lag(applied, -1)
    note = col.counted(dated.isna(), f"{name}: missing in {{}} row(s) without next year's patents")
    return col.add(panel, {name: dated}, *note)


def knowledge_stock(
    panel: Panel,
    innovations: str = "innovations",
    *,
    name: str = "knowledge",
    depreciation: float = 0.15,
    start: str = "steady-state",
    growth: float = 0.0,
    gaps: str = "interpolate",
) -> Panel:
    """Add knowledge at the start of each year, which holds only earlier years' innovations.

    A steady state rests on the first year's innovations, so knowledge is missing in that year:
    otherwise it would contain the outcome that it is to explain. It is also missing after a year
    whose innovations are unknown. To start from pre-sample years, build the stock on the long panel
    and then select the sample.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    innovations
        The column of innovations.
    name
        The new column's name.
    depreciation
        The yearly rate of depreciation.
    start, growth, gaps
        As for `perpetual_inventory`.

    Returns
    -------
    Panel
        The panel with the stock.

    Examples
    --------
    >>> panel = dp.knowledge_stock(dp.innovations(panel, "patents"))
    """
    flows = col.amounts(panel, innovations)
    first = starting_stock(panel, flows, start, depreciation, growth)
    opening = pd.Series(np.nan, index=flows.index)
    if start == "zero":
        opening[:] = 0.0
    elif start != "steady-state":
        opening, first = first, (1 + col.per_period(panel, -depreciation)) * first + flows
    closing, notes = accumulate(panel, flows, first, depreciation, gaps, name)
    begun = closing.notna().groupby(col.firm_of(panel)).cumsum() > closing.notna()
    knowledge = panel.lag(closing).fillna(opening if gaps == "restart" else opening.mask(begun))
    notes += col.counted(
        knowledge.isna(), f"{name}: missing in {{}} row(s) without last year's {innovations}"
    )
    return col.add(panel, {name: knowledge}, *notes)


def rivals(
    panel: Panel,
    knowledge: str = "knowledge",
    *,
    market_size: int | None = None,
    by_industry: bool = False,
    name: str = "rival",
) -> Panel:
    """Add the rivals' mean knowledge, the sum of its logs, and their number.

    Rivals are the other firms with positive knowledge that year.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    knowledge
        The column of knowledge stocks.
    market_size
        A fixed number of firms. A sum of logs moves with entry and exit; with this it is the mean
        log times `market_size - 1`, and so comparable across years.
    by_industry
        Whether rivals are only those of the firm's own industry.
    name
        The start of the new columns' names.

    Returns
    -------
    Panel
        The panel with `<name>_mean`, `<name>_logs` and `<name>_count`.

    Examples
    --------
    >>> panel = dp.rivals(panel, "randd", by_industry=True)
    """
    stocks = col.amounts(panel, knowledge)
    market = [col.year_of(panel)]
    if by_industry:
        market.append(col.industry_of(panel, "by_industry"))
    active = stocks.where(stocks > 0)
    count = col.others(active.notna().astype(float), *market)
    some = count.where(count > 0)
    logs = col.others(np.log(active), *market).where(count > 0)
    if market_size is not None:
        require_count("market_size", market_size, least=2)
        logs *= (market_size - 1) / some
    return col.add(
        panel,
        {
            f"{name}_mean": col.others(active, *market) / some,
            f"{name}_logs": logs,
            f"{name}_count": count,
        },
        *col.counted(active.isna(), f"{name}: {{}} row(s) without {knowledge} are no one's rival"),
        *col.counted(some.isna(), f"{name}: missing in {{}} row(s) with no rival"),
    )


def split_by_patents(
    panel: Panel,
    column: str,
    *,
    inside: str,
    patents: str,
    over: str = "year",
    name: str | None = None,
) -> Panel:
    """Add the part of a conglomerate's R&D, or of another column, that belongs to one business.

    The part is the business's share of the firm's patents. It is missing where there are no patents
    to go by.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    column
        What to split.
    inside, patents
        The columns of the business's patents, and of all the firm's.
    over
        Take the share in each `"year"`, over the `"past"` up to and including it, or over the whole
        `"sample"`.
    name
        The new column's name; by default `<column>_inside`.

    Returns
    -------
    Panel
        The panel with the business's part.

    Examples
    --------
    >>> firms = dp.patent_panel(patents, accounts)
    >>> firms = dp.patent_panel(patents, firms, categories="C", suffix="_c")
    >>> firms = dp.split_by_patents(firms, "rd", inside="patents_c", patents="patents")
    """
    require_choice("over", over, ("year", "past", "sample"))
    name = name or f"{column}_inside"
    part, whole = col.amounts(panel, inside), col.amounts(panel, patents)
    col.refuse(panel, part > whole, part, f"{inside} cannot exceed {patents}")
    both = pd.DataFrame({"part": part, "whole": whole}).where(part.notna() & whole.notna(), 0.0)
    if over != "year":
        both = both.groupby(col.firm_of(panel)).transform("cumsum" if over == "past" else "sum")
    share = both["part"] / both["whole"].where(both["whole"] > 0)
    note = col.counted(share.isna(), f"{name}: missing in {{}} row(s) with no patents to go by")
    return col.add(panel, {name: col.finite(panel, column) * share}, *note)
