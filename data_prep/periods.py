"""A panel's calendar. A period is a whole number: 2000, the quarter 20004, the month 200012."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .dates import as_dates
from .errors import DataError

# Models lay periods out on a grid, so one mistyped year must not stretch it without bound.
MAX_PERIODS = 2_000
MAX_EMPTY_PERIODS = 100


@dataclass(frozen=True)
class Calendar:
    """Arithmetic on one frequency's periods. Each method takes a number or an array."""

    frequency: str
    unit: str
    per_year: int
    base: int

    def count(self, periods: Any) -> Any:
        """The periods since the year zero, in which neighbours differ by one."""
        if self.per_year == 1:
            return periods
        return periods // self.base * self.per_year + periods % self.base - 1

    def period(self, counts: Any) -> Any:
        """The inverse of `count`."""
        if self.per_year == 1:
            return counts
        return counts // self.per_year * self.base + counts % self.per_year + 1

    def year(self, periods: Any) -> Any:
        return periods // self.base

    def time(self, periods: Any) -> Any:
        """The start of each period in years, such as 2000.75, for trends and plots."""
        return periods if self.per_year == 1 else self.count(periods) / self.per_year

    def label(self, period: int) -> str:
        """2000, 2000Q4 or 2000M12."""
        year, part = divmod(int(period), self.base)
        return str(period) if self.per_year == 1 else f"{year}{self.unit[0].upper()}{part}"


ANNUAL = Calendar("annual", "year", 1, 1)
QUARTERLY = Calendar("quarterly", "quarter", 4, 10)
MONTHLY = Calendar("monthly", "month", 12, 100)
CALENDARS = {each.frequency: each for each in (ANNUAL, QUARTERLY, MONTHLY)}


class Periods(NamedTuple):
    """A column read as periods, with NaN where a value is none."""

    values: pd.Series
    calendar: Calendar
    notes: list[str]


