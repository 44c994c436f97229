"""The investment model in PyMC.

The sampler moves the coordinates of `dynamics`, with lambda[0], `rd_impact` and `trend_sd`
positive. `rho_raw` carries both rho and the sign of technology's part in growth, so that chains
pass through rho = 1 from one sign to the other. The paper's signs are restored afterwards.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import wrap_py

from ..priors import Prior
from ..tensors import CompiledDensity
from . import dynamics, likelihood, wild_years
from .likelihood import Patterns


def add_factor_model(
    z: np.ndarray, patterns: Patterns, gestation: int, priors: Mapping[str, Prior]
) -> None:
    """Fill the PyMC model in context. `nu` and `stretch` are in it if they have priors."""
    part = {name: priors[name].create(name) for name in ("a", "sigma_z", "sigma_e")}
    late = len(dynamics.lag_labels(gestation)["late_lag"])
    part |= {name: priors[name].create(name, "late_lag", shape=late) for name in ("beta", "eta")}
    part["lambda"] = _lambda(priors["lambda"], gestation)
    part["sigma_x"] = priors["sigma_x"].create("sigma_x")
    part["impact"] = priors["rd_impact"].create("rd_impact")
    part["trend"] = priors["trend_sd"].create("trend_sd")
    part["turn"] = _turn(priors["rho"])

    delta0, _ = dynamics.technology(part)
    sign = pt.switch(delta0 < 0, 1.0, -1.0)
    pm.Deterministic("delta0", sign * delta0)
    pm.Deterministic("gamma0", part["impact"] / delta0)
    if _symmetric(priors["sigma_y"]):
        # The same law either way, and this way the density has no step where delta0 is zero.
        part["sigma_y"] = priors["sigma_y"].create("sigma_y_raw")
        pm.Deterministic("sigma_y", sign * part["sigma_y"])
    else:
        part["sigma_y"] = sign * priors["sigma_y"].create("sigma_y")

    coordinates = pt.concatenate([pt.atleast_1d(part[name]) for name in dynamics.COORDINATES])
    pm.Deterministic("coordinates_raw", coordinates, dims="coordinate")
    stack = dynamics.autocovariances_of(part, gestation, patterns.lags, pt)
    nu = priors["nu"].create("nu") if "nu" in priors else np.inf
    wild = [priors["stretch"].create("stretch", "series")] if "stretch" in priors else []
    arrange = patterns.by_firm if "nu" in priors or wild else patterns.compressed
    _observe(z, patterns, arrange, stack, pt.cast(nu, "float64"), *wild)


def start_at(point: np.ndarray, gestation: int, priors: Mapping[str, Prior]) -> dict[str, Any]:
    """The free variables at the coordinates `point`, moved inside their priors' ranges."""
    part = dynamics.split(point, gestation)
    part["rd_impact"], part["trend_sd"] = np.abs(part["impact"]), np.abs(part["trend"])
    values = {
        name: np.clip(part[name], *(prior.scipy().ppf(p) for p in (1e-3, 1 - 1e-3)))
        for name, prior in priors.items()
        if name in part
    }
    first, *later = values.pop("lambda")
    start = {name: value if name in dynamics.DIMS else value[0] for name, value in values.items()}
    start["lambda0_raw"] = max(first, _positive_quantile(_element(priors["lambda"], 0), 0.01))
    start |= {f"lambda{j}_raw": value for j, value in enumerate(later, start=1)}
    start["rho_raw"] = (np.sign(part["trend"]) * part["turn"])[0]
    if _symmetric(priors["sigma_y"]):
        start["sigma_y_raw"] = start.pop("sigma_y")
    return start | ({"nu": priors["nu"].scipy().ppf(0.1)} if "nu" in priors else {})


def _symmetric(prior: Prior) -> bool:
    quantiles = prior.scipy().ppf([0.1, 0.4, 0.6, 0.9])
    return bool(np.allclose(quantiles, -quantiles[::-1], atol=0))


def _element(prior: Prior, index: int) -> Prior:
    arguments = {key: each[index] if each.ndim else each for key, each in prior.arguments.items()}
    return Prior(prior.distribution, **arguments)


def _positive_quantile(prior: Prior, probability: Any) -> Any:
    return prior.scipy().isf((1 - probability) * prior.scipy().sf(0))


