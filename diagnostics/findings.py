"""What every diagnostic shares: verdicts in plain words, a table, a plot, a place in the report."""

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..inference.display import Displayed, Section
from ..inference.sampling.convergence import Verdict
from .figures import Exhibit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Findings(Displayed):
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

    def _sections(self) -> list[Section]:
        lines = [f"{'pass' if v.passed else 'FAIL'}  {v.name}: {v.message}" for v in self.verdicts]
        return [Section([self.title], self._shown, lines, index_names=True, indent=6)]


def in_given_order(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """`frame` indexed by `keys`, each in order of first appearance, yet sorted for `.loc`."""
    codes, levels = zip(*(pd.factorize(frame[key]) for key in keys), strict=True)
    index = pd.MultiIndex(levels, codes, names=keys)
    return frame.drop(columns=keys).set_axis(index).iloc[np.lexsort(codes[::-1])]
