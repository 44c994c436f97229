"""The tables that several patent readers take, with their columns' names in known sources."""

import os
from collections.abc import Mapping
from pathlib import Path

from ..accounts import links
from ..errors import FileError, listing
from ..files.database import SUFFIXES, Database, Source
from .data import Match
from .sql import load_inventors
from .values import MACROS

type Folder = str | os.PathLike[str]

PATENT = ("patent_num", "patent_id", "appln_id")
_MATCH = {
    "assignee": ("lpermno", "gvkeyFR", "permno_adj", "permno"),
    "firm": ("gvkey",),
    "first_year": ("linkdt", "year1"),
    "last_year": ("linkenddt", "yearN"),
}


class FileNotFound(FileError):
    """A folder lacks a table, which may be an optional one."""


def database(memory_limit: str, progress: bool, columns: Mapping[str, str] | None) -> Database:
    db = Database(memory_limit, progress, columns)
    db.query(MACROS)
    return db


def citations(db: Database, source: Source) -> str:
    return db.source(source, "citations", ["citing", "cited"])


def owners(db: Database, source: Source, *, matched: bool) -> tuple[str, str | None]:
    """Subqueries of each patent's assignees and, if the table has them, of its value.

    Dyèvre and Seager give the ultimate owner, and the first one, which their match starts from.
    """
    gvkeys = ("gvkeyFR", "gvkeyUO") if matched else ("gvkeyUO", "gvkeyFR")
    aliases = {
        "patent": PATENT,
        "assignee": ("permno", "permno_adj", *gvkeys, "person_id"),
        "patent_value": ("xi_real",),
    }
    optional = ["patent_value", "applt_seq_nr"]
    rows = db.source(source, "assignees", ["patent", "assignee"], optional, aliases=aliases)
    values = rows if "patent_value" in db.found else None
    if "applt_seq_nr" in db.found:  # PATSTAT lists inventors and applicants in one table.
        applies = "try_cast(applt_seq_nr AS DOUBLE) > 0"
        label = "people who are inventors and not applicants, left out"
        db.counts |= db.count(rows, {label: f"count(*) - count_if({applies})"})
        rows = f"(FROM {rows} WHERE {applies})"
    return rows, values


def match(db: Database, source: Source | None) -> Match | None:
    """A table from assignees to firms. CRSP's link table is screened as it usually is."""
    if source is None:
        return None
    optional = ["first_year", "last_year", "linktype", "linkprim", "linkdt", "permno_adj", "year"]
    aliases = _MATCH | {"year": ("fyear",)}
    rows = db.source(source, "match", ["assignee", "firm"], optional, aliases=aliases)
    if "linkdt" in db.found:
        table = db.query(
            f"""SELECT firm AS gvkey, assignee AS permno, first_year AS linkdt,
                last_year AS linkenddt, linktype, linkprim FROM {rows}""",
            "Reading the links",
        )
        kept, counts = links.standard_links(table)
        db.counts |= counts
        db.store("security_links", links.by_year(kept).astype("str"))
        return Match("security_links", only_linked=True)
    if {"permno_adj", "year"} <= set(db.found) and "first_year" not in db.found:
        yearly = f"(SELECT assignee, firm, year AS first_year, year AS last_year FROM {rows})"
        return Match(yearly, only_linked=True)
    return Match(rows)


def with_inventors(db: Database, patents: str, inventors: Source | None) -> str:
    """`patents` with each one's lead inventor's country."""
    if inventors is None:
        return patents
    people = db.source(inventors, "inventors", ["patent", "country"], ["sequence", "share"])
    if not {"sequence", "share"} & set(db.found):
        db.counts["table of inventors with no sequence: the commonest country leads"] = 1
    return located(db, patents, people)


def located(db: Database, patents: str, people: str) -> str:
    return f"""(
        SELECT p.* REPLACE (coalesce(text(i.value), p.country) AS country) FROM {patents} p
        LEFT JOIN {load_inventors(db, people)} i ON patent_key(p.patent) = i.key)"""


def locate(folder: Folder, *names: str, dated: bool = False) -> Path:
    """The file with the first of `names` that is there, an unpacked one before an archive.

    If names are `dated`, as in 202401_EPO_IPC.txt, the latest is taken.
    """
    place = Path(folder).expanduser()
    if not place.is_dir():
        raise FileError(f"There is no folder {place}.")
    files = sorted((file for file in place.iterdir() if file.is_file()), reverse=dated)
    for name in names:
        for suffix in SUFFIXES:
            for file in files:
                stem = file.name.lower().split(".")[0]
                stem = stem.lstrip("0123456789_") if dated else stem
                if stem == name and file.suffix.lower() == suffix:
                    return file
    raise FileNotFound(
        f"{place} has no file named {' or '.join(names)} ({', '.join(SUFFIXES)}). "
        f"It holds: {listing((file.name for file in files), 10) or 'nothing'}."
    )
