"""Proximity in technology or in product markets, and the spillover pools that it weights.

proximity[i, j] = counts[i] . counts[j] / (|counts[i]| |counts[j]|)
pool[i, t]      = sum over j != i of proximity[i, j] * stock[j, t]

The Mahalanobis proximity of Bloom, Schankerman and Van Reenen (2013) is u[i] . omega u[j], where u
is counts scaled to unit length, and omega holds the cosines between classes, over firms' shares.
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .. import columns as col
from ..codes import as_numbers, tidied
from ..errors import DataError, listing, require_choice
from ..ids import one_spelling
from ..panel import Panel
from ..shapes import as_pandas, find_column

_PRODUCTS = "product market"


def jaffe_proximity(counts: pd.DataFrame, others: pd.DataFrame | None = None) -> pd.DataFrame:
    """Jaffe's technological proximity: the cosine between two firms' patent portfolios.

    A firm with no classified patent is at zero from all, itself included, and a warning counts such
    firms.

    Parameters
    ----------
    counts
        Patents by firm and class, as from `class_counts`.
    others
        Other portfolios to measure against, such as `industry_profiles`.

    Returns
    -------
    DataFrame
        A row for each firm, and a column for each firm or for each row of `others`.

    Examples
    --------
    >>> proximity = dp.jaffe_proximity(dp.class_counts(patents))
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


def mahalanobis_proximity(counts: pd.DataFrame) -> pd.DataFrame:
    """Proximity between each two rows of `counts` that also credits related classes.

    Two classes are related as far as the same firms are active in both. Values may exceed one.

    Parameters
    ----------
    counts
        Patents by firm and class, as from `class_counts`.

    Returns
    -------
    DataFrame
        A row and a column for each firm.

    Examples
    --------
    >>> proximity = dp.mahalanobis_proximity(dp.class_counts(patents, years=(1970, 1979)))
    """
    profiles = _unit_rows(counts)
    return (profiles @ _relatedness(counts)) @ profiles.T


def segment_shares(
    segments: pd.DataFrame | Panel,
    sales: str,
    *,
    firm: str | None = None,
    industry: str | None = None,
) -> pd.DataFrame:
    """Each firm's shares of its sales by industry, for a product-market `proximity_pool`.

    Sales are summed over the rows given, so choose the years first. Rows with no firm, no industry
    or no positive sales are left out, and a warning counts them.

    Parameters
    ----------
    segments
        A data frame with a row per line of business, such as Compustat's segments, or a panel, in
        which a firm's sales are all in its industry.
    sales, firm, industry
        The columns. A panel's `firm` and `industry` are its own.

    Returns
    -------
    DataFrame
        A row for each firm and a column for each industry.

    Examples
    --------
    >>> shares = dp.segment_shares(frame, "sales", firm="company", industry="industry")
    >>> panel = dp.proximity_pool(panel, "randd", shares, name="spillsic")
    """
    if isinstance(segments, Panel):
        firm, industry = firm or segments.firm, industry or segments.industry
        segments = segments.frame
    if not (isinstance(segments := as_pandas(segments), pd.DataFrame) and firm and industry):
        raise DataError("Give a table of segments, and name its columns in firm= and industry=.")
    table = pd.DataFrame({x: segments[find_column(segments, x)] for x in (firm, industry, sales)})
    table = tidied(table.reset_index(drop=True), firm)[0]
    values, stray = as_numbers(table[sales])
    if stray.size:
        raise DataError(f"{sales} must hold numbers, not {table[sales].iloc[stray[0]]!r}.")
    keys = [one_spelling(table[name])[0].convert_dtypes() for name in (firm, industry)]
    used = (values > 0) & keys[0].notna() & keys[1].notna()
    if not used.all():
        text = f"{(~used).sum():,} segment(s) lack a firm, an industry or positive sales"
        warnings.warn(f"{text}, and are left out", stacklevel=2)
    totals = values[used].groupby([key[used] for key in keys]).sum().unstack(fill_value=0.0)
    return totals.div(totals.sum(axis=1), axis=0).rename_axis(index="firm", columns=_PRODUCTS)


