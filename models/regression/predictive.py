"""What follows from posterior draws of a regression, in NumPy."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import SAMPLE_DIMS, each_draw
from ..base import Discrepancy
from ..pointwise import pointwise
from ..shocks import ShockedCounts, approximation_warning, draw_normal_paths, draw_shocks
from .data import RegressionData
from .likelihood import row_density
from .simulate import draw_outcome


def paths(
    data: RegressionData,
    draw: Mapping[Any, Any],
    rng: np.random.Generator,
    later: int = 0,
    proposals: int = 6,
) -> np.ndarray:
    """(firm, year): each firm's effect and own shock given its outcomes, for `later` years more."""
    base, law = data.index(draw, firms=False), data.law(draw)
    observed = data.grid(np.ones(len(base)), later) > 0
    if data.counts:
        counts = ShockedCounts(data.grid(data.y, later), observed) if later else data.shocked
        return counts.draw(data.grid(base, later), law, rng, proposals)
    return draw_normal_paths(
        data.grid(data.y - base, later), observed, float(draw["sigma"]), law, rng
    )


def recover(
    data: RegressionData, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """The firm effects, where they were integrated out."""
    if not data.own_shocks:
        return {}
    first = np.arange(len(data.sample.firms)), data.shocked.first
    effects = [paths(data, draw, rng, proposals=1)[first] for draw in each_draw(posterior)]
    shaped = np.reshape(effects, (*posterior["own_rho"].shape, -1))
    return {
        "firm_effect": xr.DataArray(
            shaped, {"firm": data.sample.firms.tolist()}, (*SAMPLE_DIMS, "firm")
        )
    }


def log_likelihood(data: RegressionData, posterior: xr.Dataset) -> xr.Dataset:
    """By row, or by firm where own shocks are integrated out."""
    firms = "firm", data.sample.firms.tolist()
    dim, labels = firms if data.own_shocks else ("row", data.sample.rows)
    return xr.Dataset({"y": pointwise(partial(_density, data), posterior, dim, labels)})


def _density(data: RegressionData, draw: Mapping[Any, Any]) -> np.ndarray:
    if not data.own_shocks:
        return row_density(data.family, data.y, data.index(draw), draw, data.weights)
    base, law = data.index(draw, firms=False), data.law(draw)
    if data.counts:
        return data.shocked.integrate(data.grid(base), law).value
    from . import kernel

    residuals = data.grid(data.y - base) - np.reshape(law.effect_mean, (-1, 1))
    scalars = np.array([law.rho, law.sigma, draw["sigma"], law.effect_precision**-0.5])
    return kernel.evaluate(residuals, scalars, *kernel.layout(data.shocked.observed))[0]


def effect_density(data: RegressionData, posterior: xr.Dataset) -> Any:
    """(chain, draw, firm): the log density of pooled firm effects that were sampled, or zero."""
    if not (data.pooled and data.firms) or data.own_shocks:
        return 0.0

    def of(draw: Mapping[Any, Any]) -> np.ndarray:
        assert data.firms is not None
        mean, sd = data.effect_prior(data.firms, draw)
        return -(((draw["firm_effect"] - mean) / sd) ** 2) / 2 - np.log(sd)

    return np.reshape(list(map(of, each_draw(posterior))), posterior["firm_effect"].shape)


def approximation(data: RegressionData, draws: xr.Dataset) -> tuple[dict[str, float], list[str]]:
    """What Laplace's method costs, from a few `draws`."""
    if not (data.own_shocks and data.counts):
        return {}, []
    points = ((data.grid(data.index(x, firms=False)), data.law(x)) for x in each_draw(draws))
    bound, said = approximation_warning(data.shocked.correction(*each, 0) for each in points)
    return {"laplace_error_in_se": bound}, said


def discrepancies(
    data: RegressionData, draws: xr.Dataset, rng: np.random.Generator
) -> list[Discrepancy]:
    """The residuals' spread or tails, their persistence, and for counts the zeros."""
    results = []
    for draw in each_draw(draws):
        index, shocks = data.index(draw), np.zeros(len(data.y))
        variance = float(draw.get("own_sigma", 0)) ** 2
        if (
            data.own_shocks
        ):  # New ones, since those fitted to these outcomes would flatter the model.
            law = data.law(draw)
            shocks = draw_shocks(law.rho, law.sigma, data.shocked.observed, rng)[data.cells]
        if data.own_shocks and data.counts:
            alpha = float(draw.get("alpha", 0))
            replicate = data.shocked.given_totals(data.grid(index + shocks), alpha, rng)[data.cells]
        else:
            replicate = draw_outcome(data.family, index + shocks, draw, data.weights, rng)
        variance += float(draw.get("alpha", 0)) + float(draw.get("sigma", 0)) ** 2
        results.append([_features(data, y, index, variance) for y in (data.y, replicate)])
    observed, replicated = np.transpose(results, (1, 2, 0))
    honest = "Report summary(errors='jackknife')"
    advice = {
        "dispersion" if data.counts else "kurtosis": (
            f"The outcome has more extreme values than this family allows. {honest}"
            + (", or use family='negbin'." if data.family == "poisson" else ".")
        ),
        "residual autocorrelation": (
            f"The firms' shocks persist in a way that the model lacks. {honest}"
            + ("." if data.own_shocks else ", or use own_shocks=True.")
        ),
    }
    if data.counts:
        advice["share of zeros"] = "Zeros are not as frequent as the model expects."
    return [
        Discrepancy(name, observed[k], replicated[k], text)
        for k, (name, text) in enumerate(advice.items())
    ]


def _features(
    data: RegressionData, y: np.ndarray, index: np.ndarray, variance: float
) -> list[float]:
    if data.counts:
        mean, firm = np.exp(index), data.cells[0]
        if data.own_shocks:  # The firm's level is then its own average.
            mean *= ((np.bincount(firm, y) + 0.01) / np.bincount(firm, mean))[firm]
        residuals = (y - mean) / np.sqrt(mean + variance * mean**2 + 1e-12)
    else:
        residuals = (y - index) * np.sqrt(data.weights / variance)
    grid, square = data.grid(residuals), np.mean(residuals**2)
    spread = square if data.counts else np.mean(residuals**4) / square**2
    return [spread, np.sum(grid[:, 1:] * grid[:, :-1]) / len(y) / square, np.mean(y == 0)]
