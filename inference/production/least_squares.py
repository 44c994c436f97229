"""Least squares with and without firm effects, which take the inputs as exogenous."""

import numpy as np

from innobayes.errors import DataError, require_choice
from innobayes.inference.production import reporting
from innobayes.inference.registry import Outcome, Run, estimator
from innobayes.models.production.data import ProductionData, estimable, independent
from innobayes.models.production.model import ProductionFunction


@estimator(ProductionFunction, "ols")
def ols(model: ProductionFunction, run: Run, *, errors: str = "clustered") -> Outcome:
    """Pooled least squares. Errors have the small-sample factors of Stata's `regress`."""
    return _regress(model.data, run, errors, firm_effects=False)


@estimator(ProductionFunction, "within")
def within(model: ProductionFunction, run: Run, *, errors: str = "clustered") -> Outcome:
    """Least squares with firm effects. Errors have the factors of Stata's `xtreg, fe`."""
    return _regress(model.data, run, errors, firm_effects=True)


def _regress(data: ProductionData, run: Run, errors: str, firm_effects: bool) -> Outcome:
    require_choice("errors", errors, ("clustered", "standard"))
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
    if spare < 1 or (errors == "clustered" and firms < 2):
        raise DataError(
            f"{count:,} row(s) of {firms:,} firm(s) are too few for {errors} errors on "
            f"{count - spare:,} coefficients and effects."
        )
    basis, triangle = np.linalg.qr(x)
    influence = np.linalg.solve(triangle, basis.T).T
    beta = y @ influence
    residual = y - x @ beta
    warnings = reporting.absorbed(data, kept)
    if errors == "clustered":
        scores = np.add.reduceat(influence * residual[:, None], starts)
        factor = firms / (firms - 1) * (count - 1) / (count - size - firm_effects)
        covariance = factor * scores.T @ scores
        warnings += reporting.few_firms(rows)
    else:
        covariance = residual @ residual / spare * influence.T @ influence
    return Outcome(reporting.with_covariance(data, kept, beta, covariance, run.rng), {}, warnings)
