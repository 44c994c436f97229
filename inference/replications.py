"""Fit methods to panels simulated from known parameters, and score each estimate."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from threading import local
from typing import Any

import numpy as np
import xarray as xr

from ..data_prep.errors import InnobayesError
from ..models.base import Model
from .estimators import Run
from .graphs.programs import Swapper
from .labels import flatten, labels
from .registry import carry_out
from .result import Fit

BAYESIAN = ("nuts", "smc")
EXAMPLES = 4
_RANKED_DRAWS = 99
_MAX_R_HAT = 1.1
_kept = local()


@dataclass(frozen=True, eq=False)
class Design:
    """What all replications share."""

    model: Model
    methods: Mapping[str, tuple[str, Mapping[str, Any]]]
    """Each method and its complete settings, by name."""
    level: float
    examples: Sequence[tuple[xr.Dataset | Mapping[str, Any], int]]
    """The first replications' parameters and seeds, which show the compiler what is data."""
    key: str
    """Equal for equal designs, so that a worker knows when it can keep its compiled code."""


def replicate(design: Design, truth: xr.Dataset | Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Each method's scores on one simulated panel, or the reason why it has none.

    `truth` is one draw from the priors, or fixed values for the simulator.
    """
    model, values = _simulated(design.model, truth, seed)
    found: dict[str, Any] = {}
    for name, (method, settings) in design.methods.items():
        rng = np.random.default_rng([seed, 1])
        run = Run(rng, progress=False, swapper=_swapper(design) if method in BAYESIAN else None)
        try:
            fit = carry_out(model, method, settings, seed, run)
        except (InnobayesError, np.linalg.LinAlgError) as error:
            found[name] = str(error).splitlines()[0]
        else:
            found[name] = _scores(fit, values, design.level, rng)
    return found


def _simulated(template: Model, truth: Any, seed: int) -> tuple[Model, dict[str, Any]]:
    with np.errstate(over="raise", invalid="raise"):
        if isinstance(truth, xr.Dataset):
            panel, values = template.simulate_draw(truth, seed)
            values |= {str(k): v for k, v in truth.isel(chain=0, draw=0, drop=True).items()}
        else:
            panel, values = template.simulate(seed, **truth)
    return template.with_panel(panel), values


def _swapper(design: Design) -> Swapper:
    if getattr(_kept, "key", None) != design.key:
        _kept.swapper, _kept.key = Swapper(_example_graphs(design)), design.key
    return _kept.swapper


def _example_graphs(design: Design) -> Iterator[Any]:
    for truth, seed in design.examples:
        try:
            yield _simulated(design.model, truth, seed)[0].build()
        except (InnobayesError, FloatingPointError, np.linalg.LinAlgError):
            continue  # That replication reports its own failure.


def _scores(
    fit: Fit, truth: Mapping[str, Any], level: float, rng: np.random.Generator
) -> dict[str, Any] | str:
    names = [name for name in fit.parameters if name in truth]
    if not names:
        return "It reports no parameter whose true value the simulator gives."
    table = fit.summary(level, names)
    true = np.concatenate([_aligned(truth[name], fit, name) for name in names])
    scores = {"parameter": list(table.index), "truth": true}
    scores |= {key: table[key].to_numpy() for key in ("estimate", "se", "lower", "upper")}
    if not fit.bayesian:
        return scores | {"rank": true * np.nan, "troubled": not fit.converged}
    draws = np.concatenate(flatten(fit.posterior, names))
    # Thinning leaves nearly independent draws, among which a true value's rank is uniform.
    draws = draws[np.linspace(0, len(draws) - 1, min(_RANKED_DRAWS, len(draws))).astype(int)]
    rank = ((draws < true).sum(axis=0) + rng.random(len(true))) / (len(draws) + 1)
    troubled = fit.statistics.get("divergences", 0) > 0 or table["r_hat"].max() > _MAX_R_HAT
    return scores | {"rank": rank, "troubled": bool(troubled)}


def _aligned(value: Any, fit: Fit, name: str) -> np.ndarray:
    """The true values of the elements that this fit reports, which may be only some."""
    reported = fit.posterior[name].isel(chain=0, draw=0, drop=True)
    if isinstance(value, xr.DataArray) and value.dims == reported.dims:
        return value.reindex_like(reported).to_numpy().ravel()
    if np.shape(value) == reported.shape:
        return np.ravel(value).astype(float)
    every = (f"{name}[{', '.join(each)}]" for each in product(*fit.model.prior_labels(name)))
    known = dict(zip(every, np.ravel(value), strict=True))
    return np.array([known.get(label, np.nan) for label in labels(fit.posterior, [name])])
