"""Put values from outside a panel on their own rows.

A panel sorts its rows and numbers them afresh, so the label 7 means one row in the user's frame
and another in `panel.frame`. Each panel therefore remembers the frames that it descends from.
pandas can tell whose index a series carries (`Index.is_`), which settles the usual case. Where
it cannot, values are never moved on a guess: they are read in the panel's order, or refused.
"""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .errors import DataError

_PACKAGE = __name__.partition(".")[0] + "."
_ROWS_JUDGED, _COLUMNS_JUDGED = 20_000, 200
_EXACT = 1e-9


@dataclass(frozen=True, eq=False)
class Origin:
    """A frame that a panel's rows came from."""

    index: pd.Index
    rows: np.ndarray
    """Each panel row's position in that frame, or -1."""

    def then(self, rows: np.ndarray) -> "Origin":
        """The same frame, seen from a panel made of these `rows` of the present one."""
        return Origin(self.index, np.where(rows >= 0, self.rows[rows], -1))


def called_by_user(depth: int = 2) -> bool:
    """Whether the caller's caller is outside this package, whose columns are in panel order."""
    return not sys._getframe(depth).f_globals.get("__name__", "").startswith(_PACKAGE)


def take(values: pd.Series, rows: np.ndarray, index: pd.Index) -> pd.Series:
    """The `values` at positions `rows`, missing at -1, under `index`."""
    return values.reset_index(drop=True).reindex(rows).set_axis(index)


def place(
    values: pd.Series, frame: pd.DataFrame, origins: Sequence[Origin], ids: list[str], what: str
) -> np.ndarray:
    """For each row of a panel's `frame`, the position of its value in `values`, or -1."""
    labels, own = values.index, Origin(frame.index, np.arange(len(frame)))
    for origin in (own, *origins):
        if labels.is_(origin.index):
            return origin.rows
    advice = (
        f"Compute it from panel.frame, or label it by firm and year: frame.set_index({ids!r})[...]."
    )
    readings = _readings(labels, own, origins)
    if not readings:
        raise DataError(
            f"{what} has {len(values):,} value(s), which cannot be matched to the panel's "
            f"{len(frame):,} rows. {advice}"
        )
    first = readings[0]
    placed = take(values, first, frame.index)
    rivals = (take(values, rows, frame.index) for rows in readings[1:])
    others = [each for each in rivals if not each.equals(placed)]
    if not others:
        return first
    doubt = "The panel has sorted its rows, so they are not in the order of the frame it came from"
    ours, *theirs = _unexplained([placed, *others], frame, ids[0])
    best, count = min(theirs), min(len(frame), _ROWS_JUDGED)
    both_fit = max(ours, best) <= _EXACT and count >= 30
    if not labels.isin(frame.index).all() or both_fit or _clearly_less(best, ours, count):
        raise DataError(f"{doubt}, and {what} may be in that earlier order. {advice}")
    if not _clearly_less(ours, best, count):
        warnings.warn(
            f"{doubt}. {what} does not show which order it has, and is read in the order of "
            f"panel.frame. {advice}",
            skip_file_prefixes=(str(Path(__file__).parent),),
        )
    return first


def _readings(labels: pd.Index, own: Origin, origins: Sequence[Origin]) -> list[np.ndarray]:
    """The ways in which `labels` could name the panel's rows, the panel's own way first."""
    if _counts_rows(labels):
        return [each.rows for each in (own, *origins) if len(each.index) == len(labels)]
    for origin in origins:
        if labels.equals(origin.index):
            return [origin.rows]
    found = [rows for each in (own, *origins) if (rows := _by_label(labels, each)) is not None]
    in_order = len(labels) == len(own.rows)
    if in_order and any(np.array_equal(rows, own.rows) for rows in found):
        return [own.rows]
    if not found and in_order:
        return _readings(own.index, own, origins)
    return found


def _counts_rows(labels: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, ..., which say no more than an array's positions."""
    return labels.equals(pd.RangeIndex(len(labels)))


def _by_label(labels: pd.Index, origin: Origin) -> np.ndarray | None:
    known = origin.index
    if labels.nlevels != known.nlevels or labels.has_duplicates or known.has_duplicates:
        return None
    found = labels.get_indexer(known)
    part = (found >= 0).sum() == len(labels)
    whole = (found >= 0).all() and not _counts_rows(known)
    return np.where(origin.rows >= 0, found[origin.rows], -1) if part or whole else None


def _unexplained(readings: list[pd.Series], frame: pd.DataFrame, firm: str) -> list[float]:
    """For each reading, the least share of its ranks' variance that any one column leaves.

    Values on their own rows go with some column, such as the one that they were computed from.
    """
    judged = pd.factorize(frame[firm])[0] % (len(frame) // _ROWS_JUDGED + 1) == 0
    columns = frame.loc[judged].iloc[:, :_COLUMNS_JUDGED]
    groupings = [_groups(column) for _, column in columns.items()]
    shares = []
    for reading in readings:
        ranks, least = _ranks(reading[judged]), 1.0
        for groups in groupings:
            sizes = np.bincount(groups)
            if len(ranks) > len(sizes) and ranks.any():
                within = ranks - (np.bincount(groups, ranks) / sizes)[groups]
                spread = within @ within / (len(ranks) - len(sizes))
                least = min(least, spread / ranks.var(ddof=1))
        shares.append(max(least, _EXACT))
    return shares


def _ranks(values: pd.Series) -> np.ndarray:
    """Centred ranks, with missing values lowest."""
    plain = values if values.dtype.kind in "biufmM" else values.astype(str)
    ranks = plain.rank(na_option="top").to_numpy(float)
    return ranks - ranks.mean()


def _groups(column: pd.Series) -> np.ndarray:
    """A column's values as groups; neighbours share one where nearly every value differs."""
    distinct, groups = np.unique(_ranks(column), return_inverse=True)
    return groups if 2 * len(distinct) <= len(groups) else groups // 3


def _clearly_less(share: float, other: float, rows: int) -> bool:
    return share < 0.7 * other and rows * np.log(other / share) > 30
