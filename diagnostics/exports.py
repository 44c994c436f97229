"""A comparison's table as LaTeX, Markdown and CSV, with every name kept as text."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence

import pandas as pd

from ..data_prep.files.writing import replacing
from ..inference.display import format_table

LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        **{char: f"{{{char}}}" for char in "[*"},  # After \\, these would start its argument.
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_LINES = (("{}", ["estimate"]), ("({})", ["se"]), ("[{}, {}]", ["lower", "upper"]))


def latex(table: pd.DataFrame, sizes: Sequence[str], notes: Sequence[str]) -> str:
    """A booktabs `tabular`: estimates, with standard errors and intervals beneath."""
    names = list(table.columns.unique(0))

    def row(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    def maths(cell: str) -> str:
        return cell and "${}$".format(re.sub(r"e([+-]\d+)", _power_of_ten, cell))

    across = rf"\multicolumn{{{len(names) + 1}}}{{l}}"
    lines = [
        rf"\begin{{tabular}}{{l{'c' * len(names)}}}",
        r"\toprule",
        row(["", *(name.translate(LATEX) for name in names)]),
        r"\midrule",
        *(row([head.translate(LATEX), *map(maths, cells)]) for head, cells in _body(table)),
        r"\midrule",
        row(["Observations", *sizes]),
        r"\bottomrule",
        *(row([rf"{across}{{\footnotesize {note.translate(LATEX)}}}"]) for note in notes),
    ]
    return "\n".join([*lines, r"\end{tabular}", ""])


def markdown(table: pd.DataFrame, sizes: Sequence[str], notes: Sequence[str]) -> str:
    """The same layout as a pipe table."""
    names = list(table.columns.unique(0))

    rows = [["", *map(markdown_text, names)], [":--", *["--:"] * len(names)]]
    rows += [[markdown_text(head), *cells] for head, cells in _body(table)]
    rows.append(["Observations", *sizes])
    return "\n".join(
        [*(f"| {' | '.join(row)} |" for row in rows), "", *map(markdown_text, notes), ""]
    )


def markdown_text(name: str) -> str:
    """`name` with everything escaped that Markdown would act on."""
    return re.sub(r"([\\`*_\[\]<>|$&~#!])", r"\\\1", " ".join(name.split()))


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    """`text`, which also goes into the file `path` if there is one."""
    if path is not None:
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return text


def comma_separated(long: pd.DataFrame) -> str:
    """Full precision. A name that a spreadsheet would run as a formula gets an apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*long.index.names, *long.columns])
    for names, values in long.iterrows():
        safe = ("'" * bool(re.match(r"\s*[=+\-@]|[\t\r]", name)) + name for name in names)
        writer.writerow([*safe, *("" if pd.isna(value) else value for value in values)])
    return buffer.getvalue()


def _body(table: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
    for label, cells in format_table(table).iterrows():
        for at, (pattern, keys) in enumerate(_LINES):
            values = [[cells[name, key] for key in keys] for name in table.columns.unique(0)]
            yield "" if at else str(label), [pattern.format(*v) if all(v) else "" for v in values]


def _power_of_ten(match: re.Match[str]) -> str:
    return rf" \times 10^{{{int(match[1])}}}"
