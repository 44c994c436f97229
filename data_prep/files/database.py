"""An embedded DuckDB database that reads large files as they are distributed."""

import gzip
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import DataError, FileError, OptionError, listing, unknown
from ..progress import progress_bar
from ..shapes import as_pandas
from ..spelling import as_text
from ..spelling import folded as _fold
from . import cells as files
from .text import IsHeader, Text
from .typed import read_typed
from .unpacking import unpack

type Table = str | os.PathLike[str] | pd.DataFrame
type Source = Table | Sequence[Table]
"""A table, or its parts: a list, or a file name with *."""
type Aliases = Mapping[str, Sequence[str]]
"""Other names that a column has in known sources, the preferred one first."""

MEMORY_LIMIT = "2GB"
SUFFIXES = (*files.UNPACKED, *files.PACKED)


class Database:
    """Tables in memory, spilled past `memory_limit` to a temporary folder that goes with them.

    `columns` maps the column names that a reader expects to the names in the user's files.
    """

    def __init__(
        self, memory_limit: str, progress: bool, columns: Mapping[str, str] | None = None
    ) -> None:
        import duckdb

        self.progress = progress
        self.guessed: dict[str, str] = {}
        """The code page of each file that is not Unicode."""
        self._renamed = {_fold(ours): theirs for ours, theirs in (columns or {}).items()}
        self._expected: set[str] = set()
        self._used: set[str] = set()
        self._aliased: set[str] = set()
        self._staged: list[str] = []
        self._aliases: Aliases = {}
        self._everything = False
        self.found: list[str] = []
        """The columns that the latest source has, of those that were asked for."""
        self._folder = Path(tempfile.mkdtemp(prefix="innobayes-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        settings: dict[str, Any] = {
            "memory_limit": str(memory_limit),
            "temp_directory": str(self._folder / "spill"),
            "preserve_insertion_order": False,
            "autoinstall_known_extensions": False,
        }
        try:
            self._connection = duckdb.connect(config=settings)
        except duckdb.Error as error:
            raise OptionError(
                f"memory_limit must be a size such as '2GB', not {memory_limit!r}."
            ) from error
        weakref.finalize(self, self._connection.close)
        self.counts: dict[str, int] = {}
        """What the rules that screen a source have left out."""
        self._total: int | None = 100
        try:
            self._connection.execute(
                "SET enable_progress_bar = true; SET enable_progress_bar_print = false; "
                "SET progress_bar_time = 0"
            )
        except duckdb.InvalidInputException:
            # In a notebook without ipywidgets, DuckDB refuses to measure progress.
            self._total = None
        # Joins run as written, the table on the right being the one held in memory. Left to guess,
        # the planner sometimes holds the citations instead.
        self._connection.execute("SET disabled_optimizers = 'join_order, build_side_probe_side'")

    def query(self, sql: str, label: str | None = "Querying patents") -> pd.DataFrame:
        """Run `sql` with progress shown under `label`, if there is one, and stop it on Ctrl-C."""
        import duckdb

        connection = self._connection
        bar = progress_bar(label or "", self._total, show=self.progress and label is not None)
        with ThreadPoolExecutor(1) as pool, bar as update:
            work = pool.submit(lambda: connection.execute(sql).df())
            try:
                while not wait([work], timeout=0.2).done:
                    update(max(connection.query_progress(), 0))
                return work.result()
            except KeyboardInterrupt:
                connection.interrupt()
                raise
            except duckdb.OutOfMemoryException as error:
                if "bad allocation" in str(error):
                    raise OptionError(
                        "The machine ran out of memory before the database reached its "
                        "memory_limit. Lower that, so that more goes to the temporary folder."
                    ) from error
                raise OptionError("These tables need a higher memory_limit.") from error
            except (duckdb.InvalidInputException, duckdb.IOException) as error:
                cause = re.split("Possible (?:fixes|Solution)", str(error))[0].strip()
                file = re.search(r"(?m)^\s*file = (.+)", str(error))
                name = Path(file[1]).name if file else "a table"
                raise FileError(f"Cannot read {name}. {cause}") from error

    def count(self, table: str, figures: Mapping[str, str]) -> dict[str, int]:
        """Each labelled SQL aggregate over `table`."""
        values = self.row(f"SELECT {', '.join(figures.values())} FROM {table}")
        return {label: int(value or 0) for label, value in zip(figures, values, strict=True)}

    def row(self, sql: str) -> tuple[Any, ...]:
        """The first row of a quick query."""
        return self._connection.execute(sql).fetchall()[0]

    def store(self, name: str, frame: pd.DataFrame) -> None:
        """Copy `frame` to the table `name`."""
        self._connection.register("incoming", frame)
        self._connection.execute(f"CREATE OR REPLACE TABLE {name} AS FROM incoming")
        self._connection.unregister("incoming")

    def source(
        self,
        source: Source,
        what: str,
        required: Iterable[str],
        optional: Iterable[str] = (),
        *,
        aliases: Aliases | None = None,
        everything: bool = False,
    ) -> str:
        """A subquery of the named columns, as text. An absent optional column is all NULL.

        With `everything`, the other columns follow, under their names in lower case.
        """
        required, optional = list(required), list(optional)
        self._expected.update(required, optional)
        self._aliases, self._everything, self.found = aliases or {}, everything, []
        self._aliased.update(self._aliases)
        scans = [self._part(each, what, required, optional) for each in _parts(source, what)]
        return f"({' UNION ALL BY NAME '.join(scans)})"

    def _part(self, source: Table, what: str, required: list[str], optional: list[str]) -> str:
        if isinstance(source := as_pandas(source), pd.DataFrame):
            found = self._find(source.columns, f"The {what} table", required, optional)
            relation = self._stage([source], found)
        elif isinstance(source, str | os.PathLike):
            file = Path(source).expanduser()
            files.require_readable(file)
            try:
                relation, found = self._open(
                    unpack(file, self._scratch, self.progress), required, optional
                )
            except (DataError, FileError):
                raise
            except Exception as error:  # Each parser has its own exceptions for a damaged file.
                raise FileError(f"Cannot read {file.name}: {error}") from error
        else:
            raise DataError(f"{what} must be a path or a DataFrame, not {type(source).__name__}.")
        self.found += [name for name in found if name not in self.found]
        columns = (
            f"{f'c{found[name]}' if name in found else 'NULL'}::VARCHAR AS {quoted(name)}"
            for name in dict.fromkeys([*required, *optional, *found])
        )
        return f"SELECT {', '.join(columns)} FROM {relation}"

    def check_renames(self) -> None:
        """Refuse a renamed column that no source asked for."""
        for name in self._renamed.keys() - self._expected:
            raise OptionError("In columns=: " + unknown("column", name, sorted(self._expected)))
        for name in self._renamed.keys() - self._used:
            if name in self._aliased:
                raise DataError(f"In columns=: no table has a column {self._renamed[name]!r}.")

    def drop_sources(self) -> None:
        """Free the unpacked files and staged frames."""
        for table in self._staged:
            self._connection.execute(f"DROP TABLE IF EXISTS {table}")
        shutil.rmtree(self._folder / "unzipped", ignore_errors=True)

    def _find(
        self, header: Iterable[object], owner: str, required: list[str], optional: list[str]
    ) -> dict[str, int]:
        """Each wanted column's position in `header`, whatever its case."""
        names = list(header)
        folded, found = [_fold(name) for name in names], {}
        for name in required + optional:
            spelling = next((each for each in self._spellings(name) if each in folded), name)
            if folded.count(spelling) > 1:
                raise DataError(f"{owner} has more than one column named {spelling}.")
            if spelling in folded:
                if name in self._renamed and spelling == _fold(self._renamed[name]):
                    self._used.add(name)
                found[name] = folded.index(spelling)
            elif name in required or name in self._renamed:
                raise DataError(
                    f"{owner} has no column {self._renamed.get(name, name)!r}; "
                    f"it has {listing(names, 30) or 'none'}. "
                    f"If it goes by another name, pass columns={{{name!r}: 'that name'}}."
                )
        if self._everything:
            rest = {name: at for at, name in enumerate(folded) if at not in found.values()}
            found |= {name: at for name, at in rest.items() if name and name not in found}
        return found

    def _spellings(self, name: str) -> list[str]:
        """The headers that may stand for `name`. The user's own comes first."""
        given = [_fold(self._renamed[name])] if name in self._renamed else []
        return [*given, name, *map(_fold, self._aliases.get(name, ()))]

    def _open(
        self, file: Path, required: list[str], optional: list[str]
    ) -> tuple[str, dict[str, int]]:
        suffix = file.suffix.lower()
        if suffix == ".dta":
            with pd.read_stata(file, chunksize=500_000, convert_categoricals=False) as chunks:
                found = self._find(chunks.variable_labels(), file.name, required, optional)
                return self._stage(chunks, found), found
        is_header = partial(self._has_all, required)
        if suffix in files.EXCEL + files.TYPED and suffix != ".parquet":
            frame = _whole_table(file, is_header)
            found = self._find(frame.columns, file.name, required, optional)
            return self._stage([frame], found), found
        if suffix == ".parquet":
            scan = f"read_parquet({_path(file)}, hive_partitioning = false)"
            header = [
                column[0] for column in self._connection.execute(f"DESCRIBE FROM {scan}").fetchall()
            ]
            relation = f"{scan} AS t({', '.join(f'c{i}' for i in range(len(header)))})"
        else:
            relation, header = self._text(file, is_header)
        return relation, self._find(header, file.name, required, optional)

    def _has_all(self, required: list[str], row: Iterable[object]) -> bool:
        names = set(map(_fold, row))
        return all(names.intersection(self._spellings(name)) for name in required)

    def _text(self, file: Path, is_header: IsHeader) -> tuple[str, list[str]]:
        """A scan of a text file, or of a tidy UTF-8 copy if it needs one, and its header."""
        opener: Any = gzip.open if file.suffix.lower() == ".gz" else open
        text = Text.survey(file.name, partial(opener, file, "rb"))
        layout = text.layout(None, is_header)
        if not text.encoding.startswith("utf"):
            self.guessed[file.name] = text.encoding
        if not text.plain:
            file = self._scratch() / (file.stem if opener is gzip.open else file.name)
            with file.open("w", encoding="utf-8", newline="") as copy:
                copy.writelines(re.sub(r"(?m)^ +$", "", chunk) for chunk in text.chunks())
        types = ", ".join(f"'c{i}': 'VARCHAR'" for i in range(len(layout.header)))
        scan = (
            f"read_csv({_path(file)}, auto_detect = false, header = true, columns = {{{types}}}, "
            f"skip = {layout.lines_above}, delim = {literal(layout.delimiter)}, "
            """quote = '"', escape = '"', hive_partitioning = false)"""
        )
        return scan, layout.header

    def _scratch(self) -> Path:
        (self._folder / "unzipped").mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(dir=self._folder / "unzipped"))

    def _stage(self, chunks: Iterable[pd.DataFrame], found: dict[str, int]) -> str:
        table, positions = f"staged{len(self._staged)}", sorted(set(found.values()))
        self._staged.append(table)
        names = [f"c{position}" for position in positions]
        self._connection.execute(f"CREATE TABLE {table} ({' VARCHAR, '.join(names)} VARCHAR)")
        with progress_bar("Reading a table", show=self.progress) as update:
            for done, chunk in enumerate(chunks):
                part = chunk.iloc[:, positions].set_axis(names, axis=1)
                mixed = {name: "str" for name in names if part[name].dtype.kind == "O"}
                self._connection.register("incoming", part.astype(mixed))
                self._connection.execute(f"INSERT INTO {table} FROM incoming")
                self._connection.unregister("incoming")
                update(done)
        return table


