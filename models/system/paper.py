"""The paper's four equations, and simulated firms that follow its published estimates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...data_prep.formulas.formula import INTERCEPT, Formula
from ...data_prep.panel import Panel

COEFFICIENTS = {
    "lny": {
        INTERCEPT: 1.7806,
        "lnk": 0.2962,
        "lnl": 0.4222,
        "lnrd": 0.2598,
        "lnmrd": 0.0860,
        "lnspillext": 0.2009,
        "lnspillm": 0.1084,
        "lnspillh": 0.1276,
        "lnspillinter": 0.0112,
        "lnspillcoop": 0.0745,
    },
    "lninno": {
        INTERCEPT: 0.9741,
        "lnrd": 0.3543,
        "lnh": 0.2628,
        "lnmrd": 0.0984,
        "lnspillext": 0.1274,
        "lnspillm": 0.1137,
        "lnspillh": 0.0941,
        "lnspillinter": 0.0170,
        "lnspillcoop": 0.0371,
        "lnfinpub": 0.0841,
        "lnroicee": 0.0643,
    },
    "lnspillext": {
        INTERCEPT: 0.8509,
        "lnrd": 0.5376,
        "lnmrd": 0.0621,
        "lninno": 0.1847,
        "lnspillcoop": 0.1203,
        "lnfinpub": 0.1236,
        "lnroicee": 0.0690,
        "cots": -0.1898,
        "lnbrv": 0.0514,
    },
    "lnrd": {
        INTERCEPT: -1.013,
        "lnspillext": 0.2039,
        "lninno": 0.1087,
        "lnspillcoop": -0.1320,
        "lnfinpub": 0.1809,
        "lnroicee": 0.1230,
        "lnsh": 0.2243,
        "cots": -0.1203,
        "lnbrv": 0.1990,
    },
}
"""Table II, the RCM3SLS columns."""

OMITTED = {"lninno": ("lnsh", "lnbrv")}
"""The paper also has these terms, and with them the equation is not identified."""

SECTORS = {
    "food": 239,
    "textiles": 250,
    "wood and paper": 293,
    "chemicals": 211,
    "rubber and minerals": 278,
    "metals": 481,
    "machinery": 245,
    "electrical": 310,
    "transport": 242,
    "other": 214,
}
"""Table IX: firms by sector."""

YEARS = range(1990, 1997)
VARIABLES = tuple(
    dict.fromkeys(
        [
            *COEFFICIENTS,
            *(name for row in COEFFICIENTS.values() for name in row if name != INTERCEPT),
        ]
    )
)


def equations(terms: Mapping[str, str], as_printed: bool = False) -> dict[str, str]:
    """Equations 1b to 4b, with `terms` in place of the paper's variables."""
    more = OMITTED if as_printed else {}
    return {
        left: f"{terms.get(left, left)} ~ "
        + " + ".join(terms.get(x, x) for x in (*row, *more.get(left, ())) if x != INTERCEPT)
        for left, row in COEFFICIENTS.items()
    }


def omissions(formulas: Mapping[str, Formula]) -> list[str]:
    """What the printed model says if these are the preset's equations without `OMITTED`."""
    sizes = {name: len(formula.terms) + 1 for name, formula in formulas.items()}
    note = (
        "The paper's lninno also has market share (lnsh) and patents (lnbrv). They are left out, "
        "since with them it fails the rank condition. paper(simultaneous=False) keeps them, for "
        "least squares."
    )
    return [note] * (sizes == {name: len(row) for name, row in COEFFICIENTS.items()})


def template(scale: float, rng: np.random.Generator) -> Panel:
    """Firms with their exogenous variables, and noise in place of the endogenous ones.

    The paper gives no moments of its logged variables. Each has standard deviation 1.5 here:
    a fifth of the variance is the firm's size, half its own lasting level, the rest yearly.
    """
    sizes = [max(round(scale * firms), 1) for firms in SECTORS.values()]
    sector = np.repeat(np.arange(len(sizes)), sizes)
    shape = len(sector), len(YEARS), len(VARIABLES)
    values = 1.5 * (
        np.sqrt(0.2) * rng.standard_normal((shape[0], 1, 1))
        + np.sqrt(0.5) * rng.standard_normal((shape[0], 1, shape[2]))
        + np.sqrt(0.3) * rng.standard_normal(shape)
    )
    frame = pd.DataFrame(np.concatenate(values), columns=list(VARIABLES)).assign(
        cots=rng.uniform(0.1, 0.9, len(sizes))[sector].repeat(len(YEARS)),
        firm=np.arange(len(sector)).repeat(len(YEARS)),
        year=np.tile(YEARS, len(sector)),
        sector=np.array(list(SECTORS))[sector].repeat(len(YEARS)),
    )
    note = "Simulated from Tables II and IX of Negassi (2009), whose own data are confidential."
    return Panel(frame, "firm", "year", "sector", simulated=True, notes=[note])


def calibration(
    random: np.ndarray, noise: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The published `beta`, with a `Delta` and `Sigma` of ours, since the paper prints neither."""
    beta = np.array([value for row in COEFFICIENTS.values() for value in row.values()])
    spread = 0.01 + 0.15 * np.abs(beta[random])
    errors = noise * np.exp(0.2 * rng.standard_normal((len(SECTORS), len(COEFFICIENTS), 1)))
    return {
        "beta": beta,
        "Delta": np.outer(spread, spread) * (0.2 + 0.8 * np.eye(len(spread))),
        "Sigma": errors * errors.mT * (0.4 + 0.6 * np.eye(len(COEFFICIENTS))),
    }
