"""Readers for the NBER and PatentsView files, and for patent tables of one's own.

A file may be in any format that `read_panel` reads, and zipped; text may also be gzipped.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ..errors import FileError, listing, require_choice
from .data import PatentData
from .sql import first_listed
from .tables import SUFFIXES, Database, Source, literal

type Folder = str | os.PathLike[str]

_MEMORY_LIMIT = "2GB"


class FileNotFound(FileError):
    """A folder lacks a table, which may be an optional one."""


def read_patent_tables(
    patents: Source,
    citations: Source | None = None,
    *,
    assignees: Source | None = None,
    inventors: Source | None = None,
    match: Source | None = None,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = _MEMORY_LIMIT,
    progress: bool = True,
    simulated: bool = False,
) -> PatentData:
    """Read patent tables, each a file or a DataFrame.

    Parameters
    ----------
    patents
        `patent`, `application_year`, `grant_year` (years or dates), and optionally `category`,
        `class`, `country` (the lead inventor's) and `received` (citations, for use without a
        table of them). It needs `assignee` too, unless `assignees` is given.
    citations
        `citing`, `cited`.
    assignees
        `patent`, `assignee`: a row for each of a patent's assignees.
    inventors
        `patent`, `sequence`, `country`. The lowest sequence is the lead inventor.
    match
        `assignee`, `firm`, and optionally `first_year` and `last_year`, blank for an open end.
        Without it, each assignee is a firm.
    columns
        The names of columns that differ in your files, such as `{"patent": "patnum"}`.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    """
    db = Database(memory_limit, progress, columns)
    rows = db.source(
        patents,
        "patents",
        ["patent", "application_year", "grant_year", *(["assignee"] if assignees is None else [])],
        ["category", "class", "country", "received"],
    )
    table = f"(SELECT *, NULL AS weight, false AS excluded FROM {rows})"
    return PatentData(
        db,
        patents=_with_inventors(db, table, inventors),
        citations=None if citations is None else _citations(db, citations),
        assignees=(
            rows if assignees is None else db.source(assignees, "assignees", ["patent", "assignee"])
        ),
        match=None if match is None else _match(db, match),
        simulated=simulated,
    )


def read_nber_1999(
    folder: Folder,
    *,
    match: Source | None = None,
    citations: bool = True,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = _MEMORY_LIMIT,
    progress: bool = True,
) -> PatentData:
    """Read `apat63_99`, `cite75_99` and `match` of Hall, Jaffe and Trajtenberg (2001).

    Firms are CUSIPs, whatever the year. With `citations=False` the citation file is not
    read, and citations received come from `CRECEIVE`. The other arguments are those of
    `read_patent_tables`; `columns` takes the NBER's names.
    """
    db = Database(memory_limit, progress, columns)
    rows = db.source(
        _locate(folder, "apat63_99", "pat63_99"),
        "patents",
        ["patent", "appyear", "gyear", "assignee", "cat", "nclass", "country"],
        ["creceive"],
    )
    if match is None:
        cusips = db.source(_locate(folder, "match", "amatch"), "match", ["assignee", "cusip"])
        links = f"""(
            SELECT assignee, cusip AS firm, NULL::VARCHAR AS first_year, NULL::VARCHAR AS last_year
            FROM {cusips})"""
    else:
        links = _match(db, match)
    return PatentData(
        db,
        patents=_nber_patents(rows, "country", "creceive", "NULL"),
        citations=_citations(db, _locate(folder, "cite75_99", "acite75_99")) if citations else None,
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
    memory_limit: str = _MEMORY_LIMIT,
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
    db = Database(memory_limit, progress, columns)
    rows = db.source(
        _locate(folder, "pat76_06_assg", "pat76_06_assgasc", "patassg"),
        "patents",
        ["patent", "pdpass", "appyear", "gyear", "cat", "nclass"],
        ["allcites", "hjtwt", "status"],
    )
    searched = None
    if match is None:
        with suppress(FileNotFound):
            header = db.source(_locate(folder, "pdpcohdr"), "firms", ["gvkey", "match"])
            searched = f'(SELECT gvkey AS firm FROM {header} WHERE code("match") IS NOT NULL)'
        spells = [(f"gvkey{n}", f"begyr{n}", f"endyr{n}") for n in range(1, 6)]
        wanted = ["pdpass", *(name for spell in spells for name in spell)]
        wide = db.source(_locate(folder, "dynass"), "match", wanted)
        long = " UNION ALL ".join(
            f"SELECT pdpass AS assignee, {firm} AS firm, {first} AS first_year, "
            f"{last} AS last_year FROM {wide} WHERE code({firm}) IS NOT NULL"
            for firm, first, last in spells
        )
        links = f"({long})"
    else:
        links = _match(db, match)
    withdrawn = "coalesce(lower(trim(status)) = 'w', false)"
    return PatentData(
        db,
        searched=searched,
        patents=_with_inventors(
            db, _nber_patents(rows, "NULL::VARCHAR", "allcites", "hjtwt", withdrawn), inventors
        ),
        citations=_citations(db, _locate(folder, "cite76_06")) if citations else None,
        assignees=f"(SELECT patent, pdpass AS assignee FROM {rows})",
        match=links,
    )


def read_patentsview(
    folder: Folder,
    *,
    match: Source | None = None,
    classes: str | None = "cpc",
    patent_type: str | None = "utility",
    citations: bool = True,
    inventors: bool = True,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = _MEMORY_LIMIT,
    progress: bool = True,
    simulated: bool = False,
) -> PatentData:
    """Read PatentsView's tables of granted patents. Withdrawn patents are left out.

    It always needs `g_patent`, `g_application` and `g_assignee_disambiguated`. Arguments not
    listed here are those of `read_patent_tables`; `columns` takes PatentsView's names.

    Parameters
    ----------
    classes
        `"cpc"` takes the first subclass in `g_cpc_current`, or else `g_cpc_at_issue`, with its
        section as the category. `"uspc"` takes the first main class in `g_uspc_at_issue` as both.
        `None` reads neither.
    patent_type
        The type to keep, or `None` for all.
    citations
        Whether to read `g_us_patent_citation`.
    inventors
        Whether to read the lead inventor's country, from `g_inventor_disambiguated` and
        `g_location_disambiguated`.
    """
    require_choice("classes", classes, ("cpc", "uspc", None))
    db = Database(memory_limit, progress, columns)

    def table(names: str, *wanted: str) -> str:
        return db.source(_locate(folder, *names.split()), names, wanted)

    grants = table("g_patent", "patent_id", "patent_type", "patent_date", "withdrawn")
    filings = table("g_application", "patent_id", "filing_date")
    owners = table("g_assignee_disambiguated", "patent_id", "assignee_id")
    classified = located = "(SELECT NULL::BIGINT AS key, NULL::VARCHAR AS value)"
    if classes:
        names, value = {
            "cpc": ("g_cpc_current g_cpc_at_issue", "cpc_subclass"),
            "uspc": ("g_uspc_at_issue", "uspc_mainclass_id"),
        }[classes]
        order = f"{classes}_sequence"
        classified = first_listed(
            table(names, "patent_id", order, value), "patent_id", value, order
        )
    if inventors:
        people = table("g_inventor_disambiguated", "patent_id", "inventor_sequence", "location_id")
        places = table("g_location_disambiguated", "location_id", "disambig_country")
        joined = f"{people} LEFT JOIN {places} USING (location_id)"
        located = first_listed(joined, "patent_id", "disambig_country", "inventor_sequence")
    cited = None
    if citations:
        pairs = table("g_us_patent_citation", "patent_id", "citation_patent_id")
        cited = f"(SELECT patent_id AS citing, citation_patent_id AS cited FROM {pairs})"
    excluded = "coalesce(try_cast(text(withdrawn) AS BOOLEAN), false)"
    if patent_type:
        excluded += f" OR lower(patent_type) IS DISTINCT FROM {literal(patent_type.lower())}"
    patents = f"""(
        SELECT g.patent_id AS patent, filing_date AS application_year, patent_date AS grant_year,
            {"left(c.value, 1)" if classes == "cpc" else "c.value"} AS category, c.value AS class,
            i.value AS country, NULL AS received, NULL AS weight, {excluded} AS excluded
        FROM {grants} g
        LEFT JOIN {filings} f ON patent_key(g.patent_id) = patent_key(f.patent_id)
        LEFT JOIN {classified} c ON patent_key(g.patent_id) = c.key
        LEFT JOIN {located} i ON patent_key(g.patent_id) = i.key)"""
    return PatentData(
        db,
        patents=patents,
        citations=cited,
        assignees=f"(SELECT patent_id AS patent, assignee_id AS assignee FROM {owners})",
        match=None if match is None else _match(db, match),
        simulated=simulated,
    )


def _nber_patents(
    rows: str, country: str, received: str, weight: str, excluded: str = "false"
) -> str:
    return f"""(
        SELECT patent, appyear AS application_year, gyear AS grant_year, cat AS category,
            nclass AS class, {country} AS country, {received} AS received, {weight} AS weight,
            {excluded} AS excluded
        FROM {rows})"""


def _with_inventors(db: Database, patents: str, inventors: Source | None) -> str:
    if inventors is None:
        return patents
    people = db.source(inventors, "inventors", ["patent", "sequence", "country"])
    return f"""(
        SELECT p.* REPLACE (coalesce(text(i.value), p.country) AS country) FROM {patents} p
        LEFT JOIN {first_listed(people, "patent", "country", "sequence")} i
            ON patent_key(p.patent) = i.key)"""


def _citations(db: Database, source: Source) -> str:
    return db.source(source, "citations", ["citing", "cited"])


def _match(db: Database, source: Source) -> str:
    return db.source(source, "match", ["assignee", "firm"], ["first_year", "last_year"])


def _locate(folder: Folder, *names: str) -> Path:
    """The file with the first of `names` that is there, an unpacked one before an archive."""
    place = Path(folder).expanduser()
    if not place.is_dir():
        raise FileError(f"There is no folder {place}.")
    files = sorted(file for file in place.iterdir() if file.is_file())
    for name in names:
        for suffix in SUFFIXES:
            for file in files:
                if file.name.lower().split(".")[0] == name and file.suffix.lower() == suffix:
                    return file
    raise FileNotFound(
        f"{place} has no file named {' or '.join(names)} ({', '.join(SUFFIXES)}). "
        f"It holds: {listing((file.name for file in files), 10) or 'nothing'}."
    )
