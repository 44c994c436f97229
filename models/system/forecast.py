"""Predictions and counterfactuals, for every method."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ..scenario import Change, Prediction, Scenario
from .disturbances import Disturbances
from .equations import Equations, Solver
from .moments import Moments, inverse_root, solve
from .spells import Spells, square_root
from .system import System

_MOST_CELLS = 2**19  # draws times rows, at a time
_BY_GROUP = ("rcm2sls", "rcm3sls")


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A fit's draws, put to a scenario."""

    equations: Equations
    filtered: System
    scenario: Scenario
    draws: xr.Dataset
    rng: np.random.Generator

    def predictions(self) -> dict[str, Prediction]:
        """The fitted panel's rows take their lags as observed. New rows run forward."""
        scenario, solver = self.scenario, self._solver
        new = scenario.source < 0
        hidden = new & (scenario.firm >= 0)
        found = np.empty((2, solver.observed.shape[1], self.draws.sizes["draw"], len(new)))
        for some, structure in self._batches():
            for result, errors in zip(found, self._errors(some, structure), strict=True):
                result[:, some] = np.moveaxis(solver.solve(structure, errors, new, hidden), 2, 0)
        return {
            name: Prediction(solver.observed[:, at], *found[:, at])
            for at, name in enumerate(self.equations.names)
        }

    def changes(self) -> dict[str, Change]:
        """Every row keeps its structural errors, and so its firm's and its year's effects."""
        equations, system, solver = self.equations, self._system, self._solver
        missing = ~np.isin(system.labels, self.draws["coefficient"]) & ~system.yearly
        solver.require_unchanged([*system.absorbed, *system.terms[missing]])
        own = self.scenario.sample_row
        inside = own >= 0
        before = np.where(inside[:, None], system.values[own][:, equations.outcomes], np.nan)
        fixed = np.zeros(before.shape, dtype=bool)
        for at in equations.settable:
            fixed[:, at] = inside & self.scenario.changed(equations.expressions[at].columns[0])
        after = np.empty((before.shape[1], self.draws.sizes["draw"], len(own)))
        for some, structure in self._batches():
            errors = np.where(inside[:, None], self._residuals(structure)[:, own], np.nan)
            solved = solver.solve(structure, errors, inside, np.zeros_like(inside), fixed)
            after[:, some] = np.moveaxis(solved, 2, 0)
        # Rounding error is no effect.
        noise = 1e-9 * system.values[:, equations.outcomes].std(axis=0)[:, None, None]
        after = np.where(np.abs(after - before.T[:, None]) < noise, before.T[:, None], after)
        found = {}
        for name, each, old, new in zip(
            equations.names, equations.expressions, before.T, after, strict=True
        ):
            if name == f"log1p({each.columns[0]})":
                found[each.columns[0]] = Change(np.expm1(old), np.expm1(new), logged=False)
            else:
                found[name] = Change(old, new)
        return found

    @property
    def _system(self) -> System:
        return self.equations.system

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.equations, self.scenario)

    def _batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Some draws, and their (draw, group, variable, equation) without the year effects."""
        system, draws = self._system, self.draws
        reported = draws["beta"].to_pandas().reindex(columns=system.labels, fill_value=0.0)
        beta = np.array(reported)
        own = np.repeat(beta[:, None], len(system.groups), axis=1)
        if system.random.any() and self.scenario.bayesian:
            own[..., system.random] = draws["group_beta"].to_numpy()[..., : system.random.sum()]
        elif system.random.any() and self.scenario.method in _BY_GROUP:
            own[..., system.random] += self._deviations(beta)
        width = max(1, _MOST_CELLS // len(self.scenario.panel))
        for start in range(0, len(own), width):
            yield slice(start, start + width), system.structure(own[start : start + width])

    def _deviations(self, beta: np.ndarray) -> np.ndarray:
        """(draw, group, random): each group's u given `beta`, as the rcm methods predict it."""
        system, estimates = self.filtered, self.scenario.estimates
        assert estimates is not None
        own, delta = estimates["Sigma"], estimates["Delta"].to_numpy()
        sigma = own.reindex(group=list(system.groups)).fillna(own.mean("group")).to_numpy()
        moments, shown = Moments.of(system), ~system.yearly
        found = solve(moments, sigma, delta, joint=self.scenario.method == "rcm3sls")
        if system.years:
            whiten, beta = inverse_root(found.covariance[shown][:, shown]), beta.copy()
            slopes = whiten.T @ whiten @ found.covariance[shown][:, ~shown]
            moved = (beta[:, shown] - estimates["beta"].to_numpy()) @ slopes
            beta[:, ~shown] = estimates["year_change"].to_numpy() + moved
        through = np.einsum("grc,dc->dgr", found.gain @ moments.design, beta)
        deviations = np.matvec(found.gain, moments.response) - through
        if self.scenario.exact:
            return deviations
        missed = np.eye(len(delta)) - found.gain @ moments.design[..., system.random]
        doubt = missed @ delta @ missed.mT + found.gain @ moments.noise(sigma) @ found.gain.mT
        return deviations + np.matvec(
            square_root(doubt), self.rng.standard_normal(deviations.shape)
        )

    def _residuals(self, structure: np.ndarray) -> np.ndarray:
        """(draw, sample row, equation), with any firm and year effects in them."""
        system = self._system
        result = np.empty((len(structure), len(system.values), len(system.equations)))
        for group, rows in enumerate(system.group_rows):
            result[:, rows] = system.values[rows] @ structure[:, group]
        return result

    @cached_property
    def _disturbances(self) -> Disturbances:
        scenario, system, solver = self.scenario, self._system, self._solver
        spells = system.spells if "rho" in self.draws else None
        periods = np.unique(system.period[~system.spells.first])[: len(system.years)]
        if scenario.method == "within":
            spells = Spells(np.diff(system.firm, prepend=-1) != 0)
            if scenario.settings["year_effects"]:
                periods = np.unique(system.period)[1:]
        apart = scenario.bayesian or scenario.method in _BY_GROUP
        groups = system.group * apart, solver.group * apart
        return Disturbances(
            scenario, system, *groups, solver.x, self.equations.given, spells, periods
        )

    def _errors(self, some: slice, structure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The structural errors that are expected, and a draw: both (draw, row, equation)."""
        draws, process = self.draws.isel(draw=some), self._disturbances
        b = structure[:, 0, self.equations.outcomes]
        reduce, size = np.linalg.inv(b), b.shape[1]
        errors, rho = self._residuals(structure) @ reduce, np.zeros((len(b), size))
        if "rho" in draws:
            rho = draws["rho"].sel(endogenous=self.equations.names).to_numpy()
        steps = np.zeros((len(b), 0, size))
        if len(process.periods) and self.scenario.bayesian:
            steps = draws["year_change"].to_numpy().reshape(len(b), size, -1).mT @ reduce
        elif len(process.periods):
            steps = process.year_steps(errors, rho[0])
        errors = process.without_years(errors, steps)
        if self.scenario.bayesian:
            sigma = draws["Sigma"].to_numpy()[..., :size, :size]
            omega = reduce.mT[:, None] @ sigma @ reduce[:, None]
        else:
            omega = process.covariance(errors, rho[0])
        expected, surprise = process.forecast(errors, rho, omega, self.rng)
        expected += process.years(steps, self.rng)
        return expected @ b, (expected + surprise) @ b
