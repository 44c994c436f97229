"""Technology as a moving average: the paper's equations 20 and 21, for minimum distance.

    u[t] = delta0 * y[t] + sum(delta[j] * y[t-j], j = 1..order)
    m[t] = (x's part) + gamma0 * delta0 * y[t] + sum(gamma[j] * y[t-j], j = 1..order)

This is the model of `dynamics` at rho = 0 with more lags of y. Its coordinates go on with each
lag's effect on g, `delta[j] + a * gamma[j]`, and then with `gamma[j]`. The functions here take
coordinates with any number of such lags, or with none.
"""

import numpy as np

from . import dynamics


def later(coordinates: np.ndarray, gestation: int) -> tuple[np.ndarray, np.ndarray]:
    """Each (..., lag): the effects of earlier y on g and on m."""
    on_growth, on_price = np.split(coordinates[..., dynamics.size(gestation) :], 2, axis=-1)
    return on_growth, on_price


def normalise(coordinates: np.ndarray, gestation: int) -> np.ndarray:
    """The same model with the signs of `dynamics.normalise`."""
    delta0 = dynamics.technology(dynamics.split(coordinates, gestation))[0]
    rest = coordinates[..., dynamics.size(gestation) :] * np.where(np.real(delta0) > 0, -1, 1)
    return np.concatenate([dynamics.normalise(coordinates, gestation), rest], axis=-1)


def to_parameters(coordinates: np.ndarray, gestation: int) -> np.ndarray:
    """The parameters of `dynamics`, then `delta` and `gamma`."""
    on_growth, gamma = later(normalise(coordinates, gestation), gestation)
    delta = on_growth - coordinates[..., :1] * gamma
    return np.concatenate([dynamics.to_parameters(coordinates, gestation), delta, gamma], axis=-1)


def responses(coordinates: np.ndarray, gestation: int, horizon: int) -> np.ndarray:
    """(..., shock, lag, variable), as `dynamics.responses`."""
    found = dynamics.responses(coordinates, gestation, horizon)
    on_growth, on_price = later(coordinates, gestation)

    def delayed(weights: np.ndarray, by: int) -> np.ndarray:
        return weights @ np.eye(weights.shape[-1], horizon + 1, k=1 + by)

    found[..., 1, :, 1] += delayed(on_growth, gestation)
    found[..., 1, :, 2] += delayed(on_growth, 0)
    found[..., 1, :, 3] += delayed(on_growth - on_price, 1) + delayed(on_price, 0)
    return found


def autocovariances(coordinates: np.ndarray, gestation: int, lags: int) -> np.ndarray:
    """(..., lag * variable, variable), as `dynamics.autocovariances`."""
    found = dynamics.autocovariances(coordinates, gestation, lags)
    return found + _added(coordinates, gestation, lags)


def variances(coordinates: np.ndarray, gestation: int) -> np.ndarray:
    """(..., variable, source), as `dynamics.variances`."""
    added = np.diagonal(_added(coordinates, gestation, 0), axis1=-2, axis2=-1)
    return dynamics.variances(coordinates, gestation) + added[..., None] * [0, 1, 0]


def _added(coordinates: np.ndarray, gestation: int, lags: int) -> np.ndarray:
    """What the later lags of y add to the autocovariances."""
    if not (order := later(coordinates, gestation)[0].shape[-1]):
        return np.zeros((4 * (lags + 1), 4))
    span = order + gestation + 1

    def products(paths: np.ndarray) -> np.ndarray:
        y = paths[..., 1, :, :]
        each = [y[..., h : h + span, :].mT @ y[..., :span, :] for h in range(lags + 1)]
        return np.concatenate(each, axis=-2)

    arguments = coordinates, gestation, span + lags
    return products(responses(*arguments)) - products(dynamics.responses(*arguments))
