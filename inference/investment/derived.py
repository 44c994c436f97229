"""Impulse responses, variance shares and fitted covariances of any fit, with intervals.

A Bayesian fit gives posterior means and equal-tailed intervals. A classical fit gives the value
at its estimates, and quantiles over normal draws of the identified coordinates: draws of `a`,
`gamma0` and `rho` themselves would leave their ridge, and some would have `rho` above one.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_choice, require_count, require_level
from ...models.investment import dynamics, moving_average, wild_years
from ...models.investment.dynamics import VARIABLES
from ...models.investment.model import InvestmentFactorModel
from ..result import Fit
from . import moments

_DRAWS = 4_000


def impulse_responses(
    fit: Fit, horizon: int = 8, *, cumulative: bool = False, level: float = 0.95
) -> pd.DataFrame:
    """The effects of one standard deviation of x (profitability) and of y (technology).

    Rows are by `shock`, `variable` and `horizon` in years. With `cumulative`, the effects are on
    the cumulated return and on the log levels of sales, capital and R&D, not on their growth.
    """
    model = _model_of(fit)
    require_count("horizon", horizon, least=0)
    require_choice("cumulative", cumulative, (False, True))

    def effects(coordinates: np.ndarray) -> np.ndarray:
        paths = moving_average.responses(coordinates, model.gestation, horizon).swapaxes(-1, -2)
        # One sign of y for all draws, the commoner, or a doubtful delta0 would mirror some.
        delta0, _ = dynamics.technology(dynamics.split(coordinates, model.gestation))
        paths[:, 1] *= 1 if np.median(delta0) < 0 or not fit.bayesian else -1
        return paths.cumsum(axis=-1) if cumulative else paths

    names = ["shock", "variable", "horizon"]
    index = pd.MultiIndex.from_product([["x", "y"], VARIABLES, range(horizon + 1)], names=names)
    return _summarise(fit, effects, index, level)


def variance_decomposition(fit: Fit, *, shares: bool = True, level: float = 0.95) -> pd.DataFrame:
    """Each series' variance due to profitability, to technology and to its own noise.

    This is the paper's Table 5.

    Parameters
    ----------
    fit
        A fit of an `InvestmentFactorModel`, by any method.
    shares
        False gives variances instead of shares.
    level
        The intervals' probability.

    Returns
    -------
    DataFrame
        `estimate`, `se`, `lower` and `upper`, by `variable` and `source`.

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(1999), "value", log=True)
    >>> model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
    >>> fit = ib.fit(model, "minimum-distance", starts=4, progress=False)
    >>> shares = ib.variance_decomposition(fit).loc["dr", "estimate"]
    >>> round(float(shares.sum()), 6)
    1.0
    """
    model = _model_of(fit)
    require_choice("shares", shares, (True, False))

    def parts(coordinates: np.ndarray) -> np.ndarray:
        variances = moving_average.variances(coordinates, model.gestation)
        return variances / variances.sum(axis=-1, keepdims=True) if shares else variances

    sources = ["x", "y", "noise"]
    index = pd.MultiIndex.from_product([VARIABLES, sources], names=["variable", "source"])
    return _summarise(fit, parts, index, level)


def covariance_fit(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """The sample's covariances beside those that a fit implies.

    Parameters
    ----------
    fit
        A fit of an `InvestmentFactorModel`, by any method.
    level
        The intervals' probability.

    Returns
    -------
    DataFrame
        A row for the covariance of each `variable` with each `earlier` one, `lag` years before.
        `observed` and `observed_se` are each firm's averages, averaged over firms, in the fit's
        window if it has one. `estimate`, `se`, `lower` and `upper` are the model's. `gap` is
        observed less fitted, divided by `observed_se`; it describes and does not test. With
        `wild_years`, both sides are of the series as observed, wild years included.

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(1999), "value", log=True)
    >>> model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
    >>> fit = ib.fit(model, "minimum-distance", starts=4, progress=False)
    >>> len(ib.covariance_fit(fit))
    74
    """
    model = _model_of(fit)
    grid, lags = model.sample.grid(model.z), model.lags
    now = moments.common_window(grid, lags) if fit.settings.get("window") == "common" else None
    sample = moments.Moments.of(moments.firm_moments(grid, lags, now))
    names = ["lag", "variable", "earlier"]
    index = pd.MultiIndex.from_product([range(lags + 1), VARIABLES, VARIABLES], names=names)

    def implied(coordinates: np.ndarray) -> np.ndarray:
        if "stretch" not in fit.estimates:
            return moments.implied(coordinates, model.gestation, lags)
        draws, stacks = (
            fit.thinned(_DRAWS),
            dynamics.autocovariances(coordinates, model.gestation, lags),
        )
        nu = draws["nu"].to_numpy() if "nu" in draws else np.full(len(stacks), np.inf)
        found = map(wild_years.autocovariances, stacks, nu, draws["stretch"].to_numpy())
        return np.array([each.ravel()[moments.distinct(lags)] for each in found])

    table = _summarise(fit, implied, index[moments.distinct(lags)], level)
    table.insert(0, "observed", sample.mean)
    table.insert(1, "observed_se", sample.errors)
    return table.assign(gap=(sample.mean - table["estimate"]) / sample.errors)


def _model_of(fit: Fit) -> InvestmentFactorModel:
    if not isinstance(fit, Fit) or not isinstance(fit.model, InvestmentFactorModel):
        given = fit.title if isinstance(fit, Fit) else type(fit).__name__
        raise OptionError(f"This needs a fit of an InvestmentFactorModel, not {given}.")
    return fit.model


def _summarise(
    fit: Fit, function: Callable[[np.ndarray], np.ndarray], index: pd.Index, level: float
) -> pd.DataFrame:
    """`function` takes (draw, coordinate) and returns (draw, ...) in the order of `index`."""
    require_level(level)
    coordinates = fit.thinned(_DRAWS)["coordinates_raw"].to_numpy()
    draws = function(coordinates).reshape(len(coordinates), -1)
    if fit.bayesian:
        estimate = draws.mean(axis=0)
    else:
        estimate = function(fit.estimates["coordinates_raw"].to_numpy()[None]).ravel()
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "estimate": estimate,
        "se": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index) + 0.0  # Adding zero turns -0 into 0.
