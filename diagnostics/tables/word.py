"""A table as a Word document."""

import re
from collections.abc import Sequence
from typing import Any

from docx import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

type Rows = Sequence[tuple[str, Sequence[str]]]


def document(
    columns: Sequence[str], body: Rows, foot: Rows, notes: Sequence[str], number: re.Pattern[str]
) -> Any:
    """Rules above and below each part. Cells of the body that are a `number` align on its point."""
    page = Document()
    style = page.styles["Normal"]
    style.font.name, style.font.size, style.paragraph_format.space_after = (
        "Times New Roman",
        Pt(9),
        0,
    )
    rows, width = [("", columns), *body, *foot], min(1.25, 4.6 / len(columns))
    table = page.add_table(len(rows), len(columns) + 1)
    table.autofit = False
    for place, column in enumerate(table.columns):
        column.width = Inches(width if place else 1.6)
    for at, (row, (name, cells)) in enumerate(zip(table.rows, rows, strict=True)):
        for place, (cell, text) in enumerate(zip(row.cells, [name, *cells], strict=True)):
            cell.width, (paragraph,) = table.columns[place].width, cell.paragraphs
            if place and 0 < at <= len(body) and number.fullmatch(text):
                stops, text = paragraph.paragraph_format.tab_stops, f"\t{text}"
                stops.add_tab_stop(Inches(width * 0.35), WD_TAB_ALIGNMENT.DECIMAL)
            elif place:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            paragraph.add_run(re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text))
            sides = ["top"] * (at in (0, 1, len(body) + 1)) + ["bottom"] * (at == len(rows) - 1)
            _rule(cell, sides)
    page.add_paragraph(" ".join(notes))
    return page


def _rule(cell: Any, sides: Sequence[str]) -> None:
    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    cell._tc.get_or_add_tcPr().append(borders)
