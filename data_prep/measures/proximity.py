"""Jaffe's technological proximity, and the spillover pools that it weights.

proximity[i, j] = counts[i] . counts[j] / (|counts[i]| |counts[j]|)
pool[i, t]      = sum over j != i of proximity[i, j] * stock[j, t]
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import DataError, listing
from ..panel import Panel


def jaffe_proximity(counts: pd.DataFrame, others: pd.DataFrame | None = None) -> pd.DataFrame:
    """The cosine between each two rows of `counts`, a firm-by-class frame of patent counts.

    With `others`, such as `industry_profiles`, the columns of the result are its rows. A firm with
    no classified patent is at zero from all, itself included, and a warning counts such firms.
    """
    ours = _unit_rows(counts)
    theirs = ours if others is None else _unit_rows(others)
    for rows in [ours] if others is None else [ours, theirs]:
        if (empty := rows.index[~rows.any(axis=1)]).size:
            warnings.warn(
                f"{empty.size:,} firm(s) have no classified patent, and a proximity of zero: "
                f"{listing(empty)}",
                stacklevel=2,
            )
    common = ours.columns.intersection(theirs.columns)
    if common.empty:
        raise DataError(
            f"The two tables share no class. One has {listing(map(repr, ours.columns), 3)}; "
            f"the other {listing(map(repr, theirs.columns), 3)}."
        )
    return (ours[common] @ theirs[common].T).clip(upper=1)


def industry_profiles(
    counts: pd.DataFrame, industries: Panel | pd.Series | Mapping[object, object]
) -> pd.DataFrame:
    """Each industry's mean, over its firms with patents, of their shares of patents by class.

    `industries` maps firms to industries; a panel gives each firm its first. Firms of `counts`
    with no industry are left out, and a warning counts them.
    """
    if isinstance(industries, Panel):
        col.industry_of(industries, "An industry profile")
        industries = industries.frame.groupby(industries.firm)[industries.industry].first()
    labels, values = pd.Series(industries), _checked(counts)
    rows = col.positions(values.index, labels.index, "The table of industries")
    labels = labels.iloc[rows].set_axis(values.index)
    if (lacking := (rows < 0) | labels.isna()).any():
        warnings.warn(f"{lacking.sum():,} firm(s) have no industry and are left out", stacklevel=2)
    totals = values.sum(axis=1)
    used = ~lacking & (totals > 0)
    return values[used].div(totals[used], axis=0).groupby(labels[used]).mean()


def proximity_pool(
    panel: Panel,
    column: str,
    counts: pd.DataFrame,
    *,
    sources: str | None = None,
    name: str | None = None,
) -> Panel:
    """Add the other firms' `column`, weighted by proximity (by default as `<column>_spill`).

    `counts` is a firm-by-class frame, as from `class_counts`. `sources` names a 0/1 column of the
    rows that spill, such as foreign firms. A firm with no classified patent gives and receives
    nothing. Absent firms and missing values add nothing, but a year with no value has no pool.
    """
    name = name or f"{column}_spill"
    stocks = col.amounts(panel, column)
    if sources is not None:
        stocks = stocks.where(col.flags(panel, sources))
    profiles = _unit_rows(counts).to_numpy()
    found = col.positions(panel.firms, counts.index, "The table of counts")
    profile_of = found[panel.firms.get_indexer(col.firm_of(panel))]
    # The pool is u[i] . (sum over j of u[j] stock[j] - u[i] stock[i]), for unit profiles u. Taking
    # the firm out class by class gives an exact zero where it has no neighbour.
    firm, technology = np.nonzero(profiles)
    weight = profiles[firm, technology]
    pool, values = np.full(len(panel), np.nan), stocks.to_numpy()
    for rows in stocks.groupby(col.year_of(panel)).indices.values():
        if np.isnan(values[rows]).all():
            continue
        # A spare last place takes the firms that have no profile, at position -1.
        stock = np.zeros(len(profiles) + 1)
        stock[profile_of[rows]] = np.nan_to_num(values[rows])
        given = weight * stock[firm]
        received = weight * (np.bincount(technology, given)[technology] - given)
        pool[rows] = np.bincount(firm, received, minlength=len(stock))[profile_of[rows]]
    isolated = (found < 0) | ~profiles.any(axis=1)[found]
    return col.add(
        panel,
        {name: pool},
        *col.counted(isolated, f"{name}: zero for {{}} firm(s) with no classified patent"),
        *col.counted(
            panel.numeric(column).isna(), f"{name}: {{}} row(s) with no {column} add nothing"
        ),
    )


def external_pool(
    panel: Panel,
    industries: Panel,
    column: str,
    *,
    proximity: pd.DataFrame | None = None,
    name: str | None = None,
) -> Panel:
    """Add a pool from industry statistics, such as a country's R&D stock by industry.

    `industries` is a panel whose "firms" are industries, so `perpetual_inventory` can build its
    `column`. Each firm gets its own industry's value, or, with a firm-by-industry `proximity`, the
    weighted sum over all industries. The default name is `<column>_pool`.
    """
    name = name or f"{column}_pool"
    keys = [col.year_of(industries), col.firm_of(industries)]
    stocks = col.amounts(industries, column).set_axis(keys).unstack()
    if industries.frequency not in (panel.frequency, "annual"):
        raise DataError(
            f"The panel is {panel.frequency}, but the industries' is {industries.frequency}."
        )
    periods = col.year_of(panel)
    periods = panel.calendar.year(periods) if industries.frequency == "annual" else periods
    by_row = stocks.reindex(periods).to_numpy()
    source = "The panel of industries"
    if proximity is None:
        col.industry_of(panel, "An external pool")
        codes, labels = pd.factorize(panel.column(str(panel.industry)))
        own = np.r_[col.positions(labels, stocks.columns, source), -1][codes]
        pool = np.where(own >= 0, by_row[np.arange(len(panel)), own], np.nan)
    else:
        places = col.positions(proximity.columns, stocks.columns, source)
        if (places < 0).any():
            raise DataError(f"{source} lacks {listing(proximity.columns[places < 0])}.")
        firms = col.positions(panel.firms, proximity.index, "The table of proximities")
        firms = firms[panel.firms.get_indexer(col.firm_of(panel))]
        weights = _checked(proximity).to_numpy()[firms]
        pool = np.where(weights > 0, weights * by_row[:, places], 0).sum(axis=1)
        pool[firms < 0] = np.nan
    note = col.counted(
        np.isnan(pool), f"{name}: missing in {{}} row(s) that the tables do not cover"
    )
    return col.add(panel, {name: pool}, *note)


def _checked(counts: pd.DataFrame) -> pd.DataFrame:
    """The table as floats, with a blank read as zero, as a pivot leaves it."""
    if not isinstance(counts, pd.DataFrame) or counts.empty:
        raise DataError(
            "Give a pandas DataFrame with firms in its index and a column for each class."
        )
    for labels in (counts.index, counts.columns):
        if labels.has_duplicates:
            raise DataError(f"The table repeats {listing(labels[labels.duplicated()].unique())}.")
    if text := [name for name, kind in counts.dtypes.items() if kind.kind not in "biuf"]:
        raise DataError(f"Column {listing(text)} must hold numbers. Firm ids go in the index.")
    values = counts.to_numpy(float, na_value=0.0)
    for row, column in np.argwhere((values < 0) | np.isinf(values))[:1]:
        raise DataError(
            f"Counts must be finite and not negative, but firm {counts.index[row]} has "
            f"{values[row, column]:g} in {counts.columns[column]}."
        )
    return pd.DataFrame(values, index=counts.index, columns=counts.columns, copy=False)


def _unit_rows(counts: pd.DataFrame) -> pd.DataFrame:
    values = _checked(counts)
    length = np.linalg.norm(values, axis=1)
    return values / np.where(length > 0, length, 1)[:, None]
