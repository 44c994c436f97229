"""The lags that truncate patents and citations, and two corrections for citations.

Both follow Hall, Jaffe and Trajtenberg (2001). The fixed-effects correction divides by the mean of
the patent's cohort and category. The other divides by the share of a lifetime's citations that
falls in the years observed, under the model

    E[citations to the patents granted in year s, L years later] = level[s] * distribution[L]
"""

import warnings

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import DataError, EstimationError, listing, require_choice, require_count
from .data import PatentData

METHODS = ("fixed-effects", "lag-distribution", "published", "none")

# A category with fewer citations takes the lag distribution of all categories.
_MIN_CITATIONS = 1_000
_YOUNG = 0.2


def grant_lags(data: PatentData, application_year: int | None = None) -> pd.DataFrame:
    """The distribution of the years from application to grant.

    Parameters
    ----------
    data
        Patent data, from one of the patent readers.
    application_year
        The one year to describe. By default it covers all years that lie ten years or more before
        the last grant (the first safe year, in shorter data), since later ones still lack their
        slow grants.

    Returns
    -------
    DataFrame
        A row for each lag, with `patents`, `share` and `cumulative`.

    Examples
    --------
    >>> granted_in_three_years = dp.grant_lags(patents).loc[3, "cumulative"]
    """
    if not data._has_grants:
        raise DataError("These patents have no grant year, so they have no grant lag.")
    if application_year is None:
        first, last = data.safe_years(grant_lag=0)
        last = max(first, last - 10)
    else:
        require_count("application_year", application_year)
        first = last = application_year
    counts = data._db.query(f"""
        SELECT (granted - applied)::BIGINT AS lag, count(*) AS patents FROM patents
        WHERE applied BETWEEN {first} AND {last} GROUP BY ALL""").set_index("lag")
    if counts.empty:
        raise DataError(f"No patent was applied for in {first}-{last}.")
    counts = counts.reindex(pd.RangeIndex(counts.index.max() + 1, name="lag"), fill_value=0)
    share = counts["patents"] / counts["patents"].sum()
    return counts.assign(share=share, cumulative=share.cumsum())


def citation_lags(data: PatentData, *, empirical: bool = False) -> pd.DataFrame:
    """The estimated share of a lifetime's citations at each lag, for "all" and each category.

    A lag runs from the cited patent's grant year to the citing one's, and a lifetime is the longest
    lag that the data span. A category too thin for an estimate of its own has no column.

    Parameters
    ----------
    data
        Patent data, from one of the patent readers.
    empirical
        Whether to give the plain shares of the citations in the data instead. These understate long
        lags, since young patents have had no time to show them.

    Returns
    -------
    DataFrame
        A row for each lag, and a column for each category.

    Examples
    --------
    >>> shares = dp.citation_lags(patents)["all"]
    """
    require_choice("empirical", empirical, (True, False))
    first, last = data._citing_years
    if first == last and not empirical:
        raise EstimationError(
            f"Every citing patent was granted in {first}, so lags cannot be told from cohorts. "
            "Use the fixed-effects correction."
        )
    cells = data._db.query(
        """
        SELECT category, granted, greatest(citing_year - granted, 0) AS lag, count(*) AS citations
        FROM citations JOIN patents ON cited = key GROUP BY ALL""",
        "Counting citations by lag",
    )
    if empirical:
        every = pd.RangeIndex(int(cells["lag"].max()) + 1, name="lag")
        parts = {"all": cells, **dict(list(cells.groupby("category")))}
        sums = {name: part.groupby("lag")["citations"].sum() for name, part in parts.items()}
        table = pd.DataFrame(sums).reindex(every).fillna(0)
        return table / table.sum()
    cohorts = np.arange(data.grant_years[0], last + 1)
    lags = np.arange(last - cohorts[0] + 1)
    citing = cohorts[:, None] + lags
    observed = (citing >= first) & (citing <= last)
    cells = cells[cells["granted"] <= last]

    def estimate(part: pd.DataFrame) -> np.ndarray | None:
        counts = np.zeros(observed.shape)
        np.add.at(counts, (part["granted"] - cohorts[0], part["lag"]), part["citations"])
        return lag_distribution(counts, observed)

    pooled = estimate(cells)
    if pooled is None:
        raise EstimationError(
            "Too few citations to estimate their lags. Use the fixed-effects correction."
        )
    shares = {"all": pooled}
    oldest = cells["granted"].min()
    for category, part in cells.groupby("category"):
        thick = part["citations"].sum() >= _MIN_CITATIONS and part["granted"].min() == oldest
        if thick and (own := estimate(part)) is not None:
            shares[category] = own
    return pd.DataFrame(shares, index=pd.Index(lags, name="lag"))


