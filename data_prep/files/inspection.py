"""How a file was read, in words."""

import pandas as pd

from ..errors import listing
from ..panel import Panel
from .reading import Table


def describe(
    table: Table,
    firm: str | None,
    year: str | None,
    industry: str | None,
    step: int,
    frequency: str | None = None,
) -> str:
    """The table's notes and columns and, given its ids, its shape as a panel."""
    frame = table.frame
    lines = [f"{len(frame):,} rows, {frame.shape[1]:,} columns", *table.notes]
    if firm and year:
        panel = Panel(frame, firm, year, industry, step, frequency=frequency)
        frame, span = panel.frame, panel.span()
        years = panel.calendar.count(frame[year]).groupby(frame[firm])
        gaps = int(((years.max() - years.min()) // step + 1 > years.size()).sum())
        lines += panel.notes
        lines.append(f"{len(panel.firms):,} firms, {span}; {gaps:,} firm(s) have gaps")
    else:
        lines.append("Give --firm and --year to check it as a panel.")
    rows = [("column", "type", "missing", "values")]
    rows += [(str(name), *_column(values)) for name, values in frame.items()]
    width = max(len(row[0]) for row in rows)
    return "\n".join([*lines, "", *(f"{a:<{width}}  {b:<6}  {c:>7}  {d}" for a, b, c, d in rows)])


def _column(column: pd.Series) -> tuple[str, str, str]:
    values, missing = column.dropna(), f"{column.isna().sum():,}"
    if values.empty:
        return "empty", missing, ""
    if values.dtype.kind in "iuf":
        return "number", missing, f"{values.min():.10g} to {values.max():.10g}"
    text = values.astype(str)
    stray = text[pd.to_numeric(text, errors="coerce").isna()]
    if 0 < len(stray) < len(text) / 2:
        return "text", missing, f"numbers, except {listing(map(repr, stray.unique()), 3)}"
    return "text", missing, listing((repr(each[:24]) for each in text.unique()), 3)
