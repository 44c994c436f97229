"""Readers for the NBER's patent files of 1999 and 2006."""

from collections.abc import Mapping
from contextlib import suppress

import pandas as pd

from ..files.database import MEMORY_LIMIT, Source
from . import parts
from .data import Match, PatentData
from .parts import Folder, locate


def read_nber_1999(
    folder: Folder,
    *,
    match: Source | None = None,
    citations: bool = True,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
) -> PatentData:
    """Read the NBER patent files of Hall, Jaffe and Trajtenberg (2001). Firms are CUSIPs.

    Parameters
    ----------
    folder
        The folder with `apat63_99`, `cite75_99` and `match`.
    match
        A table from assignees to firms, as for `read_patent_tables`.
    citations
        Whether to read the citation file. Without it, citations received come from `CRECEIVE`.
    columns
        Your names for the columns that differ, keyed by the NBER's names.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    progress
        Whether to show progress bars.

    Returns
    -------
    PatentData
        The patents, for `patent_panel`.

    Examples
    --------
    >>> patents = dp.read_nber_1999("nber_1999/")
    """
    db = parts.database(memory_limit, progress, columns)
    rows = db.source(
        locate(folder, "apat63_99", "pat63_99"),
        "patents",
        ["patent", "appyear", "gyear", "assignee", "cat", "nclass", "country"],
        ["creceive"],
    )
    if match is None:
        cusips = db.source(locate(folder, "match", "amatch"), "match", ["assignee", "cusip"])
        links: Match | None = Match(f"""(
            SELECT assignee, cusip AS firm, NULL::VARCHAR AS first_year, NULL::VARCHAR AS last_year
            FROM {cusips})""")
    else:
        links = parts.match(db, match)
    return PatentData(
        db,
        patents=_nber_patents(rows, "country", "creceive", "NULL"),
        citations=parts.citations(db, locate(folder, "cite75_99", "acite75_99"))
        if citations
        else None,
        assignees=rows,
        match=links,
    )


def read_nber_2006(
    folder: Folder,
    *,
    match: Source | None = None,
    inventors: Source | None = None,
    citations: bool = True,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
) -> PatentData:
    """Read the files of the NBER Patent Data Project, which end in 2006.

    Firms are Compustat gvkeys, by the ownership of the application year. Withdrawn patents are left
    out. If the folder has `pdpcohdr`, a firm without patents has zero only where its `match` is
    known, and a missing count otherwise.

    Parameters
    ----------
    folder
        The folder with `pat76_06_assg`, `cite76_06` and `dynass`.
    match
        A table from assignees to firms, as for `read_patent_tables`.
    inventors
        A table of inventors, as for `read_patent_tables`. Locations need it, because the file's own
        `country` is the assignee's.
    citations
        Whether to read the citation file. Without it, citations received come from `allcites`.
    columns
        Your names for the columns that differ, keyed by the NBER's names.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    progress
        Whether to show progress bars.

    Returns
    -------
    PatentData
        The patents, for `patent_panel`.

    Examples
    --------
    >>> patents = dp.read_nber_2006("nber_2006/", citations=False)
    """
    db = parts.database(memory_limit, progress, columns)
    rows = db.source(
        locate(folder, "pat76_06_assg", "pat76_06_assgasc", "patassg"),
        "patents",
        ["patent", "pdpass", "appyear", "gyear", "cat", "nclass"],
        ["allcites", "hjtwt", "status"],
    )
    searched = None
    if match is None:
        with suppress(parts.FileNotFound):
            header = db.source(locate(folder, "pdpcohdr"), "firms", ["gvkey", "match"])
            known = db.query(f'SELECT DISTINCT gvkey FROM {header} WHERE code("match") IS NOT NULL')
            searched = pd.Index(known["gvkey"].dropna())
        spells = [(f"gvkey{n}", f"begyr{n}", f"endyr{n}") for n in range(1, 6)]
        wanted = ["pdpass", *(name for spell in spells for name in spell)]
        wide = db.source(locate(folder, "dynass"), "match", wanted)
        long = " UNION ALL ".join(
            f"SELECT pdpass AS assignee, {firm} AS firm, {first} AS first_year, "
            f"{last} AS last_year FROM {wide} WHERE code({firm}) IS NOT NULL"
            for firm, first, last in spells
        )
        links: Match | None = Match(f"({long})", searched)
    else:
        links = parts.match(db, match)
    withdrawn = "coalesce(lower(trim(status)) = 'w', false)"
    return PatentData(
        db,
        patents=parts.with_inventors(
            db, _nber_patents(rows, "NULL::VARCHAR", "allcites", "hjtwt", withdrawn), inventors
        ),
        citations=parts.citations(db, locate(folder, "cite76_06")) if citations else None,
        assignees=f"(SELECT patent, pdpass AS assignee FROM {rows})",
        match=links,
    )


def _nber_patents(
    rows: str, country: str, received: str, weight: str, excluded: str = "false"
) -> str:
    return f"""(
        SELECT patent, appyear AS application_year, gyear AS grant_year, cat AS category,
            nclass AS class, {country} AS country, {received} AS received, {weight} AS weight,
            {excluded} AS excluded
        FROM {rows})"""
