"""Gaussian maximum likelihood, with errors that hold under any distribution of the shocks."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from innobayes.errors import DataError, require_choice
from innobayes.inference.classical import few_clusters
from innobayes.inference.investment.search import Minimum, interior, invert, outcome, search
from innobayes.inference.registry import Outcome, Run, estimator
from innobayes.models.investment import dynamics
from innobayes.models.investment.model import InvestmentFactorModel
from innobayes.models.investment.starts import units

_STEP = 1e-5


@estimator(InvestmentFactorModel, "qml")
def qml(
    model: InvestmentFactorModel, run: Run, *, errors: str = "clustered", starts: int = 40
) -> Outcome:
    """Maximise the normal likelihood, whatever the model's `family`.

    `errors="clustered"` is the sandwich by firm, with no small-sample factor; `"standard"` is
    the inverse Hessian, which is right only for normal shocks.
    """
    from innobayes.models.investment.likelihood import log_density

    require_choice("errors", errors, ("standard", "clustered"))
    firms, count = len(model.sample.firms), dynamics.size(model.gestation)
    if errors == "clustered" and firms <= count:
        raise DataError(
            f"Clustered errors of {count} parameters need more firms than that, but there are "
            f"{firms}. Use errors='standard', or 'nuts'."
        )
    patterns, unit = model.patterns, units(model.z.std(axis=0), model.gestation)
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

    found = search(model, descend, starts, 1e-3, run)
    point, free = found.best.coordinates / unit, interior(model, found.best.coordinates)

    def differences(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        steps = _STEP * np.eye(count)[free]
        return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * _STEP)

    hessian = size * differences(lambda at: loss(at)[1][free])
    covariance = invert((hessian + hessian.T) / 2)
    scores = differences(lambda at: patterns.pointwise(model.z, stacks(at[None] * unit), np.inf)[0])
    sandwich = covariance @ scores @ scores.T @ covariance
    warnings = found.rivals(2, "the log-likelihood", model.gestation)
    if errors == "clustered":
        warnings += few_clusters(firms, least=50)
    if errors == "standard" and (ratio := np.sqrt(np.diag(sandwich / covariance).max())) > 1.5:
        warnings.append(
            f"The shocks are not normal: errors='clustered' are up to {ratio:.1f} times these."
        )
    covariance = sandwich if errors == "clustered" else covariance
    covariance = covariance * np.outer(unit[free], unit[free])
    return outcome(model, found, covariance, {"loglik": -found.best.loss}, warnings, run)
