"""The spellings of `spelling`, for tables that stay in the database.

Years and amounts have few distinct spellings, so those are read in Python and joined back.
"""

import re

import numpy as np
import pandas as pd

from .. import spelling
from ..dates import as_years
from ..errors import DataError
from ..files.database import Database, literal

_NAMES = ("na", "nan")  # Namibia, or a ticker: missing only in a code.
_BLANKS = ", ".join(literal(each) for each in spelling.MISSING if each not in _NAMES)
_CODES = ", ".join(map(literal, _NAMES))
_PATTERN = rf"(?i)\s*({'|'.join(map(re.escape, spelling.MISSING))})\s*"

# Joins and duplicates cost far less on integers. A numeric id is its own key; any other, such as
# D123456, gets a negative 63-bit hash. patent_key does not call code(): DuckDB would compute the
# repeated trim(x) for every row, numeric or not. A bare cast would round 10.4 onto patent 10.
# WRDS writes an open end of a spell as B or E.
MACROS = rf"""
CREATE MACRO text(x) AS CASE WHEN lower(trim(x)) NOT IN ({_BLANKS}) THEN
    nfc_normalize(replace(trim(CASE WHEN suffix(x, '.0') THEN x[:-3] ELSE x END), chr(160), ' '))
    END;
CREATE MACRO code(x) AS CASE WHEN lower(trim(x)) NOT IN ({_CODES}) THEN text(x) END;
CREATE MACRO spell_end(x) AS CASE WHEN upper(trim(x)) NOT IN ('B', 'E') THEN code(x) END;
CREATE MACRO bare(x) AS nullif(ltrim(code(x), '0'), '');
CREATE MACRO patent_key(x) AS coalesce(
    CASE WHEN regexp_full_match(x, '\s*\d+(\.0*)?\s*') THEN try_cast(x AS BIGINT) END,
    CASE WHEN NOT regexp_full_match(x, {literal(_PATTERN)}) THEN
        -1 - (hash(regexp_replace(upper(trim(x)), '^([A-Z]+)0+', '\1')) >> 1)::BIGINT END);
"""


def read_years(db: Database, table: str, *columns: str) -> None:
    """Turn columns of text into years. What is neither a year nor missing becomes -1."""
    found = {}
    for column in columns:
        given, text = _distinct(db, table, column)
        years = as_years(text)
        years = years.where(years.between(0, 9999) & (years % 1 == 0), -1)
        found[column] = pd.DataFrame({"given": given, "value": years})
    _replace(db, table, found, "SMALLINT")


def read_amounts(db: Database, table: str, **columns: str) -> None:
    """Turn columns of text into numbers. Each keyword's value names its column in errors."""
    found = {}
    for column, what in columns.items():
        given, text = _distinct(db, table, column)
        numbers = spelling.NumberColumn(what, text)
        # A weight may well be 1.234, but a count of 1.234 may mean over a thousand.
        if (doubtful := numbers.doubtful(column == "weight")).any():
            raise DataError(
                f"The column of {what} is ambiguous: in {text[doubtful].iloc[0]!r}, the mark may "
                "be a decimal or a thousands separator. Save it with decimal points only."
            )
        values = pd.to_numeric(numbers.read(None, True), errors="coerce").astype(float)
        if (stray := ~(np.isfinite(values) & (values >= 0))).any():
            value = given[stray].iloc[0]
            (patent,) = db.row(f"SELECT min(patent) FROM {table} WHERE {column} = {literal(value)}")
            raise DataError(
                f"The column of {what} must hold numbers from zero up, but patent {patent} has "
                f"{value!r}. Correct or blank that value."
            )
        found[column] = pd.DataFrame({"given": given, "value": values})
    _replace(db, table, found, "DOUBLE")


def _distinct(db: Database, table: str, column: str) -> tuple[pd.Series, pd.Series]:
    """A column's distinct values that are not missing, as given and trimmed."""
    rows = db.query(f"SELECT DISTINCT {column} AS given FROM {table} ORDER BY ALL", label=None)
    given = rows["given"].dropna().astype(str)
    text = spelling.without_missing(given.str.strip()).dropna()
    return given[text.index], text


def _replace(db: Database, table: str, found: dict[str, pd.DataFrame], kind: str) -> None:
    for column, values in found.items():
        db.store(f"spelt_{column}", values)
    values_sql = ", ".join(f"spelt_{name}.value::{kind} AS {name}" for name in found)
    joins = (f"LEFT JOIN spelt_{name} ON t.{name} = spelt_{name}.given::VARCHAR" for name in found)
    db.query(
        f"CREATE OR REPLACE TABLE {table} AS SELECT t.* REPLACE ({values_sql}) "
        f"FROM {table} t {' '.join(joins)}; "
        + "; ".join(f"DROP TABLE spelt_{name}" for name in found),
        "Reading years and numbers",
    )
