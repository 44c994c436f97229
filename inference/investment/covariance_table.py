"""The paper's Table 3: covariances of the data that suggest the gestation lag before any fit."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.stats import chi2

from ...data_prep.errors import DataError, OptionError, require_choice, require_count, require_level
from ...models.arrays import demean
from ...models.investment import growth
from ...models.investment.model import InvestmentFactorModel
from ..display import Displayed, Section
from .moments import Moments, common_window, products
from .search import invert

_SERIES = ("q", "s-k", "dk", "r-k")
_HYPOTHESES = ("zero", "constant", "zero", "constant")
_PAPER_LAGS = 6


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceTable(Displayed):
    """Sample covariances of q, s-k, dk and r-k, with errors clustered by firm."""

    auto: pd.DataFrame
    """By lag; columns by series, then `estimate` and `se`."""
    cross: pd.DataFrame
    """By the lead of each pair's second series; columns by pair, then `estimate` and `se`."""
    tests: pd.DataFrame
    """By series and lag: the Wald test that autocovariances from that lag on are zero (q, dk) or
    constant (the two ratios, which have firm effects)."""
    level: float
    simulated: bool
    joint: pd.DataFrame = field(default_factory=pd.DataFrame)
    """By series and lag: the Wald test that q is uncorrelated with the series from that lag on."""

    @property
    def first_lag(self) -> pd.Series:
        """Each series' first lag whose test is not rejected; missing if all are.

        In the model, s-k is a moving average over the gestation lag plus a firm effect, so its
        first lag suggests the gestation lag. Measurement error in capital lengthens it.
        """
        accepted = self.tests[self.tests["p"] > 1 - self.level].reset_index()
        return accepted.groupby("series")["lag"].min().reindex(_SERIES).astype("Int64")

    @property
    def _parts(self) -> dict[str, pd.DataFrame]:
        auto = _with_errors(self.auto)
        auto.loc["first lag"] = [
            f"{kind} from {lag}" if pd.notna(lag) else f"not {kind}"
            for kind, lag in zip(_HYPOTHESES, self.first_lag, strict=True)
        ]
        data = " of simulated data" if self.simulated else ""
        return {
            f"Autocovariances{data}, robust errors, and Wald tests at {1 - self.level:.0%}": auto,
            f"Cross-covariances{data}, by the lead of the second series": _with_errors(self.cross),
            "Joint tests that a series' past, from each lag on, does not predict q": (
                self.joint.query("lag <= 2")
            ),
        }

    def _sections(self) -> list[Section]:
        return [Section([title], part, index_names=True) for title, part in self._parts.items()]


def covariance_table(
    model: InvestmentFactorModel,
    lags: int | None = None,
    *,
    level: float = 0.95,
    window: str = "all",
) -> CovarianceTable:
    """The paper's Table 3: auto- and cross-covariances of the data, with its joint tests.

    The series are the return q, the growth of capital dk, and the logs of sales and of R&D over
    the capital at the start of the year, s-k and r-k. All are taken less their year means.

    Parameters
    ----------
    model
        It gives the columns and the sample. No fit is needed.
    lags
        The longest lag: six by default, or as many as the panel has.
    level
        One less the size of the tests behind `first_lag`.
    window
        `"all"` uses every pair of years at each lag. `"common"`, as the paper does, uses only the
        years that have all their lags.

    Returns
    -------
    CovarianceTable
        It prints, and has the frames `auto`, `cross`, `tests` and `joint`, and `first_lag`.

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(1999), "value", log=True)
    >>> model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
    >>> ib.covariance_table(model, lags=4, window="common").auto.shape
    (5, 8)
    """
    if not isinstance(model, InvestmentFactorModel):
        raise OptionError(
            f"covariance_table takes an InvestmentFactorModel, not {type(model).__name__}."
        )
    require_level(level)
    require_choice("window", window, ("all", "common"))
    grid = _series(model)
    span = grid.shape[1]
    lags = min(_PAPER_LAGS, span - 1) if lags is None else lags
    require_count("lags", lags)
    if lags >= span:
        raise DataError(f"lags={lags} needs {lags + 1} years, but the sample has {span}.")

    now = common_window(grid, lags) if window == "common" else None
    if now is not None and now.any(axis=1).sum() < 2:
        raise DataError(
            f"Fewer than two firms have {lags + 1} consecutive years. Lower lags, or use "
            "window='all'."
        )
    by_firm = products(grid, lags, now)
    auto = {name: Moments.of(by_firm[:, :, at, at]) for at, name in enumerate(_SERIES)}
    cross = {
        f"{_SERIES[i]}, {_SERIES[j]}": Moments.of(
            np.hstack([by_firm[:, :0:-1, i, j], by_firm[:, :, j, i]])
        )
        for i, j in combinations(range(4), 2)
    }
    tests = [
        (name, lag, kind, *_wald(auto[name], lag, kind))
        for name, kind in zip(_SERIES, _HYPOTHESES, strict=True)
        for lag in range(1, lags + (kind == "zero"))
    ]
    joint = [
        (name, lag, *_wald(Moments.of(by_firm[:, :, 0, at]), lag, "zero"))
        for at, name in enumerate(_SERIES)
        for lag in range(1, lags + 1)
    ]
    columns = ["series", "lag", "hypothesis", "wald", "df", "p"]
    return CovarianceTable(
        _frame(auto, pd.RangeIndex(lags + 1, name="lag")),
        _frame(cross, pd.RangeIndex(-lags, lags + 1, name="lead")),
        pd.DataFrame(tests, columns=columns).set_index(["series", "lag"]),
        level,
        model.panel.simulated,
        pd.DataFrame(joint, columns=[*columns[:2], *columns[3:]]).set_index(columns[:2]),
    )


def _series(model: InvestmentFactorModel) -> np.ndarray:
    panel, sample = model.panel, model.sample
    opening = panel.lag(growth.log_level(panel, model.capital))
    ratios = [growth.log_level(panel, name) - opening for name in (model.sales, model.rd)]
    values = model.z.copy()
    values[:, [1, 3]] = demean(np.transpose(ratios)[sample.keep], growth.cells(sample))
    return sample.grid(values)


def _wald(moments: Moments, lag: int, hypothesis: str) -> tuple[float, int, float]:
    seen = np.isfinite(moments.mean)
    contrasts = np.eye(seen.sum())[seen[:lag].sum() :]
    contrasts = contrasts if hypothesis == "zero" else np.diff(contrasts, axis=0)
    if not seen[lag] or not len(contrasts):
        return np.nan, 0, np.nan
    gaps = contrasts @ moments.mean[seen]
    statistic = (
        gaps @ invert(contrasts @ moments.covariance[np.ix_(seen, seen)] @ contrasts.T) @ gaps
    )
    return statistic, len(gaps), chi2.sf(statistic, len(gaps))


def _frame(columns: dict[str, Moments], index: pd.Index) -> pd.DataFrame:
    parts = {
        name: pd.DataFrame({"estimate": each.mean, "se": each.errors}, index)
        for name, each in columns.items()
    }
    return pd.concat(parts, axis=1)


def _with_errors(table: pd.DataFrame) -> pd.DataFrame:
    cells = {
        name: ["" if np.isnan(x) else f"{x:.4f} ({se:.4f})" for x, se in table[name].to_numpy()]
        for name in table.columns.unique(0)
    }
    return pd.DataFrame(cells, table.index)
