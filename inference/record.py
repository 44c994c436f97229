"""What a fit holds, apart from what is computed from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from ..models.base import Model

SAMPLED = "sampled_"


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of a `Fit`, which are all that its file needs."""

    model: Model
    method: str
    settings: Mapping[str, Any]
    """Every option and the seed: `fit(model, method, **settings)` repeats this fit."""
    idata: xr.DataTree
    """Draws for ArviZ. A classical fit's are from its bootstrap or asymptotic distribution."""
    statistics: Mapping[str, float]
    warnings: tuple[str, ...]
    converged: bool
    parameters: tuple[str, ...]
    """The variables that `summary` shows by default."""

    @property
    def bayesian(self) -> bool:
        """Whether `idata` holds a posterior."""
        return "estimate" not in self.idata

    @cached_property
    def sampled(self) -> xr.DataTree:
        """`idata` as the method gave it, before `with_predictions` arranged it for ArviZ."""
        groups = {name: each.to_dataset() for name, each in self.idata.children.items()}
        moved = {k.removeprefix(SAMPLED): v for k, v in groups.items() if k.startswith(SAMPLED)}
        if not moved:
            return self.idata
        rest = {k: v for k, v in groups.items() if not k.startswith(SAMPLED)}
        return xr.DataTree.from_dict(rest | moved)

    @property
    def changed_equations(self) -> bool:
        """Whether a user's graph differs from the library's model in more than its priors."""
        found = self.sampled
        return "log_prior" in found and found["log_prior"].attrs.get("equations") == "changed"

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain and draw."""
        return self.sampled["posterior"].to_dataset()

    @property
    def estimates(self) -> xr.Dataset:
        """Point estimates of every variable: posterior means, or the classical estimates."""
        if self.bayesian:
            return self.posterior[self.variables].mean(("chain", "draw"))
        return self.idata["estimate"].to_dataset()

    @property
    def variables(self) -> list[str]:
        """Every variable that `summary` can show."""
        group = self.sampled["posterior" if self.bayesian else "estimate"]
        return [str(name) for name in group.data_vars if not str(name).endswith("_raw")]
