"""The table that links CRSP's securities to Compustat's firms."""

import numpy as np
import pandas as pd

from ..codes import as_numbers
from ..errors import DataError
from ..files.database import Database, Source
from .tables import days, gvkeys

COLUMNS = ("gvkey", "permno", "linkdt", "linkenddt", "linktype", "linkprim")
_STANDARD = {"linktype": ["LU", "LC"], "linkprim": ["P", "C"]}
_EARLIEST, _LATEST = pd.Timestamp("1800-01-01"), pd.Timestamp("2200-12-31")


def read_links(db: Database, source: Source) -> tuple[pd.DataFrame, dict[str, int]]:
    """The standard links, as `standard_links` gives them."""
    aliases = {"permno": ["lpermno"]}
    rows = db.source(source, "links", COLUMNS[:4], COLUMNS[4:], aliases=aliases)
    return standard_links(db.query(f"FROM {rows}", "Reading the links"))


def standard_links(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """The `gvkey`, `permno`, `first` and `last` day of each link, and a count of the others."""
    counts = {}
    for name, kept in _STANDARD.items():
        codes = table[name].astype("str").str.strip().str.upper()
        other = codes.notna().any() & ~codes.isin(kept)
        counts[f"links whose {name} is not {' or '.join(kept)}, left out"] = int(other.sum())
        table = table[~other]
    permnos, stray = as_numbers(table["permno"])
    for value in table["permno"].iloc[np.r_[stray, np.flatnonzero(np.isinf(permnos))]]:
        raise DataError(f"A link's permno must be a number, not {value!r}.")
    links = pd.DataFrame({"gvkey": gvkeys(table["gvkey"]), "permno": permnos})
    for end, name, open_end in (("first", "linkdt", _EARLIEST), ("last", "linkenddt", _LATEST)):
        text = table[name].astype("str").str.strip()
        links[end] = days(text.mask(text.isin(["B", "E", "99991231", "9999-12-31"])), name).fillna(
            open_end
        )
    counts["links with no gvkey or permno, left out"] = int(links.isna().any(axis=1).sum())
    links = links.dropna().astype({"permno": "int64"}).drop_duplicates()
    if links.empty:
        raise DataError("No link has a gvkey, a permno, linktype LU or LC, and linkprim P or C.")
    for link in links[links["first"] > links["last"]].itertuples():
        raise DataError(
            f"The link of gvkey {link.gvkey} to permno {link.permno} ends before it starts."
        )
    return links.sort_values(["permno", "first", "last", "gvkey"], ignore_index=True), counts


def by_year(links: pd.DataFrame) -> pd.DataFrame:
    """Links as a patent match. A year that a security passes on in goes to its owner on 1 July."""
    first, last = links["first"].dt.year, links["last"].dt.year
    after = links.shift(-1)
    passes = (after["permno"] == links["permno"]) & (after["first"].dt.year == last)
    passes &= after["first"] > links["last"]
    to_next = links["last"].dt.month <= 6
    first += (passes & ~to_next).shift(fill_value=False)
    last -= passes & to_next
    match = {"assignee": links["permno"], "firm": links["gvkey"]}
    return pd.DataFrame(match | {"first_year": first, "last_year": last})[first <= last]
