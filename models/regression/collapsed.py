"""The regression's posterior in coordinates that a sampler can move in.

Coefficients and effects are sampled as departures from where a pilot regression says they would
be, given the parameters before them, and in units of their spread there. With own shocks, each
firm's effect and shock are integrated out: exactly for a normal outcome, and by Laplace's method
for counts.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from .. import shock_ops
from ..cautions import warn_of_fast_draws
from ..effects import Effects, summing
from ..priors import Prior
from ..shocks import draw_shocks
from ..tensors import CompiledDensity, Whitened
from . import generative, kernel
from .data import RegressionData
from .factors import Factor
from .likelihood import maximise
from .simulate import draw_outcome

_MOST_WHITENED = 2500  # levels, beyond which their dense root costs more than the likelihood


class NormalShocks(CompiledDensity):
    """`kernel.evaluate`, summed over firms."""

    parameters = 2
    source = kernel

    @staticmethod
    def evaluate(residuals: Any, scalars: Any, observed: Any, order: Any) -> Any:
        value, d_residuals, d_scalars = kernel.evaluate(
            residuals.copy(), scalars.copy(), observed.copy(), order.copy()
        )
        return (
            np.array(value.sum() if np.isfinite(value.sum()) else -np.inf),
            d_residuals,
            d_scalars,
        )


@dataclass(frozen=True, eq=False)
class Pilot:
    """A normal approximation to the likelihood: the linear predictor is near `target`."""

    target: np.ndarray
    """(row,), less the offset."""
    information: np.ndarray
    """(row,)"""

    @classmethod
    def of(cls, data: RegressionData) -> "Pilot":
        left = data.effects.weighted().residuals(data.x)
        x = data.x[:, np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(data.x, axis=0)]
        y = data.y + 0.05 * data.counts
        alpha = 0.2 if data.own_shocks and data.counts else None
        found = maximise(y, x, data.offset, data.weights, data.effects, data.family, alpha, most=12)
        information = found.projection.weights
        target = found.index - data.offset + found.scores / information
        if not data.counts:
            spare = max(len(y) - data.effects.rank - x.shape[1], 1)
            information = information / max(
                found.scores @ (y - found.index) / spare, 1e-4 * data.scale**2
            )
        return cls(target, information)


def add_regression(data: RegressionData, priors: Mapping[str, Prior]) -> None:
    """Fill the PyMC model in context."""
    pilot = Pilot.of(data)
    last = data.firms or data.carrier
    others = [each for each in data.factors if each != last]
    centre, root, levels = _coefficients(data, pilot, last, others, priors["beta"])
    whole = np.isinf(priors["beta"].scipy().support()).all()
    more = {"beta": {"default_transform": Whitened(centre, root)}} if whole else {}
    p = {k: x.create(k, generative.DIMS.get(k), **more.get(k, {})) for k, x in priors.items()}

    index = data.x @ p["beta"]
    if data.pooled:
        found = [generative.effects(data, factor, p) for factor in others]
    else:
        near = [levels[each][:, -1] - levels[each][:, :-1] @ p["beta"] for each in others]
        found = _whitened_effects(data, pilot, others, near, p)
    for factor, effect in zip(others, found, strict=True):
        index += effect[data.codes(factor)]
    if data.industries:
        index += _slopes(data, pilot, p, centre)
    if data.own_shocks:
        _add_integrated(data, index + data.offset, p)
        return
    if last:
        codes, (mean, sd) = data.codes(last), data.effect_prior(last, p)
        seen = np.bincount(codes, pilot.information)
        gap = pt.zeros(len(seen))[codes].inc(pilot.information * (pilot.target - index))
        precision = seen + sd**-2
        near = (gap + mean / sd**2) / precision
        index += _around(last.variable, mean, sd, near, precision**-0.5, last.dim)[codes]
    generative.observe(data, index + data.offset, p, generative.outcome(data))


def _whitened_effects(
    data: RegressionData, pilot: Pilot, others: list[Factor], near: list[Any], p: Mapping[str, Any]
) -> list[Any]:
    """The flat effects other than the carrier's, sampled as departures from `near`.

    Only the priors stop all years' effects from rising while all firms' fall, and likewise for
    any nested effects. The departures are whitened together, so that chains cross those ridges.
    """
    sizes = [data.codes(each).max() + 1 for each in others]
    if not 0 < sum(sizes) <= _MOST_WHITENED:
        units = (np.bincount(data.codes(each), pilot.information) ** -0.5 for each in others)
        return [
            _around(each.variable, *data.effect_prior(each, p), centre, unit, each.dim)
            for each, centre, unit in zip(others, near, units, strict=True)
        ]
    root, effects, departures = _effects_root(data, pilot, others), [], list[Any]()
    for factor, centre, end, size in zip(others, near, np.cumsum(sizes), sizes, strict=True):
        before, own = slice(end - size), slice(end - size, end)
        slopes = root[own, before] @ np.linalg.inv(root[before, before])
        implied = slopes @ pt.concatenate(departures) if departures else 0.0
        (mean, sd), transform = (
            data.effect_prior(factor, p),
            Whitened(np.zeros(size), root[own, own]),
        )
        raw = pm.Normal(
            f"{factor.variable}_raw",
            mean - centre - implied,
            sd,
            dims=factor.dim,
            default_transform=transform,
        )
        departures.append(implied + raw)
        effects.append(pm.Deterministic(factor.variable, centre + departures[-1], dims=factor.dim))
    return effects


def _effects_root(data: RegressionData, pilot: Pilot, others: list[Factor]) -> np.ndarray:
    """A lower triangular root of their covariance, with the carrier's effects integrated out."""
    assert data.carrier is not None
    codes = [data.codes(each) for each in (data.carrier, *others)]
    first, *rest = (summing(x, x.max() + 1, np.sqrt(pilot.information)) for x in codes)
    dummies, prior = sparse.vstack(rest), data.wide**-2.0
    cross, exactly_flat = first @ dummies.T, data.own_shocks and data.counts
    shrink = 1 / (np.bincount(codes[0], pilot.information) + prior * (not exactly_flat))
    products = dummies @ dummies.T
    seen = (products - cross.T @ sparse.diags_array(shrink) @ cross).toarray()
    # The second term outweighs rounding, where the data fit almost exactly.
    precision = seen + np.diag(prior + 1e-12 * products.diagonal())
    return np.tril(np.linalg.inv(np.linalg.cholesky(precision[::-1, ::-1]).T)[::-1, ::-1])


