"""Rough values of the parameters from moments: their scales, and places to start from."""

import numpy as np
from scipy.linalg import qr

from ..arrays import demean
from .data import VarData
from .layout import Layout, Parts


def scales(data: VarData, layout: Layout) -> np.ndarray:
    """A `theta` that holds each parameter's natural size in the data's units."""
    theta, k = np.zeros(layout.shape), data.size
    at, within = Parts.of(theta), data.within_scale[:k, None]
    first = data.values[data.first, :k] - layout.origin[:k]
    between = np.maximum(np.sqrt(np.mean(first**2, axis=0))[:, None], within)
    at.zeta[:], at.tilt[:] = within / within.T, within / between.T
    at.shock[:] = at.effect[:] = at.drift[:] = within
    at.initial[:] = at.level[:] = between
    at.slopes[:] = within / data.within_scale[k:]
    at.common[:], at.nu[:] = np.hstack([within / 2, np.ones((k, 1)), between]), 1
    if layout.start == "independent":  # The effect then sustains each firm's level by itself.
        at.effect[:] = between
    return theta


def scattered(
    data: VarData, layout: Layout, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Values of `theta`, spread over the persistence, which is where the peaks differ."""
    k, spread = data.size, data.within_scale
    within = demean(data.values, data.firm) / spread
    slopes = _ridge(within[:, k:], within[:, :k]) * np.outer(spread[:k], 1 / spread[k:])
    z, eye = data.z(slopes) / spread[:k], np.eye(k)
    now, before, firm = z[data.pairs], z[data.pairs - 1], data.firm[data.pairs]
    zetas = [_ridge(demean(before, g), demean(now, g)) for g in (firm, 0 * firm)]
    zetas += [0.5 * eye, 0 * eye, 1.1 * eye]
    while len(zetas) < count:
        zetas.append(zetas[0] * (1 - eye) * rng.random() + np.diag(rng.uniform(-0.2, 1.3, k)))
    ratios = np.outer(spread[:k], 1 / spread[:k])
    return [_given(data, layout, zeta * ratios, slopes) for zeta in zetas[:count]]


def faint_scales(data: VarData, layout: Layout, industries: int) -> dict[str, np.ndarray]:
    """By parameter, (variable,): roughly the size below which the data cannot see a scale."""
    at = Parts.of(scattered(data, layout, 1, np.random.default_rng(0))[0])
    shocks, firms = 0.5 * at.shock.diagonal(), data.first.sum()
    cells = industries * (np.ptp(data.year) + 1)
    return {
        "effect_scale": shocks * np.sqrt(np.sqrt(firms) / len(data.pairs)),
        "common_sigma": shocks * np.sqrt(np.sqrt(cells) / len(data.firm)),
        "common_level": 0.5 * at.initial.diagonal() * np.sqrt(np.sqrt(industries) / firms),
    }


def strongest_first(data: VarData, layout: Layout) -> tuple[int, ...]:
    """The variables by the size of their firm effects beside their shocks.

    In a Cholesky factor, an effect near zero leaves those after it free to rotate on a thin
    ring, which a sampler goes round very slowly.
    """
    at = Parts.of(scattered(data, layout, 1, np.random.default_rng(0))[0])
    relative = at.effect / np.linalg.norm(at.shock, axis=1, keepdims=True)
    return tuple(qr(relative.T, mode="r", pivoting=True)[1].tolist())


def _given(data: VarData, layout: Layout, zeta: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    theta, k = np.zeros(layout.shape), data.size
    at, spread = Parts.of(theta), data.within_scale[:k]
    z = data.z(slopes) - (layout.origin[:k] - slopes @ layout.origin[k:])
    first, firm = z[data.first], data.firm[data.pairs]
    total = z[data.pairs] - first[firm] - (z[data.pairs - 1] - first[firm]) @ zeta.T
    shocks = demean(total, firm)
    drift = total.mean(axis=0) * layout.intercept
    if layout.start == "correlated":
        at.tilt[:] = _ridge(first[firm] / spread, total - drift) / spread
    elif layout.start == "independent":
        at.tilt[:] = zeta - np.eye(k)

    def root(residuals: np.ndarray, order: list[int] | slice = slice(None)) -> np.ndarray:
        covariance = residuals.T @ residuals / len(residuals) + np.diag(spread**2) / 1e4
        return np.linalg.cholesky(covariance[order][:, order])

    at.zeta[:], at.slopes[:], at.drift[:, 0] = zeta, slopes, drift
    at.shock[:], at.initial[:] = 1.1 * root(shocks), root(first)
    effects = total - shocks - drift - first[firm] @ at.tilt.T
    at.effect[np.ix_(layout.order, layout.order)] = 0.7 * root(effects, list(layout.order))
    at.common[:] = np.column_stack([at.shock.diagonal() / 4, [0.5] * k, first.std(axis=0) / 4])
    at.common[:, len(layout.common) :], at.nu[0] = 0, 6 * layout.student
    return theta


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(y's column, x's column): slopes on standardised `x`, finite even if it is collinear."""
    return np.linalg.solve(x.T @ x + 0.1 * np.eye(x.shape[1]), x.T @ y).T
