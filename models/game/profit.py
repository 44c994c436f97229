"""Profits in the product market, consumer surplus and welfare (Finger's equations 1 and 2).

profit = (K + D_Y * Y + D_F * (F + (N-1) * M) + gamma * (N * log F - L))**2

The paper's equation 2 omits the square. The slope of demand is not identified, and is absorbed
in the four parameters. Any profit function here is a quadratic form in `VARIABLES`.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

VARIABLES = ("1", "F", "log F", "M", "L", "Y")
PAIRS = tuple(pair for pair in combinations_with_replacement(range(6), 2) if set(pair) - {0, 5})
"""Table 5's 18 terms: the products of two variables, less those that no firm's R&D can move."""
TERMS = tuple(
    VARIABLES[b]
    if a == 0
    else f"({VARIABLES[a]})^2"
    if a == b
    else f"{VARIABLES[a]} x {VARIABLES[b]}"
    for a, b in PAIRS
)
STRUCTURAL = ("K", "D_Y", "D_F", "gamma")


def variables(F: Any, M: Any, L: Any, Y: Any) -> np.ndarray:
    """(..., variable)"""
    return np.stack(np.broadcast_arrays(1.0, F, np.log(F), M, L, Y), axis=-1)


def cournot_root(structural: Any, firms: int) -> np.ndarray:
    """The square root of profit, which is proportional to output, as weights on `VARIABLES`."""
    K, D_Y, D_F, gamma = structural
    return np.array([K, D_F, gamma * firms, D_F * (firms - 1), -gamma, D_Y])


def coefficients(form: np.ndarray) -> np.ndarray:
    """(..., term): Table 5's coefficients of a symmetric `form`, (..., variable, variable)."""
    first, second = np.transpose(PAIRS)
    return form[..., first, second] * np.where(first == second, 1, 2)


def form_of(values: np.ndarray) -> np.ndarray:
    """The symmetric form with these 18 coefficients."""
    form = np.zeros((6, 6))
    form[tuple(np.transpose(PAIRS))] = values
    return (form + form.T) / 2


def profit(form: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Profit before R&D at `variables`."""
    return ((at @ form) * at).sum(axis=-1)


def marginal_profit(form: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The derivative in own knowledge."""
    slopes = 2 * at @ form
    return slopes[..., 1] + slopes[..., 2] / at[..., 1]


def consumer_surplus(profits: np.ndarray) -> np.ndarray:
    """Under linear demand, from every firm's Cournot profit, (..., firm)."""
    return np.sqrt(profits).sum(axis=-1) ** 2 / 2


def welfare(profits: np.ndarray, rd: np.ndarray) -> np.ndarray:
    """Equation 1. A subsidy is a transfer, and does not enter."""
    return (profits - rd).sum(axis=-1) + consumer_surplus(profits)


def derivatives(form: np.ndarray, quartiles: Any, M: float, L: float, Y: float) -> dict[str, float]:
    """Table 6, for firms at the three `quartiles` of knowledge. Other rows are the median's."""
    at = variables(np.asarray(quartiles), M, L, Y)
    levels, margins, F = profit(form, at), marginal_profit(form, at), quartiles[1]
    slopes, own = 2 * form @ at[1], np.array([0, 1, 1 / F, 0, 0, 0])
    bends = 2 * form @ own
    return {
        "median less 25th percentile": levels[1] - levels[0],
        "75th percentile less median": levels[2] - levels[1],
        "d/dF, 25th percentile": margins[0],
        "d/dF, median": margins[1],
        "d/dF, 75th percentile": margins[2],
        "d2/dF2": bends @ own - slopes[2] / F**2,
        "d/dM": slopes[3],
        "d/dL": slopes[4],
        "d/dY / 100": slopes[5] / 100,
        "d2/dFdM": bends[3],
        "d2/dFdL": bends[4],
    }
