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

The residuals of these equations are linear in a spell's data, with a unit Jacobian, and normal
once eta and omega are integrated out. The matrices' entries are single parameters, so
they are gathered from a single vector, by the same code in NumPy and PyTensor.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .spells import Spells

DIMS = {
    "beta": ("term",),
    "rho": (),
    "sigma_xi": (),
    "sigma_eta": (),
    "sigma_v": (),
    "response": ("variable_input",),
    "timing": ("variable_input",),
    "year_effect": ("year",),
    "persistence": ("input", "past_input"),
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
_ZERO, _ONE = 0, 1


def shapes(spells: Spells) -> dict[str, tuple[int, ...]]:
    """The shape of each parameter that this sample has."""
    every = {name: tuple(len(spells.coords[dim]) for dim in dims) for name, dims in DIMS.items()}
    return {name: shape for name, shape in every.items() if all(shape)}


class System:
    """Where each parameter goes. An *entry* is one variable at one position of a spell."""

    def __init__(self, spells: Spells) -> None:
        self.spells, self.names = spells, list(shapes(spells))
        self.length, self.width = spells.inside.shape[1], spells.values.shape[1]
        self._at, size = {}, 2
        for name, dims in DIMS.items():
            shape = [len(spells.coords[dim]) for dim in dims]
            self._at[name] = size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            size += self._at[name].size
        self.random = np.ones((self.length, self.width), dtype=bool)
        """The entries with a shock. After the first position, a lag only repeats the past."""
        self.random[1:, :-1] = spells.sources < 0
        self._place_slopes()
        self._place_shocks()

    def pack(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """The vector that the other methods take."""
        return xp.concatenate([np.array([0.0, 1.0]), *(values[n].flatten() for n in self.names)])

    def stack(self, values: Any, xp: Any = np) -> Any:
        """(spell, entry + condition), from the variables' values, (row, variable)."""
        spells = self.spells
        return xp.concatenate([spells.padded(values - spells.centres), spells.conditions], axis=1)

    def to_residuals(self, vector: Any) -> Any:
        """(entry, entry + condition)"""
        return self._fixed - _gather(vector, self._slopes)

    def productivity(self, vector: Any, xp: Any = np) -> Any:
        """(position, 1 + position): omega in terms of eta and the standardised shocks."""
        rho, sigma = vector[self._at["rho"].item()], vector[self._at["sigma_xi"].item()]
        steps = np.arange(self.length)
        powers = xp.concatenate([np.array([0.0, 1.0]), rho ** steps[1:].astype(float)])
        age = np.pad((steps[:, None] - steps + 1).clip(0), ((0, 0), (1, 0)))
        first = np.arange(self.length + 1) == 1
        return _gather(powers, age) * sigma * (first / xp.sqrt(1 - rho**2) + ~first)

    def factors(self, vector: Any, xp: Any = np) -> Any:
        """(entry, shock): the residuals in terms of independent standard normal shocks.

        Those are eta, omega's shock at each position, and then one for each entry.
        """
        eta, now, past, shock = (vector[index][:, None] for index in self._loadings)
        position = np.repeat(np.arange(self.length), self.width)
        omega, unit = self.productivity(vector, xp), np.eye(self.length + 1)
        xi = vector[self._at["sigma_xi"].item()] * unit[1 + position]
        before = omega[(position - 1).clip(0)]
        common = eta * unit[0] + now * omega[position] + past * before + shock * xi
        own = _gather(vector, self._carriers) @ (_gather(vector, self._links) * vector[self._sizes])
        inputs = self.width - 1
        factors = xp.concatenate([common, own * (np.arange(len(position)) >= inputs)], axis=1)
        if not inputs:
            return factors
        mixed = _gather(vector, self._first)
        return factors + own[:, :inputs] @ xp.linalg.solve(
            xp.linalg.cholesky(mixed @ mixed.T), mixed
        )

    def persistent(self, factors: np.ndarray) -> np.ndarray:
        """(position, shock): eta plus omega."""
        common = np.arange(factors.shape[1]) <= self.length
        return factors[self.width - 1 :: self.width] * common

    def root(self, vector: Any, xp: Any = np) -> Any:
        """The Cholesky factor of the residuals' covariance, (entry, entry)."""
        factors = self.factors(vector, xp)
        return xp.linalg.cholesky(factors @ factors.T)

    def innovations(self, vector: np.ndarray, stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standardised one-step errors, (spell, entry), zero past a spell's end, and `root`."""
        root = self.root(vector)
        errors = stacked @ solve_triangular(root, self.to_residuals(vector), lower=True).T
        return errors * np.repeat(self.spells.inside, self.width, axis=1), root

    def log_density(self, vector: np.ndarray, stacked: np.ndarray) -> np.ndarray:
        """(spell,)"""
        errors, root = self.innovations(vector, stacked)
        return self.spells.inside @ self.log_scale(root) - (errors**2).sum(axis=1) / 2

    def log_scale(self, root: Any, xp: Any = np) -> Any:
        """(position,): the part of the log density that the data do not enter."""
        logs = xp.log(xp.diagonal(root)).reshape(self.random.shape)
        return -logs.sum(axis=1) - self.random.sum(axis=1) * np.log(2 * np.pi) / 2

    def draw(self, vector: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New values, (row, variable), and the firm effect plus omega behind them, (row,)."""
        spells, entries = self.spells, self.random.size
        factors, matrix = self.factors(vector), self.to_residuals(vector)
        shocks = rng.standard_normal((len(spells.inside), factors.shape[1]))
        known = shocks @ factors.T * self.random.ravel() - spells.conditions @ matrix[:, entries:].T
        values = solve_triangular(matrix[:, :entries], known.T, lower=True).T
        persistent = shocks @ self.persistent(factors).T
        return spells.unpadded(values) + spells.centres, persistent[spells.places]

    def _place_slopes(self) -> None:
        spells, at, data = self.spells, self._at, self.spells.data
        entry = np.arange(self.random.size).reshape(self.random.shape)
        moving, columns = np.sum(~spells.constant), entry.size + spells.conditions.shape[1]
        cohort = columns - len(spells.cohorts) + np.arange(len(spells.cohorts))
        self._fixed = np.eye(entry.size, columns)
        self._slopes = slopes = np.full((entry.size, columns), _ZERO)
        centres = spells.year_centres
        for position, (*inputs, output) in enumerate(entry):
            w, z = np.array(inputs, dtype=int), np.empty(len(spells.exogenous), dtype=int)
            z[~spells.constant] = entry.size + position * moving + np.arange(moving)
            z[spells.constant] = entry.size + self.length * moving + np.arange(len(z) - moving)
            # A cohort whose spells have ended by this position gets any year: it is masked.
            year = np.minimum(spells.cohorts + position, len(centres) - 1)
            slopes[output, w] = at["beta"][spells.endogenous]
            slopes[output, z] = at["beta"][spells.exogenous]
            slopes[output, cohort] = at["year_effect"][self._period(data.observed)[year]]
            if not position:
                slopes[np.ix_(w, z)] = at["first_on_exogenous"]
                slopes[np.ix_(w, cohort)] = at["first_mean"][:, None]
                continue
            chosen = w[spells.chosen]
            slopes[np.ix_(chosen, chosen - self.width)] = at["persistence"]
            slopes[np.ix_(chosen, z)] = at["on_exogenous"]
            slopes[np.ix_(chosen, cohort)] = at["drift"][:, self._period(spells.continues)[year]]
            for lag in np.flatnonzero(spells.sources >= 0):
                source = spells.sources[lag]
                self._fixed[w[lag], entry[position - 1, source]] = -1
                self._fixed[w[lag], cohort] = centres[year, lag] - centres[year - 1, source]

    def _period(self, rows: np.ndarray) -> np.ndarray:
        """Each year's place among the effects of the years that have such `rows`."""
        return (np.cumsum(rows.any(axis=0)) - 1).clip(0) * self.spells.data.year_effects

    def _place_shocks(self) -> None:
        at, chosen = self._at, self.spells.chosen
        eta, now, past, shock = np.full((4, *self.random.shape), _ZERO)
        sizes = np.full(self.random.shape, _ONE)
        eta[:, -1], now[:, -1], sizes[:, -1] = at["sigma_eta"], _ONE, at["sigma_v"]
        self._first = _ONE * np.eye(self.width - 1, 1 + self.length + sizes.size, 1 + self.length)
        self._first = self._first.astype(int)
        self._first[:, 0], self._first[:, 1] = at["first_on_eta"], at["first_on_omega"]
        eta[1:, chosen], past[1:, chosen] = at["on_eta"], at["on_omega"]
        shock[1:, self.spells.flexible] = at["response"]
        sizes[0, :-1], sizes[1:, chosen] = at["first_sigma"], at["sigma_u"]
        self._loadings, self._sizes = [x.ravel() for x in (eta, now, past, shock)], sizes.ravel()
        self._links = np.where(np.eye(sizes.size), _ONE, _ZERO)
        self._carriers = self._links.copy()
        self._links[np.tril_indices(self.width - 1, -1)] = at["first_links"]
        rows, columns = (chosen[each] for each in np.tril_indices(len(chosen), -1))
        for start in self.width * np.arange(1, self.length):
            self._links[start + rows, start + columns] = at["links"]
            self._carriers[np.ix_(start + chosen, chosen)] = at["on_first"]
            self._carriers[start + self.width - 1, start + self.spells.flexible] = at["timing"]


def _gather(vector: Any, index: np.ndarray) -> Any:
    return vector[index.ravel()].reshape(index.shape)
