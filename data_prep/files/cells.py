"""Open a file as tables: ready frames from typed formats, grids of cells from text and Excel."""

import gzip
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import pandas as pd

from ..errors import FileError, OptionError, listing, unknown
from . import sheets as _sheets
from .text import IsHeader, Opener, Text

MAX_BYTES = 2**31
MAX_COLUMNS = 10_000
MAX_CELLS = 250_000_000
MAX_SPARSE_CELLS = 10_000_000
TEXT = (".csv", ".tsv", ".txt", ".tab")
PACKED = (".gz", ".zip")
EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
TYPED = (".dta", ".parquet", ".sas7bdat", ".xpt", ".sav", ".zsav")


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
        groups = map(shape.row_group, range(shape.num_row_groups))
        require_bytes(file, sum(group.total_byte_size for group in groups))
        return pd.read_parquet(file)

    import pyreadstat

    readers = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
    read = getattr(pyreadstat, f"read_{readers.get(suffix, 'sav')}")
    described = read(str(file), metadataonly=True)[1]
    require_size(file, described.number_rows or 0, described.number_columns)
    if suffix == ".dta":
        return pd.read_stata(file, convert_categoricals=False, preserve_dtypes=False)
    return read(str(file))[0]


def excel_cells(file: Path, sheet: str | None, is_header: IsHeader) -> tuple[pd.DataFrame, str]:
    """The cells of the named sheet, or of the only one that has the header, and its name."""
    from python_calamine import CalamineWorkbook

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
        for name in book.sheet_names if sheet is None else [sheet]:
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
        _opener(file),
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


def _opener(file: Path) -> Opener:
    if file.suffix.lower() == ".gz":
        return partial(gzip.open, file)
    if file.suffix.lower() != ".zip":
        return partial(file.open, "rb")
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

    @contextmanager
    def member() -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(file) as archive, archive.open(tables[0]) as stream:
            yield stream

    return member
