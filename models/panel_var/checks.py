"""What the panel VAR's data and draws say about its assumptions."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from innobayes.data_prep.formula import require_independent
from innobayes.errors import DataError, listing
from innobayes.models.arrays import demean, lengths
from innobayes.models.base import Discrepancy
from innobayes.models.panel_var.data import VarData
from innobayes.models.panel_var.layout import Parts
from innobayes.models.panel_var.simulate import draw_z, reported, true_theta

if TYPE_CHECKING:
    from innobayes.models.panel_var.model import PanelVAR

_ENOUGH = 30
_ADVICE = {
    "kurtosis of the shocks": (
        "The shocks are not normal, so the posterior's intervals may be too narrow. Compare with "
        "qml's sandwich errors, and look for outliers."
    ),
    "autocorrelation of the shocks": "One lag and a firm effect do not capture the dynamics.",
    "share of the shocks common to a year": (
        "Firms are not independent, so intervals are too narrow, above all those of B and "
        "zeta_leader. Fit several industries together with year_effects=True."
    ),
}


def require_enough(model: "PanelVAR") -> None:
    """Refuse a sample that cannot identify the model."""
    data, sample, k = model.data, model.sample, len(model.variables)
    least = k + 2 + bool(model.leaders)
    if len(sample.firms) < least:
        raise DataError(
            f"Too few firms: a VAR in {k} variable(s) needs at least {least} to tell firm "
            f"effects from shocks, but there are {len(sample.firms)}.\n{sample}"
        )
    if np.unique(data.firm[data.pairs[1:][np.diff(data.pairs) == 1]]).size < least:
        raise DataError(
            f"Too few years: at least {least} firms need 3 usable years in a row, to tell "
            f"persistence from firm effects.\n{sample}"
        )
    terms = [f"the leaders' {term}" for term in model.leader_terms]
    names = [*model.variables, *model.exogenous, *terms]
    raw = np.hstack([model.columns[sample.keep], data.values[:, model.columns.shape[1] :]])
    years = " and year" * model.year_effects
    within = pd.DataFrame(demean(data.values, data.firm), columns=names)
    if model.effects == "random":
        centred = data.values[:, k:] - data.values[:, k:].mean(axis=0) * model.intercept
        absorbed = "year effects" if model.year_effects else "the intercept"
        require_independent(pd.DataFrame(centred, columns=names[k:]), raw[:, k:], absorbed)
        within = within.iloc[:, :k]
        _require_free_starts(model)
    require_independent(within, raw[:, : within.shape[1]], f"firm{years} effects")
    common = demean(data.values[:, :k], data.year).std(axis=0) < 1e-9 * data.within_scale[:k]
    if common.any():
        raise DataError(
            f"{listing(np.array(model.variables)[common])} is the same for all firms in each "
            "year, so it cannot be a variable of a panel VAR. Move it to exogenous."
        )


def _require_free_starts(model: "PanelVAR") -> None:
    """If regressors can fit a combination of the first observations, omega_0 can be singular."""
    data, k = model.data, len(model.variables)
    regressors = data.values[data.first, k:]
    if model.intercept:
        regressors = np.column_stack([np.ones(len(regressors)), regressors])
    used = int(np.linalg.matrix_rank(regressors / lengths(regressors)))
    if len(regressors) < k + used:
        raise DataError(
            f"Too few firms: the regressors can fit a combination of the {len(regressors)} firms' "
            f"first observations exactly, so the likelihood has no maximum. It needs {k + used} "
            "firms, fewer regressors or effects='fixed'."
        )


def discrepancies(
    model: "PanelVAR", draws: xr.Dataset, rng: np.random.Generator
) -> list[Discrepancy]:
    """Features of the shocks, each the largest over the equations, observed and replicated."""
    data, layout, results = model.data, model.layout, []
    for theta in _thetas(model, draws):
        at, replicate = Parts.of(theta), draw_z(data, layout, theta, rng)
        replicate = demean(replicate, data.year) if model.year_effects else replicate
        results.append([_features(data, z, at.zeta) for z in (data.z(at.slopes), replicate)])
    observed, replicated = np.transpose(results, (1, 2, 0))
    return [
        Discrepancy(name, observed[k], replicated[k], advice)
        for k, (name, advice) in enumerate(list(_ADVICE.items())[: 3 - model.year_effects])
    ]


def _thetas(model: "PanelVAR", draws: xr.Dataset) -> Iterable[np.ndarray]:
    """A pooled posterior has only the reported quantities, which do not depend on `origin`."""
    layout = model.layout
    if set(layout.free) <= set(draws):
        return layout.theta(layout.vector(draws))
    values = {name: draws[name].to_numpy() for name in reported(layout, np.zeros(layout.shape))}
    count = draws.sizes["draw"]
    return (true_theta(model, {k: x[at] for k, x in values.items()}) for at in range(count))


def _features(data: VarData, z: np.ndarray, zeta: np.ndarray) -> list[float]:
    now = data.pairs
    shocks = demean(z[now] - z[now - 1] @ zeta.T, data.firm[now])
    shocks /= shocks.std(axis=0)
    serial = (shocks[1:] * shocks[:-1])[np.diff(now) == 1].mean(axis=0)
    common = 1 - demean(shocks, data.year[now]).var(axis=0)
    return [np.mean(shocks**4, axis=0).max(), serial.max(), common.max()]


def cautions(model: "PanelVAR", estimates: xr.Dataset) -> list[str]:
    """What a reader of any method's estimates must know."""
    found, sample = [], model.sample
    if (root := float(estimates.get("max_eigenvalue", 0))) >= 1:
        found.append(
            f"The largest eigenvalue of zeta has modulus {root:.3f}, so the VAR is not "
            "stationary and its impulse responses do not die out."
        )
    if len(sample.firms) < _ENOUGH:
        found.append(
            f"There are only {len(sample.firms)} firms. Classical errors assume many and are too "
            "small here, and a posterior leans on its priors."
        )
    if model.leaders is None:
        return found
    cells = len(np.unique(model.leadership.contest[sample.keep]))
    if cells < _ENOUGH:
        found.append(
            f"zeta_leader rests on {cells} industry-years, however many followers there are. Any "
            "shock common to an industry's firms is credited to its leader, and intervals that "
            "take firms as independent are then far too narrow."
        )
    if model.year_effects and cells == len(np.unique(model.data.year)):
        found.append(
            "In one industry, year effects absorb the followers' response to their leader. "
            "zeta_leader then comes only from comparing the leaders with their followers."
        )
    leaders = model.columns[model.leadership.leads][:, model.leading]
    far = np.abs(np.nanmean(leaders, axis=0)) > 3 * np.nanstd(leaders, axis=0)
    if far.any():
        found.append(
            f"The leaders' {listing(np.array(model.variables)[model.leading][far])} lies far from "
            "zero. A leader's own term is zero, so zeta_leader may reflect how leaders' levels "
            "differ from followers', and may change with the units under a log. Subtract the "
            "leaders' mean first."
        )
    return found
