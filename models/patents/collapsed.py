"""The patent model in PyMC.

It is the model of `LatentFactorPoisson`, rewritten where a literal transcription stalls:

- Poisson firm effects are conditioned out, which leaves a multinomial for each firm. This
  equals a flat prior on them. Negative binomial effects cannot be, so the sampler moves each
  firm's mean intensity, which the other parameters hardly affect.
- Firm effects absorb the factor's level, so it is integrated out and only the shape is left.
- The factor, each loading and each coefficient move in units that follow their conditional
  posterior: centred where the data are strong, non-centred where the prior is.
- The mean loading keeps its sign while sampling, and the sign is normalised afterwards.
- Own shocks and pooled effects are integrated out by Laplace's method, firm by firm. Each fit
  measures what that approximation costs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.fft import dct
from scipy.linalg import helmert

from .. import shock_ops
from ..cautions import warn_of_fast_draws
from ..priors import Prior
from ..shocks import ShockLaw
from ..tensors import offer_sum
from . import factor, ops
from .data import CountData, decay
from .simulate import replicate
from .values import integrated


def add_counts_model(data: CountData, priors: Mapping[str, Prior]) -> None:
    """Fill the PyMC model in context. The priors' names say which parts it has."""
    alpha = priors["alpha"].create("alpha") if "alpha" in priors else 0.0
    own = [priors[x].create(x) if x in priors else 0.0 for x in ("own_rho", "own_sigma")]
    # Per observation, by firm. A persistent shock hides more than its innovation's variance.
    noise = alpha + own[1] ** 2 * (1 + len(data.years) / 6) if "own_sigma" in priors else alpha
    mean_count = data.mean_counts
    information = mean_count / (1 + noise * mean_count)

    observable = _observable(data, priors)
    loadings, shape = _latent(data, priors, information, _yearly(data, own, alpha))
    known = observable + data.offset if data.offset.any() else observable
    index = known + pt.shape_padright(loadings) * shape
    if integrated(priors):
        _add_integrated(data, priors, index, observable, [*own, alpha])
        return
    index = data.masked(index, pt)
    log_shares = index - pt.logsumexp(index, axis=1, keepdims=True)

    if "alpha" in priors:
        level = priors["log_mean"].create("log_mean", dims="firm") + np.log(data.periods)
        log_mean = level[:, None] + log_shares
        total = ops.log_density(data, known, loadings, shape, level, _size(alpha))
        counts = pm.CustomDist(
            "counts",
            log_mean.ravel()[np.flatnonzero(data.observed)],
            alpha,
            logp=_negative_binomial_logp,
            random=_negative_binomial_random,
            dtype="int64",
            observed=data.counts[data.observed].astype("int64"),
            dims="row",
        )
    else:
        # pm.Multinomial takes probabilities, whose zeros in gaps have no finite gradient.
        total = ops.log_density(data, known, loadings, shape)
        counts = pm.CustomDist(
            "counts",
            log_shares,
            data.totals.astype("int64"),
            logp=_multinomial_logp,
            random=_multinomial_random,
            signature="(year),()->(year)",
            dtype="int64",
            observed=data.counts.astype("int64"),
            dims=("firm", "year"),
        )
    offer_sum(counts, total)


def _add_integrated(
    data: CountData, priors: Mapping[str, Prior], index: Any, observable: Any, scalars: list[Any]
) -> None:
    flat, centre, precision = "effect_sd" not in priors, pt.zeros(len(data.counts)), 0.0
    if not flat:
        centre += priors["effect_mean"].create("effect_mean") - (data.anchor * observable).sum(1)
        if "effect_slope" in priors:
            slopes = priors["effect_slope"].create("effect_slope", "effect_term")
            centre += data.covariates.to_numpy() @ slopes
        precision = priors["effect_sd"].create("effect_sd") ** -2

    def random(
        base: np.ndarray, centre: np.ndarray, scalars: Any, rng: np.random.Generator, size: Any
    ) -> np.ndarray:
        warn_of_fast_draws()
        return replicate(data, base, replace(ShockLaw(*scalars), effect_mean=centre), rng)

    pm.CustomDist(
        "counts",
        index,
        centre,
        pt.stack([*map(pt.as_tensor, scalars), precision]).astype("float64"),
        logp=lambda _, base, centre, scalars: shock_ops.log_density(
            data.shocked, base, centre, scalars, flat
        ),
        random=random,
        signature="(firm,year),(firm),(four)->(firm,year)",
        dtype="int64",
        observed=data.counts.astype("int64"),
        dims=("firm", "year"),
    )


