"""`fit`: a model and the name of a method, to a Fit."""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..data_prep.errors import OptionError, require_count
from ..models.base import Model
from ..models.cautions import Caution
from ..models.custom import has_own_graph
from ..models.wild import wild_values
from .estimators import Folder, Outcome, Run, Workers, estimator, methods, settings_for
from .execution.parallel import require_workers
from .result import Fit
from .uncertainty import honesty

__all__ = [
    "Outcome",
    "Run",
    "carry_out",
    "estimator",
    "fit",
    "methods",
    "require_repeatable",
    "settings_for",
]


def require_repeatable(fit: Fit) -> None:
    """Refuse a fit that `fit` did not make, such as one pooled over a first stage."""
    if fit.method not in methods(fit.model):
        raise OptionError(
            f"A {fit.method} fit comes from several stages, so it cannot be refitted from its "
            "model alone. Use ib.fit(fit.model, 'nuts'), which takes the first stage as known."
        )


def fit(
    model: Model,
    method: str = "nuts",
    *,
    seed: int | None = None,
    progress: bool = True,
    workers: Workers = None,
    checkpoint: Folder = None,
    **options: Any,
) -> Fit:
    """Fit `model` by `"nuts"`, `"smc"` or one of its classical methods.

    Parameters
    ----------
    model
        Every model takes `"nuts"` and `"smc"`. These are the classical methods:

        - `PanelRegression`: `"ml"`, `"iv"`
        - `LatentFactorPoisson`: `"msl"`, `"fixed-effects"`
        - `PanelVAR`: `"qml"`, `"within"`
        - `ProductionFunction`: `"system-gmm"`, `"difference-gmm"`, `"olley-pakes"`,
          `"levinsohn-petrin"`, `"acf"`, `"wooldridge"`, `"within"`, `"ols"`
        - `RandomCoefficientSystem`: `"rcm2sls"`, `"rcm3sls"`, `"2sls"`, `"3sls"`, `"within"`,
          `"between"`, `"ols"`
        - `InvestmentFactorModel`: `"minimum-distance"`, `"qml"`
        - `InnovationGame`: `"em"`
    method
        The method's name. `method_help(model)` describes each one and its options.
    seed
        The same seed gives the same result. Without one, a seed is drawn and kept in the fit's
        `settings`.
    progress
        Whether to show progress bars.
    workers
        Where a bootstrap runs: a number of processes, or a Dask client. By default, on every core.
    checkpoint
        A folder that keeps a bootstrap's finished pieces.
    options
        The method's own, such as `draws`, `tune` and `chains` for `"nuts"`. A classical method
        also takes `errors`, `cluster` and `lags`, as `Fit.summary` does.

    Returns
    -------
    Fit
        Print it, or start from its `summary()`.

    Examples
    --------
    >>> model = ib.PanelRegression(panel, "patents ~ log(rd) | firm + year", family="poisson")
    >>> fit = ib.fit(model, "ml", cluster="sector")
    """
    settings = settings_for(model, method, options)
    seed = secrets.randbits(31) if seed is None else seed
    require_count("seed", seed, least=0)
    require_workers(workers)
    run = Run(np.random.default_rng(seed), progress, workers, checkpoint)
    return carry_out(model, method, settings, int(seed), run)


def carry_out(model: Model, method: str, settings: Mapping[str, Any], seed: int, run: Run) -> Fit:
    """`fit`, for settings that are complete and checked."""
    outcome = methods(model)[method](model, replace(run, seed=seed), **settings)
    idata = outcome.idata
    if "estimate" in idata:
        estimates = idata["estimate"].to_dataset()
    else:
        estimates = idata["posterior"].to_dataset().mean(("chain", "draw"))
    sizes = {"n_obs": len(model.sample), "n_firms": len(model.sample.firms)}
    # A subclass's graph may lack what its parent's warnings are about.
    with suppress(*[KeyError] * has_own_graph(model)):
        outcome = replace(outcome, warnings=[*outcome.warnings, *model.cautions(estimates)])
    cautions = [*map(Caution.of, outcome.warnings)]
    cautions += wild_values(model)
    found = Fit(
        model=model,
        method=method,
        settings={"seed": seed, **settings},
        idata=idata,
        statistics={k: np.asarray(v).item() for k, v in {**sizes, **outcome.statistics}.items()},
        warnings=tuple(cautions),
        converged=bool(outcome.converged),
        parameters=tuple(x for x in (*model.parameters, *outcome.parameters) if x in estimates),
    )

    if (jackknifed := honesty.jackknifed(found)) is not None:
        idata["jackknife"] = jackknifed
    return replace(found, warnings=(*cautions, *honesty.cautions(found)))
