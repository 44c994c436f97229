"""The joint law of output and the endogenous inputs w, given the exogenous terms z.

y[t]     = x[t]' beta + year_effect[t] + sigma_eta * eta + omega[t] + timing' u[t] + sigma_v * v[t]
omega[t] = rho * omega[t-1] + xi[t],  stationary, with sd(xi) = sigma_xi
w[t]     = persistence w[t-1] + on_exogenous z[t] + drift[t]
           + on_eta * eta + on_omega * omega[t-1] + response * xi[t] + on_first u0 + u[t]
w[first] = first_on_exogenous z + first_mean + u0

eta and v are standard normal. u is (I + links) times independent shocks of size sigma_u, and
u0 likewise, except that its shocks are first_on_eta * eta + first_on_omega * (standardised
omega) + noise, whitened again. That keeps the covariance of u0, which the data fix closely, apart
from its correlation with productivity, which they do not. y and w are deviations from their
year's mean. States have no response or timing.

`on_first` gives inputs lasting differences that are not productivity, such as local wages.
`timing` lets output fall short of a variable input's change for one year, as when staff are
counted at the year's end. Without it, omega takes on that pattern in real accounts, and the
elasticity of labour turns negative.

With momentum, w[t] also gains `momentum (w[t-1] - w[t-2])` from a spell's third year on.
With common shocks, y also gains `common`, by industry and year (see `common`). In the Student-t
family, all of a spell's own shocks are multiplied by one random scale.

The residuals of these equations are linear in a spell's data, with a unit Jacobian, and normal
once eta and omega are integrated out. This module writes them as matrices over a whole spell,
to draw, smooth and check. The samplers use `kernel`, which goes year by year and is quicker.
The matrices' entries are single parameters, so both gather them from a single vector.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .spells import Spells

DIMS: dict[str, tuple[str, ...]] = {
    "beta": ("term",),
    "rho": (),
    "sigma_xi": (),
    "sigma_eta": (),
    "sigma_v": (),
    "response": ("variable_input",),
    "timing": ("variable_input",),
    "year_effect": ("year",),
    "persistence": ("input", "past_input"),
    "momentum": ("input", "past_input"),
    "on_exogenous": ("input", "exogenous"),
    "drift": ("input", "later_year"),
    "on_eta": ("input",),
    "on_omega": ("input",),
    "on_first": ("input", "past_input"),
    "sigma_u": ("input",),
    "links": ("pair",),
    "first_on_exogenous": ("endogenous", "exogenous"),
    "first_mean": ("endogenous",),
    "first_on_eta": ("endogenous",),
    "first_on_omega": ("endogenous",),
    "first_sigma": ("endogenous",),
    "first_links": ("first_pair",),
}
COMMON = ("common_sigma", "common_rho", "common_level", "common_trend")
DIMS |= dict.fromkeys((*COMMON, "nu"), ()) | {"common": ("industry", "common_year")}
ZERO, ONE = 0, 1


def shapes(spells: Spells) -> dict[str, tuple[int, ...]]:
    """The shape of each parameter that this sample has."""
    every = {name: tuple(len(spells.coords[dim]) for dim in dims) for name, dims in DIMS.items()}
    absent = {"common", *COMMON * (not spells.common_shocks), *("nu",) * (not spells.student)}
    absent |= set() if spells.momentum else {"momentum"}
    return {name: shape for name, shape in every.items() if all(shape) and name not in absent}


def mean_output(spells: Spells, beta: Any) -> Any:
    """(..., year): what turns `year_effect` into the intercept of the data in their own units."""
    centres = np.empty((len(spells.year_centres), len(spells.data.terms)))
    centres[:, spells.endogenous] = spells.year_centres[:, :-1]
    centres[:, spells.exogenous] = spells.regressors[:, spells.exogenous].mean(axis=0)
    return spells.year_centres[:, -1] - beta @ centres.T


def student_scales(nu: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """The factors that turn normal shocks into Student-t ones: ones, if `nu` is infinite."""
    return np.ones(count) if np.isinf(nu) else np.sqrt(nu / rng.chisquare(nu, count))


class System:
    """Where each parameter goes. An *entry* is one variable at one position of a spell."""

    def __init__(self, spells: Spells) -> None:
        self.spells = spells
        self.names = [name for name in shapes(spells) if name not in COMMON]
        self.names += ["common"] * spells.common_shocks
        self.length, self.width = spells.inside.shape[1], spells.values.shape[1]
        self.at, size = {}, 2
        """Each parameter's places in the vector, after a zero and a one."""
        for name, dims in DIMS.items():
            shape = [len(spells.coords[dim]) for dim in dims]
            self.at[name] = size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            size += self.at[name].size * (name in self.names)
        self.size = size
        self.random = np.ones((self.length, self.width), dtype=bool)
        """The entries with a shock. After the first position, a lag only repeats the past."""
        self.random[1:, :-1] = spells.sources < 0
        self._place_slopes()
        self._place_shocks()

    def pack(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """The vector that the other methods take."""
        return xp.concatenate([np.array([0.0, 1.0]), *(values[n].flatten() for n in self.names)])

    def nu(self, vector: Any) -> Any:
        """The degrees of freedom: infinite for normal shocks."""
        return vector[self.at["nu"].item()] if self.spells.student else np.inf

    def common(self, vector: Any) -> Any:
        """The common shocks, in the order of `Spells.cells`: zero, if there are none."""
        if self.spells.common_shocks:
            return vector[self.size - self.at["common"].size :]
        return np.zeros(len(self.spells.data.sample.years))

    def stack(self, values: np.ndarray) -> np.ndarray:
        """(spell, entry + condition), from the variables' values, (row, variable)."""
        spells = self.spells
        return np.concatenate([spells.padded(values - spells.centres), spells.conditions], axis=1)

    def to_residuals(self, vector: np.ndarray) -> np.ndarray:
        """(entry, entry + condition)"""
        return self._fixed - vector[self._slopes] - vector[self._lag] + vector[self._second_lag]

    def productivity(self, vector: np.ndarray) -> np.ndarray:
        """(position, 1 + position): omega in terms of eta and the standardised shocks."""
        rho, sigma = vector[self.at["rho"].item()], vector[self.at["sigma_xi"].item()]
        steps = np.arange(self.length)
        powers = np.concatenate([np.array([0.0, 1.0]), rho ** steps[1:].astype(float)])
        age = np.pad((steps[:, None] - steps + 1).clip(0), ((0, 0), (1, 0)))
        first = np.arange(self.length + 1) == 1
        return powers[age] * sigma * (first / np.sqrt(1 - rho**2) + ~first)

    def factors(self, vector: np.ndarray) -> np.ndarray:
        """(entry, shock): the residuals in terms of independent standard normal shocks.

        Those are eta, omega's shock at each position, and then one for each entry.
        """
        eta, now, past, shock = (vector[index][:, None] for index in self._loadings)
        position = np.repeat(np.arange(self.length), self.width)
        omega, unit = self.productivity(vector), np.eye(self.length + 1)
        xi = vector[self.at["sigma_xi"].item()] * unit[1 + position]
        before = omega[(position - 1).clip(0)]
        common = eta * unit[0] + now * omega[position] + past * before + shock * xi
        own = vector[self._carriers] @ (vector[self._links] * vector[self._sizes])
        inputs = self.width - 1
        factors = np.concatenate([common, own * (np.arange(len(position)) >= inputs)], axis=1)
        if not inputs:
            return factors
        mixed = vector[self._first.astype(int)]
        return factors + own[:, :inputs] @ np.linalg.solve(
            np.linalg.cholesky(mixed @ mixed.T), mixed
        )

    def persistent(self, factors: np.ndarray) -> np.ndarray:
        """(position, shock): eta plus omega."""
        common = np.arange(factors.shape[1]) <= self.length
        return factors[self.width - 1 :: self.width] * common

    def root(self, vector: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the residuals' covariance, (entry, entry)."""
        factors = self.factors(vector)
        return np.linalg.cholesky(factors @ factors.T)

    def innovations(self, vector: np.ndarray, stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standardised one-step errors, (spell, entry), zero past a spell's end, and `root`."""
        root = self.root(vector)
        residuals = stacked @ self.to_residuals(vector).T - self._common_entries(vector)
        errors = solve_triangular(root, residuals.T, lower=True).T
        return errors * np.repeat(self.spells.inside, self.width, axis=1), root

    def distances(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(spell,): the sum of squared `innovations`, and how many of them are random."""
        return (errors**2).sum(axis=1), self.spells.inside @ self.random.sum(axis=1)

    def scales(
        self, vector: np.ndarray, errors: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(spell,): a draw of each spell's scale, given its `innovations`."""
        if not self.spells.student:
            return np.ones(len(errors))
        (squares, counts), nu = self.distances(errors), self.nu(vector)
        return np.sqrt((nu + squares) / rng.chisquare(nu + counts))

    def draw(self, vector: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New values, (row, variable), and the productivity behind them, (row,)."""
        spells, entries = self.spells, self.random.size
        factors, matrix = self.factors(vector), self.to_residuals(vector)
        shocks = rng.standard_normal((len(spells.inside), factors.shape[1]))
        shocks *= student_scales(self.nu(vector), len(shocks), rng)[:, None]
        known = shocks @ factors.T * self.random.ravel() - spells.conditions @ matrix[:, entries:].T
        known += self._common_entries(vector)
        values = solve_triangular(matrix[:, :entries], known.T, lower=True).T
        persistent = shocks @ self.persistent(factors).T
        productivity = persistent[spells.places] + self.common(vector)[spells.cells]
        return spells.unpadded(values) + spells.centres, productivity

    def _common_entries(self, vector: np.ndarray) -> np.ndarray:
        """(spell, entry): the common shocks, at output's entries."""
        by_row = self.common(vector)[self.spells.cells]
        return self.spells.padded(np.outer(by_row, np.eye(self.width)[-1]))

    def _place_slopes(self) -> None:
        spells, at = self.spells, self.at
        entry = np.arange(self.random.size).reshape(self.random.shape)
        moving, columns = np.sum(~spells.constant), entry.size + spells.conditions.shape[1]
        cohort = columns - len(spells.cohorts) + np.arange(len(spells.cohorts))
        self._fixed = np.eye(entry.size, columns)
        self._slopes = slopes = np.full((entry.size, columns), ZERO)
        self._lag, self._second_lag = slopes.copy(), slopes.copy()
        centres = spells.year_centres
        for position, (*inputs, output) in enumerate(entry):
            w, z = np.array(inputs, dtype=int), np.empty(len(spells.exogenous), dtype=int)
            z[~spells.constant] = entry.size + position * moving + np.arange(moving)
            z[spells.constant] = entry.size + self.length * moving + np.arange(len(z) - moving)
            # A cohort whose spells have ended by this position gets any year: it is masked.
            year = np.minimum(spells.cohorts + position, len(centres) - 1)
            slopes[output, w] = at["beta"][spells.endogenous]
            slopes[output, z] = at["beta"][spells.exogenous]
            slopes[output, cohort] = at["year_effect"][spells.period[year]]
            if not position:
                slopes[np.ix_(w, z)] = at["first_on_exogenous"]
                slopes[np.ix_(w, cohort)] = at["first_mean"][:, None]
                continue
            chosen = w[spells.chosen]
            slopes[np.ix_(chosen, chosen - self.width)] = at["persistence"]
            if spells.momentum and position > 1:
                self._lag[np.ix_(chosen, chosen - self.width)] = at["momentum"]
                self._second_lag[np.ix_(chosen, chosen - 2 * self.width)] = at["momentum"]
            slopes[np.ix_(chosen, z)] = at["on_exogenous"]
            slopes[np.ix_(chosen, cohort)] = at["drift"][:, spells.later_period[year]]
            for lag in np.flatnonzero(spells.sources >= 0):
                source = spells.sources[lag]
                self._fixed[w[lag], entry[position - 1, source]] = -1
                self._fixed[w[lag], cohort] = centres[year, lag] - centres[year - 1, source]

    def _place_shocks(self) -> None:
        at, chosen = self.at, self.spells.chosen
        eta, now, past, shock = np.full((4, *self.random.shape), ZERO)
        sizes = np.full(self.random.shape, ONE)
        eta[:, -1], now[:, -1], sizes[:, -1] = at["sigma_eta"], ONE, at["sigma_v"]
        self._first = ONE * np.eye(self.width - 1, 1 + self.length + sizes.size, 1 + self.length)
        self._first = self._first.astype(int)
        self._first[:, 0], self._first[:, 1] = at["first_on_eta"], at["first_on_omega"]
        eta[1:, chosen], past[1:, chosen] = at["on_eta"], at["on_omega"]
        shock[1:, self.spells.flexible] = at["response"]
        sizes[0, :-1], sizes[1:, chosen] = at["first_sigma"], at["sigma_u"]
        self._loadings, self._sizes = [x.ravel() for x in (eta, now, past, shock)], sizes.ravel()
        self._links = np.where(np.eye(sizes.size), ONE, ZERO)
        self._carriers = self._links.copy()
        self._links[np.tril_indices(self.width - 1, -1)] = at["first_links"]
        rows, columns = (chosen[each] for each in np.tril_indices(len(chosen), -1))
        for start in self.width * np.arange(1, self.length):
            self._links[start + rows, start + columns] = at["links"]
            self._carriers[np.ix_(start + chosen, chosen)] = at["on_first"]
            self._carriers[start + self.width - 1, start + self.spells.flexible] = at["timing"]
