"""Tests of instruments, and confidence sets that hold however weak those are.

All rest on the reduced forms. A combination of them, with weights `w` on the outcome and the
endogenous regressors, has coefficients of zero on the instruments only if `w` is (1, -beta).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import stats
from scipy.optimize import brentq, minimize

from ...models.cautions import Caution
from ..classical.errors import Errors
from .first_stage import FirstStage

_WEAK = 10


def assess(
    stage: FirstStage, beta: np.ndarray, errors: Errors
) -> tuple[dict[str, float], list[str], xr.Dataset]:
    """Statistics, warnings, and the pieces of each coefficient's 95% Anderson-Rubin set."""
    # The jackknife's and the bootstrap's leverage is the second stage's alone.
    kind = "clustered" if errors.kind in ("jackknife", "bootstrap") else errors.kind
    slopes, found = stage.reduced_forms(replace(errors, kind=kind))
    equations, count = slopes.shape
    blocks = found.matrix.reshape(equations, count, equations, count)

    def wald(weights: np.ndarray) -> float:
        gap, matrix = weights @ slopes, np.einsum("a,aibj,b->ij", weights, blocks, weights)
        unit = np.sqrt(np.diag(matrix)) + 1e-300
        return float(gap / unit @ np.linalg.pinv(matrix / np.outer(unit, unit)) @ (gap / unit))

    def least(fixed: np.ndarray, free: list[int]) -> float:
        """`wald` with the weights at `free` chosen to make it smallest."""
        if not free:
            return wald(fixed)
        directions = (
            np.eye(equations)[free] * (np.linalg.norm(fixed * sizes) / sizes[free])[:, None]
        )
        start = np.linalg.lstsq((directions @ slopes / units).T, -fixed @ slopes / units)[0]
        return float(minimize(lambda x: wald(fixed + x @ directions), start, tol=1e-5).fun)

    sizes = np.sqrt(np.einsum("aiai->a", blocks))
    units = np.sqrt(np.einsum("ii->i", blocks[-1, :, -1]))
    spare, endogenous = count - len(beta) + 1, list(range(1, equations))
    critical = (
        spare * stats.f.isf(0.05, spare, found.df)
        if np.isfinite(found.df)
        else stats.chi2.isf(0.05, spare)
    )
    statistics, pieces = {}, []
    warnings: list[str] = []
    for at, name in zip(endogenous, stage.names, strict=True):
        others, own = [x for x in endogenous if x != at], np.eye(equations)[at]
        strength = statistics[f"first_stage_f[{name}]"] = least(own, others) / spare
        scale = np.sqrt(np.einsum("a,aibi,b->i", w := np.append(1, -beta), blocks, w) @ units**-2)
        scale /= np.linalg.norm(slopes[at] / units) + np.sqrt(count)

        def excess(
            angle: float,
            own: np.ndarray = own,
            others: list[int] = others,
            at: int = at,
            scale: float = scale,
        ) -> float:
            value = beta[at - 1] * np.cos(angle) + scale * np.sin(angle)
            return least(np.eye(equations)[0] * np.cos(angle) - value * own, others) - critical

        ends = [
            beta[at - 1] + scale * np.tan(x) if abs(x) < np.pi / 2 else x * np.inf
            for x in _accepted(excess)
        ]
        pieces += [(name, *pair) for pair in zip(ends[::2], ends[1::2], strict=True)]
        statistics |= {
            f"ar_lower[{name}]": min(ends, default=np.nan),
            f"ar_upper[{name}]": max(ends, default=np.nan),
        }
        shown = " and ".join(
            f"{a:.3g} to {b:.3g}" for a, b in zip(ends[::2], ends[1::2], strict=True)
        )
        if strength < _WEAK:
            text = (
                f"Weak instruments for {name}: the first-stage F is {strength:.1f}, under {_WEAK}, "
                "so the estimate is biased and its interval unreliable. Report the Anderson-Rubin "
                f"set: {shown or 'empty'}."
            )
            warnings.append(Caution(text, "weak_instruments", f"beta[{name}]"))
    if spare > 1:
        j = least(np.eye(equations)[0], endogenous)
        statistics |= {"j": j, "df": spare - 1, "p": stats.chi2.sf(j, spare - 1)}
        text = (
            "The instruments disagree about the coefficients (overidentification test: p = "
            f"{statistics['p']:.2g}), so some may be invalid."
        )
        warnings += [Caution(text, "overidentified")] * bool(statistics["p"] < 0.05)
    columns = zip(("term", "lower", "upper"), zip(*pieces, strict=True), strict=False)
    return statistics, warnings, xr.Dataset({k: ("piece", list(v)) for k, v in columns})


def _accepted(excess: Callable[[float], float]) -> list[float]:
    """The ends of the stretches of (-pi/2, pi/2) in which `excess` is negative."""
    grid = np.linspace(-np.pi / 2, np.pi / 2, 81)
    inside = np.array([excess(each) for each in grid]) < 0
    roots = [brentq(excess, grid[k], grid[k + 1]) for k in np.flatnonzero(np.diff(inside))]
    return [*grid[:1][inside[:1]], *roots, *grid[-1:][inside[-1:]]]
