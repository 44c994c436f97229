"""Simulate patent counts for a panel's firms, years and regressors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...data_prep.errors import OptionError
from ..base import FROM_ZERO, require_known, require_numbers
from ..priors import Prior
from ..shocks import ShockLaw, draw_shocks
from .data import CountData, draw_counts
from .factor import draw_paths
from .validation import MAX_COUNT
from .values import CountValues

_DEFAULTS = {"kappa1": 0.4, "rho": 0.7, "sigma": 0.15, "sigma_spread": 0.075, "alpha": 0.2}
_DEFAULTS |= {"own_rho": 0.9, "own_sigma": 0.2, "effect_sd": 1.0}
_MOST_REDRAWS = 100
_RANGES = {"kappa1": (-1, 1), "rho": (-1, 1), "own_rho": (-1, np.nextafter(1, 2))} | dict.fromkeys(
    ("sigma", "sigma_spread", "alpha", "own_sigma", "effect_sd"), (FROM_ZERO, np.inf)
)


def simulate_counts(
    data: CountData, names: Sequence[str], given: Mapping[str, Any], rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """Counts, (firm, year), and the parameters: `names`, the loadings, the factor and mu.

    Unless given or pooled, the effects make each firm's expected total its total in `data`.
    """
    firms, years, terms = *data.counts.shape, len(data.terms)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(names, ())
    shapes |= {"factor": (years,), "mu": (firms,), "log_mean": (firms,)}
    shapes |= {"beta": (terms,)} if terms else {}
    shapes |= {"loadings": (len(data.group_labels),)} if "sigma_spread" in names else {}
    shapes |= {"effect_slope": data.covariates.shape[1:]} if "effect_slope" in names else {}
    shapes |= {"own_shock": (firms, years)} if data.own_shocks else {}
    require_known("parameter", given, shapes)

    # By default each regressor moves a firm's intensity by some 15% from year to year.
    movement = np.sqrt(np.mean(data.impulses[data.observed] ** 2, axis=0))
    defaults = _DEFAULTS | {"beta": 0.2 / movement[:terms] / np.sqrt(max(terms, 1))}
    if "kappa0" in names:
        defaults["kappa0"] = 0.1 / max(movement[-1], 1)
    if "effect_sd" in names:
        defaults["effect_mean"] = np.log((data.totals + 0.5) / data.periods).mean()
        defaults["effect_slope"] = np.zeros(data.covariates.shape[1])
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
    values = CountValues.of(data, truth)
    shock: Any = 0.0
    if data.own_shocks:
        drawn = draw_shocks(values.law.rho, values.law.sigma, data.observed, rng)
        shock = truth.setdefault("own_shock", drawn)
    if "mu" not in truth and "effect_sd" in names and "log_mean" not in truth:
        truth["mu"] = rng.normal(values.law.effect_mean, truth["effect_sd"])
    elif "mu" not in truth:
        totals = np.exp(truth["log_mean"]) * data.periods if "log_mean" in truth else data.totals
        truth["mu"] = np.log(totals) - data.log_total(values.base + shock)

    log_mean = data.masked(CountValues.of(data, truth).log_intensity + shock)
    if log_mean.max() > np.log(MAX_COUNT):
        raise OptionError(f"These parameters give counts above {MAX_COUNT:,}. Lower mu or beta.")
    return draw_counts(np.exp(log_mean), values.alpha, rng), truth


def simulate_same_firms(
    data: CountData, priors: Mapping[str, Prior], given: Mapping[str, Any], rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """The same, but no firm leaves the sample for want of a patent.

    Firms with flat effects keep their totals, on which their likelihood is conditional. Under the
    prior `log_mean`, a firm without a patent gives way to one with a new level.
    """
    names = [name for name in priors if name != "log_mean"]
    counts, truth = simulate_counts(data, names, given, rng)
    if "effect_sd" in priors:
        return counts, truth
    if "log_mean" not in given:
        values = CountValues.of(data, truth)
        log_mean = values.log_intensity + truth.get("own_shock", 0)
        return data.shocked.given_totals(log_mean, values.alpha, rng), truth
    for _ in range(_MOST_REDRAWS):
        if not (empty := counts.sum(axis=1) == 0).any():
            break
        levels = priors["log_mean"].scipy().rvs(len(empty), rng)
        again = {name: value for name, value in truth.items() if name != "mu"}
        again["log_mean"] = np.where(empty, levels, truth["log_mean"])
        redrawn, truth = simulate_counts(data, names, again, rng)
        counts[empty] = redrawn[empty]
    return counts, truth


def replicate(
    data: CountData, base: np.ndarray, law: ShockLaw, rng: np.random.Generator
) -> np.ndarray:
    """(firm, year): counts under new own shocks, and new effects if those are pooled."""
    log_mean = base + draw_shocks(law.rho, law.sigma, data.observed, rng)
    if not law.effect_precision:
        return data.shocked.given_totals(log_mean, law.alpha, rng)
    log_mean += rng.normal(law.effect_mean, law.effect_precision**-0.5)[:, None]
    return draw_counts(np.exp(data.masked(log_mean)), law.alpha, rng)