def _parts(source: Source, what: str) -> list[Any]:
    if isinstance(source, list | tuple):
        if not source:
            raise DataError(f"{what} is an empty list. Give at least one file.")
        return [part for each in source for part in _parts(each, what)]
    if isinstance(source, str | os.PathLike):
        file = Path(source).expanduser()
        if "*" in file.name and not file.exists():
            return sorted(file.parent.glob(file.name)) or [file]
    return [source]


def quoted(name: str) -> str:
    """`name` as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """`text` as an SQL string."""
    return "'" + text.replace("'", "''") + "'"


def _path(file: Path) -> str:
    """DuckDB reads a path as a glob."""
    return literal(re.sub(r"([*?\[])", r"[\1]", str(file.absolute())))


def _whole_table(file: Path, is_header: IsHeader) -> pd.DataFrame:
    """A table in a format that cannot be streamed, under the limits of a panel's file."""
    files.require_bytes(file, file.stat().st_size)
    if file.suffix.lower() in files.TYPED:
        return read_typed(file).frame
    cells = files.excel_cells(file, None, is_header)[0].apply(as_text)
    top = next((at for at, row in enumerate(cells[:200].to_numpy()) if is_header(row)), 0)
    return cells.iloc[top + 1 :].set_axis(cells.iloc[top], axis=1)
