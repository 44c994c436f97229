"""Files whose columns have types: Stata, SAS, SPSS, R, Parquet and Feather."""

import bz2
import gzip
import lzma
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FileError, OptionError, listing, unknown
from .cells import ARROW, R, require_bytes, require_size
from .text import code_page, require_encoding

_DAY = 86_400
# A column's format, its first day, and its unit in seconds. The first match counts.
_SAS_DATES = (
    (r"(DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|[BE]8601D[NTXZ]|NLDATM[A-Z]*)", "1960-01-01", 1),
    (
        r"(DATE|(YYMMDD|MMDDYY|DDMMYY|YYMM|MMYY|YYQR?)[BCDNPS]?|YEAR|MONYY|YYMON|JULIAN|"
        r"WEEKDAT[EX]|WORDDAT[EX]|[BE]8601DA|IS8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY))",
        "1960-01-01",
        _DAY,
    ),
)
_SPSS_DATES = ((r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)", "1582-10-14", 1),)
_STATA_DATES = ((r"%-?t?d.*", "1960-01-01", _DAY), (r"%-?t[cC].*", "1960-01-01", 1e-3))
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
_R_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}


@dataclass(frozen=True)
class Typed:
    """A table with its value labels, by column and code, and how it was read."""

    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def read_typed(file: Path, encoding: str | None = None, sheet: str | None = None) -> Typed:
    """Read a typed file. `sheet` names one of the data frames in an R workspace."""
    require_encoding(encoding)
    suffix = file.suffix.lower()
    if suffix == ".dta":
        return _stata(file, encoding)
    if suffix in R:
        return _r(file, encoding, sheet)
    if suffix in (".parquet", ".pq", *ARROW):
        return Typed(_feather(file) if suffix in ARROW else _parquet(file))
    return _sas_or_spss(file, encoding)


def _parquet(file: Path) -> pd.DataFrame:
    import pyarrow.parquet

    shape = pyarrow.parquet.read_metadata(file)
    require_size(file, shape.num_rows, shape.num_columns)
    groups = map(shape.row_group, range(shape.num_row_groups))
    require_bytes(file, sum(group.total_byte_size for group in groups))
    return pd.read_parquet(file)


def _feather(file: Path) -> pd.DataFrame:
    import pyarrow

    with pyarrow.OSFile(str(file)) as stream:
        if (mark := stream.read(6)).startswith(b"FEA1"):  # The first version is not compressed.
            return pd.read_feather(file)
        stream.seek(0)
        if mark == b"ARROW1":
            reader = pyarrow.ipc.open_file(stream)
            source = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = source = pyarrow.ipc.open_stream(stream)
        batches, rows, size = [], 0, 0
        for batch in source:
            require_size(file, rows := rows + batch.num_rows, batch.num_columns)
            require_bytes(file, size := size + batch.nbytes)
            batches.append(batch)
        return pyarrow.Table.from_batches(batches, reader.schema).to_pandas()


def _stata(file: Path, encoding: str | None) -> Typed:
    import pyreadstat

    try:
        described = pyreadstat.read_dta(str(file), metadataonly=True, encoding="ISO-8859-1")[1]
        require_size(file, described.number_rows or 0, described.number_columns or 0)
    except (pyreadstat.ReadstatError, UnicodeError):  # pandas reads older formats than this does.
        described = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = pd.read_stata(
            file, convert_dates=described is None, convert_categoricals=False, preserve_dtypes=False
        )
    require_size(file, *frame.shape)
    labels = {}
    if described is not None:
        # By position, since the two libraries may decode a name differently.
        for name, theirs in zip(frame.columns, described.column_names, strict=True):
            frame[name] = _stata_dates(frame[name], described.original_variable_types[theirs] or "")
            labels[name] = described.variable_value_labels.get(theirs, {})
    with file.open("rb") as stream:
        unicode = re.search(rb"<release>(11[89]|1[2-9]\d)", stream.read(40))
    if unicode and not any(each.category is UnicodeWarning for each in caught):
        return Typed(frame, labels)
    return _recoded(Typed(frame, labels), file, encoding)


def _stata_dates(column: pd.Series, form: str) -> pd.Series:
    found = re.match(r"%-?t?([mqhwy])", form)
    if not found or column.dtype.kind not in "if":
        return _dates(column, form, _STATA_DATES)
    numbers = column.astype(float) // 1
    if found[1] == "w":
        months, days = numbers // 52 * 12, numbers % 52 * 7
    else:
        months = 12 * (numbers - 1960) if found[1] == "y" else numbers * _STATA_MONTHS[found[1]]
        days = 0 * numbers
    known = months.between(-23_000, 96_000)
    starts = np.datetime64("1960-01") + months.where(known, 0).to_numpy("int64")
    dates = starts.astype("datetime64[D]") + days.where(known, 0).to_numpy("int64")
    return pd.Series(dates.astype("datetime64[s]"), column.index).where(known)


