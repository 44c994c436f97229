"""Can the equations be told apart? Collinearity, the order and rank conditions, identities."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ...data_prep.errors import DataError, EstimationError, FormulaError, listing
from ...data_prep.formulas.collinearity import made_exact
from ..arrays import lengths
from ..cautions import Caution
from .specification import term_of
from .system import System, independent, span

ADDED = "{} (first stage)"
# Data files round their numbers, so an accounting identity holds only to several digits.
_EXACT = 1e-6


def without_redundancy(system: System) -> tuple[System, list[Caution]]:
    """Drop, and name, redundant dummies and instruments. Other collinearity is an error."""
    system = replace(system, values=made_exact(system.values))
    root, keep, notes = system.root, np.ones(len(system.column), dtype=bool), []
    dummy = np.array([term_of(name, ()) != name for name in system.terms])
    for name, left, members in zip(system.equations, system.left, system.members, strict=True):
        if len(system.values) <= members.sum():
            raise DataError(
                f"The equation {name} has {members.sum()} coefficients and only "
                f"{len(system.values)} usable row(s)."
            )
        order = np.flatnonzero(members)[np.argsort(dummy[members], kind="stable")]
        keep[order] = independent(root[:, system.column[order]])
        others = system.column[members & keep]
        for at in np.flatnonzero(members & ~keep & ~dummy):
            partners = listing(_relation(system, system.column[at], others) or [])
            raise DataError(
                f"In the equation {name}, {system.terms[at]} is "
                f"{f'collinear with {partners}' if partners else 'always zero'}. Remove it."
            )
        if _relation(system, left, others) is not None:
            raise DataError(
                f"The equation {name} holds exactly: it is an identity, or its left side never "
                "varies, so it has no error to model. Remove it, and if its left side is a "
                "regressor elsewhere, list that in endogenous."
            )
    if not keep.all():
        notes.append(
            Caution(
                f"Dropped as redundant dummies: {listing(system.labels[~keep], 10)}.", "redundant"
            )
        )
    count = len(system.exogenous)
    idle = ~independent(root[:, :count]) & ~np.isin(np.arange(count), system.column)
    if idle.any():
        names = listing(np.array(system.exogenous)[idle], 10)
        notes.append(
            Caution(
                f"Dropped as instruments, since the others determine them: {names}.", "redundant"
            )
        )
    return (system if keep.all() else system.with_coefficients(keep)), notes


def require_identified(system: System, where: str = "") -> None:
    """Refuse the first equation that fails the order or the rank condition.

    A sample's first stage has full rank by chance alone, so the rank condition is also checked
    on the reduced form that the exclusion restrictions imply, at arbitrary coefficients.
    """
    count = len(system.exogenous)
    observed = system.root / lengths(system.root)
    basis = span(observed[:, :count])
    if basis.shape[1] >= len(system.values) and system.instrumented.any():
        raise DataError(
            f"There are as many instruments as rows ({len(system.values)}){where}, so they "
            "would fit the endogenous regressors exactly. Use fewer."
        )
    fitted = {"in these data": basis.T @ observed}
    if (square := completed(system)) is not None:
        reduced = square.total_effects(_arbitrary(square)).T
        x = basis.T @ observed[:, :count]
        fitted = {"given the other equations": np.hstack([x, x @ reduced]), **fitted}
    for name, members in zip(system.equations, system.members, strict=True):
        inside = system.terms[members & system.instrumented]
        spare = basis.shape[1] - (members & ~system.instrumented).sum()
        head = f"The equation {name} is not identified{where}: it fails the"
        remedy = "Add an instrument, or take out of this equation a variable that moves them."
        if spare < len(inside):
            raise FormulaError(
                f"{head} order condition, with {len(inside)} endogenous regressor(s) "
                f"({listing(inside)}) and {spare} excluded instrument(s). {remedy}"
            )
        for reason, columns in fitted.items():
            short = members.sum() - np.linalg.matrix_rank(columns[:, system.column[members]], 1e-11)
            if short:
                raise FormulaError(
                    f"{head} rank condition. It has {len(inside)} endogenous regressor(s) "
                    f"({listing(inside)}), but {reason}, the variables that it excludes move "
                    f"them in only {len(inside) - short} independent way(s). {remedy}"
                )


def completed(system: System) -> System | None:
    """The system with a first stage for as many endogenous variables as make B square.

    None where no choice of them makes B invertible. The added coefficients are not random yet.
    """
    count, missing = len(system.exogenous), len(system.endogenous) - len(system.equations)
    if missing < 0:
        return None
    b = system.structure(_arbitrary(system))[count:]
    lacking = [at for at in range(len(b)) if at + count not in system.left]
    for chosen in combinations(lacking, missing):
        if np.linalg.matrix_rank(np.hstack([b, np.eye(len(b))[:, list(chosen)]])) < len(b):
            continue
        if not chosen:
            return system
        columns = np.flatnonzero(independent(system.root[:, :count]))
        added = np.repeat(len(system.equations) + np.arange(missing), len(columns))
        return replace(
            system,
            equations=(*system.equations, *(ADDED.format(system.endogenous[at]) for at in chosen)),
            left=np.concatenate([system.left, count + np.array(chosen)]),
            equation=np.concatenate([system.equation, added]),
            column=np.concatenate([system.column, np.tile(columns, missing)]),
            random=np.concatenate([system.random, np.zeros(len(added), dtype=bool)]),
        )
    return None


def require_no_identities(system: System, firm_effects: bool = False) -> None:
    """Refuse endogenous variables that the others determine, which leave no joint density."""
    count, spare = len(system.exogenous), system.rows
    if firm_effects:
        system, spare = system.within, np.bincount(system.group[~system.spells.first])
    free, found = np.flatnonzero(independent(system.root[:, :count])).tolist(), []
    if spare.sum() < len(free) + len(system.endogenous):
        raise EstimationError(
            f"{spare.sum()} rows are too few for the likelihood of "
            f"{len(system.endogenous)} endogenous variables with {len(free)} instruments."
        )
    for at in range(count, len(system.variables)):
        if (partners := _relation(system, at, np.array(free, dtype=int))) is None:
            free.append(at)
        else:
            found.append(f"{system.variables[at]} follows from {listing(partners, 8)}")
    if found:
        raise EstimationError(
            f"The data obey an exact identity, or several: {'; '.join(found)}. The errors' "
            "covariance is then singular, and there is no full-information likelihood. "
            "Use '2sls' or '3sls', which need none, or fit one equation at a time."
        )
    for name, rows, root in zip(system.groups, spare, system.roots, strict=True):
        varies = independent(root * ~np.isin(system.variables, system.years))
        if varies.sum() < min(rows, varies[:count].sum() + len(system.endogenous)):
            raise EstimationError(
                f"In the group {name}, {system.endogenous[np.argmin(varies[count:])]} is constant "
                "or follows exactly from other variables. Its error variance would go to zero, "
                "and that group would dictate the coefficients. Remove it, or merge it."
            )


def _relation(system: System, target: int, others: np.ndarray) -> list[str] | None:
    """The variables among `others` that add up to `target`, or None if they do not."""
    scaled = system.root / lengths(system.root)
    weights = np.linalg.lstsq(scaled[:, others], scaled[:, target])[0]
    if np.linalg.norm(scaled[:, target] - scaled[:, others] @ weights) > _EXACT:
        return None
    return [system.variables[at] for at in others[np.abs(weights) > 100 * _EXACT]]


def _arbitrary(system: System) -> np.ndarray:
    """Coefficients with no special relation among them, the same on every call."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.3, 0.9, len(system.column)) * rng.choice([-1, 1], len(system.column))
