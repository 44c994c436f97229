"""A time series, such as a price index, on a panel's calendar."""

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from ..periods import Calendar, read_periods


def by_period(series: pd.Series, calendar: Calendar, what: str) -> tuple[pd.Series, Calendar]:
    """`series`, whose last level is its time, on `calendar` or on its own if that is coarser.

    Finer values are averaged. A period that they do not cover whole is missing.
    """
    if series.index.has_duplicates:
        twice = series.index[series.index.duplicated()].unique()
        raise DataError(f"{what} has more than one value for {listing(twice)}.")
    labels = series.index.to_frame(index=False)
    times = labels.iloc[:, -1].rename(f"the index of {what}")
    groups = [labels.iloc[:, 0]] if series.index.nlevels > 1 else []
    periods, own, _ = read_periods(times, groups[0] if groups else None)
    if periods.isna().any():
        raise DataError(f"{what} must go by year or date, not {listing(times[periods.isna()], 3)}.")
    if pd.concat([*groups, periods], axis=1).duplicated().any():
        raise DataError(
            f"{what} may have one value a {own.unit}. Average more frequent ones first."
        )
    calendar = min(calendar, own, key=lambda each: each.per_year)
    parts = own.per_year // calendar.per_year
    keys = calendar.period(own.count(periods.astype("int64")) // parts)
    values = pd.Series(series.to_numpy(float, na_value=np.nan))
    cells = values.groupby([*groups, keys])
    return cells.mean().where(cells.count() == parts), calendar
