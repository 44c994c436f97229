"""What the likelihood integrates out, drawn given the fitted data, for any method's draws."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..scenario import Scenario
from . import predictive, simulate
from .arguments import VarArguments
from .layout import Parts

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Hidden:
    """The parameters and the fitted firms' latent values. Each array starts with the draws."""

    at: Parts
    mean: np.ndarray
    """(draw, variable): that of the first z."""
    z: np.ndarray
    """(draw, row, variable), net of common shocks and of `mean`."""
    effects: np.ndarray
    """(draw, firm, variable): each firm's a, for that z."""
    weights: np.ndarray
    """(draw, firm)"""
    states: np.ndarray
    """(draw, industry, year + 1, variable): the paths and then the levels, in their own scales."""

    @classmethod
    def of(
        cls, model: VarArguments, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> "Hidden":
        data, layout, k = model.data, model.layout, model.data.size
        thetas, within = _thetas(model, scenario, draws), scenario.method == "within"
        at, noise = Parts.of(thetas), 0.0 if scenario.exact else 1.0
        mean = at.level[..., 0] + layout.origin[:k] - at.slopes @ layout.origin[k:]
        weights = np.ones((len(thetas), len(model.industry)))
        states = np.zeros((len(thetas), len(model.industries), data.year.max() + 2, k))
        if not (model.plain or within):
            _draw_shocks(model, thetas, weights, states, noise, rng)
        z = data.values[:, :k] - data.values[:, k:] @ at.slopes.mT - mean[:, None]
        z -= common_shocks(at, states)[:, model.industry[data.firm], data.year]

        # The effects, from a regression on each firm's steps, whose prior is flat for `within`.
        score, information = _steps(model, at, z)
        prior = at.drift.mT + z[:, data.first] @ (at.tilt + np.eye(k) - at.zeta).mT
        root = np.eye(k) if within else at.effect[:, None]
        inner = np.linalg.cholesky((not within) * np.eye(k) + root.mT @ information @ root)
        root = root @ np.linalg.inv(inner).mT
        shocks = noise * rng.standard_normal(prior.shape) / np.sqrt(weights)[..., None]
        pull = np.matvec(root.mT, score - np.matvec(information, prior))
        return cls(at, mean, z, prior + np.matvec(root, pull + shocks), weights, states)


def common_shocks(at: Parts, states: np.ndarray) -> np.ndarray:
    """(draw, industry, year, variable), from `Hidden.states`."""
    scales = at.common[:, None, None]
    return scales[..., 0] * states[:, :, :-1] + scales[..., 2] * states[:, :, -1:]


def slopes(model: VarArguments, draws: xr.Dataset) -> np.ndarray:
    """(draw, equation, regressor): `B` beside `zeta_leader`."""
    parts = [draws[name].to_numpy() for name in ("B", "zeta_leader") if name in draws]
    return np.concatenate([np.zeros((draws.sizes["draw"], model.data.size, 0)), *parts], axis=2)


def _thetas(model: VarArguments, scenario: Scenario, draws: xr.Dataset) -> np.ndarray:
    """A classical fit's variances stay at their estimates, since normal draws of them may be no
    variances. Its means follow from the draws by the delta method."""
    if scenario.bayesian:
        return np.array(list(predictive.thetas(model, draws)))
    assert scenario.estimates is not None
    values = {str(name): each.to_numpy() for name, each in scenario.estimates.items()}
    thetas = np.zeros((draws.sizes["draw"], *model.layout.shape))
    at = Parts.of(thetas)
    if scenario.method == "within":
        at.shock[:] = np.linalg.cholesky(values["omega_e"])
    else:
        thetas[:] = simulate.true_theta(model, values)
    at.zeta[:], at.slopes[:] = draws["zeta"].to_numpy(), slopes(model, draws)
    if scenario.method != "within":
        centre = scenario.estimates.expand_dims(draw=1).drop_vars("draw", errors="ignore")
        near = draws[list(values)] * _STEP + scenario.estimates * (1 - _STEP)
        moves = zip(_means(model, near), _means(model, centre), strict=True)
        for part, (there, here) in zip((at.tilt, at.level, at.drift), moves, strict=True):
            part += (there - here) / _STEP
    return thetas


def _means(model: VarArguments, draws: xr.Dataset) -> tuple[np.ndarray, ...]:
    """The tilt, level and drift that the reported quantities imply, up to constants."""
    k, layout = model.data.size, model.layout
    x = {str(name): each.to_numpy() for name, each in draws.items()}
    zero, reversion = np.zeros((len(x["zeta"]), k)), np.eye(k) - x["zeta"]
    if layout.start == "fixed":
        return 0 * reversion, zero[..., None], x.get("drift", zero)[..., None]
    tilt = np.linalg.solve(x["omega_0"], x.get("omega_0a", 0 * reversion)).mT - reversion
    mean = x.get("initial_mean", zero)
    level = mean + slopes(model, draws) @ layout.origin[k:]
    drift = x.get("intercept", zero) - np.matvec(reversion, mean)
    return tilt, level[..., None], drift[..., None]


def _draw_shocks(
    model: VarArguments,
    thetas: np.ndarray,
    weights: np.ndarray,
    states: np.ndarray,
    noise: float,
    rng: np.random.Generator,
) -> None:
    """Fill in the firms' `weights` and the industries' `states`."""
    histories = model.histories()
    numbers = histories.firms[histories.order, 4]
    for draw, theta in enumerate(thetas):
        if not draw or not np.array_equal(theta, thetas[draw - 1]):
            means, centres, covariances = histories.hidden(theta)
            roots = np.linalg.cholesky(covariances)
        if model.layout.student:
            shape = (Parts.of(theta).nu[0, 0] + numbers) / 2
            weights[draw] = means * rng.gamma(shape, 1 / shape)
        if model.common_shocks:
            shocks = noise * np.matvec(roots, rng.standard_normal(centres.shape))
            states[draw] = (centres + shocks).reshape(states.shape[1:])


def _steps(model: VarArguments, at: Parts, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and curvature, by draw and firm, of the steps' log density in the effect."""
    data, k = model.data, model.data.size
    gaps, firms = np.diff(data.year, prepend=0) * ~data.first, data.firm[-1] + 1
    scores, information = np.zeros(z.shape), np.zeros((len(z), firms, k, k))
    power, carry, variance = np.eye(k), np.zeros((k, k)), np.zeros((k, k))
    for gap in range(1, gaps.max() + 1):
        power, carry = at.zeta @ power, np.eye(k) + at.zeta @ carry
        variance = at.shock @ at.shock.mT + at.zeta @ variance @ at.zeta.mT
        if (rows := np.flatnonzero(gaps == gap)).size:
            weighted = np.linalg.solve(variance, carry)
            scores[:, rows] = (z[:, rows] - z[:, rows - 1] @ power.mT) @ weighted
            counts = np.bincount(data.firm[rows], minlength=firms)
            information += counts[:, None, None] * (carry.mT @ weighted)[:, None]
    return np.add.reduceat(scores, np.flatnonzero(data.first), axis=1), information
