"""What the patent model refuses, and what it warns of."""

from typing import Any

import xarray as xr

from ...data_prep.errors import DataError, listing
from ...data_prep.formulas.formula import Formula
from ...data_prep.sample import Sample
from ..cautions import Caution
from ..counts import MAX_COUNT as MAX_COUNT
from .data import CountData


def require_counts(formula: Formula, sample: Sample, whole: bool = True) -> None:
    """Refuse what is no count. Unless `whole`, split or weighted counts pass."""
    counts, name = formula.response(sample).dropna(), formula.response_name
    split = (
        "Is this column a log, or weighted? Only 'fixed-effects' with family='poisson' and no "
        "own shocks takes weighted counts."
    )
    for wrong, rule, hint in (
        ((counts % 1 != 0) & (whole or (counts < 0).any()), "must be whole numbers", split),
        (counts < 0, "cannot be negative", "If that code means missing, blank it."),
        (counts > MAX_COUNT, f"cannot exceed {MAX_COUNT:,}", "Is this column a count?"),
    ):
        if wrong.any():
            row = wrong.idxmax()
            place = sample.panel.describe(row, float(counts[row]))
            raise DataError(f"{name} {rule}, but {place}. {hint}")


def cautions(data: CountData, dynamic: bool, industries: Any, estimates: xr.Dataset) -> list[str]:
    """Warnings for any method. `industries` are grouped by firm, if they have the loadings."""
    cautions: list[str] = []
    if (data.counts % 1).any():
        text = (
            "The counts are not whole numbers, so this is Poisson pseudo-ML, which needs only the "
            "mean to be right. That suits split or weighted counts, but not a column of logs."
        )
        cautions.append(Caution(text, "interpretation"))
    if "kappa1" in estimates and abs(kappa1 := float(estimates["kappa1"])) > 0.98:
        cautions.append(
            Caution(
                f"kappa1 is {kappa1:.3f}, at the edge of its range: the observable component "
                "acts as a trend, and the long-run effect beta / (1 - kappa1) is not identified.",
                "boundary",
                "kappa1",
            )
        )
    if dynamic and not data.impulses[..., -1].any():
        cautions.append(
            Caution(
                "kappa0 is not identified: no firm patents in its first year.",
                "not_identified",
                "kappa0",
            )
        )
    if "rho" in estimates and (years := len(data.years)) < 15:
        cautions.append(
            Caution(
                f"rho is weakly identified: it rests on one path of {years} years, however "
                "many firms there are.",
                "weakly_identified",
                "rho",
            )
        )
    if industries is not None and (movers := industries.nunique() > 1).any():
        cautions.append(
            Caution(
                f"{movers.sum():,} firm(s) change industry ({listing(movers.index[movers])}). "
                "Each has the loading of its most frequent one.",
                "movers",
                "loadings",
            )
        )
    return cautions
