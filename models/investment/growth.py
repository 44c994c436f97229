"""From a panel's levels to z = (q, ds, dk, dr), less its year means."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample


def finite(panel: Panel, name: str) -> pd.Series:
    """A numeric column without infinite values."""
    values = panel.numeric(name)
    if (rows := np.flatnonzero(np.isinf(values))).size:
        raise DataError(
            f"{name} must be finite, but {panel.describe(rows[0], values.iloc[rows[0]])}. "
            "Correct or blank that value."
        )
    return values


def log_level(panel: Panel, name: str) -> pd.Series:
    """A column's log; missing where it is zero or negative."""
    values = finite(panel, name)
    return np.log(values.where(values > 0))


def growth_rates(panel: Panel, returns: str, levels: Sequence[str], return_lag: int) -> np.ndarray:
    """(row, variable) for every row of the panel."""
    q = panel.lag(finite(panel, returns), return_lag)
    return np.column_stack([q, *(panel.diff(log_level(panel, name)) for name in levels)])


def select_years(panel: Panel, returns: str, levels: Sequence[str], return_lag: int) -> Sample:
    """The firm-years with all four variables, and another firm to be compared with."""
    sample, values = Sample.of(panel), {name: finite(panel, name) for name in levels}
    for name, level in values.items():
        sample = sample.drop(level <= 0, f"{name} is zero or negative, so it has no log")
    sample = sample.drop(panel.lag(panel.year).isna(), "the year before is not in the panel")
    for name, level in values.items():
        sample = sample.drop(panel.lag(level) <= 0, f"{name} was zero or negative the year before")
    for name, level in values.items():
        sample = sample.drop(panel.diff(level).isna(), f"{name} is missing, then or a year before")
    when = f" {return_lag} year(s) before" if return_lag else ""
    absent = panel.lag(finite(panel, returns), return_lag).isna()
    sample = sample.drop(absent, f"{returns} is missing{when}")
    if panel.industry:
        sample = sample.drop(panel.column(panel.industry).isna(), f"{panel.industry} is missing")
    alone = np.zeros(len(panel), dtype=bool)
    cell = cells(sample)
    alone[sample.keep] = np.bincount(cell)[cell] == 1
    place = "industry and year" if panel.industry else "year"
    return sample.drop(alone, f"the only firm of its {place}, so removing the mean leaves nothing")


def cells(sample: Sample) -> np.ndarray:
    """Each kept row's year, or industry-year, numbered from zero."""
    panel = sample.panel
    keys = [panel.year, *([panel.industry] if panel.industry else [])]
    return sample.frame.groupby(keys, observed=True, sort=False).ngroup().to_numpy()


def lagged_products(now: np.ndarray, before: np.ndarray, lag: int) -> np.ndarray:
    """(firm, variable, variable): each firm's mean of now[t] before[t-lag]'.

    Both are (firm, year, variable), with whole years of NaN. A firm without a pair gets NaN.
    """
    now, before = now[:, lag:], before[:, : before.shape[1] - lag]
    pairs = np.isfinite(now[..., 0] + before[..., 0]).sum(axis=1)
    totals = np.nan_to_num(now).swapaxes(1, 2) @ np.nan_to_num(before)
    return totals / np.where(pairs, pairs, np.nan)[:, None, None]
