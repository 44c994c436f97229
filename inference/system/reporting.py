"""What the classical estimators share: clustered errors, and the shape of their results."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.formulas.formula import INTERCEPT
from ...data_prep.sample import Sample
from ...models.system.model import RandomCoefficientSystem
from ...models.system.moments import Moments, Solution
from ...models.system.predictive import labelled
from ...models.system.system import System
from ..classical.covariance import Covariance
from ..classical.draws import asymptotic, with_scores
from ..classical.scores import Scores
from ..labels import SAMPLE_DIMS


def row_scores(
    moments: Moments, solution: Solution, residuals: np.ndarray, sample: Sample
) -> Scores:
    """Each row's pull on `beta`. The groups' deviations add a variance that no row shows."""
    system, count = moments.system, len(moments.system.exogenous)
    left = np.empty((*residuals.shape, len(solution.beta)))
    for rows, bases, influence in zip(
        system.group_rows, moments.instruments(), solution.influence, strict=True
    ):
        response = influence.T.reshape(-1, count, len(influence))
        for at, q in enumerate(bases):
            left[rows, at] = q @ response[at]
    regressors = np.stack([view.values[:, system.column] for view in system.views], axis=1)
    whole_firms = len(system.values) == len(sample.firms) and not system.period.any()
    rows = sample.grid(sample.rows)[system.firm, system.period]
    return Scores(
        np.einsum("nec,ne->nc", left, residuals),
        sample.first_rows if whole_firms else rows.astype(int),
        np.eye(len(solution.beta)),
        whole_firms,
        standard=solution.covariance,
        common=(solution.influence @ solution.between @ solution.influence.mT).sum(axis=0),
        left=left,
        right=regressors * system.members,
    )


def clustered_noise(moments: Moments, residuals: np.ndarray) -> np.ndarray:
    """(group, moment, moment): the covariance of each group's Q'e, clustered by firm."""
    shares = (moments.by_firm(at, residuals)[1] for at in range(len(moments.rank)))
    return np.array([each.T @ each for each in shares])


def results(
    system: System,
    beta: np.ndarray,
    covariance: Covariance,
    scores: Scores,
    others: Mapping[str, tuple[np.ndarray, np.ndarray | None]],
    tests: pd.DataFrame,
    rng: np.random.Generator,
) -> xr.DataTree:
    """`beta` with asymptotic draws, `others` as estimates and any standard errors, and tests."""
    if system.yearly.any():
        shown, doubt = np.flatnonzero(~system.yearly), np.sqrt(np.diag(covariance.matrix))
        others = {**others, "year_change": (beta[system.yearly], doubt[system.yearly])}
        beta, scores = beta[shown], scores.of_elements(shown)
        covariance = replace(covariance, matrix=covariance.matrix[np.ix_(shown, shown)])
    tree = asymptotic(xr.Dataset(labelled(system, {"beta": beta})), covariance, rng)
    tree = with_scores(tree, scores)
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


def adjusted_r2(system: System, residuals: np.ndarray, effects: int = 0) -> dict[str, float]:
    """Each equation's adjusted R-squared, on rows from which `effects` have been removed."""
    found = {}
    for at, (name, view) in enumerate(zip(system.equations, system.views, strict=True)):
        left, members = view.values[:, system.left[at]], system.members[at]
        constant = INTERCEPT in system.terms[members]
        rows = len(left) - effects
        if rows > members.sum():
            total = np.sum((left - constant * left.mean()) ** 2) / (rows - constant)
            unexplained = np.sum(residuals[:, at] ** 2) / (rows - members.sum())
            found[f"r2_adjusted[{name}]"] = 1 - unexplained / total
    return found


def persistence(model: RandomCoefficientSystem) -> dict[str, tuple[np.ndarray, None]]:
    """The `rho` with which the rows were filtered, if they were."""
    return {} if model.rho is None else {"rho": (model.rho, None)}
