"""How results print, as text and in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

_WIDTH = 100


@dataclass(frozen=True, eq=False)
class Section:
    """A title with lines beneath it, a table, and notes."""

    heading: Sequence[str] = ()
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    index_names: bool = False
    indent: int = 2
    """Of a note's later lines."""

    def text(self) -> str:
        lines = [*self.heading[:1], *(fill(line, _WIDTH) for line in self.heading[1:])]
        if self.table is not None:
            table = format_table(self.table).to_string(index_names=self.index_names)
            lines += ["", table] if lines else [table]
        hanging = " " * self.indent
        return "\n".join(
            [*lines, *(fill(x, _WIDTH, subsequent_indent=hanging) for x in self.notes)]
        )

    def html(self) -> str:
        parts = []
        if self.heading:
            title, *rest = map(escape, self.heading)
            parts.append(f"<p>{'<br>'.join([f'<b>{title}</b>', *rest])}</p>")
        if self.table is not None:
            parts.append(format_table(self.table).to_html(index_names=self.index_names))
        if self.notes:
            parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in self.notes)}</ul>")
        return "".join(parts)


class Displayed(ABC):
    """A result that prints as its sections."""

    @abstractmethod
    def _sections(self) -> Sequence[Section]:
        """What to print."""

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections())

    def _repr_html_(self) -> str:
        return "".join(section.html() for section in self._sections())


def warned(warnings: Sequence[str]) -> list[str]:
    """Warnings as notes."""
    return [f"Warning: {text}" for text in warnings]


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as text, to four significant digits; blanks where there is none."""
    special = {"r_hat": ".3f", "ess": ",.0f", "gap": ".2f", "width_ratio": ".2f"}

    def column(values: pd.Series) -> pd.Series:
        if values.dtype.kind != "f":
            return values
        name = values.name[-1] if isinstance(values.name, tuple) else values.name
        return values.map(lambda x: "" if np.isnan(x) else format(x, special.get(name, ".4g")))

    return table.apply(column)


def format_statistic(value: float) -> str:
    """A count in full, a large figure to two decimals and a small one to four digits."""
    if isinstance(value, int):
        return str(value)
    return f"{value:.2f}" if abs(value) >= 100 else f"{value:.4g}"
