"""A firm-by-year table that knows its ids and its calendar."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from . import codes
from . import ids as firm_ids
from .alignment import Origin, called_by_user, place, take
from .errors import DataError, listing, require_choice, require_count
from .periods import (
    CALENDARS,
    MAX_EMPTY_PERIODS,
    MAX_PERIODS,
    Calendar,
    Periods,
    read_periods,
    require_regular,
)
from .shapes import as_pandas, find_column, long_frame
from .spelling import same_name

__all__ = ["MAX_EMPTY_PERIODS", "MAX_PERIODS", "Panel"]


class Panel:
    """Firms observed over years, quarters or months, with gaps allowed.

    Parameters
    ----------
    frame
        A pandas or polars frame with one row per firm and period, and the ids in columns or in
        the index. It is not changed. If it has no column `year`, it may be wide: one row per
        firm, with columns such as `rd1991` and `rd1992`.
    firm, year, industry
        The names of the id columns. `industry` is optional.
    step
        The periods between two observations: 5 for a quinquennial census.
    simulated
        Marks the data as simulated in everything printed or drawn from them.
    notes
        What was done to the data on the way here, such as the rows that a cleaning rule removed.
    frequency
        `"annual"`, `"quarterly"` or `"monthly"`; by default it is told from the column `year`.
        That column then holds whole numbers: 2000, the quarter 20004, or the month 200012.

    Examples
    --------
    >>> panel = ib.Panel(frame, firm="company", year="year", industry="sector")
    >>> len(panel.firms)
    802
    """

    _untidied = False
    """Whether it comes from a fit saved by release 0.1.0, which took ids and text as they were."""

    def __init__(
        self,
        frame: pd.DataFrame,
        firm: str,
        year: str,
        industry: str | None = None,
        step: int = 1,
        *,
        simulated: bool = False,
        notes: Iterable[str] = (),
        frequency: str | None = None,
    ) -> None:
        require_count("step", step)
        require_choice("frequency", frequency, (None, *CALENDARS))
        self.firm, self.year, self.industry, self.step = firm, year, industry, int(step)
        self.simulated = bool(simulated)
        self.notes = tuple(notes)
        self._read(frame, frequency)
        if not simulated:
            self._note(codes.suspects(self._frame, self._ids))

    def _read(self, table: Any, frequency: str | None, known: pd.Index | None = None) -> None:
        """Take the rows of `table`. Periods that are all `known` are not interpreted afresh."""
        firm, year, table = self.firm, self.year, as_pandas(table)
        frame, rows, notes = long_frame(table, self._ids)
        given = frame[[firm, year]]
        if not self._untidied:
            frame, more = codes.tidied(frame, firm)
            notes += more + firm_ids.rounded(frame[firm].drop_duplicates())
        frame[firm] = firm_ids.firm_ids(frame, firm, year)
        settled = self._untidied or (known is not None and frame[year].isin(known).all())
        if frequency and settled and frame[year].dtype == "int64":
            periods = Periods(frame[year], CALENDARS[frequency], [])
        else:
            same = firm_ids.keys(frame[firm]) if frame[firm].dtype.kind == "O" else frame[firm]
            periods = read_periods(frame[year], same, self.step, frequency)
        self.frequency = periods.calendar.frequency
        frame[year] = require_regular(periods, frame[year], frame[firm], self.step)
        for name, when in ((firm, frame[year]), (self.industry, None)):
            if name and not self._untidied:
                frame[name], more = firm_ids.one_spelling(frame[name], when)
                notes += more
        firm_ids.refuse_repeats(frame, given, firm, year, self.calendar)
        self._note(notes + periods.notes)
        frame = frame.sort_values([firm, year], kind="stable")
        self._origins: tuple[Origin, ...] = (Origin(table.index, rows[frame.index]),)
        self._frame = frame.set_axis(pd.RangeIndex(len(frame)))

    def _note(self, notes: list[str]) -> None:
        self.notes += tuple(note for note in notes if note not in self.notes)

    @property
    def _ids(self) -> list[str]:
        return [self.firm, self.year, *([self.industry] if self.industry else [])]

    @property
    def _settings(self) -> dict[str, Any]:
        """All but the rows, as plain values."""
        names = ("firm", "year", "industry", "step", "simulated", "notes", "frequency")
        return {name: getattr(self, name) for name in names} | {"_untidied": self._untidied}

    @classmethod
    def _restored(
        cls, frame: pd.DataFrame, settings: Mapping[str, Any], known: pd.Index | None = None
    ) -> "Panel":
        """A panel of `frame` with these `_settings`. Those of release 0.1.0 lack the last two."""
        panel = object.__new__(Panel)
        vars(panel).update({"frequency": "annual", "_untidied": True, **settings})
        panel.notes = tuple(panel.notes)
        panel._read(frame, panel.frequency, pd.Index(frame[panel.year]) if known is None else known)
        return panel

    @property
    def calendar(self) -> Calendar:
        """Arithmetic on its periods, and their labels."""
        return CALENDARS[self.frequency]

    def span(self, periods: pd.Index | None = None) -> str:
        """The first and last of `periods`, by default its own: `1991-1999`, `2000Q1-2003Q4`."""
        periods = self.years if periods is None else periods
        return "-".join(self.calendar.label(periods[end]) for end in (0, -1))

    @property
    def frame(self) -> pd.DataFrame:
        """The data as read, sorted by firm and year. Changing it does not change the panel."""
        return self._frame.copy(deep=False)

    @cached_property
    def firms(self) -> pd.Index:
        """The firms' ids, in the frame's order."""
        return pd.Index(self._frame[self.firm].unique(), name=self.firm)

    @cached_property
    def years(self) -> pd.Index:
        """Every period from the first to the last, those without rows included."""
        counts = self.calendar.count(self._frame[self.year])
        every = np.arange(counts.min(), counts.max() + 1, self.step)
        return pd.Index(self.calendar.period(every), name=self.year)

    def __len__(self) -> int:
        return len(self._frame)

    def column(self, name: str) -> pd.Series:
        """One column, of any type. Failing an exact match, case and spaces do not matter."""
        return self._frame[find_column(self._frame, name)]

    def numeric(self, name: str) -> pd.Series:
        """One column as floats, missing values as NaN. A value that is no number is an error.

        Quarters and months are given in years, such as 2000.75, so that a trend rises evenly.
        """
        column = self.column(name)
        if column.name == self.year:
            column = self.calendar.time(column)
        if column.dtype.kind in "mM":
            raise DataError(f"{name} holds dates or durations, where numbers are needed.")
        if column.dtype.kind in "biuf":
            return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=name)
        numbers, stray = codes.as_numbers(column)
        if stray.size:
            advice = (
                f"If it holds categories, write C({name}) in a formula."
                if numbers.isna().all()
                else f"Correct the {stray.size:,} such value(s), or blank them if they stand for "
                f"missing, as pd.to_numeric(frame[{name!r}], errors='coerce') does."
            )
            found = self.describe(stray[0], column.iloc[stray[0]])
            raise DataError(f"{name} must hold numbers, but {found}. {advice}")
        return numbers

    def lag(self, values: str | pd.Series, periods: int = 1) -> pd.Series:
        """A column's value `periods` steps earlier by the calendar; missing across a gap.

        `values` is a column's name, or a series as in `assign`. Negative `periods` lead.
        """
        require_count("a lag", periods, least=-MAX_PERIODS)
        series = self._series(values, called_by_user())
        firms, years = (self._keys.get_level_values(level) for level in (0, 1))
        shift = min(periods, MAX_PERIODS) * self.step
        rows = self._keys.get_indexer(pd.MultiIndex.from_arrays([firms, years - shift]))
        return series.iloc[rows].set_axis(self._frame.index).where(rows >= 0)

    def diff(self, values: str | pd.Series, periods: int = 1) -> pd.Series:
        """A column less its calendar lag."""
        series = self._series(values, called_by_user())
        return series - self.lag(series, periods)

    def assign(self, **columns: Any) -> "Panel":
        """A new panel with columns added or replaced.

        Parameters
        ----------
        columns
            Each is one value, a function of the frame, a series or an array. A series lands on its
            own firm-years if it comes from this panel, from an earlier one or from the frame that
            they were made of, or if its index is the firm, the year or both. An array is in the
            order of `frame`, and is refused if it appears to be in an earlier order.

        Examples
        --------
        >>> panel = panel.assign(intensity=lambda f: f["rd"] / f["sales"], size=frame["employment"])
        """
        frame, checked = self.frame, called_by_user()
        for name, values in columns.items():
            if callable(values):
                values = values(frame.copy(deep=False))
                known = (values.index.is_(each.index) for each in self._origins)
                outside = isinstance(values, pd.Series) and any(known)
            else:
                outside = checked and pd.api.types.is_list_like(values)
            frame = frame.assign(**{name: self._align(values, name) if outside else values})
        return self.with_frame(frame)

    def select(self, rows: pd.Series | np.ndarray | Callable[[pd.DataFrame], pd.Series]) -> "Panel":
        """A new panel of the rows where `rows` is true. A missing value is not true.

        Parameters
        ----------
        rows
            A series, an array or a function of the frame, matched to the rows as in `assign`.

        Examples
        --------
        >>> late = panel.select(panel.frame["year"] >= 1995)
        """
        rows = rows(self.frame) if callable(rows) else rows
        return self.with_frame(self._frame[self._mask(rows, called_by_user())])

    def with_frame(self, frame: pd.DataFrame, *notes: str, simulated: bool = False) -> "Panel":
        """A new panel of `frame`, with this one's id columns, step and notes, and more notes."""
        changes = {"simulated": self.simulated or simulated, "notes": self.notes + notes}
        panel = self._restored(frame, self._settings | changes, self.years)
        panel._descend_from(self)
        return panel

    def _descend_from(self, parent: "Panel") -> None:
        """Remember where these rows were in `parent`, and in the frames before it."""
        (given,), ids = self._origins, [self.firm, self.year]
        if given.index.is_(parent._frame.index):
            rows = given.rows
        else:
            ours, theirs = (pd.MultiIndex.from_frame(each._frame[ids]) for each in (self, parent))
            rows = theirs.get_indexer(ours)
        origins = [each.then(rows) for each in parent._origins]
        if np.array_equal(rows, np.arange(len(parent))):
            self._frame = self._frame.set_axis(parent._frame.index)
        else:
            origins.insert(0, Origin(parent._frame.index, rows))
        self._origins = (*origins, *([] if given.index.is_(parent._frame.index) else [given]))

    def _series(self, values: str | pd.Series, checked: bool) -> pd.Series:
        if isinstance(values, str):
            return self.numeric(values)
        return self._align(values, "The series") if checked else values.set_axis(self._frame.index)

    def _mask(self, rows: Any, checked: bool) -> np.ndarray:
        """`rows` as true or false in each of the panel's rows."""
        if not checked and np.asarray(rows).dtype == bool:
            return np.asarray(rows)
        flags = self._align(rows, "The mask") if checked else pd.Series(rows)
        known = flags.dropna().astype(object).infer_objects()
        if len(known) and known.dtype.kind not in "biuf":
            raise DataError(
                f"A mask must be true or false in each row, but this holds {known.iloc[0]!r}. "
                "Compare the column with a value, as in frame['sector'] == '325'."
            )
        mask = flags.notna().to_numpy(copy=True)
        mask[mask] = known.to_numpy(bool)
        return mask

    def _align(self, values: Any, what: str) -> pd.Series:
        """Values from outside, each on its own row."""
        values = as_pandas(values)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = pd.DataFrame(values).iloc[:, 0]
        if not isinstance(values, Mapping) and np.ndim(values) != 1:
            raise DataError(f"{what} must have one value for each row of the panel.")
        if not isinstance(values, pd.Series):
            values = pd.Series(values)
        rows = self._by_ids(values.index, what)
        if rows is None:
            rows = place(values, self._frame, self._origins, [self.firm, self.year], what)
        return take(values, rows, self._frame.index)

    def _by_ids(self, labels: pd.Index, what: str) -> np.ndarray | None:
        """Each row's position among `labels` that are firms, years or industries, or None."""
        if any(labels.is_(each.index) for each in self._origins):
            return None
        ids = self._ids
        names = [next((n for n in ids if same_name(n, level)), None) for level in labels.names]
        if None in names:
            return None
        labels = self._respelt(labels.set_names(names))
        if labels.has_duplicates:
            if len(labels) == len(self) and labels.equals(self._frame.set_index(names).index):
                return np.arange(len(self))
            twice = labels[labels.duplicated()].unique()
            raise DataError(f"{what} has more than one value for {listing(twice)}.")
        rows = labels.get_indexer(self._frame.set_index(names).index)
        if (rows < 0).all():
            raise DataError(f"{what} has labels like {listing(labels, 3)}, which match no row.")
        return rows

    def _respelt(self, labels: pd.Index) -> pd.Index:
        """Firms, periods and industries as this panel spells them."""
        table = labels.to_frame(index=False)
        for name, values in table.items():
            if name == self.year and not values.isin(self.years).all():
                ours = read_periods(values, table.get(self.firm), self.step, self.frequency).values
            else:
                known = pd.Index(self._frame[name].dropna().unique(), dtype=object)
                ours = take(pd.Series(known), firm_ids.find(values, known), table.index)
            table[name] = ours.astype(object).where(ours.notna(), values).infer_objects()
        return table.set_index(list(table.columns)).index

    def describe(self, row: int, value: object) -> str:
        """Place a value for a message: `firm 800 has 0.99684 in 1975`."""
        shown = f"{value:.6g}" if isinstance(value, float) else repr(value)
        firm, year = self._frame[self.firm].iloc[row], self._frame[self.year].iloc[row]
        return f"firm {firm} has {shown} in {self.calendar.label(year)}"

    @cached_property
    def _keys(self) -> pd.MultiIndex:
        firms, _ = pd.factorize(self._frame[self.firm])
        return pd.MultiIndex.from_arrays([firms, self.calendar.count(self._frame[self.year])])

    def __repr__(self) -> str:
        kind = "Simulated panel" if self.simulated else "Panel"
        head = (
            f"{kind}: {len(self.firms):,} firms, {self.span()}, "
            f"{len(self):,} rows\nColumns: {listing(self._frame.columns, 20)}"
        )
        return "\n".join([head, *(f"- {note}" for note in self.notes)])
