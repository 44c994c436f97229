"""Least squares after removing firm means, which is biased in short panels (Nickell)."""

import numpy as np
import pandas as pd
import xarray as xr

from innobayes.data_prep.formula import require_independent
from innobayes.errors import DataError
from innobayes.inference.classical import asymptotic
from innobayes.inference.panel_var.qml import clusters, few_industries
from innobayes.inference.registry import Outcome, Run, estimator
from innobayes.models.arrays import demean
from innobayes.models.panel_var.model import PanelVAR


@estimator(PanelVAR, "within")
def within(model: PanelVAR, run: Run, *, errors: str = "standard") -> Outcome:
    """The within estimator on pairs of successive years, whatever the model's `effects`.

    Without regressors it is OLS by equation. With them, zeta multiplies their lags too, so
    zeta and their slopes are fitted in turn until they settle, as by Cochrane and Orcutt.
    `errors` are `"standard"`, or `"clustered"` by firm or by `"industry"` with no
    small-sample factor.
    """
    groups, data, layout = clusters(model, errors), model.data, model.layout
    k, units, firm = data.size, data.within_scale, data.firm[data.pairs]
    now, before = (demean(data.values[data.pairs - lag] / units, firm) for lag in (0, 1))
    names = [*layout.variables, *layout.exogenous, *layout.leader_terms]
    raw = data.values[data.pairs] / units
    require_independent(pd.DataFrame(now, columns=names), raw, "firm effects")
    freedom = len(now) - len(np.unique(firm)) - len(names)
    if freedom < k:
        raise DataError(f"Too few years: {len(now)} pairs of years leave within nothing to fit.")

    slopes = np.linalg.lstsq(now[:, k:], now[:, :k])[0].T
    for _ in range(2000):
        z, lagged = (each[:, :k] - each[:, k:] @ slopes.T for each in (now, before))
        zeta = np.linalg.lstsq(lagged, z)[0].T
        shocks = z - lagged @ zeta.T
        omega = shocks.T @ shocks / freedom
        whitener = np.linalg.inv(np.linalg.cholesky(omega))
        on_slopes = _design(whitener, now[:, k:]) - _design(whitener @ zeta, before[:, k:])
        white = (shocks @ whitener.T).ravel()
        step = np.linalg.lstsq(on_slopes, white)[0].reshape(slopes.shape)
        if converged := np.abs(step).max(initial=0) < 1e-10:
            break
        slopes = slopes + step

    # Each pair of years' influence on zeta, the slopes and omega_e.
    design = np.hstack([_design(whitener, lagged), on_slopes])
    bread = np.linalg.pinv(design.T @ design, hermitian=True)
    size = len(bread)
    covariance = np.zeros((size + k * k, size + k * k))
    if groups is None:
        fourth = np.einsum("ac,bd->abcd", omega, omega) + np.einsum("ad,bc->abcd", omega, omega)
        covariance[:size, :size], covariance[size:, size:] = bread, fourth.reshape(k * k, -1)
        covariance[size:, size:] /= freedom
    else:
        scores = (design * white[:, None]).reshape(len(now), k, -1).sum(axis=1)
        share = (1 - 1 / np.bincount(firm)[firm])[:, None, None]
        products = (shocks[:, :, None] * shocks[:, None] - share * omega).reshape(len(now), -1)
        sums = np.zeros((groups.max() + 1, len(covariance)))
        np.add.at(sums, groups[firm], np.hstack([scores @ bread, products / freedom]))
        covariance = sums.T @ sums

    def report(vector: np.ndarray) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        zeta, slopes, omega = (x.reshape(k, -1) for x in np.split(vector, [k * k, size]))
        slopes, split = slopes * np.outer(units[:k], 1 / units[k:]), len(layout.exogenous)
        parts = {
            "zeta": (("equation", "regressor"), zeta * np.outer(units[:k], 1 / units[:k])),
            "zeta_leader": (("equation", "leader_term"), slopes[:, split:]),
            "B": (("equation", "exogenous"), slopes[:, :split]),
            "max_eigenvalue": ((), np.abs(np.linalg.eigvals(zeta)).max()),
            "omega_e": (("equation", "other"), omega * np.outer(units[:k], units[:k])),
        }
        return {name: part for name, part in parts.items() if part[1].size}

    def flat(vector: np.ndarray) -> np.ndarray:
        return np.concatenate([values.ravel() for _, values in report(vector).values()])

    vector = np.concatenate([zeta.ravel(), slopes.ravel(), omega.ravel()])
    moves = 1e-5 * np.eye(len(vector))
    jacobian = np.transpose([flat(vector + move) - flat(vector - move) for move in moves]) / 2e-5
    estimates = xr.Dataset(report(vector))
    estimates = estimates.assign_coords({dim: layout.coords[str(dim)] for dim in estimates.dims})
    years = len(now) / len(np.unique(firm))
    warnings = [
        f"With {years:.1f} pairs of years per firm, within understates a persistence rho by "
        f"roughly (1 + rho) / {years:.1f}, however many firms there are (Nickell's bias). "
        "'qml' and 'nuts' do not.",
        *few_industries(groups, errors),
    ]
    if not converged:
        warnings.insert(0, "zeta and the regressors' slopes did not settle: do not use them.")
    idata = asymptotic(estimates, jacobian @ covariance @ jacobian.T, run.rng)
    statistics = {"n_obs": len(now), "n_firms": len(np.unique(firm))}
    return Outcome(idata, statistics, warnings, converged)


def _design(mixing: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(row and equation, element): the derivative of mixing @ M @ x[row] in M's elements."""
    return np.einsum("ab,nr->nabr", mixing, x).reshape(len(x) * len(mixing), -1)
