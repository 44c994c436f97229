"""Permanent differences between firms, and a persistent shock to the policy.

    log R       = policy + spending[i] + u[i,t],   u[i,t] = rho * u[i,t-1] + Normal(0, sd)
    innovations ~ Gamma(mean = exp(innovation + productivity[i]))

A firm that has always been productive starts the panel with more knowledge. So the two effects
are normal around multiples of its first log knowledge, less the typical firm's (Wooldridge,
2005). A dummy for each firm would not do: knowledge is made of past innovations, so a short
panel biases both elasticities.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Effects:
    """The parameters that `firm_effects=True` adds, as numbers or tensors."""

    rho: Any
    productivity_sd: Any
    spending_sd: Any
    effects_correlation: Any
    productivity_start: Any
    spending_start: Any

    @classmethod
    def of(cls, values: Mapping[Any, Any]) -> Self:
        return cls(*(values[name] for name in EFFECTS))

    @classmethod
    def from_vector(cls, vector: np.ndarray) -> Self:
        """The inverse of `vector`. The loadings may have either sign."""
        rho, c0, c1, c2, *starts = map(float, vector)
        spread = float(np.hypot(c1, c2))
        return cls(rho, abs(c0), spread, float(np.sign(c0)) * c1 / (spread + 1e-300), *starts)

    @property
    def loadings(self) -> tuple[Any, Any, Any]:
        """On two standard normals: productivity's on the first, and spending's on both."""
        r = self.effects_correlation
        return self.productivity_sd, self.spending_sd * r, self.spending_sd * (1 - r * r) ** 0.5

    @property
    def vector(self) -> np.ndarray:
        """rho, the loadings, and the slopes on first knowledge."""
        return np.array([self.rho, *self.loadings, self.productivity_start, self.spending_start])

    def given(self, start: Any, first: Any, second: Any) -> tuple[Any, Any]:
        """Productivity and spending, from first log knowledge and two standard normals."""
        c0, c1, c2 = self.loadings
        return (
            self.productivity_start * start + c0 * first,
            self.spending_start * start + c1 * first + c2 * second,
        )


EFFECTS = tuple(each.name for each in fields(Effects))


def last_seen(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(firm, year): the last earlier year that is `seen`, and how long ago; else 0 and 0."""
    years = np.arange(seen.shape[1])
    latest = np.maximum.accumulate(np.where(seen, years, -1), axis=1)
    earlier = np.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    return earlier.clip(0), np.where(earlier < 0, 0, years - earlier)


def draw_shocks(rho: float, sd: float, shape: tuple, rng: np.random.Generator) -> np.ndarray:
    """(firm, year): stationary AR(1) paths."""
    shocks = rng.normal(0, sd, shape)
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    for year in range(1, shape[1]):
        shocks[:, year] += rho * shocks[:, year - 1]
    return shocks


def shock_densities(left: Any, rho: Any, sd: Any, seen: np.ndarray, xp: Any = np) -> Any:
    """(firm, year, earlier state, state): the log density of each year's shock, given the last.

    `left`, (firm, year, state), is log R&D less its mean. `xp` is NumPy or PyTensor.
    """
    earlier, ago = last_seen(seen)
    powers = xp.stack([0 * rho, *(rho**k for k in range(1, ago.max() + 1))])
    kept = powers[ago][..., None, None]
    variance = sd**2 * (1 - kept**2) / (1 - rho**2)
    news = left[:, :, None] - kept * left[np.arange(len(seen))[:, None], earlier][..., None]
    return -(news**2 / variance + xp.log(2 * np.pi * variance)) / 2


def log_transitions(chain: Any, seen: np.ndarray, xp: Any = np) -> Any:
    """(firm, year, earlier state, state): the log chance of a state, given the last one seen."""
    ago, high = last_seen(seen)[1], np.arange(2.0)
    chances = [chain[0] + 0 * high]
    for _ in range(ago.max()):
        high = chain[2] + (chain[1] - chain[2]) * high
        chances.append(high)
    up = xp.clip(xp.stack(chances), 1e-12, 1 - 1e-12)
    return xp.log(xp.stack([1 - up, up], axis=-1))[ago]


def draw_pairs(
    told: np.ndarray, chain: np.ndarray, seen: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(firm, year): states where `seen`, given log densities (firm, year, earlier state, state)."""
    logs = np.where(seen[..., None, None], told + log_transitions(chain, seen), np.log(_STILL))
    filtered = np.zeros((len(seen), 2))
    for year in range(seen.shape[1]):
        logs[:, year] += filtered[..., None]
        filtered = np.logaddexp.reduce(logs[:, year], axis=1)
    states, firms = np.empty(seen.shape, dtype=np.int64), np.arange(len(seen))
    for year in reversed(range(seen.shape[1])):
        states[:, year] = np.argmax(filtered + rng.gumbel(size=filtered.shape), axis=1)
        filtered = logs[firms, year, :, states[:, year]]
    return states == 1


_STILL = np.eye(2) + 1e-300
