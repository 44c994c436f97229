"""An equation's coefficients as seen from the typical firm, and the bounds that they must obey.

The coefficient of log(F) beside log(F)**2 is the elasticity of a firm whose knowledge is one,
about which nobody has a prior. So priors and searches use centred coefficients. The intercept's
is the value at the typical firm, midway between the two states; that of a variable's own term
is the elasticity there; and that of `s` is the difference between the states there. A term that
`s` also multiplies takes its mean over the states. Exchanging the states' labels then only
changes the signs of the terms in `s`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...data_prep.errors import FormulaError
from .terms import STATES, States, Terms

ANCHORED = ("R", "F", "M", "L", "Y")
RISING = {"R": "least_rd_elasticity", "F": "least_knowledge_elasticity"}
GAP = "productivity_gap"
_STEP = 1e-3

type Anchors = Mapping[str, Sequence[float]]
"""The least, typical and greatest value of each of `ANCHORED`."""


class Equation:
    """The policy or the innovation function. `rivals` is N - 1."""

    def __init__(self, terms: Terms, anchors: Anchors, rivals: int) -> None:
        self.terms, self.names, self._anchors, self._rivals = terms, terms.names, anchors, rivals
        self.odd = np.array(["s" in each for each in terms.variables])
        """The terms in `s`."""
        self._typical = {name: anchors[_root(name)][1] for name in STATES[:-2]}
        self._typical |= {"subsidy": 0.0, "s": 1.0}
        grid = self._grid()
        if not (finite := np.isfinite(terms.columns(grid)).all(axis=0)).all():
            raise FormulaError(
                f"{self.names[np.argmin(finite)]} in the {terms.role} formula is not finite over "
                "the whole range of the data."
            )
        self._slopes = {name: self._slope(grid, name) for name in ANCHORED if name in terms.used}
        self.own = {
            name: at
            for name, slopes in self._slopes.items()
            for at in reversed(range(len(self.names)))
            if terms.variables[at] == {name} and (slopes[:, at] > 0).all()
        }
        """The position of each variable's own term: the first that rises with it alone."""
        self.centring = self._centring()
        self.uncentring = np.linalg.inv(self.centring)

    def design(self, states: States) -> np.ndarray:
        """(row, state, term): the columns that centred coefficients multiply."""
        both = {name: np.asarray(values)[:, None] for name, values in states.items()}
        return self.terms.columns(both | {"s": np.arange(2.0)}) @ self.uncentring

    def prior_scales(self) -> np.ndarray:
        """One for levels and elasticities; else what bends the outcome by a quarter in logs.

        The bend is measured among firms whose every state varies by one in logs. The data's own
        spread would not do: rivals hardly vary in a short panel, yet their elasticity is not 50.
        """
        rng = np.random.default_rng(0)
        cloud = {name: rng.integers(2, size=2000) * 1.0 for name in ("subsidy", "s")}
        for name in STATES[:-2]:
            cloud[name] = self._moved(self._typical, name, rng.standard_normal(2000))[name]
        columns = self.terms.columns(cloud) @ self.uncentring
        columns = columns[np.isfinite(columns).all(axis=1)]
        size = np.linalg.norm(columns, axis=0)
        alone = size / np.linalg.norm(np.linalg.pinv(columns / size), axis=1)
        scales = 0.25 * np.sqrt(len(columns)) / alone
        scales[[0, *self.own.values(), *([self.names.index("s")] if "s" in self.names else [])]] = 1
        return np.array([float(f"{each:.2g}") for each in scales])

    def _centring(self) -> np.ndarray:
        factors = list(self.terms.factors.values())
        averaging, centring = np.eye(len(factors)), np.eye(len(factors))
        for at in np.flatnonzero(self.odd).tolist():
            if (base := factors[at] - {"s"}) not in factors:
                raise FormulaError(
                    f"The {self.terms.role} formula has {self.names[at]}, so it needs "
                    f"{':'.join(sorted(base))} too: neither state is the baseline."
                )
            averaging[factors.index(base), at] = 0.5
        values = self.terms.columns(self._typical)
        centring[0] = values * ~self.odd
        for name, at in self.own.items():
            centring[at] = self._slope(self._typical, name) * ~self.odd
        if "s" in self.names:
            centring[self.names.index("s")] = values * self.odd
        return centring @ averaging

    def _grid(self) -> dict[str, np.ndarray]:
        """Points that span the data's range in every state that the formula uses."""
        axes = {}
        for name in STATES:
            low, _, high = self._anchors.get(_root(name), (0.0, 0.0, 1.0))
            ends = np.geomspace(low, high, 5) if name in RISING else [low, high]
            axes[name] = ends if name in self.terms.used else [low]
        points = np.meshgrid(*axes.values(), indexing="ij")
        return {name: each.ravel() for name, each in zip(axes, points, strict=True)}

    def _moved(self, states: States, name: str, logs: Any) -> dict[str, Any]:
        """`states` with `name` higher by `logs`; for L, with every rival's knowledge so."""
        if _root(name) == "L":
            return {**states, name: states[name] + logs * self._rivals}
        return {**states, name: states[name] * np.exp(logs)}

    def _slope(self, states: States, name: str) -> np.ndarray:
        up, down = (self.terms.columns(self._moved(states, name, h)) for h in (_STEP, -_STEP))
        return (up - down) / (2 * _STEP)


class Innovation(Equation):
    """The innovation function, which may not fall with R or F, and is higher in state 1.

    Three numbers that need only be positive take the place of three centred coefficients: the
    least elasticities in R and F, over both states and the data's range, and the states' gap.
    """

    def __init__(self, terms: Terms, anchors: Anchors, rivals: int) -> None:
        super().__init__(terms, anchors, rivals)
        self.bounded: dict[str, int] = {}
        """The position of the coefficient that each positive number replaces."""
        self.elasticities: dict[str, np.ndarray] = {}
        """(point, term): times centred coefficients, the elasticities across the data's range."""
        for name in filter(terms.used.__contains__, RISING):
            if name not in self.own:
                raise FormulaError(
                    f"Innovations must not fall with {name}, so the innovation formula needs a "
                    f"term that rises with {name} alone. Add log({name})."
                )
            self.bounded[RISING[name]] = self.own[name]
            self.elasticities[RISING[name]] = self._slopes[name] @ self.uncentring
        if "s" in self.names:
            self.bounded[GAP] = self.names.index("s")

    @cached_property
    def free(self) -> np.ndarray:
        """A mask of the coefficients that take any value."""
        return ~np.isin(np.arange(len(self.names)), list(self.bounded.values()))

    @property
    def free_names(self) -> list[str]:
        return np.array(self.names)[self.free].tolist()

    def assemble(self, free: Any, positive: Mapping[str, Any]) -> Any:
        """All centred coefficients, from arrays or tensors."""
        unit = np.eye(len(self.names))
        centred = rest = free @ unit[self.free]
        for name, at in self.bounded.items():
            value = positive[name]
            if (slopes := self.elasticities.get(name)) is not None:
                needed = (value - rest @ slopes.T) / slopes[:, at]
                # Many points tie, and PyTensor's max would add up the gradients of them all.
                value = needed[needed.argmax()]
            centred = centred + value * unit[at]
        return centred

    def positives(self, centred: np.ndarray) -> dict[str, float]:
        """The inverse of `assemble`."""
        least = {name: (slopes @ centred).min() for name, slopes in self.elasticities.items()}
        return {name: float(least.get(name, centred[at])) for name, at in self.bounded.items()}


def _root(name: str) -> str:
    return name.removeprefix("lag(").removesuffix(")")
