"""R&D leaders, by the nine definitions of Blazsek and Escribano (section 2.2).

A firm's impact in a year is (a) its patents n, (b) its corrected citations c, or (c) its patents
times that year's share of its citations, n[t] * c[t] / sum(c). In each industry the leader is

    1   the firm with the largest total impact
    2   any of the `count` firms with the largest total impact
    3   in year t, the firm with the largest sum of impact[s] * (1 - depreciation)**(t-1-s), s < t
"""

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import OptionError, require_choice, require_count
from ..panel import Panel

LEADER_DEFINITIONS = ("1a", "1b", "1c", "2a", "2b", "2c", "3a", "3b", "3c", "3c-past")


def mark_leaders(
    panel: Panel,
    definition: str = "1a",
    *,
    patents: str = "patents",
    citations: str | None = None,
    count: int | None = None,
    depreciation: float = 0.15,
    name: str = "leader",
    score: str | None = None,
) -> Panel:
    """Add a column that is 1 for an industry's leaders and 0 for its followers.

    Tied firms all lead, and a firm with no impact never does. Under definition 3 the leader is
    one of the firms with a row in that year, and the first year has none. Absent years and
    missing values add no impact. A panel without industries is one industry.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    definition
        `"1a"` to `"3c"`. The paper's 3(c) takes citation shares over the whole sample, so it
        sees the future; `"3c-past"` takes them over the years before t.
    patents
        The column of patent counts.
    citations
        Citations received, corrected for truncation. Forms (b) and (c) need them.
    count
        The size of the leading group. Definition 2 needs it: the paper picks the group by eye.
    depreciation
        The yearly rate at which past patents lose weight, under definition 3.
    name
        The new column's name.
    score
        A name for a further column, with the figure by which the firms were ranked.

    Returns
    -------
    Panel
        The panel with the 0/1 column.

    Examples
    --------
    >>> panel = dp.mark_leaders(panel, "3b", citations="cites_corrected")
    """
    require_choice("definition", definition, LEADER_DEFINITIONS)
    col.require_between("depreciation", depreciation, 0, 1)
    if definition[0] == "2":
        require_count("count, the number of leaders under definition 2,", count)
    elif count not in (None, 1):
        raise OptionError(f"Definition {definition} has one leader. For a group, use definition 2.")
    firm, year, industry = col.firm_of(panel), col.year_of(panel), col.industry_of(panel)
    scores, unknown = _scores(panel, definition, patents, citations, depreciation)
    contest = [industry, year] if definition[0] == "3" else [industry]
    entrants = ~pd.concat([firm, *contest], axis=1).duplicated()
    # Equal scores can differ in their last bits, by the order of the sum.
    ranked = (scores / scores.groupby(contest).transform("max")).round(12).where(entrants)
    rank = ranked.groupby(contest).rank(method="min", ascending=False)
    leads = (rank.groupby([firm, *contest]).transform("max") <= (count or 1)) & (scores > 0)
    tied = leads & (col.total(leads & entrants, *contest) > (count or 1))
    return col.add(
        panel,
        {name: leads.astype("int64"), **({score: scores} if score else {})},
        *col.counted(unknown, f"{name}: {{}} row(s) with a missing count add no impact"),
        *col.counted(industry.isna(), f"{name}: {{}} row(s) with no industry cannot lead"),
        *col.counted(tied, f"{name}: a tie enlarges the leading group in {{}} row(s)"),
    )


def _scores(
    panel: Panel, definition: str, patents: str, citations: str | None, depreciation: float
) -> tuple[pd.Series, pd.Series]:
    """Each row's score, and the rows whose impact is unknown."""
    form, firm = definition[1], col.firm_of(panel)
    if form == "a":
        impact = col.amounts(panel, patents)
    elif citations is None:
        raise OptionError(f"Definition {definition} needs citations=, the name of their column.")
    else:
        impact = cited = col.amounts(panel, citations)
    if form == "c":
        impact = cited * col.amounts(panel, patents)
    if definition[0] == "3":
        scores = _earlier(panel, impact, 1 + col.per_period(panel, -depreciation))
    else:
        scores = col.total(impact, firm)
    if form == "c":
        whole = _earlier(panel, cited, 1.0) if definition == "3c-past" else col.total(cited, firm)
        scores = col.share(scores, whole)
    return scores, impact.isna()


def _earlier(panel: Panel, values: pd.Series, kept: float) -> pd.Series:
    """The sum over a firm's years s < t of values[s] * kept**(t-1-s)."""
    firms, years = pd.factorize(col.firm_of(panel))[0], col.year_of(panel).to_numpy()
    flows = values.fillna(0).to_numpy()
    stock, sums = np.zeros(len(panel.firms)), np.zeros(len(panel))
    for year in panel.years:
        rows = np.flatnonzero(years == year)
        sums[rows] = stock[firms[rows]]
        stock *= kept
        stock[firms[rows]] += flows[rows]
        stock *= kept ** (panel.step - 1)
    return pd.Series(sums)
