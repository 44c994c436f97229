"""What follows from posterior draws of the patent model, in NumPy."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from ..arrays import SAMPLE_DIMS
from ..base import Discrepancy
from ..counts import density_constant, density_penalty
from ..pointwise import pointwise
from ..shocks import approximation_warning
from . import factor, simulate
from .data import CountData, draw_counts
from .values import CountValues, integrated


def recover(
    data: CountData, coords: Mapping[str, list], posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Draw the factor's level and the firm effects from their conditional laws."""
    shape, rho = posterior["factor_shape"].to_numpy(), posterior["rho"].to_numpy()
    level, precision = factor.level_given_shape(shape, rho)
    paths = posterior["factor_shape"].copy(
        data=shape + rng.normal(level, precision**-0.5)[..., None]
    )
    draws = CountValues.each(data, posterior.assign(factor=paths))
    if integrated(posterior):
        first = np.arange(len(data.counts)), data.shocked.first
        mu = np.array([data.shocked.draw(x.base, x.law, rng, 1)[first] for x in draws])
        mu = mu.reshape(*rho.shape, -1)
    else:
        if "log_mean" in posterior:
            log_totals = posterior["log_mean"].to_numpy() + np.log(data.periods)
        else:
            log_totals = np.log(rng.gamma(data.totals, size=(*rho.shape, len(data.totals))))
        mu = log_totals - np.reshape([data.log_total(x.base) for x in draws], log_totals.shape)
    return {
        "factor": paths,
        "mu": xr.DataArray(mu, {"firm": coords["firm"]}, (*SAMPLE_DIMS, "firm")),
    }


def log_likelihood(data: CountData, rows: pd.Index, posterior: xr.Dataset) -> xr.Dataset:
    """By row for the paper's negative binomial, and otherwise by firm."""
    by_row = "alpha" in posterior and not integrated(posterior)
    dim, labels = ("row", rows.to_numpy()) if by_row else ("firm", posterior["firm"].to_numpy())
    return xr.Dataset({"counts": pointwise(partial(_density, data), posterior, dim, labels)})


def _density(data: CountData, values: Mapping[Any, np.ndarray]) -> np.ndarray:
    draw = CountValues.of(data, values)
    if integrated(values):
        return data.shocked.integrate(draw.base, draw.law).value
    if "alpha" in values:
        counts, places = data.distinct_counts
        log_mean, seen = draw.log_intensity[data.observed], counts[places]
        kernel = seen * log_mean - density_penalty(seen, np.exp(log_mean), draw.alpha)
        return density_constant(counts, draw.alpha)[places] + kernel
    log_mean = draw.log_intensity
    shares = (data.counts * log_mean).sum(axis=1) - data.totals * data.log_total(log_mean)
    return data.arrangements + shares


def approximation(data: CountData, draws: xr.Dataset) -> tuple[dict[str, float], list[str]]:
    """What Laplace's method costs, from a few `draws`, as a statistic and perhaps a warning."""
    if not integrated(draws):
        return {}, []
    values = CountValues.each(data, draws)
    bound, said = approximation_warning(data.shocked.correction(x.base, x.law, 0) for x in values)
    return {"laplace_error_in_se": bound}, said


def discrepancies(
    data: CountData, draws: xr.Dataset, rng: np.random.Generator
) -> list[Discrepancy]:
    """Dispersion, zeros and the residuals' persistence, observed and replicated."""
    overdispersed = "alpha" in draws
    results = []
    for draw in CountValues.each(data, draws):
        log_mean, spread = data.masked(draw.log_intensity), draw.alpha
        if integrated(draws):
            # New own shocks, since those fitted to these counts would flatter the model.
            mean = softmax(log_mean, axis=1) * data.totals[:, None]
            replicate = simulate.replicate(
                data, log_mean, replace(draw.law, effect_precision=0), rng
            )
            spread += draw.law.sigma**2
        elif overdispersed:
            mean = np.exp(log_mean)
            replicate = draw_counts(mean, draw.alpha, rng)
        else:
            shares = softmax(log_mean, axis=1)
            mean = shares * data.totals[:, None]
            replicate = rng.multinomial(data.totals.astype(int), shares)
        results.append([_features(data, n, mean, spread) for n in (data.counts, replicate)])
    observed, replicated = np.transpose(results, (1, 2, 0))
    advice = {
        "dispersion": (
            "One overdispersion parameter does not suit all these firms; try fitting large "
            "and small firms apart."
            if overdispersed
            else "Where the counts vary more than Poisson counts can, Poisson intervals are "
            "too narrow: use family='negbin'" + ("." if data.own_shocks else " or own_shocks=True.")
        ),
        "share of zeros": "Years without patents are not as frequent as the model expects"
        + ("." if overdispersed else "; try family='negbin'."),
        "residual autocorrelation": (
            "The firms' own shocks do not all follow one AR(1). Compare the intervals with those "
            "of summary(errors='jackknife')."
            if data.own_shocks
            else "Firms have persistent shocks of their own that the model lacks, so its intervals "
            "are too narrow. Use own_shocks=True, or summary(errors='jackknife')."
        ),
    }
    return [
        Discrepancy(name, observed[k], replicated[k], text)
        for k, (name, text) in enumerate(advice.items())
    ]


def _features(data: CountData, counts: np.ndarray, mean: np.ndarray, alpha: float) -> list[float]:
    residuals = (counts - mean) / np.sqrt(mean + alpha * mean**2 + 1e-12)
    dispersion = np.mean(residuals[data.observed] ** 2)
    pairs = max(np.sum(data.observed[:, 1:] & data.observed[:, :-1]), 1)
    autocovariance = np.sum(residuals[:, 1:] * residuals[:, :-1]) / pairs
    return [dispersion, np.mean(counts[data.observed] == 0), autocovariance / dispersion]
