"""CRSP's monthly stock file, as WRDS exports it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .. import columns as col
from ..codes import CRSP_CODES
from ..dates import as_dates
from ..errors import DataError, require_count
from ..files.database import MEMORY_LIMIT, Database, Source
from ..panel import Panel
from ..periods import MONTHLY
from .tables import given

_ALIASES = {"date": ["mthcaldt", "yyyymm"], "ret": ["mthret"], "prc": ["mthprc"]}
_OPTIONAL = ("dlret", "dlstcd", "prc", "shrout", "shrcd")


def read_crsp(
    path: Source,
    *,
    share_codes: Iterable[int] | None = None,
    missing_delisting: float | None = None,
    memory_limit: str = MEMORY_LIMIT,
    progress: bool = True,
) -> Panel:
    """Read CRSP's monthly file as a panel by `permno` and `month`, for `fiscal_returns`.

    `ret` includes the delisting return, and `delisted` marks its month. CRSP's letters and its
    -44 to -99 are missing. If the file has `prc`, `price` is its absolute value, since a minus
    sign marks a bid-ask average. With `shrout` too, `market_equity` is in millions.

    Parameters
    ----------
    path
        A file in any format of `read_panel`, or a data frame, in the older or the newer layout.
    share_codes
        The values of `shrcd` to keep, such as `(10, 11)` for common stock; by default all.
    missing_delisting
        The return of a delisting for poor performance (`dlstcd` 500 or 520-584) that has none,
        such as -0.3. By default that month keeps its ordinary return.
    memory_limit
        What the database may hold in memory. The rest goes to the temporary folder.
    progress
        Whether to show progress bars.

    Returns
    -------
    Panel
        The securities by month.

    Examples
    --------
    >>> months = dp.read_crsp("crsp.csv", share_codes=(10, 11))
    """
    required = ["permno", "date", "ret"] + ["shrcd"] * (share_codes is not None)
    if missing_delisting is not None:
        col.require_between("missing_delisting", missing_delisting, -1, 0)
        required.append("dlstcd")
    db = Database(memory_limit, progress)
    rows = db.source(path, "CRSP", required, _OPTIONAL, aliases=_ALIASES)
    db.query(f"CREATE TABLE listed AS FROM {rows}", "Reading CRSP")
    frame, notes = _numbers(db)
    if share_codes is not None:
        codes = [share_codes] if not isinstance(share_codes, Iterable) else list(share_codes)
        for code in codes:
            require_count("A share code", code)
        # The month of a delisting may have no code.
        other = ~frame.groupby("permno")["shrcd"].ffill().isin(codes)
        notes += col.counted(other, "Left out {} month(s) with another share code")
        frame = frame[~other]

    poor = (frame["dlstcd"] == 500) | frame["dlstcd"].between(520, 584)
    unknown = poor & frame["dlret"].isna()
    fate = "have no return" if missing_delisting is None else f"get {missing_delisting:g}"
    notes += col.counted(unknown, f"ret: {{}} delisting(s) for poor performance {fate}")
    final = frame["dlret"].mask(unknown, np.nan if missing_delisting is None else missing_delisting)
    notes += col.counted(final.notna(), "ret: includes {} delisting return(s)")
    columns = {
        "ret": frame["ret"].mask(final.notna(), (1 + frame["ret"].fillna(0)) * (1 + final) - 1),
        "delisted": (final.notna() | (frame["dlstcd"] >= 200)).astype("int8"),
    }
    if "prc" in db.found:
        columns["price"] = frame["prc"].abs().where(frame["prc"] != 0)
        notes += col.counted(frame["prc"] < 0, "price: {} bid-ask average(s) made positive")
        if "shrout" in db.found:
            columns["market_equity"] = columns["price"] * frame["shrout"] / 1000
    frame = frame[["permno", "month"]].assign(**columns)
    return Panel(frame, "permno", "month", notes=notes, frequency="monthly")


def _numbers(db: Database) -> tuple[pd.DataFrame, list[str]]:
    """The distinct rows as numbers, in order, without CRSP's codes."""
    dates = db.query(f"SELECT DISTINCT date FROM listed WHERE {given('date')} IS NOT NULL", None)
    parts = as_dates(dates["date"])
    for date in dates["date"][parts["month"].isna()]:
        raise DataError(f"date must give the month, as 19931231 does, but it holds {date!r}.")
    months = MONTHLY.period(12 * parts["year"] + parts["month"] - 1).astype("int64")
    db.store("months", dates.assign(month=months))
    values, notes = [], []
    for name in ("permno", "ret", *_OPTIONAL):
        number = f"try_cast({name} AS DOUBLE)"
        coded, impossible = "false", "false"
        if name.endswith("ret"):
            coded = f"coalesce({number} IN {CRSP_CODES}, regexp_full_match(trim({name}), '[A-Z]'))"
            impossible = f"{number} < -1"
        stray = f"CASE WHEN {number} IS NULL THEN {given(name)} IS NOT NULL ELSE {impossible} END"
        count, wrong = db.row(
            f"SELECT count_if({coded}), min({name}) FILTER (NOT {coded} AND {stray}) FROM listed"
        )
        if wrong is not None:
            rule = "returns as fractions, from -1 up" if name.endswith("ret") else "numbers"
            raise DataError(f"{name} must hold {rule}, but the CRSP file has {wrong!r}.")
        notes += col.counted(count or 0, f"{name}: {{}} of CRSP's codes read as missing")
        values.append(f"CASE WHEN NOT {coded} THEN {number} END AS {name}")
    frame = db.query(
        f"""SELECT DISTINCT month, {", ".join(values)} FROM listed JOIN months USING (date)
        WHERE try_cast(listed.permno AS DOUBLE) IS NOT NULL ORDER BY 2, 1""",
        "Cleaning returns",
    )
    (rows,) = db.row("SELECT count(*) FROM listed")
    notes += col.counted(
        rows - len(frame), "Left out {} row(s) that repeat one, or lack an id or date"
    )
    if frame.duplicated(["permno", "month"]).mean() > 0.5:
        raise DataError(
            "Most months have several rows. Is this CRSP's daily file? Use the monthly."
        )
    return frame, notes
