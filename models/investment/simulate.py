"""Simulate the model's recursions as they are written, and turn them into a panel's levels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError
from ...data_prep.panel import Panel
from ..base import require_known, require_numbers
from .dynamics import DIMS, ORDER, autocovariances, lag_labels, to_coordinates
from .likelihood import firm_scales
from .wild_years import knees, untame

_DEFAULTS: dict[str, Any] = {
    "a": 0.6,
    "lambda": [0.11, 0.09, 0.07],
    "beta": [np.nan, 0.04, 0.03, 0.02],
    "eta": [np.nan, 0.05, 0.04, 0.07],
    "gamma0": -2.0,
    "delta0": -0.1,
    "sigma_x": 0.07,
    "sigma_y": 0.03,
    "sigma_z": 0.3,
    "sigma_e": 0.1,
    "rho": 0.9,
    "nu": 6.0,
    "stretch": [2.0, 4.0, 4.0, 4.0],
}
_RANGES = {"rho": (-1, 1), "delta0": (-np.inf, 0), "nu": (2, np.inf)} | dict.fromkeys(
    ("sigma_z", "sigma_e", "stretch"), (0, np.inf)
)
_PRESAMPLE = ORDER + 2


def choose(gestation: int, names: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters `names`: those given, checked, and defaults for the rest."""
    require_known("parameter", given, names)
    truth: dict[str, Any] = {}
    for name in names:
        default = np.array(_DEFAULTS[name])
        default = default[lag_labels(gestation).get(DIMS.get(name, ""), ...)]
        value = require_numbers(
            name, given.get(name, default), default.shape, *_RANGES.get(name, ())
        )
        truth[name] = value if name in DIMS else float(value)
    if truth["lambda"][0] <= 0:
        raise OptionError("lambda[0] must be positive: that fixes the sign of the shock x.")
    return truth


def simulate_growth(
    truth: Mapping[str, Any], firms: int, years: int, rng: np.random.Generator
) -> np.ndarray:
    """(firm, year, variable), from the stationary law."""
    tau, rho = len(truth["lambda"]), truth["rho"]
    x, y, w, e = rng.standard_normal((4, _PRESAMPLE + years, firms))

    def lag(series: np.ndarray, periods: int) -> np.ndarray:
        return np.roll(series, periods, axis=0)  # What wraps round stays in the presample.

    def diff(series: np.ndarray) -> np.ndarray:
        return series - lag(series, 1)

    def average(weights: np.ndarray) -> np.ndarray:
        return np.sum([weight * lag(x, j) for j, weight in enumerate(weights)], axis=0)

    u = truth["delta0"] * y
    u[0] /= np.sqrt(1 - rho**2)
    for t in range(1, len(u)):
        u[t] += rho * u[t - 1]
    b = average(truth["beta"])
    m = average(truth["eta"]) + truth["gamma0"] * u
    g = u + truth["a"] * m
    z = [
        truth["sigma_x"] * x + truth["sigma_y"] * y + truth["sigma_z"] * w,
        diff(average(truth["lambda"]) + lag(b, tau)) + lag(g, tau),
        g + diff(b) + truth["sigma_e"] * e,
        lag(g, 1) + diff(m),
    ]
    scales = firm_scales(truth.get("nu", np.inf), firms, rng)
    growth = np.transpose(z)[:, _PRESAMPLE:] * scales[:, None, None]
    if "stretch" not in truth:
        return growth
    return untame(growth, knees(autocovariances(to_coordinates(truth), tau, 0)), truth["stretch"])


def simulate_panel(
    panel: Panel,
    columns: Sequence[str],
    return_lag: int,
    truth: Mapping[str, Any],
    rng: np.random.Generator,
) -> Panel:
    """`panel` with new returns and levels. Missing, zero and negative levels stay as they are."""
    firm = panel.firms.get_indexer(panel.column(panel.firm))
    year = panel.years.get_indexer(panel.column(panel.year))
    z = simulate_growth(truth, len(panel.firms), len(panel.years) + return_lag, rng)
    returns = pd.Series(z[firm, year + return_lag, 0])
    new = {columns[0]: returns.where(panel.numeric(columns[0]).notna())}
    for name, path in zip(columns[1:], z.cumsum(axis=1)[firm, year, 1:].T, strict=True):
        if np.abs(path).max() > 600:
            raise OptionError(f"With these parameters, {name} overflows. Make the shocks smaller.")
        old = panel.numeric(name)
        typical = old.where(old > 0).groupby(firm).transform("median")
        new[name] = (typical * np.exp(path)).where(old > 0, old)
    return panel.with_frame(panel.frame.assign(**new), simulated=True)
