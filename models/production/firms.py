"""Simulated firms that choose their inputs, and whether to stay, knowing their productivity."""

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_count
from ...data_prep.panel import Panel
from ..base import Simulation

_BURN_IN = 60
_FIRST_YEAR = 2001


def simulate_firms(
    firms: int = 500,
    years: int = 8,
    *,
    beta: tuple[float, float, float, float] = (0.6, 0.25, 0.1, 0.15),
    rho: float = 0.5,
    sigma_xi: float = 0.2,
    sigma_eta: float = 0.3,
    sigma_v: float = 0.1,
    momentum: float = 0.0,
    exit_rate: float = 0.0,
    seed: int | None = None,
) -> Simulation:
    """A panel for `y ~ labour + capital + rd_stock + spillover`, with `investment`, all in logs.

    Labour responds to this year's productivity and to a
    persistent wage shock. Capital and the R&D stock are set a year ahead, each with its own
    shock, and `investment` is exactly monotone in productivity given them. The spillover pool
    is exogenous. A firm closes once its productivity is too low for last year's capital.
    The column `productivity` is the true eta + omega.

    Each estimator's own assumptions hold in a special case: `sigma_eta=0` for the proxy
    estimators, and `rho=0` for GMM. With the common factor, GMM instead needs `momentum`, the
    autocorrelation of the inputs' own shocks, which `nuts` takes to be zero unless the model has
    `momentum`. Only `olley-pakes` allows for exit.

    Parameters
    ----------
    firms, years
        The panel's size, before any exit.
    beta
        The elasticities of labour, capital, the R&D stock and the spillover pool.
    rho
        The persistence of productivity.
    sigma_xi, sigma_eta, sigma_v
        The standard deviations of productivity's shocks, of the firm effects and of the noise.
    momentum
        The autocorrelation of the inputs' own shocks.
    exit_rate
        About this share of firms close in the second year.
    seed
        Fixes the data.

    Returns
    -------
    Simulation
        The `panel`, and the true `parameters`.

    Examples
    --------
    >>> panel, truth = ib.simulate_firms(100, 6, seed=1)
    >>> len(panel)
    600
    """
    require_count("firms", firms, least=2)
    require_count("years", years)
    for name, value, low, high in (
        ("rho", rho, 0, 1),
        ("momentum", momentum, 0, 1),
        ("exit_rate", exit_rate, 0, 1),
        ("sigma_xi", sigma_xi, 0, np.inf),
        ("sigma_eta", sigma_eta, 0, np.inf),
        ("sigma_v", sigma_v, 0, np.inf),
    ):
        if not (isinstance(value, int | float) and low <= value < high):
            raise OptionError(f"{name} must be at least {low} and below {high}, not {value!r}.")
    if np.shape(beta) != (4,):
        raise OptionError("beta holds four elasticities: labour, capital, R&D and spillover.")

    rng = np.random.default_rng(seed)
    eta = rng.normal(0, sigma_eta, firms)
    omega, labour_shock, capital, rd_stock, spillover = np.zeros((5, firms))
    own = np.zeros((3, firms))
    alive, rows = np.ones(firms, dtype=bool), []
    for year in range(-_BURN_IN, years):
        shocks = rng.standard_normal((7, firms))
        own, installed = momentum * own + 0.25 * shocks[[0, 1, 4]], capital
        capital = 0.8 * capital + 0.4 * (eta / 2 + omega) + own[0]
        rd_stock = 0.85 * rd_stock + 0.2 * (eta / 2 + omega) + own[1]
        spillover = 0.8 * spillover + 0.3 * shocks[2]
        omega = rho * omega + sigma_xi * shocks[3]
        labour_shock = 0.8 * labour_shock + own[2]
        if year < 0:
            continue
        outlook = eta + omega + 0.3 * installed + 0.05 * shocks[5]
        if year == 0:
            threshold = np.quantile(outlook, exit_rate)
        elif exit_rate:
            alive &= outlook >= threshold
        labour = eta + omega + 0.3 * capital + labour_shock
        inputs = {"labour": labour, "capital": capital, "rd_stock": rd_stock}
        inputs["spillover"] = spillover
        y = np.dot(beta, list(inputs.values())) + 0.02 * year + eta + omega + sigma_v * shocks[6]
        columns = {"firm": np.arange(1, firms + 1), "year": _FIRST_YEAR + year, "y": y, **inputs}
        columns["investment"] = 2 * (eta / 2 + omega) + 0.5 * capital + 0.1 * rd_stock
        rows.append(pd.DataFrame(columns | {"productivity": eta + omega})[alive])
    truth = {"beta": np.array(beta, dtype=float), "returns_to_scale": float(sum(beta[:3]))}
    truth |= {"rho": rho, "sigma_xi": sigma_xi, "sigma_eta": sigma_eta, "sigma_v": sigma_v}
    return Simulation(Panel(pd.concat(rows), "firm", "year", simulated=True), truth)
