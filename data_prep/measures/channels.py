"""Negassi's channels of spillover (sections 3.2 to 3.5) and labour controls (Table I).

Sums run over the firms of an industry in one year, and a missing value adds nothing to them.
"""

import pandas as pd

from .. import columns as col
from ..errors import require_count
from ..panel import Panel
from .pools import coverage


def machinery_pool(
    panel: Panel,
    *,
    imports: str,
    stock: str,
    industry_imports: str | None = None,
    name: str = "spill_machinery",
) -> Panel:
    """Add the other firms' R&D in machine tools, weighted by the firm's share of machine imports.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    imports
        The column of each firm's imports of machinery.
    stock
        The column of R&D capital in machine tools.
    industry_imports
        A column with the industry's total imports. By default that is the sum over the panel's
        firms.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the pool.

    Examples
    --------
    >>> survey = dp.machinery_pool(survey, imports="imports", stock="stock")
    """
    own, stocks, cell = col.amounts(panel, imports), col.amounts(panel, stock), _cell(panel)
    whole = col.amounts(panel, industry_imports) if industry_imports else col.total(own, *cell)
    col.refuse(panel, own > whole, own, f"{imports} cannot exceed {industry_imports}")
    return _add(panel, name, col.share(own, whole) * col.others(stocks, *cell), own, stocks)


def licence_pool(
    panel: Panel,
    *,
    patent_rights: str,
    licences: str,
    foreign_hires: str,
    development: str,
    name: str = "spill_licences",
) -> Panel:
    """Add the other firms' `development` spending, weighted by the firm's foreign purchases.

    The weight adds three ratios, each the firm's own figure over the sum of the other firms'. It is
    missing for the only firm of its industry to use a channel, whose ratio is infinite.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    patent_rights, licences, foreign_hires
        The columns of the three kinds of purchase from abroad.
    development
        The column of spending on development.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the pool.

    Examples
    --------
    >>> survey = dp.licence_pool(
    ...     survey, patent_rights="rights", licences="fees", foreign_hires="hires", development="rd"
    ... )
    """
    cell, spending = _cell(panel), col.amounts(panel, development)
    channels = [col.amounts(panel, column) for column in (patent_rights, licences, foreign_hires)]
    weight = sum(col.share(own, col.others(own, *cell)) for own in channels)
    return _add(panel, name, weight * col.others(spending, *cell), *channels, spending)


def cooperation_pool(panel: Panel, budget: str, *, name: str = "spill_cooperation") -> Panel:
    """Add the `budget` for R&D co-operation of the industry's other firms.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    budget
        The column of each firm's budget for co-operation.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the pool.

    Examples
    --------
    >>> survey = dp.cooperation_pool(survey, "budget")
    """
    budgets = col.amounts(panel, budget)
    return _add(panel, name, col.others(budgets, *_cell(panel)), budgets)


def imitation_pool(
    panel: Panel,
    *,
    external_rd: str,
    imitation: str,
    white_collar: str,
    rd_staff: str,
    foreign: str | None = None,
    name: str = "spill_external",
) -> Panel:
    """Add all other firms' stock of external R&D, weighted by imitation and absorption.

    A giver's weight is its industry's mean imitation score that year, divided by 5. The sum is
    multiplied by the receiver's share of its industry's white-collar staff plus its share of the
    R&D staff.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    external_rd
        The column of stocks of external R&D.
    imitation
        The column of scores for the ease of imitation, from 1 to 5.
    white_collar, rd_staff
        The columns of the numbers of such employees.
    foreign
        A 0/1 column that marks the firms whose R&D is left out.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the pool.

    Examples
    --------
    >>> survey = dp.imitation_pool(
    ...     survey, external_rd="stock", imitation="ease", white_collar="staff", rd_staff="rd_staff"
    ... )
    """
    cell, scores = _cell(panel), col.finite(panel, imitation)
    col.refuse(panel, (scores < 1) | (scores > 5), scores, f"{imitation} must lie from 1 to 5")
    stocks = col.amounts(panel, external_rd)
    given = scores.groupby(cell).transform("mean") / 5 * stocks
    unscored = given.isna() & stocks.notna()
    if foreign is not None:
        given = given.mask(col.flags(panel, foreign), 0.0)
    staff = [col.amounts(panel, column) for column in (white_collar, rd_staff)]
    absorption = sum(col.share(own, col.total(own, *cell)) for own in staff)
    pool = absorption * col.others(given, col.year_of(panel))
    note = col.counted(unscored, f"{name}: {{}} row(s) of industries with no score add nothing")
    return _add(panel.with_frame(panel.frame, *note), name, pool, stocks, *staff)


def human_capital(
    panel: Panel,
    *,
    qualified_pay: str,
    pay: str,
    qualified_staff: str,
    staff: str,
    name: str = "human_capital",
) -> Panel:
    """Add qualified employees' share of pay, times their share of staff.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    qualified_pay, pay
        The columns of the qualified employees' pay, and of all pay.
    qualified_staff, staff
        The columns of the number of qualified employees, and of all employees.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the new column.

    Examples
    --------
    >>> survey = dp.human_capital(
    ...     survey, qualified_pay="rd_pay", pay="pay", qualified_staff="rd_staff", staff="staff"
    ... )
    """
    index = _part_of(panel, qualified_pay, pay) * _part_of(panel, qualified_staff, staff)
    return col.add(panel, {name: index}, *_missing(name, index))


def scientist_mobility(
    panel: Panel,
    hires: str,
    rd_staff: str | None = None,
    *,
    lag: int = 2,
    name: str = "mobility",
) -> Panel:
    """Add the R&D staff hired from other firms `lag` periods earlier.

    The paper gives no formula, so this is their number, or their share of that year's `rd_staff`.

    Parameters
    ----------
    panel
        The panel, which is not changed.
    hires
        The column of R&D staff hired from other firms.
    rd_staff
        The column of all R&D staff, to give a share.
    lag
        How many periods earlier they were hired.
    name
        The new column's name.

    Returns
    -------
    Panel
        The panel with the new column.

    Examples
    --------
    >>> survey = dp.scientist_mobility(survey, "hires", "rd_staff")
    """
    require_count("lag", lag, least=0)
    hired = _part_of(panel, hires, rd_staff) if rd_staff else col.amounts(panel, hires)
    earlier = panel.lag(hired, lag)
    return col.add(panel, {name: earlier}, *_missing(name, earlier))


def _cell(panel: Panel) -> list[pd.Series]:
    return [col.industry_of(panel, "This pool"), col.year_of(panel)]


def _part_of(panel: Panel, part: str, whole: str) -> pd.Series:
    parts, wholes = col.amounts(panel, part), col.amounts(panel, whole)
    col.refuse(panel, parts > wholes, parts, f"{part} cannot exceed {whole}")
    return col.share(parts, wholes)


def _missing(name: str, values: pd.Series) -> list[str]:
    return col.counted(values.isna(), f"{name}: missing in {{}} row(s) in all")


def _add(panel: Panel, name: str, pool: pd.Series, *inputs: pd.Series) -> Panel:
    return col.add(panel, {name: pool}, *coverage(panel, name, *inputs), *_missing(name, pool))