class _StretchZero(Transform):
    """Maps the real line onto (-1, 1), magnifying a `width` around zero.

    The data identify kappa0 * kappa1, so kappa1's density has a spike like 1 / |kappa1|.
    """

    name = "stretched"

    def __init__(self, width: float) -> None:
        self.width = width

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.arcsinh(value / pt.sqrt(1 - value**2) / self.width)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.tanh(pt.arcsinh(self.width * pt.sinh(value)))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        odds = self.width * pt.sinh(value)
        return pt.log(self.width * pt.cosh(value)) - 1.5 * pt.log1p(odds**2)


def _observable(data: CountData, priors: Mapping[str, Prior]) -> Any:
    firms, years, size = data.impulses.shape
    if not size:
        return np.zeros((firms, years))
    dynamic, overdispersed = "kappa1" in priors, "alpha" in priors or data.own_shocks
    polynomial = _information_polynomial(data, years if dynamic else 1, overdispersed)
    information = polynomial[0]
    if dynamic:
        # Within the spike, the prior says more about kappa0 than the data do. Magnifying it
        # fully would tune the step for the spike alone, and diverge on its shoulders.
        spike = 1 / np.sqrt(1 + polynomial[2, -1] * priors["kappa0"].spread ** 2)
        width = np.sqrt(spike)
        whole_range = np.allclose(priors["kappa1"].scipy().support(), (-1, 1))
        transform = {"default_transform": _StretchZero(width)} if whole_range else {}
        kappa1 = priors["kappa1"].create("kappa1", **transform)
        information = information + kappa1 ** np.arange(1.0, len(polynomial)) @ polynomial[1:]

    def coefficient(name: str, at: slice | int, dims: str | None) -> Any:
        unit = 1 / pt.sqrt(information[at] + priors[name].spread ** -2)
        return pt.atleast_1d(priors[name].create(name, dims, unit))

    parts = [coefficient("beta", slice(len(data.terms)), "term")] if data.terms else []
    parts += [coefficient("kappa0", -1, None)] if dynamic else []
    impulses = (data.impulses.reshape(-1, size) @ pt.concatenate(parts)).reshape((firms, years))
    return impulses @ decay(kappa1, years, pt) if dynamic else impulses


def _information_polynomial(data: CountData, lags: int, overdispersed: bool) -> np.ndarray:
    """(power, coefficient): each coefficient's rough information, as a polynomial in kappa1."""
    mean_count = data.mean_counts
    weights = mean_count / (1 + 0.1 * overdispersed * mean_count)
    inside = data.observed[..., None]
    lagged = np.zeros((lags, *data.impulses.shape))
    for lag in range(lags):
        lagged[lag, :, lag:] = data.impulses[:, : data.impulses.shape[1] - lag]
    lagged -= (lagged * inside).sum(axis=2, keepdims=True) / data.periods[:, None, None]
    lagged *= inside * np.sqrt(weights)[:, None, None]
    products = np.einsum("aftk,bftk->abk", lagged, lagged)
    polynomial = np.zeros((2 * lags - 1, data.impulses.shape[2]))
    np.add.at(polynomial, np.add.outer(np.arange(lags), np.arange(lags)), products)
    return polynomial


def _yearly(data: CountData, own: list[Any], alpha: Any) -> Any:
    """With own shocks: the counts' information about each cosine wave in the factor's path."""
    if not data.own_shocks:
        return None
    years = len(data.years)
    hidden = own[1] ** 2 / _spectral_precision(own[0], years)
    # A few sizes of firm stand for them all.
    parts = np.array_split(np.argsort(data.mean_counts), min(8, len(data.counts)))
    means = np.array([(data.totals[at].sum() + 0.1) / data.periods[at].sum() for at in parts])
    present = np.array([data.periods[at].sum() / years for at in parts])
    return present @ (1 / (1 / means[:, None] + alpha + hidden))


def _spectral_precision(rho: Any, years: int) -> Any:
    """An AR(1)'s precision along each cosine wave but the constant."""
    return 1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(1, years) / years)


def _latent(data: CountData, priors: Mapping[str, Prior], information: Any, waves: Any) -> Any:
    """The loadings, one or (firm,), and the factor less its mean."""
    years = len(data.years)
    yearly = (information @ data.observed).mean() if waves is None else waves
    rho = priors["rho"].create("rho")
    if "sigma_spread" not in priors:
        sigma = priors["sigma"].create("sigma")
        shape = _factor_shape(rho, sigma**2 * yearly, years)
        pm.Deterministic("factor_shape", shape, dims="year")
        return sigma, shape

    mean, spread = _mean_and_spread(priors["sigma"], priors["sigma_spread"])
    size = mean**2 + spread**2
    shape = _factor_shape(rho, size * yearly, years)
    by_firm = information * data.periods
    by_group = pt.inc_subtensor(pt.zeros(len(data.group_labels))[data.groups], by_firm)
    # The prior's share of each loading's precision: near 0 for large firms, 1 for small ones.
    share = 1 / (1 + spread**2 * by_group * (shape**2).mean())
    unit = spread * pt.sqrt(share)
    raw = pm.Normal("loadings_raw", mean * (1 - share) / unit, spread / unit, dims="group")
    loadings = mean * share + unit * raw

    sign = pt.switch(mean < 0, -1.0, 1.0)
    pm.Deterministic("sigma", sign * mean)
    pm.Deterministic("sigma_spread", spread)
    pm.Deterministic("loadings", sign * loadings, dims="group")
    pm.Deterministic("factor_shape", sign * shape, dims="year")
    return loadings[data.groups], shape


