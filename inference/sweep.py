"""Refit under other priors, specifications and data, each as an independent piece."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import pandas as pd

from ..data_prep.errors import InnobayesError, OptionError, require_choice
from ..data_prep.panel import Panel
from ..models.base import Model, require_known
from . import registry
from .execution.parallel import run_pieces
from .result import Fit

BASELINE = "baseline"
type Prepare = Callable[..., Panel | Model]


class _Misuse(OptionError):
    """A mistake in the call, which no variant can survive."""


@dataclass(frozen=True)
class Variant:
    """One departure from the baseline."""

    choices: Mapping[str, str]
    """What it changes, as text."""
    values: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    without: tuple[str, Any] | None = None
    """A column and the value whose rows are left out."""

    @property
    def name(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.choices.items())


def variants(
    fits: Mapping[str, Fit],
    priors: Mapping[str, Any],
    vary: Mapping[str, Any],
    leave_out: Sequence[str],
    prepare: Prepare | None,
) -> Iterator[Variant]:
    """Each set of priors, every combination of `vary`, and each industry or year left out."""
    for fit in fits.values() if priors or vary or leave_out else ():
        registry.require_repeatable(fit)
    known = [*_arguments(prepare)]
    for fit in fits.values():
        known += [*fit.model.options, *fit.settings]
    require_known("choice to vary", vary, dict.fromkeys(known))
    if prepare is not None and not set(vary) & set(_arguments(prepare)):
        raise OptionError("prepare is called with the choices in vary, but takes none of them.")
    for name, replacements in priors.items():
        if not isinstance(replacements, Mapping):
            raise OptionError("Name each set of priors: {'tight': {'beta': Prior(...)}}.")
        bayesian = [fit for fit in fits.values() if fit.bayesian]
        if not bayesian:
            raise OptionError("Other priors need a Bayesian fit.")
        for fit in bayesian:
            fit.model.replace(priors=replacements)  # A misspelt name stops the run at once.
        yield Variant({"priors": str(name)}, priors=replacements)
    options = [_labelled(name, values) for name, values in vary.items()]
    for combination in product(*options) if options else ():
        texts, values = zip(*combination, strict=True)
        yield Variant(dict(zip(vary, texts, strict=True)), dict(zip(vary, values, strict=True)))
    model = next(iter(fits.values())).model
    for unit in leave_out:
        require_choice("leave_out", unit, ("industry", "year"))
        if (column := getattr(model.panel, unit)) is None:
            raise OptionError("leave_out='industry' needs a panel made with industry=<column>.")
        for value in sorted(model.sample.frame[column].dropna().unique(), key=str):
            yield Variant({f"without {unit}": str(value)}, without=(column, value))


def sweep(
    fits: Mapping[str, Fit],
    changes: Sequence[Variant],
    prepare: Prepare | None,
    level: float,
    var_names: Mapping[str, Sequence[str]],
    **where: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every fit's estimates at the baseline and under each variant, and the refits that failed.

    A variant is skipped for a fit that it cannot affect, such as a prior for a classical one.
    """
    pieces, failed, tasks = {}, {}, {}
    for variant, (name, fit) in product(changes, fits.items()):
        try:
            model, settings = _apply(variant, fit, prepare)
        except _Misuse:
            raise
        except InnobayesError as error:
            failed[name, variant.name] = str(error)
            continue
        if model is not fit.model or settings != fit.settings:
            # Choices that this fit ignores give the same refit, which is done once.
            same = repr((name, _effective(variant, fit, prepare)))
            tasks[name, variant.name] = same
            pieces[same] = model, fit.method, settings, level, var_names[name]
    done = run_pieces(refit, pieces, label="Refitting", **where)
    found = {
        (name, BASELINE): _estimates(fit, level, var_names[name]) for name, fit in fits.items()
    }
    found |= {key: done.results[same] for key, same in tasks.items() if same in done.results}
    failed |= {key: done.failures[same] for key, same in tasks.items() if same in done.failures}
    keys = ["fit", "specification"]
    parts = [pd.DataFrame(dict(zip(keys, key, strict=True)) | each) for key, each in found.items()]
    reasons = [(*key, reason.splitlines()[0]) for key, reason in failed.items()]
    return pd.concat(parts, ignore_index=True), pd.DataFrame(reasons, columns=[*keys, "reason"])


def refit(
    model: Model, method: str, settings: Mapping[str, Any], level: float, names: Sequence[str]
) -> dict[str, Any]:
    """One fit's estimates, as plain values."""
    return _estimates(registry.fit(model, method, progress=False, **settings), level, names)


def _estimates(fit: Fit, level: float, names: Sequence[str]) -> dict[str, Any]:
    present = [name for name in names if name in fit.variables]
    table = fit.summary(level, present).iloc[: None if present else 0]
    return {
        "parameter": list(table.index),
        **{key: table[key].to_numpy() for key in ("estimate", "se", "lower", "upper")},
        "n_obs": fit.statistics["n_obs"],
        "converged": fit.converged,
    }


def _effective(variant: Variant, fit: Fit, prepare: Prepare | None) -> dict[str, str]:
    known = {*_arguments(prepare), *fit.model.options, *fit.settings}
    return {k: v for k, v in variant.choices.items() if k in known or k not in variant.values}


def _apply(variant: Variant, fit: Fit, prepare: Prepare | None) -> tuple[Model, dict[str, Any]]:
    model, values = fit.model, dict(variant.values)
    if prepare and (given := {k: values.pop(k) for k in _arguments(prepare) if k in values}):
        made = prepare(**given)
        if not isinstance(made, Panel | Model):
            raise _Misuse(f"prepare must return a Panel or a model, not {made!r:.60}.")
        model = made if isinstance(made, Model) else model.replace(panel=made)
    changes = {k: v for k, v in values.items() if k in model.options and v != model.options[k]}
    if variant.priors and fit.bayesian:
        whole = {name.split("[")[0] for name in variant.priors if "[" not in name}
        kept = {k: v for k, v in model.chosen_priors.items() if k.split("[")[0] not in whole}
        changes["priors"] = kept | dict(variant.priors)
    if variant.without:
        column, value = variant.without
        keep = (model.panel.column(column) != value).fillna(True)
        changes["panel"] = model.panel.select(keep)
    model = model.replace(**changes) if changes else model
    # A setting left at the old model's default follows the new model, which may need scouts.
    old, new = (registry.settings_for(each, fit.method, {}) for each in (fit.model, model))
    settings = {k: new[k] if k in old and v == old[k] else v for k, v in fit.settings.items()}
    return model, {key: values.get(key, value) for key, value in settings.items()}


def _arguments(prepare: Prepare | None) -> list[str]:
    return list(inspect.signature(prepare).parameters) if prepare else []


def _labelled(name: str, values: Any) -> list[tuple[str, Any]]:
    if isinstance(values, Mapping):
        return [(str(label), value) for label, value in values.items()]
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise OptionError(f"vary needs a list of values for {name}, not {values!r}.")
    return [(str(value), value) for value in values]
