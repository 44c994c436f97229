"""`fit`, and the register of the methods that each model takes.

An estimator is a function `(model, run, *, option=default, ...) -> Outcome` marked with
`@estimator(ModelClass, "name")`. Those of `models/patents` are found in `inference/patents`, and
so on. Options are plain values, since they are saved. PyMC is imported only inside functions.
"""

import inspect
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from innobayes.errors import OptionError, require_count
from innobayes.inference.parallel import Folder, Workers, require_workers
from innobayes.inference.result import Fit
from innobayes.inference.swapping import Swapper
from innobayes.models.base import Model, import_companions, require_known


@dataclass(frozen=True)
class Run:
    """What every estimator is given besides the model."""

    rng: np.random.Generator
    progress: bool
    workers: Workers = None
    checkpoint: Folder = None
    swapper: Swapper | None = None
    """Set in calibration, where the samplers reuse compiled code and skip the densities."""


@dataclass(frozen=True)
class Outcome:
    """What every estimator returns."""

    idata: xr.DataTree
    statistics: Mapping[str, float] = field(default_factory=dict)
    """`n_obs` and `n_firms` are the model's, unless given."""
    warnings: Sequence[str] = ()
    converged: bool = True


_ESTIMATORS: dict[tuple[type[Model], str], Callable[..., Outcome]] = {}


def estimator[F: Callable[..., Outcome]](model: type, method: str) -> Callable[[F], F]:
    """Register a function as `method` of `model` and its subclasses."""

    def register(function: F) -> F:
        _ESTIMATORS[model, method] = function
        return function

    return register


def methods(model: Model) -> dict[str, Callable[..., Outcome]]:
    """The estimators that `model` takes, by name."""
    if not isinstance(model, Model):
        raise OptionError(f"fit takes a model, such as LatentFactorPoisson, not {model!r:.60}.")
    for sampler in ("nuts", "smc"):
        import_module(f"{__package__}.{sampler}")
    import_companions(model, __package__)
    return {name: each for (kind, name), each in _ESTIMATORS.items() if isinstance(model, kind)}


def settings_for(model: Model, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Check a method's name and options, and fill in the defaults."""
    available = methods(model)
    require_known("method", [method], sorted(available))
    arguments = inspect.signature(available[method]).parameters.values()
    defaults = {each.name: each.default for each in arguments if each.kind is each.KEYWORD_ONLY}
    require_known(f"option of {method}", options, defaults)
    return defaults | (model.nuts_settings() if method == "nuts" else {}) | dict(options)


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

    The same `seed` gives the same result. Without one, a seed is drawn and kept in the fit's
    `settings`. `options` are the method's own, such as `draws`, `tune` and `chains`.
    A bootstrap runs on `workers`, a number of processes or a Dask client, and keeps its
    finished pieces in the folder `checkpoint`.
    """
    settings = settings_for(model, method, options)
    seed = secrets.randbits(31) if seed is None else seed
    require_count("seed", seed, least=0)
    require_workers(workers)
    run = Run(np.random.default_rng(seed), progress, workers, checkpoint)
    return carry_out(model, method, settings, int(seed), run)


def carry_out(model: Model, method: str, settings: Mapping[str, Any], seed: int, run: Run) -> Fit:
    """`fit`, for settings that are complete and checked."""
    # Matrices here are small, and BLAS threads only fight the chains for the cores.
    with threadpool_limits(1, user_api="blas"):
        outcome = methods(model)[method](model, run, **settings)

    idata = outcome.idata
    if "estimate" in idata:
        estimates = idata["estimate"].to_dataset()
    else:
        estimates = idata["posterior"].to_dataset().mean(("chain", "draw"))
    sizes = {"n_obs": len(model.sample), "n_firms": len(model.sample.firms)}
    return Fit(
        model=model,
        method=method,
        settings={"seed": seed, **settings},
        idata=idata,
        statistics={k: np.asarray(v).item() for k, v in {**sizes, **outcome.statistics}.items()},
        warnings=(*outcome.warnings, *model.cautions(estimates)),
        converged=bool(outcome.converged),
        parameters=tuple(name for name in model.parameters if name in estimates),
    )
