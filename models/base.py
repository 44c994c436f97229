"""What every model provides, and what it gets for free."""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..data_prep.errors import OptionError, require_choice, unknown
from ..data_prep.panel import Panel
from ..data_prep.sample import Sample
from .arrays import SAMPLE_DIMS
from .compiler import own_settings
from .priors import Prior, PriorSlot, resolve
from .scenario import Change, Prediction, Roles, Scenario

if TYPE_CHECKING:
    import pymc as pm


FORMS = ("collapsed", "generative")
# A strict bound that still admits zero.
FROM_ZERO = -1e-300


class Simulation(NamedTuple):
    """A simulated panel and the parameters behind it, under the names that fits use."""

    panel: Panel
    parameters: dict[str, Any]


@dataclass(frozen=True)
class Discrepancy:
    """A feature of the data beside that of data replicated from each posterior draw."""

    name: str
    observed: np.ndarray
    """(draw,). It varies by draw where the feature involves the parameters."""
    replicated: np.ndarray
    """(draw,)"""
    advice: str
    """What a mismatch means and what to try."""


@dataclass(frozen=True, eq=False)
class Regressor:
    """A right-hand variable, and the coefficients on it."""

    term: str
    """What a user calls it. A leader's variables all go by one name."""
    values: np.ndarray
    """(row of the sample,), with NaN where it has no value."""
    labels: Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Model(ABC):
    """A paper's equations on a panel.

    A model is a frozen dataclass whose fields are its constructor's arguments, all plain
    values, so that saving a fit cannot forget one. It imports PyMC only inside `build`.

    Parameters
    ----------
    panel
        The firms.
    priors
        Replacements for the default priors, by name.

    Examples
    --------
    >>> pooled = model.replace(formula="patents ~ log(rd) | year")
    >>> isinstance(pooled, ib.Model)
    True
    """

    panel: Panel
    priors: Mapping[str, Prior] = field(default_factory=dict, kw_only=True)
    """Given: the priors to replace, by name. Afterwards: all the model's priors."""
    _chosen_priors: ClassVar[Mapping[str, Prior]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "build" in vars(cls):
            cls.build = _overriding_build(cls)  # type: ignore[method-assign]
        if "_generative" in vars(cls) and "_collapsed" not in vars(cls) and not is_library(cls):
            # The inherited fast form would be another model.
            cls._collapsed = Model._collapsed  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        if not isinstance(self.panel, Panel):
            raise OptionError(
                f"{type(self).__name__} takes a Panel, not {type(self.panel).__name__}. "
                "Wrap a data frame with Panel(frame, firm=..., year=...)."
            )
        if not isinstance(self.priors or {}, Mapping):
            raise OptionError("priors must map names to priors: {'beta': Prior(...)}.")
        chosen = dict(self.priors or {})
        self._validate()
        self._settle(_chosen_priors=chosen, priors=resolve(self._prior_slots(), chosen))

    def _settle(self, **values: Any) -> None:
        """While the model is being made, replace arguments by their checked, plain forms."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    # What a model must say.

    @abstractmethod
    def _validate(self) -> None:
        """Refuse bad options and unusable data, with the cause."""

    @abstractmethod
    def _select_sample(self) -> Sample:
        """Choose the rows that every method uses."""

    @abstractmethod
    def _prior_slots(self) -> dict[str, PriorSlot]:
        """The parameters that take priors. Each name is also a variable of the posterior."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[str, ...]:
        """The variables that summaries show by default and that convergence is judged on."""

    def _generative(self) -> "pm.Model":
        """The paper's equations in ordinary PyMC distributions, with the data in `pm.Data`."""
        raise OptionError(f"{type(self).__name__} has no generative form.")

    def _collapsed(self) -> "pm.Model":
        """The same posterior, rewritten for speed. What only serves the sampler ends in `_raw`.

        SMC starts from draws of the free variables, so each has a proper prior, and a
        Potential counts as likelihood.
        """
        return self._generative()

    @abstractmethod
    def simulate(self, seed: int | None = None, **parameters: Any) -> Simulation:
        """Draw a panel like this one, from default parameter values or those given by name."""

    @abstractmethod
    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        """Posterior predictive checks, for posterior `draws` along one dimension, `draw`."""

    @property
    def notation(self) -> str:
        """The model in plain text, as it prints. By default this is its property `equations`."""
        return str(getattr(self, "equations", ""))

    # What a model may say to the samplers.

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Each chain's first values of free variables, by name. PyMC jitters the others."""
        return [{} for _ in range(chains)]

    def nuts_settings(self) -> dict[str, Any]:
        """This model's defaults for the options of `nuts`, such as `scouts` and `target_accept`."""
        return {}

    def mode_markers(self) -> tuple[str, ...]:
        """Variables outside `parameters` in which the posterior's modes may differ."""
        return ()

    def recover(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        """Draws of what `build` integrates out, and of derived results."""
        return {}

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset | None:
        """The pointwise log-likelihood, or None to have PyMC compile it from `build`."""
        return None

    def approximation(self, draws: xr.Dataset) -> tuple[dict[str, float], list[str]]:
        """Statistics and warnings on any approximation in the fast form, from a few draws."""
        return {}, []

    def cautions(self, estimates: xr.Dataset) -> list[str]:
        """Warnings for any method's fit, given its point estimates. Not all may be present."""
        return []

    # What a model with fixed effects says to the prior predictive check.

    def _flat_effects(self) -> dict[str, Any]:
        """Values that suit the data, for the variables of `build` whose priors stand for flat ones.

        No real panel looks like a draw from a flat prior, so the rest are judged given these.
        """
        return {}

    def _explained(self, values: xr.DataArray) -> xr.DataArray:
        """What the likelihood describes of an observed variable, where that is not all of it."""
        return values

    # What a model may say about its intervals on real firms.

    @property
    def effects_in_words(self) -> str:
        """The effects and shocks that its likelihood allows for, as printed above a fit."""
        return ""

    @property
    def assumption(self) -> str:
        """What identifies its likelihood's estimates, as a clause that follows "assumes that"."""
        return "the model's equations and distributions are right"

    @property
    def remedy(self) -> str:
        """An option that may mend a posterior that is too narrow, such as "fit with x=True"."""
        return ""

    @property
    def default_cluster(self) -> str | None:
        """The column of groups within which firms share shocks, if it allows for any.

        Classical errors are then by default the jackknife of those groups.
        """
        return None

    def cluster_for(self, kind: str) -> str | None:
        """What errors of this `kind` cluster by when no cluster is named. None means firms."""
        return self.default_cluster

    def regressors(self) -> list[Regressor]:
        """The terms for which `placebo` can make a stand-in."""
        return []

    def with_regressors(self, panel: Panel, columns: Sequence[str], like: str) -> Self:
        """This model on `panel`, with `columns` as more regressors in the role of term `like`."""
        raise OptionError(f"{type(self).__name__} takes no further regressors.")

    def firm_log_likelihood(self, posterior: xr.Dataset, pointwise: xr.Dataset) -> np.ndarray:
        """(chain, draw, firm): all of the log posterior that leaves with each firm.

        By default this is the `pointwise` log-likelihood, summed by firm. A model that samples
        a firm's random effects or shocks adds their density given the shared parameters.
        """
        total = np.zeros((*(pointwise.sizes[dim] for dim in SAMPLE_DIMS), len(self.sample.firms)))
        for name, values in pointwise.items():
            if (unit := next((dim for dim in ("firm", "row") if dim in values.dims), None)) is None:
                raise OptionError(
                    f"The log-likelihood of {name} has no dimension 'firm' or 'row', so it cannot "
                    "be split by firm."
                )
            ids = values[unit].to_numpy()
            ids = ids if unit == "firm" else self.panel.column(self.panel.firm).to_numpy()[ids]
            firm = self.sample.firms.astype(str).get_indexer(pd.Index(ids).astype(str))
            members = sparse.csr_array(
                (np.ones(len(firm)), (np.arange(len(firm)), firm)), (len(firm), total.shape[2])
            )
            # A block of draws at a time, since a large fit computes them as they are read.
            step = max(1, 2**22 * total.shape[1] // values.size)
            for draws in (slice(at, at + step) for at in range(0, total.shape[1], step)):
                block = values.isel(draw=draws).load().transpose(*SAMPLE_DIMS, unit, ...).to_numpy()
                by_unit = block.reshape(-1, len(firm), block[0, 0, 0].size).sum(axis=2)
                total[:, draws] += (by_unit @ members).reshape(len(total), -1, total.shape[2])
        return total

    # What a model may say to `predict` and `counterfactual`.

    @property
    def roles(self) -> Roles:
        """The panel's columns that it takes as given, and those that it explains."""
        return Roles((), ())

    def predictions(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Prediction]:
        """Each outcome in the scenario's rows, given the fitted data, for each of `draws`."""
        raise OptionError(f"{type(self).__name__} does not define predictions.")

    def changes(
        self, scenario: Scenario, draws: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, Change]:
        """Each outcome with the fitted data and with the scenario's, under the same shocks."""
        raise OptionError(f"{type(self).__name__} does not define counterfactuals.")

    # What a model may say to calibration and to model comparison.

    def simulate_draw(self, draw: xr.Dataset, seed: int) -> Simulation:
        """A panel from one draw of the priors: a chain of length one of `build`'s variables."""
        return self.simulate(seed, **{name: draw[name].to_numpy()[0, 0] for name in self.priors})

    def with_panel(self, panel: Panel) -> Self:
        """This model on a simulated panel, with its priors held as they are."""
        return self.replace(panel=panel, priors=self.priors)

    @property
    def conditioning(self) -> str:
        """What the likelihood takes as given. Models compare only where this is the same."""
        return ""

    # What every model gets.

    def build(self, form: str = "collapsed") -> "pm.Model":
        """This model in PyMC.

        Parameters
        ----------
        form
            `"generative"` gives the paper's equations, to read, draw from and extend.
            `"collapsed"` gives the same posterior rewritten for speed, which `fit` samples.

        Returns
        -------
        pymc.Model
            A new graph.

        Examples
        --------
        >>> graph = model.build(form="generative")
        >>> [variable.name for variable in graph.observed_RVs]
        ['y']
        """
        require_choice("form", form, FORMS)
        with own_settings():
            return self._generative() if form == "generative" else self._collapsed()

    def with_graph(self, graph: "pm.Model") -> "Model":
        """This model's rows under a graph that you have changed, for `nuts` and `smc`.

        The fit's likelihood, priors and checks all come from `graph`, as it is now.

        Parameters
        ----------
        graph
            A PyMC model, usually made from `build(form="generative")`.

        Returns
        -------
        Model
            A model to give to `fit`.

        Examples
        --------
        >>> import pymc as pm
        >>> with model.build(form="generative") as graph:
        ...     slopes = pm.Normal("slopes", 0, pm.HalfNormal("spread"), dims="term")
        >>> custom = model.with_graph(pm.do(graph, {"beta": slopes}))
        """
        custom: Model = import_module(f"{__package__}.custom").WithGraph.of(self, graph)
        return custom

    @cached_property
    def sample(self) -> Sample:
        """The rows in use. It prints the account of the others."""
        return self._select_sample()

    @property
    def dropped(self) -> pd.DataFrame:
        """The firm, year and reason of every row that the model leaves out."""
        return self.sample.dropped

    @property
    def chosen_priors(self) -> dict[str, Prior]:
        """The priors that were given, without the defaults."""
        return dict(self._chosen_priors)

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, other than the panel and the priors."""
        names = (each.name for each in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in ("panel", "priors")}

    def prior_labels(self, name: str) -> Sequence[Sequence[str]]:
        """The labels along each dimension of a parameter that has a prior."""
        return self._prior_slots()[name].labels

    def replace(self, **changes: Any) -> Self:
        """This model with other arguments. Default priors are scaled to the data afresh."""
        require_known("argument", changes, ["panel", *self.options, "priors"])
        return dataclasses.replace(self, **{"priors": self.chosen_priors, **changes})

    def _widened(self, **changes: Any) -> Self:
        """With more regressors. Priors given by element of a parameter that grows are reset."""
        plain = self.replace(**changes, priors={})
        kept = {
            name: prior
            for name, prior in self.chosen_priors.items()
            if not any(each.ndim for each in prior.arguments.values())
            or plain._prior_slots()[name].shape == self._prior_slots()[name].shape
        }
        return plain.replace(priors=kept) if kept else plain

    def restored(self, chosen: Mapping[str, Prior]) -> Self:
        """This model, made with all of a saved fit's priors, of which only `chosen` were given."""
        model = copy(self)
        model._settle(_chosen_priors=dict(chosen))
        return model

    @property
    def _title(self) -> str:
        return type(self).__name__

    @property
    def _heading(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{type(self).__name__}({options})"

    def __repr__(self) -> str:
        width = max(map(len, self.priors), default=0)
        return "\n".join(
            [
                f"{self._heading}\n",
                *(f"  {line}".rstrip() for line in self.notation.splitlines()),
                *(["\nPriors"] if self.priors else []),
                *(f"  {name:<{width}} ~ {prior}" for name, prior in self.priors.items()),
                f"\n{self.sample}",
            ]
        )


def is_library(kind: type) -> bool:
    """Whether a class is innobayes's own."""
    return kind.__module__.startswith(f"{__package__}.")


def _overriding_build(cls: type[Model]) -> Any:
    """A subclass's own `build`, kept apart from the user's PyMC settings, and taking `form`."""
    own = vars(cls)["build"]
    takes_form = len(inspect.signature(own).parameters) > 1

    def build(self: Model, *arguments: Any, **options: Any) -> "pm.Model":
        with own_settings():
            if takes_form:
                return own(self, *arguments, **options)
            return by_form(self, *arguments, **options)

    def by_form(self: Model, form: str = "collapsed") -> "pm.Model":
        require_choice("form", form, FORMS)
        if form == "collapsed" or type(self)._generative is Model._generative:
            return own(self)
        if "_generative" not in vars(cls):
            raise OptionError(
                f"{cls.__name__} overrides build, so the generative form that it inherits may be "
                "another model. Let its build take `form` and pass that on."
            )
        return self._generative()

    build.__doc__ = own.__doc__
    return build


def require_known(kind: str, given: Iterable[str], valid: Iterable[str]) -> None:
    """Refuse the first of the `given` names that is not `valid`."""
    choices = list(valid)
    for name in given:
        if name not in choices:
            raise OptionError(unknown(kind, name, choices))


def require_numbers(
    name: str, value: Any, shape: tuple[int, ...], lower: float = -np.inf, upper: float = np.inf
) -> np.ndarray:
    """`value` as a new array of `shape`, refused unless it lies strictly between the bounds."""
    try:
        array = np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (TypeError, ValueError) as error:
        wanted = f"one number or an array of shape {shape}" if shape else "one number"
        raise OptionError(f"{name} must be {wanted}, not {value!r}.") from error
    if not np.isfinite(array).all():
        raise OptionError(f"{name} must be finite, not {value!r}.")
    if not np.all((lower < array) & (array < upper)):
        bounds = f"{round(lower, 9) + 0:g} and {round(upper, 9):g}"
        raise OptionError(f"{name} must lie between {bounds}, not {value!r}.")
    return array
