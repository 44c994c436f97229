"""Simulate a regression's outcome for a panel's rows and regressors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...data_prep.errors import OptionError
from ..base import FROM_ZERO, require_known, require_numbers
from ..counts import MAX_COUNT, draw_counts
from ..shocks import draw_shocks
from .data import RegressionData

_SCALES = ("sigma", "alpha", "own_sigma", "effect_sd", "slope_sd")
_RANGES = {"own_rho": (-1, np.nextafter(1, 2))} | dict.fromkeys(_SCALES, (FROM_ZERO, np.inf))


def draw_outcome(
    family: str,
    index: np.ndarray,
    values: Mapping[Any, Any],
    weights: Any,
    rng: np.random.Generator,
) -> np.ndarray:
    """Outcomes around the linear predictor."""
    if family == "normal":
        return rng.normal(index, float(values["sigma"]) / np.sqrt(weights))
    return draw_counts(np.exp(index), float(values.get("alpha", 0)), rng)


def simulate_outcome(
    data: RegressionData, names: Sequence[str], given: Mapping[str, Any], rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """The outcome, (row,), and the parameters `names` with the effects behind it."""
    scale, spread = data.scale, data.x.std(axis=0)
    beta = np.divide(
        0.3 * scale / np.sqrt(len(spread)), spread, np.zeros(len(spread)), where=spread > 0
    )
    beta += (spread == 0) * (data.centre - data.x.mean(axis=0) @ beta)
    varying = [data.terms.index(name) for name in data.varying]
    defaults = {
        "beta": beta,
        "sigma": scale / 2,
        "alpha": 0.2,
        "own_rho": 0.8,
        "own_sigma": scale / 5,
    }
    defaults |= {"effect_sd": np.full(len(data.pooled_factors), scale / 2)}
    defaults |= {"effect_slope": np.zeros(data.covariates.shape[1]), "slope_sd": beta[varying] / 2}
    truth = {name: defaults[name] for name in names}
    shapes = {name: np.shape(value) for name, value in truth.items()}
    shapes |= {each.variable: (data.codes(each).max() + 1,) for each in data.factors}
    if data.industries:
        shapes["slope_deviation"] = data.codes(data.industries).max() + 1, len(varying)
    require_known("parameter", given, shapes)
    for name, value in given.items():
        array = require_numbers(name, value, shapes[name], *_RANGES.get(name, ()))
        truth[name] = array if array.ndim else float(array)

    for each in data.factors:
        mean, sd = data.effect_prior(each, truth)
        drawn = rng.normal(0, sd if data.is_pooled(each) else scale / 2, shapes[each.variable])
        truth.setdefault(each.variable, mean + drawn - drawn.mean() * (not each.is_firm))
    if data.industries:
        truth.setdefault(
            "slope_deviation", rng.normal(0, truth["slope_sd"], shapes["slope_deviation"])
        )
    index = data.index(truth)
    if data.own_shocks:
        law = data.law(truth)
        index = index + draw_shocks(law.rho, law.sigma, data.shocked.observed, rng)[data.cells]
    if data.counts and index.max() > np.log(MAX_COUNT):
        raise OptionError(f"These parameters give counts above {MAX_COUNT:,}. Lower beta.")
    return draw_outcome(data.family, index, truth, data.weights, rng), truth
