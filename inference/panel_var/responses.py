"""Impulse responses of a panel VAR: a firm's to its own shocks, and a follower's to a leader's."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import OptionError, require_choice, require_count, require_level
from ...models.panel_var.model import PanelVAR
from ..result import Fit

_DRAWS = 4_000


def impulse_responses(
    fit: Fit, horizon: int = 8, *, shocks: str = "orthogonal", level: float = 0.95
) -> pd.DataFrame:
    """`estimate`, `lower` and `upper`, by `source`, `shock`, `response` and `horizon`.

    The source `"own"` is a follower's response to its own shock, and `"leader"` its response to
    a shock to one leader. Where an industry has several leaders they pass the shock among
    themselves too; the sample's most common number of leaders is assumed.

    `shocks` are `"orthogonal"`, one standard deviation by Cholesky in the order of the model's
    variables, or `"unit"`, one unit of one variable. A Bayesian estimate is the posterior median,
    since a few explosive draws would rule a mean. Bands are pointwise quantiles of the posterior,
    or of draws from a classical estimator's asymptotic distribution.
    """
    if not isinstance(fit, Fit) or not isinstance(model := fit.model, PanelVAR):
        raise OptionError("Impulse responses need the result of fit(PanelVAR(...), method).")
    require_count("horizon", horizon)
    require_choice("shocks", shocks, ("orthogonal", "unit"))
    require_level(level)
    draws = fit.thinned(_DRAWS)
    if shocks == "orthogonal":
        usable = np.linalg.eigvalsh(draws["omega_e"].to_numpy())[:, 0] > 0
        if usable.mean() < 0.99:
            warnings.warn(
                f"{1 - usable.mean():.0%} of the draws of omega_e are no covariance matrix, and "
                "the bands leave them out. The normal approximation is poor here: use 'nuts'.",
                stacklevel=2,
            )
        draws = draws.isel(draw=usable)
    paths = _paths(model, draws, horizon, shocks)
    lower, estimate, upper = np.quantile(paths, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    if not fit.bayesian:
        estimate = _paths(model, fit.estimates.expand_dims("draw"), horizon, shocks)[0]
    index = pd.MultiIndex.from_product(
        [["own", "leader"][: len(estimate)], model.variables, model.variables, range(horizon + 1)],
        names=["source", "shock", "response", "horizon"],
    )
    table = {"estimate": estimate.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
    return pd.DataFrame(table, index)


def _paths(model: PanelVAR, draws: xr.Dataset, horizon: int, shocks: str) -> np.ndarray:
    """(draw, source, shock, response, horizon)"""
    zeta = draws["zeta"].to_numpy()
    own = np.zeros((horizon + 1, *zeta.shape))
    own[0] = (
        np.eye(zeta.shape[1]) if shocks == "unit" else np.linalg.cholesky(draws["omega_e"].data)
    )
    for year in range(horizon):
        own[year + 1] = zeta @ own[year]
    if model.leaders is None:
        return own[None].transpose(2, 0, 4, 3, 1)

    contest = model.leadership.contest
    sizes = np.bincount(contest[model.leadership.leads])[np.unique(contest[model.sample.keep])]
    peers = np.bincount(sizes).argmax() - 1
    slopes = np.split(draws["zeta_leader"].to_numpy(), model.leader_lags, axis=-1)
    follower, all_leaders = np.zeros_like(own), own.copy()
    for year in range(1, horizon + 1):
        for lag, slope in enumerate(slopes[:year], start=1):
            follower[year] += slope @ all_leaders[year - lag][:, model.leading]
        all_leaders[year] += peers * follower[year]
    return np.stack([own, follower]).transpose(2, 0, 4, 3, 1)
