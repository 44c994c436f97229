"""Load patent sources into one clean layout, and count what each rule touched.

patents     key, patent, applied, granted, category, class, country, received, weight
citations   citing, cited (keys of known patents, each pair once), citing_year (of grant)
firms       firm (0, 1, ...), name
owners      key, assignee, firm (NULL where the assignee has none that year)
holdings    key, firm, share
worth       key, value (only with patent values)
origins     key, country, part (only with inventors)
"""

from itertools import pairwise

from ..errors import DataError
from ..files.database import Database
from ..progress import progress_bar
from .values import read_amounts, read_years

_SLICE_ROWS, _MOST_SLICES = 500_000, 48


def load(
    db: Database,
    patents: str,
    citations: str | None,
    assignees: str,
    match: str | None,
    values: str | None,
) -> dict[str, int]:
    """Build the tables from subqueries of text columns, and return the counts."""
    counts = _load_patents(db, patents) | _load_owners(db, assignees, match)
    if values:
        counts |= _load_values(db, values)
    if citations:
        counts |= _load_citations(db, citations)
    db.drop_sources()
    return (
        counts
        | db.counts
        | {f"file read as {page}: {name}": 1 for name, page in db.guessed.items()}
    )


def _load_values(db: Database, source: str) -> dict[str, int]:
    """Each patent's value, from a subquery of `patent` and `patent_value`."""
    db.query(
        f"""CREATE TABLE worth AS
        SELECT patent_key(patent) AS key, max(try_cast(patent_value AS DOUBLE)) AS value,
            min(try_cast(patent_value AS DOUBLE)) AS least, any_value(patent) AS patent,
            max(CASE WHEN try_cast(patent_value AS DOUBLE) IS NULL THEN code(patent_value) END)
                AS stray
        FROM {source} GROUP BY ALL""",
        "Reading patent values",
    )
    faults = db.query("""
        SELECT patent, coalesce(stray, least::VARCHAR) FROM worth
        WHERE stray IS NOT NULL OR least < 0 OR least < value ORDER BY ALL LIMIT 1""")
    for patent, value in faults.itertuples(index=False):
        raise DataError(
            f"A patent's value must be one number from zero up, but patent {patent} has {value!r}."
        )
    db.query(
        "CREATE OR REPLACE TABLE worth AS SELECT key, nullif(value, 'nan') AS value FROM worth"
    )
    label = "linked patents with no value, which add none"
    return db.count("worth SEMI JOIN patents USING (key)", {label: "count_if(value IS NULL)"})


def load_inventors(db: Database, source: str) -> str:
    """Store each country's share of a patent, and return a subquery of the lead inventors'.

    `source` has `patent`, `country`, `sequence` and `share`. Without shares, a patent's inventors
    count equally. Without a sequence, the country with the largest share leads.
    """
    db.query(
        f"""CREATE TABLE inventors AS
        SELECT patent_key(patent) AS key, country, min(try_cast(sequence AS DOUBLE)) AS place,
            sum(coalesce(try_cast(share AS DOUBLE), 1)) AS part,
            min(share) FILTER (NOT coalesce(try_cast(share AS DOUBLE) >= 0, code(share) IS NULL))
                AS stray
        FROM {source} GROUP BY ALL""",
        "Reading inventors",
    )
    if (stray := db.row("SELECT min(stray) FROM inventors")[0]) is not None:
        raise DataError(f"An inventor's share must be a number from zero up, not {stray!r}.")
    db.query("""
        CREATE VIEW origins AS
        SELECT key, country, part / sum(part) OVER (PARTITION BY key) AS part FROM (
            SELECT key, upper(text(country)) AS country, part FROM inventors)
        WHERE country IS NOT NULL AND part > 0""")
    return """(
        SELECT key,
            first(country ORDER BY place, CASE WHEN place IS NULL THEN -part END, country) AS value
        FROM inventors GROUP BY ALL)"""


def first_listed(rows: str, patent: str, value: str, sequence: str) -> str:
    """A subquery of each patent's `value` with the lowest `sequence`, such as its lead inventor."""
    return f"""(
        SELECT patent_key({patent}) AS key,
            first({value} ORDER BY try_cast({sequence} AS DOUBLE), {value}) AS value
        FROM {rows} GROUP BY ALL)"""


