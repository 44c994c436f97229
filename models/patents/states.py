"""The factor's path and each firm's effect and own shock, given a draw and the fitted counts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ..shocks import ShockedCounts
from . import factor
from .data import CountData
from .likelihood import density_slopes
from .values import CountValues, each_draw, integrated


def each_state(
    data: CountData,
    draws: xr.Dataset,
    rng: np.random.Generator,
    later: int = 0,
    exact: bool = False,
) -> Iterator[tuple[CountValues, np.ndarray]]:
    """Each draw with its factor, and mu plus the own shock, (firm, year), for `later` years more.

    With `exact` the draws are all the estimates, and fitted years take their most probable states.
    """
    wider = ((0, 0), (0, later))
    counts = ShockedCounts(np.pad(data.counts, wider), np.pad(data.observed, wider))
    years, start, fixed = len(data.years), None, None
    for draw in each_draw(draws):
        values = CountValues.of(data, draw)
        if integrated(draw):
            base = np.pad(values.base, wider)
            if exact and fixed is None:
                fixed = counts.mode(base, values.law)[:, :years]
            paths = counts.draw(base, values.law, rng) if later or not exact else fixed
            assert paths is not None
            paths = paths if fixed is None else np.column_stack([fixed, paths[:, years:]])
        else:
            if "factor" not in draw:
                start = (
                    start if exact and start else _most_probable(data, values, "rho" in draw, start)
                )
                values = start if exact else _disturbed(data, start, "rho" in draw, rng)
            paths = np.repeat(values.mu[:, None], years + later, axis=1)
        yield values, paths


def _newton_step(
    data: CountData, values: CountValues, random: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The path's slope and curvature net of the effects, and the effects' own step and response."""
    scores, weights = density_slopes(data.counts, data.masked(values.log_intensity), values.alpha)
    totals, loaded = weights.sum(axis=1), weights * values.loadings[:, None]
    own, response = scores.sum(axis=1) / totals, loaded / totals[:, None]
    years = len(data.years)
    prior = factor.precision(values.rho, years) if random else 1e-9 * np.eye(years)
    curvature = prior + np.diag(values.loadings @ loaded) - loaded.T @ response
    slope = values.loadings @ scores - own @ loaded - prior @ values.factor
    return slope, curvature, own, response


def _most_probable(
    data: CountData, values: CountValues, random: bool, near: CountValues | None
) -> CountValues:
    """With the effects, and a `random` factor or free year effects, that best fit the counts."""
    values = replace(values, factor=near.factor) if near else values
    values = replace(values, mu=np.log(data.totals) - data.log_total(values.base))
    for _ in range(60):
        slope, curvature, own, response = _newton_step(data, values, random)
        step = np.linalg.solve(curvature, slope)
        own = own - response @ step
        size = np.abs(own[:, None] + np.outer(values.loadings, step))[data.observed].max()
        length = 1 / max(size, 1)
        values = replace(values, mu=values.mu + length * own, factor=values.factor + length * step)
        if size < 1e-6:
            break
    return values


def _disturbed(
    data: CountData, values: CountValues, random: bool, rng: np.random.Generator
) -> CountValues:
    """A draw around the most probable states. A year without patents keeps a bounded error."""
    _, curvature, _, response = _newton_step(data, values, random)
    root = np.linalg.cholesky(curvature + (not random) * np.eye(len(curvature)))
    step = np.linalg.solve(root.T, rng.standard_normal(len(root)))
    weights = density_slopes(data.counts, data.masked(values.log_intensity), values.alpha)[1]
    size = weights.sum(axis=1)
    mu = values.mu - response @ step + np.log(rng.gamma(size) / size + 1e-300)
    return replace(values, mu=mu, factor=values.factor + step)