def _dates(column: pd.Series, form: str, kinds: tuple[tuple[str, str, float], ...]) -> pd.Series:
    """Numbers as dates, if `form` is a date's format. One outside the years 1-9999 is missing."""
    for pattern, origin, unit in kinds:
        if column.dtype.kind in "if" and re.fullmatch(pattern + r"[\d.]*", form):
            known = (column.astype(float) * unit).abs() < 1e12
            ticks = (column.astype(float).where(known, 0) * (1000 * unit)).round().to_numpy("int64")
            dates = pd.Series(np.datetime64(origin, "ms") + ticks, column.index)
            return dates.where(known & dates.dt.year.between(1, 9999))
    return column


def _sas_or_spss(file: Path, encoding: str | None) -> Typed:
    import pyreadstat

    readers = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".por": "por"}
    kind = readers.get(file.suffix.lower(), "sav")
    read = getattr(pyreadstat, f"read_{kind}")

    def table(**options: Any) -> Typed:
        described = read(str(file), metadataonly=True, **options)[1]
        require_size(file, described.number_rows or 0, described.number_columns or 0)
        try:
            frame = read(str(file), **options)[0]
        except (OverflowError, ValueError):  # A date that Python cannot hold.
            frame = read(str(file), disable_datetime_conversion=True, **options)[0]
        dates = _SPSS_DATES if kind in ("sav", "por") else _SAS_DATES
        for name, form in described.original_variable_types.items():
            frame[name] = _dates(frame[name], (form or "").upper(), dates)
        return Typed(frame, described.variable_value_labels)

    if kind == "por":  # A portable file is ASCII.
        return table()
    if encoding is None:
        try:
            return table()
        except (pyreadstat.ReadstatError, UnicodeError):
            pass
    return _recoded(table(encoding="ISO-8859-1"), file, encoding)


def _recoded(table: Typed, file: Path, encoding: str | None) -> Typed:
    """Text that was read byte by byte, in the given encoding or in the likeliest one."""
    frame = table.frame
    columns = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
    words = {*frame.columns, *(word for name in columns for word in frame[name].unique())}
    spelt = {
        word: word.encode("latin-1")
        for word in words
        if isinstance(word, str) and not word.isascii() and max(word) <= "\xff"
    }
    if not spelt:
        return table
    if encoding is None:
        sample = b"\n".join(sorted(spelt.values()))
        is_unicode = sample.decode("utf-8", "ignore").encode() == sample
        encoding = "utf-8" if is_unicode else code_page(sample)
        # The five bytes that the Western code page lacks must not make a file unreadable.
        read = {word: text.decode(encoding, "ignore") or word for word, text in spelt.items()}
    else:
        try:
            read = {word: text.decode(encoding) for word, text in spelt.items()}
        except UnicodeDecodeError as error:
            raise FileError(
                f"{file.name} holds {error.object[:40]!r}, which is not {encoding}. Set another "
                "encoding=, or none."
            ) from error
    for name in columns:
        frame[name] = frame[name].mask(frame[name].isin(read), frame[name].map(read))
    labels = {read.get(name, name): each for name, each in table.labels.items()}
    notes = () if encoding == "utf-8" else (f"Read with encoding={encoding!r}",)
    return Typed(frame.rename(columns=read), labels, notes)


def _r(file: Path, encoding: str | None, name: str | None) -> Typed:
    import rdata

    with file.open("rb") as stream:
        opener = _R_PACKINGS.get(stream.read(2), open)
    with opener(file, "rb") as stream:
        while stream.read(2**22):
            require_bytes(file, stream.tell())

    def dates(unit: int) -> Any:
        def convert(values: Any, attributes: Any) -> Any:
            numbers = pd.Series(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
            moments = _dates(numbers, "", (("", "1970-01-01", unit),))
            if zone := next(iter(attributes.get("tzone", ())), ""):
                moments = moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
            return moments.array

        return convert

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates(_DAY), "POSIXct": dates(1)}
    # The package bit64 keeps integers in the bytes of doubles, with the least one for missing.
    classes["integer64"] = lambda values, _: pd.arrays.IntegerArray(
        whole := np.asarray(values, "<f8").view("<i8"), whole == -(2**63)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A tibble, say, is read as the data frame that it is.
        found = rdata.conversion.convert(
            rdata.parser.parse_file(
                file, extension=".rds" if file.suffix.lower() == ".rds" else ".rda"
            ),
            classes,
            default_encoding=encoding or "utf-8",
            force_default_encoding=encoding is not None,
        )
    objects = found if isinstance(found, dict) else {file.stem: found}
    frames = {str(key): each for key, each in objects.items() if isinstance(each, pd.DataFrame)}
    if name is not None and name not in frames:
        raise OptionError(unknown("data frame", name, frames))
    if name is None and len(frames) != 1:
        several = f"several data frames ({listing(frames)}). Name one with sheet="
        raise FileError(f"{file.name} holds {several if frames else 'no data frame'}.")
    frame = frames[name or next(iter(frames))].rename(columns=str).reset_index(drop=True)
    require_size(file, *frame.shape)
    for column, values in frame.items():
        if isinstance(values.dtype, pd.StringDtype):
            frame[column] = values.astype("str")
        elif values.dtype.kind in "bi":
            plain = bool if values.dtype.kind == "b" else "int64"
            frame[column] = values.astype(float if values.hasnans else plain)
    return Typed(frame)
