"""The panel VAR's predictions and counterfactuals, through its dynamics and its leaders."""

from collections.abc import Sequence
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import OptionError, listing
from ...data_prep.panel import Panel
from ..scenario import Change, Prediction, Roles, Scenario
from .arguments import VarArguments
from .data import Leadership, columns, parsed, usual_industries
from .hidden import Hidden, common_shocks, slopes


def roles(model: VarArguments) -> Roles:
    """Any variable may be set, since its firm's later years and any followers respond to it."""
    outcomes = _reads(model, model.variables)
    inputs = [name for name in _reads(model, model.exogenous) if name not in outcomes]
    industry = model.panel.industry if model.leaders or model.common_shocks else None
    return Roles([*inputs, *filter(None, [model.leaders, industry])], outcomes, outcomes)


def predictions(
    model: VarArguments, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
) -> dict[str, Prediction]:
    """A fitted row follows from the firm's previous one, and any other runs on from its last."""
    hidden, k, every = Hidden.of(model, scenario, draws, rng), model.data.size, scenario.everything
    at, count, given = hidden.at, draws.sizes["draw"], _as_fitted(model, scenario)
    values = columns(given, [*model.variables, *model.exogenous])
    leaders, known = _Leaders(model, given), np.isfinite(values[:, :k])
    first, effects, weights = _firms(model, scenario, hidden, rng)
    shared, industry = _shared(model, scenario, hidden, rng)
    scale = weights[..., None] ** -0.5

    # The leading dimension holds the path without the firms' later shocks, and that with them.
    found = np.full((2, count, len(given), k), np.nan)
    past = np.tile(np.vstack([values[:, :k], np.full(k, np.nan)]), (2, count, 1, 1))
    z, started = np.zeros((2, *effects.shape)), np.zeros(len(every.firms), dtype=bool)
    for year in range(len(every.years)):
        z = effects + z @ at.zeta.mT
        z[1] += scale * rng.standard_normal(effects.shape) @ at.shock.mT
        rows = np.flatnonzero(every.year_index == year)
        firm, fitted = every.firm_index[rows], scenario.sample_row[rows]
        exogenous = np.broadcast_to(values[rows, k:], (2, count, *values[rows, k:].shape))
        regressors = np.concatenate([exogenous, *leaders.terms(past, rows)], axis=-1)
        mu = regressors @ at.slopes.mT + shared[:, industry[firm], year]

        usable = np.isfinite(mu).all(axis=(0, 1, 3))
        entrants = firm[usable & ~started[firm] & (scenario.firm[rows] < 0)]
        z[:, :, entrants], started[entrants] = first[:, entrants], True
        found[:, :, rows] = mu + np.where(started[firm, None], z[:, :, firm], np.nan)
        if model.effects == "random" and scenario.method != "within":
            opens = (fitted >= 0) & ~started[firm]
            spread = scale[:, firm[opens]] * rng.standard_normal((count, opens.sum(), k))
            found[:, :, rows[opens]] = mu[:, :, opens]
            found[1][:, rows[opens]] += spread @ at.initial.mT
        seen = fitted >= 0
        z[:, :, firm[seen]], started[firm[seen]] = hidden.z[:, fitted[seen]], True
        past[:, :, rows] = np.where(known[rows], values[rows, :k], found[:, :, rows])

    observed = columns(scenario.panel, model.variables)
    return {
        name: Prediction(observed[:, j], *found[..., j]) for j, name in enumerate(model.variables)
    }


def changes(model: VarArguments, scenario: Scenario, draws: xr.Dataset) -> dict[str, Change]:
    """A value that was set stays as set. The others move with the regressors, the leaders and the
    firm's own past, under the fitted effects and shocks."""
    if both := set(_reads(model, model.exogenous)) & set(_reads(model, model.variables)):
        raise OptionError(
            f"{listing(sorted(both))} is in both the variables and the exogenous terms, so a "
            "counterfactual cannot keep the two in step. Make each variable a column of its own."
        )
    k, data, zeta = model.data.size, model.data, draws["zeta"].to_numpy()
    values = columns(scenario.panel, [*model.variables, *model.exogenous])
    before, leaders = model.columns[:, :k], _Leaders(model, scenario.panel)
    is_set = ~np.isclose(values[:, :k], before, rtol=1e-13, atol=0, equal_nan=True)
    after = np.tile(np.vstack([values[:, :k], np.full(k, np.nan)]), (len(zeta), 1, 1))
    fitted = data.values[:, k:] + (model.centres[data.year, k:] if model.year_effects else 0)
    moved, weights = np.zeros((len(zeta), data.firm[-1] + 1, k)), slopes(model, draws).mT
    for year in range(data.year.max() + 1):
        now, moved = data.year == year, moved @ zeta.mT
        rows, firm = model.sample.rows[now], data.firm[now]
        exogenous = np.broadcast_to(values[rows, k:], (len(zeta), *values[rows, k:].shape))
        regressors = np.concatenate([exogenous, *leaders.terms(after, rows)], axis=-1)
        direct = before[rows] + (regressors - fitted[now]) @ weights
        after[:, rows] = np.where(is_set[rows], values[rows, :k], direct + moved[:, firm])
        moved[:, firm] = after[:, rows] - direct
    inside = np.where(model.sample.keep, 0, np.nan)
    return {
        name: Change(before[:, j] + inside, after[:, :-1, j] + inside)
        for j, name in enumerate(model.variables)
    }


