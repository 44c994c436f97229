"""Models that a user has changed or written, and what is left of one in a saved fit."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import xarray as xr

from ..data_prep.errors import OptionError, listing
from ..data_prep.sample import Sample
from .base import FORMS, Discrepancy, Model, is_library
from .compiler import own_settings
from .priors import PriorSlot

if TYPE_CHECKING:
    import pymc as pm

UNITS = frozenset({"row", "firm", "year", "group"})
"""The dimensions of latent states, which summaries leave out."""
MOST_SHOWN = 20
_GRAPH = ("build", "_collapsed", "_generative")


def wrote(model: Model, *members: str) -> bool:
    """Whether the model takes any of `members` from a class of the user's."""
    owners = (next(c for c in type(model).__mro__ if name in vars(c)) for name in members)
    return not all(map(is_library, owners))


def has_own_graph(model: Model) -> bool:
    """Whether the graph that is sampled may differ from what the model's other members describe."""
    return isinstance(model, WithGraph) or wrote(model, *_GRAPH)


def origin(model: Model) -> Model | None:
    """The library's model that `model` is or started from, if any."""
    if isinstance(model, WithGraph | Detached):
        return model.original and origin(model.original)
    kind = next(each for each in type(model).__mro__ if is_library(each))
    if kind is type(model) or kind is Model:
        return None if kind is Model else model
    plain = copy(model)
    object.__setattr__(plain, "__class__", kind)
    return plain


def nearest_form(model: Model, graph: "pm.Model") -> tuple[str, "pm.Model | None"]:
    """The form of `model` that `graph` was made from, by the names that they share."""
    found = {}
    for form in FORMS[::-1]:
        try:
            found[form] = model.build(form)
        except OptionError:
            continue
    names = set(graph.named_vars)
    form = min(found, key=lambda form: len(names ^ set(found[form].named_vars)), default="")
    return form, found.get(form)


def copy_of(graph: "pm.Model") -> "pm.Model":
    """A graph that shares no data with this one. PyMC's copies refuse starting values."""
    from pymc.model.fgraph import clone_model

    starts = graph.rvs_to_initial_values
    graph.rvs_to_initial_values = dict.fromkeys(starts)
    try:
        with own_settings():
            clone = clone_model(graph)
    finally:
        graph.rvs_to_initial_values = starts
    for variable, value in starts.items():
        if not hasattr(value, "owner"):
            clone.set_initval(clone[variable.name], value)
    return clone


