"""The production function's equations in PyMC. `likelihood` states them in text."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from ...data_prep.errors import OptionError
from ..priors import Prior
from ..tensors import stationary_paths
from .likelihood import DIMS, System, mean_output
from .spells import Spells
from .waves import add_common_shocks


def production_function(spells: Spells, priors: Mapping[str, Prior]) -> None:
    """Output, given productivity and the inputs. Names that end in `_raw` are standard normal."""
    (spell, position), year = spells.places, spells.data.sample.year_index
    p = parameters(spells, priors)
    z = pm.Data("z", spells.regressors[:, spells.exogenous], dims=("row", "exogenous"))
    origin = pm.Data("origin", spells.year_centres, dims=("sample_year", "variable"))

    scale = pt.ones(len(spell))
    if spells.student:
        scale = pm.Gamma("precision", p["nu"] / 2, p["nu"] / 2, dims="spell")[spell] ** -0.5
    effect = scale * pm.Normal("eta_raw", dims="spell")[spell]
    shock = scale * pm.Normal("xi_raw", dims="row")
    eta = pm.Deterministic("eta", p["sigma_eta"] * effect, dims="row")
    xi = spells.padded(p["sigma_xi"] * shock[:, None])
    paths = stationary_paths(p["rho"], xi, position.max() + 1)
    omega = pm.Deterministic("omega", paths[spell, position], dims="row")

    mean = z @ p["beta"][spells.exogenous] + p["intercept"][spells.period[year]] + eta + omega
    if spells.common_shocks:
        mean += add_common_shocks(spells, p).ravel()[spells.cells]
    if len(spells.endogenous):
        w, u = input_choices(spells, p, z, origin[year, :-1], scale, effect, shock, omega)
        mean += spells.with_lags(w, pt.zeros(len(spell)), pt) @ p["beta"][spells.endogenous]
        mean += (position > 0) * (u[:, spells.flexible] * p["timing"]).sum(axis=1)
    mean, sd = pm.Deterministic("mean", mean, dims="row"), p["sigma_v"] * scale
    if spells.data.own_lags.any():
        output_with_lags(spells, mean, p["beta"][spells.endogenous], sd)
    else:
        pm.Normal("output", mean, sd, observed=spells.values[:, -1], dims="row")


def input_choices(
    spells: Spells, p: Any, z: Any, origin: Any, scale: Any, effect: Any, shock: Any, omega: Any
) -> tuple[Any, Any]:
    """The inputs, which respond to productivity, and their own shocks: both (row, endogenous)."""
    rows, position = np.arange(len(spells.values)), spells.places[1]
    first, before, opening = position[:, None] == 0, rows - (position > 0), rows - position
    each = np.eye(len(spells.endogenous))
    chosen, flexible = each[spells.chosen], each[spells.flexible]
    z = z - spells.regressors[:, spells.exogenous].mean(axis=0)

    loadings = pt.stack([p["first_on_eta"], p["first_on_omega"]], axis=1)
    whiten = pt.linalg.inv(pt.linalg.cholesky(each + loadings @ loadings.T))
    first_root = lower(p["first_links"], p["first_sigma"], len(each)) @ whiten
    usual = origin + p["first_mean"] + z @ p["first_on_exogenous"].T
    at_first = usual + pt.stack([effect, shock], axis=1) @ (first_root @ loadings).T

    drift = p["drift"].T[spells.later_period[spells.data.sample.year_index]]
    moves = drift + z @ p["on_exogenous"].T + pt.outer(effect, p["on_eta"])
    later = origin + (moves + pt.outer(omega[before], p["on_omega"])) @ chosen
    later += pt.outer(p["sigma_xi"] * shock, p["response"]) @ flexible
    later_root = chosen.T @ lower(p["links"], p["sigma_u"], len(chosen)) @ chosen

    def mean(w: Any, given: Any, origin: Any, usual: Any, *slopes: Any) -> Any:
        terms = (w - origin)[before], (w - usual)[opening], spells.last_changes(w - origin)
        return given + ~first * sum(x @ slope.T for x, slope in zip(terms, slopes, strict=False))

    names = ["persistence", "on_first", *["momentum"] * spells.momentum]
    slopes = [chosen.T @ p[name] @ chosen for name in names]
    arguments = [pt.where(first, at_first, later), origin, usual, *slopes]
    root = scale[:, None, None] * pt.where(first[..., None], first_root, later_root)
    data = {"observed": spells.values[:, :-1], "dims": ("row", "endogenous")}
    w = Recursive("inputs", mean, arguments, root, position, first | chosen.any(axis=0), **data)
    return w, w - mean(w, *arguments)


def output_with_lags(spells: Spells, mean: Any, beta: Any, sd: Any) -> Any:
    """Output where the formula lags it. `mean` already has the lags from before each spell."""
    none = np.zeros(spells.values[:, :-1].shape)

    def full_mean(y: Any, mean: Any, beta: Any) -> Any:
        return mean + spells.with_lags(none, y, pt) @ beta

    data = {"observed": spells.values[:, -1], "dims": "row"}
    return Recursive("output", full_mean, [mean, beta], sd[:, None, None], spells.places[1], **data)


def Recursive(
    name: str,
    mean: Callable[..., Any],
    arguments: Sequence[Any],
    root: Any,
    position: np.ndarray,
    random: Any = True,
    **data: Any,
) -> Any:
    """Normal values whose `mean(values, *arguments)` reads the earlier years of their spell.

    `root`, (row, column, column), is the Cholesky factor of each row's shocks. Entries outside the
    mask `random` have no density: a lagged term is read only in a spell's first year, and is
    taken from the variable that it lags afterwards.
    """
    shape = np.shape(data["observed"])
    used = np.broadcast_to(random, (len(position), int(np.prod(shape[1:]))))

    def dist(root: Any, *arguments_and_size: Any) -> Any:
        noise = pm.Normal.dist(size=used.shape)
        values = shocks = (root * noise[:, None]).sum(axis=2).reshape(shape)
        for _ in range(position.max() + 1):  # Each pass settles one more year.
            values = mean(values, *arguments_and_size[:-1]) + shocks
        return values

    def logp(values: Any, root: Any, *arguments: Any) -> Any:
        shocks = (values - mean(values, *arguments)).reshape(used.shape) * used
        root = root + ~used[..., None] * np.eye(used.shape[1])
        noise = pt.linalg.solve_triangular(root, shocks, lower=True, b_ndim=1, check_finite=False)
        density = pm.logp(pm.Normal.dist(), noise) - pt.log(pt.diagonal(root, axis1=1, axis2=2))
        return (density * used).reshape(shape)

    def start(*_: Any) -> Any:
        return pt.zeros(shape)

    return pm.CustomDist(name, root, *arguments, dist=dist, logp=logp, support_point=start, **data)


def lower(links: Any, sizes: Any, count: int) -> Any:
    """The Cholesky factor (I + links) * sizes, where `links` lie below the diagonal."""
    return pt.eye(count)[np.tril_indices(count, -1)].set(links) * sizes


def parameters(spells: Spells, priors: Mapping[str, Prior]) -> dict[str, Any]:
    """Every parameter with its prior. Those that the formula has no use for are empty.

    The prior of `year_effect` is for data that are measured from their means, which would cancel
    a change in the data. So the free variable is `intercept`, the same in the user's units.
    """
    if not spells.data.year_effects and np.ptp(spells.year_centres, axis=0).any():
        raise OptionError("Without year effects, the generative form needs a constant origin.")
    p = {name: pt.zeros(places.shape) for name, places in System(spells).at.items()}
    p |= {k: x.create(k, DIMS[k] or None) for k, x in priors.items() if k != "year_effect"}
    if spells.data.inputs.any():
        pm.Deterministic("returns_to_scale", spells.data.returns_to_scale(p["beta"]))
    shift = mean_output(spells, p["beta"])[spells.period_years]

    def shifted(shift: Any, size: Any) -> Any:
        return priors["year_effect"].dist(size=size) + shift

    p["intercept"] = pm.CustomDist(
        "intercept", shift, dist=shifted, dims="year", default_transform=_Centred()
    )
    pm.Deterministic("year_effect", p["intercept"] - shift, dims="year")
    return p


class _Centred(Transform):
    """Samplers move `intercept` less its shift, which is far less correlated with `beta`."""

    name = "centred"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value - inputs[1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value + inputs[1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value)
