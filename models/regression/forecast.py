"""Fitted values, forecasts and counterfactuals of a regression."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, listing
from ...data_prep.formulas.formula import Formula
from ..arrays import each_draw
from ..counts import MAX_COUNT
from ..scenario import Change, Prediction, Scenario
from ..shocks import draw_shocks
from . import predictive
from .data import RegressionData
from .factors import Factor
from .likelihood import maximise
from .simulate import draw_outcome


@dataclass(frozen=True, eq=False)
class Forecast:
    """A scenario's rows in the terms of the fitted data."""

    scenario: Scenario
    formula: Formula
    data: RegressionData

    def predictions(self, draws: xr.Dataset, rng: np.random.Generator) -> dict[str, Prediction]:
        data, expected, drawn = self.data, [], []
        weights = np.where(self._row < 0, 1, data.weights[self._row])
        for draw, _, index in self._indices(draws, rng):
            index = np.minimum(index, np.log(MAX_COUNT)) if data.counts else index
            outcome = draw_outcome(data.family, np.nan_to_num(index), draw, weights, rng)
            expected.append(np.exp(index) if data.counts else index)
            drawn.append(np.where(np.isnan(index), np.nan, outcome))
        seen = self.formula.response(self.scenario.everything).to_numpy()
        return {self.formula.response_name: Prediction(seen, np.array(expected), np.array(drawn))}

    def changes(self, draws: xr.Dataset, rng: np.random.Generator) -> dict[str, Change]:
        self.scenario.require_no_feedback(self.formula)
        data, rows = self.data, self.data.sample.rows
        before, after = np.full((2, draws.sizes["draw"], len(self.scenario.panel)), np.nan)
        for at, (_, fitted, changed) in enumerate(self._indices(draws, rng)):
            if data.counts:
                before[at, rows], after[at, rows] = np.exp(fitted), np.exp(changed[rows])
            else:
                before[at, rows], after[at, rows] = data.y, data.y + changed[rows] - fitted
        return {self.formula.response_name: Change(before, after, False if data.counts else None)}

    @cached_property
    def _row(self) -> np.ndarray:
        """(row,): its position among the fitted rows, or -1."""
        return pd.Index(self.data.sample.rows).get_indexer(pd.Index(self.scenario.source))

    @cached_property
    def _x(self) -> np.ndarray:
        """(row, term), with NaN where the fit can say nothing."""
        scenario = self.scenario
        x = scenario.regressors(
            self.formula, self.data.sample, absorbed="Intercept" not in self.data.terms
        )
        idle = ~x.iloc[self._row >= 0].any().to_numpy()  # They marked only separated rows.
        values = x[list(self.data.terms)].to_numpy(copy=True)
        values[x.isna().any(axis=1).to_numpy() | x.loc[:, idle].any(axis=1).to_numpy()] = np.nan
        return values

    def _levels(self, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """(row,): the scenario's codes, or -1; and (code,): each one's fitted level, or -1."""
        panel, scenario = self.scenario.panel, self.scenario
        codes = factor.codes(panel)
        present, first = np.unique(codes, return_index=True)
        level = np.full(codes.max() + 2, -1)
        level[present] = pd.Index(self.data.labels(factor)).get_indexer(
            pd.Index(factor.labels(panel, first))
        )
        new = (level[codes] < 0) & (codes >= 0)
        # A level that the fit saw and left out, as for want of a patent, is not a new one.
        untouched = ~np.any([scenario.changed(name) for name in factor.columns], axis=0)
        codes = np.where(np.isin(codes, codes[new & untouched]), -1, codes)
        new &= (codes >= 0) & scenario.wanted
        if new.any() and not (
            factor.is_firm or factor.is_year or self.data.pooled or factor == self.data.industries
        ):
            shown = listing(dict.fromkeys(factor.labels(panel, np.flatnonzero(new))), 3)
            raise DataError(
                f"{factor.name} has a new category, {shown}, for which the fit has no effect. "
                "Remove or recode those rows, or fit a posterior with effects='pooled'."
            )
        return codes, level

    def _indices(
        self, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[tuple[Mapping[Any, Any], np.ndarray, np.ndarray]]:
        """Each draw, with the linear predictor in the fitted rows and in the scenario's."""
        data, every = self.data, self.scenario.everything
        offset, levels = self.formula.offset(every), {x: self._levels(x) for x in data.factors}
        year = every.year_index - every.years.get_loc(data.sample.years[0])
        later = max(0, year.max() + 1 - len(data.sample.years))
        industries = self._levels(data.industries) if data.industries else None
        for draw in self._complete(draws, rng):
            fitted, index = data.index(draw, not data.own_shocks), offset + self._x @ draw["beta"]
            for factor, (codes, level) in levels.items():
                effect = self._effects(factor, draw, codes, level, rng)
                if factor.is_firm and data.own_shocks:
                    paths, law = predictive.paths(data, draw, rng, later), data.law(draw)
                    shocks = draw_shocks(law.rho, law.sigma, np.isfinite(every.grid(year)), rng)
                    own = np.where(year < 0, np.nan, paths[level[codes], year.clip(0)])
                    new = effect + shocks[every.firm_index, every.year_index]
                    effect, fitted = (
                        np.where(level[codes] < 0, new, own),
                        fitted + paths[data.cells],
                    )
                index = index + np.where(codes < 0, np.nan, effect)
            if industries:
                codes, level = industries
                fresh = rng.normal(0, draw["slope_sd"], (len(level), len(data.varying)))
                slopes = np.where(level[:, None] < 0, fresh, draw["slope_deviation"][level])
                index = index + np.sum(slopes[codes] * data.varying_x(self._x), axis=1)
            yield draw, fitted, index

    def _effects(
        self,
        factor: Factor,
        draw: Mapping[Any, Any],
        codes: np.ndarray,
        level: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(row,). New years go on as a random walk, and new firms are like fitted ones."""
        known, data = draw[factor.variable], self.data
        effects, new = known[level], np.flatnonzero(level[:-1] < 0)
        if not new.size:
            return effects[codes]
        if factor.is_year and len(known) > 1:
            step = np.sqrt(np.mean(np.diff(known) ** 2))
            for code in new:
                effects[code] = (
                    effects[code - 1] if code else known[0]
                ) + step * rng.standard_normal()
        elif factor.is_firm:
            usable = (codes >= 0) & np.isfinite(slopes := self._x @ draw["beta"])
            ours = np.bincount(codes[usable], slopes[usable], len(level))
            ours /= np.maximum(np.bincount(codes[usable], minlength=len(level)), 1)
            firm = data.cells[0]
            theirs = np.bincount(firm, data.x @ draw["beta"]) / np.bincount(firm)
            design = np.column_stack([np.ones(len(theirs)), theirs - theirs.mean()])
            line = np.linalg.lstsq(design, known)[0]
            effects[new] = (
                line[0]
                + line[1] * (ours[new] - theirs.mean())
                + rng.choice(known - design @ line, len(new))
            )
        else:
            effects[new] = rng.choice(known, len(new))
        return effects[codes]

    def _complete(self, draws: xr.Dataset, rng: np.random.Generator) -> Iterator[Mapping[Any, Any]]:
        """The draws. A classical fit's get effects, with their error, from the fitted data."""
        data, at = self.data, self.scenario.estimates
        if at is None or not data.factors:
            yield from each_draw(draws)
            return
        beta, alpha = at["beta"].to_numpy(), float(at.get("alpha", 0))
        known = data.offset + data.x @ beta
        found = maximise(
            data.y, data.x[:, :0], known, data.weights, data.effects, data.family, alpha
        )
        project = found.projection
        centre, response = project.levels(found.index - known), project.levels(data.x)
        for draw in each_draw(draws):
            levels = centre - response @ (draw["beta"] - beta)
            if not self.scenario.exact:
                noise = rng.normal(0, float(draw.get("sigma", 1)) / np.sqrt(project.weights))
                levels = levels + project.levels(noise)
            parts = np.split(levels, data.effects.starts[1:-1])
            yield draw | {x.variable: part for x, part in zip(data.factors, parts, strict=True)}
