"""The differenced and level equations of panel GMM, a block for each year, with instruments.

A block holds only the instruments that are not zero in its year, so the whole instrument
matrix, which is almost all zeros, is never built.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...data_prep.errors import DataError
from ...models.production.data import lagged

WEIGHTS = ("full", "block-diagonal", "identity")


@dataclass(frozen=True)
class Block:
    """One year's differenced or level equation. A firm that lacks it has zeros."""

    year: int
    level: bool
    y: np.ndarray
    """(firm,)"""
    x: np.ndarray
    """(firm, coefficient)"""
    z: np.ndarray
    """(firm, the block's instruments)"""
    columns: np.ndarray
    """Their places among all instruments."""
    loads: np.ndarray
    """(firm or 1, year): the weights that make this equation out of the levels."""


@dataclass(frozen=True)
class Equations:
    """All blocks, and the instruments' names."""

    blocks: Sequence[Block]
    names: np.ndarray
    level_moments: np.ndarray
    """A mask of the lagged differences that instrument the level equations."""
    zero_filled: bool
    """Whether some firm lacks a lagged level that others have in the same equation."""
    groups: np.ndarray
    """The variable behind each instrument. It is empty for the effects."""
    differences: Sequence[Block]
    """The differenced equations, whatever the transformation, for tests of serial correlation."""

    def keep(self, mask: np.ndarray) -> "Equations":
        """The same equations with fewer instruments."""
        places = np.cumsum(mask) - 1
        blocks = [
            replace(b, z=b.z[:, mask[b.columns]], columns=places[b.columns[mask[b.columns]]])
            for b in self.blocks
        ]
        fewer = {name: getattr(self, name)[mask] for name in ("names", "level_moments", "groups")}
        return replace(self, blocks=blocks, **fewer)

    def first_step(self, weight: str) -> np.ndarray:
        """The sum of Z'HZ over firms, where H is the errors' covariance if they are white noise."""
        total = np.zeros((len(self.names), len(self.names)))
        for a in self.blocks:
            for b in self.blocks:
                if np.abs(entry := _noise_covariance(a, b, weight)).max() > 1e-12:
                    total[np.ix_(a.columns, b.columns)] += (entry * a.z.T) @ b.z
        return total

    def cross_products(self) -> tuple[np.ndarray, np.ndarray]:
        """Z'X and Z'y."""
        total = np.zeros((len(self.names), self.blocks[0].x.shape[1] + 1))
        for block in self.blocks:
            total[block.columns] += block.z.T @ np.column_stack([block.x, block.y])
        return total[:, :-1], total[:, -1]

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        """Each firm's moments Z'u, (firm, instrument)."""
        total = np.zeros((len(self.names), len(self.blocks[0].y)))
        for block in self.blocks:
            total[block.columns] += block.z.T * (block.y - block.x @ coefficients)
        return total.T


