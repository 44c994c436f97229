"""The paper's variants: parameters held fixed, and technology as a moving average."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ...data_prep.errors import OptionError, require_count
from ...models.base import require_known
from ...models.investment import dynamics, moving_average, starts
from ...models.investment.model import InvestmentFactorModel
from ..labels import labels

_ANY_VALUE = ("a", "rho", "sigma_z", "sigma_e")
_NEVER = ("lambda[0]", "gamma0", "delta0")


@dataclass(frozen=True, eq=False)
class Variant:
    """The coordinates that an estimator searches over."""

    gestation: int
    spread: np.ndarray
    """The standard deviations of q, ds, dk and dr."""
    values: np.ndarray
    """(coordinate,): those that are held, and NaN for the free."""

    @classmethod
    def of(
        cls,
        model: InvestmentFactorModel,
        fixed: Mapping[str, float] | None = None,
        technology_lags: int | None = None,
    ) -> "Variant":
        """From the options of `minimum-distance`."""
        if not isinstance(fixed, Mapping | None):
            raise OptionError(
                f"fixed maps parameters to values, as {{'rho': 0.995}}, not {fixed!r}."
            )
        held, size = dict(fixed or {}), dynamics.size(model.gestation)
        if technology_lags is not None:
            require_count("technology_lags", technology_lags)
            if technology_lags > model.lags or "rho" in held:
                raise OptionError(
                    f"A moving average has no rho, and needs technology_lags of at most the "
                    f"model's lags, {model.lags}."
                )
            held["rho"] = 0
        names = labels(dynamics.as_dataset(np.zeros(size), model.gestation), dynamics.PARAMETERS)
        require_known("parameter", held, names)
        values = np.full(size + 2 * (technology_lags or 0), np.nan)
        for name, value in held.items():
            values[names.index(name)] = _coordinate(name, value)
        return cls(model.gestation, model.z.std(axis=0), values)

    @property
    def free(self) -> np.ndarray:
        """(coordinate,): a mask of those to estimate."""
        return np.isnan(self.values)

    @property
    def order(self) -> int:
        """The number of lags of y beyond the model's own."""
        return (len(self.values) - dynamics.size(self.gestation)) // 2

    @property
    def units(self) -> np.ndarray:
        """(coordinate,): each one's rough size."""
        later = np.repeat(self.spread[2:], self.order)
        return np.hstack([starts.units(self.spread, self.gestation), later])

    def whole(self, free: np.ndarray) -> np.ndarray:
        """(..., coordinate), from the free ones."""
        return np.nan_to_num(self.values) + free @ np.eye(len(self.values))[self.free]

    def scattered(self, count: int) -> np.ndarray:
        """(start, free coordinate)"""
        points = starts.scattered(self.spread, self.gestation, count)
        part, fading = dynamics.split(points, self.gestation), np.linspace(1, 0, self.order + 2)
        later = [part[name] * fading[1:-1] for name in ("trend", "impact")]
        return np.hstack([points, *later])[:, self.free]

    def twins(self, point: np.ndarray) -> list[np.ndarray]:
        """The other points that give the same process, and keep the values that are held."""
        rest, held = point[dynamics.size(self.gestation) :], ~self.free
        found = (np.hstack([twin, rest]) for twin in dynamics.twins(point, self.gestation))
        return [twin for twin in found if np.array_equal(twin[held], point[held])]

    def preferred(self, point: np.ndarray) -> np.ndarray:
        """Of the points that give the same process, the one whose `a` is nearest to one half."""
        nearest = min([point, *self.twins(point)], key=lambda each: abs(each[0] - 0.5))
        return moving_average.normalise(nearest, self.gestation)


def _coordinate(name: str, value: object) -> float:
    if not isinstance(value, Real) or not np.isfinite(number := float(value)):
        raise OptionError(f"In fixed, {name} must be a number, not {value!r}.")
    if name in _NEVER or (number and name not in _ANY_VALUE):
        raise OptionError(
            f"{name} cannot be fixed at {number:g}. a, rho, sigma_z and sigma_e take any value. "
            "The other loadings change sign with their shock, so they take only zero, and "
            "lambda[0], gamma0 and delta0, which identify the shocks, stay free."
        )
    if name == "rho":
        if not -1 < number <= 1:
            raise OptionError(f"rho must be above -1 and at most 1, not {number:g}.")
        return np.sqrt((1 - number) / (1 + number))
    if name != "a" and number < 0:
        raise OptionError(f"{name} is a standard deviation, so it cannot be {number:g}.")
    return number
