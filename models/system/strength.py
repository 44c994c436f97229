"""What both sides must warn of: weak instruments, and rows that are not independent."""

import numpy as np

from ...data_prep.errors import listing
from ..arrays import lengths
from ..cautions import Caution
from .moments import Moments
from .system import TOLERANCE, System, span

WEAK = 10
_PERSISTENT = 0.2


def first_stage_f(moments: Moments, *, clustered: bool = False) -> dict[str, tuple[float, int]]:
    """Sanderson and Windmeijer's F and its numerator's degrees of freedom, by coefficient.

    It asks whether the excluded instruments move an endogenous regressor apart from the
    equation's other endogenous regressors; with only one, it is the usual F. Each group has its
    own first stage. `clustered`, by firm, needs one group.
    """
    system = moments.system
    result: dict[str, tuple[float, int]] = {}
    for members, part in zip(system.members, moments.parts, strict=False):
        found = first_stage_f(part, clustered=clustered)
        result |= {label: found[label] for label in system.labels[members] if label in found}
    if moments.parts:
        return result
    spare = (system.rows - moments.rank).sum() - moments.effects
    for members in system.members[(system.members & system.instrumented).any(axis=1)]:
        inside = np.flatnonzero(members & system.instrumented)
        excluded = _excluded(moments, system.column[members & ~system.instrumented])
        columns = system.column[inside]
        moved = np.concatenate(
            [each.T @ x[:, columns] for each, x in zip(excluded, moments.explained, strict=True)]
        )
        df = len(moved) - len(inside) + 1
        for at, coefficient in enumerate(inside if df > 0 and spare > 0 else ()):
            others = np.delete(moved, at, axis=1)
            slopes = np.linalg.lstsq(others / lengths(others), moved[:, at])[0] / lengths(others)
            weights = np.insert(-slopes, at, 1)
            signal, fitted = moved @ weights, moments.explained[..., columns] @ weights
            total = np.sum((system.roots[..., columns] @ weights) ** 2)
            if (rest := total - np.sum(fitted**2)) <= 1e-13 * total:
                wald = np.inf
            elif clustered:
                x = system.values[:, : len(system.exogenous)]
                errors = system.values[:, columns] @ weights - x @ (moments.basis[0] @ fitted[0])
                shares = moments.by_firm(0, errors[:, None])[1] @ excluded[0]
                wald = signal @ np.linalg.pinv(shares.T @ shares) @ signal
            else:
                wald = signal @ signal / (rest / spare)
            result[system.labels[coefficient]] = (float(wald / df), df)
    return result


def weak_instruments(strengths: dict[str, tuple[float, int]]) -> list[str]:
    """A warning that names each coefficient whose first-stage F is low."""
    weak = [f"{f:.1f} for beta[{label}]" for label, (f, _) in strengths.items() if f < WEAK]
    if not weak:
        return []
    return [
        Caution(
            f"Weak instruments: the first-stage F is {listing(weak, 8)}, under {WEAK}. Those "
            "equations are weakly identified: classical estimates lean toward OLS with intervals "
            "that are too narrow, and a posterior leans on its priors and on normal errors.",
            "weak_instruments",
        )
    ]


def persistence(system: System, residuals: np.ndarray) -> np.ndarray:
    """(equation,): the correlation of a firm's residuals in successive periods; NaN if none."""
    follows = (np.diff(system.firm) == 0) & (np.diff(system.period) == 1)
    if not follows.any():
        return np.full(residuals.shape[1], np.nan)
    now, before = residuals[1:][follows], residuals[:-1][follows]
    return (now * before).sum(axis=0) / lengths(now) / lengths(before)


def dependent_rows(system: System, residuals: np.ndarray) -> list[str]:
    """A warning for intervals that take a firm's years as independent when they are not."""
    firms = len(np.unique(system.firm))
    limit = max(_PERSISTENT, 3 / np.sqrt(max(len(residuals) - firms, 1)))
    pairs = zip(system.equations, persistence(system, residuals), strict=True)
    found = [f"{value:.2f} in {name}" for name, value in pairs if value > limit]
    if not found:
        return []
    remedy = "Add lags of the regressors"
    if system.versions is None:
        remedy = "Fit with firm_effects=True, add lags or take differences"
    if firms > len(system.groups):
        remedy += ", or use a classical method with errors='clustered'"
    return [
        Caution(
            f"A firm's residuals are correlated from one year to the next ({listing(found)}). "
            f"These intervals take rows as independent, so they are likely too narrow. {remedy}.",
            "dependent_rows",
        )
    ]


def _excluded(moments: Moments, included: np.ndarray) -> list[np.ndarray]:
    """For each group, an orthonormal basis of the moments that `included` does not span."""
    bases = []
    for explained, rank in zip(moments.explained, moments.rank, strict=True):
        taken = span(explained[:, included])
        live = np.diag((np.arange(len(explained)) < rank).astype(float))
        sizes, vectors = np.linalg.eigh(live - taken @ taken.T)
        bases.append(vectors[:, sizes > np.sqrt(TOLERANCE)])
    return bases
