"""The spells, and the places of the parameters, as `kernel` takes them."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from . import kernel
from .kernel import CARRIED, CARRIERS, EFFECTS, ETA, LINKS, MIXING, NOW, PAST, SIZES, STATES
from .likelihood import ONE, ZERO, System


class Layout:
    """`values`, (row, variable), arranged for the kernel.

    With `compress`, spells that share their industry and years are replaced by as few as have the
    same cross-products. Under normal shocks that keeps the total density, whose cost then does
    not grow with the firms.
    """

    def __init__(self, system: System, values: np.ndarray, compress: bool = False) -> None:
        self.system, spells = system, system.spells
        self._minus, self._stationary = system.size, system.size + 1
        deviations, lengths = values - spells.centres, spells.inside.sum(axis=1)
        # A first year gets the row before it as its past, but has no slopes on that.
        inputs = deviations[:, spells.chosen]
        past = [np.roll(inputs, 1, 0), *[spells.last_changes(inputs)] * spells.momentum]
        rows = np.hstack([deviations, *past, spells.given])
        data = np.column_stack([np.ones(len(lengths)), spells.padded(rows)])
        cells, shares = spells.padded(spells.cells[:, None]), np.ones(len(lengths))
        if compress:
            data, members, shares = self._compressed(data, values, cells)
            cells, lengths = cells[members], lengths[members]
        self.order = order = np.argsort(-lengths, kind="stable")
        by_position = data[order, 1:].reshape(len(order), system.length, -1)
        present = (lengths[:, None] > np.arange(system.length)).sum(axis=0)
        self.counts = np.cumsum(system.random.sum(axis=1))
        """By position: how many random values a spell has that ends there."""
        self.endings = np.bincount(spells.inside.sum(axis=1) - 1)
        self.arguments = (
            np.concatenate([by_position[:n, t].T.ravel() for t, n in enumerate(present)]),
            data[order, 0],
            shares[order],
            self._squares(),
            self._slopes(rows.shape[1]),
            self._levels(),
            np.column_stack([np.cumsum(present) - present, present, self.counts]),
            np.concatenate([cells[order[:n], t] for t, n in enumerate(present)]),
        )
        """The kernel's data: by position, (column, spell) of the variables, the past inputs and
        the exogenous terms; each spell's constant and weight; the places in the vector of the
        shocks' matrices, the slopes and the intercepts; each position's first row, spells and
        `counts`; and each row's cell."""

    def parameters(self, vector: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """The kernel's first three arguments, from a vector of `System.pack`."""
        system = self.system
        rho, sigma = (vector[system.at[name].item()] for name in ("rho", "sigma_xi"))
        more = xp.stack([-1.0, sigma / xp.sqrt(1 - rho**2)])
        return xp.concatenate([vector, more]), system.common(vector), system.nu(vector)

    def constants(self, nu: Any, xp: Any = np, log_gamma: Any = gammaln) -> Any:
        """By last position: the part of a spell's log density that the kernel leaves out."""
        if not self.system.spells.student:
            return -self.counts * np.log(2 * np.pi) / 2
        ratio = log_gamma((nu + self.counts) / 2) - log_gamma(nu / 2)
        return ratio - self.counts * xp.log(nu * np.pi) / 2

    def log_density(self, vector: np.ndarray) -> np.ndarray:
        """(spell,), if they are not compressed."""
        first, common, nu = self.parameters(vector)
        found = np.empty(len(self.order))
        found[self.order] = kernel.log_density(first, common, float(nu), *self.arguments)[0]
        return found + self.constants(nu)[self.system.spells.inside.sum(axis=1) - 1]

    def _compressed(
        self, data: np.ndarray, values: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The new spells, a member of each one's group, and how many spells each stands for."""
        spells = self.system.spells
        lengths, z = spells.inside.sum(axis=1), spells.given
        moving = np.hstack([values - spells.centres, z[:, ~spells.constant]])
        fixed = np.column_stack([data[:, 0], z[spells.places[1] == 0][:, spells.constant]])
        distinct = np.hstack([fixed, spells.padded(moving)])
        group = np.unique(np.column_stack([lengths, cells]), axis=0, return_inverse=True)[1]
        parts = []
        for at in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
            width = fixed.shape[1] + lengths[at[0]] * moving.shape[1]
            fewer = data[at]
            if len(at) > width:
                fewer = np.linalg.qr(distinct[at, :width])[0].T @ fewer
            parts.append((fewer, at[: len(fewer)], np.full(len(fewer), len(at) / len(fewer))))
        return tuple(np.concatenate(each) for each in zip(*parts, strict=True))

    def _squares(self) -> np.ndarray:
        """(first year or later, matrix, term, term). Each row of EFFECTS is minus a shock."""
        at, spells, size = self.system.at, self.system.spells, STATES + self.system.width
        index, terms = np.full((2, 6, size, size), ZERO), np.arange(size)
        w, y = terms[STATES:-1], size - 1
        chosen, flexible = w[spells.chosen], w[spells.flexible]
        for matrix in (CARRIERS, LINKS, SIZES):
            index[:, matrix, terms, terms] = ONE
        index[:, EFFECTS, NOW, NOW], index[:, SIZES, y, y] = self._minus, at["sigma_v"]
        index[:, EFFECTS, y, [ETA, NOW, y]] = at["sigma_eta"], ONE, ONE
        first, later = index
        first[EFFECTS, ETA, ETA], first[SIZES, NOW, NOW] = self._minus, self._stationary
        later[EFFECTS, NOW, PAST], later[SIZES, NOW, NOW] = at["rho"], at["sigma_xi"]
        for phase, inputs, sizes, links in (
            (first, w, "first_sigma", "first_links"),
            (later, chosen, "sigma_u", "links"),
        ):
            rows, columns = (inputs[each] for each in np.tril_indices(len(inputs), -1))
            phase[EFFECTS, inputs, inputs], phase[SIZES, inputs, inputs] = ONE, at[sizes]
            phase[LINKS, rows, columns] = at[links]
        first[MIXING, w, ETA], first[MIXING, w, NOW] = at["first_on_eta"], at["first_on_omega"]
        later[EFFECTS, chosen, ETA], later[EFFECTS, chosen, PAST] = at["on_eta"], at["on_omega"]
        later[CARRIERS, flexible, NOW], later[CARRIERS, y, flexible] = at["response"], at["timing"]
        later[CARRIED][np.ix_(chosen, chosen)] = at["on_first"]
        return index

    def _slopes(self, columns: int) -> np.ndarray:
        """(first year or later, variable, column): the fitted less the observed values."""
        at, spells, width = self.system.at, self.system.spells, self.system.width
        index, own, chosen = np.full((2, width, columns), ZERO), np.arange(width), spells.chosen
        on_past = np.hstack([at["persistence"], *[at["momentum"]] * spells.momentum])
        past, z = slice(width, end := width + on_past.shape[1]), slice(end, None)
        index[:, own, own] = self._minus
        index[:, -1, : width - 1] = at["beta"][spells.endogenous]
        index[:, -1, z] = at["beta"][spells.exogenous]
        index[0, :-1, z] = at["first_on_exogenous"]
        index[1, chosen, past], index[1, chosen, z] = on_past, at["on_exogenous"]
        return index

    def _levels(self) -> np.ndarray:
        """(first year or later, year, variable)"""
        system, spells = self.system, self.system.spells
        index = np.full((2, len(spells.year_centres), system.width), ZERO)
        index[..., -1] = system.at["year_effect"][spells.period]
        index[0, :, :-1] = system.at["first_mean"]
        index[1][:, spells.chosen] = system.at["drift"][:, spells.later_period].T
        return index
