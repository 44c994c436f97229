"""What an estimator is given and returns, and the register of each model's methods.

An estimator is a function `(model, run, *, option=default, ...) -> Outcome` marked with
`@estimator(ModelClass, "name")`. Options are plain values, since they are saved. PyMC is imported
only inside functions.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from ..data_prep.errors import OptionError
from ..models.base import Model, require_known
from .classical.errors import CLUSTERED, Errors
from .graphs.programs import Swapper

type Workers = Any
"""None for a process on each core, a number of processes, or a `distributed.Client`."""
type Folder = str | os.PathLike[str] | None

# The modules that hold each model's methods. They load when that model is first fitted.
_HOMES = {
    "Model": ("sampling.nuts", "sampling.smc"),
    "LatentFactorPoisson": ("patents.msl", "patents.fixed_effects"),
    "PanelVAR": ("panel_var.qml", "panel_var.within"),
    "ProductionFunction": (
        "production.acf",
        "production.gmm",
        "production.least_squares",
        "production.olley_pakes",
        "production.wooldridge",
    ),
    "RandomCoefficientSystem": ("system.common_coefficients", "system.random_coefficients"),
    "InvestmentFactorModel": ("investment.minimum_distance", "investment.qml"),
    "InnovationGame": ("game.em",),
    "PanelRegression": ("regression.ml", "regression.iv"),
}


@dataclass(frozen=True)
class Run:
    """What every estimator is given besides the model."""

    rng: np.random.Generator
    progress: bool
    workers: Workers = None
    checkpoint: Folder = None
    swapper: Swapper | None = None
    """Set in calibration, where the samplers reuse compiled code and skip the densities."""
    seed: int = 0
    chosen_errors: Errors | None = None

    @property
    def errors(self) -> Errors:
        """The kind of standard error that was asked of a method registered with `errors`."""
        assert self.chosen_errors is not None
        return self.chosen_errors


@dataclass(frozen=True)
class Outcome:
    """What every estimator returns."""

    idata: xr.DataTree
    statistics: Mapping[str, float] = field(default_factory=dict)
    """`n_obs` and `n_firms` are the model's, unless given."""
    warnings: Sequence[str] = ()
    converged: bool = True
    parameters: Sequence[str] = ()
    """Variables that summaries show after the model's own, if the fit has them."""


@dataclass(frozen=True)
class Method:
    """A registered estimator."""

    function: Callable[..., Outcome]
    errors: str | Callable[[Any], str] | None
    whole_firms: bool
    effects: str | Callable[[Any, Mapping[str, Any]], str] | None
    assumes: str | None

    def error_options(self, model: Model) -> dict[str, Any]:
        """The defaults of the options that choose its errors."""
        if self.errors is None:
            return {}
        kind = self.errors(model) if callable(self.errors) else self.errors
        kind = "jackknife" if model.default_cluster else kind
        kind = "standard" if kind == "jackknife" and len(model.sample.firms) < 2 else kind
        return {"errors": kind, "cluster": None} | ({} if self.whole_firms else {"lags": None})

    def effects_of(self, model: Model, settings: Mapping[str, Any]) -> str:
        """The effects that it allows for."""
        if callable(self.effects):
            return self.effects(model, settings)
        return self.effects or model.effects_in_words

    def __call__(self, model: Model, run: Run, **settings: Any) -> Outcome:
        if self.errors is not None:
            choice = {"lags": None} | self.error_options(model)
            choice = {name: settings.pop(name, default) for name, default in choice.items()}
            errors = Errors.of(model, choice["errors"], choice["cluster"], choice["lags"], run.seed)
            if errors.kind in CLUSTERED:  # Refuse unusable clusters before the work, not after it.
                rows = model.sample.first_rows if self.whole_firms else model.sample.rows
                errors.clusters(rows, whole_firms=self.whole_firms)
            run = replace(run, chosen_errors=errors)
        # Matrices here are small, and BLAS threads only fight the chains for the cores.
        with threadpool_limits(1, user_api="blas"):
            return self.function(model, run, **settings)


_ESTIMATORS: dict[tuple[type[Model], str], Method] = {}


def estimator[F: Callable[..., Outcome]](
    model: type,
    method: str,
    *,
    errors: str | Callable[[Any], str] | None = None,
    whole_firms: bool = False,
    effects: str | Callable[[Any, Mapping[str, Any]], str] | None = None,
    assumes: str | None = None,
) -> Callable[[F], F]:
    """Register a function as `method` of `model` and its subclasses.

    Parameters
    ----------
    errors
        The default kind of standard error, or a function from the model to it. The method then
        takes the options `errors`, `cluster` and `lags`, and finds the choice in `run.errors`.
    whole_firms
        Whether its scores are by firm, not by row.
    effects
        The effects that it allows for, or a function from the model and the settings to them,
        where they are not the model's `effects_in_words`.
    assumes
        What identifies its estimates, as a clause that follows "assumes that", where that is not
        the model's `assumption`. `compare` quotes it.
    """

    def register(function: F) -> F:
        _ESTIMATORS[model, method] = Method(function, errors, whole_firms, effects, assumes)
        return function

    return register


def methods(model: Model) -> dict[str, Method]:
    """The estimators that `model` takes, by name."""
    if not isinstance(model, Model):
        raise OptionError(f"fit takes a model, such as LatentFactorPoisson, not {model!r:.60}.")
    for kind in type(model).__mro__:
        for home in _HOMES.get(kind.__name__, ()):
            import_module(f"{__package__}.{home}")
    return {name: each for (kind, name), each in _ESTIMATORS.items() if isinstance(model, kind)}


def registered() -> dict[type[Model], dict[str, Method]]:
    """Every model's own estimators. The samplers are those of `Model`."""
    for home in (home for homes in _HOMES.values() for home in homes):
        import_module(f"{__package__}.{home}")
    found: dict[type[Model], dict[str, Method]] = {}
    for (kind, name), method in _ESTIMATORS.items():
        found.setdefault(kind, {})[name] = method
    return found


def settings_for(model: Model, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Check a method's name and options, and fill in the defaults."""
    available = methods(model)
    require_known("method", [method], sorted(available))
    arguments = inspect.signature(available[method].function).parameters.values()
    defaults = {each.name: each.default for each in arguments if each.kind is each.KEYWORD_ONLY}
    defaults |= available[method].error_options(model)
    require_known(f"option of {method}", options, defaults)
    if options.get("cluster") is not None and defaults.get("errors") == "standard":
        defaults["errors"] = "jackknife"
    if method == "nuts":
        defaults |= model.nuts_settings()
        # Whoever sets a run's length has chosen how long to wait.
        defaults["repeats"] *= options.keys().isdisjoint({"draws", "tune", "chains"})
    return defaults | dict(options)
