"""Fitted values, forecasts and counterfactuals of patent counts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.formulas.formula import Formula
from ...data_prep.sample import Sample
from ..scenario import Change, Prediction, Scenario
from ..shocks import draw_shocks
from .data import CountData, draw_counts, lay_out, with_first_years
from .likelihood import density_penalty
from .states import each_state
from .validation import MAX_COUNT
from .values import CountValues, each_draw, level_without_effect

_CANDIDATES = 24


@dataclass(frozen=True, eq=False)
class Forecast:
    """A scenario on the model's grid, from the fit's first year to the scenario's last."""

    scenario: Scenario
    formula: Formula
    sample: Sample
    """The rows that the method used."""
    fitted: CountData
    dynamic: bool
    groups: pd.Series
    """The label of each of the scenario's firms' loadings."""

    def predictions(self, draws: xr.Dataset, rng: np.random.Generator) -> dict[str, Prediction]:
        expected, drawn = [], []
        for values, _, log_mean in self._log_means(draws, rng):
            mean = np.exp(np.minimum(log_mean, np.log(MAX_COUNT)))
            counts = draw_counts(np.nan_to_num(mean), values.alpha, rng)
            expected.append(mean)
            drawn.append(np.where(np.isnan(mean), np.nan, counts))
        seen = self.formula.response(self.scenario.everything).to_numpy()
        return {self.formula.response_name: Prediction(seen, np.array(expected), np.array(drawn))}

    def changes(self, draws: xr.Dataset, rng: np.random.Generator) -> dict[str, Change]:
        self.scenario.require_no_feedback(self.formula)
        before, after = np.full((2, draws.sizes["draw"], len(self.scenario.panel)), np.nan)
        rows = self.sample.rows
        for at, (_, fitted, changed) in enumerate(self._log_means(draws, rng, others=False)):
            before[at, rows], after[at, rows] = np.exp(fitted), np.exp(changed[rows])
        return {self.formula.response_name: Change(before, after, logged=False)}

    @cached_property
    def _firm(self) -> np.ndarray:
        """(firm of the scenario,): its position among the fitted firms, or -1."""
        return self.sample.firms.get_indexer(self.scenario.everything.firms)

    @cached_property
    def _grid(self) -> tuple[CountData, np.ndarray, np.ndarray]:
        """The scenario's data; its rows on that grid, or -1; and the counts that the fit saw."""
        scenario, every = self.scenario, self.scenario.everything
        wider = with_first_years(self.sample)
        x = scenario.regressors(self.formula, wider, absorbed=True)
        # A regressor that marked only separated rows has no coefficient for the rows that it marks.
        idle = ~self.formula.regressors(wider, absorbed=True).any().to_numpy()
        counts, offset = self.formula.response(every), self.formula.offset(every)
        columns = np.column_stack([counts, offset, x[list(self.fitted.terms)]])
        lacking = ~np.isfinite(columns[:, 1:]).all(axis=1) | x.isna().any(axis=1).to_numpy()
        columns[lacking | x.loc[:, idle].any(axis=1).to_numpy()] = np.nan
        start = every.years.get_loc(wider.years[0])
        grid, rows = (every.grid(each)[:, start:] for each in (columns, np.arange(len(every))))
        rows = np.nan_to_num(rows, nan=-1).astype(int)
        source = np.where(rows < 0, -1, scenario.source[rows])
        used = (source >= 0) & wider.keep[source]
        if self.dynamic:  # Up to a firm's last fitted year, `o` runs on the rows that the fit used.
            lost = np.logical_or.accumulate(used & np.isnan(grid[..., 1]), axis=1)
            grid[lost | (np.logical_or.accumulate(used[:, ::-1], axis=1)[:, ::-1] & ~used)] = np.nan
        seen = self.formula.response(Sample.of(self.sample.panel)).to_numpy()
        seen = np.where(source >= 0, seen[source], np.nan)
        known = np.isfinite(seen)
        grid[..., 0] = np.where(known, seen, grid[..., 0])
        terms, own, skip = self.fitted.terms, self.fitted.own_shocks, int(self.dynamic)
        data = lay_out(grid, every.years[start:], terms, self.dynamic, self.groups, own)
        return data, np.where(data.observed, rows[:, skip:], -1), known[:, skip:] & data.observed

    def _log_means(
        self, draws: xr.Dataset, rng: np.random.Generator, others: bool = True
    ) -> Iterator[tuple[CountValues, np.ndarray, np.ndarray]]:
        """For each draw: its values, and the log means in the fitted rows and the scenario's."""
        (data, rows, _), fitted, known = self._grid, self.fitted, self._firm >= 0
        years, draws = len(fitted.years), self._usable(draws)
        wanted = ((rows >= 0) & self.scenario.wanted[rows]).any(axis=1)
        new = np.flatnonzero(~known & wanted & others)
        states = each_state(fitted, draws, rng, len(data.years) - years, self.scenario.exact)
        for draw, (values, paths) in zip(each_draw(draws), states, strict=True):
            factor = _continued(values, len(data.years), "rho" in draw, fitted, rng)
            index, log_mean = data.index(draw), np.full(data.counts.shape, np.nan)
            own = paths + np.outer(values.loadings, factor)
            log_mean[known] = index[known] + own[self._firm[known]]
            if new.size:
                log_mean[new] = self._new_firms(new, index, factor, draw, values, paths, rng)
            by_row = np.full(len(self.scenario.panel), np.nan)
            by_row[rows[rows >= 0]] = log_mean[rows >= 0]
            yield values, (values.base + paths[:, :years])[fitted.observed], by_row

    def _usable(self, draws: xr.Dataset) -> xr.Dataset:
        """In a classical fit it is kappa0 * kappa1, which the data identify, that is normal."""
        at = self.scenario.estimates
        if at is None:
            return draws
        draws = draws.drop_vars("mu", errors="ignore")
        if "kappa0" not in draws:
            return draws
        product = at["kappa0"] * draws["kappa1"] + at["kappa1"] * (draws["kappa0"] - at["kappa0"])
        return draws.assign(kappa0=product / draws["kappa1"])

    def _new_firms(
        self,
        new: np.ndarray,
        index: np.ndarray,
        factor: np.ndarray,
        draw: Mapping[Any, Any],
        values: CountValues,
        paths: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(new firm, year): log means, with effects like those of firms with similar regressors.

        A firm that the fit left out, as for want of a patent, is drawn given its counts.
        """
        (data, _, seen), fitted, law = self._grid, self.fitted, values.law
        group = fitted.group_labels.get_indexer(data.group_labels[data.groups[new]])
        member = np.unique(fitted.groups, return_index=True)[1][group]
        loadings = values.loadings[np.where(group < 0, rng.choice(len(paths), len(new)), member)]
        theirs, ours, anchor = self._covariates
        if law.effect_precision:
            slopes = np.append(draw["effect_mean"], draw.get("effect_slope", []))
            spread = float(draw["effect_sd"])
        else:
            level = paths[np.arange(len(paths)), fitted.shocked.first]
            level = level + level_without_effect(
                fitted, values.index, values.loadings, values.factor
            )
            slopes = np.linalg.lstsq(theirs, level)[0]
            spread = np.std(level - theirs @ slopes)
        index, seen, counts = index[new], seen[new], data.counts[new]
        rest = np.sum(anchor[new] * (index - data.offset[new]), axis=1)
        rest += loadings * values.factor.mean()
        count = _CANDIDATES if seen.any() else 1
        shocks = draw_shocks(law.rho, law.sigma, np.tile(data.observed[new], (count, 1)), rng)
        log_mean = rng.normal(ours[new] @ slopes - rest, spread, (count, len(new)))[..., None]
        log_mean = (
            log_mean + index + np.outer(loadings, factor) + shocks.reshape(count, *seen.shape)
        )
        inside = np.where(seen, log_mean, -np.inf)
        fit = counts * np.where(seen, log_mean, 0) - density_penalty(
            counts, np.exp(inside), law.alpha
        )
        chosen = np.argmax(fit.sum(axis=2) + rng.gumbel(size=(count, len(new))), axis=0)
        return log_mean[chosen, np.arange(len(new))]

    @cached_property
    def _covariates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A constant and the regressors at the anchor, by fitted firm and by the scenario's."""
        data, fitted = self._grid[0], self.fitted
        at = [fitted.terms.index(name) for name in fitted.covariates]
        anchor = replace(data, observed=data.observed | ~data.observed.any(axis=1)[:, None]).anchor
        theirs, ours = (
            np.einsum("ft,ftk->fk", weights, each.x[..., at])
            for weights, each in ((fitted.anchor, fitted), (anchor, data))
        )
        theirs, ours = (np.insert(x - theirs.mean(axis=0), 0, 1, axis=1) for x in (theirs, ours))
        return theirs, ours, anchor


def _continued(
    values: CountValues, years: int, random: bool, fitted: CountData, rng: np.random.Generator
) -> np.ndarray:
    """The factor for `years` years. Year effects go on as a random walk with their own variance."""
    path, last, rho, scale = list(values.factor), values.factor[-1], values.rho, 1.0
    if not random:
        informed = fitted.counts.any(axis=0)
        rho, scale = 1.0, np.sqrt(np.mean(np.diff(values.factor[informed]) ** 2))
        path, last = list(np.where(informed, path, -50)), values.factor[informed][-1]
    while len(path) < years:
        path.append(last := rho * last + scale * rng.standard_normal())
    return np.array(path)
