"""The arithmetic of the US research credit of 1981."""

import numpy as np

FIRST_YEAR = 1981
PAPER_RESPONSE = {"log(F)": 0.0772, "log(M)": -0.0703}
"""The credit's effect on log R&D in Finger's Table 3, with knowledge in citations."""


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
