"""Time series as Kenneth French's data library and FRED distribute them."""

import csv
import os
import re
from itertools import takewhile
from pathlib import Path

import pandas as pd

from ..codes import as_numbers
from ..errors import DataError, FileError, InnobayesError, listing, require_choice
from ..files import cells as files
from ..files.reading import read_table
from ..files.text import Text
from ..shapes import find_column
from .tables import days

_FRENCH_MISSING = (-99.99, -999)


def read_french(path: str | os.PathLike[str], frequency: str = "monthly") -> pd.DataFrame:
    """Read a CSV file of Kenneth French's data library, zipped or not, as returns in fractions.

    A file of factors gains the column `Mkt`, the market's return, which is `Mkt-RF` plus `RF`.
    His codes -99.99 and -999 are missing.

    Parameters
    ----------
    path
        The file, as the library distributes it.
    frequency
        `"monthly"` or `"annual"`. The file's first such table is read; in a file of portfolios
        that is the value-weighted returns.

    Returns
    -------
    DataFrame
        A row for each month or year, and a column for each factor or portfolio.

    Examples
    --------
    >>> market = dp.read_french("F-F_Research_Data_Factors.csv.zip")["Mkt"]
    """
    require_choice("frequency", frequency, ("monthly", "annual"))
    file = Path(path).expanduser()
    files.require_readable(file)
    try:
        text = Text.survey(
            file.name, files.opener(file), require_size=lambda size: files.require_bytes(file, size)
        )
        lines = [[x.strip() for x in row] for row in csv.reader("".join(text.chunks()).split("\n"))]
    except InnobayesError:
        raise
    except Exception as error:  # Each kind of archive has its own exceptions for damage.
        raise FileError(f"Cannot read {file.name}: {error}") from error
    label = re.compile(r"\d{6}" if frequency == "monthly" else r"\d{4}")
    for at, header in enumerate(lines):
        if len(header) > 1 and not header[0] and header[1]:
            rows = list(takewhile(lambda row: row and label.fullmatch(row[0]), lines[at + 1 :]))
            if rows:
                break
    else:
        raise DataError(
            f"{file.name} has no {frequency} table in the layout of French's CSV files."
        )
    names = list(takewhile(bool, header[1:]))
    table = pd.DataFrame(rows).reindex(columns=range(len(names) + 1)).set_index(0)
    values = table.apply(pd.to_numeric, errors="coerce").set_axis(names, axis=1)
    if (short := values.isna().any(axis=1)).any():
        raise DataError(f"In {file.name}, the row for {short.idxmax()} lacks a number.")
    values = values.mask(values.isin(_FRENCH_MISSING)) / 100
    if {"Mkt-RF", "RF"} <= set(names):
        values["Mkt"] = values["Mkt-RF"] + values["RF"]
    if frequency == "annual":
        return values.set_axis(values.index.astype("int64").rename("year"))
    return values.set_axis(
        pd.to_datetime(values.index, format="%Y%m").to_period("M").rename("month")
    )


def read_fred(
    path: str | os.PathLike[str], series: str | None = None, *, decimal: str | None = None
) -> pd.Series:
    """Read a file from FRED as a series by date, such as a price index for `deflate`.

    Parameters
    ----------
    path
        The file, as FRED distributes it.
    series
        The column to read, if the file has several.
    decimal
        The decimal mark, if a spreadsheet has saved the file and left it ambiguous.

    Returns
    -------
    Series
        The values by date.

    Examples
    --------
    >>> prices = dp.read_fred("GDPDEF.csv")
    >>> firms = dp.deflate(dp.read_compustat("funda.csv"), "xrd", prices, base_year=1990)
    """
    frame = read_table(path, decimal=decimal).frame
    names = frame.columns[1:]
    if series is None and len(names) != 1:
        raise DataError(
            f"A file from FRED has dates and one series, but this has {listing(names) or 'none'}. "
            "Name one with series=."
        )
    column = frame[names[0] if series is None else find_column(frame, series)]
    values, stray = as_numbers(column)
    if stray.size:
        raise DataError(f"{column.name} must hold numbers, not {column.iloc[stray[0]]!r}.")
    dates = days(frame.iloc[:, 0], f"The first column, {frame.columns[0]},")
    return values.set_axis(pd.DatetimeIndex(dates, name="date")).rename(column.name)
