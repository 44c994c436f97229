"""The one distribution of the panel VAR that PyMC lacks."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .arguments import VarArguments

_SHAPES = "(k),(k,l),(k,k),(f,k),(k,k),(k),(k,k),(k,k),(f)"


class LedAutoregression:
    """Firms' VAR(1) paths, to which the past values of their leaders are added.

        X[i,t] = mu[i,t] + zeta_leader (the leaders' past X) + z[i,t]
        z[i,t] = own[i] + on_first (z[i,first] - mean) + zeta z[i,t-1] + e[i,t]

    Here e ~ N(0, shock shock' / weight[i]) and z[i,first] ~ N(mean, initial initial' / weight[i]),
    unless the `first` values of X are given. It is to a panel with gaps and leaders what `pm.AR`
    is to one series: the density of a row is normal given the earlier rows, and draws run forward
    through the years, so that followers respond to their leaders' drawn values.
    """

    def __init__(self, model: VarArguments) -> None:
        self.data, self.leading = model.data, model.leading
        rows, k = model.sample.rows, model.data.size
        self.observed, self.w = np.hsplit(model.columns[rows], [k])
        self.gap = np.diff(self.data.year, prepend=0) * ~self.data.first
        self.links = [x[rows][:, rows] for x in model.leadership.links] if model.leaders else []
        outside = np.where(model.sample.keep[:, None], 0, model.columns[:, model.leading])
        self.earlier = model.leadership.regressors(outside)[rows] if model.leaders else None
        """(row, leader term): the part that comes from years which the sample leaves out."""

    def __call__(
        self, name: str, mu: Any, zeta_leader: Any, *others: Any, first: Any = None
    ) -> Any:
        """Add the observed variable. `others` are zeta, own, on_first, mean, shock, initial and
        weight."""
        leader = pt.zeros((self.data.size, 1)) if zeta_leader is None else zeta_leader
        given = [] if first is None else [first]
        return pm.CustomDist(
            name,
            *(mu, leader, *others, *given),
            logp=self.logp,
            random=self.random,
            signature=f"{_SHAPES}{',(f,k)' * len(given)}->(k)",
            class_name=type(self).__name__,
            observed=self.observed,
            dims=("row", "equation"),
        )

    def z(self, X: Any, mu: Any, zeta_leader: Any) -> Any:
        """(row, equation): X net of `mu` and the leaders' terms."""
        z, count = X - mu, len(self.leading)
        for lag, links in enumerate(self.links):
            row, source = links.nonzero()
            slopes = zeta_leader[:, lag * count : (lag + 1) * count]
            z = z[row].inc(-X[source][:, self.leading] @ slopes.T)
        return z

    def logp(self, X: Any, mu: Any, *parameters: Any) -> Any:
        """(row,): the log density of each row given those before it."""
        leader, zeta, own, on_first, mean, shock, initial, weight, *first = _unbatched(parameters)
        data, z, eye = self.data, self.z(X, mu, leader), np.eye(self.data.size)
        a, terms = own + (z[data.first] - mean) @ on_first.T, pt.zeros(len(data.firm))

        def normal(rows: np.ndarray, residual: Any, root: Any) -> Any:
            scale = pt.sqrt(weight[data.firm[rows]])
            law = pm.MvNormal.dist(0 * eye[0], chol=root)
            return pm.logp(law, residual * scale[:, None]) + data.size * pt.log(scale)

        if not first:
            rows = np.flatnonzero(data.first)
            terms = terms[rows].set(normal(rows, z[rows] - mean, initial))
        power, carry, variance = zeta, eye, shock @ shock.T
        for gap in range(1, self.gap.max() + 1):
            if (rows := np.flatnonzero(self.gap == gap)).size:
                residual = z[rows] - z[rows - 1] @ power.T - a[data.firm[rows]] @ carry.T
                root = shock if gap == 1 else pt.linalg.cholesky(variance, on_error="nan")
                terms = terms[rows].set(normal(rows, residual, root))
            power, carry = zeta @ power, eye + zeta @ carry
            variance = shock @ shock.T + zeta @ variance @ zeta.T
        return terms

    def random(self, mu: np.ndarray, *parameters: Any, rng: Any, size: Any) -> np.ndarray:
        """(row, equation): one panel."""
        leader, zeta, own, on_first, mean, shock, initial, weight, *first = _unbatched(parameters)
        data, X = self.data, np.zeros(self.observed.shape)
        z, a = np.zeros(own.shape), np.zeros(own.shape)
        for year in range(data.year.max() + 1):
            noise = rng.standard_normal(z.shape) / np.sqrt(weight)[:, None]
            z = a + z @ zeta.T + noise @ shock.T
            rows = np.flatnonzero(data.year == year)
            terms = [links[rows] @ X[:, self.leading] for links in self.links]
            X[rows] = mu[rows] + (np.hstack(terms) @ leader.T if terms else 0)
            entering = rows[data.first[rows]]
            new = data.firm[entering]
            z[new] = first[0][new] - X[entering] if first else mean + noise[new] @ initial.T
            a[new] = own[new] + (z[new] - mean) @ on_first.T
            X[rows] += z[data.firm[rows]]
        return X


def _unbatched(parameters: Any) -> list[Any]:
    """PyMC puts a dimension of length one, for the rows, before those that all rows share."""
    return [each[0] for each in parameters]
