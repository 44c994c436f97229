"""A firm-by-year table that knows its ids and its calendar."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .alignment import Origin, called_by_user, place, take
from .errors import DataError, listing, require_count, unknown
from .spelling import as_years, same_name

# Models lay years out on a grid, so one mistyped year must not stretch it without bound.
MAX_PERIODS = 2_000
MAX_EMPTY_PERIODS = 100


class Panel:
    """Firms observed over years, with gaps allowed.

    Parameters
    ----------
    frame
        One row per firm and year, with the ids in columns or in the index. It is not changed.
    firm, year, industry
        The names of the id columns. `industry` is optional.
    step
        The years between two observations: 5 for a quinquennial census.
    simulated
        Marks the data as simulated in everything printed or drawn from them.
    notes
        What was done to the data on the way here, such as the rows that a cleaning rule removed.
    """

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
    ) -> None:
        require_count("step", step)
        self.firm, self.year, self.industry, self.step = firm, year, industry, int(step)
        self.simulated = bool(simulated)
        self.notes = tuple(notes)
        given = frame
        frame = _with_id_columns(frame, [firm, year] + ([industry] if industry else []))
        frame[firm] = _firm_ids(frame, firm, year)
        frame[year] = _whole_years(frame, firm, year, self.step)
        _refuse_repeats(frame, firm, year)
        frame = frame.sort_values([firm, year], kind="stable")
        self._origins: tuple[Origin, ...] = (Origin(given.index, frame.index.to_numpy()),)
        self._frame = frame.set_axis(pd.RangeIndex(len(frame)))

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
        """Every year from the first to the last, those without rows included."""
        years = self._frame[self.year]
        return pd.Index(np.arange(years.min(), years.max() + 1, self.step), name=self.year)

    def __len__(self) -> int:
        return len(self._frame)

    def column(self, name: str) -> pd.Series:
        """One column, of any type. Failing an exact match, case and spaces do not matter."""
        return self._frame[_find(self._frame, name)]

    def numeric(self, name: str) -> pd.Series:
        """One column as floats, missing values as NaN. A value that is no number is an error."""
        column = self.column(name)
        if column.dtype.kind in "mM":
            raise DataError(f"{name} holds dates or durations, where numbers are needed.")
        if column.dtype.kind in "biuf":
            return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=name)
        numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
        stray = np.flatnonzero(numbers.isna() & column.notna())
        if stray.size:
            raise DataError(
                f"{name} must hold numbers, but {self.describe(stray[0], column.iloc[stray[0]])}. "
                f"Correct or blank that value; for categories, write C({name}) in the formula."
            )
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
        **columns
            Each is one value, a function of the frame, a series or an array. A series lands on
            its own firm-years if it comes from this panel, from an earlier one or from the frame
            that they were made of, or if its index is the firm, the year or both. An array is in
            the order of `frame`, and is refused if it appears to be in an earlier order.

        Examples
        --------
        >>> panel.assign(intensity=lambda f: f["rd"] / f["sales"], size=accounts["employees"])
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
        >>> panel.select(panel.frame["year"] >= 1995)
        """
        rows = rows(self.frame) if callable(rows) else rows
        return self.with_frame(self._frame[self._mask(rows, called_by_user())])

    def with_frame(self, frame: pd.DataFrame, *notes: str, simulated: bool = False) -> "Panel":
        """A new panel of `frame`, with this one's id columns, step and notes, and more notes."""
        panel = Panel(
            frame,
            self.firm,
            self.year,
            self.industry,
            self.step,
            simulated=self.simulated or simulated,
            notes=self.notes + notes,
        )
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
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = pd.DataFrame(values).iloc[:, 0]
        if not isinstance(values, Mapping) and np.ndim(values) != 1:
            raise DataError(f"{what} must have one value for each row of the panel.")
        if not isinstance(values, pd.Series):
            values = pd.Series(values.to_pandas() if hasattr(values, "to_pandas") else values)
        rows = self._by_ids(values.index, what)
        if rows is None:
            rows = place(values, self._frame, self._origins, [self.firm, self.year], what)
        return take(values, rows, self._frame.index)

    def _by_ids(self, labels: pd.Index, what: str) -> np.ndarray | None:
        """Each row's position among `labels` that are firms, years or industries, or None."""
        if any(labels.is_(each.index) for each in self._origins):
            return None
        ids = [name for name in (self.firm, self.year, self.industry) if name]
        names = [next((n for n in ids if same_name(n, level)), None) for level in labels.names]
        if None in names:
            return None
        if labels.has_duplicates:
            if len(labels) == len(self) and labels.equals(self._frame.set_index(names).index):
                return np.arange(len(self))
            twice = labels[labels.duplicated()].unique()
            raise DataError(f"{what} has more than one value for {listing(twice)}.")
        rows = labels.get_indexer(self._frame.set_index(names).index)
        if (rows < 0).all():
            raise DataError(f"{what} has labels like {listing(labels, 3)}, which match no row.")
        return rows

    def describe(self, row: int, value: object) -> str:
        """Place a value for a message: `firm 800 has 0.99684 in 1975`."""
        shown = f"{value:.6g}" if isinstance(value, float) else repr(value)
        firm, year = self._frame[self.firm].iloc[row], self._frame[self.year].iloc[row]
        return f"firm {firm} has {shown} in {year}"

    @cached_property
    def _keys(self) -> pd.MultiIndex:
        codes, _ = pd.factorize(self._frame[self.firm])
        return pd.MultiIndex.from_arrays([codes, self._frame[self.year]])

    def __repr__(self) -> str:
        kind = "Simulated panel" if self.simulated else "Panel"
        head = (
            f"{kind}: {len(self.firms):,} firms, {self.years[0]}-{self.years[-1]}, "
            f"{len(self):,} rows\nColumns: {listing(self._frame.columns, 20)}"
        )
        return "\n".join([head, *(f"- {note}" for note in self.notes)])


