"""Years, quarters, months and days, as people and programs spell them."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = f"({'|'.join(_MONTHS)})[a-z]*"
_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_GAP = r"[-/._:, ]*"


class Date(NamedTuple):
    """What a value says of its time. A part that it does not give is NaN."""

    year: float = np.nan
    quarter: float = np.nan
    month: float = np.nan
    day: float = np.nan
    unordered: bool = False
    """Whether the month and the day may be the other way round, as in 01/04/2000."""


def as_years(values: pd.Series) -> pd.Series:
    """Years as floats, from numbers, dates or text such as FY1991; NaN where there is none."""
    return as_dates(values)["year"].rename(None)


def as_dates(values: pd.Series) -> pd.DataFrame:
    """The `year`, `quarter`, `month` and `day` of each value, as far as it gives them."""
    codes, distinct = pd.factorize(values)
    dates = pd.DataFrame([*map(_date, distinct), Date()])
    unordered = dates.pop("unordered")
    if unordered.any():
        dates.loc[unordered, ["month", "day"]] = _ordered(dates.loc[unordered, ["month", "day"]])
    dates.loc[~dates["month"].between(1, 12), ["month", "day"]] = np.nan
    return dates.iloc[codes].set_axis(values.index).astype(float)


def _ordered(pairs: pd.DataFrame) -> np.ndarray:
    """Month and day. The day is the field that passes 12, or else the one that never changes."""
    first, second = (pairs[name] for name in pairs)
    if (first > 12).any() != (second > 12).any():
        swap = (first > 12).any()
    elif (first.nunique() == 1) != (second.nunique() == 1):
        swap = first.nunique() == 1
    else:
        return pairs.where(first == second).to_numpy()
    return pairs.to_numpy()[:, :: -1 if swap else 1]


def _date(value: object) -> Date:
    if isinstance(value, datetime.date):
        return Date(value.year, month=value.month, day=value.day)
    if isinstance(value, pd.Period) and value.freqstr[0] == "W":
        return _date(value.end_time)
    text = (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip().lower()
    if found := re.fullmatch(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?(\.0)?", text):
        return Date(int(found[1]), month=int(found[2]), day=int(found[3] or 0) or np.nan)
    if found := re.fullmatch(r"([12])[.,' \u00a0\u202f](\d{3})(?:[.,]0+)?", text):
        return Date(int(found[1] + found[2])) if isinstance(value, str) else Date()
    if found := re.fullmatch(r"(?:[fc]y)?\s*(-?\d+(?:[.,]\d+)?)", text):
        return Date(float(found[1].replace(",", ".")))
    return _labelled(re.sub(r"^[fc]y\s*|[t :]\d\d?:\d\d.*", "", text))


def _labelled(text: str) -> Date:
    year = r"(\d{4}|\d\d)"
    if found := re.fullmatch(rf"{year}{_GAP}(?:q|qtr){_GAP}0?([1-4])", text):
        return Date(_full(found[1]), int(found[2]))
    if found := re.fullmatch(rf"(?:q([1-4])|([1-4]) ?q){_GAP}(?:fy)?{year}", text):
        return Date(_full(found[3]), int(found[1] or found[2]))
    if found := re.fullmatch(rf"{_YEAR}{_GAP}[hs]([12])", text):
        return Date(int(found[1]), 2 * int(found[2]))
    if found := re.fullmatch(rf"{_YEAR}(?:{_GAP}m|[-/_: ])(\d\d?)", text):
        return Date(int(found[1]), month=int(found[2]))
    if found := re.fullmatch(rf"(\d\d?)[-/. ]{_YEAR}", text):
        return Date(int(found[2]), month=int(found[1]))
    if found := re.fullmatch(rf"{_YEAR}[-/.](\d\d?)[-/.](\d\d?)", text):
        return Date(int(found[1]), month=int(found[2]), day=int(found[3]))
    if found := re.fullmatch(rf"(\d\d?)[-/. ]{{1,2}}(\d\d?)[-/. ]{{1,2}}({_YEAR}|\d\d)", text):
        first, second = int(found[1]), int(found[2])
        if first > 31:
            return Date(_full(found[1]), month=second, day=int(found[3]))
        return Date(_full(found[3]), month=first, day=second, unordered=True)
    # A fiscal year that spans two is known by the first, as 1991/92 is.
    spans = re.fullmatch(rf"{year} ?[-/\u2013] ?{year}", text)
    if spans and (int(spans[2]) - int(spans[1])) % 100 == 1:
        return Date(_full(spans[1]))
    return _in_words(text)


def _in_words(text: str) -> Date:
    name = re.search(rf"(?<![a-z]){_NAME}", text)
    month = _MONTHS.index(name[1]) + 1 if name else np.nan
    numbers = re.findall(r"\d+", text)
    years = [each for each in numbers if re.fullmatch(_YEAR, each)]
    if name and not years and 0 < len(numbers) <= 2:
        years = [numbers[0] if int(numbers[0]) > 31 else numbers[-1]]
        years = years if len(years[0]) == 2 else []
    if len(years) != 1:
        return Date()
    numbers.remove(years[0])
    day = int(numbers[0]) if name and len(numbers) == 1 else np.nan
    return Date(_full(years[0]), month=month, day=day)


def _full(year: str) -> int:
    """Two digits lie in 1950-2049."""
    return int(year) if len(year) > 2 else 2000 + int(year) - 100 * (int(year) >= 50)
