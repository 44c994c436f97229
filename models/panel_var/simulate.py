"""Simulate the panel VAR for a panel's firms, years, exogenous variables and leaders."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data_prep.errors import OptionError, listing
from ..base import FROM_ZERO, require_known, require_numbers
from .arguments import VarArguments
from .layout import COMMON, Layout, Parts

_BOUNDS = dict.fromkeys(COMMON, (FROM_ZERO, np.inf))
_BOUNDS |= {"common_rho": (-1 - 1e-12, 1 + 1e-12), "nu": (0, np.inf)}


def draw_z(model: VarArguments, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(row, variable), with any common shocks. Under fixed effects first observations are kept."""
    data, layout = model.data, model.layout
    at, k = Parts.of(theta), data.size
    firms, age = data.firm[-1] + 1, data.year - data.year[data.first][data.firm]
    nu = at.nu[0, 0]
    scale = np.sqrt(nu / rng.chisquare(nu, (firms, 1))) if layout.student else 1

    def noise(root: np.ndarray) -> np.ndarray:
        return scale * rng.standard_normal((firms, k)) @ root.T

    common = np.zeros((len(age), k))
    if layout.common:
        year = data.year - data.year.min()
        paths = rng.standard_normal((len(model.industries), year.max() + 1, k))
        for now in range(1, paths.shape[1]):
            paths[:, now] += at.common[:, 1] * paths[:, now - 1]
        levels = at.common[:, 2] * rng.standard_normal((len(paths), 1, k))
        common = (levels + at.common[:, 0] * paths)[model.industry[data.firm], year]

    mean = at.level[:, 0] + layout.origin[:k] - at.slopes @ layout.origin[k:]
    fixed = layout.start == "fixed"
    first = (data.z(at.slopes) - common)[data.first] if fixed else mean + noise(at.initial)
    effects = at.drift[:, 0] + (first - mean) @ at.tilt.T + noise(at.effect)
    paths = np.zeros((age.max() + 1, firms, k))
    for now in range(1, len(paths)):
        paths[now] = paths[now - 1] @ at.zeta.T + effects + noise(at.shock)
    return first[data.firm] + paths[age, data.firm] + common


