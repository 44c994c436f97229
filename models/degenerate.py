"""Rows and regressors that say nothing about the coefficients, handled alike in every model.

A model applies these when it chooses its sample and design, so that all its methods see the same:

1. `informative` leaves out singletons and, for counts, separated rows, each with its reason.
2. `estimable` leaves out redundant dummies, and refuses any other collinearity by name.
3. `cautions` says what the first two did to the regressors.
4. `conditioner` gives an optimiser columns whose units and correlation cannot trouble it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.optimize import linprog

from ..data_prep.errors import EstimationError, listing
from ..data_prep.formulas.collinearity import dependences, require_independent
from ..data_prep.formulas.formula import Formula
from ..data_prep.sample import Sample
from .cautions import Caution
from .effects import Effects

SEPARATED = "separation: the regressors or effects predict this zero exactly"


def informative(
    sample: Sample, formula: Formula, groups: Mapping[str, np.ndarray], counts: bool
) -> Sample:
    """Leave out the rows that the fixed effects, or an infinite coefficient, fit exactly.

    `groups` holds each effect's level by name: whole numbers from 0 for all the panel's rows.
    `counts` says that the mean is exponential, so that it can only approach an outcome of zero.
    """
    outcome = formula.response(Sample.of(sample.panel)).to_numpy()
    while True:
        before = sample
        for name, codes in groups.items():
            kept, size = codes[sample.keep], codes.max() + 1
            if counts and not (sums := np.bincount(kept, outcome[sample.keep], size))[kept].all():
                reason = f"{formula.response_name} is zero in all usable rows of this {name}"
                sample = sample.drop(sums[codes] == 0, reason)
            elif ((rows := np.bincount(kept, minlength=size)) == 1).any():
                reason = f"a singleton: the only usable row of this {name}, whose effect fits it"
                sample = sample.drop(rows[codes] == 1, reason)
        if sample is not before:
            continue
        if not counts or outcome[sample.keep].all():
            return sample
        x = formula.regressors(sample, absorbed=bool(groups)).to_numpy()
        found = separated(outcome[sample.keep], x, [each[sample.keep] for each in groups.values()])
        if not found.any():
            return sample
        sample = sample.drop(np.isin(np.arange(len(outcome)), sample.rows[found]), SEPARATED)


def separated(y: np.ndarray, x: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """(row,): the zeros whose fitted mean goes to zero as some coefficients go to infinity.

    They are where a combination of `x`, (row, term), and the effects is positive, if it is zero
    in every row with a positive outcome and negative in none (Correia, Guimaraes and Zylkin).
    Usually no combination vanishes in all those rows. Among any that do, a linear program finds
    every such row at once. Each level of `groups` must have a positive outcome.
    """
    found, positive = np.zeros(len(y), dtype=bool), y > 0
    if positive.all() or not positive.any():
        return ~positive
    everywhere = Effects(groups, len(y))
    inside = Effects([each[positive] for each in groups], int(positive.sum()))
    zeros = sparse.csr_array((int((~positive).sum()), 0))
    projection = inside.weighted()

    def remainder(columns: np.ndarray) -> np.ndarray:
        for _ in range(2):
            columns = columns - everywhere.at(projection.levels(columns[positive]))
        return columns

    def direction(values: np.ndarray, size: float) -> sparse.csr_array:
        noise = max(1e-9 * size, 20 * np.abs(values[positive]).max())
        values = np.where(np.abs(values) > noise, values, 0)[~positive]
        return sparse.csr_array(values[:, None] / (np.abs(values).max() or 1))

    left, directions = remainder(x), [zeros]
    for each in dependences(left[positive], x[positive]):
        values = left[:, each.column] - left[:, each.others] @ each.weights
        directions.append(direction(values, np.abs(x[:, each.column]).max()))
    if not inside.free.all() and inside.rank < everywhere.rank:
        dummies = everywhere.other_dummies.tocsc()
        for level in np.flatnonzero(~inside.free):
            directions.append(direction(remainder(dummies[:, [level]].toarray())[:, 0], 1))
    table = sparse.hstack(directions, format="csr")
    if not (touched := np.flatnonzero(np.diff(table.indptr))).size:
        return found
    rows, width = len(touched), table.shape[1]
    best = linprog(
        np.append(np.zeros(width), -np.ones(rows)),
        sparse.hstack([-table[touched], sparse.eye_array(rows)]),
        np.zeros(rows),
        bounds=[(None, None)] * width + [(0, 1)] * rows,
    )
    if not best.success:
        raise EstimationError(
            "Some regressors vary only where the outcome is zero, and the check for separation "
            "could not settle which rows they predict. Remove the rarest dummies."
        )
    found[np.flatnonzero(~positive)[touched]] = best.x[width:] > 0.5
    return found


def estimable(
    raw: pd.DataFrame, left: np.ndarray, after: str, *, drop_absorbed: bool = False
) -> np.ndarray:
    """A mask of the regressors to keep, given what some effects have `left` of them.

    A column of a category goes if the effects and earlier such columns span it, and so does a
    column that is zero in every row. With `drop_absorbed`, so does any that the effects absorb by
    themselves. Other collinearity is an error, in which `after` describes the effects.
    """
    values = raw.to_numpy(float)
    keep = values.any(axis=0)
    spare = np.flatnonzero([_of_category(name) or name == "Intercept" for name in raw.columns])
    for each in dependences(left[:, spare], values[:, spare]):
        keep[spare[each.column]] = False
    if not (found := dependences(left[:, keep], values[:, keep])) and keep.any():
        return keep
    if drop_absorbed:
        keep[np.flatnonzero(keep)[[each.column for each in found if not each.others.size]]] = False
    judged = keep if keep.any() else ~keep
    require_independent(
        pd.DataFrame(left[:, judged], columns=raw.columns[judged]), raw.loc[:, judged], after
    )
    return keep


def cautions(sample: Sample, omitted: Sequence[str], after: str) -> list[str]:
    """Warnings of separation, and of the regressors that `estimable` has `omitted`."""
    found: list[str] = []
    if rows := int(np.sum(sample.reasons[~sample.keep] == SEPARATED)):
        found.append(
            Caution(
                f"Separation: {rows:,} row(s) with an outcome of zero are left out, because some "
                "regressors or effects predict them exactly, and the likelihood would have no "
                "finite maximum. A regressor that only marks those rows has no coefficient.",
                "separation",
            )
        )
    if dummies := [name for name in omitted if _of_category(name)]:
        text = f"{len(dummies):,} redundant dummies are left out: {listing(dummies, 3)}."
        found.append(Caution(text, "redundant"))
    if others := [name for name in omitted if not _of_category(name)]:
        found.append(
            Caution(
                f"No coefficient is estimated for {listing(others, 12)}: in the rows that are "
                f"used, no variation is left after {after}, which absorb it.",
                "absorbed",
            )
        )
    return found


def conditioner(left: np.ndarray) -> np.ndarray:
    """(term, term): `left @ conditioner(left)` has uncorrelated columns of mean square one.

    Coefficients on those columns, multiplied by it, are those on the regressors.
    """
    if not left.shape[1]:
        return np.zeros((0, 0))
    triangle = np.linalg.qr(left, mode="r") / np.sqrt(len(left))
    return solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(len(triangle)))


def _of_category(column: str) -> bool:
    return ")[" in column
