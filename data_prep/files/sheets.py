"""How far a workbook's sheets reach, found without opening them.

The spreadsheet library allocates every cell of a sheet's rectangle before it can be asked for its
size, and ends the process if it cannot. One stray value in a far corner is enough.
"""

import re
import struct
import zipfile
from pathlib import PurePosixPath
from typing import IO, NamedTuple
from xml.etree import ElementTree

# A cell that is only formatted closes at once, and takes no room.
_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*? r=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>(?!</)""")


class Reach(NamedTuple):
    """A sheet's last row and column with a value, and how many values it has, if known."""

    rows: int
    columns: int
    filled: int | None


def reach(archive: zipfile.ZipFile, sheet: str) -> Reach:
    """The reach of a sheet of an .xlsx or .xlsm file, or the largest of an .xlsb file's."""
    members = archive.namelist()
    if "xl/workbook.xml" in members:
        with archive.open(_member(archive, sheet)) as stream:
            return _scan(stream)
    largest = Reach(0, 0, None)
    for member in members:
        if re.fullmatch(r"xl/worksheets/[^/]+\.bin", member):
            with archive.open(member) as stream:
                declared = re.search(rb"\x94\x01\x10(.{16})", stream.read(4096), re.DOTALL)
            _, row, _, column = struct.unpack("<4I", declared[1] if declared else bytes(16))
            if (row + 1) * (column + 1) > largest.rows * largest.columns:
                largest = Reach(row + 1, column + 1, None)
    return largest


def open_document_reaches(archive: zipfile.ZipFile) -> dict[str, Reach]:
    """The reach of every sheet of an .ods file, which writes a run of like cells or rows once."""
    found, name = {}, ""
    row = column = repeats = rows = columns = filled = 0
    with archive.open("content.xml") as stream:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            tag = element.tag.rpartition("}")[2]
            if event == "end":
                if tag == "table":
                    found[name] = Reach(rows, columns, filled)
                element.clear()
                continue
            given = {key.rpartition("}")[2]: value for key, value in element.items()}
            if tag == "table":
                name, row, rows, columns, filled = given.get("name", ""), 0, 0, 0, 0
            elif tag == "table-row":
                repeats = int(given.get("number-rows-repeated", 1))
                row, column = row + repeats, 0
            elif tag.endswith("table-cell"):
                column += (run := int(given.get("number-columns-repeated", 1)))
                if "value-type" in given:
                    rows, columns, filled = row, max(columns, column), filled + run * repeats
    return found


def _member(archive: zipfile.ZipFile, sheet: str) -> str:
    book, links = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == key)
    path = str(PurePosixPath("/xl", target)).lstrip("/").lower()
    return next(name for name in archive.namelist() if name.lower() in (path, target.lower()))


def _scan(stream: IO[bytes]) -> Reach:
    rows, filled, letters, rest = 0, 0, {b""}, b""
    while chunk := stream.read(2**20):
        text = rest + chunk
        found = _CELL.findall(text)
        rest = text[-200:]  # A tag may lie across two chunks. One counted twice does no harm.
        if found:
            columns, numbers = zip(*found, strict=True)
            letters.update(columns)
            rows, filled = max(rows, *map(int, set(numbers))), filled + len(found)
    last = max(letters, key=lambda name: (len(name), name))
    return Reach(rows, sum((code - 64) * 26**at for at, code in enumerate(last[::-1])), filled)
