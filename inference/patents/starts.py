"""Starting points for simulated maximum likelihood, spread over the peaks that real data have.

Peaks differ in kappa1 and in what the factor stands for: a shock common to all firms, a trend
whose slope differs by firm, or whichever contrast of years the residuals favour.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...models.patents.data import CountData
from .objective import Objective, Point
from .regression import invert, regress

# Pairs of (kappa1, rho).
_STATIC = ((0.0, 0.3), (0.0, 0.8))
_DYNAMIC = ((-0.4, 0.5), (0.2, 0.8), (0.65, 0.3), (0.9, 0.8), (0.99, 0.5))


def starting_points(objective: Objective) -> Iterator[Point]:
    """For each pair: equal loadings and, where loadings may differ, two patterns of them."""
    data = objective.data
    for kappa1, rho in _DYNAMIC if objective.dynamic else _STATIC:
        design = data.regressors(kappa1)
        pilot = regress(data.counts, data.observed, design, objective.overdispersed, data.offset)
        expected = np.exp(data.masked(pilot.log_mean))
        yearly = np.log((data.counts.sum(axis=0) + 1) / (expected.sum(axis=0) + 1))
        common = Point(
            coefficients=pilot.coefficients,
            kappa1=kappa1,
            rho=rho,
            alpha=max(pilot.alpha, 0.01) * objective.overdispersed,
            loadings=np.full(len(data.group_labels), max(np.diff(yearly).std(), 0.02)),
            effects=(pilot.log_mean - data.offset - design @ pilot.coefficients).mean(axis=1),
        )
        yield common
        if len(data.group_labels) > 1:
            residuals = (data.counts - expected) / np.sqrt(expected + 1e-9)
            favoured = np.linalg.svd(residuals, full_matrices=False).Vh[0]
            for path in (np.arange(len(data.years), dtype=float), favoured):
                yield _along(data, design, common, path)


def _along(data: CountData, design: np.ndarray, start: Point, path: np.ndarray) -> Point:
    """A Poisson regression with an effect and a shrunken slope on `path` for each firm."""
    path = (path - path.mean()) / np.sqrt(np.mean(np.diff(path) ** 2) + 1e-6)
    basis, ridge = np.column_stack([np.ones_like(path), path]), np.diag([0, path.var() + 1e-6])
    exposure = np.exp(data.masked(data.offset)).sum(axis=1)
    own = np.column_stack([np.log(data.totals / exposure), np.zeros(len(design))])
    coefficients = np.zeros(design.shape[2])
    for _ in range(25):
        mean = np.exp(data.masked(design @ coefficients + own @ basis.T + data.offset))
        weighted = basis.T * mean[:, None]  # (firm, 2, year)
        inverse, cross = np.linalg.inv(weighted @ basis + ridge), weighted @ design
        own_step = np.matvec(inverse, (data.counts - mean) @ basis - own @ ridge)
        swept = design - basis @ inverse @ cross
        information = np.einsum("ftk,ftj->kj", design * mean[..., None], swept)
        left = data.counts - mean * (1 + own_step @ basis.T)
        step = invert(information) @ np.tensordot(left, design)
        own_step -= np.matvec(inverse, cross @ step)
        largest = np.abs(design @ step + own_step @ basis.T)[data.observed].max()
        coefficients, own = coefficients + step / max(largest, 1), own + own_step / max(largest, 1)
    loadings = np.bincount(data.groups, own[:, 1] * data.totals) / np.bincount(
        data.groups, data.totals
    )
    return replace(start, coefficients=coefficients, loadings=loadings, effects=own[:, 0])
