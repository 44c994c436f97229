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
    """Read `apat63_99`, `cite75_99` and `match` of Hall, Jaffe and Trajtenberg (2001).

    Firms are CUSIPs, whatever the year. With `citations=False` the citation file is not
    read, and citations received come from `CRECEIVE`. The other arguments are those of
    `read_patent_tables`; `columns` takes the NBER's names.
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
    """Read `pat76_06_assg`, `cite76_06` and `dynass` of the NBER Patent Data Project.

    Firms are Compustat gvkeys, by the ownership of the application year. Withdrawn patents are
    left out. If the folder has `pdpcohdr`, a firm without patents has zero only where its `match`
    is known, and a missing count otherwise. With `citations=False`
    the citation file is not read, and citations received come from `allcites`. The file's `country`
    goes with the assignee, not the inventor, so locations need `inventors`. The other arguments
    are those of `read_patent_tables`; `columns` takes the NBER's names.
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
