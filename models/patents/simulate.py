"""Simulate patent counts for a panel's firms, years and regressors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from ...data_prep.errors import OptionError
from ..base import FROM_ZERO, require_known, require_numbers
from ..priors import Prior
from .data import CountData, draw_counts
from .factor import draw_paths
from .validation import MAX_COUNT
from .values import CountValues

_DEFAULTS = {"kappa1": 0.4, "rho": 0.7, "sigma": 0.15, "sigma_spread": 0.075, "alpha": 0.2}
_MOST_REDRAWS = 100
_RANGES = {"kappa1": (-1, 1), "rho": (-1, 1)} | dict.fromkeys(
    ("sigma", "sigma_spread", "alpha"), (FROM_ZERO, np.inf)
)


def simulate_counts(
    data: CountData, names: Sequence[str], given: Mapping[str, Any], rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """Counts, (firm, year), and the parameters: `names`, the loadings, the factor and mu.

    Unless given, the effects make each firm's expected total equal to its total in `data`.
    """
    firms, years, terms = *data.counts.shape, len(data.terms)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(names, ())
    shapes |= {"factor": (years,), "mu": (firms,), "log_mean": (firms,)}
    shapes |= {"beta": (terms,)} if terms else {}
    shapes |= {"loadings": (len(data.group_labels),)} if "sigma_spread" in names else {}
    require_known("parameter", given, shapes)

    # By default each regressor moves a firm's intensity by some 15% from year to year.
    movement = np.sqrt(np.mean(data.impulses[data.observed] ** 2, axis=0))
    defaults = _DEFAULTS | {"beta": 0.2 / movement[:terms] / np.sqrt(max(terms, 1))}
    if "kappa0" in names:
        defaults["kappa0"] = 0.1 / max(movement[-1], 1)
    truth = {name: defaults[name] for name in names}
    for name, value in given.items():
        array = require_numbers(name, value, shapes[name], *_RANGES.get(name, ()))
        truth[name] = array if array.ndim else float(array)
    if "loadings" in given:
        loadings = np.asarray(truth["loadings"])
        implied = {"sigma": abs(loadings.mean()), "sigma_spread": loadings.std()}
        truth |= {name: value for name, value in implied.items() if name not in given}
    truth.setdefault("factor", draw_paths(truth["rho"], years, rng))
    if "loadings" in shapes:
        drawn = rng.normal(truth["sigma"], truth["sigma_spread"], shapes["loadings"])
        truth.setdefault("loadings", drawn)
    if "mu" not in truth:
        log_total = data.log_total(CountValues.of(data, truth).log_intensity)
        totals = np.exp(truth["log_mean"]) * data.periods if "log_mean" in truth else data.totals
        truth["mu"] = np.log(totals) - log_total

    values = CountValues.of(data, truth)
    log_mean = data.masked(values.log_intensity)
    if log_mean.max() > np.log(MAX_COUNT):
        raise OptionError(f"These parameters give counts above {MAX_COUNT:,}. Lower mu or beta.")
    return draw_counts(np.exp(log_mean), values.alpha, rng), truth


def simulate_same_firms(
    data: CountData, priors: Mapping[str, Prior], given: Mapping[str, Any], rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """The same, but no firm leaves the sample for want of a patent.

    Poisson firms keep their totals, on which their likelihood is conditional. A negative binomial
    firm without a patent gives way to one with a new level from the prior.
    """
    names = [name for name in priors if name != "log_mean"]
    counts, truth = simulate_counts(data, names, given, rng)
    if "log_mean" not in given:
        shares = softmax(data.masked(CountValues.of(data, truth).log_intensity), axis=1)
        return rng.multinomial(data.totals.astype(int), shares), truth
    for _ in range(_MOST_REDRAWS):
        if not (empty := counts.sum(axis=1) == 0).any():
            break
        levels = priors["log_mean"].scipy().rvs(len(empty), rng)
        again = {name: value for name, value in truth.items() if name != "mu"}
        again["log_mean"] = np.where(empty, levels, truth["log_mean"])
        redrawn, truth = simulate_counts(data, names, again, rng)
        counts[empty] = redrawn[empty]
    return counts, truth
