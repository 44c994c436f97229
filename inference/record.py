"""What a fit holds, apart from what is computed from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ..models.base import Model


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

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain and draw."""
        return self.idata["posterior"].to_dataset()

    @property
    def estimates(self) -> xr.Dataset:
        """Point estimates of every variable: posterior means, or the classical estimates."""
        if self.bayesian:
            return self.posterior[self.variables].mean(("chain", "draw"))
        return self.idata["estimate"].to_dataset()

    @property
    def variables(self) -> list[str]:
        """Every variable that `summary` can show."""
        group = self.idata["posterior" if self.bayesian else "estimate"]
        return [str(name) for name in group.data_vars if not str(name).endswith("_raw")]
