"""The formats and limits of files, and the grids of cells in text and Excel."""

import bz2
import gzip
import io
import lzma
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ..errors import FileError, OptionError, listing, unknown
from . import sheets as _sheets
from .text import IsHeader, Opener, Text

MAX_BYTES = 2**31
MAX_COLUMNS = 10_000
MAX_CELLS = 250_000_000
MAX_SPARSE_CELLS = 10_000_000
TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", ".asc", ".psv")
COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
PACKED = (*COMPRESSED, ".zip")
EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
R = (".rds", ".rda", ".rdata")
ARROW = (".feather", ".arrow", ".ipc")
TYPED = (".dta", ".parquet", ".pq", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por", *ARROW, *R)
UNPACKED = (*TEXT, *TYPED, *EXCEL)


def require_readable(file: Path) -> None:
    """Refuse a file that is absent, or of a type that no reader knows."""
    if not file.is_file():
        raise FileError(f"There is no file {file}.")
    if file.suffix.lower() not in (known := UNPACKED + PACKED):
        raise FileError(
            f"Cannot read {file.name}: its file type is unknown. Save it as one of "
            f"{', '.join(known)}."
        )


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


def table_in(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """An archive's one table. A text file or a spreadsheet beside it is its codebook."""
    members = [
        member
        for member in archive.infolist()
        if member.filename.lower().endswith(UNPACKED)
        and not Path(member.filename).name.lower().startswith((".", "readme"))
    ]
    for beside in (".txt", EXCEL):
        members = [x for x in members if not x.filename.lower().endswith(beside)] or members
    if len(members) != 1:
        raise FileError(
            f"{name} must hold one table, but it holds: {listing(archive.namelist()) or 'nothing'}"
            ". Unpack it and read the file that you want."
        )
    return members[0]


def inner_name(file: Path) -> str:
    """The name of the table that a file is, or holds. A compressed file with no type is text."""
    if file.suffix.lower() == ".zip":
        with zipfile.ZipFile(file) as archive:
            return Path(table_in(archive, file.name).filename).name
    if file.suffix.lower() in COMPRESSED:
        return file.stem if file.stem.lower().endswith(UNPACKED) else f"{file.stem}.txt"
    return file.name


@contextmanager
def unpacked(file: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy of the table that it holds."""
    if file.suffix.lower() not in PACKED:
        yield file
        return
    with tempfile.TemporaryDirectory(prefix="innobayes-", ignore_cleanup_errors=True) as folder:
        target = Path(folder, inner_name(file))
        with opener(file)() as packed, target.open("wb") as out:
            while block := packed.read(2**22):
                require_bytes(file, out.tell() + len(block))
                out.write(block)
        yield target


def excel_cells(file: Path, sheet: str | None, is_header: IsHeader) -> tuple[pd.DataFrame, str]:
    """The cells of the named sheet, or of the only one that has the header, and its name."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    packed = zipfile.is_zipfile(file)
    if packed:
        with zipfile.ZipFile(file) as archive:
            require_bytes(file, sum(member.file_size for member in archive.infolist()))
            # Opening an .ods file loads all its sheets.
            if "content.xml" in archive.namelist():
                for name, reach in _sheets.open_document_reaches(archive).items():
                    _require_compact(file, name, reach)
    with CalamineWorkbook.from_path(file) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise OptionError(unknown("sheet", sheet, book.sheet_names))
        grids = {}
        pages = [x.name for x in book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
        for name in pages if sheet is None else [sheet]:
            if packed:
                with zipfile.ZipFile(file) as archive:
                    _require_compact(file, name, _sheets.reach(archive, name))
            page = book.get_sheet_by_name(name)
            require_size(file, page.total_height + 1, page.width)
            rows = enumerate(page.to_python(skip_empty_area=False))
            if filled := {line: row for line, row in rows if row.count("") < len(row)}:
                grids[name] = filled
    names = [n for n, rows in grids.items() if any(map(is_header, islice(rows.values(), 200)))]
    names = names or list(grids)
    if len(names) != 1:
        cause = f"several sheets ({listing(names)}). Name one with sheet=" if names else "no data"
        raise FileError(f"{file.name} has {cause}.")
    grid = grids[names[0]]
    return pd.DataFrame(list(grid.values()), list(grid), dtype=object), names[0]


def _require_compact(file: Path, sheet: str, reach: _sheets.Reach) -> None:
    rows, columns, filled = reach
    if filled is not None and rows * columns > max(MAX_SPARSE_CELLS, 10 * filled):
        raise FileError(
            f"Sheet {sheet!r} of {file.name} has only {filled:,} values, but they reach row "
            f"{rows:,} and column {columns:,}; the limit for so empty a sheet is "
            f"{MAX_SPARSE_CELLS:,} cells. Delete what lies outside the table."
        )
    require_size(file, rows, columns)


def text_cells(
    file: Path, encoding: str | None, delimiter: str | None, is_header: IsHeader
) -> tuple[pd.DataFrame, str, str]:
    """A text file's cells, with a row for every record, and its encoding and delimiter."""
    text = Text.survey(
        file.name,
        opener(file),
        encoding,
        require_size=partial(require_bytes, file),
        remedy="mend it, or set encoding=",
    )
    layout = text.layout(delimiter, is_header)
    require_size(file, text.lines, layout.width)
    clean = io.BytesIO()
    # pandas takes the width from the first line, which may be a short title.
    clean.write((layout.delimiter * (layout.width + 20) + "\n").encode())
    for number, chunk in enumerate(text.chunks()):
        clean.write((chunk if number else chunk[layout.declaration :]).encode())
    clean.seek(0)
    cells = pd.read_csv(
        clean,
        sep=layout.delimiter,
        header=None,
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return cells.iloc[1:].reset_index(drop=True), text.encoding, layout.delimiter


def opener(file: Path) -> Opener:
    """Opens a file's bytes, unpacked as they are read."""
    if file.suffix.lower() != ".zip":
        return partial(COMPRESSED.get(file.suffix.lower(), open), file, "rb")
    with zipfile.ZipFile(file) as archive:
        table = table_in(archive, file.name)
    require_bytes(file, table.file_size)

    @contextmanager
    def member() -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(file) as archive, archive.open(table.filename) as stream:
            yield stream

    return member