def read_periods(
    given: pd.Series, firms: pd.Series | None, step: int = 1, frequency: str | None = None
) -> Periods:
    """Read a column of periods. Without a `frequency`, a firm's usual stride decides it."""
    owners = pd.Series(0 if firms is None else pd.factorize(firms)[0], given.index)
    dates, notes = as_dates(given), list[str]()
    if dates[["quarter", "month"]].isna().all(axis=None):
        dates = _decoded(dates, owners, step, frequency, notes)
    months = 12 * dates["year"] + dates["month"].fillna(3 * dates["quarter"]) - 1
    spilt = _spilt(dates["day"], owners)
    months -= spilt
    calendar = CALENDARS[frequency] if frequency else _calendar(months, owners, step, given)
    counts = months // (12 // calendar.per_year)
    if calendar is ANNUAL:
        counts = counts.fillna(dates["year"])
        notes += _false_gaps(months.where(dates["day"].notna()), owners, given)
    elif calendar is MONTHLY:
        counts = counts.mask(dates["quarter"].notna())
    if (moved := spilt & ((months + 1) % (12 // calendar.per_year) == 0)).any():
        notes.append(
            f"{given.name}: {moved.sum():,} date(s) in the first week of a {calendar.unit}, such "
            f"as {_shown(given[moved])}, end the fiscal {calendar.unit} before"
        )
    return Periods(calendar.period(counts), calendar, notes)


def _shown(values: pd.Series) -> str:
    return str(values.iloc[0]).removesuffix(" 00:00:00")


def _stride(values: pd.Series, owners: pd.Series) -> float:
    """The median move from one of a firm's values to its next; NaN if no firm has two."""
    moves = pd.DataFrame({"firm": owners, "at": values}).sort_values(["firm", "at"]).diff()
    return moves.loc[(moves["firm"] == 0) & (moves["at"] > 0), "at"].quantile(0.5, "lower")


def _decoded(
    dates: pd.DataFrame, owners: pd.Series, step: int, frequency: str | None, notes: list[str]
) -> pd.DataFrame:
    """Plain numbers that stand for more than they say: 20004, 2000.75, or 99 before 0."""
    numbers = dates["year"]
    known = numbers.dropna()
    if known.empty:
        return dates
    whole, part = numbers // 1, numbers % 1
    if (known % 1 != 0).any() and known.between(1600, 2200).all():
        for name, count, exact in (
            ("quarter", 4, 4 * part + 1),
            ("month", 12, 12 * part + 1),
            ("quarter", 4, 10 * part),
            ("month", 12, 100 * part),
        ):
            place = exact.round()
            fits = ((exact - place).abs() < 0.05) & place.between(1, count)
            if fits[known.index].all() and not _stride(count * whole + place, owners) > step:
                return dates.assign(year=whole, **{name: place})
    elif known.between(19001, 21004).all() and (known % 10).isin([1, 2, 3, 4]).all():
        if frequency or not _stride(QUARTERLY.count(numbers), owners) > 4 * step:
            return dates.assign(year=numbers // 10, quarter=numbers % 10)
    elif frequency in ("quarterly", "monthly") and (known.abs() < 1200).all():
        calendar = CALENDARS[frequency]
        notes.append(f"Read periods as {calendar.unit}s since the start of 1960, as in Stata")
        years, parts = divmod(numbers, calendar.per_year)
        return dates.assign(year=1960 + years, **{calendar.unit: parts + 1})
    elif known.between(0, 99).all() and known.min() + 100 - known.max() <= 3 * step:
        distinct = np.unique(known)
        if (voids := np.diff(distinct)).max() > max(20, 3 * step):
            years = numbers + np.where(numbers > distinct[voids.argmax()], 1900, 2000)
            notes.append(f"Read two-digit years as {years.min():.0f}-{years.max():.0f}")
            return dates.assign(year=years)
    return dates


def _spilt(days: pd.Series, owners: pd.Series) -> pd.Series:
    """The ends of 52-53 week years, or of their quarters, that fall just into the next month.

    A firm that is always dated the first of a month gives the starts of its periods.
    """
    early, late = days <= 7, days >= 22
    if not (early.any() and late.any()) or (early | late).mean() < 0.8:
        return pd.Series(False, days.index)
    varies = (days != 1).groupby(owners).transform("any")
    return early & varies


def _calendar(months: pd.Series, owners: pd.Series, step: int, given: pd.Series) -> Calendar:
    stride = _stride(months, owners)
    if not stride < 10 or months.count() < len(months) / 2:
        return ANNUAL
    if stride in (step, 3 * step):
        return MONTHLY if stride == step else QUARTERLY
    if pd.concat([owners, months // 12], axis=1).duplicated().any():
        frequency, fitting = ("monthly", stride) if stride % 3 else ("quarterly", stride / 3)
        raise DataError(
            f"A firm's values of {given.name} usually lie {stride:.0f} month(s) apart. If that is "
            f"the panel's interval, pass frequency={frequency!r} and step={fitting:.0f}."
        )
    return ANNUAL


def _false_gaps(months: pd.Series, owners: pd.Series, given: pd.Series) -> list[str]:
    """A note of year-ends that moved across a New Year, and so skip a calendar year."""
    if months.isna().all():
        return []
    rows = pd.DataFrame({"firm": owners, "month": months, "year": months // 12})
    moves = rows.sort_values(["firm", "month"]).diff()
    skips = moves.index[(moves["firm"] == 0) & (moves["year"] == 2) & (moves["month"] <= 18)]
    if skips.empty:
        return []
    return [
        f"{given.name}: {len(skips):,} change(s) of year-end, such as to {_shown(given[skips])}, "
        "skip a calendar year and leave a gap. A column of fiscal years would not"
    ]


def require_regular(periods: Periods, given: pd.Series, firms: pd.Series, step: int) -> pd.Series:
    """The periods as integers, refused unless every row has one and they fit on a grid."""
    calendar, name = periods.calendar, given.name
    counts = calendar.count(periods.values)

    def refuse(rows: pd.Series, rule: str) -> None:
        if rows.any():
            row = int(np.flatnonzero(rows)[0])
            value = "no value" if pd.isna(given.iloc[row]) else given.iloc[row]
            raise DataError(
                f"{name} {rule}, but firm {firms.iloc[row]} has {value} in data row {row + 1}."
            )

    whole = (counts % 1 == 0) & (counts.abs() < 1e9)
    refuse(~whole, f"must be a {calendar.unit} or a date in every row")
    if calendar is ANNUAL and counts.max() - counts.min() >= 28:
        stride = _stride(counts, pd.Series(pd.factorize(firms)[0], counts.index)) / step
        if 360 <= stride <= 372 or (
            counts.min() > 3000 and (28 <= stride <= 31 or 89 <= stride <= 92)
        ):
            raise DataError(
                f"{name} holds numbers such as {counts.iloc[0]:.0f} that count days, not years. "
                "Excel counts from 1900 and Stata from 1960: format the column as dates, or take "
                "the year."
            )
    distance = (counts - counts.median()).abs()
    if (counts.max() - counts.min()) / step >= MAX_PERIODS:
        refuse(distance == distance.max(), f"may span at most {MAX_PERIODS:,} periods")
    distinct = np.unique(counts)
    if (voids := np.flatnonzero(np.diff(distinct) / step > MAX_EMPTY_PERIODS + 1)).size:
        beside = distance.where(counts.isin(distinct[voids[0] : voids[0] + 2]))
        refuse(beside == beside.max(), f"may skip at most {MAX_EMPTY_PERIODS} periods")
    first = calendar.label(int(periods.values.min()))
    refuse((counts - counts.min()) % step != 0, f"must step by {step} from {first}")
    return periods.values.astype("int64")
