"""A posterior's errors without the assumption of normal shocks."""

import numpy as np
import pandas as pd

from ..data_prep.errors import OptionError
from .labels import flatten
from .result import Fit
from .uncertainty.jackknife import can_resample, firm_likelihood, influence_variance


def clustered_errors(fit: Fit) -> pd.DataFrame:
    """How far a Bayesian fit's posterior means would move from one sample of firms to another.

    `clustered_se` is the infinitesimal jackknife: a firm's influence on a mean is the posterior
    covariance of the parameter with that firm's log-likelihood. It does not assume normal
    shocks. `mcse` is its Monte Carlo error, which heavy tails make large and more draws reduce.
    Both are missing where the draws are too few. `posterior_sd` stands beside them.
    `fit.summary(errors="jackknife")` also allows for the leverage of large firms.

    Parameters
    ----------
    fit
        A Bayesian fit.

    Returns
    -------
    DataFrame
        A row for each parameter, with `posterior_sd`, `clustered_se` and `mcse`.

    Examples
    --------
    >>> errors = ib.clustered_errors(bayes)
    """
    if not isinstance(fit, Fit) or not can_resample(fit):
        given = f"by {fit.method}" if isinstance(fit, Fit) else f"{fit!r:.60}"
        raise OptionError(
            f"clustered_errors takes a fit of several firms by nuts or smc, not {given}."
        )
    values = np.concatenate(flatten(fit.posterior, fit.parameters))
    by_firm = firm_likelihood(fit)
    variance, error = influence_variance(values, by_firm)
    se = np.sqrt(np.where(variance > 0, variance, np.nan))
    table = fit.summary()["se"].to_frame("posterior_sd")
    return table.assign(clustered_se=se, mcse=error / (2 * se))
