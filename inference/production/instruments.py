"""The differenced and level equations of panel GMM, a block for each year, with instruments.

A block holds only the instruments that are not zero in its year, so the whole instrument
matrix, which is almost all zeros, is never built.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Equations:
    """All blocks, and the instruments' names."""

    blocks: Sequence[Block]
    names: np.ndarray
    level_moments: np.ndarray
    """A mask of the lagged differences that instrument the level equations."""
    zero_filled: bool
    """Whether some firm lacks a lagged level that others have in the same equation."""

    def keep(self, mask: np.ndarray) -> "Equations":
        """The same equations with fewer instruments."""
        places = np.cumsum(mask) - 1
        blocks = [
            replace(b, z=b.z[:, mask[b.columns]], columns=places[b.columns[mask[b.columns]]])
            for b in self.blocks
        ]
        return Equations(blocks, self.names[mask], self.level_moments[mask], self.zero_filled)

    def first_step(self, weight: str) -> np.ndarray:
        """The sum of Z'HZ over firms, where H is the errors' covariance if they are white noise."""
        total = np.zeros((len(self.names), len(self.names)))
        for a in self.blocks:
            for b in self.blocks:
                if entry := _noise_covariance(a, b, weight):
                    total[np.ix_(a.columns, b.columns)] += entry * (a.z.T @ b.z)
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

    def rows(self, level: bool) -> np.ndarray:
        """(firm, year): where there is a level equation, or a differenced one."""
        return np.isfinite(self.y if level else self.y - lagged(self.y))


def arrange(
    design: Design, lags: tuple[int, int], system: bool, collapse: bool, limit: int
) -> Equations | None:
    """Stack the equations, or give up as soon as they have more than `limit` instruments.

    The coefficients are the regressors' and then the year effects'.
    """
    rows = {level: design.rows(level) for level in ((False, True) if system else (False,))}
    present = rows[system].any(axis=0)
    if design.year_effects:
        effects = np.eye(len(present))[:, present]
        labels = [f"the dummy for {year}" for year in design.years[present]]
    else:
        effects, labels = np.ones((len(present), int(system))), ["the constant"][:system]
    given = [name for name, own in zip(design.names, design.exogenous, strict=True) if own]
    places = {name: at for at, name in enumerate([*labels, *given])}
    blocks, level_moments, reached, zero_filled = [], set(), set(), False
    for level, inside in rows.items():
        for year in np.flatnonzero(inside.any(axis=0)).tolist():
            y, x, dummies = design.y[:, year], design.x[:, year], effects[year]
            if not level:
                y, x = y - design.y[:, year - 1], x - design.x[:, year - 1]
                # Without level equations, a dummy for each difference spans the same space.
                dummies = dummies - effects[year - 1] if system else dummies
            here = inside[:, year]
            columns = dict(zip(given, x[:, design.exogenous].T, strict=True))
            if level == system:
                columns |= {labels[at]: np.ones(len(y)) for at in np.flatnonzero(dummies)}
            for variable, name, values in _lagged_instruments(design, year, level, lags):
                if np.isfinite(values[here]).any():
                    name += "" if collapse else f" in {design.years[year]}"
                    columns[name] = values
                    zero_filled |= bool(not level and np.isnan(values[here]).any())
                    reached.add((variable, level))
                    level_moments.update([name] * level)
            at = np.array([places.setdefault(name, len(places)) for name in columns], dtype=int)
            if len(places) > limit:
                return None
            x = np.column_stack([x, np.broadcast_to(dummies, (len(y), len(dummies)))])
            z = np.reshape(list(columns.values()), (len(columns), len(y))).T
            y, x, z = (np.where(here & ~np.isnan(each.T), each.T, 0).T for each in (y, x, z))
            blocks.append(Block(year, level, y, x, z, at))
    for variable in design.histories:
        if (variable, False) not in reached:
            raise DataError(
                f"Too few years to instrument {variable}: no firm has its level {lags[0]} or more "
                f"periods before a differenced equation. That takes {lags[0] + 1} years, and the "
                f"data have {design.lead_in + len(design.years)} up to {design.years[-1]}. "
                "Add years, or start instrument_lags earlier."
            )
    of_levels = np.array([name in level_moments for name in places])
    return Equations(blocks, np.array(list(places)), of_levels, zero_filled)


def _lagged_instruments(
    design: Design, year: int, level: bool, lags: tuple[int, int]
) -> Iterator[tuple[str, str, np.ndarray]]:
    now, (first, last) = year + design.lead_in, lags
    for variable, history in design.histories.items():
        if not level:
            for lag in range(first, min(last, now) + 1):
                yield variable, f"lag({variable}, {lag})", history[:, now - lag]
        elif now >= first:
            change = history[:, now - first + 1] - history[:, now - first]
            yield variable, f"lag(diff({variable}), {first - 1})", change


def _noise_covariance(a: Block, b: Block, weight: str) -> int:
    if weight == "identity":
        return int(a is b)
    if weight == "block-diagonal" and a.level != b.level:
        return 0
    first, second = ({e.year: 1} if e.level else {e.year: 1, e.year - 1: -1} for e in (a, b))
    return sum(sign * second.get(year, 0) for year, sign in first.items())
