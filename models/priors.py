"""Priors that a user can print, replace by name and save."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import stats

from ..data_prep.errors import OptionError, unknown

Support = Literal["real", "positive", "unit", "correlation"]
_BOUNDS = {
    "real": (-np.inf, np.inf),
    "positive": (0.0, np.inf),
    "unit": (0.0, 1.0),
    "correlation": (-1.0, 1.0),
}


@dataclass(frozen=True)
class _Family:
    """A PyMC distribution's arguments, None where required, and its twin in SciPy."""

    arguments: Mapping[str, float | None]
    scipy: Callable[..., Any]


_FAMILIES = {
    "Normal": _Family({"mu": 0, "sigma": None}, lambda mu, sigma: stats.norm(mu, sigma)),
    "StudentT": _Family(
        {"nu": None, "mu": 0, "sigma": None}, lambda nu, mu, sigma: stats.t(nu, mu, sigma)
    ),
    "Laplace": _Family({"mu": 0, "b": None}, lambda mu, b: stats.laplace(mu, b)),
    "TruncatedNormal": _Family(
        {"mu": 0, "sigma": None, "lower": -np.inf, "upper": np.inf},
        lambda mu, sigma, lower, upper: stats.truncnorm(
            (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
        ),
    ),
    "Uniform": _Family(
        {"lower": None, "upper": None}, lambda lower, upper: stats.uniform(lower, upper - lower)
    ),
    "Beta": _Family({"alpha": None, "beta": None}, lambda alpha, beta: stats.beta(alpha, beta)),
    "HalfNormal": _Family({"sigma": None}, lambda sigma: stats.halfnorm(0, sigma)),
    "HalfCauchy": _Family({"beta": None}, lambda beta: stats.halfcauchy(0, beta)),
    "Exponential": _Family({"lam": None}, lambda lam: stats.expon(0, 1 / lam)),
    "LogNormal": _Family(
        {"mu": 0, "sigma": None}, lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu))
    ),
    "Gamma": _Family(
        {"alpha": None, "beta": None}, lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta)
    ),
    "InverseGamma": _Family(
        {"alpha": None, "beta": None}, lambda alpha, beta: stats.invgamma(alpha, 0, beta)
    ),
}
_LOCATION_SCALE = ("Normal", "StudentT", "Laplace")


class Prior:
    """A prior distribution, in the data's own units.

    Parameters
    ----------
    distribution
        PyMC's name for it, such as `"Normal"`, `"HalfNormal"` or `"Beta"`.
    arguments
        PyMC's arguments. Each is a number, or a list with one number for each element of the
        parameter.

    Examples
    --------
    >>> sceptical = model.replace(priors={"beta": ib.Prior("Normal", mu=0, sigma=0.1)})
    """

    def __init__(self, distribution: str, **arguments: Any) -> None:
        if not isinstance(distribution, str) or distribution not in _FAMILIES:
            raise OptionError(unknown("distribution", distribution, _FAMILIES))
        self.distribution = distribution
        defaults = _FAMILIES[distribution].arguments
        for name in arguments.keys() - defaults.keys():
            raise OptionError(unknown(f"argument of {distribution}", name, defaults))
        self.arguments: dict[str, np.ndarray] = {}
        for name, value in {**defaults, **arguments}.items():
            if value is None:
                raise OptionError(f"A {distribution} prior needs a value for {name}.")
            try:
                self.arguments[name] = np.array(value, dtype=float)
                np.broadcast_shapes(*(each.shape for each in self.arguments.values()))
            except (TypeError, ValueError) as error:
                raise OptionError(
                    f"{name} of a {distribution} prior must be a number, or a list of numbers "
                    f"as long as the prior's other lists, not {value!r}."
                ) from error
        with np.errstate(all="ignore"):
            proper = np.isfinite(self.scipy().ppf(0.75)).all()
        if not proper:
            raise OptionError(
                f"{self} is no distribution: scales must be positive and finite, "
                "and lower must be below upper."
            )

    def scipy(self) -> Any:
        """The same distribution in SciPy, for densities and draws without compilation."""
        return _FAMILIES[self.distribution].scipy(**self.arguments)

    def dist(self, **shape: Any) -> Any:
        """The same distribution in PyMC, outside any model."""
        import pymc as pm

        return getattr(pm, self.distribution).dist(**self._pymc_arguments(), **shape)

    def create(
        self, name: str, dims: str | tuple[str, ...] | None = None, unit: Any = None, **more: Any
    ) -> Any:
        """Add the parameter `name` with this prior to the PyMC model in context.

        `unit`, a rough posterior standard deviation, is the unit in which the sampler moves.
        It may depend on other parameters, and never changes the prior. Bounded priors keep
        PyMC's own transform instead. `more` goes to PyMC.
        """
        import pymc as pm

        family, arguments = partial(getattr(pm, self.distribution), **more), self._pymc_arguments()
        if self._partly_bounded and "default_transform" not in more:
            arguments["default_transform"] = self._interval()
        if unit is None or self.distribution not in _LOCATION_SCALE:
            return family(name, **arguments, dims=dims)
        scaled = {key: value if key == "nu" else value / unit for key, value in arguments.items()}
        return pm.Deterministic(name, family(f"{name}_raw", **scaled, dims=dims) * unit, dims=dims)

    def shifted(self, name: str, shift: Any, dims: str) -> Any:
        """Add a variable to the model in context that has this prior once `shift` is taken off."""
        import pymc as pm

        if self.distribution not in _LOCATION_SCALE:
            return pm.CustomDist(
                name, shift, dist=lambda by, size: self.dist(size=size) + by, dims=dims
            )
        arguments = self._pymc_arguments() | {"mu": self.arguments["mu"] + shift}
        return getattr(pm, self.distribution)(name, **arguments, dims=dims)

    @property
    def spread(self) -> np.ndarray:
        """Half the central 68% interval: a standard deviation that always exists."""
        return (self.scipy().ppf(0.84) - self.scipy().ppf(0.16)) / 2

    def to_dict(self) -> dict[str, Any]:
        """Plain values from which `Prior(**values)` makes this prior again."""
        values = {name: value.tolist() for name, value in self.arguments.items()}
        return {"distribution": self.distribution, **values}

    @property
    def _partly_bounded(self) -> bool:
        return any(np.isinf(x).any() and np.isfinite(x).any() for x in self.arguments.values())

    def _interval(self) -> Any:
        """PyMC allows for infinite elements in a bound only when it is given both bounds."""
        import pytensor.tensor as pt
        from pymc.distributions.transforms import Interval

        bounds = np.broadcast_arrays(self.arguments["lower"], self.arguments["upper"])
        return Interval(bounds_fn=lambda *_: tuple(pt.constant(each.copy()) for each in bounds))

    def _pymc_arguments(self) -> dict[str, np.ndarray]:
        return {key: value for key, value in self.arguments.items() if not np.isinf(value).all()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        def show(value: np.ndarray) -> str:
            formats: Any = {"float_kind": "{:.3g}".format}
            return np.array2string(value, 10**6, separator=", ", formatter=formats, threshold=12)

        shown = (f"{name}={show(value)}" for name, value in self._pymc_arguments().items())
        return f"{self.distribution}({', '.join(shown)})".replace("\n", "")


@dataclass(frozen=True)
class PriorSlot:
    """A parameter that takes a prior: its default, its range, and its elements' labels."""

    default: Prior
    support: Support = "real"
    labels: Sequence[Sequence[str]] = ()
    """The labels along each of the parameter's dimensions."""
    wide: Prior | None = None
    """What the other elements get instead, if the user gives one of them this distribution."""

    def long_tailed(self, share: Any) -> "PriorSlot":
        """This normal or half-normal slot, with a `share` of the scale and a longer tail.

        The data's spread is the sum of many parts. If each one's prior expects all of it, hardly
        any panel that they give is as calm as a real one. The tail lets a part be large after all.
        """
        wide, scale = self.default, share * self.default.arguments["sigma"]
        if wide.distribution == "HalfNormal":
            return replace(self, default=Prior("Exponential", lam=1 / scale), wide=wide)
        default = Prior("StudentT", nu=3, mu=wide.arguments["mu"], sigma=scale)
        return replace(self, default=default, wide=wide)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels)