def _load_patents(db: Database, source: str) -> dict[str, int]:
    db.query(
        f"""
        CREATE TABLE patents AS
        SELECT patent_key(patent) AS key, code(patent) AS patent,
            application_year AS applied, grant_year AS granted,
            code(category) AS category, code(class) AS class, upper(text(country)) AS country,
            received::VARCHAR AS received, weight::VARCHAR AS weight, excluded
        FROM {source}""",
        "Reading patents",
    )
    read_years(db, "patents", "applied", "granted")
    read_amounts(db, "patents", received="citations received", weight="the citations' weights")
    unusable = "key IS NULL OR granted IS NULL OR granted NOT BETWEEN 1790 AND 2200"
    impossible = "applied NOT BETWEEN granted - 100 AND granted"
    counts = db.count(
        "patents",
        {
            "withdrawn patents or patents of other types, left out": "count_if(excluded)",
            "patent rows with no id or grant year, left out": (
                f"count_if(NOT excluded AND ({unusable}))"
            ),
        },
    )
    db.query(f"DELETE FROM patents WHERE excluded OR {unusable}")
    rows, distinct = db.row("SELECT count(*), count(DISTINCT key) FROM patents")
    if not rows:
        raise DataError(
            "No patent is left that has both an id and a grant year. Check the columns."
        )
    if rows > distinct:
        db.query("CREATE OR REPLACE TABLE patents AS SELECT DISTINCT * FROM patents")
        label = "repeated patent rows that disagree, the earliest application kept"
        counts[label] = db.row("SELECT count(*) FROM patents")[0] - distinct
        db.query("""
            CREATE OR REPLACE TABLE patents AS FROM patents QUALIFY 1 = row_number() OVER (
                PARTITION BY key
                ORDER BY applied, granted, category, class, country, received, weight, patent)""")
    counts["repeated patent rows, counted once"] = rows - distinct
    counts |= db.count(
        "patents",
        {
            "patents": "count(*)",
            "patents with no application year, in no yearly count": "count_if(applied IS NULL)",
            "impossible application years, read as missing": f"count_if({impossible})",
            "patents with no class, in no class profile": "count_if(class IS NULL)",
            "patents with no category, a category of their own": "count_if(category IS NULL)",
            "patents with no inventor's country, in no location share": "count_if(country IS NULL)",
        },
    )
    wrong, dated = db.row(f"SELECT count_if({impossible}), count(applied) FROM patents")
    if wrong and wrong == dated:
        raise DataError(
            "No application year is a year or a date within 100 years before the grant. Check "
            "that column; if it counts days, as spreadsheets do, format it as dates."
        )
    db.query(f"UPDATE patents SET applied = NULL WHERE {impossible}")
    return counts


def _load_match(db: Database, source: str) -> dict[str, int]:
    db.query(
        f"""
        CREATE TABLE links AS
        SELECT bare(assignee) AS assignee, text(firm) AS name,
            code(first_year) AS first_given, code(last_year) AS last_given,
            coalesce(spell_end(first_year), '0') AS first,
            coalesce(spell_end(last_year), '9999') AS last
        FROM {source}""",
        "Reading the match",
    )
    read_years(db, "links", "first", "last")
    faults = db.query("""
        SELECT assignee, first_given, last_given FROM links
        WHERE name IS NOT NULL AND (first > last OR first < 0 OR first BETWEEN 1 AND 999)
        ORDER BY ALL LIMIT 1""")
    for assignee, first, last in faults.itertuples(index=False):
        raise DataError(
            f"The match gives assignee {assignee} the years {first} to {last}. "
            "Give two years in order, or leave an open end blank."
        )
    blank = "assignee IS NULL OR name IS NULL"
    counts = db.count("links", {"match rows with no firm or assignee": f"count_if({blank})"})
    db.query(f"DELETE FROM links WHERE {blank}")
    counts |= _one_spelling(db)
    overlaps = """links a JOIN links b ON a.assignee = b.assignee
        AND a.name < b.name AND a.first <= b.last AND b.first <= a.last"""
    label = "assignees matched to several firms at once, who share their patents"
    return counts | db.count(overlaps, {label: "count(DISTINCT a.assignee)"})


def _one_spelling(db: Database) -> dict[str, int]:
    """Give a firm that the match writes as 1004 and 001004 its longest spelling."""
    spellings = """(
        SELECT name,
            first(name) OVER (PARTITION BY ltrim(name, '0') ORDER BY length(name) DESC) AS usual
        FROM (SELECT DISTINCT name FROM links WHERE regexp_full_match(name, '[0-9]+')))"""
    label = "firm ids that differ from another only by leading zeros, read as that firm"
    counts = db.count(spellings, {label: "count_if(name <> usual)"})
    db.query(f"UPDATE links SET name = usual FROM {spellings} s WHERE links.name = s.name")
    return counts


