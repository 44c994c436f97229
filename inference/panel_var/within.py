"""Least squares after removing firm means, which is biased in short panels (Nickell)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from ...data_prep.errors import DataError
from ...data_prep.formulas.formula import require_independent
from ...models.arrays import demean
from ...models.cautions import Caution
from ...models.panel_var.model import PanelVAR
from ..classical import sandwich
from ..classical.scores import Scores
from ..estimators import Outcome, Run, estimator


def _effects(model: PanelVAR, settings: object) -> str:
    return "firm" + " and year" * model.year_effects


@estimator(
    PanelVAR,
    "within",
    errors="jackknife",
    effects=_effects,
    assumes="there are so many years that removing firm means leaves no bias",
)
def within(model: PanelVAR, run: Run) -> Outcome:
    """The within estimator on pairs of successive years, whatever the model's `effects`.

    Without regressors it is OLS by equation. With them, zeta multiplies their lags too, so
    zeta and their slopes are fitted in turn until they settle, as by Cochrane and Orcutt.
    Clustered errors have no small-sample factor.
    """
    data, layout = model.data, model.layout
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
    fourth = np.einsum("ac,bd->abcd", omega, omega) + np.einsum("ad,bc->abcd", omega, omega)
    design = design.reshape(len(now), k, size)
    share = (1 - 1 / np.bincount(firm)[firm])[:, None, None]
    products = (shocks[:, :, None] * shocks[:, None] - share * omega).reshape(len(now), -1)
    scores = Scores.of(
        np.hstack([np.einsum("nkp,nk->np", design, white.reshape(-1, k)), products]),
        block_diag(bread, np.eye(k * k) / freedom),
        np.pad(design, ((0, 0), (0, 0), (0, k * k))),
        rows=model.sample.rows[data.pairs],
        standard=block_diag(bread, fourth.reshape(k * k, -1) / freedom),
    )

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
        Caution(
            f"With {years:.1f} pairs of years per firm, within understates a persistence rho by "
            f"roughly (1 + rho) / {years:.1f}, however many firms there are (Nickell's bias). "
            "'qml' and 'nuts' do not.",
            "bias",
            "zeta",
            "max_eigenvalue",
        ),
    ]
    if not converged:
        warnings.insert(
            0,
            Caution(
                "zeta and the regressors' slopes did not settle: do not use them.",
                "not_converged",
                "zeta",
            ),
        )
    idata = sandwich(estimates, scores.through(jacobian), run.errors, run.rng)
    statistics = {"n_obs": len(now), "n_firms": len(np.unique(firm))}
    return Outcome(idata, statistics, warnings, converged)


def _design(mixing: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(row and equation, element): the derivative of mixing @ M @ x[row] in M's elements."""
    return np.einsum("ab,nr->nabr", mixing, x).reshape(len(x) * len(mixing), -1)