class _Leaders:
    """The leaders' terms in a panel that may differ from the model's."""

    def __init__(self, model: VarArguments, panel: Panel) -> None:
        self.leading, self.links = model.leading, []
        if model.leaders:
            who = Leadership.of(panel, model.leaders, model.leader_lags)
            needed = list(filter(None, [model.leaders, panel.industry]))
            complete = np.all([panel.column(name).notna() for name in needed], axis=0)
            led = complete & (np.bincount(who.contest, who.leads)[who.contest] > 0)
            self.links, self.blank = who.links, np.where(led, 0, np.nan)[:, None]

    def terms(self, past: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """For each lag, (..., one of `rows`, leading variable), from (..., row + 1, variable)."""
        found = []
        for links in (each[rows] for each in self.links):
            sources = np.unique(links.indices)
            values = np.moveaxis(past[..., sources, :][..., self.leading], -2, 0)
            sums = links[:, sources] @ values.reshape(len(sources), prod(values.shape[1:]))
            found.append(np.moveaxis(sums.reshape(-1, *values.shape[1:]), 0, -2) + self.blank[rows])
        return found


def _reads(model: VarArguments, names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(x for name in names for x in parsed(model.panel, name).columns))


def _as_fitted(model: VarArguments, scenario: Scenario) -> Panel:
    """The scenario's panel with only the outcomes that the fit saw."""
    fitted = (model.panel.column(name) for name in _reads(model, model.variables))
    seen = {str(x.name): x.astype(float).reindex(scenario.source).to_numpy() for x in fitted}
    return scenario.panel.with_frame(scenario.panel.frame.assign(**seen))


def _firms(
    model: VarArguments, scenario: Scenario, hidden: Hidden, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By draw and the scenario's firms: the first z, the effect and the weight.

    Without a law for first observations, a new firm borrows a fitted firm's.
    """
    at, within = hidden.at, scenario.method == "within"
    source = model.sample.firms.get_indexer(scenario.everything.firms)
    new, count = source < 0, len(hidden.z)
    donor = np.where(new, rng.integers(len(model.industry), size=(count, len(new))), source)
    pick = np.arange(count)[:, None], donor
    first, effects = hidden.z[:, model.data.first][pick], hidden.effects[pick]
    weights, shape = hidden.weights[pick], first[:, new].shape
    if within:
        return first, effects, weights
    if model.layout.student:
        weights[:, new] = rng.gamma(at.nu[:, 0] / 2, 2 / at.nu[:, 0], shape[:2])
    initial, psi = rng.standard_normal((2, *shape)) / np.sqrt(weights[:, new, None])
    if model.effects == "random":
        first[:, new] = initial @ at.initial.mT
    on_first = at.tilt + np.eye(shape[2]) - at.zeta
    effects[:, new] = at.drift.mT + first[:, new] @ on_first.mT + psi @ at.effect.mT
    return first, effects, weights


def _shared(
    model: VarArguments, scenario: Scenario, hidden: Hidden, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """What an industry's firms share, (draw, industry, year, variable), and each firm's industry.

    A new industry's shocks, and all those of later years, are drawn.
    """
    at, every, fitted = hidden.at, scenario.everything, hidden.states
    names = usual_industries(every)
    names = model.firm_industries.reindex(names.index).fillna(names)
    industries = model.industries.append(pd.Index(names)).unique()
    start, years = int(every.years.get_indexer(model.sample.years[:1])[0]), fitted.shape[2] - 1
    shape = len(fitted), len(industries), len(every.years) - start + 1, fitted.shape[3]
    states, old = rng.standard_normal(shape), slice(fitted.shape[1])
    states[:, old, -1] = fitted[:, :, -1]
    for year in range(shape[2] - 1):
        if year:
            states[:, :, year] += at.common[:, None, :, 1] * states[:, :, year - 1]
        if year < years:
            states[:, old, year] = fitted[:, :, year]
    shared = common_shocks(at, states) + hidden.mean[:, None, None]
    if model.year_effects:
        shared += _year_effects(model, at.slopes, shape[2] - 1, rng)[:, None]
    # Before the sample began there are no year effects, and no fitted firm has a past.
    shared = np.pad(shared, ((0, 0), (0, 0), (start, 0), (0, 0)), constant_values=np.nan)
    return shared, industries.get_indexer(pd.Index(names))


def _year_effects(
    model: VarArguments, slopes: np.ndarray, years: int, rng: np.random.Generator
) -> np.ndarray:
    """(draw, year, variable). The model has no law for later ones.

    Each variable's go on as a random walk with drift, or as independent draws about their mean,
    whichever fits the past ones better, with Student's allowance for having seen few.
    """
    k, means = model.data.size, model.centres[:-1]
    past = means[:, :k] - means[:, k:] @ slopes.mT
    rows = np.bincount(model.data.year)
    past[:, rows == 0] = np.nan
    # The mean of a thinly covered year says more of its few firms than of the year.
    full = np.where(rows[:, None] >= np.median(rows[rows > 0]) / 2, past, np.nan)
    full = full if np.isfinite(np.diff(full[0, :, 0])).sum() > 1 else past
    latest = np.flatnonzero(np.isfinite(full[0, :, 0]))[-1]
    shape, paths, spreads = (len(past), years - 1 - latest, k), [], []
    for series in (full, np.diff(full, axis=1)):
        count = np.isfinite(series[0, :, 0]).sum()
        spread = np.nanstd(series, axis=1, ddof=1, keepdims=True)
        unsure = spread * np.sqrt((count - 1) / rng.chisquare(count - 1, spread.shape))
        noise = rng.standard_normal(spread.shape) / np.sqrt(count) + rng.standard_normal(shape)
        paths.append(np.nanmean(series, axis=1, keepdims=True) + unsure * noise)
        spreads.append(spread.mean(axis=0))
    walk = past[:, latest, None] + paths[1].cumsum(axis=1)
    later = np.where(spreads[0] < spreads[1], paths[0], walk)
    return np.concatenate([past, later[:, len(means) - 1 - latest :]], axis=1)
