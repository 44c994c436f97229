"""Tests of underidentification: do the instruments predict every endogenous regressor?

Each is a test of overidentification in a regression of one endogenous regressor on the others
(Windmeijer, 2018). If that regression passes, some combination of the regressors is unrelated to
the instruments. So a *small* p-value is the good news. All are clustered by firm.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh, null_space
from scipy.optimize import minimize
from scipy.stats import chi2

from . import moments
from .instruments import Equations


def underidentification(
    equations: Equations, names: Sequence[str], weight: str
) -> dict[str, float]:
    """Cragg and Donald's, Kleibergen and Paap's, and Sanderson and Windmeijer's statistics.

    `names` are those of the first coefficients. The others are effects. `weight` names the first
    step's weights, which the auxiliary regressions use too.
    """
    by_firm, zz, xx, endogenous = _net_of_exogenous(equations, weight)
    if not len(endogenous):
        return {}
    zx, count = by_firm.sum(axis=0), len(endogenous)
    df = len(zz) - count + 1

    def spread(weights: np.ndarray) -> np.ndarray:
        return (by_firm @ weights).T @ (by_firm @ weights)

    found, starts = dict[str, float](), []
    for k, place in enumerate(endogenous):
        others = np.delete(zx, k, axis=1)
        weights = np.insert(-_fitted(others, zx[:, k], zz)[0], k, 1)
        slopes, value = _fitted(others, zx[:, k], spread(weights))
        starts.append(np.insert(-slopes, k, 1))
        if place < len(names):
            found |= {f"sw[{names[place]}]": value, f"p_sw[{names[place]}]": chi2.sf(value, df)}

    # The combinations in the order of their canonical correlations: the first is LIML's.
    canonical = eigh((whitened := moments.whitener(zz) @ zx).T @ whitened, xx)[1]
    weakest = canonical[:, 0]
    kp = _fitted(zx @ canonical[:, 1:], zx @ weakest, spread(weakest))[1]

    def updated(position: np.ndarray) -> tuple[float, np.ndarray]:
        scores = by_firm @ (canonical @ position)
        root = moments.whitener(scores.T @ scores)
        weighted = root.T @ (root @ scores.sum(axis=0))
        slope = 2 * (1 - scores @ weighted) @ (weighted @ by_firm)
        return scores.sum(axis=0) @ weighted, slope @ canonical

    positions = [np.linalg.solve(canonical, each) for each in (weakest, *starts)]
    cd = min(minimize(updated, x / np.linalg.norm(x), jac=True).fun for x in positions)
    whole = {"underid": cd, "df_underid": df, "p_underid": chi2.sf(cd, df)}
    return whole | {"kp": kp, "p_kp": chi2.sf(kp, df)} | found


def _fitted(zx: np.ndarray, zy: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, float]:
    """GMM's coefficients and criterion. Collinear regressors are no fault here."""
    root = moments.whitener(variance)
    slopes = np.linalg.lstsq(root @ zx, root @ zy)[0]
    return slopes, float(np.sum((root @ (zy - zx @ slopes)) ** 2))


def _net_of_exogenous(equations: Equations, weight: str) -> tuple[np.ndarray, ...]:
    """Z'X by firm (firm, instrument, regressor), Z'HZ, X'X, and the regressors' places.

    Regressors that the instruments fit exactly are partialled out of the others and of the
    instruments.
    """
    xx = np.sum([block.x.T @ block.x for block in equations.blocks], axis=0)
    root = moments.whitener(equations.first_step("identity"))
    zx = root @ equations.cross_products()[0]
    own = np.isclose((zx**2).sum(axis=0), np.diag(xx), rtol=1e-9, atol=0)
    net = np.eye(len(xx))[:, ~own]
    net[own] = -np.linalg.solve(xx[np.ix_(own, own)], xx[np.ix_(own, ~own)])
    outside = null_space(zx[:, own].T).T @ root
    level = equations.scores(np.zeros(len(xx)))
    by_firm = np.zeros((len(level), len(outside), net.shape[1]))
    for k, column in enumerate(net.T):
        by_firm[..., k] = (level - equations.scores(column)) @ outside.T
    zz = outside @ equations.first_step(weight) @ outside.T
    return by_firm, zz, net.T @ xx @ net, np.flatnonzero(~own)
