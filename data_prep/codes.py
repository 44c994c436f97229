"""Values that stand for missing: blank text, a source's own codes, and wild numbers."""

import re

import numpy as np
import pandas as pd

from . import spelling
from .errors import DataError, listing

CRSP_RETURNS = ("ret", "retx", "dlret", "dlretx", "mthret", "mthretx", "delret")
CRSP_CODES = (-44, -55, -66, -77, -88, -99)
_CODE = re.compile(r"-9|-?(9{2,}[876]?|9+\.9{2,}|8{3,}|7{3,})|-(44|55|66|77|88)")
_FEWEST_ROWS, _MOST_WILD = 20, 6


def tidied(frame: pd.DataFrame, firm: str) -> tuple[pd.DataFrame, list[str]]:
    """Text without padding, blank text as missing, and CRSP's codes as missing in its returns."""
    changed, notes = {}, []
    for name, kind in frame.dtypes.items():
        if kind.kind in "OUS" and (column := _trimmed(frame[name])) is not None:
            changed[name] = column
    if firm in changed and (merged := frame[firm].nunique() - changed[firm].nunique()):
        notes.append(f"{firm}: {merged:,} id(s) differed from another only by spaces, and are one")
    names = {spelling.folded(name): name for name in frame.columns}
    if names.keys() & {"permno", "lpermno", "permco"}:
        for name in (names[each] for each in CRSP_RETURNS if each in names):
            column, coded = crsp_returns(changed.get(name, frame[name]))
            if coded:
                changed[name] = column
                notes.append(f"{name}: {coded:,} of CRSP's codes for no return read as missing")
    frame = frame.copy(deep=False)
    for name, column in changed.items():
        frame[name] = column
    return frame, notes


def _trimmed(column: pd.Series) -> pd.Series | None:
    """A column of text as a CSV file would give it, or None if it is so already."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Cells that hold lists.
        return None
    before = distinct.tolist()
    after = list(map(_trim, before))
    if after == before:
        return None
    values = pd.Series(np.array([*after, np.nan], dtype=object)[codes], column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Index(map(_trim, column.cat.categories)).dropna().unique()
        return values.astype(pd.CategoricalDtype(levels, column.cat.ordered))
    return values.infer_objects()


def _trim(value: object) -> object:
    if isinstance(spelt := value, bytes):
        try:
            value = spelt.decode()
        except UnicodeDecodeError:
            value = spelt.decode("latin-1")
    return (value.strip() or np.nan) if isinstance(value, str) else value


def crsp_returns(column: pd.Series) -> tuple[pd.Series, int]:
    """Returns without CRSP's letters and its -44 to -99, and how many there were."""
    if column.dtype.kind not in "iufO":
        return column, 0
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    coded = numbers.isin(CRSP_CODES)
    # In per cent, these are possible returns, and they lie among others like them.
    coded &= not ((numbers < -1) & ~coded).any()
    if column.dtype.kind == "O":
        coded |= column.astype(str).str.fullmatch("[A-Z]")
    others = (numbers.isna() & column.notna() & ~coded).any()
    return (column.astype(object) if others else numbers).mask(coded), int(coded.sum())


def as_numbers(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """A column of text or objects as floats, and the rows that hold something else."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    if not (numbers.isna() & column.notna()).any():
        return numbers, np.array([], dtype=int)
    text = spelling.without_missing(spelling.as_text(column.astype(object)))
    truth = text.str.lower().map({"true": 1.0, "false": 0.0})
    if truth.count() == text.count():
        return truth.astype(float), np.array([], dtype=int)
    if all(isinstance(value, str) for value in column.dropna().unique()):
        try:
            spelt = spelling.NumberColumn(str(column.name), text).read(None, True)
        except DataError:  # 1,234 may be either of two numbers, so it is shown as a stray.
            spelt = text
        numbers = pd.to_numeric(spelt.astype(object), errors="coerce").astype(float)
    return numbers, np.flatnonzero(numbers.isna() & text.notna())


def wild(values: np.ndarray, *, codes_only: bool = False) -> list[float]:
    """The values that lie far from all the others.

    One that looks like a code, such as -99 or 9999, is wild if it is the only negative value, or
    is further from the rest than their whole range. Any other must be ten ranges away.
    """
    values = values[np.isfinite(values)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(values) < _FEWEST_ROWS or len(distinct) < 3:
        return []
    ends = np.unique(np.r_[distinct[:_MOST_WILD], distinct[-_MOST_WILD:]])
    coded = [x for x in ends if _CODE.fullmatch(f"{x:.7g}" if x % 1 else f"{x:.0f}")]
    rest, found = distinct[~np.isin(distinct, coded)], []
    if len(rest) < 2:
        return []
    low, high = rest[0], rest[-1]
    for x in coded:
        if max(low - x, x - high) > high - low + 2 or (x < 0 <= low and high - low > 10):
            found.append(x)
    if codes_only or len(rest) < _FEWEST_ROWS:
        return found
    counts, most = counts[~np.isin(distinct, coded)], min(_MOST_WILD, len(rest) // 10)
    for below, above in np.ndindex(most + 1, most + 1):
        core = rest[below : len(rest) - above]
        outer = np.r_[rest[:below], rest[len(rest) - above :]]
        distance = np.maximum(core[0] - outer, outer - core[-1])
        rare = counts[below : len(rest) - above].sum() >= 0.9 * len(values)
        if len(outer) and rare and (distance > 10 * (core[-1] - core[0])).all():
            found += list(outer)
    return sorted(set(found))


def suspects(frame: pd.DataFrame, ids: list[str]) -> list[str]:
    """A note of the columns with numbers that look like codes for missing."""
    found = []
    for name, kind in frame.dtypes.items():
        if kind.kind in "if" and name not in ids:
            values = wild(frame[name].to_numpy(float, na_value=np.nan), codes_only=True)
            found += [f"{name} ({', '.join(f'{x:.10g}' for x in values)})"] if values else []
    return [f"Read as numbers, but like codes for missing: {listing(found)}"] if found else []
