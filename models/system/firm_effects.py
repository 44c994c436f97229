"""What `firm_effects=True` does to a system: the terms that go and come, and the filter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from ...data_prep.errors import DataError, FormulaError, listing
from ...data_prep.formulas.formula import INTERCEPT
from ...data_prep.sample import Sample
from ..arrays import lengths
from ..cautions import Caution
from .specification import groups_of
from .spells import Spells
from .system import TOLERANCE, System, cross_product_roots, independent, span

MOST_RHO = 0.999


def require_static(lagged: Sequence[str]) -> None:
    """Refuse lagged outcomes, whose coefficients firm effects would bias."""
    if lagged:
        raise FormulaError(
            f"firm_effects=True cannot be used with {listing(lagged)}: removing the effects ties "
            "a lagged outcome to the errors, which biases every coefficient (Nickell's bias). "
            "Remove it, since the errors' own rho carries the persistence, or use PanelVAR."
        )


def without_lone_rows(sample: Sample) -> Sample:
    """Leave out the rows that an effect would fit exactly."""
    spells = Spells.of(sample.firm_index, groups_of(sample)[0], sample.year_index)
    lone = np.zeros_like(sample.keep)
    lone[sample.rows] = spells.lengths[spells.index] == 1
    return sample.drop(lone, "firm effects need a usable year just before or after")


def absorb(system: System, years: Sequence[object]) -> tuple[System, list[Caution]]:
    """The system without what the effects absorb, and with year effects if its terms allow.

    A year's column is 1 from that year on, so its coefficient is the change from the year before.
    """
    count, values = len(system.exogenous), system.within.values
    moves = np.linalg.norm(values, axis=0) > TOLERANCE * lengths(system.values)
    if still := [name for name, x in zip(system.endogenous, moves[count:], strict=True) if not x]:
        raise DataError(
            f"{listing(still)} never changes within a firm, so firm effects leave nothing of it "
            "to explain. Remove it, or leave out firm_effects."
        )
    keep = moves[system.column]
    lost = system.labels[~keep & (system.terms != INTERCEPT)]
    note = "Firm effects absorb what never changes within a firm, so there is no estimate for: "
    notes = [Caution(note + listing(lost, 10) + ".", "redundant")] * bool(len(lost))
    absorbed = tuple(np.array(system.variables, dtype=object)[~moves])

    periods = np.unique(system.period[~system.spells.first])
    steps = (system.period[:, None] >= periods).astype(float)
    own = span(values[:, :count][:, moves[:count]])
    if not independent(np.hstack([own, system.spells.demeaned(steps)])).all():
        periods, steps = periods[:0], steps[:, :0]
    system, kept, size = system.with_coefficients(keep), int(moves[:count].sum()), len(periods)
    for name, members in zip(system.equations, system.members, strict=True):
        if not members.any():
            raise DataError(
                f"Nothing is left to estimate in the equation {name} with firm effects."
            )
    place = np.cumsum(moves) - 1 + size * (np.arange(len(moves)) >= count)
    names = tuple(f"year {years[at]}" for at in periods)
    equation, step = np.indices((len(system.equations), size)).reshape(2, -1)
    x = system.values[:, moves]
    return replace(
        system,
        exogenous=(*np.array(system.exogenous, dtype=object)[moves[:count]], *names),
        left=place[system.left],
        equation=np.concatenate([system.equation, equation]),
        column=np.concatenate([place[system.column], kept + step]),
        random=np.concatenate([system.random, np.zeros(len(step), dtype=bool)]),
        values=np.hstack([x[:, :kept], steps, x[:, kept:]]),
        years=names,
        absorbed=absorbed,
    ), notes


def estimate_rho(system: System) -> np.ndarray:
    """(endogenous,): the `rho` that maximises each one's likelihood, effects integrated out.

    The regression is the reduced form, with each group's own variance, and its own slopes where
    coefficients are random. Groups that are too small for that count as one.
    """
    count, spells = len(system.exogenous), system.spells
    varying = np.unique(system.column[system.random])
    order = np.concatenate([varying, np.setdiff1d(np.arange(count), varying)])
    group, size = system.group[~spells.first], len(varying)
    roomy = np.bincount(group, minlength=len(system.groups)) >= 10 * max(size, 2)
    own = np.where(roomy, np.arange(len(roomy)), len(roomy))[group]

    def criterion(rho: float, values: np.ndarray) -> float:
        roots = cross_product_roots(spells.innovations(values, rho), own, len(roomy) + 1)
        rest = np.concatenate(roots[:, size:, size:])
        basis, y = span(rest[:, :-1]), rest[:, -1]
        squares = np.sum((y - basis @ (basis.T @ y)).reshape(len(roots), -1) ** 2, axis=1)
        rows = np.bincount(own, minlength=len(roots))
        return rows @ np.log(squares + 1e-300) + spells.log_determinant(rho)

    columns = (system.values[:, [*order, at]] for at in range(count, len(system.variables)))
    if spells.lengths.max() < 3:  # Two years give one difference, whatever rho is.
        return np.zeros(len(system.endogenous))
    search = {"bounds": (-MOST_RHO, MOST_RHO), "options": {"xatol": 1e-4}}
    return np.array([minimize_scalar(criterion, args=(x,), **search).x for x in columns])


def filtered(system: System, rho: np.ndarray) -> System:
    """Each equation's rows as innovations, at the `rho` of its left side. First rows drop out."""
    spells, later = system.spells, ~system.spells.first
    own = rho[system.left - len(system.exogenous)]
    versions = np.array([spells.innovations(system.values, each) for each in own])
    return replace(
        system,
        values=versions[0],
        versions=versions,
        group=system.group[later],
        firm=system.firm[later],
        period=system.period[later],
    )
