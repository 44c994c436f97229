"""Read a panel from a CSV, Parquet or Stata file."""

import os
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd

from innobayes.data_prep.panel import Panel
from innobayes.errors import DataError, FileError, InnobayesError, listing, unknown

_MISSING = ["", ".", "NA", "N/A", "#N/A", "NULL", "NaN", "nan"]


def read_panel(
    path: str | os.PathLike[str],
    firm: str,
    year: str,
    industry: str | None = None,
    step: int = 1,
) -> Panel:
    """Read a CSV, Parquet or Stata file with one row per firm and year.

    The other arguments are those of `Panel`. Ids keep their leading zeros.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileError(f"There is no file {file}.")
    suffix = file.suffix.lower()
    if suffix not in _READERS:
        raise FileError(f"Cannot read {file.name}. " + unknown("file type", suffix, _READERS))
    try:
        frame = _READERS[suffix](file, firm, [firm, industry] if industry else [firm])
    except InnobayesError:
        raise
    except Exception as error:  # Each parser has its own exceptions for a damaged file.
        raise FileError(f"Cannot read {file.name} as a {suffix} file: {error}") from error
    return Panel(frame, firm, year, industry, step)


def _read_csv(file: Path, firm: str, ids: Collection[str]) -> pd.DataFrame:
    cells = pd.read_csv(file, dtype=str, keep_default_na=False, header=None, encoding="utf-8-sig")
    header = pd.Index(cells.iloc[0].str.strip())
    if (twice := header[header.duplicated() & (header != "")]).size:
        raise DataError(f"{file.name} has more than one column named {listing(twice.unique())}.")
    columns = {}
    for position, name in enumerate(header):
        text = cells.iloc[1:, position].str.strip()
        # NA is a ticker too, so only a blank is a missing firm.
        text = text.mask(text.isin([""] if name == firm else _MISSING))
        columns[name or f"column{position + 1}"] = _ids(text) if name in ids else _numbers(text)
    return pd.DataFrame(columns)


def _ids(text: pd.Series) -> pd.Series:
    """Integers where that loses nothing, such as a leading zero; text otherwise."""
    if text.dropna().str.fullmatch(r"0|[1-9][0-9]{0,14}").all():
        return pd.to_numeric(text).astype("Int64" if text.hasnans else "int64")
    return text


def _numbers(text: pd.Series) -> pd.Series:
    """Numbers if every value is one. Otherwise text, which a model refuses with the row."""
    try:
        numbers = text.astype(float)
    except ValueError:
        return text
    return numbers.astype("int64") if text.str.fullmatch(r"-?[0-9]{1,15}").all() else numbers


def _read_parquet(file: Path, firm: str, ids: Collection[str]) -> pd.DataFrame:
    return pd.read_parquet(file)


def _read_stata(file: Path, firm: str, ids: Collection[str]) -> pd.DataFrame:
    # Value labels would turn a labelled count or year into text.
    return pd.read_stata(file, convert_categoricals=False, preserve_dtypes=False)


_READERS: dict[str, Callable[[Path, str, Collection[str]], pd.DataFrame]] = {
    ".csv": _read_csv,
    ".dta": _read_stata,
    ".parquet": _read_parquet,
}