@dataclass(frozen=True, eq=False, repr=False)
class _Wrapper(Model):
    """A model that has no arguments, priors or simulator of its own."""

    original: Model | None = None

    @property
    def options(self) -> dict[str, Any]:
        return {}

    def discrepancies(self, draws: xr.Dataset, rng: np.random.Generator) -> list[Discrepancy]:
        return []

    def _validate(self) -> None:
        pass

    def _prior_slots(self) -> dict[str, PriorSlot]:
        return {}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithGraph(_Wrapper):
    """A model's rows under a user's PyMC graph. `Model.with_graph` makes one."""

    original: Model
    graph: "pm.Model"

    @classmethod
    def of(cls, model: Model, graph: Any) -> Self:
        """With a copy of `graph`, so that a later change to it cannot reach a fit."""
        with own_settings():
            import pymc as pm

        if not isinstance(graph, pm.Model):
            raise OptionError(f"with_graph takes a pm.Model, not {type(graph).__name__}.")
        if not graph.free_RVs or not (graph.observed_RVs or graph.potentials):
            raise OptionError("The graph needs a free variable and an observed one.")
        if discrete := [x.name for x in graph.free_RVs if not x.dtype.startswith("float")]:
            raise OptionError(
                f"nuts and smc need gradients, but {listing(discrete)} is discrete. Sum it out, "
                "or call pm.sample and give its result to ib.compare."
            )
        try:
            graph.logp()
        except ValueError as error:
            raise OptionError(
                f"PyMC cannot find the graph's density: {str(error).splitlines()[0]} pm.do returns "
                "a new graph, so a later change must use the variables of that one."
            ) from error
        while isinstance(model, _Wrapper) and model.original is not None:
            model = model.original
        return cls(model.panel, original=model, graph=copy_of(graph))

    def _generative(self) -> "pm.Model":
        return copy_of(self.graph)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        graph = self.graph
        shapes, present = graph.eval_rv_shapes(), [x.name for x in graph.unobserved_RVs]
        kept = [name for name in self.original.parameters if name in present]
        added = [
            x.name
            for x in graph.free_RVs
            if x.name in self._added
            and not x.name.endswith("_raw")
            and not UNITS & set(graph.named_vars_to_dims.get(x.name, ()))
            and np.prod(shapes[x.name]) <= MOST_SHOWN
        ]
        return tuple(dict.fromkeys([*kept, *added])) or tuple(x.name for x in graph.free_RVs)

    @cached_property
    def _source(self) -> tuple[str, frozenset[str]]:
        form, graph = nearest_form(self.original, self.graph)
        return form, frozenset(x.name for x in graph.free_RVs) if graph else frozenset()

    @property
    def _added(self) -> list[str]:
        return [x.name for x in self.graph.free_RVs if x.name not in self._source[1]]

    @property
    def _fast(self) -> bool:
        return self._source[0] == "collapsed"

    @property
    def _title(self) -> str:
        return f"{self.original._title} with a user's graph"

    @property
    def _heading(self) -> str:
        return f"{self.original._heading}.with_graph(graph)"

    @property
    def notation(self) -> str:
        return "\n".join(line[:160] for line in str(self.graph.str_repr()).splitlines())

    @property
    def conditioning(self) -> str:
        return self.original.conditioning if self._fast else ""

    @property
    def effects_in_words(self) -> str:
        return "those of the graph"

    def starting_points(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        return self.original.starting_points(chains, rng)

    def nuts_settings(self) -> dict[str, Any]:
        settings = self.original.nuts_settings()
        if self._fast:
            return settings
        # The paper's own variables are far more correlated than the fast form's.
        least = max(settings.get("target_accept", 0), 0.9)
        return settings | {"target_accept": least, "adaptation": "low_rank"}

    def mode_markers(self) -> tuple[str, ...]:
        return self.original.mode_markers()

    def simulate(self, seed: int | None = None, **parameters: Any) -> NoReturn:
        raise OptionError(
            "A user's graph has no simulator of panels. Draw from it with pm.do and "
            "pm.sample_prior_predictive."
        )

    def replace(self, **changes: Any) -> NoReturn:
        raise OptionError(
            "A graph holds its own data and priors, so they cannot be replaced. Build the graph "
            "again from the changed model, or make your change in a subclass's build."
        )

    def _select_sample(self) -> Sample:
        return self.original.sample


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Detached(_Wrapper):
    """What a file keeps of a user's model or graph, whose code it does not hold."""

    about: Mapping[str, Any]
    """`title`, `text`, `parameters`, `effects`, `conditioning` and `advice`."""
    reasons: np.ndarray = field(default_factory=lambda: np.array([""], dtype=object))

    def refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        """Say how to give the model back."""
        raise OptionError(self.about["advice"])

    _generative = simulate = replace = predictions = changes = refuse
    regressors = with_regressors = refuse

    @property
    def roles(self) -> NoReturn:
        self.refuse()

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.about["parameters"])

    @property
    def conditioning(self) -> str:
        return str(self.about["conditioning"])

    @property
    def effects_in_words(self) -> str:
        return str(self.about["effects"])

    @property
    def _title(self) -> str:
        return str(self.about["title"])

    def _select_sample(self) -> Sample:
        return Sample(self.panel, self.reasons)

    def __repr__(self) -> str:
        return str(self.about["text"])