def resolve(slots: Mapping[str, PriorSlot], chosen: Mapping[str, Prior]) -> dict[str, Prior]:
    """The defaults, replaced by the user's choices for parameters or for single elements."""
    elements = {
        f"{name}[{', '.join(slot.labels[axis][at] for axis, at in enumerate(index))}]": (
            name,
            index,
        )
        for name, slot in slots.items()
        if slot.labels
        for index in np.ndindex(slot.shape)
    }
    priors = {name: slot.default for name, slot in slots.items()}
    for name, prior in sorted(chosen.items(), key=lambda item: item[0] in elements):
        if name not in slots and name not in elements:
            raise OptionError(unknown("prior", name, [*slots, *elements]))
        if not isinstance(prior, Prior):
            raise OptionError(
                f"The prior for {name} must be a Prior, such as "
                f"Prior('Normal', mu=0, sigma=1), not {prior!r}."
            )
        if name in slots:
            _require_fit(name, prior, slots[name].support, slots[name].shape)
            priors[name] = prior
        else:
            parameter, index = elements[name]
            _require_fit(name, prior, slots[parameter].support, ())
            slot, whole = slots[parameter], priors[parameter]
            if whole is slot.default and slot.wide and slot.wide.distribution == prior.distribution:
                whole = slot.wide
            priors[parameter] = _with_element(name, whole, slot.shape, index, prior)
    return priors


def _require_fit(name: str, prior: Prior, support: Support, shape: tuple[int, ...]) -> None:
    lower, upper = _BOUNDS[support]
    low, high = prior.scipy().support()
    if np.any(low < lower - 1e-12) or np.any(high > upper + 1e-12):
        example = "HalfNormal or LogNormal" if support == "positive" else "Uniform or Beta"
        raise OptionError(
            f"{name} lies between {lower:g} and {upper:g}, but its prior {prior} reaches "
            f"outside. Use {example}, or TruncatedNormal with those bounds."
        )
    for argument, value in prior.arguments.items():
        if value.shape not in ((), shape):
            wanted = f"one number or an array of shape {shape}" if shape else "one number"
            raise OptionError(f"In the prior for {name}, {argument} must be {wanted}.")


def _with_element(
    name: str, whole: Prior, shape: tuple[int, ...], index: tuple[int, ...], element: Prior
) -> Prior:
    if element.distribution != whole.distribution:
        raise OptionError(
            f"The prior for {name} must be {whole.distribution}, like the parameter's other "
            "elements. To change the distribution, give a prior for the whole parameter."
        )
    arguments = {key: np.broadcast_to(val, shape).copy() for key, val in whole.arguments.items()}
    for key, value in element.arguments.items():
        arguments[key][index] = value
    return Prior(whole.distribution, **arguments)