def _lambda(prior: Prior, gestation: int) -> Any:
    """lambda, with its first element's prior cut off at zero."""
    first = _element(prior, 0)
    lower, upper = first.scipy().support()
    head = pm.CustomDist(
        "lambda0_raw",
        logp=lambda value: pm.logp(first.dist(), value) - first.scipy().logsf(0),
        random=lambda rng, size: _positive_quantile(first, rng.random(size)),
        support_point=lambda rv, size: pt.full_like(rv, _positive_quantile(first, 0.5)),
        default_transform=pm.distributions.transforms.Interval(
            max(lower, 0.0), upper if np.isfinite(upper) else None
        ),
    )
    later = [_element(prior, j).create(f"lambda{j}_raw") for j in range(1, gestation)]
    return pm.Deterministic("lambda", pt.stack([head, *later]), dims="early_lag")


def _turn(prior: Prior) -> Any:
    """The signed coordinate `turn`, with either sign equally likely and `prior` on rho."""
    lower, upper = prior.scipy().support()

    def logp(value: Any) -> Any:
        share = pt.tanh(value) ** 2
        slope = np.log(upper - lower) + pt.log(share) / 2 - 2 * pt.log(pt.cosh(value))
        return pm.logp(prior.dist(), upper - (upper - lower) * share) + slope

    def random(rng: np.random.Generator, size: Any) -> np.ndarray:
        share = (upper - prior.scipy().rvs(size or (), rng)) / (upper - lower)
        return rng.choice([-1, 1], size or ()) * np.arctanh(np.sqrt(share))

    raw = pm.CustomDist(
        "rho_raw", logp=logp, random=random, support_point=lambda rv, size: pt.full_like(rv, 0.3)
    )
    gap = 1 - upper + (upper - lower) * pt.tanh(raw) ** 2
    pm.Deterministic("rho", 1 - gap)
    return pt.sign(raw) * pt.sqrt(gap / (2 - gap))


def _observe(
    z: np.ndarray, patterns: Patterns, arrange: Any, stack: Any, nu: Any, *stretch: Any
) -> None:
    layout, density = arrange(z)[1], _WildDensity() if stretch else _LogDensity()

    def logp(value: Any, _: Any, *parameters: Any) -> Any:
        # PyTensor runs this once, while compiling, since the data are constant.
        rows = wrap_py([pt.dmatrix], [pt.dmatrix])(lambda data: arrange(data)[0])
        return density(*parameters, rows(pt.dmatrix.filter_variable(value)), *layout.arrays)[0]

    def random(_: Any, stack: Any, nu: Any, *stretch: Any, rng: Any, size: Any) -> np.ndarray:
        drawn = patterns.draw(stack, float(nu), rng)
        return wild_years.untame(drawn, wild_years.knees(stack), *stretch) if stretch else drawn

    pm.CustomDist(
        "z",
        np.zeros(z.shape),
        stack,
        nu,
        *stretch,
        logp=logp,
        random=random,
        signature=f"(row,series),(lag,before),(){',(series)' * len(stretch)}->(row,series)",
        observed=z,
        dims=("row", "series"),
    )


class _LogDensity(CompiledDensity):
    """The sum of `likelihood.log_density`, with its slopes in the covariances and in `nu`."""

    parameters = 2
    source = likelihood

    @staticmethod
    def evaluate(
        stack: Any, nu: Any, rows: Any, years: Any, edges: Any, sizes: Any, shares: Any
    ) -> Any:
        values, slopes, nu_slope = likelihood.log_density(
            stack.copy(),
            nu.item(),
            rows.copy(),
            years.copy(),
            edges.copy(),
            sizes.copy(),
            shares.copy(),
        )
        return np.array(values.sum()), slopes, np.array(nu_slope)


class _WildDensity(CompiledDensity):
    """The same for `wild_years.log_density`, with the slopes in `stretch` too."""

    parameters = 3
    source = wild_years

    @staticmethod
    def evaluate(
        stack: Any, nu: Any, stretch: Any, rows: Any, years: Any, edges: Any, sizes: Any, ones: Any
    ) -> Any:
        data = rows.copy(), years.copy(), edges.copy(), sizes.copy(), ones.copy()
        values, slopes, nu_slope, stretch_slopes = wild_years.log_density(
            stack.copy(), nu.item(), stretch.copy(), *data
        )
        return np.array(values.sum()), slopes, np.array(nu_slope), stretch_slopes
