"""The model's responses and covariances, in coordinates that the data identify.

The paper's `a`, `gamma0`, `delta0` and `rho` lie on a curved ridge: the growth of knowledge
loads on `(1 + a * gamma0) * delta0`, which is near zero, and `rho` is near one. So every method
works with three *coordinates* in place of `gamma0`, `delta0` and `rho`:

    impact = gamma0 * delta0                  R&D's first response to a technology shock
    trend  = (1 + a * gamma0) * delta0 / sin  the size of technology's part in growth
    turn   = tan(angle / 2)                   where rho = cos(angle) and sin = sin(angle)

No coordinate has a bound, and `turn = 0`, a unit root with a fixed growth rate for each firm,
is an ordinary point. Both vectors are ordered as `split` says. Functions take any leading
dimensions and complex numbers, and those with `xp` take PyTensor's tensors too.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

ORDER = 3
VARIABLES = ("q", "ds", "dk", "dr")
PARAMETERS = (
    *("a", "lambda", "beta", "eta", "gamma0", "delta0"),
    *("sigma_x", "sigma_y", "sigma_z", "sigma_e", "rho"),
)
COORDINATES = (
    *("a", "lambda", "beta", "eta", "impact", "trend"),
    *("sigma_x", "sigma_y", "sigma_z", "sigma_e", "turn"),
)
DIMS = {"lambda": "early_lag", "beta": "late_lag", "eta": "late_lag", "stretch": "series"}
# From this lag on, x has no effect left and the effect of y shrinks by rho a year.
_SETTLED = ORDER + 2
_Q, _DS, _DK, _DR = np.eye(4)


def lag_labels(gestation: int) -> dict[str, list[int]]:
    """The j of `lambda[j]`, and of `beta[j]` and `eta[j]`."""
    return {"early_lag": list(range(gestation)), "late_lag": list(range(gestation, ORDER + 1))}


def size(gestation: int) -> int:
    """The number of parameters."""
    return 16 - gestation


def split(vector: Any, gestation: int, names: tuple[str, ...] = COORDINATES) -> dict[str, Any]:
    """A vector's parts by name. Each keeps a last axis, of length one for a scalar."""
    lags, parts, start = lag_labels(gestation), {}, 0
    for name in names:
        length = len(lags[DIMS[name]]) if name in DIMS else 1
        parts[name], start = vector[..., start : start + length], start + length
    return parts


def to_coordinates(parameters: Mapping[str, Any]) -> np.ndarray:
    """The coordinates of one set of the paper's parameters, with rho inside (-1, 1)."""
    a, gamma0, delta0, rho = (parameters[name] for name in ("a", "gamma0", "delta0", "rho"))
    values = {
        **parameters,
        "impact": gamma0 * delta0,
        "trend": (1 + a * gamma0) * delta0 / np.sqrt(1 - rho**2),
        "turn": np.sqrt((1 - rho) / (1 + rho)),
    }
    return np.hstack([values[name] for name in COORDINATES])


def technology(part: Mapping[str, Any]) -> tuple[Any, Any]:
    """`delta0`, of either sign, and `rho`."""
    rho, sine = _circle(part["turn"])
    return part["trend"] * sine - part["a"] * part["impact"], rho


def normalise(coordinates: np.ndarray, gestation: int) -> np.ndarray:
    """The same model with lambda[0] > 0, delta0 < 0, and positive noises and turn."""
    part = split(coordinates, gestation)
    x, y, z, e, turn = (
        np.where(np.real(value) < 0, -1, 1)
        for value in (
            part["lambda"][..., :1],
            -technology(part)[0],
            *(part[name] for name in ("sigma_z", "sigma_e", "turn")),
        )
    )
    signs = {"a": 1, "impact": y, "trend": y * turn, "turn": turn}
    signs |= {"sigma_y": y, "sigma_z": z, "sigma_e": e}
    return np.concatenate([signs.get(name, x) * value for name, value in part.items()], axis=-1)


def twins(coordinates: np.ndarray, gestation: int) -> list[np.ndarray]:
    """The other points, with other `a`, `beta` and `eta`, that give the very same process.

    x moves R&D by the lag polynomial eta(L) (1 - (1 - a) L), and nothing tells its factors
    apart. So each real root of eta offers another `a`. With a gestation of 3, eta has none.
    """
    part, result = split(coordinates, gestation), []
    a, eta = part["a"][0], part["eta"]
    roots = np.roots(eta)
    for at in np.flatnonzero(np.abs(roots.imag) < 1e-9):
        other_a = 1 - roots[at].real
        other_eta = np.zeros_like(eta)
        rest = np.poly([*np.delete(roots, at), 1 - a]).real
        other_eta[-len(rest) :] = eta[-len(rest)] * rest
        beta = part["beta"] + np.cumsum(a * eta - other_a * other_eta)
        result.append(
            np.hstack([*(part | {"a": other_a, "beta": beta, "eta": other_eta}).values()])
        )
    return result


def to_parameters(coordinates: np.ndarray, gestation: int) -> np.ndarray:
    """The paper's parameters, with its signs, as a vector."""
    part = split(normalise(coordinates, gestation), gestation)
    part["delta0"], part["rho"] = technology(part)
    part["gamma0"] = part["impact"] / part["delta0"]
    return np.concatenate([part[name] for name in PARAMETERS], axis=-1)


