"""A table of text, and its forms in LaTeX, HTML, Markdown and Word. Every name stays text."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill, wrap

import pandas as pd

from ...data_prep.files.writing import replacing
from ..exports import LATEX, markdown_text, written

type Row = tuple[str, Sequence[str]]
type Destination = str | os.PathLike[str] | None

_NUMBER = re.compile(r"([({]?-?\d[\d,]*\.\d+)([)}]?)(\**)")
_STACKED = r"\multicolumn{1}{c}{\begin{tabular}[t]{@{}c@{}}%s\end{tabular}}"
_CELL, _NOTE = 18, 90  # characters in a line


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table to print, or to put in a paper."""

    frame: pd.DataFrame
    """Its numbers, in full precision."""
    columns: Sequence[str]
    body: Sequence[Row]
    foot: Sequence[Row]
    notes: Sequence[str]

    def to_latex(self, path: Destination = None) -> str:
        """A `tabular` with aligned decimal points. It needs the package booktabs."""
        stars = max(
            len(x[3])
            for _, row in [("", ["0.0"]), *self.body]
            for c in row
            if (x := _NUMBER.fullmatch(c))
        )

        def cell(text: str, numeric: bool = True) -> str:
            if numeric and (number := _NUMBER.fullmatch(text)):
                digits = (number[1] + number[2]).replace(",", "{,}")
                digits = re.sub(r"^\{(.*)\}$", r"\\{\1\\}", digits)
                marks = f"^{{{number[3]}}}" * bool(number[3])
                blank = ")" * (not number[2]) + f"{{}}^{{{'*' * (stars - len(number[3]))}}}"
                return rf"${digits}{marks}\phantom{{{blank}}}$"
            if numeric and re.fullmatch(r"\[[-\d., ]+\]", text):
                return rf"\multicolumn{{1}}{{c}}{{${text}$}}"
            lines = r" \\ ".join(
                x.translate(LATEX) for x in wrap(text, _CELL, break_long_words=False)
            )
            return text and _STACKED % lines

        def rows(part: Sequence[Row], numeric: bool) -> list[str]:
            return [
                " & ".join([name.translate(LATEX), *(cell(x, numeric) for x in row)]) + r" \\"
                for name, row in part
            ]

        across, width = len(self.columns) + 1, min(_NOTE, 15 + 14 * len(self.columns))
        lines = [
            rf"\begin{{tabular}}{{l{'r' * len(self.columns)}}}",
            r"\toprule",
            *rows([("", self.columns)], False),
            r"\midrule",
            *rows(self.body, True),
            *([r"\midrule", *rows(self.foot, False)] if self.foot else []),
            r"\bottomrule",
            *(
                rf"\multicolumn{{{across}}}{{l}}{{\footnotesize {line.translate(LATEX)}}} \\"
                for line in wrap(" ".join(self.notes), width)
            ),
        ]
        return written("\n".join([*lines, r"\end{tabular}", ""]), path)

    def to_html(self, path: Destination = None) -> str:
        """One `table` element, with its styles inline."""

        def row(name: str, cells: Sequence[str], rule: bool, numeric: bool, tag: str = "td") -> str:
            parts = [
                f'<th scope="row" style="text-align:left;font-weight:normal">{escape(name)}</th>'
            ]
            for text in cells:
                style = "text-align:center;max-width:11em;padding:0.1em 0.7em"
                if numeric and (number := _NUMBER.fullmatch(text)):
                    room = 4 - 0.6 * len(number[2]) - 0.8 * len(number[3])
                    style = f"text-align:right;padding:0.1em {room:.1f}ch 0.1em 0.7em"
                parts.append(f'<{tag} style="{style}">{escape(text)}</{tag}>')
            return f'<tr style="{"border-top:1px solid" * rule}">{"".join(parts)}</tr>'

        notes = (
            f'<td colspan="{len(self.columns) + 1}" style="font-size:smaller;text-align:left">'
            f"{escape(' '.join(self.notes))}</td>"
        )
        lines = [
            '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">',
            f"<thead>{row('', self.columns, True, False, 'th')}</thead><tbody>",
            *(row(*each, not at, True) for at, each in enumerate(self.body)),
            *(row(*each, not at, False) for at, each in enumerate(self.foot)),
            f'</tbody><tfoot><tr style="border-top:1px solid">{notes}</tr></tfoot></table>\n',
        ]
        return written("\n".join(lines), path)

    def to_markdown(self, path: Destination = None) -> str:
        """A pipe table, with the notes beneath."""

        def row(name: str, cells: Sequence[str]) -> str:
            return f"| {' | '.join(map(markdown_text, [name, *cells]))} |"

        lines = [row("", self.columns), f"|:--|{'--:|' * len(self.columns)}"]
        lines += [row(*each) for each in (*self.body, *self.foot)]
        return written("\n".join([*lines, "", markdown_text(" ".join(self.notes)), ""]), path)

    def to_docx(self, path: str | os.PathLike[str]) -> None:
        """Write a Word document that holds this table."""
        from .word import document

        with replacing(path) as temporary:
            document(self.columns, self.body, self.foot, self.notes, _NUMBER).save(str(temporary))

    def __repr__(self) -> str:
        numbers = (_NUMBER.fullmatch(x) for _, row in self.body for x in row)
        room = max((len(x[2] + x[3]) for x in numbers if x), default=0)

        def lines(name: str, cells: Sequence[str]) -> list[list[str]]:
            padded = (
                (x + " " * (room - len(n[2] + n[3]))) if (n := _NUMBER.fullmatch(x)) else None
                for x in cells
            )
            parts = [
                [name],
                *([a] if a else wrap(b, 20) for a, b in zip(padded, cells, strict=True)),
            ]
            return [
                [x[k] if k < len(x) else "" for x in parts] for k in range(max(map(len, parts)))
            ]

        blocks = [
            [x for row in part for x in lines(*row)]
            for part in ([("", self.columns)], self.body, self.foot)
        ]
        first, *widths = (
            max(map(len, x)) for x in zip(*(x for block in blocks for x in block), strict=True)
        )
        shown = []
        for block in filter(None, blocks):
            shown += [
                "  ".join([x[0].ljust(first), *map(str.rjust, x[1:], widths)]).rstrip()
                for x in block
            ]
            shown.append("-" * (first + sum(widths) + 2 * len(widths)))
        return "\n".join([*shown, fill(" ".join(self.notes), 100)])

    def _repr_html_(self) -> str:
        return self.to_html()