def _around(name: str, mean: Any, sd: Any, near: Any, unit: Any, dims: Any) -> Any:
    """A variable whose prior is N(mean, sd), sampled as its distance from `near` in `unit`s."""
    raw = pm.Normal(f"{name}_raw", (mean - near) / unit, sd / unit, dims=dims)
    return pm.Deterministic(name, near + unit * raw, dims=dims)


def _coefficients(
    data: RegressionData, pilot: Pilot, last: Factor | None, others: list[Factor], prior: Prior
) -> tuple[np.ndarray, np.ndarray, dict[Factor, np.ndarray]]:
    """beta's rough centre and covariance root, and the effects in each regressor and the target."""
    flat = [each for each in [last, *others] if each and not data.is_pooled(each)]
    effects = Effects([data.codes(each) for each in flat], len(data.y))
    projection, columns = (
        effects.weighted(pilot.information),
        np.column_stack([data.x, pilot.target]),
    )
    levels = dict(
        zip(flat, np.split(projection.levels(columns), effects.starts[1:-1]), strict=False)
    )
    for each in flat[1:]:  # The priors leave the level of the other effects to the first.
        levels[each] = levels[each] - levels[each].mean(axis=0)
    left = projection.residuals(columns)
    products = left.T @ (left * pilot.information[:, None])
    if last and data.is_pooled(last):
        codes = data.codes(last)
        sums = summing(codes, codes.max() + 1, pilot.information) @ left
        products -= sums.T @ (
            sums / (np.bincount(codes, pilot.information) + data.scale**-2)[:, None]
        )
    precision = products[:-1, :-1] + np.diag(np.broadcast_to(prior.spread**-2.0, len(data.terms)))
    unit = np.diag(precision) ** -0.5
    covariance = np.linalg.inv(precision * np.outer(unit, unit))
    return (
        unit * (covariance @ (unit * products[:-1, -1])),
        unit[:, None] * np.linalg.cholesky(covariance),
        levels,
    )


def _slopes(data: RegressionData, pilot: Pilot, p: Mapping[str, Any], centre: np.ndarray) -> Any:
    """(row,): what the industries' own slopes add."""
    assert data.industries is not None
    codes, x = data.codes(data.industries), data.varying_x(data.x)
    projection = data.effects.weighted(pilot.information)
    left, rest = (projection.residuals(each) for each in (x, pilot.target - data.x @ centre))
    total = summing(codes, codes.max() + 1, pilot.information)
    at = [data.terms.index(name) for name in data.varying]
    seen, pull = total @ left**2, total @ (left * rest[:, None])
    precision = seen + p["slope_sd"] ** -2
    near = (pull - seen * (p["beta"][at] - centre[at])) / precision
    dims = "industry", "varying"
    slopes = _around("slope_deviation", 0, p["slope_sd"], near, precision**-0.5, dims)
    return (slopes[codes] * x).sum(axis=1)


def _add_integrated(data: RegressionData, index: Any, p: Mapping[str, Any]) -> None:
    assert data.firms is not None
    (mean, sd), shape = data.effect_prior(data.firms, p), data.shocked.observed.shape
    mean, flat = mean + pt.zeros(shape[0]), not data.is_pooled(data.firms)
    scalars = pt.stack([p["own_rho"], p["own_sigma"], p.get("sigma", p.get("alpha", 0.0)), sd])

    def logp(_: Any, index: Any, mean: Any, scalars: Any) -> Any:
        if not data.counts:
            residuals = pt.zeros(shape)[data.cells].set(data.y - index - mean[data.cells[0]])
            return NormalShocks()(residuals, scalars, *kernel.layout(data.shocked.observed))[0]
        scalars = scalars[3].set(0 if flat else scalars[3] ** -2)
        base = pt.zeros(shape)[data.cells].set(index)
        return shock_ops.log_density(data.shocked, base, mean, scalars, flat)

    def random(index: Any, mean: Any, scalars: Any, rng: np.random.Generator, size: Any) -> Any:
        paths = draw_shocks(scalars[0], scalars[1], data.shocked.observed, rng)
        if flat and data.counts:
            warn_of_fast_draws()
            return data.shocked.given_totals(data.grid(index) + paths, scalars[2], rng)[data.cells]
        paths += rng.normal(mean, scalars[3])[:, None]
        noise = {"alpha" if data.counts else "sigma": scalars[2]}
        return draw_outcome(data.family, index + paths[data.cells], noise, 1, rng)

    y = generative.outcome(data)
    pm.CustomDist(
        "y",
        index,
        mean,
        scalars.astype("float64"),
        logp=logp,
        random=random,
        signature="(row),(firm),(four)->(row)",
        dtype=str(y.dtype),
        observed=y,
        dims="row",
    )