def _load_owners(db: Database, assignees: str, match: str | None) -> dict[str, int]:
    db.query(
        f"""
        CREATE TABLE assigned AS
        SELECT a.*, coalesce(p.applied, p.granted) AS year
        FROM (SELECT patent_key(patent) AS key, code(assignee) AS given FROM {assignees}) a
        LEFT JOIN patents p USING (key);
        DELETE FROM assigned WHERE ltrim(given, '0') = '' OR given IS NULL""",
        "Reading assignees",
    )
    counts = db.count(
        "assigned", {"assignee rows of unknown patents, left out": "count_if(year IS NULL)"}
    )
    if match is None:
        match = """(
            SELECT min(given) AS assignee, min(given) AS firm,
                NULL::VARCHAR AS first_year, NULL::VARCHAR AS last_year
            FROM assigned GROUP BY ltrim(given, '0'))"""
    counts |= _load_match(db, match)
    db.query(
        """
        CREATE TABLE firms AS
        SELECT (row_number() OVER (ORDER BY name) - 1)::INT AS firm, name
        FROM (SELECT DISTINCT name FROM links);

        CREATE TABLE owners AS
        SELECT DISTINCT a.key, ltrim(a.given, '0') AS assignee, m.firm
        FROM assigned a LEFT JOIN (FROM links JOIN firms USING (name)) m
            ON ltrim(a.given, '0') = m.assignee AND a.year BETWEEN m.first AND m.last
        WHERE a.year IS NOT NULL;

        CREATE TABLE joint AS
        SELECT key, count(DISTINCT assignee) AS assignees, count(DISTINCT firm) AS firms,
            count(DISTINCT firm) + count_if(firm IS NULL) AS holders
        FROM owners WHERE key IN (SELECT key FROM owners GROUP BY key HAVING count(*) > 1)
        GROUP BY key;

        CREATE VIEW holdings AS
        SELECT key, firm, 1::DOUBLE AS share FROM owners ANTI JOIN joint USING (key)
        WHERE firm IS NOT NULL
        UNION ALL
        SELECT DISTINCT key, firm, 1 / holders FROM owners JOIN joint USING (key)
        WHERE firm IS NOT NULL;

        CREATE TABLE spellings AS
        SELECT ltrim(given, '0') AS assignee, min(given) AS written FROM assigned
        WHERE given LIKE '0%' GROUP BY ALL;

        DROP TABLE assigned""",
        "Matching assignees to firms",
    )
    counts |= db.count(
        "patents ANTI JOIN owners USING (key)", {"patents with no assignee": "count(*)"}
    )
    counts |= db.count(
        "owners WHERE firm IS NULL",
        {
            "assignees unmatched in some year, listed in .unmatched": "count(DISTINCT assignee)",
            "patents with an unmatched assignee": "count(DISTINCT key)",
        },
    )
    return counts | db.count(
        "joint",
        {
            "patents with several assignees": "count_if(assignees > 1)",
            "patents of several firms": "count_if(firms > 1)",
        },
    )


def _load_citations(db: Database, source: str) -> dict[str, int]:
    db.query(
        f"""CREATE TABLE listed AS
        SELECT patent_key(citing) AS citing, patent_key(cited) AS cited FROM {source}""",
        "Reading citations",
    )
    rows, blank = db.row("SELECT count(*), count(*) - count(citing) FROM listed")
    db.query("CREATE TABLE pairs (citing BIGINT, cited BIGINT, citing_year SMALLINT)")
    slices = _slices(db, rows - blank)
    with progress_bar("Removing repeated citations", len(slices), show=db.progress) as update:
        for done, span in enumerate(slices):
            db.query(
                f"""
                INSERT INTO pairs SELECT citing, cited, granted
                FROM (SELECT DISTINCT citing, cited FROM listed WHERE citing {span})
                LEFT JOIN (SELECT key, granted FROM patents WHERE key {span}) ON citing = key""",
                label=None,
            )
            update(done + 1)
    db.query(
        """
        DROP TABLE listed;
        CREATE VIEW citations AS FROM pairs WHERE citing_year IS NOT NULL AND citing <> cited;
        CREATE TABLE times_cited AS
        SELECT cited AS key, count(*)::INT AS times FROM citations GROUP BY ALL""",
        "Counting citations received",
    )
    distinct, unknown, circular = db.row("""
        SELECT count(*), count(*) - count(citing_year), count(citing_year) FILTER (citing = cited)
        FROM pairs""")
    (kept,) = db.row(
        "SELECT coalesce(sum(times), 0) FROM times_cited SEMI JOIN patents USING (key)"
    )
    return {
        "citations": kept,
        "repeated citations, counted once": rows - blank - distinct,
        "citations from an unknown patent, left out": blank + unknown,
        "citations to an unknown patent, left out": distinct - unknown - circular - kept,
        "citations of a patent to itself, left out": circular,
    }


def _slices(db: Database, rows: int) -> list[str]:
    """SQL ranges that cut the citing patents into parts with about equally many citations.

    Finding repeats within a part takes little memory and stays in the processor's cache. Where
    the file is in order of the citing patent, a part also skips most of the table.
    """
    parts = min(rows // _SLICE_ROWS + 1, _MOST_SLICES)
    sample = db.query("SELECT citing FROM listed WHERE rowid % 97 = 0 AND citing IS NOT NULL")
    keys = sample["citing"].sort_values().to_numpy()
    cuts = sorted({int(keys[len(keys) * part // parts]) for part in range(1, parts) if len(keys)})
    edges = [-(2**63), *cuts, 2**63]
    return [f"BETWEEN {low} AND {high - 1}" for low, high in pairwise(edges)]