@dataclass(frozen=True)
class Design:
    """An equation in levels, with NaN where a firm lacks a year, and what may instrument it."""

    y: np.ndarray
    """(firm, year)"""
    x: np.ndarray
    """(firm, year, regressor)"""
    names: Sequence[str]
    exogenous: np.ndarray
    """A mask over the regressors."""
    years: np.ndarray
    year_effects: bool
    histories: Mapping[str, np.ndarray]
    """The endogenous variables, (firm, year), from `lead_in` years before the first of `y`."""
    lead_in: int
    lags: Mapping[str, tuple[int, int]]
    """The first and last lag of each history."""
    outside: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Instruments that are not regressors and get one column each, (firm, year)."""
    orthogonal: bool = False

    def rows(self, level: bool) -> np.ndarray:
        """(firm, year): where there is a level equation, or a differenced one."""
        seen = np.isfinite(self.y)
        if level or not self.orthogonal:
            return seen if level else np.isfinite(self.y - lagged(self.y))
        return lagged(seen & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 1)) == 1

    def loads(self, year: int, level: bool) -> np.ndarray:
        """(firm or 1, year). An orthogonal deviation is dated a year late, as a difference is."""
        unit = np.eye(self.y.shape[1])[:, None]
        if level or not self.orthogonal:
            return unit[year] if level else unit[year] - unit[year - 1]
        later = np.isfinite(self.y) & (np.arange(len(unit)) >= year)
        count = later.sum(axis=1, keepdims=True).clip(1)
        return np.sqrt(count / (count + 1)) * (unit[year - 1] - later / count)


def arrange(design: Design, system: bool, collapse: bool, limit: int) -> Equations | None:
    """Stack the equations, or give up as soon as they have more than `limit` instruments.

    The coefficients are the regressors' and then the year effects'.
    """
    effects, labels = _effects(design, system)
    given = [name for name, own in zip(design.names, design.exogenous, strict=True) if own]
    places = {name: at for at, name in enumerate([*labels, *given, *design.outside])}
    groups = {name: name for name in [*given, *design.outside]}
    values = np.nan_to_num(np.dstack([design.y, design.x, *design.outside.values()]))
    count, level_moments, reached, zero_filled = len(design.names), set(), set(), False

    def equation(source: Design, year: int, level: bool, here: np.ndarray) -> list[np.ndarray]:
        """Its y, x, dummies and outside instruments, each (firm, column), and its loads."""
        loads = source.loads(year, level)
        used = np.flatnonzero(loads.any(axis=0))
        mixed = (loads[:, used, None] * values[:, used]).sum(axis=1) * here[:, None]
        y, x, outside = np.split(mixed, [1, 1 + count], axis=1)
        return [y, x, (loads @ effects).round(14) * here[:, None], outside, loads]

    blocks = []
    for level in (False, True) if system else (False,):
        inside = design.rows(level)
        for year in np.flatnonzero(inside.any(axis=0)).tolist():
            here = inside[:, year]
            y, x, dummies, outside, loads = equation(design, year, level, here)
            columns = dict(zip(given, x[:, design.exogenous].T, strict=True))
            columns |= dict(zip(design.outside, outside.T, strict=True))
            if level == system:
                columns |= {
                    labels[at]: dummies[:, at] for at in np.flatnonzero(dummies.any(axis=0))
                }
            for variable, name, lag in _lagged_instruments(design, year, level):
                if np.isfinite(lag[here]).any():
                    name += "" if collapse else f" in {design.years[year]}"
                    columns[name], groups[name] = np.where(here & ~np.isnan(lag), lag, 0), variable
                    zero_filled |= bool(not level and np.isnan(lag[here]).any())
                    reached.add((variable, level))
                    level_moments.update([name] * level)
            at = np.array([places.setdefault(name, len(places)) for name in columns], dtype=int)
            if len(places) > limit:
                return None
            z = np.reshape(list(columns.values()), (len(columns), len(y))).T
            blocks.append(Block(year, level, y[:, 0], np.hstack([x, dummies]), z, at, loads))
    for variable, (first, _) in design.lags.items():
        if (variable, False) not in reached:
            raise DataError(
                f"Too few years to instrument {variable}: no firm has its level {first} or more "
                f"periods before a differenced equation. That takes {first + 1} years, and the "
                f"data have {design.lead_in + len(design.years)} up to {design.years[-1]}. "
                "Add years, or start instrument_lags earlier."
            )
    differences = [each for each in blocks if not each.level]
    if design.orthogonal:
        plain, differences = replace(design, orthogonal=False), []
        for year in np.flatnonzero((inside := plain.rows(level=False)).any(axis=0)).tolist():
            y, x, dummies, *_ = equation(plain, year, False, inside[:, year])
            differences.append(replace(blocks[0], year=year, y=y[:, 0], x=np.hstack([x, dummies])))
    of_levels = np.array([name in level_moments for name in places])
    behind = np.array([groups.get(name, "") for name in places])
    return Equations(blocks, np.array(list(places)), of_levels, zero_filled, behind, differences)


def _effects(design: Design, system: bool) -> tuple[np.ndarray, list[str]]:
    """(year, effect), in levels, and their names."""
    years = len(design.years)
    if not design.year_effects:
        return np.ones((years, int(system))), ["the constant"][:system]
    present = design.rows(system).any(axis=0)
    # Without level equations, the effects are steps, whose differences are dummies.
    effects = np.eye(years) if system else np.tri(years)
    return effects[:, present], [f"the dummy for {year}" for year in design.years[present]]


def _lagged_instruments(
    design: Design, year: int, level: bool
) -> Iterator[tuple[str, str, np.ndarray]]:
    now = year + design.lead_in
    for variable, (first, last) in design.lags.items():
        history = design.histories[variable]
        if not level:
            for lag in range(first, min(last, now) + 1):
                yield variable, f"lag({variable}, {lag})", history[:, now - lag]
        elif now >= (start := max(first, 1)):
            change = history[:, now - start + 1] - history[:, now - start]
            yield variable, f"lag(diff({variable}), {start - 1})", change


def _noise_covariance(a: Block, b: Block, weight: str) -> np.ndarray:
    """(firm or 1,)"""
    if weight == "identity" or (weight == "block-diagonal" and a.level != b.level):
        return np.array([float(a is b)])
    return (a.loads * b.loads).sum(axis=1)
