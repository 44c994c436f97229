"""From a regression's maximum to its scores, and to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ...models.cautions import Caution
from ...models.counts import MIN_ALPHA, alpha_slopes
from ...models.degenerate import conditioner
from ...models.effects import Effects
from ...models.regression.data import RegressionData
from ...models.regression.likelihood import Solution
from ...models.regression.model import PanelRegression
from ..classical import sandwich
from ..classical.covariance import needs_leverage
from ..classical.scores import Scores
from ..estimators import Outcome, Run

_MOST_DUMMIES, _MOST_CELLS = 250, 2 * 10**7


def scores_of(
    data: RegressionData,
    found: Solution,
    leverage: bool,
    instruments: np.ndarray | None = None,
    extra: np.ndarray | None = None,
) -> Scores:
    """Of the coefficients, and then of sigma or alpha.

    `instruments`, (row, term), stand in for the regressors in the moments. `extra` is added to
    the rows' scores, for an earlier stage's error.
    """
    weights, size = found.projection.weights, found.left.shape[1]
    root = np.sqrt(weights)[:, None]
    moments = found.left if instruments is None else instruments
    to_beta = conditioner(moments * root) / np.sqrt(len(root))
    design, basis = (each * root @ to_beta for each in (found.left, moments))
    influence = basis * (found.scores[:, None] / root) + (0 if extra is None else extra @ to_beta)
    standard, count = to_beta @ to_beta.T, len(root)
    firm_effects = len(data.sample.firms) if data.firms else 0
    used = size + data.effects.rank
    jacobian = to_beta

    if data.family != "poisson":
        if data.counts:
            own, bread, cross = _alpha(data, found, basis / root)
            scale = 1.0
        else:
            squares = found.scores**2 / weights
            scale = squares.sum() / (count - used)
            own, bread, cross = (
                (squares - squares.mean()) / (2 * scale**0.5 * (count - used)),
                0.5 / (count - used),
                np.zeros(size),
            )
        own = own - bread * influence @ cross
        influence = np.column_stack([influence - np.outer(own, cross), own])
        jacobian = np.pad(to_beta, (0, 1))
        jacobian[-1, -1] = 1
        along = jacobian @ np.append(-cross, 1)
        standard = scale * (np.pad(standard, (0, 1)) + bread * np.outer(along, along))
    scores = Scores(influence, data.sample.rows, jacobian, standard=standard, size=1)
    if not data.counts:
        scores = replace(scores, size=used - firm_effects, firm_effects=firm_effects)
    if not leverage:
        return scores
    dummies = _shared_dummies(data, weights)
    room = np.zeros((count, influence.shape[1] - size))
    left, right = (np.hstack([each, room, dummies])[:, None] for each in (basis, design))
    return replace(
        scores,
        influence=np.hstack([influence, dummies * (found.scores[:, None] / root)]),
        jacobian=np.pad(jacobian, ((0, 0), (0, dummies.shape[1]))),
        left=left,
        right=right,
    )


def _alpha(
    data: RegressionData, found: Solution, x: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """alpha's influence and variance net of the effects, and its information shared with `x`."""
    alpha, weights = found.alpha, found.projection.weights
    if alpha < 100 * MIN_ALPHA:
        return np.zeros(len(x)), 0.0, np.zeros(x.shape[1])
    slope, curvature = (data.weights * each for each in alpha_slopes(data.y, found.index, alpha))
    mean = np.exp(found.index)
    pull = found.scores * mean / (1 + alpha * mean) / weights
    absorbed = pull - found.projection.residuals(pull)
    cross = (weights * pull) @ x
    bread = 1 / (curvature.sum() / alpha**2 - weights @ absorbed**2 - cross @ cross)
    return bread * (slope / alpha - found.scores * absorbed), bread, cross


def _shared_dummies(data: RegressionData, weights: np.ndarray) -> np.ndarray:
    """(row, dummy): an orthonormal basis of the effects that firms share, if they are not many.

    Leaving out a large firm moves those effects too, which adds to its leverage.
    """
    firm = data.sample.firm_index
    nested = [
        x
        for x in data.factors
        if len(pd.unique(data.codes(x) * (firm.max() + 1) + firm)) == data.codes(x).max() + 1
    ]
    shared = [data.codes(each) for each in data.factors if each not in nested]
    width = sum(each.max() + 1 for each in shared)
    if not shared or width > _MOST_DUMMIES or width * len(firm) > _MOST_CELLS:
        return np.zeros((len(firm), 0))
    dummies = np.hstack([np.eye(each.max() + 1)[each] for each in shared])
    own = Effects([data.codes(each) for each in nested], len(firm)).weighted(weights)
    left = (
        own.residuals(dummies, refine=False)
        * np.sqrt(weights)[:, None]
        / np.sqrt(weights @ dummies)
    )
    sizes, vectors = np.linalg.eigh(left.T @ left)
    return left @ (vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))


def wants_leverage(run: Run) -> bool:
    return needs_leverage(run.errors.kind)


def conclude(
    asked: PanelRegression,
    model: PanelRegression,
    found: Solution,
    scores: Scores,
    run: Run,
    statistics: Mapping[str, float],
    warnings: Sequence[str] = (),
    more: Mapping[str, tuple] | None = None,
    coords: Mapping[str, list] | None = None,
) -> Outcome:
    """The outcome of fitting `model`, which is the classical form of the one `asked` for."""
    data, warnings = model.data, list(warnings)
    estimates = xr.Dataset(
        {"beta": ("term", found.beta[: len(data.terms)]), **(more or {})},
        {"term": list(data.terms), **(coords if more and coords else {})},
    )
    squares = found.scores**2 / found.projection.weights
    spare = len(squares) - len(found.beta) - data.effects.rank
    if data.family == "normal":
        estimates["sigma"] = np.sqrt(squares.sum() / spare)
    elif data.family == "negbin":
        estimates["alpha"] = found.alpha
        warnings += _alpha_warnings(data, found.alpha)
        if found.alpha < 100 * MIN_ALPHA and scores.standard is not None:
            scores.standard[-1, -1] = np.nan
    if not found.converged:
        text = (
            "The search did not reach a finite maximum. Look for extreme values in the regressors."
        )
        warnings.append(Caution(text, "not_converged"))
    if asked.effects == "pooled":
        warnings += model.left_out()
    if ignored := [
        x for x in ("effects", "varying", "own_shocks") if getattr(asked, x) != getattr(model, x)
    ]:
        text = f"Only a posterior uses {' and '.join(ignored)}. This is the plain regression."
        warnings.append(Caution(text, "interpretation"))
    sizes = {"n_obs": len(data.y), "n_firms": len(data.sample.firms)}
    alone = [np.bincount(codes)[codes] == 1 for codes in data.effects.codes]
    sizes |= {"singletons": int(np.any(alone, axis=0).sum())} if np.any(alone) else {}
    return Outcome(
        sandwich(estimates, scores, run.errors, run.rng),
        {**sizes, **statistics},
        warnings,
        found.converged,
    )


def effects(model: PanelRegression, _: Mapping) -> str:
    return model.classical().effects_in_words


def _alpha_warnings(data: RegressionData, alpha: float) -> list[str]:
    if alpha < 100 * MIN_ALPHA:
        text = "alpha is zero, so it has no standard error, and this is the Poisson fit."
        return [Caution(text, "boundary", "alpha")]
    text = (
        f"With {data.effects.rank:,} effects for {len(data.y):,} rows, maximum likelihood "
        "understates alpha. Use family='poisson', or 'nuts'."
    )
    return [Caution(text, "biased", "alpha")] * (data.effects.rank > 0.1 * len(data.y))
