"""Tests of a system: instruments' strength, overidentification, and equal coefficients."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ...data_prep.errors import OptionError, listing
from ...models.arrays import lengths
from ...models.cautions import Caution
from ...models.system import strength
from ...models.system.moments import Moments, inverse_root, smallest_eigenvalue
from ...models.system.own import OwnRegressions, expected_own
from ...models.system.system import span
from ..result import Fit
from .centring import comparable

WHOLE = "(system)"
_STRENGTH, _EXCLUSION, _EQUALITY = "first-stage F", "overidentification", "equal coefficients"
_REJECTED = 0.01


class Row(NamedTuple):
    test: str
    of: str
    statistic: float
    df: int
    p: float
    errors: str


def specification_tests(fit: Fit) -> pd.DataFrame:
    """Tests of a system's instruments, and of whether its groups' coefficients are equal.

    Parameters
    ----------
    fit
        A classical fit of a `RandomCoefficientSystem`.

    Returns
    -------
    DataFrame
        `statistic`, `df`, `p` and `errors`, by test and equation. `errors` says whether a test
        takes rows as independent (`standard`) or only firms. A first-stage F has no p-value, since
        it is judged by its size: under 10 is weak.

    Examples
    --------
    >>> equations = ["log(sales) ~ log(capital)", "log(rd) ~ log(sales) + lag(log(tobinq))"]
    >>> model = ib.RandomCoefficientSystem(example_panel(), equations, firm_effects=True)
    >>> list(ib.specification_tests(ib.fit(model, "2sls")).index.unique("test"))
    ['first-stage F', 'overidentification']
    """
    if not isinstance(fit, Fit) or "tests" not in fit.idata:
        raise OptionError(
            "There are specification tests only for a classical fit of a RandomCoefficientSystem "
            "that has instruments or groups, such as by '2sls' or 'rcm3sls'."
        )
    table = fit.idata["tests"].to_dataset().to_dataframe()
    return table.set_index(["test", "of"])[["statistic", "df", "p", "errors"]]


def instrument_tests(
    moments: Moments, sigma: np.ndarray, residuals: np.ndarray | None = None
) -> list[Row]:
    """First-stage F, and Sargan's J summed over groups, each with coefficients of its own.

    Given one group's 2SLS `residuals`, both are clustered by firm, and J is Hansen's.
    """
    system, clustered = moments.system, residuals is not None
    errors = "clustered" if clustered else "standard"
    strengths = strength.first_stage_f(moments, clustered=clustered)
    rows = [Row(_STRENGTH, label, f, df, np.nan, errors) for label, (f, df) in strengths.items()]
    if residuals is None:
        noise = moments.noise(sigma)
    else:
        shares = moments.by_firm(0, residuals)[1]
        noise = (shares.T @ shares)[None]
    equation, instrument = np.divmod(np.arange(noise.shape[1]), len(system.exogenous))
    for name, chosen in _subsets(system.equations):
        total, df = 0.0, 0
        for at, rank in enumerate(moments.rank):
            live = chosen[equation] & (instrument < rank)
            design = moments.design[at][live][:, chosen[system.equation]]
            misfit, spare = _misfit(moments.response[at, live], design, noise[at][live][:, live])
            total, df = total + misfit, df + spare
        if df:
            rows.append(Row(_EXCLUSION, name, total, df, chdtrc(df, total), errors))
    return rows


def equality_tests(moments: Moments, own: OwnRegressions) -> list[Row]:
    """Swamy's chi-square: do the groups' own estimates differ by more than their noise?"""
    system, rows = moments.system, []
    pick = comparable(system, own.influence)
    covariance = pick @ own.covariance(moments.noise(own.sigma)) @ pick.T
    for name, chosen in _subsets(system.equations):
        if (part := chosen[system.equation[system.random]]).any():
            whiten = inverse_root(covariance[:, part][..., part])
            estimates = np.einsum("gij,gj->gi", whiten, own.beta @ pick[part].T).ravel()
            basis = span(np.concatenate(whiten @ expected_own(system)[:, part]))
            total = np.sum((estimates - basis @ (basis.T @ estimates)) ** 2)
            df = len(estimates) - basis.shape[1]
            rows.append(Row(_EQUALITY, name, total, df, chdtrc(df, total), "standard"))
    return rows


def digest(rows: list[Row]) -> tuple[pd.DataFrame, dict[str, float], list[str]]:
    """The table, the whole system's figures for `statistics`, and the warnings."""
    statistics: dict[str, float] = {}
    strengths = {row.of: (row.statistic, row.df) for row in rows if row.test == _STRENGTH}
    if strengths:
        statistics["first_stage_f"] = min(strengths.values())[0]
    names = {
        _EXCLUSION: ("j", "df", "p_j"),
        _EQUALITY: ("homogeneity", "df_homogeneity", "p_homogeneity"),
    }
    for row in rows:  # The whole system comes last.
        if row.test in names:
            statistics |= dict(zip(names[row.test], (row.statistic, row.df, row.p), strict=True))
    warnings = strength.weak_instruments(strengths)
    if failed := [row for row in rows if row.test == _EXCLUSION and row.p < _REJECTED]:
        cases = (f"{row.of} (J = {row.statistic:,.1f} on {row.df} df)" for row in failed)
        other = ", or a firm's rows are not independent" * (failed[0].errors == "standard")
        warnings.append(
            Caution(
                f"The overidentification test rejects at {_REJECTED:.0%} for {listing(cases, 8)}: "
                f"an excluded variable may belong in the equation{other}.",
                "rejected",
            )
        )
    if blank := [row.of for row in rows if row.test == _EXCLUSION and np.isnan(row.statistic)]:
        warnings.append(
            Caution(
                f"There is no overidentification test for {listing(blank)}: the moments' "
                "covariance is singular, as when they outnumber the firms.",
                "many_instruments",
            )
        )
    return pd.DataFrame(rows, columns=list(Row._fields)), statistics, warnings


def _subsets(equations: tuple[str, ...]) -> list[tuple[str, np.ndarray]]:
    each = list(zip(equations, np.eye(len(equations), dtype=bool), strict=True))
    return each + [(WHOLE, np.ones(len(equations), dtype=bool))] * (len(equations) > 1)


def _misfit(response: np.ndarray, design: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    """The minimised GMM criterion and its degrees of freedom."""
    if smallest_eigenvalue(variance) < 1e-11:
        df = len(response) - np.linalg.matrix_rank(design / lengths(design), 1e-9)
        return (np.nan if df else 0.0), int(df)
    whiten = inverse_root(variance)
    basis, target = span(whiten @ design), whiten @ response
    return float(np.sum((target - basis @ (basis.T @ target)) ** 2)), len(target) - basis.shape[1]
