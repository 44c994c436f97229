"""Each firm's productivity, from a fit by any method."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from ...data_prep.errors import OptionError, require_count
from ...models.production.likelihood import System
from ...models.production.model import ProductionFunction
from ...models.production.predictive import vectors
from ..result import Fit


def productivity(fit: Fit, draws: int = 200) -> pd.DataFrame:
    """Log productivity by firm and year, relative to the year's mean.

    Without year effects, it is relative to the overall mean.

    Parameters
    ----------
    fit
        A fit of a `ProductionFunction`, by any method.
    draws
        How many evenly spaced draws of a posterior to use.

    Returns
    -------
    DataFrame
        `measured` is output less the fitted terms: eta + omega + v. A Bayesian fit also has the
        posterior means of `eta`, `omega` and their sum, `persistent`, with `persistent_sd`, and any
        `common` shock, which `persistent` leaves out.

    Examples
    --------
    >>> formula = "log(sales) ~ log(employment) + log(capital)"
    >>> model = ib.ProductionFunction(example_panel(), formula)
    >>> list(ib.productivity(ib.fit(model, "within")))
    ['measured']
    """
    model = production_model(fit)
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
        if model.common_shocks:
            columns["common"] = fit.estimates["common"].to_numpy().ravel()[model.spells.cells]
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
    if system.spells.student:
        (squares, counts), nu = system.distances(errors), system.nu(vector)
        with np.errstate(divide="ignore"):  # A very short spell with heavy tails has no variance.
            variance = variance * ((nu + squares) / (nu + counts - 2).clip(0))[:, None]
    eta = errors @ whitened[:, 0] * targets[0, 0]
    return np.array([eta[spell], (errors @ gains)[spell, position], variance[spell, position]])


def production_model(fit: Fit) -> ProductionFunction:
    """The fit's model, or an error if it is not a production function."""
    if not (isinstance(fit, Fit) and isinstance(fit.model, ProductionFunction)):
        given = type(fit.model if isinstance(fit, Fit) else fit).__name__
        raise OptionError(f"This takes a fit of a ProductionFunction, not of {given}.")
    return fit.model
