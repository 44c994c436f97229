"""Forecasts of growth from a firm's earlier years, and the effects of other spending on R&D."""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError
from ..cautions import Caution
from ..scenario import Change, Prediction, Scenario
from . import growth, moving_average, predictive, wild_years
from .arguments import InvestmentArguments

_MOST_CELLS = 2**22
_IMPOSED = (
    "In this model, sales and capital are proportional to knowledge, and knowledge to lasting R&D. "
    "So a lasting 10% rise in R&D raises both by 10% in the end, by assumption. The data give only "
    "the speed, a."
)


def predictions(
    model: InvestmentArguments, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
) -> dict[str, Prediction]:
    """q, ds, dk and dr in each row, given the firm's fitted rows of earlier years."""
    panel, count = scenario.panel, draws.sizes["draw"]
    year = scenario.everything.year_index
    expected, variance = np.full((2, count, len(panel), 4), np.nan)
    distance, cells = np.zeros((count, len(panel))), np.zeros(len(panel))
    draws = draws if "coordinates_raw" in draws else draws.assign(predictive.recover(draws))
    points, which = np.unique(draws["coordinates_raw"].to_numpy(), axis=0, return_inverse=True)
    stacks = moving_average.autocovariances(points, model.gestation, int(year.max()))
    wild: list[np.ndarray] = []
    if "stretch" in draws:
        stacks, which = stacks[which], np.arange(count)
        wild = [wild_years.knees(stacks)[:, None], draws["stretch"].to_numpy()[:, None]]
    for (known, wanted), (values, rows) in _histories(model, scenario).items():
        z = np.array(values)[None]
        if wild:
            z = wild_years.tame(z, *(np.tile(each, len(known)) for each in wild))[0]
        found = _conditional(stacks, np.array(known, dtype=int), np.array(wanted), z)
        for whole, part in zip((expected, variance, distance), found, strict=True):
            whole[:, rows] = part[which]
        cells[rows] = 4 * np.searchsorted(known, wanted)
    if "nu" in draws:  # A firm's earlier years also tell the size of its shocks.
        nu = draws["nu"].to_numpy()[:, None]
        variance *= ((nu - 2 + distance) / rng.chisquare(nu + cells))[..., None]
    means = _year_means(model, scenario, count, rng)
    drawn = expected + np.sqrt(variance) * rng.standard_normal(expected.shape)
    if wild:
        drawn = wild_years.untame(drawn, *wild)
        expected = wild_years.expected(expected, np.sqrt(variance), *wild)
    expected, drawn = expected + means, drawn + means
    seen = growth.growth_rates(panel, model.returns, model.levels, model.return_lag)
    lag = {0: "{}", 1: "lag({})"}.get(model.return_lag, f"lag({{}}, {model.return_lag})")
    names = [lag.format(model.returns), *(f"diff(log({name}))" for name in model.levels)]
    return {
        name: Prediction(seen[:, at], expected[..., at], drawn[..., at])
        for at, name in enumerate(names)
    }


def _histories(model: InvestmentArguments, scenario: Scenario) -> dict[tuple, tuple[list, list]]:
    """Firms' fitted values and wanted rows, grouped by the years of both."""
    everything, position = scenario.everything, scenario.sample_row
    groups: dict[tuple, tuple[list, list]] = defaultdict(lambda: ([], []))
    edges = np.flatnonzero(np.diff(everything.firm_index)) + 1
    for rows in np.split(np.arange(len(position)), edges):
        known, wanted = rows[position[rows] >= 0], rows[scenario.wanted[rows]]
        if wanted.size:
            year = everything.year_index - everything.year_index[rows[0]]
            values, places = groups[tuple(year[known]), tuple(year[wanted])]
            values.append(model.z[position[known]].ravel())
            places.append(wanted)
    return groups


