"""Readers for PatentsView, KPSS and REGPAT, and for patent tables of one's own.

A file may be in any format that `read_panel` reads, plain or packed.
"""

from collections.abc import Mapping

from ..errors import require_choice
from ..files.database import MEMORY_LIMIT, Source, literal
from . import parts
from .data import PatentData
from .nber import read_nber_1999, read_nber_2006
from .parts import Folder, locate
from .sql import first_listed, load_inventors

__all__ = [
    "read_kpss",
    "read_nber_1999",
    "read_nber_2006",
    "read_patent_tables",
    "read_patentsview",
    "read_regpat",
]


def read_patent_tables(
    patents: Source,
    citations: Source | None = None,
    *,
    assignees: Source | None = None,
    inventors: Source | None = None,
    match: Source | None = None,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
    simulated: bool = False,
) -> PatentData:
    """Read patent tables. Each is a file or a DataFrame, or a list of its parts.

    Parameters
    ----------
    patents
        `patent`, `application_year` (years or dates), and optionally `grant_year`, `category`,
        `class`, `country` (the lead inventor's) and `received` (citations, for use without a
        table of them). It needs `assignee` too, unless `assignees` is given. PATSTAT's `appln_id`
        and `appln_filing_year` are recognised.
    citations
        `citing`, `cited`.
    assignees
        `patent`, `assignee`: a row for each of a patent's assignees; optionally `patent_value`.
        The tables of KPSS, DISCERN, Dyèvre and Seager, and PATSTAT are recognised.
    inventors
        `patent`, `country`, and optionally `sequence` and `share`. The lowest sequence leads.
    match
        `assignee`, `firm`, and optionally `first_year` and `last_year`, blank for an open end.
        Without it, each assignee is a firm. CRSP's link table to Compustat is recognised, and so
        are DISCERN's `permno_gvkey` and Dyèvre and Seager's `dynamic.csv`.
    columns
        The names of columns that differ in your files, such as `{"patent": "patnum"}`.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    progress
        Whether to show progress bars.
    simulated
        Marks the data as simulated in everything made from them.

    Returns
    -------
    PatentData
        The patents, for `patent_panel`.

    Examples
    --------
    >>> tables = dp.simulate_patents(seed=1)
    >>> patents = dp.read_patent_tables(
    ...     tables.patents, tables.citations, assignees=tables.assignees, match=tables.match
    ... )
    """
    db = parts.database(memory_limit, progress, columns)
    rows = db.source(
        patents,
        "patents",
        ["patent", "application_year", *(["assignee"] if assignees is None else [])],
        ["grant_year", "category", "class", "country", "received"],
        aliases={"patent": ["appln_id"], "application_year": ["appln_filing_year"]},
    )
    has_grants = "grant_year" in db.found
    dated = "*" if has_grants else "* REPLACE (application_year AS grant_year)"
    table = f"(SELECT {dated}, NULL AS weight, false AS excluded FROM {rows})"
    owners, values = rows, None
    if assignees is not None:
        owners, values = parts.owners(db, assignees, matched=match is not None)
    return PatentData(
        db,
        patents=parts.with_inventors(db, table, inventors),
        citations=None if citations is None else parts.citations(db, citations),
        assignees=owners,
        match=parts.match(db, match),
        simulated=simulated,
        values=values,
        has_grants=has_grants,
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
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
    simulated: bool = False,
    assignees: Source | None = None,
) -> PatentData:
    """Read PatentsView's tables of granted patents. Withdrawn patents are left out.

    Parameters
    ----------
    folder
        The folder with the tables, zipped or not. `g_patent` and `g_application` are always needed.
    match
        A table from assignees to firms, as for `read_patent_tables`.
    classes
        `"cpc"` takes the first subclass in `g_cpc_current`, or else `g_cpc_at_issue`, with its
        section as the category. `"uspc"` takes the first main class in `g_uspc_at_issue` as both.
        `None` reads neither.
    patent_type
        The type to keep, or `None` for all.
    citations
        Whether to read `g_us_patent_citation`.
    inventors
        Whether to read the inventors' countries, from `g_inventor_disambiguated` and
        `g_location_disambiguated`.
    columns
        Your names for the columns that differ, keyed by PatentsView's names.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    progress
        Whether to show progress bars.
    simulated
        Marks the data as simulated in everything made from them.
    assignees
        A table that links patents to firms, in place of `g_assignee_disambiguated`: KPSS,
        DISCERN's `discern_pat_grant`, Dyèvre and Seager's `"staticTranche*.csv"`, or your own with
        `patent` and `assignee`. Other patents still cite, are cited and enter cohort means.

    Returns
    -------
    PatentData
        The patents, for `patent_panel`.

    Examples
    --------
    >>> patents = dp.read_patentsview("patentsview", assignees="KPSS_2023.csv.zip", match="ccm.csv")
    """
    require_choice("classes", classes, ("cpc", "uspc", None))
    db = parts.database(memory_limit, progress, columns)

    def table(names: str, *wanted: str) -> str:
        return db.source(locate(folder, *names.split()), names, wanted)

    grants = table("g_patent", "patent_id", "patent_type", "patent_date", "withdrawn")
    filings = table("g_application", "patent_id", "filing_date")
    if assignees is None:
        listed = table("g_assignee_disambiguated", "patent_id", "assignee_id")
        owners = f"(SELECT patent_id AS patent, assignee_id AS assignee FROM {listed})"
        values = None
    else:
        owners, values = parts.owners(db, assignees, matched=match is not None)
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
        located = load_inventors(
            db,
            f"""(SELECT patent_id AS patent, disambig_country AS country,
                inventor_sequence AS sequence, NULL::VARCHAR AS share
            FROM {people} LEFT JOIN {places} USING (location_id))""",
        )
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
        assignees=owners,
        values=values,
        linked_apart=assignees is not None,
        match=parts.match(db, match),
        simulated=simulated,
    )


