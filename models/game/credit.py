"""The arithmetic of the US research credit of 1981."""

import numpy as np

FIRST_YEAR = 1981
PAPER_RESPONSE = {"log(F)": 0.0772, "log(M)": -0.0703}
"""Two selected coefficients of Finger's Table 3, on log R&D, with knowledge in citations."""
BASES = ("rolling", "fixed", "none")


def statutory_rate(year: int) -> float:
    """25%, and 20% from 1986."""
    return 0.25 if year < 1986 else 0.20


def credit(rd: np.ndarray, earlier: np.ndarray, rate: float, qualifying: float = 1.0) -> np.ndarray:
    """`rate` times the qualifying share of R&D above the base.

    The base is the larger of half this year's `rd` and the mean of the last three years',
    `earlier`, (3, ...). Unknown years, NaN, are passed over; with none known there is no credit.
    """
    known = np.isfinite(earlier).sum(axis=0)
    mean = np.where(known > 0, np.nansum(earlier, axis=0) / np.maximum(known, 1), rd)
    return rate * qualifying * np.maximum(rd - np.maximum(mean, rd / 2), 0)


def marginal_share(base: str, discount: float, inflation: float = 0.0) -> float:
    """The share of the credit's rate that one more dollar of R&D earns, if the firm always claims.

    Under a rolling base, the dollar also adds a third of a dollar to each of the next three
    years' bases, and so gives back most of its credit (Eisner, Albert and Sullivan, 1984).
    """
    if base != "rolling":
        return 1.0
    return 1 - float(np.mean((discount / (1 + inflation)) ** np.arange(1, 4)))