def lag_distribution(counts: np.ndarray, observed: np.ndarray) -> np.ndarray | None:
    """Poisson maximum likelihood by proportional fitting; None if it has no finite solution.

    counts, observed: (cohort, lag). Returns (lag,), which sums to 1.
    """
    by_cohort, by_lag = counts.sum(axis=1), counts.sum(axis=0)
    shares = by_lag / by_lag.sum()
    for _ in range(20_000):
        level = by_cohort / np.maximum(observed @ shares, 1e-300)
        updated = by_lag / np.maximum(level @ observed, 1e-300)
        updated /= updated.sum()
        if np.all(np.abs(updated - shares) <= 1e-11 * shares):
            return updated
        shares = updated
    return None


def citation_weights(data: PatentData, truncation: str = "fixed-effects") -> pd.DataFrame:
    """Each patent's `citations` received, and the same `corrected` for truncation.

    Parameters
    ----------
    data
        Patent data, from one of the patent readers.
    truncation
        `"fixed-effects"` divides by the mean of the patents with the same application year (grant
        year, where that is unknown) and category, so the unit is the average patent.
        `"lag-distribution"` scales up to a lifetime's citations by `citation_lags`.
        `"published"` is `allcites * hjtwt` of the NBER 2006 files. `"none"` corrects nothing.

    Returns
    -------
    DataFrame
        A row for each patent.

    Examples
    --------
    >>> weights = dp.citation_weights(patents, "lag-distribution")
    """
    for note in build_quality(data, truncation):
        warnings.warn(note, stacklevel=2)
    return data._db.query(f"""
        SELECT patent, applied AS application_year,
            CASE WHEN {data._has_grants} THEN granted END AS grant_year, category,
            citations, corrected
        FROM quality JOIN patents USING (key) ORDER BY length(patent), patent""").set_index(
        "patent"
    )


def has_citations_received(data: PatentData) -> bool:
    return "citations" in data.counts or data._db.row("SELECT count(received) FROM patents")[0] > 0


def build_quality(data: PatentData, truncation: str) -> list[str]:
    """Make the table quality(key, citations, corrected), and return notes on its weak spots."""
    require_choice("truncation", truncation, METHODS)
    db, notes = data._db, []
    if truncation == "published" and not db.row("SELECT count(weight) FROM patents")[0]:
        raise DataError("truncation='published' needs the column hjtwt of the NBER 2006 files.")
    if truncation == "published" or (
        "citations" not in data.counts and has_citations_received(data)
    ):
        received = "(SELECT *, received AS citations FROM patents)"
    else:
        data._require_citations()
        received = """(
            SELECT *, coalesce(times, 0)::DOUBLE AS citations
            FROM patents LEFT JOIN times_cited USING (key))"""
    rows, corrected = received, "citations * weight" if truncation == "published" else "citations"
    if truncation in ("fixed-effects", "lag-distribution"):
        if truncation == "fixed-effects":
            cohort = "coalesce(applied, -granted)"
            cells = db.query(f"""
                SELECT {cohort} AS cohort, category, avg(citations) AS divisor, count(*) AS patents
                FROM {received} GROUP BY ALL""")
            uncited = cells["patents"][cells["divisor"] == 0]
            notes = col.counted(uncited, "{} patent(s) in wholly uncited cohorts get a weight of 0")
        else:
            cohort = "granted"
            cells, notes = _observed_shares(data)
        db.store("divisors", cells.astype({"category": "str"}))
        rows = f"""{received} p JOIN divisors d
            ON {cohort} = d.cohort AND p.category IS NOT DISTINCT FROM d.category::VARCHAR"""
        corrected = "CASE WHEN divisor = 0 THEN citations ELSE citations / divisor END"
    db.query(
        f"""CREATE OR REPLACE TABLE quality AS
        SELECT key, citations, {corrected} AS corrected FROM {rows}""",
        "Correcting citations",
    )
    (lacking,) = db.row("SELECT count(*) FROM quality WHERE corrected IS NULL")
    return notes + col.counted(lacking, "{} patent(s) with no count of citations add none")


def _observed_shares(data: PatentData) -> tuple[pd.DataFrame, list[str]]:
    """The share of its lifetime's citations that each cohort and category has shown."""
    shares, (first, last) = citation_lags(data), data._citing_years
    cells = data._db.query(
        "SELECT granted AS cohort, category, count(*) AS patents FROM patents GROUP BY ALL"
    )
    own = cells["category"].isin(shares.columns)
    citing = cells["cohort"].to_numpy()[:, None] + shares.index.to_numpy()
    by_cell = shares[cells["category"].where(own, "all")].to_numpy().T
    cells["divisor"] = (by_cell * ((citing >= first) & (citing <= last))).sum(axis=1)
    notes = col.counted(
        cells["patents"][cells["divisor"] < _YOUNG],
        f"{{}} patent(s) have shown under {_YOUNG:.0%} of their citations: noisy weights",
    )
    if thin := sorted(cells["category"][~own].dropna().unique()):
        notes.append(f"Thin categories take the lag distribution of all: {listing(thin)}")
    return cells, notes
