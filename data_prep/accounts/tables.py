"""What the readers of WRDS exports share."""

from collections.abc import Collection

import pandas as pd

from .. import spelling
from ..dates import as_dates
from ..errors import DataError
from ..files.database import Database, literal, quoted

_BLANKS = ", ".join(literal(each) for each in spelling.MISSING)


def given(column: str) -> str:
    """SQL for a column of text, trimmed, with NULL for every spelling of a missing value."""
    name = quoted(column)
    return f"CASE WHEN lower(trim({name})) NOT IN ({_BLANKS}) THEN trim({name}) END"


def typed(db: Database, table: str, columns: list[str], text: Collection[str] = ()) -> pd.DataFrame:
    """`columns` of a table of text: as numbers where every value is one, and no leading zero is."""
    strays = {
        name: f"""count_if(CASE WHEN try_cast({quoted(name)} AS DOUBLE) IS NULL
            THEN {given(name)} IS NOT NULL ELSE regexp_matches({quoted(name)}, '^0[0-9]') END)"""
        for name in columns
    }
    numeric = {name for name, count in db.count(table, strays).items() if not count} - set(text)
    values = (
        f"try_cast({quoted(name)} AS DOUBLE)" if name in numeric else f"trim({quoted(name)})"
        for name in columns
    )
    frame = db.query(f"SELECT {', '.join(values)} FROM {table}", "Reading the columns")
    frame = frame.set_axis(columns, axis=1)
    for name in columns:
        if name not in numeric:
            frame[name] = frame[name].astype("str")
            if name not in text:
                frame[name] = spelling.without_missing(frame[name])
    return frame


def gvkeys(values: pd.Series) -> pd.Series:
    """Compustat's ids with their six digits, which a spreadsheet or Stata may have shortened."""
    text = spelling.without_missing(values.astype("str").str.strip()).str.removesuffix(".0")
    return text.mask(text.str.isdigit(), text.str.zfill(6))


def days(values: pd.Series, what: str) -> pd.Series:
    """A column of text as dates. Text that is no date is an error."""
    text = spelling.without_missing(values.astype("str").str.strip())
    parts = as_dates(text)[["year", "month", "day"]]
    dates = pd.to_datetime(parts.fillna(1), errors="coerce").where(parts.notna().all(axis=1))
    if (stray := text.notna() & dates.isna()).any():
        raise DataError(
            f"{what} must hold dates whose day and month can be told apart, such as 19931231 or "
            f"1993-12-31, but it holds {text[stray].iloc[0]!r}."
        )
    return dates