def _find(frame: pd.DataFrame, name: str) -> str:
    if isinstance(name, str) and name in frame.columns:
        return name
    alike = [column for column in frame.columns if same_name(column, name)]
    if len(alike) != 1:
        raise DataError(unknown("column", name, frame.columns))
    return alike[0]


def _with_id_columns(frame: pd.DataFrame, ids: list[str]) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"Panel takes a pandas DataFrame, not {type(frame).__name__}. "
            "To read a file, use read_panel."
        )
    in_index = [name for name in frame.index.names if name in ids and name not in frame.columns]
    frame = (frame.reset_index(in_index) if in_index else frame).reset_index(drop=True)
    frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is named {listing(twice)}. Rename or drop one.")
    if _find(frame, ids[0]) == _find(frame, ids[1]):
        raise DataError(f"firm and year both name the column {ids[0]!r}.")
    frame = frame.rename(columns={_find(frame, name): name for name in ids})
    if frame.empty:
        raise DataError("The panel has no rows.")
    return frame


def _firm_ids(frame: pd.DataFrame, firm: str, year: str) -> pd.Series:
    ids = frame[firm]
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(object).infer_objects()
    blank = ids.isna()
    if ids.dtype.kind not in "iuf":
        ids = ids.astype(str)
        blank |= ids.str.strip() == ""
    if blank.any():
        row = int(np.flatnonzero(blank)[0])
        raise DataError(
            f"{firm} is missing in {blank.sum():,} row(s), first in data row {row + 1} "
            f"({year} {frame[year].iloc[row]}). Fill in the id or remove the row."
        )
    whole = ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**53)).all()
    return ids.astype("int64") if whole else ids


def _whole_years(frame: pd.DataFrame, firm: str, year: str, step: int) -> pd.Series:
    given = frame[year]
    years = as_years(given)

    def refuse(rows: pd.Series, rule: str) -> None:
        if rows.any():
            row = int(np.flatnonzero(rows)[0])
            value = "no value" if pd.isna(given.iloc[row]) else given.iloc[row]
            raise DataError(
                f"{year} {rule}, but firm {frame[firm].iloc[row]} has {value} "
                f"in data row {row + 1}."
            )

    refuse(~((years % 1 == 0) & (years.abs() < 1e9)), "must be a year or a date in every row")
    keys = pd.DataFrame({"firm": pd.factorize(frame[firm])[0], "year": years})
    moves = keys.sort_values(["firm", "year"]).diff()
    strides = moves.loc[(moves["firm"] == 0) & (moves["year"] > 0), "year"]
    if len(strides) and 360 * step <= strides.quantile(0.5, "lower") <= 372 * step:
        raise DataError(
            f"{year} holds numbers such as {years.iloc[0]:.0f} that count days, not years. Excel "
            "counts from 1900 and Stata from 1960: format the column as dates, or take the year."
        )
    distance = (years - years.median()).abs()
    if (years.max() - years.min()) / step >= MAX_PERIODS:
        refuse(distance == distance.max(), f"may span at most {MAX_PERIODS:,} periods")
    distinct = np.unique(years)
    if (voids := np.flatnonzero(np.diff(distinct) / step > MAX_EMPTY_PERIODS + 1)).size:
        beside = distance.where(years.isin(distinct[voids[0] : voids[0] + 2]))
        refuse(beside == beside.max(), f"may skip at most {MAX_EMPTY_PERIODS} periods")
    refuse((years - years.min()) % step != 0, f"must step by {step} from {years.min():.0f}")
    return years.astype("int64")


def _refuse_repeats(frame: pd.DataFrame, firm: str, year: str) -> None:
    repeats = frame.loc[frame.duplicated([firm, year]), [firm, year]].drop_duplicates()
    if len(repeats):
        cases = (f"firm {name} in {when}" for name, when in repeats.itertuples(index=False))
        raise DataError(
            f"A firm may have one row a year, but these are repeated: {listing(cases)}. "
            "Remove or add up the duplicate rows."
        )
