"""Which spellings are one firm, and which rows are one firm's period twice."""

import numpy as np
import pandas as pd

from .errors import DataError, listing
from .periods import Calendar


def keys(ids: pd.Index | pd.Series) -> pd.Index:
    """Ids without what may differ between two spellings: padding, case, and a trailing .0."""
    text = pd.Index(ids, dtype=object).astype(str).str.normalize("NFKC").str.strip().str.upper()
    return text.str.replace(r"^0*(\d+?)(\.0+)?$", r"\1", regex=True)


def find(ids: pd.Index | pd.Series, among: pd.Index) -> np.ndarray:
    """Each id's position in `among`, or -1: its own spelling, or else the only one like it."""
    codes, distinct = pd.factorize(ids)
    exact = pd.Index(among, dtype=object).get_indexer(pd.Index(distinct, dtype=object))
    theirs = keys(among)
    single = np.flatnonzero(~theirs.duplicated(keep=False))
    alike = np.r_[single, -1][theirs[single].get_indexer(keys(distinct))]
    return np.r_[np.where(exact >= 0, exact, alike), -1][codes]


def firm_ids(frame: pd.DataFrame, firm: str, year: str) -> pd.Series:
    """The column of firms, as integers or text, refused if a row has none."""
    ids = frame[firm]
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(object).infer_objects()
    blank = ids.isna()
    if ids.dtype.kind not in "iuf":
        ids = ids.astype(str)
        blank |= ids.str.strip() == ""
    if blank.any():
        row = int(np.flatnonzero(blank)[0])
        raise DataError(
            f"{firm} is missing in {blank.sum():,} row(s), first in data row {row + 1} "
            f"({year} {frame[year].iloc[row]}). Fill in the id or remove the row."
        )
    whole = ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2.0**63)).all()
    return ids.astype("int64") if whole else ids


def rounded(ids: pd.Series) -> list[str]:
    """A note of ids that are too long for the floats or the notation that held them."""
    if ids.dtype.kind == "f":
        lost = ids.abs() > 2.0 ** (24 if ids.dtype.itemsize == 4 else 53)
    elif ids.dtype.kind == "O":
        lost = ids.astype(str).str.fullmatch(r"\d[.,]\d+[eE]\+\d+")
    else:
        return []
    if not lost.any():
        return []
    return [
        f"{ids.name}: {ids[lost].nunique():,} id(s), such as {ids[lost].iloc[0]}, may have been "
        "rounded before they were read, which would merge firms. Keep long ids as text"
    ]


def one_spelling(ids: pd.Series, periods: pd.Series | None = None) -> tuple[pd.Series, list[str]]:
    """Give each id its most frequent spelling.

    Two spellings that have most of their `periods` in common are two firms, and stay apart.
    """
    categorical = isinstance(ids.dtype, pd.CategoricalDtype)
    if (ids.cat.categories if categorical else ids).dtype.kind != "O":
        return ids, []
    counts = ids.astype(object).value_counts()
    table = pd.DataFrame({"id": counts.index, "key": keys(counts.index), "rows": counts.to_numpy()})
    table = table[table["key"].duplicated(keep=False)]
    if table.empty:
        return ids, []
    text = table["id"].map(str)
    table = table.assign(length=text.str.len(), text=text)
    table = table.sort_values(["rows", "length", "text"], ascending=False)
    table["usual"] = table.groupby("key")["id"].transform("first")
    usual, notes = table.set_index("id")["usual"], []
    rare = table[table["id"] != table["usual"]]
    if periods is not None:
        rows = pd.DataFrame({"usual": ids.map(usual), "period": periods, "id": ids}).dropna()
        rows = rows.drop_duplicates()
        shared = rows.duplicated(["usual", "period"], keep=False).groupby(rows["id"]).mean()
        apart = rare["id"].map(shared) > 0.5
        notes += _spellings(rare[apart], f"{ids.name}: kept apart, having rows in the same periods")
        rare = rare[~apart]
    notes += _spellings(rare, f"{ids.name}: read as one, under the more frequent spelling")
    merged = ids.mask(ids.isin(rare["id"]), ids.astype(object).map(usual))
    if categorical:
        return merged.cat.remove_categories(rare["id"]), notes
    return merged.astype(ids.dtype), notes


def _spellings(rare: pd.DataFrame, what: str) -> list[str]:
    pairs = [f"{a!r} and {b!r}" for a, b in zip(rare["id"], rare["usual"], strict=True)]
    return [f"{what}: {listing(pairs, 3)}"] if pairs else []


def refuse_repeats(
    frame: pd.DataFrame, given: pd.DataFrame, firm: str, year: str, calendar: Calendar
) -> None:
    """Refuse a firm's period that has two rows. `given` has the ids as they were written."""
    repeated = frame.duplicated([firm, year], keep=False)
    if not repeated.any():
        return
    rows = frame[repeated]
    cells = rows[[firm, year]].drop_duplicates().itertuples(index=False)
    cases = (f"firm {name} in {calendar.label(when)}" for name, when in cells)
    raise DataError(
        f"A firm may have one row a {calendar.unit}, but these are repeated: {listing(cases)}. "
        + _advice(rows, given[repeated], firm, year, calendar)
    )


def _advice(rows: pd.DataFrame, given: pd.DataFrame, firm: str, year: str, unit: Calendar) -> str:
    cell = rows.groupby([firm, year]).ngroup()

    def tells_apart(column: pd.Series) -> float:
        """The share of the surplus rows that the column sets apart."""
        pairs = pd.DataFrame({"cell": cell, "value": column.astype(str)})
        return 1 - pairs.duplicated().sum() / cell.duplicated().sum()

    def values(column: pd.Series) -> str:
        return listing(column[cell == cell.iloc[0]].astype(str).unique(), 4)

    shares = {name: tells_apart(column) for name, column in rows.items()}
    names = {str(name).lower(): name for name, share in shares.items() if share}
    for screen, standard in (("indfmt", "INDL"), ("datafmt", "STD"), ("consol", "C")):
        if screen in names:
            return (
                f"They differ in {names[screen]} ({values(rows[names[screen]])}): Compustat "
                f"reports a year in several formats. Keep the rows where it is {standard}."
            )
    if tells_apart(given[year]) > 0.5:
        return (
            f"They differ in {year} ({values(given[year])}). If a fiscal year-end has moved, use "
            f"a column of fiscal {unit.unit}s. If the data are more frequent than "
            f"{unit.frequency}, set frequency=, or add them up to quarters, months or years."
        )
    if tells_apart(given[firm]) > 0.5:
        return (
            f"{firm} is spelt in more than one way ({values(given[firm])}). Keep one of the rows."
        )
    if not names:
        return "They are exact copies. Remove them, as with frame.drop_duplicates()."
    labels = [
        name
        for name in names.values()
        if rows[name].dtype.kind != "f" or (rows[name].dropna() % 1 == 0).all()
    ]
    if not labels:
        return f"They differ in {listing(names.values(), 3)}. Keep the right rows, or add them up."
    best = min(labels, key=lambda name: (-shares[name], rows[name].astype(str).nunique()))
    found = f"They differ in {best} ({values(rows[best])})."
    for pattern, base in (("quarter|qtr|q", 10), ("month|mon|mth|m", 100)):
        if pd.Series([best]).str.fullmatch(f"(?i)f?({pattern})").all():
            return f"{found} For a panel of such periods, use {base} * {year} + {best} as the year."
    return f"{found} Keep one value of it, or add the rows up if they are parts of the firm."
