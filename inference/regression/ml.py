"""Least squares, Poisson pseudo-ML and negative binomial ML, with any fixed effects."""

import numpy as np

from ...models.cautions import Caution
from ...models.regression.likelihood import maximise, row_density
from ...models.regression.model import PanelRegression
from ..estimators import Outcome, Run, estimator
from . import scoring


@estimator(
    PanelRegression,
    "ml",
    errors="jackknife",
    effects=scoring.effects,
    assumes="the regressors are exogenous given the effects, with one set of slopes for all firms",
)
def ml(model: PanelRegression, run: Run) -> Outcome:
    """Maximum likelihood. The Poisson needs only the mean to be right, so it takes fractions."""
    plain = model.classical()
    data = plain.data
    found = maximise(data.y, data.x, data.offset, data.weights, data.effects, data.family)
    values, statistics = {"alpha": found.alpha}, {}
    if not data.counts:
        y, squares = data.y - data.offset, found.scores @ (data.y - found.index)
        values = {"sigma": np.sqrt(squares / len(y))}
        totals = {"r2": y - np.average(y, weights=data.weights)}
        totals |= {"r2_within": found.projection.residuals(y)} if data.factors else {}
        statistics = {name: 1 - squares / (data.weights @ x**2) for name, x in totals.items()}
    statistics["loglik"] = row_density(data.family, data.y, found.index, values, data.weights).sum()
    text = "This method takes the endogenous regressors as exogenous. 'iv' instruments them."
    warnings = [Caution(text, "interpretation")] * bool(model.endogenous)
    scores = scoring.scores_of(data, found, scoring.wants_leverage(run))
    return scoring.conclude(model, plain, found, scores, run, statistics, warnings)
