"""Open a file as tables: ready frames from typed formats, grids of cells from text and Excel."""

import codecs
import csv
import gzip
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import pandas as pd

from innobayes.errors import FileError, OptionError, listing, unknown

MAX_BYTES = 2**31
MAX_COLUMNS = 10_000
MAX_CELLS = 250_000_000
TEXT = (".csv", ".tsv", ".txt", ".tab")
PACKED = (".gz", ".zip")
EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
TYPED = (".dta", ".parquet", ".sas7bdat", ".xpt", ".sav", ".zsav")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]
_HEAD = 2**20

type HasIds = Callable[[Sequence[object]], bool]


def require_size(file: Path, rows: int, columns: int) -> None:
    """Refuse a table past the limits."""
    if columns > MAX_COLUMNS:
        raise FileError(f"{file.name} has {columns:,} columns; the limit is {MAX_COLUMNS:,}.")
    if rows * columns > MAX_CELLS:
        raise FileError(f"{file.name} has {rows * columns:,} cells; the limit is {MAX_CELLS:,}.")


def require_bytes(file: Path, size: int) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if size > MAX_BYTES:
        raise FileError(
            f"{file.name} holds more than the limit of {MAX_BYTES / 2**30:g} GiB, unpacked. "
            "Keep only the firms and columns that you need."
        )


def typed_frame(file: Path) -> pd.DataFrame:
    """A Stata, Parquet, SAS or SPSS file. Value labels stay codes: a labelled count is a count."""
    suffix = file.suffix.lower()
    if suffix == ".parquet":
        import pyarrow.parquet

        shape = pyarrow.parquet.read_metadata(file)
        require_size(file, shape.num_rows, shape.num_columns)
        return pd.read_parquet(file)

    import pyreadstat

    readers = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
    read = getattr(pyreadstat, f"read_{readers.get(suffix, 'sav')}")
    described = read(str(file), metadataonly=True)[1]
    require_size(file, described.number_rows or 0, described.number_columns)
    if suffix == ".dta":
        return pd.read_stata(file, convert_categoricals=False, preserve_dtypes=False)
    return read(str(file))[0]


def excel_cells(file: Path, sheet: str | None, has_ids: HasIds) -> tuple[pd.DataFrame, str]:
    """The cells of the named sheet, or of the only one that holds the ids, and its name."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            require_bytes(file, sum(member.file_size for member in archive.infolist()))
    with CalamineWorkbook.from_path(file) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise OptionError(unknown("sheet", sheet, book.sheet_names))
        grids = {}
        for name in book.sheet_names if sheet is None else [sheet]:
            page = book.get_sheet_by_name(name)
            require_size(file, page.total_height + 1, page.width)
            if page.height:
                grids[name] = page.to_python(skip_empty_area=False)
    names = [name for name, rows in grids.items() if any(map(has_ids, rows[:200]))] or list(grids)
    if len(names) != 1:
        cause = f"several sheets ({listing(names)}). Name one with sheet=" if names else "no data"
        raise FileError(f"{file.name} has {cause}.")
    return pd.DataFrame(grids[names[0]], dtype=object), names[0]


def text_cells(
    file: Path, encoding: str | None, delimiter: str | None, has_ids: HasIds
) -> tuple[pd.DataFrame, str, str]:
    """A text file's cells, with a row for every record, and its encoding and delimiter."""
    raw = _unpacked(file)
    encoding = encoding or _detect_encoding(raw)
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except LookupError as error:
        raise OptionError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise FileError(
            f"Line {line} of {file.name} is not {encoding}: mend it, or set encoding=."
        ) from error
    if "\0" in text or not text.strip():
        raise FileError(f"{file.name} is {'not a text file' if text.strip() else 'empty'}.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
        raise OptionError(f"delimiter must be one character, such as ';', not {delimiter!r}.")

    def records(mark: str) -> list[list[str]]:
        reader = csv.reader(io.StringIO(text[:_HEAD]), delimiter=mark, skipinitialspace=True)
        try:
            return [row for row, _ in zip(reader, range(1000), strict=False)]
        except csv.Error:  # One field fills the sample, so this is not the delimiter.
            return [[""]]

    def plausibility(mark: str) -> tuple[bool, int]:
        rows = records(mark)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return any(map(has_ids, rows)), max(widths.values(), default=0)

    delimiter = delimiter or max("\t;,|", key=plausibility)
    width = max(map(len, records(delimiter)))
    require_size(file, text.count("\n"), width)
    cells = pd.read_csv(
        # pandas takes the width from the first line, which may be a short title.
        io.BytesIO((delimiter * (width + 20) + "\n" + text).encode()),
        sep=delimiter,
        header=None,
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return cells.iloc[1:].reset_index(drop=True), encoding, delimiter


def _unpacked(file: Path) -> bytes:
    def read(opener: Callable[[], IO[bytes] | gzip.GzipFile]) -> bytes:
        # Measured first and kept second, so that a refusal needs no memory.
        with opener() as stream:
            size = 0
            while chunk := stream.read(2**22):
                size += len(chunk)
                require_bytes(file, size)
        with opener() as stream:
            return stream.read()

    if file.suffix.lower() == ".gz":
        return read(lambda: gzip.open(file))
    if file.suffix.lower() != ".zip":
        return file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not Path(name).name.startswith(".")]
        tables = [name for name in names if name.lower().endswith(TEXT)]
        tables = [name for name in tables if not name.lower().endswith(".txt")] or tables
        if len(tables) != 1:
            raise FileError(
                f"{file.name} must hold one CSV or TSV file, but it holds: "
                f"{listing(names) or 'nothing'}. Unpack it and read the file that you want."
            )
        require_bytes(file, archive.getinfo(tables[0]).file_size)
        return read(lambda: archive.open(tables[0]))


def _detect_encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if raw[offset:400:2].count(0) > len(raw[:400]) / 4:
            return name
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        lenient = raw.decode("utf-8", "replace")
        broken = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * broken:
            return "utf-8"  # With stray bytes, whose line the caller reports.

        matches = from_bytes(raw, cp_isolation=_CODE_PAGES)
        best = matches.best()
        # A few accented names fit many code pages equally well; the Western one is likeliest.
        western = [each for each in matches if "cp1252" in each.could_be_from_charset]
        if best is None or (western and western[0].chaos <= best.chaos + 0.02):
            return "cp1252"
        return best.encoding
    return "utf-8"
