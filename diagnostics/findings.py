"""What every diagnostic shares: verdicts in plain words, a table, a plot, a place in the report."""

from abc import ABC, abstractmethod
from html import escape
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from innobayes.diagnostics.figures import Exhibit
from innobayes.inference.convergence import Verdict
from innobayes.inference.result import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Findings(ABC):
    """The result of a diagnostic."""

    verdicts: tuple[Verdict, ...]

    @property
    @abstractmethod
    def title(self) -> str:
        """What was judged."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The evidence behind the verdicts."""

    @property
    def passed(self) -> bool:
        """Whether every verdict is a pass."""
        return all(verdict.passed for verdict in self.verdicts)

    def exhibits(self) -> list[Exhibit]:
        """Its sections of the report."""
        return [Exhibit(self.title, self.plot(), verdicts=self.verdicts)]

    @property
    def _shown(self) -> pd.DataFrame | None:
        """A short table to print above the verdicts."""
        return None

    def __repr__(self) -> str:
        lines = (f"{'pass' if v.passed else 'FAIL'}  {v.name}: {v.message}" for v in self.verdicts)
        table = [] if self._shown is None else [f"\n{format_table(self._shown).to_string()}\n"]
        return "\n".join(
            [self.title, *table, *(fill(x, 100, subsequent_indent=" " * 6) for x in lines)]
        )

    def _repr_html_(self) -> str:
        items = (
            f"<li><b>{'pass' if v.passed else 'FAIL'}</b> {escape(f'{v.name}: {v.message}')}</li>"
            for v in self.verdicts
        )
        table = "" if self._shown is None else format_table(self._shown).to_html()
        return f"<p><b>{escape(self.title)}</b></p>{table}<ul>{''.join(items)}</ul>"


def in_given_order(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """`frame` indexed by `keys`, each in order of first appearance, yet sorted for `.loc`."""
    codes, levels = zip(*(pd.factorize(frame[key]) for key in keys), strict=True)
    index = pd.MultiIndex(levels, codes, names=keys)
    return frame.drop(columns=keys).set_axis(index).iloc[np.lexsort(codes[::-1])]
