"""From a panel's columns to the game's states: R, F, M, L, Y and the subsidy."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError
from ...data_prep.measures.knowledge import knowledge_stock, rivals
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample

RETENTION = 0.85


class Columns(Protocol):
    """The arguments of `InnovationGame` that say where its states are."""

    @property
    def rd(self) -> str: ...
    @property
    def innovations(self) -> str: ...
    @property
    def knowledge(self) -> str | None: ...
    @property
    def economy(self) -> str | None: ...
    @property
    def subsidy_from(self) -> int | None: ...


@dataclass(frozen=True, eq=False)
class Market:
    """Every row of the panel in the game's terms."""

    frame: pd.DataFrame
    """`firm`, `year`, `innovations`, and the states but `s`."""
    size: int
    """N, the usual number of firms with knowledge. L is scaled to N - 1 rivals in every year."""


def read_market(model: Columns, panel: Panel) -> Market:
    """The states that `model`'s columns imply in `panel`."""
    if panel.step != 1 or panel.frequency != "annual":
        stride = f"{panel.step} {panel.calendar.unit}(s)"
        raise DataError(f"The game is played yearly, but this panel steps by {stride}.")
    columns = {
        "firm": panel.column(panel.firm),
        "year": panel.column(panel.year),
        "R": _amounts(panel, model.rd),
        "innovations": _amounts(panel, model.innovations),
    }
    own = Panel(pd.DataFrame(columns), "firm", "year")
    if model.knowledge is None:
        own = knowledge_stock(own, name="F", depreciation=1 - RETENTION)
    else:
        own = own.assign(F=_amounts(panel, model.knowledge))
    year = own.column("year")
    present = year[own.column("F") > 0].value_counts()
    if not (present > 1).any():
        raise DataError(
            "A market needs two firms with positive knowledge in the same year, and this panel "
            f"has none. Knowledge comes from earlier years' {model.innovations}."
        )
    size = int(present[present > 1].median())
    own = rivals(own, "F", market_size=size)
    states = {
        "M": own.column("rival_mean"),
        "L": own.column("rival_logs"),
        "lag(M)": own.lag("rival_mean"),
        "lag(L)": own.lag("rival_logs"),
        "Y": 1.0 if model.economy is None else _economy(panel, model.economy, present.index.min()),
        "subsidy": 0.0 if model.subsidy_from is None else 1.0 * (year >= model.subsidy_from),
    }
    return Market(own.frame[[*columns, "F"]].assign(**states), size)


def select_rows(model: Columns, panel: Panel, market: Market, lags: bool) -> Sample:
    """The firm-years whose decision and outcome the likelihood explains."""
    frame, sample = market.frame, Sample.of(panel)
    unknown = f"{model.knowledge} is missing"
    if model.knowledge is None:
        unknown = f"knowledge needs last year's {model.innovations}"
    for rows, reason in (
        (frame["F"].isna(), unknown),
        (frame["innovations"].isna(), f"{model.innovations} is missing"),
        (frame["R"].isna(), f"{model.rd} is missing"),
        (frame["F"] == 0, "no knowledge yet, so not in the market"),
        (frame["R"] == 0, f"{model.rd} is zero, which makes the year a gap"),
        (frame["M"].isna(), "no rival has knowledge"),
        (frame["Y"].isna(), f"{model.economy} is missing"),
        (frame["lag(M)"].isna() & lags, "last year's rivals are unknown"),
    ):
        sample = sample.drop(rows, reason)
    return sample


def _amounts(panel: Panel, name: str) -> pd.Series:
    values = panel.numeric(name)
    if (stray := np.flatnonzero((values < 0) | np.isinf(values))).size:
        raise DataError(
            f"{name} cannot be negative or infinite, but "
            f"{panel.describe(stray[0], float(values.iloc[stray[0]]))} ({stray.size:,} such "
            "row(s)). Is this column a log or a change? Otherwise correct or blank those values."
        )
    return values


def _economy(panel: Panel, name: str, first_year: int) -> pd.Series:
    values, year = _amounts(panel, name), panel.column(panel.year)
    by_year = values.groupby(year).first()
    for rows, rule in (
        (values == 0, "be positive"),
        ((values - year.map(by_year)).abs() > 1e-9 * values, "be the same for all firms in a year"),
    ):
        if (stray := np.flatnonzero(rows)).size:
            found = panel.describe(stray[0], float(values.iloc[stray[0]]))
            raise DataError(f"{name} measures the economy, so it must {rule}, but {found}.")
    known = by_year.loc[first_year:].dropna()
    if known.empty:
        raise DataError(f"{name} has no value in {first_year} or later.")
    return year.map(by_year / known.iloc[0])
