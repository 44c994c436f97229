"""From a user's table, of any library and either shape, to a pandas frame with a row a period."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .errors import DataError, listing, unknown
from .spelling import same_name

_PERIOD = r"(?P<period>(?:1[89]|20)\d\d(?:[-_.]?[qQ][1-4]|[-_.]?[mM]\d\d?)?)"
_PATTERNS = (
    (
        rf"(?P<stub>.*?)[-_. ]*(?:\(|\[|FY|fy)?{_PERIOD}[)\]]?",
        rf"{_PERIOD}[-_. ]+(?P<stub>.+)",
    ),
    (r"(?P<stub>.*?[^\W\d_])[-_. ]*(?P<period>\d\d)",),
)


def as_pandas(table: Any) -> Any:
    """A polars or Arrow table or column in pandas. Anything else is returned as it is."""
    if type(table).__name__ == "LazyFrame":
        table = table.collect()
    return table.to_pandas() if hasattr(type(table), "to_pandas") else table


def find_column(frame: pd.DataFrame, name: str) -> str:
    """The column of that name. Failing an exact match, case and spaces do not matter."""
    if isinstance(name, str) and name in frame.columns:
        return name
    alike = [column for column in frame.columns if same_name(column, name)]
    if len(alike) != 1:
        raise DataError(unknown("column", name, frame.columns))
    return alike[0]


def long_frame(frame: Any, ids: list[str]) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """The table with its `ids` as columns, each row's position in the given one, and notes."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"Panel takes a pandas or polars DataFrame, not {type(frame).__name__}. "
            "To read a file, use read_panel."
        )
    in_index = [name for name in frame.index.names if name in ids and name not in frame.columns]
    frame = (frame.reset_index(in_index) if in_index else frame).reset_index(drop=True)
    frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is named {listing(twice)}. Rename or drop one.")
    rows, notes, firm = np.arange(len(frame)), list[str](), find_column(frame, ids[0])
    if not any(same_name(name, ids[1]) for name in frame.columns):
        dated = wide_columns(name for name in frame.columns if name != firm)
        if dated and not frame[firm].dropna().duplicated().any():
            totals = frame[firm].astype(str).str.fullmatch(r"(?i)\s*(grand )?(totals?|sum):?\s*")
            if totals.iloc[-1:].any():
                raise DataError(
                    f"The last row of this wide table is {frame[firm].iloc[-1]!r}. Remove it if it "
                    "is a total, or move it up if it is a firm."
                )
            frame, rows, notes = _lengthened(frame, dated, ids[1])
        elif dated:
            twice = frame[firm][frame[firm].duplicated()].unique()
            raise DataError(
                f"{unknown('column', ids[1], frame.columns)} If the table is wide, it may have "
                f"one row for each firm, but these are repeated: {listing(twice)}."
            )
    if firm == find_column(frame, ids[1]):
        raise DataError(f"firm and year both name the column {ids[0]!r}.")
    frame = frame.rename(columns={find_column(frame, name): name for name in ids})
    if frame.empty:
        raise DataError("The panel has no rows.")
    return frame, rows, notes


def wide_columns(names: Iterable[Any]) -> dict[str, tuple[str, str]]:
    """The variable and period of each name such as rd1991, where a variable has several."""
    names = [str(name).removesuffix(".0") for name in names]
    for patterns in _PATTERNS:
        found, spellings = {}, dict[str, str]()
        for name in names:
            matches = (re.fullmatch(pattern, name.strip()) for pattern in patterns)
            if match := next(filter(None, matches), None):
                stub = spellings.setdefault(match["stub"].lower(), match["stub"] or "value")
                found[name] = stub, re.sub("[-_.]", "", match["period"]).upper()
        periods = Counter(stub for stub, _ in found.values())
        if dated := {name: parts for name, parts in found.items() if periods[parts[0]] > 1}:
            return dated
    return {}


def _lengthened(
    frame: pd.DataFrame, dated: dict[str, tuple[str, str]], year: str
) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    frame = frame.rename(columns=lambda name: name.removesuffix(".0"))
    fixed, stubs = (
        frame.drop(columns=list(dated)),
        list(dict.fromkeys(x for x, _ in dated.values())),
    )
    twice = [name for name, parts in dated.items() if list(dated.values()).count(parts) > 1]
    if clashes := twice + [stub for stub in stubs if stub in fixed or stub == year]:
        raise DataError(
            f"The table is wide, but {listing(clashes)} would give a variable two values in a "
            "period. Rename or drop a column."
        )
    parts = []
    for period in dict.fromkeys(period for _, period in dated.values()):
        names = {name: stub for name, (stub, when) in dated.items() if when == period}
        values = frame[list(names)].rename(columns=names).dropna(axis=1, how="all")
        parts.append(pd.concat([fixed.assign(**{year: period}), values], axis=1))
    long = pd.concat(parts).reindex(columns=[*fixed.columns, year, *stubs])
    empty = (long[stubs].isna() | long[stubs].eq("")).all(axis=1).to_numpy()
    note = f"Read as a wide table: {listing(stubs, 12)} over {len(parts)} periods"
    note += f"; left out {empty.sum():,} firm-period(s) with no value" if empty.any() else ""
    return long[~empty].reset_index(drop=True), long.index[~empty].to_numpy(), [note]
