"""Gaussian maximum likelihood, with errors that hold under any distribution of the shocks."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from ...data_prep.errors import DataError
from ...models.cautions import Caution
from ...models.investment import dynamics
from ...models.investment.model import InvestmentFactorModel
from ..classical.covariance import needs_leverage
from ..classical.derivatives import with_leverage
from ..classical.scores import Scores
from ..estimators import Outcome, Run, estimator
from .search import Minimum, interior, invert, minima, outcome, rivals
from .variants import Variant

_STEP = 1e-5


@estimator(
    InvestmentFactorModel,
    "qml",
    errors="clustered",
    whole_firms=True,
    assumes="the model gives the covariances at all lags, whatever the shocks' distribution",
)
def qml(model: InvestmentFactorModel, run: Run, *, starts: int = 40) -> Outcome:
    """Maximise the normal likelihood, whatever the model's `family` and `wild_years`.

    `errors="clustered"` is the sandwich by firm, with no small-sample factor; `"standard"` is
    the inverse Hessian, which is right only for normal shocks.
    `starts` is the number of starting points.
    """
    from ...models.investment.likelihood import log_density

    errors = run.errors.kind
    firms, count = len(model.sample.firms), dynamics.size(model.gestation)
    if errors != "standard" and firms <= count:
        raise DataError(
            f"Clustered errors of {count} parameters need more firms than that, but there are "
            f"{firms}. Use errors='standard', or 'nuts'."
        )
    variant = Variant.of(model)
    patterns, unit = model.patterns, variant.units
    rows, layout = patterns.compressed(model.z)
    stacks = partial(dynamics.autocovariances, gestation=model.gestation, lags=patterns.lags)
    size = len(model.z)

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        stack, slopes = dynamics.jacobian(stacks, scaled * unit)
        stack = np.ascontiguousarray(stack).reshape(-1, 4)
        values, gradient, _ = log_density(stack, np.inf, rows, *layout.arrays)
        if not np.isfinite(values.sum()):
            return np.inf, np.zeros(count)
        return -values.sum() / size, -gradient.ravel() @ slopes * unit / size

    def descend(start: np.ndarray) -> Minimum:
        options = {"gtol": 1e-8, "maxiter": 500, "hess_inv0": np.eye(count) / 20}
        found = minimize(loss, start / unit, jac=True, method="BFGS", options=options)
        return Minimum(found.x * unit, found.fun * size, np.abs(found.jac).max() < 1e-5)

    found = minima(variant, descend, starts, run)
    point, free = found.best.coordinates / unit, interior(variant, found.best.coordinates)

    def differences(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        steps = _STEP * np.eye(count)[free]
        return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * _STEP)

    hessian = size * differences(lambda at: loss(at)[1][free])
    covariance = invert((hessian + hessian.T) / 2)

    def by_firm(at: np.ndarray) -> np.ndarray:
        return patterns.pointwise(model.z, stacks(at[None] * unit), np.inf)[0]

    # Coordinates in which the Hessian is the identity.
    root = covariance if np.isnan(covariance).any() else np.linalg.cholesky(covariance)
    influence, jacobian = differences(by_firm).T @ root, unit[free, None] * root
    standard, rows_of_firms = jacobian @ jacobian.T, model.sample.first_rows
    scores = Scores(influence, rows_of_firms, jacobian, whole_firms=True, standard=standard)
    if needs_leverage(errors) and np.isfinite(root).all():
        moves = np.eye(count)[:, free] @ root
        scores = with_leverage(scores, lambda step: by_firm(point + moves @ step))
    warnings = rivals(found, 2, "the log-likelihood", model.gestation)
    widening = np.sum((influence @ jacobian.T) ** 2, axis=0) / np.diag(standard)
    if errors == "standard" and (ratio := np.sqrt(widening.max())) > 1.5:
        warnings.append(
            Caution(
                f"The shocks are not normal: errors='clustered' are up to {ratio:.1f} times these.",
                "narrow",
            )
        )
    return outcome(variant, found, scores, {"loglik": -found.best.loss}, warnings, run)