def as_dataset(parameters: np.ndarray, gestation: int) -> xr.Dataset:
    """One vector of the paper's parameters, labelled."""
    parts = split(parameters, gestation, PARAMETERS)
    variables = {k: (DIMS[k], v) if k in DIMS else v[0] for k, v in parts.items()}
    return xr.Dataset(variables, lag_labels(gestation))


def responses(coordinates: np.ndarray, gestation: int, horizon: int) -> np.ndarray:
    """(..., shock, lag, variable): the effects of a unit x and a unit y, 0 to `horizon` later."""
    x, y, _ = _responses(split(coordinates, gestation), gestation, horizon + 1, np)
    return np.stack([x, y], axis=-2).reshape(*x.shape[:-1], 2, horizon + 1, 4)


def autocovariances(coordinates: np.ndarray, gestation: int, lags: int) -> np.ndarray:
    """(..., lag * variable, variable): E z[t] z[t-h]' for h = 0 to `lags`, stacked."""
    return autocovariances_of(split(coordinates, gestation), gestation, lags, np)


def autocovariances_of(part: Mapping[str, Any], gestation: int, lags: int, xp: Any) -> Any:
    """`autocovariances` from the coordinates by name."""
    loadings = _loadings(part, gestation, lags, xp)
    return loadings @ xp.swapaxes(loadings[..., :4, :], -1, -2)


def variances(coordinates: np.ndarray, gestation: int) -> np.ndarray:
    """(..., variable, source): the variance due to x, to y and to the variable's own noise."""
    squares = _loadings(split(coordinates, gestation), gestation, 0, np) ** 2
    return np.add.reduceat(squares, [0, _SETTLED, 2 * _SETTLED + 1], axis=-1)


def jacobian(
    function: Callable[[np.ndarray], np.ndarray], vector: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A function's flattened value and its (value, coordinate) slopes, exact by complex steps."""
    step = 1e-40
    values = function(vector + 1j * step * np.eye(len(vector))).reshape(len(vector), -1)
    return values[0].real, values.imag.T / step


def _circle(turn: Any) -> tuple[Any, Any]:
    return (1 - turn**2) / (1 + turn**2), 2 * turn / (1 + turn**2)


def _responses(part: Mapping[str, Any], gestation: int, count: int, xp: Any) -> tuple[Any, ...]:
    """Each (..., lag * variable): the responses to x, to y, and to y divided by sin."""
    weights = [xp.atleast_1d(part[name]) for name in ("sigma_x", "lambda", "beta", "eta")]
    x = xp.concatenate([*weights, part["a"] * part["eta"]], axis=-1) @ _profitability(
        gestation, count
    )

    # Technology reaches the growth of sales, capital and R&D through g, each with its delay.
    age = (np.arange(count)[:, None] - [count, gestation, 0, 1]).ravel()
    rho, sine = _circle(part["turn"])
    # With whole exponents, the compiled slope would raise an error where rho is exactly zero.
    decay = (age >= 0) * rho ** age.clip(0).astype(float)
    # diff(m) adds impact to R&D at once, and then takes back (1 - rho) of what is left.
    lasting = decay * (part["trend"] - part["impact"] * part["turn"] * np.tile(_DR, count))
    at_once = part["sigma_y"] * _only(_Q, count) + part["impact"] * _only(_DR, count)
    return x, at_once + sine * lasting, lasting


def _only(variable: np.ndarray, count: int) -> np.ndarray:
    return np.pad(variable, (0, 4 * count - 4))


@cache
def _profitability(gestation: int, count: int) -> np.ndarray:
    """(weight, lag * variable): x's effects per unit of sigma_x, lambda, beta, eta and a * eta."""

    def level(lag: int, variable: np.ndarray) -> np.ndarray:
        return np.outer(np.arange(count) == lag, variable).ravel()

    def diff(lag: int, variable: np.ndarray) -> np.ndarray:
        return level(lag, variable) - level(lag + 1, variable)

    late = range(ORDER + 1 - gestation)  # j - gestation
    return np.array(
        [
            level(0, _Q),
            *(diff(j, _DS) for j in range(gestation)),
            *(diff(k + gestation, _DS) + diff(k, _DK) for k in late),
            *(diff(k, _DR) for k in late),
            *(level(k + gestation, _DS) + level(k, _DK) + level(k + 1, _DR) for k in late),
        ]
    )


def _loadings(part: Mapping[str, Any], gestation: int, lags: int, xp: Any) -> Any:
    """(..., lag * variable, shock): z[t+h] on the independent unit shocks that move z[t].

    These are x and y of the last few years, all older y as one shock, and the two noises.
    """
    count = lags + 1 + _SETTLED
    noises = [part["sigma_z"] * _only(_Q, count), part["sigma_e"] * _only(_DK, count)]
    stacked = xp.concatenate([*_responses(part, gestation, count, xp), *noises], axis=-1)
    recent = np.arange(_SETTLED)
    first = 4 * np.hstack([recent, count + recent, 2 * count + _SETTLED, 3 * count, 4 * count])
    cells = np.arange(4 * (lags + 1))[:, None] + first
    leading = [stacked.shape[axis] for axis in range(stacked.ndim - 1)]
    return stacked[..., cells.ravel()].reshape((*leading, *cells.shape))
