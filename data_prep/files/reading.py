"""Read a panel from a file as people really save it.

Whatever is detected or passed over is written to the panel's notes. What cannot be told from the
file is an error that names the option that settles it.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .. import spelling
from ..dates import as_years
from ..errors import DataError, FileError, InnobayesError, listing, require_choice
from ..panel import Panel
from ..shapes import wide_columns
from . import cells as files
from .typed import Typed, read_typed


@dataclass(frozen=True)
class Table:
    """A file's columns, and how they were read."""

    frame: pd.DataFrame
    notes: tuple[str, ...] = ()


def read_panel(
    path: str | os.PathLike[str],
    firm: str,
    year: str,
    industry: str | None = None,
    step: int = 1,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    frequency: str | None = None,
) -> Panel:
    """Read a CSV, TSV, Excel, Stata, SAS, SPSS, R, Parquet or Feather file, which may be packed.

    Parameters
    ----------
    path
        The file, with a row per firm and period, or wide, with columns such as `rd1991`.
    firm, year, industry, step, frequency
        As in `Panel`.
    sheet, encoding, delimiter, decimal
        These are detected, and are needed only where a file is ambiguous. `sheet` also names a
        data frame in an R workspace.

    Returns
    -------
    Panel
        The data. Its `notes` say what was detected or skipped.

    Examples
    --------
    >>> panel = ib.read_panel("firms.csv", firm="company", year="year", industry="sector")
    """
    options = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    table = read_table(path, firm, year, industry, **options)
    return Panel(table.frame, firm, year, industry, step, notes=table.notes, frequency=frequency)