def _factor_shape(rho: Any, signal: Any, years: int) -> Any:
    """The factor less its mean. `signal` is the information about it in a year, or by wave."""
    # (year - 1, year): orthonormal, and orthogonal to a constant
    basis, scale = helmert(years), pt.sqrt(1 + signal) * np.ones(years - 1)
    if signal.ndim:  # Own shocks hide the slow waves, which must then move with their prior.
        basis = dct(np.eye(years), norm="ortho", axis=0)[1:]
        scale = pt.sqrt(_spectral_precision(rho, years) + signal)

    def logp(value: Any, rho: Any, scale: Any, _: Any) -> Any:
        shape = (value / scale) @ basis
        level, level_precision = factor.level_given_shape(shape, rho)
        path = shape + level
        squares = (1 - rho**2) * path[0] ** 2 + ((path[1:] - rho * path[:-1]) ** 2).sum()
        constant = pt.log((1 - rho**2) * years / level_precision)
        return (constant - squares - pt.log(2 * np.pi * scale**2).sum()) / 2

    def random(rho: Any, scale: Any, _: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        paths = factor.draw_paths(np.broadcast_to(rho, size or np.shape(rho)), years, rng)
        return scale * (paths @ basis.T)

    raw = pm.CustomDist(
        "factor_raw",
        rho,
        scale,
        np.zeros(years - 1),
        logp=logp,
        random=random,
        support_point=lambda rv, size, rho, scale, zeros: zeros,
        signature="(),(contrast),(contrast)->(contrast)",
    )
    return (raw / scale) @ basis


def _mean_and_spread(mean_prior: Prior, spread_prior: Prior) -> tuple[Any, Any]:
    """The loadings' signed mean and their spread, sampled as log size and inverse-sinh ratio.

    The data fix the ratio far better than the size, which trades off against the factor's.
    """

    def unpack(value: Any) -> tuple[Any, Any]:
        return pt.exp(value[0]) * pt.tanh(value[1]), pt.exp(value[0]) / pt.cosh(value[1])

    def logp(value: Any, _: Any) -> Any:
        mean, spread = unpack(value)
        density = pm.logp(mean_prior.dist(), abs(mean)) + pm.logp(spread_prior.dist(), spread)
        return density - np.log(2) + value[0] + pt.log(spread)

    def random(_: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        mean, spread = (p.scipy().rvs(size or (), rng) for p in (mean_prior, spread_prior))
        ratio = rng.choice([-1, 1], size or ()) * mean / spread
        return np.stack([np.log(np.hypot(mean, spread)), np.arcsinh(ratio)], axis=-1)

    mean, spread = mean_prior.scipy().median(), spread_prior.scipy().median()
    raw = pm.CustomDist(
        "sigma_raw",
        np.array([np.log(np.hypot(mean, spread)), np.arcsinh(mean / spread)]),
        logp=logp,
        random=random,
        support_point=lambda rv, size, middle: middle,
        signature="(pair)->(pair)",
    )
    return unpack(raw)


def _multinomial_logp(counts: Any, log_shares: Any, totals: Any) -> Any:
    arrangements = pt.gammaln(totals + 1.0) - pt.gammaln(counts + 1.0).sum(axis=-1)
    return arrangements + (counts * log_shares).sum(axis=-1)


def _multinomial_random(
    log_shares: np.ndarray, totals: np.ndarray, rng: np.random.Generator, size: Any
) -> np.ndarray:
    warn_of_fast_draws()
    shares = np.exp(log_shares)
    return rng.multinomial(totals, shares / shares.sum(axis=-1, keepdims=True), size=size)


def _size(alpha: Any) -> Any:
    return 1 / (alpha + 1e-10)  # Beyond that, the gamma functions' difference is rounding.


def _negative_binomial_logp(counts: Any, log_mean: Any, alpha: Any) -> Any:
    """With one logarithm for each row, where PyMC's takes four."""
    size = _size(alpha)
    kernel = counts * log_mean - (counts + size) * pt.log1p(pt.exp(log_mean) / size)
    return ops.without_means(counts, size) + kernel


def _negative_binomial_random(
    log_mean: np.ndarray, alpha: np.ndarray, rng: np.random.Generator, size: Any
) -> np.ndarray:
    warn_of_fast_draws()
    return rng.negative_binomial(1 / alpha, 1 / (1 + alpha * np.exp(log_mean)), size)