def draw_variables(model: VarArguments, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(row of the panel, variable), new in the sample's rows.

    Followers respond to the leaders' new values, so the years are drawn in turn.
    """
    data, slopes = model.data, Parts.of(theta).slopes
    z, rows = draw_z(model, theta, rng), np.flatnonzero(model.sample.keep)
    values, k = model.columns.copy(), data.size
    shifts = np.zeros((data.firm[-1] + 1, k))
    for year in np.unique(data.year):
        now = data.year == year
        drawn = z[now] + model.arrange(values)[now, k:] @ slopes.T
        if model.layout.start == "fixed":  # An entrant's first values stay, whatever its leader's.
            shifts[data.firm[now & data.first]] = (data.values[now, :k] - drawn)[data.first[now]]
        centre = model.centres[year, :k] if model.year_effects else 0
        values[rows[now], :k] = drawn + shifts[data.firm[now]] + centre
    return values[:, :k]


def true_theta(model: VarArguments, given: Mapping[str, Any]) -> np.ndarray:
    """`theta` from values under their reported names or their priors', and moderate defaults."""
    layout = model.layout
    known = reported(layout, np.zeros(layout.shape))
    require_known("parameter", given, {**known, **layout.free})
    free = [name for name in given if name not in known]
    if not free:
        return _from_moments(model, given)
    if moments := [name for name in given if name not in layout.free]:
        raise OptionError(
            f"{listing(moments)} and {listing(free)} describe the process in two different ways. "
            "Give the means and covariances, or the parameters that have priors."
        )
    theta = _from_moments(model, {})
    effect, order = Parts.of(theta).effect, np.ix_(layout.order, layout.order)
    effect[order] = _root("omega_a", (effect @ effect.T)[order])
    values = layout.named(theta)
    values |= {name: _checked(name, given[name], values[name].shape) for name in given}
    return layout.theta(layout.flatten(values))


def _from_moments(model: VarArguments, given: Mapping[str, Any]) -> np.ndarray:
    """By default the process has run for ever.

    A firm's first observation then reveals its effect, unless the model says that it does not.
    """
    layout, data = model.layout, model.data
    theta, k = np.zeros(layout.shape), data.size
    at, eye = Parts.of(theta), np.eye(k)
    shapes = {name: np.shape(each) for name, each in reported(layout, theta).items()}
    values = {name: _checked(name, value, shapes[name]) for name, value in given.items()}
    spread = np.ones(k) if layout.unit_diagonals else data.within_scale[:k]

    at.zeta[:] = values.get("zeta", (0.4 * eye + 0.1 / k) * np.outer(spread, 1 / spread))
    split, terms = len(layout.exogenous), len(layout.leader_terms)
    unit = spread[:, None] / data.within_scale[k:]
    at.slopes[:, :split] = values.get("B", 0.3 * unit[:, :split])
    if terms:
        sources = np.tile(spread[model.leading], model.leader_lags)
        crowd = model.leadership.others(np.ones((len(model.panel), 1))).max()
        default = 0.3 * spread[:, None] / sources / terms / crowd
        at.slopes[:, split:] = values.get("zeta_leader", default)
    for column, name in enumerate(layout.common):
        at.common[:, column] = values.get(name, 0.5 if name == "common_rho" else 0.3 * spread)
    at.nu[0] = values.get("nu", 6 * layout.student)
    shocks = values.get("omega_e", np.diag(spread**2))
    at.shock[:] = _root("omega_e", shocks)
    if layout.start == "fixed":
        difference = values.get("omega_difference", 1.5 * shocks)
        at.effect[:] = _root("omega_difference less omega_e", difference - shocks)
        at.drift[:, 0] = values.get("drift", 0)
        return theta

    effects = values.get("omega_a", np.diag(spread**2))
    stable = np.abs(np.linalg.eigvals(at.zeta)).max() < 0.99
    long_run = np.linalg.inv(eye - at.zeta) if stable else eye
    growth = np.linalg.inv(np.eye(k * k) - stable * np.kron(at.zeta, at.zeta))
    initial = long_run @ effects @ long_run.T + (growth @ shocks.ravel()).reshape(k, k)
    initial = values.get("omega_0", eye if layout.unit_diagonals else initial)
    settled = layout.start == "correlated" and not (layout.unit_diagonals or "omega_0" in values)
    cross = values.get("omega_0a", settled * long_run @ effects)
    at.initial[:] = _root("omega_0", initial)
    on_initial = np.linalg.lstsq(initial, cross)[0].T
    at.effect[:] = _root("omega_a, given omega_0 and omega_0a,", effects - on_initial @ cross)
    at.tilt[:] = on_initial - (eye - at.zeta)
    intercept = values.get("intercept", np.zeros(k))
    mean = values.get("initial_mean", long_run @ intercept)
    at.level[:, 0] = mean - layout.origin[:k] + at.slopes @ layout.origin[k:]
    at.drift[:, 0] = intercept - (eye - at.zeta) @ mean
    return theta


def reported(layout: Layout, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The values that describe a simulation."""
    return {str(name): each.to_numpy() for name, each in layout.dataset(theta).items()}


def _checked(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A number stands for a square matrix's diagonal. A row is never repeated to fill a matrix."""
    array = require_numbers(name, value, shape, *_BOUNDS.get(name, ()))
    if np.shape(value) not in ((), shape):
        raise OptionError(f"{name} must be one number or an array of shape {shape}, not {value!r}.")
    square = name == "zeta" or name.startswith("omega")
    return array * np.eye(shape[0]) if square and not np.ndim(value) else array


def _root(name: str, covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    if not np.allclose(covariance, covariance.T) or values[0] < -1e-10 * np.abs(values).max():
        raise OptionError(f"{name} must be symmetric and positive semi-definite.")
    root = np.linalg.qr((vectors * np.sqrt(values.clip(0))).T, mode="r").T
    return root * np.where(root.diagonal() < 0, -1, 1)
