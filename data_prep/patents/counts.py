"""Patents by firm and year or class, and the citations that they make (Blazsek, section 4)."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import DataError, require_choice
from ..files.database import literal
from ..panel import Panel
from . import link
from .data import PatentData
from .link import Years
from .truncation import METHODS, build_quality, has_citations_received

_POOLS = ("self", "intra", "inter", "unknown")


def patent_panel(
    data: PatentData,
    accounts: Panel | None = None,
    *,
    years: Years | None = None,
    truncation: str = "fixed-effects",
    shared: str = "full",
    categories: str | Iterable[str] | None = None,
    suffix: str = "",
) -> Panel:
    """Count `patents`, `cites` received and `cites_corrected` by firm and application year.

    Where the source values its patents, as KPSS does, `patent_value` is their sum.

    Parameters
    ----------
    data
        Patent data, from one of the patent readers.
    accounts
        A panel to add the columns to. Without it, the panel has a row in each of `years` for every
        firm with a patent in them, whether or not the firm existed that year.
    years
        The first and last application year; by default `data.safe_years()`. Counts are missing
        outside them, and zero for a year without patents inside them.
    truncation
        The correction of citations, as in `citation_weights`.
    shared
        A patent with several owners counts in `"full"` for each, or is `"split"` equally.
    categories, suffix
        Count only these technology categories, and end the columns' names with `suffix`.

    Returns
    -------
    Panel
        The counts, beside the columns of `accounts`.

    Examples
    --------
    >>> firms = dp.patent_panel(patents, accounts)
    """
    require_choice("truncation", truncation, METHODS)
    part = link.weight(shared)
    (first, last), notes = link.window(data, years)
    rows, sums = "holdings JOIN patents USING (key)", f"sum({part})::DOUBLE AS patents"
    if has_citations_received(data):
        notes += build_quality(data, truncation)
        rows += " JOIN quality USING (key)"
        sums += f", sum({part} * citations) AS cites, sum({part} * corrected) AS cites_corrected"
    if data._has_values:
        rows += " LEFT JOIN worth USING (key)"
        sums += f", sum({part} * value) AS patent_value"
    table = data._db.query(
        f"""SELECT firm, applied AS year, {sums} FROM {rows}
        WHERE applied IS NOT NULL AND {_in_categories(data, categories)} GROUP BY ALL""",
        "Counting patents",
    )
    inside, what = table["year"].between(first, last), f"patents{suffix}"
    notes += col.counted(
        table["patents"][~inside].sum().round(),
        f"{what}: {{}} of firms' patents were applied for outside {first}-{last}",
    )
    table = table[inside]
    if accounts is None:
        if table.empty:
            raise DataError(f"No firm has a patent applied for in {first}-{last}.\n{data!r}")
        grid = [data.firms[np.unique(table["firm"])], range(first, last + 1)]
        frame = pd.MultiIndex.from_product(grid, names=["firm", "year"]).to_frame(index=False)
        accounts = Panel(frame, "firm", "year")
    col.require_years(accounts, "A count of patents")
    present = pd.MultiIndex.from_arrays([link.firm_codes(accounts, data), col.year_of(accounts)])
    homeless = ~pd.MultiIndex.from_frame(table[["firm", "year"]]).isin(present)
    notes += col.counted(
        table["patents"][homeless].sum().round(),
        f"{what}: {{}} fall in firm-years that the panel lacks",
    )
    table = table.rename(columns={name: name + suffix for name in table.columns[2:]})
    return link.attach(accounts, data, table, (first, last), what, *data.notes, *notes)


def class_counts(
    data: PatentData, years: Years | None = None, *, shared: str = "full"
) -> pd.DataFrame:
    """Count patents by firm and technology class, for `jaffe_proximity` or `proximity_pool`.

    Parameters
    ----------
    data
        Patent data, from one of the patent readers.
    years
        The first and last application year; by default all patents count. Choose years before the
        sample, or the profiles see the future.
    shared
        A patent with several owners counts in `"full"` for each, or is `"split"` equally.

    Returns
    -------
    DataFrame
        A row for each firm and a column for each class. A firm whose patents have no class has a
        row of zeros.

    Examples
    --------
    >>> classes = dp.class_counts(patents, years=(1970, 1979))
    """
    period = "applied BETWEEN {} AND {}".format(*link.require_years(years)) if years else "true"
    cells = data._db.query(
        f"""SELECT firm, class, sum({link.weight(shared)})::DOUBLE AS patents
        FROM holdings JOIN patents USING (key) WHERE {period} GROUP BY ALL""",
        "Counting patents by class",
    )
    if cells["class"].isna().all():
        raise DataError(f"No firm has a patent with a class{f' in {years}' if years else ''}.")
    rows, firms = pd.factorize(cells["firm"], sort=True)
    columns, classes = pd.factorize(cells["class"], sort=True)
    counts, classed = np.zeros((len(firms), len(classes))), columns >= 0
    counts[rows[classed], columns[classed]] = cells["patents"][classed]
    return pd.DataFrame(counts, index=data.firms[firms], columns=classes.rename("class"))


def citation_pools(
    panel: Panel,
    data: PatentData,
    *,
    years: Years | None = None,
    quality: str | None = "fixed-effects",
    name: str = "cited",
) -> Panel:
    """Add the knowledge that a firm's patents of each application year cite, by its source.

    The columns sum the cited patents' quality. `<name>_self` covers the firm's own patents and
    those of the citing patent's assignee, `<name>_intra` other firms of its industry,
    `<name>_inter` other industries, and `<name>_unknown` the patents with no owner whose industry
    the panel gives. A jointly owned patent goes to the first of these that fits, and cites in full
    for each of its firms. A firm's industry is the first that the panel records.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    data
        Patent data, from one of the patent readers.
    years
        The first and last application year; by default `data.safe_years(citation_lag=10)`.
    quality
        A correction of `citation_weights`: a cited patent weighs its corrected citations, later
        ones included, as in the paper. `None` counts citations made, and so uses only the past.
    name
        The start of the new columns' names.

    Returns
    -------
    Panel
        The panel with the four pools.

    Examples
    --------
    >>> accounts = dp.citation_pools(accounts, patents)
    """
    require_choice("quality", quality, (*METHODS, None))
    data._require_citations()
    industry, firm = col.industry_of(panel, "A citation pool"), col.firm_of(panel)
    (first, last), notes = link.window(data, years, citation_lag=10)
    moved = industry.groupby(firm).nunique() > 1
    notes += col.counted(moved, f"{name}: {{}} firm(s) change industry, and keep their first")
    industry = industry.groupby(firm).transform("first")
    members = pd.DataFrame({"firm": link.firm_codes(panel, data), "industry": industry})
    data._db.store("members", members[members["firm"] >= 0].drop_duplicates().astype("Int32"))
    if quality:
        notes += build_quality(data, quality)
    weights = "quality" if quality else "(SELECT key, 1::DOUBLE AS corrected FROM patents)"
    sums = data._db.query(_pool_query(weights, first, last), "Summing citation pools")
    pools = {
        f"{name}_{pool}": sums["total"].where(sums["pool"] == n, 0) for n, pool in enumerate(_POOLS)
    }
    table = sums[["firm", "year"]].assign(**pools).groupby(["firm", "year"], as_index=False).sum()
    notes += col.counted(
        industry.isna(), f"{name}: only self-citations in {{}} row(s) with no industry"
    )
    pooled = link.attach(panel, data, table, (first, last), f"{name} pools", *data.notes, *notes)
    relative = [f"{name}_intra", f"{name}_inter"]
    return pooled.assign(**pooled.frame[relative].where(industry.notna()))


def _pool_query(weights: str, first: int, last: int) -> str:
    pool = """CASE WHEN a.firm = b.firm OR a.assignee = b.assignee THEN 0
        WHEN a.industry = b.industry THEN 1 WHEN a.industry <> b.industry THEN 2 ELSE 3 END"""
    # Only a citation with a jointly owned end meets several pairs of owners. Sparing the others
    # the grouping by citation that this needs saves most of the time and memory.
    return f"""
        WITH makers AS MATERIALIZED (
            SELECT key, hash(assignee) AS assignee, firm, industry, applied AS year,
                key IN (SELECT key FROM joint) AS is_joint
            FROM owners JOIN members USING (firm) JOIN patents USING (key)
            WHERE applied BETWEEN {first} AND {last}),
        sources AS MATERIALIZED (
            SELECT key, hash(assignee) AS assignee, firm, industry, corrected,
                key IN (SELECT key FROM joint) AS is_joint
            FROM {weights} LEFT JOIN owners USING (key) LEFT JOIN members USING (firm))
        SELECT firm, year, pool, sum(corrected) AS total FROM (
            SELECT a.firm, a.year, {pool} AS pool, b.corrected
            FROM citations JOIN makers a ON citing = a.key JOIN sources b ON cited = b.key
            WHERE NOT a.is_joint AND NOT b.is_joint
            UNION ALL
            SELECT a.firm, a.year, min({pool}), any_value(b.corrected)
            FROM (
                FROM citations SEMI JOIN joint ON citing = key
                UNION FROM citations SEMI JOIN joint ON cited = key)
            JOIN makers a ON citing = a.key JOIN sources b ON cited = b.key
            GROUP BY citing, cited, a.firm, a.year)
        GROUP BY ALL"""


def _in_categories(data: PatentData, categories: str | Iterable[str] | None) -> str:
    if categories is None:
        return "true"
    single = isinstance(categories, str) or not isinstance(categories, Iterable)
    chosen = [str(categories)] if single else [str(name) for name in categories]
    known = data._db.query("SELECT DISTINCT category FROM patents ORDER BY ALL")[
        "category"
    ].dropna()
    for name in chosen or [""]:
        require_choice("category", name, known)
    return f"category IN ({', '.join(map(literal, chosen))})"
