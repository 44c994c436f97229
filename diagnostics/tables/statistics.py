"""The statistics that `describe` can show."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError

HEADINGS = {
    "count": "Observations",
    "mean": "Mean",
    "std": "Std. dev.",
    "min": "Minimum",
    "median": "Median",
    "max": "Maximum",
    "sum": "Sum",
    "variance": "Variance",
    "geometric_mean": "Geometric mean",
    "nonzero": "Not zero",
    "percent_nonzero": "Percent not zero",
    "within_year": "Share of variance within year",
    "within_year_industry": "Share within year and industry",
    "within_year_firm": "Share within year and firm",
}
COUNTS = ("count", "nonzero")


def summarised(values: pd.DataFrame, ids: pd.DataFrame, kinds: Sequence[str]) -> pd.DataFrame:
    """By variable and statistic. `ids` has the rows' `firm`, and any `year` and `industry`."""
    rows = [[_statistic(column, ids, kind) for kind in kinds] for _, column in values.items()]
    return pd.DataFrame(rows, values.columns, list(kinds), dtype=float)


def _statistic(column: pd.Series, ids: pd.DataFrame, kind: str) -> float:
    known = column.dropna().astype(float)
    if kind.startswith("within_"):
        effects = kind.split("_")[1:]
        if lacking := [name for name in effects if name not in ids]:
            remedy = "per_firm=False" if "year" in lacking else "a panel with industry=<column>"
            raise OptionError(f"The statistic {kind} needs {remedy}.")
        return _share_left(column, ids[effects])
    if known.empty:
        return 0 if kind in COUNTS else np.nan
    match kind:
        case "geometric_mean":
            return np.exp(np.log(known).mean()) if (known > 0).all() else np.nan
        case "nonzero":
            return (known != 0).sum()
        case "percent_nonzero":
            return 100 * (known != 0).mean()
    return known.agg("var" if kind == "variance" else kind)


def _share_left(column: pd.Series, effects: pd.DataFrame) -> float:
    """One less the R-squared of year dummies beside a dummy for each level of the last effect."""
    usable = column.notna() & effects.notna().all(axis=1)
    column, effects = column[usable].astype(float), effects[usable]
    if column.nunique() < 2:
        return np.nan
    years = pd.get_dummies(effects["year"].to_numpy(), dtype=float).to_numpy()
    both = pd.DataFrame(np.column_stack([column, years]))
    left = (both - both.groupby(effects.iloc[:, -1].to_numpy()).transform("mean")).to_numpy()
    residuals = left[:, 0] - left[:, 1:] @ np.linalg.lstsq(left[:, 1:], left[:, 0], 1e-9)[0]
    return np.mean(residuals**2) / column.var(ddof=0)
