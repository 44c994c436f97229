"""The effects after a formula's bar, such as `| firm + industry^year`."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data_prep.errors import FormulaError
from ...data_prep.formulas.expression import require_short
from ...data_prep.formulas.shorthand import masked
from ...data_prep.panel import Panel

_COLUMN = re.compile(r"(?:C\()?\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)?")


@dataclass(frozen=True)
class Factor:
    """One set of effects: a level for each value of a column, or each combination of several."""

    columns: tuple[str, ...]
    is_firm: bool
    is_year: bool

    @classmethod
    def of(cls, panel: Panel, names: list[str]) -> "Factor":
        """`"firm"`, `"year"` and `"industry"` also stand for the panel's own columns."""
        roles = {"firm": panel.firm, "year": panel.year, "industry": panel.industry}
        found = (x if x in panel.frame else roles.get(x) or x for x in names)
        columns = tuple(dict.fromkeys(str(panel.column(name).name) for name in found))
        return cls(columns, columns == (panel.firm,), columns == (panel.year,))

    @property
    def name(self) -> str:
        return "firm" if self.is_firm else "^".join(self.columns)

    @property
    def variable(self) -> str:
        """Its name in a posterior."""
        return re.sub(r"\W", "_", self.name) + "_effect"

    @property
    def dim(self) -> str:
        return "firm" if self.is_firm else self.variable.removesuffix("effect") + "level"

    def codes(self, panel: Panel) -> np.ndarray:
        """(row of the panel,): whole numbers from 0, or -1 where a column is missing."""
        codes, missing = np.zeros(len(panel), dtype=np.int64), np.zeros(len(panel), dtype=bool)
        for name in self.columns:
            own, levels = pd.factorize(panel.column(name), sort=True)
            codes, missing = codes * (len(levels) + 1) + own + 1, missing | (own < 0)
            codes = pd.factorize(codes, sort=True)[0]
        return np.where(missing, -1, codes)

    def labels(self, panel: Panel, rows: np.ndarray) -> list[str]:
        """The levels of `rows`, which are positions in the panel, spelt alike in any panel."""
        columns = (panel.column(name).iloc[rows].tolist() for name in self.columns)
        return ["^".join(map(_spelt, level)) for level in zip(*columns, strict=True)]


def split(text: str, panel: Panel) -> tuple[str, list[Factor]]:
    """A formula without its bar, and the effects after it."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text, such as 'y ~ x | firm + year', not {text!r}.")
    require_short(text)
    main, *rest = _parts(text, "|")
    if len(rest) > 1 or any("~" in masked(each) for each in rest):
        raise FormulaError(
            f"{text!r} may have one bar, with only effects after it. For instruments, pass "
            "endogenous=[...] and instruments=[...]."
        )
    factors = []
    for term in _parts(rest[0], "+") if rest and rest[0] != "0" else []:
        found = [_COLUMN.fullmatch(each) for each in _parts(term, "^:")]
        if not all(found):
            raise FormulaError(
                f"Cannot read the effect {term!r}. After the bar come columns, or columns joined "
                "by ^, as in '| firm + industry^year'."
            )
        factors.append(Factor.of(panel, [each[1] or each[2] for each in found if each]))
    return main, list(dict.fromkeys(factors))


def _parts(text: str, separators: str) -> list[str]:
    cuts = [at for at, letter in enumerate(masked(text)) if letter in separators]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _spelt(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