def industry_profiles(
    counts: pd.DataFrame, industries: Panel | pd.Series | Mapping[object, object]
) -> pd.DataFrame:
    """Each industry's mean, over its firms with patents, of their shares of patents by class.

    Parameters
    ----------
    counts
        Patents by firm and class, as from `class_counts`.
    industries
        A mapping from firms to industries, or a panel, which gives each firm its first industry.
        Firms with no industry are left out, and a warning counts them.

    Returns
    -------
    DataFrame
        A row for each industry and a column for each class.

    Examples
    --------
    >>> profiles = dp.industry_profiles(dp.class_counts(patents), accounts)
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
    metric: str = "jaffe",
) -> Panel:
    """Add the other firms' R&D stock, or another column, weighted by their proximity.

    A firm with no classified patent gives and receives nothing. Absent firms and missing values add
    nothing, but a year with no value has no pool.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    column
        What spills over.
    counts
        Patents by firm and class, as from `class_counts`. With `segment_shares` instead, the pool
        is that of rivals in the product market.
    sources
        A 0/1 column that marks the rows that spill, such as foreign firms.
    name
        The new column's name; by default `<column>_spill`.
    metric
        `"jaffe"` or `"mahalanobis"`.

    Returns
    -------
    Panel
        The panel with the pool.

    Examples
    --------
    >>> accounts = dp.proximity_pool(accounts, "rd", dp.class_counts(patents, years=(1970, 1979)))
    """
    require_choice("metric", metric, ("jaffe", "mahalanobis"))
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
    related = profiles @ _relatedness(counts).to_numpy() if metric == "mahalanobis" else None
    pool, values = np.full(len(panel), np.nan), stocks.to_numpy()
    for rows in stocks.groupby(col.year_of(panel)).indices.values():
        if np.isnan(values[rows]).all():
            continue
        # A spare last place takes the firms that have no profile, at position -1.
        stock = np.zeros(len(profiles) + 1)
        stock[profile_of[rows]] = np.nan_to_num(values[rows])
        given = weight * stock[firm]
        total = np.bincount(technology, given, minlength=profiles.shape[1])
        if related is None:
            received = np.bincount(firm, weight * (total[technology] - given), len(stock))
        else:
            received = np.r_[np.einsum("ik,ik->i", related, total - profiles * stock[:-1, None]), 0]
        pool[rows] = received[profile_of[rows]]
    lacking = "sales by industry" if counts.columns.name == _PRODUCTS else "classified patent"
    isolated = (found < 0) | ~profiles.any(axis=1)[found]
    return col.add(
        panel,
        {name: pool},
        *col.counted(isolated, f"{name}: zero for {{}} firm(s) with no {lacking}"),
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

    Parameters
    ----------
    panel
        The panel, which is not changed.
    industries
        A panel whose "firms" are industries, so that `perpetual_inventory` can build its stock.
    column
        The column of `industries` that holds the stock.
    proximity
        Weights with a row for each firm and a column for each industry. Without them, each firm
        gets its own industry's value.
    name
        The new column's name; by default `<column>_pool`.

    Returns
    -------
    Panel
        The panel with the pool.

    Examples
    --------
    >>> totals = frame.groupby(["sector", "year"], as_index=False)["randd"].sum()
    >>> panel = dp.external_pool(panel, ib.Panel(totals, "sector", "year"), "randd")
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


def _relatedness(counts: pd.DataFrame) -> pd.DataFrame:
    """(class, class): the cosines between classes, over firms' shares."""
    values = _checked(counts)
    totals = values.sum(axis=1)
    classes = _unit_rows(values.div(totals.where(totals > 0, 1), axis=0).T)
    return classes @ classes.T


def _unit_rows(counts: pd.DataFrame) -> pd.DataFrame:
    values = _checked(counts)
    length = np.linalg.norm(values, axis=1)
    return values / np.where(length > 0, length, 1)[:, None]