def _conditional(
    stacks: np.ndarray, known: np.ndarray, wanted: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Normal means and variances, (draw, firm, wanted year, series), given earlier `known` years.

    The third result is the squared distance from zero of those years' values `z`, which are
    (draw or 1, firm, cell).
    """
    size = max(1, _MOST_CELLS // (16 * (len(known) + len(wanted)) ** 2))
    earlier = np.repeat(known, 4)[:, None] < wanted
    parts, firms = [], z.shape[1]
    z = np.broadcast_to(z, (len(stacks), *z.shape[1:]))
    for start in range(0, len(stacks), size):
        part, data = stacks[start : start + size], z[start : start + size].mT
        root = np.linalg.cholesky(_covariance(part, known, known))
        both = np.concatenate([data, _covariance(part, known, wanted)], axis=-1)
        white, weights = np.split(_forward(root, both), [firms], axis=-1)
        weights = weights * np.repeat(earlier, 4, axis=1)
        mean = (white.mT @ weights).reshape(len(part), firms, len(wanted), 4)
        explained = (weights**2).sum(axis=1).reshape(len(part), 1, len(wanted), 4)
        total = np.diagonal(part[:, :4], axis1=1, axis2=2)[:, None, None]
        parts.append((mean, (total - explained).clip(0), white.mT**2 @ earlier))
    return tuple(np.concatenate(each) for each in zip(*parts, strict=True))


def _forward(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve with many lower triangles at once."""
    for at in range(root.shape[1]):
        done = (root[:, at, None, :at] @ values[:, :at])[:, 0]
        values[:, at] = (values[:, at] - done) / root[:, at, at, None]
    return values


def _covariance(stacks: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(draw, cell of `first`, cell of `second`), for two lists of years."""
    lag = np.repeat(first, 4)[:, None] - np.repeat(second, 4)
    i, j = np.indices(lag.shape) % 4
    return stacks[:, 4 * np.abs(lag) + np.where(lag >= 0, i, j), np.where(lag >= 0, j, i)]


def _year_means(
    model: InvestmentArguments, scenario: Scenario, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(draw, row, series). A year that the fit lacks is one more draw like its fitted years."""
    panel, sample = scenario.panel, model.sample
    year, group, fitted = panel.column(panel.year), pd.Series(0, panel.frame.index), np.zeros(1)
    if panel.industry:
        group, fitted = panel.column(panel.industry), sample.frame[panel.industry].to_numpy()
        scenario.known(panel.industry, group, fitted, [panel.industry])
    keys = [np.broadcast_to(fitted, len(sample)), sample.frame[panel.year].to_numpy()]
    means = pd.DataFrame(model.rates - model.z).groupby(keys).mean()
    by_group = means.groupby(level=0)
    spare = max(len(means) - by_group.ngroups, 1)
    spread = np.sqrt(((means - by_group.transform("mean")) ** 2).sum().to_numpy() / spare)
    cell, cells = pd.MultiIndex.from_arrays([group, year]).factorize()
    own, usual = means.reindex(cells).to_numpy(), by_group.mean().reindex(cells.get_level_values(0))
    years = by_group.size().reindex(usual.index).to_numpy()[:, None]
    noise = rng.standard_t(max(spare, 3), (count, *own.shape))
    drawn = usual.to_numpy() + spread * np.sqrt(1 + 1 / years) * (noise - noise.mean(axis=0))
    return np.where(np.isnan(own), drawn, own)[:, cell]


def changes(model: InvestmentArguments, scenario: Scenario, draws: xr.Dataset) -> dict[str, Change]:
    """Sales and capital when R&D is set, and so no longer follows its own equation.

    R&D over knowledge is m, and knowledge grows by g = u + a * m. The shocks stay as they were.
    """
    panel, fitted, a = scenario.panel, model.panel, draws["a"].to_numpy()[:, None]
    if panel.industry and scenario.changed(panel.industry).any():
        raise DataError(f"A counterfactual holds the means by {panel.industry}. Change {model.rd}.")
    before, after = (growth.log_level(each, model.rd).to_numpy() for each in (fitted, panel))
    if (lost := np.flatnonzero(np.isfinite(before) != np.isfinite(after))).size:
        where = panel.describe(lost[0], panel.numeric(model.rd).iloc[lost[0]])
        raise DataError(f"{model.rd} must stay positive where it was, and only there: {where}.")
    rows = scenario.everything
    # Through a gap, R&D stays changed as it last was.
    rise = pd.DataFrame(rows.grid(after - before)).ffill(axis=1).fillna(0).to_numpy()
    knowledge = np.zeros((len(a), len(rise), model.gestation + rise.shape[1]))
    for year in range(rise.shape[1]):
        last = knowledge[..., model.gestation + year - 1]
        knowledge[..., model.gestation + year] = last + a * (rise[:, year] - last)
    warnings.warn(Caution(_IMPOSED, "imposed"), stacklevel=5)
    found = {}
    for name, delay in ((model.sales, model.gestation), (model.capital, 0)):
        level = growth.log_level(fitted, name).where(model.sample.keep).to_numpy()
        moved = knowledge[:, rows.firm_index, rows.year_index + model.gestation - delay]
        found[f"log({name})"] = Change(level, level + moved)
    return found
