"""What the classical estimators share: clustered errors, and the shape of their results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from innobayes.errors import DataError, require_choice
from innobayes.inference.classical import asymptotic, few_clusters
from innobayes.inference.labels import SAMPLE_DIMS
from innobayes.models.system.draws import labelled
from innobayes.models.system.moments import Moments, Solution
from innobayes.models.system.system import System


def is_clustered(errors: str, system: System, df_correction: bool, *more: str) -> bool:
    """Check the options that every estimator has. `more` are its further kinds of errors."""
    require_choice("errors", errors, ("standard", "clustered", *more))
    require_choice("df_correction", df_correction, (True, False))
    if errors == "clustered" and np.ptp(system.firm) == 0:
        raise DataError("errors='clustered' needs more than one firm.")
    return errors == "clustered"


def cluster(
    moments: Moments, solution: Solution, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Clustered by firm: the covariance of `beta`, and that of each group's Q'e."""
    scores = np.zeros((moments.system.firm.max() + 1, len(solution.beta)))
    noise = np.empty_like(solution.between)
    for at, influence in enumerate(solution.influence):
        firms, shares = moments.by_firm(at, residuals)
        scores[firms] += shares @ influence.T
        noise[at] = shares.T @ shares
    between = solution.influence @ solution.between @ solution.influence.mT
    return scores.T @ scores + between.sum(axis=0), noise


def few_firms(system: System) -> list[str]:
    """A warning where clustered errors rest on too few firms."""
    return few_clusters(len(np.unique(system.firm)))


def results(
    system: System,
    beta: np.ndarray,
    covariance: np.ndarray,
    others: Mapping[str, tuple[np.ndarray, np.ndarray | None]],
    tests: pd.DataFrame,
    rng: np.random.Generator,
) -> xr.DataTree:
    """`beta` with asymptotic draws, `others` as estimates and any standard errors, and tests."""
    tree = asymptotic(xr.Dataset(labelled(system, {"beta": beta})), covariance, rng)
    estimates = {name: value for name, (value, _) in others.items()}
    errors = {
        name: np.full_like(value, np.nan) if error is None else error
        for name, (value, error) in others.items()
    }
    for group, values in (("estimate", estimates), ("standard_error", errors)):
        tree[group] = xr.Dataset({"beta": tree[group]["beta"], **labelled(system, values)})
    # Draws of these would outnumber beta's a hundredfold, so they hold blanks that take no room.
    posterior = tree["posterior"].to_dataset()
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    blanks = {name: np.broadcast_to(np.nan, (*shape, *x.shape)) for name, x in estimates.items()}
    tree["posterior"] = posterior.assign(labelled(system, blanks, SAMPLE_DIMS))
    for name in blanks:
        tree["posterior"][name].encoding = {"zlib": True, "complevel": 1}
    if len(tests):
        tree["tests"] = xr.Dataset(
            {name: ("row", np.array(column.tolist())) for name, column in tests.items()}
        )
    return tree


def total_effects(
    system: System, beta: np.ndarray, covariance: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The reduced form with delta-method errors, if every endogenous variable is explained."""
    count = len(system.exogenous)
    b = system.structure(beta)[count:]
    if b.shape[0] != b.shape[1] or np.linalg.slogdet(b)[0] == 0:
        return {}
    effects = system.total_effects(beta)
    # A coefficient moves its equation by its regressor's own response to X.
    response = np.vstack([np.eye(count), effects])[system.column]
    slopes = np.linalg.inv(b)[system.equation].T[:, None] * response.T
    variance = np.sum((slopes @ covariance) * slopes, axis=-1)
    return {"total_effect": (effects, np.sqrt(variance.clip(0)))}
