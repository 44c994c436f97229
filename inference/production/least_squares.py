"""Least squares with and without firm effects, which take the inputs as exogenous."""

import numpy as np

from ...data_prep.errors import DataError
from ...models.production.data import ProductionData, estimable, independent
from ...models.production.model import ProductionFunction
from ..classical.scores import Scores
from ..estimators import Outcome, Run, estimator
from . import reporting


@estimator(
    ProductionFunction,
    "ols",
    errors="clustered",
    effects=reporting.effects(""),
    assumes="the inputs are unrelated to productivity, lasting or not",
)
def ols(model: ProductionFunction, run: Run) -> Outcome:
    """Pooled least squares. Errors have the small-sample factors of Stata's `regress`."""
    return _regress(model.data, run, firm_effects=False)


@estimator(
    ProductionFunction,
    "within",
    errors="clustered",
    effects=reporting.effects("firm"),
    assumes="the inputs respond only to the firm's permanent productivity, never to its shocks",
)
def within(model: ProductionFunction, run: Run) -> Outcome:
    """Least squares with firm effects. Errors have the factors of Stata's `xtreg, fe`."""
    return _regress(model.data, run, firm_effects=True)


def _regress(data: ProductionData, run: Run, firm_effects: bool) -> Outcome:
    rows, firms = data.observed, len(data.y)
    firm, year = np.nonzero(rows)
    starts = np.searchsorted(firm, np.arange(firms))
    values, effects = np.column_stack([data.y[rows], data.x[rows]]), data.effects[year]
    if firm_effects:
        values, effects = (
            each - (np.add.reduceat(each, starts) / rows.sum(axis=1)[:, None])[firm]
            for each in (values, effects)
        )
        effects = effects[:, independent(effects.T @ effects, np.full(effects.shape[1], len(firm)))]
    values = values - effects @ np.linalg.lstsq(effects, values)[0]
    after = ("firm and year" if data.year_effects else "firm") if firm_effects else "year"
    optional = data.where("exogenous")
    kept = estimable(values[:, 1:], data.x[rows], data.terms, optional, f"{after} effects")
    y, x = values[:, 0], values[:, 1:][:, kept]

    count, size = len(y), x.shape[1] + effects.shape[1]
    spare = count - size - firm_effects * firms
    if spare < 1:
        raise DataError(
            f"{count:,} row(s) of {firms:,} firm(s) are too few for {run.errors.kind} errors on "
            f"{count - spare:,} coefficients and effects."
        )
    basis, triangle = np.linalg.qr(x)
    # In an orthonormal basis of the regressors and the effects, the Hessian is the identity.
    design, slopes = np.hstack([basis, np.linalg.qr(effects)[0]]), np.linalg.inv(triangle)
    beta = slopes @ (y @ basis)
    residual = y - x @ beta
    scores = Scores(
        design * residual[:, None],
        data.sample.rows,
        np.pad(slopes, ((0, 0), (0, effects.shape[1]))),
        standard=residual @ residual / spare * slopes @ slopes.T,
        left=design[:, None],
        right=design[:, None],
        size=size,
        firm_effects=firm_effects * firms,
    )
    idata = reporting.with_scores(data, kept, beta, scores, run)
    return Outcome(idata, {}, reporting.absorbed(data, kept))