def read_kpss(
    path: Source,
    *,
    classes: Source | None = None,
    match: Source | None = None,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
) -> PatentData:
    """Read the patents of Kogan, Papanikolaou, Seru and Stoffman by themselves.

    Firms are permnos, citations received are `cites`, and values are `xi_real`, in millions of 1982
    dollars. Cohort means are over listed firms' patents only. For all patents and their citations,
    pass the file as `assignees` of `read_patentsview`.

    Parameters
    ----------
    path
        Their file of patents.
    classes
        Their file `Match_patent_cpc`. A patent takes the subclass of its first code.
    match
        A table from assignees to firms, as for `read_patent_tables`.
    columns
        The names of columns that differ in your file.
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
    >>> patents = dp.read_kpss("KPSS_2023.csv.zip", columns={"patent_value": "xi_nominal"})
    """
    db = parts.database(memory_limit, progress, columns)
    rows = db.source(
        path,
        "KPSS",
        ["patent_num", "permno", "issue_date", "filing_date"],
        ["cites", "patent_value"],
        aliases={"patent_value": ["xi_real"]},
    )
    has_values = "patent_value" in db.found
    rows = f"(SELECT *, patent_num AS patent, permno AS assignee FROM {rows})"
    classified = "(SELECT NULL::BIGINT AS key, NULL::VARCHAR AS value)"
    if classes is not None:
        codes = db.source(classes, "classes", ["patent_num", "cpc"])
        classified = first_listed(codes, "patent_num", "left(code(cpc), 4)", "NULL")
    patents = f"""(
        SELECT patent, filing_date AS application_year, issue_date AS grant_year,
            left(c.value, 1) AS category, c.value AS class, NULL::VARCHAR AS country,
            cites AS received, NULL AS weight, false AS excluded
        FROM {rows} LEFT JOIN {classified} c ON patent_key(patent) = c.key)"""
    return PatentData(
        db,
        patents=patents,
        citations=None,
        assignees=rows,
        match=parts.match(db, match),
        values=rows if has_values else None,
    )


def read_regpat(
    folder: Folder,
    *,
    year: str = "priority",
    match: Source | None = None,
    columns: Mapping[str, str] | None = None,
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
) -> PatentData:
    """Read the OECD's REGPAT.

    Assignees are the applicants' `person_id`. An application takes its commonest IPC subclass, and
    its inventors' shares are `inv_share` times `reg_share`.

    Parameters
    ----------
    folder
        The folder with `EPO_IPC`, `EPO_App_reg` and `EPO_Inv_reg`, whose names may start with a
        date.
    year
        Count applications by their `"priority"` or their `"application"` year.
    match
        A table from assignees to firms, as for `read_patent_tables`.
    columns
        Your names for the columns that differ, keyed by REGPAT's names.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    progress
        Whether to show progress bars.

    Returns
    -------
    PatentData
        The applications, for `patent_panel`.

    Examples
    --------
    >>> patents = dp.read_regpat("regpat/", year="application")
    """
    require_choice("year", year, ("priority", "application"))
    db = parts.database(memory_limit, progress, columns)

    def table(name: str, *wanted: str) -> str:
        return db.source(locate(folder, name, dated=True), name, ["appln_id", *wanted])

    dated = "prio_year" if year == "priority" else "app_year"
    patents = f"""(
        SELECT patent, year AS application_year, year AS grant_year, left(class, 1) AS category,
            class, NULL::VARCHAR AS country, NULL AS received, NULL AS weight, false AS excluded
        FROM (
            SELECT patent, min(year) AS year, first(class ORDER BY codes DESC, class) AS class
            FROM (
                SELECT appln_id AS patent, left(code(ipc), 4) AS class, min({dated}) AS year,
                    count(code(ipc)) AS codes
                FROM {table("epo_ipc", dated, "ipc")} GROUP BY ALL)
            GROUP BY ALL))"""
    people = f"""(
        SELECT appln_id AS patent, ctry_code AS country, NULL::VARCHAR AS sequence,
            coalesce((try_cast(inv_share AS DOUBLE) * try_cast(reg_share AS DOUBLE))::VARCHAR,
                concat(inv_share, ' times ', reg_share)) AS share
        FROM {table("epo_inv_reg", "ctry_code", "inv_share", "reg_share")})"""
    applicants = table("epo_app_reg", "person_id")
    return PatentData(
        db,
        patents=parts.located(db, patents, people),
        citations=None,
        assignees=f"(SELECT appln_id AS patent, person_id AS assignee FROM {applicants})",
        match=parts.match(db, match),
        has_grants=False,
    )
