"""Where firms invent, and whose inventions they cite (Griffith, Harrison and Van Reenen, A.1).

A patent's country is its lead inventor's. A self-citation is one between patents that share an
assignee or a parent firm.
"""

import pandas as pd

from .. import columns as col
from ..errors import DataError, require_choice, require_count
from ..files.database import literal
from ..panel import Panel
from . import link
from .data import PatentData
from .link import Years


def location_weights(
    panel: Panel,
    data: PatentData,
    country: str,
    *,
    years: Years | None = None,
    within: int = 3,
    name: str | None = None,
    inventors: str = "lead",
) -> Panel:
    """Add each firm's pre-sample shares of patents invented in `country`.

    Every share is out of all the firm's patents with a known country, `<name>_base`, and is zero
    for a firm with none. `name` is `share_<country>` by default.

    `<name>`
        The patents invented there.
    `<name>_citing`
        Those of them that cite another owner's patent from there.
    `<name>_recent`
        Those that cite one applied for at most `within` years before them.

    The last two are left out if citations were not read. `years` are the first and last
    application year; by default, all before the panel's first. A patent is in its `"lead"`
    inventor's country, or with `inventors="shares"` divided among the countries of all its
    inventors. A cited patent always goes by its lead inventor.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    data
        Patent data, from one of the patent readers.
    country
        The country's code in the patent data, such as `"US"`.
    years
        The first and last application year.
    within
        The most years between a cited and a citing application, for `<name>_recent`.
    name
        The start of the new columns' names.
    inventors
        `"lead"` or `"shares"`.

    Returns
    -------
    Panel
        The panel with the shares.

    Examples
    --------
    >>> accounts = dp.location_weights(accounts, patents, "US", years=(1970, 1979))
    """
    require_count("within", within, least=0)
    db, name = data._db, name or f"share_{country}"
    require_choice("inventors", inventors, ("lead", "shares"))
    origins = "(SELECT key, country, 1 AS part FROM patents WHERE country IS NOT NULL)"
    if inventors == "shares":
        if not db.row("SELECT count(*) FROM duckdb_views() WHERE view_name = 'origins'")[0]:
            raise DataError("Shares need a table of all inventors. Read it with `inventors`.")
        origins = "origins"
    known = db.query(f"SELECT DISTINCT country FROM {origins} ORDER BY ALL")["country"]
    if known.empty:
        raise DataError("No patent has an inventor's country. Read the patents with `inventors`.")
    require_choice("country", str(country).upper(), known)
    start = panel.calendar.year(int(panel.years[0]))
    first, last = link.require_years(years) if years else (0, start - 1)
    place, period = literal(str(country).upper()), f"applied BETWEEN {first} AND {last}"
    figures = {f"{name}_base": "count(there)", name: "sum(there)"}
    located = f"""(
        SELECT key, sum(CASE WHEN country = {place} THEN part ELSE 0 END) AS there
        FROM {origins} GROUP BY key)"""
    rows, notes = f"holdings JOIN patents USING (key) LEFT JOIN {located} USING (key)", []
    if "citations" in data.counts:
        invented = f"citing IN (SELECT key FROM {origins} WHERE country = {place})"
        invented = invented if inventors == "shares" else f"a.country = {place}"
        rows += f""" LEFT JOIN (
            SELECT citing AS key, true AS cites, min(lag) AS lag
            FROM {_external(f"{invented} AND b.country = {place} AND a.{period}")}
            GROUP BY ALL) USING (key)"""
        figures[f"{name}_citing"] = "sum(there) FILTER (cites)"
        figures[f"{name}_recent"] = f"sum(there) FILTER (lag <= {within})"
        recorded = data._citing_years[0]
        (early,) = db.row(f"""
            SELECT count(*) FROM patents SEMI JOIN holdings USING (key)
            WHERE {period} AND country = {place} AND granted < {recorded}""")
        notes = col.counted(
            early,
            f"{name}: {{}} patent(s) granted before {recorded} have no recorded citations, which "
            "lowers the citing shares. Pass later years",
        )
    counts = db.query(
        f"SELECT firm, {', '.join(figures.values())} FROM {rows} WHERE {period} GROUP BY firm",
        "Locating inventors",
    )
    counts = counts.set_index("firm").set_axis(list(figures), axis=1).astype(float)
    counts = counts.reindex(link.firm_codes(panel, data)).fillna(0).reset_index(drop=True)
    counts = counts.mask(link.unsearched(panel, data, by_year=False))
    base = counts.pop(f"{name}_base")
    if not base.any():
        raise DataError(
            f"No firm of the panel has a located patent applied for "
            f"{f'in {first}-{last}' if years else f'before {last + 1}'}. Pass other years."
        )
    without = col.firm_of(panel)[base == 0].nunique()
    notes += col.counted(without, f"{name}: zero for {{}} firm(s) with no located patent")
    if last >= start:
        notes.append(f"{name}: uses patents up to {last}, so it is not pre-sample")
    shares = {share: col.share(count, base) for share, count in counts.items()}
    return link.inherit(col.add(panel, {**shares, f"{name}_base": base}, *notes), data)


def country_citations(
    data: PatentData,
    *,
    panel: Panel | None = None,
    years: Years | None = None,
    within: int | None = None,
) -> pd.DataFrame:
    """Count firms' citations by citing and cited country, leaving out self-citations.

    Parameters
    ----------
    data
        Patent data, from one of the patent readers.
    panel
        Limits the citing patents to those of this panel's firms.
    years
        The first and last application year of the citing patents.
    within
        Limits the cited patents to those applied for at most this many years before.

    Returns
    -------
    DataFrame
        A row for each citing country and a column for each cited one. Patents with no country
        appear as "unknown".

    Examples
    --------
    >>> flows = dp.country_citations(patents, within=3)
    """
    data._require_citations()
    citing = "SELECT key FROM holdings"
    if panel is not None:
        data._db.store("members", link.firm_codes(panel, data).to_frame("firm"))
        citing += " SEMI JOIN members USING (firm)"
    rules = [f"citing IN ({citing})"]
    if years is not None:
        rules.append("a.applied BETWEEN {} AND {}".format(*link.require_years(years)))
    if within is not None:
        require_count("within", within, least=0)
        rules.append(f"a.applied - b.applied <= {within}")
    cells = data._db.query(
        f"""SELECT coalesce(origin, 'unknown') AS citing, coalesce(target, 'unknown') AS cited,
            count(*) AS citations
        FROM {_external(" AND ".join(rules))} GROUP BY origin, target""",
        "Counting citations by country",
    )
    table = cells.set_index(["citing", "cited"])["citations"].unstack(fill_value=0)
    return table.sort_index().sort_index(axis=1)


def _external(rule: str) -> str:
    """A subquery of the citations, from patent a to another owner's b, that meet `rule`."""
    return f"""(
        WITH chosen AS MATERIALIZED (
            SELECT citing, cited, a.country AS origin, b.country AS target,
                a.applied - b.applied AS lag
            FROM citations JOIN patents a ON citing = a.key JOIN patents b ON cited = b.key
            WHERE {rule})
        FROM chosen ANTI JOIN (
            SELECT citing, cited
            FROM chosen JOIN owners a ON citing = a.key JOIN owners b ON cited = b.key
            WHERE a.firm = b.firm OR a.assignee = b.assignee) USING (citing, cited))"""
