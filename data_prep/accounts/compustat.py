"""Compustat's fundamentals, as WRDS exports them."""

from collections.abc import Iterable

import pandas as pd

from .. import columns as col
from ..codes import as_numbers
from ..errors import DataError, require_choice
from ..files.cells import MAX_CELLS
from ..files.database import MEMORY_LIMIT, Database, Source, literal
from ..panel import Panel
from ..spelling import folded
from .tables import days, given, gvkeys, typed

_SCREENS = {"indfmt": "INDL", "datafmt": "STD", "popsrc": "D", "consol": "C"}
_PERIODS = ("datadate", "fyear", "fyearq", "fqtr")
_TEXT = ("gvkey", "datadate", "tic", "cusip", "conm")


def read_compustat(
    path: Source,
    items: str | Iterable[str] | None = None,
    *,
    industry: str | None = None,
    missing_rd: str = "missing",
    currency: str | None = "USD",
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
) -> Panel:
    """Read Compustat's annual fundamentals as a panel by `gvkey` and `fyear`.

    It keeps the standard rows: `indfmt` INDL, `datafmt` STD, `popsrc` D and `consol` C. Of two
    reports for one fiscal year, the later stays. The notes count what each rule left out. A
    quarterly file, with `fyearq` and `fqtr`, gives a panel by `gvkey` and `fquarter`.

    Parameters
    ----------
    path
        A file in any format of `read_panel`, or a data frame. Names become lower case.
    items
        The columns to keep besides the ids and `datadate`; by default all.
    industry
        The column of industries; by default `sic`, or else `sich`, if the file has it.
    missing_rd
        Unreported `xrd` stays `"missing"`, or becomes `"zero"`. Either way `xrd_missing` marks
        it. A negative value counts as unreported.
    currency
        The `curcd` to keep, or `None` for all.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    progress
        Whether to show progress bars.

    Returns
    -------
    Panel
        The firms' accounts.

    Examples
    --------
    >>> firms = dp.read_compustat("funda.csv", ["sale", "xrd"], missing_rd="zero")
    """
    require_choice("missing_rd", missing_rd, ("missing", "zero"))
    industries = [folded(industry)] if industry else ["sic", "sich"]
    wanted = [folded(name) for name in col.names(items or ())] + industries * bool(industry)
    screens = _SCREENS | (dict.fromkeys(["curcd", "curcdq"], currency.upper()) if currency else {})
    db = Database(memory_limit, progress)
    optional = [*_PERIODS, *industries, *screens]
    rows = db.source(path, "Compustat", ["gvkey", *wanted], optional, everything=items is None)
    db.query(f"CREATE TABLE accounts AS FROM {rows}", "Reading Compustat")
    notes = []
    for name, standard in screens.items():
        if name in db.found:
            other = f"upper({given(name)}) <> {literal(standard)}"
            count = db.query(f"DELETE FROM accounts WHERE {other}", None).iloc[0, 0]
            notes += col.counted(count, f"Left out {{}} row(s) whose {name} is not {standard}")
    if unscreened := [name for name in _SCREENS if name not in db.found]:
        notes.append(f"The file has no {' or '.join(unscreened)}, so that screen was not applied")
    columns = [name for name in db.found if name not in screens or name in wanted]
    (count,) = db.row("SELECT count(*) FROM accounts")
    if not count:
        raise DataError("No row of the Compustat file is left. " + ". ".join(notes) + ".")
    if count * len(columns) > MAX_CELLS:
        raise DataError(
            f"The file has {count * len(columns):,} cells; the limit is {MAX_CELLS:,}. Name the "
            "columns that you need in items=."
        )
    frame = typed(db, "accounts", columns, _TEXT)
    frame, period = _by_fiscal_period(frame.assign(gvkey=gvkeys(frame["gvkey"])), notes)
    for name in {"xrd", "xrdq"}.intersection(frame.columns):
        frame = _with_rd(frame, name, missing_rd, notes)
    industry = next((name for name in industries if name in frame), None)
    if industry and frame[industry].dtype.kind == "f" and (frame[industry].dropna() % 1 == 0).all():
        frame[industry] = frame[industry].astype("Int64" if frame[industry].hasnans else "int64")
    frequency = "annual" if period == "fyear" else "quarterly"
    return Panel(frame, "gvkey", period, industry, notes=notes, frequency=frequency)


def _by_fiscal_period(frame: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, str]:
    """One row for each firm and fiscal period, and the name of the period's column."""
    period = "fquarter" if {"fyearq", "fqtr"} <= set(frame.columns) else "fyear"
    if period == "fquarter":
        frame[period] = 10 * as_numbers(frame["fyearq"])[0] + as_numbers(frame["fqtr"])[0]
    elif not {"fyear", "datadate"} & set(frame.columns):
        raise DataError("The Compustat file needs a column fyear or datadate.")
    if "datadate" in frame:
        frame["datadate"] = ends = days(frame["datadate"], "datadate")
        if period == "fyear":
            known = frame.get("fyear", pd.Series(float("nan"), frame.index))
            if (
                "fyear" not in frame
                and ends.groupby([frame["gvkey"], ends.dt.year]).nunique().median() > 1
            ):
                raise DataError("The Compustat file is quarterly, so it needs fyearq and fqtr.")
            frame["fyear"] = known.fillna(ends.dt.year - (ends.dt.month <= 5))
            notes += col.counted(
                known.isna() & ends.notna(),
                "fyear: taken from datadate in {} row(s); one ending by May is the year before",
            )
    unplaced = frame["gvkey"].isna() | frame[period].isna()
    notes += col.counted(unplaced, f"Left out {{}} row(s) with no gvkey or {period}")
    frame = frame[~unplaced]
    copies = frame.duplicated(["gvkey", period], keep=False)
    copies[copies] = frame[copies].duplicated()
    notes += col.counted(copies, "Left out {} exact copies of a row")
    frame = frame[~copies]
    if "datadate" in frame:
        earlier = frame["datadate"] < frame.groupby(["gvkey", period])["datadate"].transform("max")
        notes += col.counted(
            earlier, f"Left out {{}} row(s) with a later report for their {period}"
        )
        frame = frame[~earlier]
    return frame, period


def _with_rd(frame: pd.DataFrame, name: str, rule: str, notes: list[str]) -> pd.DataFrame:
    values, stray = as_numbers(frame[name])
    if stray.size:
        row = frame.iloc[stray[0]]
        raise DataError(f"{name} must hold numbers, but firm {row['gvkey']} has {row[name]!r}.")
    notes += col.counted(values < 0, f"{name}: {{}} negative value(s) read as unreported")
    unreported = ~(values >= 0)
    fate = "read as zero" if rule == "zero" else "left missing"
    notes += col.counted(unreported, f"{name}: {{}} unreported value(s) {fate}")
    values = values.mask(unreported, 0.0 if rule == "zero" else float("nan"))
    return frame.assign(**{name: values, f"{name}_missing": unreported.astype("int64")})
