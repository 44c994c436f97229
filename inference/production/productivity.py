"""Each firm's productivity, and a posterior's errors without the assumption of normal shocks."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from innobayes.errors import OptionError, require_count
from innobayes.inference.labels import flatten
from innobayes.inference.result import Fit
from innobayes.models.production.draws import vectors
from innobayes.models.production.model import ProductionFunction
from innobayes.models.production.system import System


def productivity(fit: Fit, draws: int = 200) -> pd.DataFrame:
    """Log productivity by firm and year, relative to the year's mean, from any method's fit.

    `measured` is output less the fitted terms: eta + omega + v. A Bayesian fit also has the
    posterior means of `eta`, `omega` and their sum, `persistent`, with `persistent_sd`, from
    `draws` evenly spaced draws. Without year effects, all are relative to the overall mean.
    """
    model = _model_of(fit)
    require_count("draws", draws)
    data = model.data
    beta = fit.estimates["beta"].reindex(term=data.terms, fill_value=0).to_numpy()
    columns = {"measured": data.centred(data.y - data.x @ beta)[data.observed]}
    if fit.bayesian:
        system = System(model.spells)
        stacked, thinned = system.stack(model.spells.values), fit.thinned(draws)
        each = np.array([smooth(system, vector, stacked) for vector in vectors(system, thinned)])
        eta, persistent, variance = each.mean(axis=0)
        columns |= {"eta": eta, "omega": persistent - eta, "persistent": persistent}
        columns["persistent_sd"] = np.sqrt(variance + each[:, 1].var(axis=0))
    ids = model.sample.frame[[model.panel.firm, model.panel.year]]
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(ids))


def smooth(system: System, vector: np.ndarray, stacked: np.ndarray) -> np.ndarray:
    """(3, row): given a spell's data, eta's mean, and the mean and variance of eta + omega."""
    spell, position = system.spells.places
    errors, root = system.innovations(vector, stacked)
    factors = system.factors(vector)
    targets, whitened = system.persistent(factors), solve_triangular(root, factors, lower=True)
    gains = whitened @ targets.T
    last = system.spells.inside.sum(axis=1) * system.width - 1
    variance = (targets**2).sum(axis=1) - np.cumsum(gains**2, axis=0)[last]
    eta = errors @ whitened[:, 0] * targets[0, 0]
    return np.array([eta[spell], (errors @ gains)[spell, position], variance[spell, position]])


def clustered_errors(fit: Fit) -> pd.Series:
    """How far a Bayesian fit's posterior means would move from one sample of firms to another.

    This is the infinitesimal jackknife: a firm's influence on a mean is the posterior covariance
    of the parameter with that firm's log-likelihood. It does not assume normal shocks. It is
    missing where the draws are too few to measure it.
    """
    _model_of(fit)
    if not fit.bayesian:
        raise OptionError(f"clustered_errors takes a fit by nuts or smc, not by {fit.method}.")
    values = flatten(fit.posterior, fit.parameters)
    by_firm = fit.idata["log_likelihood"]["inputs_and_output"].to_numpy()
    influences = []
    # Squares of one estimate would add up its Monte Carlo error; products of two do not.
    for half in np.array_split(np.arange(values.shape[1]), 2):
        a, b = (np.concatenate(each[:, half]) for each in (values, by_firm))
        influence = (b - b.mean(axis=0)).T @ (a - a.mean(axis=0)) / (len(a) - 1)
        influences.append(influence - influence.mean(axis=0))
    variance = pd.Series((influences[0] * influences[1]).sum(axis=0), fit.summary().index)
    return np.sqrt(variance.where(variance > 0)).rename("clustered se")


def _model_of(fit: Fit) -> ProductionFunction:
    if not (isinstance(fit, Fit) and isinstance(fit.model, ProductionFunction)):
        given = type(fit.model if isinstance(fit, Fit) else fit).__name__
        raise OptionError(f"This takes a fit of a ProductionFunction, not of {given}.")
    return fit.model
