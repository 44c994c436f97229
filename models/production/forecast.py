"""Output for given inputs: in the fitted rows, in other years and firms, and under a change.

The inputs are set, not observed: only the fitted data tell of a firm's productivity. So an input
moves output by its elasticity, and never by what it would reveal about the firm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, OptionError, listing
from ...data_prep.formulas.formula import Formula
from ...data_prep.panel import Panel
from ..scenario import Change, Prediction, Roles, Scenario
from . import common, states
from .data import ProductionData
from .likelihood import student_scales
from .spells import Spells, industry_labels
from .states import States
from .terms import one_term


def roles(data: ProductionData, formula: Formula) -> Roles:
    """Output's columns are explained, except those that a regressor reads in the same year."""
    terms = (x for x, own in zip(data.regressors, data.own_lags, strict=True) if not own)
    given = {column for each in terms if each.lag == 0 for column in each.columns}
    outcomes = sorted(data.output_columns - given)
    read = {column for factor in formula.factors.values() for column in factor.columns}
    return Roles(sorted(read.difference(outcomes)), outcomes)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A scenario on its own grid of firms and years."""

    spells: Spells
    formula: Formula
    scenario: Scenario

    def predictions(
        self, draws: xr.Dataset, proxy: np.ndarray | None, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        """`proxy` is in the sample's rows, if the method used one."""
        scenario, inside = self.scenario, self.scenario.sample_row >= 0
        rows, betas = scenario.sample_row[inside], self._betas(draws)
        if scenario.bayesian:
            found = states.of_posterior(self.spells, draws, rng)
        else:
            found = states.of_estimator(self.spells, scenario, betas, proxy, rng)
        expected, noise = betas @ self._x.T, rng.standard_normal((len(betas), len(inside)))
        for at, each in enumerate(found):
            rest, sd = np.full((2, len(inside)), np.nan)
            if (scenario.wanted & ~inside).any() or self.spells.data.own_lags.any():
                rest, scale = self._productivity(each, rng)
                rest, sd = rest + self._shared(each, rng), each.noise * scale
            rest[inside], sd[inside] = each.fitted[rows], each.residual_sd[rows]
            expected[at] += rest
            noise[at] *= sd
        observed, known = self._output(scenario.panel), self._fitted_output
        opening = np.where(scenario.firm < 0, observed, np.nan)
        paths = [self._run(x, betas, known, opening) for x in (expected, expected + noise)]
        return {self.formula.response_name: Prediction(observed, *paths)}

    def changes(self, draws: xr.Dataset) -> dict[str, Change]:
        """Observed output, and the same plus the elasticities times the change."""
        scenario, betas, row = self.scenario, self._betas(draws), self.scenario.sample_row
        inside, nothing = row >= 0, np.full(len(row), np.nan)
        moves = betas @ (self._x - self._static(self.spells.regressors)[row]).T
        moves = self._run(
            np.where(inside, moves, np.nan), betas, nothing, np.where(inside, nothing, 0)
        )
        before = np.where(inside, self._fitted_output, np.nan)
        if term := scenario.settings.get("buettner"):
            factors = one_term("buettner", term, scenario.panel)
            if any(scenario.changed(column).any() for x in factors for column in x.columns):
                raise OptionError(
                    f"With buettner, {term} also moves later productivity, which a counterfactual "
                    "holds fixed. Read that effect from rd_effect, or fit without buettner."
                )
        return {self.formula.response_name: Change(before, before + moves)}

    @cached_property
    def _design(self) -> pd.DataFrame:
        """Every row's regressors. Lagged output is a placeholder, which `_run` replaces."""
        data, scenario = self.spells.data, self.scenario
        outcomes = roles(data, self.formula).outcomes
        others = [x for x, own in zip(data.regressors, data.own_lags, strict=True) if not own]
        made = set(outcomes or data.output_columns)
        if tied := [each.name for each in others if each.columns & made]:
            raise OptionError(
                f"{listing(tied)} is made from output, but is not a plain lag of it, so a "
                "prediction cannot bring it up to date."
            )
        if data.own_lags.any():
            frame = scenario.panel.frame.assign(**dict.fromkeys(outcomes, 1.0))
            scenario = replace(scenario, panel=scenario.panel.with_frame(frame))
        return scenario.regressors(self.formula, absorbed=True)

    @cached_property
    def _x(self) -> np.ndarray:
        return self._static(self._design[self.spells.data.terms].to_numpy(float))

    def _static(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.spells.data.own_lags, 0, x)

    def _betas(self, draws: xr.Dataset) -> np.ndarray:
        """(draw, regressor). A term that the effects absorbed counts as zero, unless it changes."""
        scenario, design = self.scenario, self._design
        lost = [name for name in design if name not in draws["term"].to_numpy()]
        if lost:
            then = self.formula.regressors(scenario.fitted, absorbed=True)[lost].to_numpy(float)
            row = scenario.sample_row
            now = design[lost].to_numpy(float)[row >= 0]
            if (moved := ~np.isclose(now, then[row[row >= 0]]) & np.isfinite(now)).any():
                raise DataError(
                    f"{listing(np.array(lost)[moved.any(axis=0)])} was changed, but this fit has "
                    "no coefficient for it, since the effects and the other terms absorb it."
                )
        beta = draws["beta"].reindex(term=self.spells.data.terms, fill_value=0)
        return beta.transpose("draw", "term").to_numpy()

    def _output(self, panel: Panel) -> np.ndarray:
        assert self.formula.left is not None
        return self.formula.left.evaluate(panel).values.to_numpy(float)

    @cached_property
    def _fitted_output(self) -> np.ndarray:
        source = self.scenario.source
        return np.where(source >= 0, self._output(self.scenario.fitted.panel)[source], np.nan)

    def _run(
        self, static: np.ndarray, betas: np.ndarray, known: np.ndarray, opening: np.ndarray
    ) -> np.ndarray:
        """`static`, (draw, row), plus the lags of output, year by year.

        A past value is the `known` one, or else the result itself, or else the `opening` one.
        """
        data, panel = self.spells.data, self.scenario.panel
        if not data.own_lags.any():
            return static
        numbers, year = pd.Series(np.arange(len(panel), dtype=float)), self._cell[1]
        earlier = {
            at: panel.lag(numbers, data.regressors[at].lag).fillna(-1).to_numpy(int)
            for at in np.flatnonzero(data.own_lags)
        }
        result, past = static.copy(), np.zeros((len(static), len(panel) + 1))
        past[:, -1] = np.nan
        for rows in (np.flatnonzero(year == each) for each in np.unique(year)):
            for at, before in earlier.items():
                result[:, rows] += betas[:, at, None] * past[:, before[rows]]
            own = np.where(np.isfinite(result[:, rows]), result[:, rows], opening[rows])
            past[:, rows] = np.where(np.isfinite(known[rows]), known[rows], own)
        return result

    @cached_property
    def _cell(self) -> tuple[np.ndarray, np.ndarray]:
        return self.scenario.everything.firm_index, self.scenario.everything.year_index

    @cached_property
    def _fitted_years(self) -> np.ndarray:
        """The sample's years among the scenario's."""
        return self.scenario.everything.years.get_indexer(self.scenario.fitted.years)

    def _productivity(self, found: States, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """(row,): eta + omega, and the scale. They run on from a firm's nearest fitted year."""
        (firm, year), row, p = self._cell, self.scenario.sample_row, found.values
        grid = np.full((3, firm.max() + 1, year.max() + 1), np.nan)
        own = np.array([found.eta, found.omega, found.scale])
        grid[:, firm[row >= 0], year[row >= 0]] = own[:, row[row >= 0]]
        eta, omega, scale = grid
        new = np.isnan(eta).all(axis=1)
        scale[new, 0] = student_scales(float(p.get("nu", np.inf)), new.sum(), rng)
        eta[new, 0], omega[new, 0] = scale[new, 0] * rng.normal(
            0, [[p["sigma_eta"]], [p["sigma_xi"] / np.sqrt(1 - p["rho"] ** 2)]], (2, new.sum())
        )
        forward = list(pairwise(range(eta.shape[1])))
        # A stationary AR(1) has the same law backward, which reaches a firm's earlier years.
        for source, target in [*forward, *(pair[::-1] for pair in forward[::-1])]:
            empty = np.isnan(eta[:, target])
            grid[:, empty, target] = grid[:, empty, source]
            xi = p["sigma_xi"] * scale[empty, target] * rng.standard_normal(empty.sum())
            omega[empty, target] = p["rho"] * omega[empty, target] + xi
        return (eta + omega)[firm, year], scale[firm, year]

    def _shared(self, found: States, rng: np.random.Generator) -> np.ndarray:
        """(row,): the year effect, and any shock of the industry."""
        data, year = self.spells.data, self._cell[1]
        present = data.observed.any(axis=0)
        known, level = self._fitted_years[present], found.level[present]
        shared = np.interp(np.arange(year.max() + 1), known, level)
        if data.year_effects and len(shared) > len(known):
            shared += _walk(known, level, len(shared), rng)
        if "common" not in found.values:
            return shared[year]
        t = np.arange(len(shared)) - self._fitted_years.mean()
        industry, count = self._industries
        shocks, fitted = common.draw(found.values, t, count, rng), found.values["common"]
        covariance = common.covariance(found.values, t)[self._fitted_years]
        gain = np.linalg.solve(covariance[:, self._fitted_years], covariance)
        shocks[: len(fitted)] += (fitted - shocks[: len(fitted), self._fitted_years]) @ gain
        return shared[year] + np.where(industry >= 0, shocks[industry, year], np.nan)

    @cached_property
    def _industries(self) -> tuple[np.ndarray, int]:
        """Each row's industry or -1, and their number. The fitted ones come first."""
        panel, fitted = self.scenario.panel, self.spells.industries
        column = panel.column(str(panel.industry))
        labels = industry_labels(column)
        every = fitted.append(pd.Index(np.unique(labels[column.notna()])).difference(fitted))
        return np.where(column.notna(), every.get_indexer(labels), -1), len(every)


def _walk(known: np.ndarray, level: np.ndarray, years: int, rng: np.random.Generator) -> np.ndarray:
    """(year,): how year effects stray from the nearest `known` ones, as a random walk with drift.

    The drift and the spread are drawn from their posterior, given the fitted effects' changes.
    """
    if len(known) < 3:
        raise DataError(
            f"The fit has only {len(known)} year effect(s), too few to tell how they move, so it "
            "cannot predict other years. Fit three years or more, or pass year_effects=False."
        )
    gaps, span = np.diff(known), np.ptp(known)
    drift = (level[-1] - level[0]) / span
    squares = np.sum((np.diff(level) - drift * gaps) ** 2 / gaps)
    sd = np.sqrt(squares / rng.chisquare(len(gaps) - 1))
    path = np.cumsum(rng.normal(drift + sd * rng.standard_normal() / np.sqrt(span), sd, years))
    return path - np.interp(np.arange(years), known, path[known])