def read_table(
    path: str | os.PathLike[str],
    firm: str | None = None,
    year: str | None = None,
    industry: str | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a file without making a panel of it. The ids, if given, help to find the header."""
    file = Path(path).expanduser()
    files.require_readable(file)
    suffix = file.suffix.lower()
    require_choice("decimal", decimal, (None, ".", ","))
    files.require_bytes(file, file.stat().st_size)
    ids = _Ids(firm, year, industry)
    try:
        suffix = Path(files.inner_name(file)).suffix.lower()
        if suffix in files.TYPED:
            with files.unpacked(file) as plain_file:
                return _as_in_text(read_typed(plain_file, encoding, sheet), ids, decimal)
        if suffix in files.EXCEL:
            with files.unpacked(file) as plain_file:
                cells, sheet = files.excel_cells(plain_file, sheet, ids.are_in)
            notes = [f"Read sheet {sheet!r}"]
        else:
            cells, encoding, delimiter = files.text_cells(file, encoding, delimiter, ids.are_in)
            plain = encoding.startswith("utf-8") and delimiter == ","
            notes = [] if plain else [f"Read with encoding={encoding!r}, delimiter={delimiter!r}"]
    except InnobayesError:
        raise
    except Exception as error:  # Each parser has its own exceptions for a damaged file.
        raise FileError(f"Cannot read {file.name} as a {suffix} file: {error}".strip()) from error

    text = _body(cells.apply(spelling.as_text), ids, notes)
    typed = None
    if suffix in files.EXCEL:
        typed = cells.map(lambda x: x if type(x) in (int, float) else np.nan).astype(float)
    return Table(_columns(text, typed, ids, decimal, delimiter), tuple(notes))


@dataclass(frozen=True)
class _Ids:
    firm: str | None
    year: str | None
    industry: str | None

    def role(self, header: object) -> str | None:
        roles = ("firm", "year", "industry")
        named = (role for role in roles if getattr(self, role) is not None)
        return next((r for r in named if spelling.same_name(header, getattr(self, r))), None)

    def are_in(self, row: Sequence[object]) -> bool:
        roles = set(map(self.role, row))
        return "firm" in roles and ("year" in roles or bool(wide_columns(row)))


def _as_in_text(table: Typed, ids: _Ids, decimal: str | None) -> Table:
    """Give a typed file's text and labels the meaning that they have in a CSV file.

    Value labels stay codes, since a labelled count is a count, except where they name periods.
    """
    frame, notes = table.frame, list(table.notes)
    for name, column in frame.items():
        role, labels = ids.role(name), table.labels.get(name)
        if labels and role == "year":
            named = column.map(labels)
            if as_years(named)[column.notna()].between(1600, 2200).all():
                frame[name] = named
                notes.append(f"{name}: read from its value labels")
        elif labels and role == "firm":
            code, label = next(iter(labels.items()))
            notes.append(f"{name}: the ids are codes, not their labels ({code} is {label!r})")
        elif role != "firm" and column.dtype == "str":
            frame[name] = text = spelling.without_missing(column.str.strip())
            if decimal and role is None:
                frame[name] = spelling.NumberColumn(name, text).read(decimal, True)
    return Table(frame, tuple(notes))


def _body(text: pd.DataFrame, ids: _Ids, notes: list[str]) -> pd.DataFrame:
    """The data rows, indexed by line from zero, under columns of (position, header)."""
    filled = text != ""
    text = text.loc[filled.any(axis=1), filled.any(axis=0)]
    if len(text) < 2:
        raise DataError("The file has no rows of data.")
    top = text.iloc[:200]
    widths = (top != "").sum(axis=1)
    matches = top.index[[ids.are_in(row) for row in top.to_numpy()]]
    first = matches[0] if len(matches) else (widths >= 0.8 * widths.median()).idxmax()
    if titles := int((text.index < first).sum()):
        notes.append(f"Skipped {titles} line(s) above the header in line {first + 1}")
    header, body = text.loc[first], text.loc[first + 1 :]

    footnotes = []
    while len(body) > 1 and _is_footnote(body.iloc[-1], header, ids):
        footnotes.append(" ".join(filter(None, body.iloc[-1])))
        body = body.iloc[:-1]
    if footnotes:
        notes.append(f"Skipped {len(footnotes)} footnote line(s), from {footnotes[-1][:60]!r}")

    beyond = (body.loc[:, header[header != ""].index[-1] + 1 :] != "").any(axis=1)
    if beyond.any():
        raise DataError(
            f"Line {beyond.idxmax() + 1} has more values than the header has names. Is a "
            "delimiter unquoted inside a name or a number?"
        )
    named = pd.Index(header[header != ""])
    if named.has_duplicates:
        twice = named[named.duplicated()].unique()
        raise DataError(f"The file has more than one column named {listing(twice)}.")
    body.columns = pd.MultiIndex.from_arrays([body.columns, header])
    return body.loc[:, (header != "").to_numpy() | (body != "").any(axis=0).to_numpy()]


def _is_footnote(row: pd.Series, header: pd.Series, ids: _Ids) -> bool:
    """Prose that starts the line and holds no number. A row of data that lacks its year does."""
    cells = row[row != ""]
    has_number = cells.str.fullmatch(r"[-+(]?[0-9][0-9.,]*\)?").any()
    years = row[[ids.role(name) == "year" for name in header]]
    dated = as_years(years[years.str.len() <= 25]).notna().any() and len(cells) > 1
    short = len(cells) == 1 or len(cells) < (header != "").sum()
    return bool(short and not has_number and not dated)


def _columns(
    text: pd.DataFrame,
    typed: pd.DataFrame | None,
    ids: _Ids,
    decimal: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    """Each column in its own type. `typed` has a spreadsheet's cells that are numbers already."""
    columns, numbers, exact = {}, {}, {}
    for (position, header), cells in text.items():
        name, role = header or f"column{position + 1}", ids.role(header)
        # NA is a ticker too, so only a blank is a missing firm.
        columns[name] = (
            cells.mask(cells == "") if role == "firm" else spelling.without_missing(cells)
        )
        if role in ("firm", "industry"):
            columns[name] = spelling.as_ids(columns[name])
        elif role is None:
            spelt = columns[name]
            if typed is not None:
                exact[name] = typed.loc[cells.index, position].dropna()
                spelt = spelt.drop(exact[name].index)
            numbers[name] = spelling.NumberColumn(name, spelt)

    points, commas = (sum(each.evidence(mark) for each in numbers.values()) for mark in ".,")
    points_are_decimal = points > commas or (not commas and delimiter != ";")
    for name, column in numbers.items():
        values = column.read(decimal, points_are_decimal)
        if name in exact and len(exact[name]):
            values = _merged(values, exact[name]).reindex(text.index)
        columns[name] = values
    return pd.DataFrame(columns).reset_index(drop=True)


def _merged(spelt: pd.Series, exact: pd.Series) -> pd.Series:
    if spelt.dtype.kind not in "if" and spelt.notna().any():
        return pd.concat([spelt, spelling.as_text(exact.astype(object))])
    values = pd.concat([spelt.astype(float), exact])
    return values.astype("int64") if ((values % 1 == 0) & (values.abs() < 1e15)).all() else values
