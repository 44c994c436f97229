"""A posterior's errors without the assumption of normal shocks."""

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError
from ..labels import flatten
from ..result import Fit
from .productivity import production_model

_BATCHES = 10


def clustered_errors(fit: Fit) -> pd.DataFrame:
    """How far a Bayesian fit's posterior means would move from one sample of firms to another.

    `clustered_se` is the infinitesimal jackknife: a firm's influence on a mean is the posterior
    covariance of the parameter with that firm's log-likelihood. It does not assume normal
    shocks. `mcse` is its Monte Carlo error, which heavy tails make large and more draws reduce.
    Both are missing where the draws are too few. `posterior_sd` stands beside them.
    """
    production_model(fit)
    if not fit.bayesian:
        raise OptionError(f"clustered_errors takes a fit by nuts or smc, not by {fit.method}.")
    values = np.concatenate(flatten(fit.posterior, fit.parameters))
    by_firm = np.concatenate(fit.idata["log_likelihood"]["inputs_and_output"].to_numpy())
    variance, error = influence_variance(values, by_firm)
    se = np.sqrt(np.where(variance > 0, variance, np.nan))
    table = fit.summary()["se"].to_frame("posterior_sd")
    return table.assign(clustered_se=se, mcse=error / (2 * se))


def influence_variance(values: np.ndarray, by_firm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The firms' squared influences, summed, and that sum's Monte Carlo error, by parameter.

    The inputs are (draw, parameter) and (draw, firm), in the order of sampling.
    """
    batches = [np.array_split(each - each.mean(axis=0), _BATCHES) for each in (values, by_firm)]
    influence = np.array([b.T @ a / len(a) for a, b in zip(*batches, strict=True)])
    influence -= influence.mean(axis=1, keepdims=True)
    # Squares of one batch's estimate would add up its noise; products of two batches' do not.
    with_others = (influence * (influence.sum(axis=0) - influence)).sum(axis=1) / (_BATCHES - 1)
    without_one = (with_others.sum(axis=0) - 2 * with_others) / (_BATCHES - 2)
    return with_others.mean(axis=0), without_one.std(axis=0) * np.sqrt(_BATCHES - 1)
