"""The likelihood with own shocks or pooled effects, by Laplace's method.

Each firm's effect and shock are integrated out by `models/shocks.py`. The factor's path stays in
the vector, and its own integral adds a log determinant. Loadings are drawn from
N(sigma, sigma_spread), as in the posterior, and are integrated out in the same way. Those two
determinants use each firm's `information` from an earlier round, since it hardly moves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...models.patents import factor
from ...models.patents.data import CountData
from ...models.shocks import Integrated, ShockLaw
from ..classical.covariance import sums
from .regression import MIN_ALPHA, year_dummies
from .reporting import MAX_PERSISTENCE

_BOUNDS = {
    "kappa1": (-MAX_PERSISTENCE, MAX_PERSISTENCE),
    "rho": (-0.998, 0.998),
    "own_rho": (-0.99, 1.0),
    "alpha": (MIN_ALPHA, np.inf),
    "effect_sd": (1e-3, np.inf),
}
_SCALARS = ("own_rho", "own_sigma", "alpha")
type Parts = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Marginal:
    """The log-likelihood as a function of one flat vector.

    `names` are the model's parameters. Without `rho` among them, each year has a free effect.
    """

    data: CountData
    names: tuple[str, ...]
    information: np.ndarray
    """(group, year, year): what each group's counts say of a path that they load on."""
    deviations: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(firm,): the latest best values of single firms' standardised loadings, as a start."""

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each part lies in the vector."""
        data = self.data
        sizes = {"coefficients": data.impulses.shape[2], "path": self.basis.shape[1]}
        sizes |= {name: 1 for name in self.names if name not in ("beta", "kappa0")}
        sizes |= {"effect_slope": data.covariates.shape[1]} if "effect_slope" in sizes else {}
        if "sigma_spread" in sizes and not self._by_firm:
            sizes["deviations"] = len(data.group_labels)
        ends = np.cumsum(list(sizes.values()))
        return {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}

    @cached_property
    def basis(self) -> np.ndarray:
        """(year, element): from the vector's path to what the counts see, which has no level."""
        years = len(self.data.years)
        return (
            np.eye(years) - 1 / years
            if "rho" in self.names
            else year_dummies(self.data.observed)[0]
        )

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, parameter)"""
        free = (-np.inf, np.inf)
        return np.array([self.pack({x: _BOUNDS.get(x, free)[k] for x in self.at}) for k in (0, 1)])

    def pack(self, parts: Mapping) -> np.ndarray:
        """The vector. Parts that are not given are zero."""
        sized = (np.zeros(at.stop - at.start) + parts.get(name, 0) for name, at in self.at.items())
        return np.concatenate(list(sized))

    def unpack(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        long = ("coefficients", "path", "effect_slope", "deviations")
        return {name: vector[at if name in long else at.start] for name, at in self.at.items()}

    def informed(self, vector: np.ndarray) -> Self:
        """With the information at `vector`."""
        if "rho" not in self.names:
            return self
        data, years = self.data, len(self.data.years)
        by_firm = self.basis @ data.shocked.information(*self.arguments(vector)) @ self.basis
        by_group = sums(by_firm.reshape(len(by_firm), -1), data.groups).reshape(-1, years, years)
        return replace(self, information=by_group)

    def arguments(self, vector: np.ndarray) -> tuple[np.ndarray, ShockLaw]:
        """The counts' log mean apart from effects and shocks, and the law of those."""
        p = self.unpack(vector)
        return self._base(p, self._solve(p)[0]), self._law(p)

    def loadings(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(group,): each loading's most probable value, and its error given the parameters."""
        p = self.unpack(vector)
        spread = p["sigma_spread"]
        return p["sigma"] + spread * self._solve(p)[0], abs(spread) / np.sqrt(self._precision(p))

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient; minus infinity where it overflows."""
        with np.errstate(all="ignore"):
            (value, scores), (shared, slope) = self.by_firm(vector), self.shared(vector)
        value, slope = value + shared, scores.sum(axis=0) + slope
        return (value, slope) if np.isfinite(value + slope.sum()) else (-np.inf, 0 * vector)

    def by_firm(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The firms' part of the log-likelihood, and each one's scores, (firm, parameter)."""
        p, data, at = self.unpack(vector), self.data, self.at
        z, found = self._solve(p)
        value, scores = found.value.sum(), np.zeros((len(data.counts), len(vector)))
        d_moving = found.d_base - data.anchor * found.d_base.sum(axis=1, keepdims=True)
        design = data.regressors(float(p["kappa1"])) if "kappa1" in p else data.impulses
        on_path = found.d_base @ (self.basis @ p["path"])
        slopes = {
            "coefficients": np.einsum("ft,ftk->fk", d_moving, design),
            "path": self._loadings(p, z) * (found.d_base @ self.basis),
            "sigma": on_path,
            "effect_mean": found.d_effect_mean,
            **dict(zip(_SCALARS, found.d_scalars.T, strict=False)),
        }
        if "kappa1" in p:
            moves = data.persistence_slope(p["coefficients"], float(p["kappa1"]))
            slopes["kappa1"] = np.sum(d_moving * moves, axis=1)
        if "effect_sd" in p:
            slopes["effect_sd"] = -2 * found.d_scalars[:, 3] / p["effect_sd"] ** 3
            slopes["effect_slope"] = found.d_effect_mean[:, None] * data.covariates.to_numpy()
        if "sigma_spread" in p:
            spread, precision = p["sigma_spread"], self._precision(p)
            value -= np.sum(z**2 + np.log(precision)) / 2
            pull = self.information @ p["path"] / (precision * np.bincount(data.groups))[:, None]
            slopes["path"] -= spread**2 * pull[data.groups]
            slopes["sigma_spread"] = (
                on_path * z[data.groups] - spread * (pull @ p["path"])[data.groups]
            )
            if "deviations" in p:
                own = spread * on_path - (z / np.bincount(data.groups))[data.groups]
                slopes["deviations"] = np.eye(len(z))[data.groups] * own[:, None]
        for name in at.keys() & slopes.keys():
            scores[:, at[name]] = slopes[name].reshape(len(scores), -1)
        return value, scores

    def shared(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The factor's density at its path, and the volume around that, with their gradient."""
        p = self.unpack(vector)
        if "rho" not in p:
            return 0.0, np.zeros(len(vector))
        rho, path, sigma, spread = p["rho"], p["path"], p["sigma"], p.get("sigma_spread", 0)
        prior, seen = factor.precision(float(rho), len(path)), self._total
        curvature = prior + (sigma**2 + spread**2) * seen
        inverse = np.linalg.inv(curvature)
        value = (np.log1p(-(rho**2)) - path @ prior @ path - np.linalg.slogdet(curvature)[1]) / 2
        moments, share = np.outer(path, path) + inverse, np.sum(inverse * seen)
        d_rho = np.trace(moments, 1) - rho * np.diag(moments)[1:-1].sum() - rho / (1 - rho**2)
        slopes = {"path": -prior @ path, "rho": d_rho, "sigma": -sigma * share}
        return value, self.pack(slopes | {"sigma_spread": -spread * share})

    @cached_property
    def _total(self) -> np.ndarray:
        return self.information.sum(axis=0)

    @property
    def _by_firm(self) -> bool:
        return len(self.data.group_labels) == len(self.data.counts)

    def _precision(self, p: Parts) -> np.ndarray:
        return 1 + p["sigma_spread"] ** 2 * (self.information @ p["path"] @ p["path"])

    def _loadings(self, p: Parts, z: np.ndarray) -> np.ndarray:
        """(firm, 1)"""
        return (p.get("sigma", 1) + p.get("sigma_spread", 0) * z[self.data.groups])[:, None]

    def _base(self, p: Parts, z: np.ndarray) -> np.ndarray:
        data = self.data
        moving = data.observable(p["coefficients"], float(p.get("kappa1", 0)))
        moving -= np.sum(data.anchor * moving, axis=1, keepdims=True)
        return moving + data.offset + self._loadings(p, z) * (self.basis @ p["path"])

    def _law(self, p: Parts) -> ShockLaw:
        rho, sigma, alpha = (float(p.get(name, 0)) for name in _SCALARS)
        law = ShockLaw(rho, sigma, max(alpha, MIN_ALPHA / 2) if "alpha" in p else 0.0)
        if "effect_sd" not in p:
            return law
        mean = p["effect_mean"] + self.data.covariates.to_numpy() @ p.get(
            "effect_slope", np.zeros(0)
        )
        return replace(law, effect_precision=float(p["effect_sd"]) ** -2, effect_mean=mean)

    def _solve(self, p: Parts) -> tuple[np.ndarray, Integrated]:
        """The standardised loadings, (group,), and the firms' densities at them.

        A single firm's loading is not in the vector. It goes to its best value by secant steps.
        """
        counts, law = self.data.shocked, self._law(p)
        if "sigma_spread" not in p or "deviations" in p:
            z = p.get("deviations", np.zeros(len(self.data.group_labels)))
            return z, counts.integrate(self._base(p, z), law)
        z, path = self.deviations.copy(), p["sigma_spread"] * self.basis @ p["path"]
        curvature, step, before = self._precision(p), np.zeros(len(z)), np.zeros(len(z))
        for _ in range(50):
            found = counts.integrate(self._base(p, z), law)
            slope = sums(found.d_base @ path, self.data.groups) - z
            if (far := np.abs(step) > 1e-7).any():
                curvature[far] = np.maximum((before - slope)[far] / step[far], 1)
            step, before = np.clip(slope / curvature, -2, 2), slope
            if not np.abs(step).max() > 1e-8:
                break
            z += step
        if np.isfinite(step).all():
            self.deviations[:] = z
        return z, found
